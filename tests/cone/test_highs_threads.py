"""HiGHS keeps a pool of threads from its first run, and refuses a later run of another size."""

from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import highspy
import pytest

import rocvx as rx


def afresh(job):
    """Run in a Python thread where HiGHS has no pool yet."""

    def and_close():
        try:
            return job()
        finally:
            highspy.Highs.resetGlobalScheduler(True)

    with ThreadPoolExecutor(1) as executor:
        return executor.submit(and_close).result()


def plain_cvxpy(threads):
    x = cp.Variable()
    return cp.Problem(cp.Maximize(x), [x <= 1]).solve(solver="HIGHS", threads=threads)


def polytope():
    return rx.Box([1, 1], [3, 3]) & rx.Polyhedron([[1, 1]], 4.5)


def packing(limit=9, **attributes):
    """The worst total weight is 4.5, so two of each is the best."""
    x = cp.Variable(2, nonneg=True, **attributes)
    return cp.Problem(cp.Maximize(cp.sum(x)), [rx.Uncertain(polytope()) @ x <= limit])


def quadratic():
    x = cp.Variable()
    return cp.Problem(cp.Minimize(x**2), [x >= rx.Uncertain(rx.Box(1, 2))])


def recourse():
    demand = rx.Uncertain(polytope())
    made = rx.Adjustable(2, demand, rule="exact")
    return cp.Problem(cp.Minimize(cp.sum(made)), [made >= demand])


JOBS = {
    "set": (lambda **_: polytope().support([1, 1]), 4.5),
    "linear": (lambda **options: rx.solve(packing(), **options), 4),
    "infeasible": (lambda **options: rx.solve(packing(-1), **options), -float("inf")),
    "integer": (lambda **options: rx.solve(packing(integer=True), **options), 4),
    "quadratic": (lambda **options: rx.solve(quadratic(), **options), 4),
    "recourse": (lambda **options: rx.solve(recourse(), **options), 4.5),
}


@pytest.mark.parametrize("name", JOBS)
def test_any_number_of_threads_may_follow_any_other(name):
    job, value = JOBS[name]

    def in_turn():
        values = [job(), job(solver="HIGHS")]
        assert plain_cvxpy(threads=7) == 1
        return values + [job(solver="HIGHS", threads=threads) for threads in (7, 3, 1)]

    assert afresh(in_turn) == pytest.approx([value] * 5, rel=1e-5)


def test_the_counterpart_over_a_polytope_takes_any_number_of_threads():
    assert afresh(lambda: rx.robust(packing()).solve(solver="HIGHS", threads=7)) == pytest.approx(4)


@pytest.mark.parametrize("name", JOBS)
def test_the_callers_own_pool_is_left_open(name):
    def around_a_job():
        plain_cvxpy(threads=7)
        JOBS[name][0](solver="HIGHS")
        with pytest.raises(cp.SolverError):
            plain_cvxpy(threads=3)

    afresh(around_a_job)
