import pickle
import tracemalloc

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import rocvx as rx

SETS = {
    "Box": lambda A: rx.Box(0.9 * A, 1.2 * A),
    "Budget": lambda A: rx.Budget(A, 0.2 * A, gamma=1.5),
    "Symmetric": lambda A: rx.Symmetric(A, 0.1 * A, norm=rx.DNorm(2), radius=2),
    "Asymmetric": lambda A: rx.Asymmetric(A, 0.2 * A, 0.1 * A.T, norm=1),
}


def banded(n):
    return sp.csr_array(sp.diags_array([np.linspace(1, 2, n), np.ones(n - 1)], offsets=[0, 1]))


def packing(own):
    M, x = rx.Uncertain(own), cp.Variable(own.shape[1], nonneg=True)
    return cp.Problem(cp.Maximize(cp.sum(x)), [M @ x <= 1]), M, x


@pytest.mark.parametrize("kind", SETS)
def test_a_sparse_set_is_the_dense_one(kind, solver):
    A, results = banded(6), []
    for own in SETS[kind](A.toarray()), SETS[kind](A), pickle.loads(pickle.dumps(SETS[kind](A))):
        problem, M, x = packing(own)
        problem = cp.Problem(problem.objective, [*problem.constraints, cp.abs(M.T @ x - 1) <= 0.99])
        found = [rx.robust(problem).solve(solver=solver), rx.solve(problem, solver=solver)]
        found.append(rx.report(problem).worst_case_slack.min())
        found.append(rx.evaluate(problem, [A.toarray(), A.toarray() + 1]).violation)
        assert rx.worst_case(problem.constraints[0])[M].shape == own.center.shape == (6, 6)
        found.append(rx.solve(problem, over=rx.Box(0.5, 0.6 + np.eye(6))))
        if kind != "Box":
            found.append(rx.solve(problem, over=own.replace(radius=0.5)))
        results.append(found)
        assert type(own) is getattr(rx, kind)
    assert np.allclose(results, results[0], atol=1e-6)


@pytest.mark.parametrize("kind", SETS)
def test_nothing_of_the_dense_size_is_made(kind):
    tracemalloc.start()
    problem, M, _ = packing(SETS[kind](banded(3000)))
    rx.robust(problem), rx.solve(problem), rx.report(problem), repr(M.set)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert problem.status == "optimal" and peak < 3000**2 * 4


def test_a_model_beyond_the_limit_is_refused_with_its_size_and_remedies_that_work(monkeypatch):
    monkeypatch.setenv("ROCVX_MAX_TERMS", "50000")
    demand = rx.Uncertain(rx.Box(np.zeros(300), 1), "demand")
    with pytest.raises(rx.UnsupportedError, match="sees `demand` would have about 90,000 terms"):
        rx.Adjustable(300, demand)
    own = rx.Adjustable(300, demand, mask=sp.eye_array(300))
    assert rx.solve(cp.Problem(cp.Minimize(cp.sum(own)), [own >= demand])) == pytest.approx(300)
    with pytest.raises(rx.UnsupportedError, match="scipy.sparse"):
        rx.solve(packing(SETS["Box"](banded(300).toarray()))[0])
    assert rx.solve(packing(SETS["Box"](banded(300)))[0]) > 0
