"""A running sum is carried from period to period, however it is written, and stays exact."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import rocvx as rx
from rocvx.algebra import program
from rocvx.algebra.recurrence import find_links, remainders
from rocvx.algebra.rows import Rows
from rocvx.counterpart.model import Model
from rocvx.solving.master import Master

pytestmark = pytest.mark.filterwarnings("ignore:.*too many subexpressions")

WRITINGS = {
    "cumsum": cp.cumsum,
    "matrix": lambda flow: np.tri(flow.size) @ flow,
    "loop": lambda flow: cp.hstack(accumulate(flow)),
    "slices": lambda flow: cp.hstack([cp.sum(flow[: t + 1]) for t in range(flow.size)]),
    "decay": lambda flow: cp.hstack(accumulate(flow, keep=0.97)),
}


def accumulate(flow, keep=1.0):
    levels = [flow[0]]
    for t in range(1, flow.size):
        levels.append(keep * levels[-1] + flow[t])
    return levels


def inventory(periods, running=cp.cumsum, around=None, unit=1.0):
    season = 1 + 0.5 * np.sin(np.pi * np.arange(periods) / 12)
    mean = 1000 * unit * season
    demand = rx.Uncertain(around(mean) if around else rx.Box(0.8 * mean, 1.2 * mean))
    make = rx.Adjustable((3, periods), demand, mask="past")
    stock = 600 * unit + running(cp.sum(make, axis=0) - demand)
    limits = [make >= 0, make <= 600 * unit, stock >= 500 * unit, stock <= 2000 * unit]
    cost = cp.sum(cp.multiply(np.outer([1, 1.5, 2], season), make))
    return cp.Problem(cp.Minimize(cost), limits), demand


def control(periods, seed, states=3, growth=0.95, outputs=None):
    rng = np.random.default_rng(seed)
    A, B = rng.normal(size=(states, states)), rng.normal(size=(states, 2))
    A *= growth / np.abs(np.linalg.eigvals(A)).max()
    noise = rx.Uncertain(rx.Box(np.full(periods, 0.2), 0.4))
    u, peak = rx.Adjustable((2, periods), noise, mask="past"), cp.Variable()
    x, push, limits = rng.normal(size=states), rng.normal(size=states), [u <= 3, u >= -3]
    for t in range(periods):
        x = A @ x + B @ u[:, t] + push * noise[t]
        limits += [x[:outputs] <= peak * 0.97**t, x[:outputs] >= -peak * 0.97**t]
    return cp.Problem(cp.Minimize(peak), limits)


def nonzeros(problem):
    plain = Master.whole(Model(problem)).problem
    return plain.get_problem_data(cp.CLARABEL)[0]["A"].nnz


@pytest.fixture
def written_out(monkeypatch):
    """Runs a function with every running sum written out in full."""

    def run(function, *args, **kwargs):
        with monkeypatch.context() as patch:
            patch.setattr(program, "LEAST_SAVING", np.inf)
            return function(*args, **kwargs)

    return run


def agree(problem, written_out, shrinks=0.75, reference=None, **options):
    """`reference` has the options for the model written out, if they differ."""
    assert nonzeros(problem) < shrinks * written_out(nonzeros, problem)
    expected = written_out(rx.solve, problem, **(reference or options))
    assert np.isfinite(expected)
    assert rx.solve(problem, **options) == pytest.approx(expected, rel=2e-6)


@pytest.mark.parametrize("writing", WRITINGS)
def test_twice_the_periods_hold_four_times_the_terms_and_not_eight(writing):
    short, long = (nonzeros(inventory(n, WRITINGS[writing])[0]) for n in (20, 40))
    assert long < 4.3 * short


@pytest.mark.parametrize("writing", ["cumsum", "decay"])
def test_carrying_keeps_the_optimum(writing, solver, written_out):
    agree(inventory(20, WRITINGS[writing])[0], written_out, solver=solver)


@pytest.mark.parametrize(
    "around",
    [
        lambda mean: rx.Budget(mean, 0.2 * mean, 0.1 * mean, gamma=3.5),
        lambda mean: rx.Symmetric(mean, 0.2 * mean),
        lambda mean: rx.Asymmetric(mean, 0.2 * mean, 0.1 * mean, norm=rx.DNorm(1.5)),
        lambda mean: rx.Symmetric(mean, 50 * (np.eye(20) + np.eye(20, k=1)), norm=np.inf),
        lambda mean: rx.Box(0.8 * mean, 1.2 * mean) & rx.Polyhedron(np.ones((1, 20)), [mean.sum()]),
    ],
    ids=["budget", "ball", "d-norm", "correlated", "polyhedron"],
)
def test_every_kind_of_set_takes_carried_coefficients(around, written_out):
    agree(inventory(20, around=around)[0], written_out, shrinks=0.95)


@pytest.mark.parametrize("unit", [1e-4, 1e5])
def test_the_optimum_follows_the_units(unit):
    expected = unit * rx.solve(inventory(20)[0])
    assert rx.solve(inventory(20, unit=unit)[0], solver=cp.HIGHS) == pytest.approx(
        expected, rel=1e-6
    )


def test_a_set_about_another_centre_is_carried_too(written_out):
    problem, demand = inventory(20)
    moved = rx.robust(problem, over=rx.Box(0.8 * demand.nominal, 1.1 * demand.nominal))
    agree(moved, written_out, shrinks=0.6)


@pytest.mark.parametrize(
    ("seed", "options"), [(0, {}), (1, {"states": 5}), (2, {"growth": 1.1}), (3, {"outputs": 1})]
)
def test_a_state_is_carried_through_its_dynamics(seed, options, written_out):
    reference = {"solver": cp.CLARABEL}  # HiGHS is slow on the sums written out
    agree(control(26, seed, **options), written_out, reference=reference, solver=cp.HIGHS)


def test_stocks_that_share_shipments_are_each_carried(written_out):
    periods = 22
    demand = rx.Uncertain(rx.Box(np.full(periods, 8), 12))
    order, ship = (rx.Adjustable((n, periods), demand, mask="past") for n in (1, 3))
    shops = 5 + cp.cumsum(ship - np.ones((3, 1)) @ demand[None, :], axis=1)
    depot = 30 + cp.cumsum(order[0] - cp.sum(ship, axis=0))
    limits = [order >= 0, order <= 40, ship >= 0, shops >= 0, depot >= 0]
    agree(cp.Problem(cp.Minimize(cp.sum(depot) + 2 * cp.sum(shops)), limits), written_out, 0.8)


@pytest.mark.parametrize("kept", [(0, 1, 2), (0, 1, 3), (0, 1, 2, 3)])
@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")  # the optima are compared
def test_each_result_of_robust_stands_alone(kept, solver, written_out):
    problem, _ = inventory(18)

    def optimum():
        rows = [rx.robust(row) for row in problem.constraints]
        goal = rx.robust(problem.objective if 2 in kept else cp.Maximize(problem.objective.expr))
        return cp.Problem(goal, [rows[i] for i in kept]).solve(solver=solver)

    assert optimum() == pytest.approx(written_out(optimum), rel=1e-6)


def test_parameters_in_a_running_sum_stay_parameters(written_out):
    share = cp.Parameter(nonneg=True, value=1.0)
    problem, _ = inventory(18, lambda flow: cp.cumsum(share * flow))
    wrapped = rx.robust(problem)
    for share.value in 1.0, 0.5:
        expected = written_out(rx.solve, problem)
        assert wrapped.solve(enforce_dpp=True) == pytest.approx(expected, rel=1e-6)


def test_a_sum_of_single_terms_gets_no_new_variables(written_out):
    yields, x = rx.Uncertain(rx.Box(np.full(60, 0.9), 1.1)), cp.Variable(60)
    problem = cp.Problem(cp.Maximize(cp.sum(x)), [cp.cumsum(cp.multiply(yields, x)) <= 1])
    assert nonzeros(problem) == written_out(nonzeros, problem)


def as_rows(matrix):
    cells = sp.coo_array(matrix)
    return Rows.build(len(matrix), *np.array(cells.coords, dtype=np.int64), cells.data)


def test_a_term_that_breaks_the_recurrence_is_kept_however_small():
    matrix = np.tri(200)[40:]
    matrix[100, 77] += 1e-10
    links = find_links(as_rows(matrix))
    steps = remainders(as_rows(matrix), links)
    rebuilt = links @ matrix
    rebuilt[steps.row, steps.key] += steps.weight
    assert len(steps.row) < 3 * len(matrix)
    assert np.abs(rebuilt - matrix).max() < 1e-14


def test_a_recurrence_that_would_blow_up_errors_is_cut():
    lag = np.subtract.outer(np.arange(40, 200), np.arange(200))
    matrix = np.where(lag >= 0, (lag + 1.0) ** 2, 0.0)  # its third differences vanish
    links = find_links(as_rows(matrix)).toarray()
    growth = np.linalg.inv(np.eye(len(matrix)) - links) @ matrix.max(axis=1) / matrix.max(axis=1)
    assert np.count_nonzero(links.any(axis=1)) > 50
    assert np.abs(growth).max() <= 1001
