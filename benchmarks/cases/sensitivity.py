"""The budget portfolio, solved again with the deviation of each of 100 assets halved in turn."""

from __future__ import annotations

import highspy
import numpy as np
import scipy.sparse as sp

import rocvx as rx
from benchmarks.cases import Case, portfolio
from benchmarks.instances import Instance

CASES = [Case("Sensitivity of the budget portfolio to 100 of 2,000 assets", (2000, 100))]
WARM_UP = (20, 2)


def instance(n: int, entries: int, seed: int = 0) -> Instance:
    chosen = np.random.default_rng(seed).choice(n, entries, replace=False)
    return Instance(portfolio=portfolio.instance(n), entries=chosen.tolist())


def ours(d: Instance) -> float:
    return rx.sensitivity(portfolio.ours(d.portfolio), groups=d.entries).table["objective"].max()


def by_hand(d: Instance) -> float:
    """The dual counterpart stays inside HiGHS, and one coefficient changes between solves."""
    own, lp = d.portfolio, highspy.Highs()
    n, one = own.n, np.ones((own.n, 1))
    lp.setOptionValue("output_flag", False)
    costs = np.concatenate([-own.mean, np.ones(n), [own.gamma]])  # x, the excesses, the level
    lp.addCols(len(costs), costs, 0 * costs, np.full(len(costs), np.inf), 0, [], [], [])
    rows = [[sp.diags_array(own.deviation), -sp.eye_array(n), -one], [one.T, None, None]]
    A = sp.block_array(rows, format="csr")
    lower, upper = np.append(np.full(n, -np.inf), 1), np.append(np.zeros(n), 1)
    lp.addRows(n + 1, lower, upper, A.nnz, A.indptr, A.indices, A.data)
    best = -np.inf
    for i in d.entries:
        lp.changeCoeff(i, i, own.deviation[i] / 2)
        lp.run()
        best = max(best, -lp.getObjectiveValue())
        lp.changeCoeff(i, i, own.deviation[i])
    return best
