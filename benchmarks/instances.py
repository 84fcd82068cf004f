"""The numbers of each benchmark model, shared by all three ways of writing it."""

from __future__ import annotations

import os
from pathlib import Path
from types import SimpleNamespace as Instance
from typing import Any

import highspy
import numpy as np
import scipy.sparse as sp


def data_folder() -> Path | None:
    return Path(os.environ["ROCVX_DATA"]) if os.environ.get("ROCVX_DATA") else None


def adder(rows: np.ndarray, size: int, weights: np.ndarray | float = 1.0) -> sp.csr_array:
    """Adds entry e, times its weight, into row rows[e]."""
    each = np.arange(len(rows))
    return sp.csr_array((weights * np.ones(len(rows)), (rows, each)), (size, len(rows)))


def rsome_optimum(model: Any) -> float:
    """Solve with RSOME's default solver, which is HiGHS through SciPy."""
    model.solve(display=False)
    return float(model.get())


def portfolio(n: int) -> Instance:
    """Bertsimas and Sim (2004)."""
    i = np.arange(1, n + 1)
    deviation = 0.05 / (3 * n) * np.sqrt(2.0 * i * n * (n + 1))
    return Instance(n=n, mean=1.15 + 0.05 * i / n, deviation=deviation, gamma=5)


def dense(n: int) -> Instance:
    """Maximize c·x with A x <= b and x >= 0; each entry of A moves by up to 10%."""
    rng = np.random.default_rng(0)
    A = rng.uniform(0.1, 1, (n, n))
    deviation = A * rng.uniform(0, 0.1, (n, n))
    return Instance(n=n, A=A, deviation=deviation, b=np.full(n, float(n)), c=rng.uniform(0.5, 1, n))


def factors(rows: int, n: int = 40, k: int = 20) -> Instance:
    """Maximize c·x with (A + Σ ξⱼ Bⱼ) x <= b and |x| <= 10, for k correlated, skewed factors."""
    rng = np.random.default_rng(0)
    return Instance(
        n=n,
        k=k,
        A=rng.normal(size=(rows, n)),
        B=0.05 * rng.normal(size=(k, rows, n)),
        b=rng.uniform(5, 10, rows),
        c=rng.normal(size=n),
        axes=np.linalg.qr(rng.normal(size=(k, k)))[0],
        up=rng.uniform(0.5, 1.5, k),
        down=rng.uniform(0.2, 0.8, k),
        gamma=4.5,
    )


def inventory(periods: int) -> Instance:
    """Ben-Tal, Goryashko, Guslitzer and Nemirovski (2004); capacity grows with the horizon."""
    season = 1 + 0.5 * np.sin(np.pi * np.arange(periods) / 12)
    cost = np.outer([1, 1.5, 2], season)
    return Instance(periods=periods, demand=1000 * season, cost=cost, total=13600 * periods / 24)


def netlib(name: str, copies: int = 1) -> Instance:
    """Minimize c·x with A x <= b, E x = e and bounds. Each entry of A moves by 0.1%, budget 2."""
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.readModel(f"{data_folder()}/netlib/{name}.mps")
    lp = highs.getLp()
    columns = lp.a_matrix_.value_, lp.a_matrix_.index_, lp.a_matrix_.start_
    matrix = sp.csc_array(columns, shape=(lp.num_row_, lp.num_col_)).toarray()
    low, high = np.array(lp.row_lower_), np.array(lp.row_upper_)
    equal = low == high
    below, above = ~equal & np.isfinite(high), ~equal & np.isfinite(low)
    blocks = np.eye(copies)
    return Instance(
        A=np.kron(blocks, np.vstack([matrix[below], -matrix[above]])),
        b=np.tile(np.append(high[below], -low[above]), copies),
        E=np.kron(blocks, matrix[equal]),
        e=np.tile(high[equal], copies),
        c=np.tile(lp.col_cost_, copies),
        lower=np.tile(lp.col_lower_, copies),
        upper=np.tile(lp.col_upper_, copies),
    )
