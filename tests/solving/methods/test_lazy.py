"""Rows that get their counterpart only once they are broken."""

import cvxpy as cp
import numpy as np
import pytest

import rocvx as rx
from benchmarks.cases import model, power_flow
from rocvx.cone.outcome import Outcome
from rocvx.cone.settings import Settings
from rocvx.counterpart.model import Model
from rocvx.solving.master import Master
from rocvx.solving.methods.lazy import prefers_lazy, solve_lazily
from rocvx.solving.methods.table import choose
from tests.definitions import CASES

ROWS = 60


def lazily(problem, **options):
    """The method's own outcome, which no check or counterpart has mended."""
    return solve_lazily(Model(problem), Settings.read(options))


@pytest.fixture
def masters(monkeypatch):
    """Each master that is solved."""
    seen, solve = [], Master.solve

    def noted(self, settings):
        seen.append(self)
        return solve(self, settings)

    monkeypatch.setattr(Master, "solve", noted)
    return seen


def many_rows(own, rng, x=None, limit=5.0):
    """Each row has a slope on x for each uncertain entry."""
    z = cp.vec(rx.Uncertain(own) - own.center, order="C")
    x = cp.Variable(4, bounds=[-9, 9]) if x is None else x
    moves = sum(z[k] * (0.3 * rng.normal(size=(ROWS, x.size)) @ x) for k in range(z.size))
    rows = rng.normal(size=(ROWS, x.size)) @ x + moves
    return cp.Problem(cp.Maximize(rng.normal(size=x.size) @ x), [rows <= limit + rng.random(ROWS)])


@pytest.mark.parametrize("name", list(CASES)[::4])
def test_the_optimum_and_the_duals_are_the_counterparts(name, rng):
    problem = many_rows(CASES[name](rng).set, rng)
    outcome = lazily(problem)
    assert outcome.value == pytest.approx(rx.solve(problem, "counterpart"), rel=1e-6)
    assert outcome.duals[1][0] == pytest.approx(problem.constraints[0].dual_value, abs=1e-3)


@pytest.mark.parametrize("rule", ["full", "share"])
@pytest.mark.parametrize("kind", ["ellipsoid", "skewed"])
def test_auto_gives_few_of_a_grids_lines_a_cone(kind, rule, masters):
    grid = power_flow.instance(118, kind, rule, seed=1)
    problem = power_flow.ours(grid)
    assert rx.solve(problem) == pytest.approx(power_flow.by_hand(grid), rel=1e-6)
    assert problem.status == "optimal"
    cones = masters[-1]._compiled.program(Settings()).cones.second_order
    assert (
        len(cones) - (rule == "full") * (1 + (kind == "skewed")) * len(grid.price)
        <= len(grid.limit) / 5
    )


@pytest.mark.parametrize("rule", ["affine", "split"])
def test_pieces_of_rows_and_of_the_objective_come_one_by_one(rule, rng, solver):
    z = rx.Uncertain(rx.Budget(np.ones(3), 0.5, gamma=1.5))
    y, mixing = rx.Adjustable(4, z, rule=rule), rng.normal(size=(ROWS, 4))
    flows = mixing @ y + rng.normal(size=(ROWS, 3)) @ z
    rows = [cp.abs(flows) <= 9, cp.sum(y) == cp.sum(z)]
    problem = cp.Problem(cp.Maximize(cp.min(mixing[::-1] @ y + z[0]) + 2), rows)
    expected = rx.solve(problem, "counterpart")
    assert lazily(problem, solver=solver).value == pytest.approx(expected)


def test_a_row_that_never_entered_has_a_dual_of_zero():
    z, x = rx.Uncertain(rx.Symmetric(np.ones(20), 0.1)), cp.Variable(20, bounds=[0, 1])
    mixing = np.random.default_rng(0).random((300, 20))
    problem = cp.Problem(cp.Maximize(cp.sum(x)), [mixing @ cp.multiply(z, x) <= 99])
    assert rx.solve(problem, "lazy") == pytest.approx(20)
    assert problem.constraints[0].dual_value == pytest.approx(np.zeros(300), abs=1e-7)


def test_an_unbounded_relaxation_proves_nothing(rng, solver):
    z, x = rx.Uncertain(rx.Box(-np.ones(ROWS), 1)), cp.Variable(ROWS)
    problem = cp.Problem(cp.Maximize(cp.sum(x)), [cp.multiply(z, x) <= 2])
    assert lazily(problem, solver=solver).value == pytest.approx(2 * ROWS)
    free = cp.Problem(cp.Maximize(cp.sum(x) + cp.Variable()), problem.constraints)
    assert lazily(free, solver=solver).unbounded


def test_a_model_may_be_infeasible_only_in_the_worst_case(rng, solver):
    z, x = rx.Uncertain(rx.Box(-1, 1)), cp.Variable()
    problem = cp.Problem(cp.Minimize(x), [z * x + np.linspace(0, 1, ROWS) <= 2, x >= 1.5])
    assert lazily(problem, solver=solver).infeasible


def test_a_limit_of_infinity_and_an_unbounded_set(solver):
    z, x = rx.Uncertain(rx.Box([1, 1], [2, np.inf])), cp.Variable(2, bounds=[0, 9])
    rows = [cp.multiply(z, x) <= 6, z[0] * x <= [np.inf, 8]]
    assert lazily(cp.Problem(cp.Maximize(cp.sum(x)), rows), solver=solver).value == pytest.approx(3)


def test_a_far_centre_hides_no_broken_row():
    z, x = rx.Uncertain(rx.Box(2e8 - np.linspace(1, 2, ROWS), 2e8 + 1)), cp.Variable()
    problem = cp.Problem(cp.Maximize(x), [x + 2e8 <= z + np.linspace(0, 0.999, ROWS)])
    assert lazily(problem).value == pytest.approx(-1.001, abs=1e-6)


def test_parameters_are_read_at_each_solve(rng):
    radius, limit = cp.Parameter(nonneg=True), cp.Parameter()
    problem = many_rows(rx.Symmetric([1, 2], 1, radius=radius), rng, limit=limit)
    twin = cp.Problem(problem.objective, problem.constraints)
    for radius.value, limit.value in (1.0, 5.0), (0.0, 1.0), (3.0, 2.0):
        assert rx.solve(problem, "lazy") == pytest.approx(rx.solve(twin, "counterpart"), rel=1e-6)


def test_integers(rng):
    x = cp.Variable(4, integer=True, bounds=[-9, 9])
    problem = many_rows(rx.Budget([1, 2, 3], 1, gamma=1.5), rng, x, limit=20)
    expected = rx.solve(problem, "counterpart")
    assert lazily(problem).value == pytest.approx(expected)
    assert rx.solve(problem, "lazy", time_limit=1000) == pytest.approx(expected)


def stop_at(monkeypatch, number):
    """The solve of this master, and of all after it, ends at a limit and with no point."""
    solve, count = Master.solve, iter(range(1, 99))

    def stopped(self, settings):
        return solve(self, settings) if next(count) < number else Outcome("user_limit")

    monkeypatch.setattr(Master, "solve", stopped)


def test_a_limit_leaves_a_bound_and_no_point_that_breaks_a_row(rng, monkeypatch):
    problem = many_rows(rx.Symmetric([1, 2], 1), rng)
    nominal = rx.solve(rx.nominal(problem))
    stop_at(monkeypatch, 2)
    with pytest.warns(UserWarning, match=f"No safe solution.*can beat {str(nominal)[:5]}"):
        assert rx.solve(problem, "lazy", time_limit=1000) is None
    assert (problem.status, problem.variables()[0].value) == ("user_limit", None)


def test_a_limit_leaves_the_true_worst_case_of_a_safe_point(rng, monkeypatch):
    z, x = rx.Uncertain(rx.Symmetric(np.ones(4), 0.5)), cp.Variable(4, bounds=[0, 1])
    loss = cp.max(rng.normal(size=(ROWS, 4)) @ cp.multiply(z, x))
    problem = cp.Problem(cp.Minimize(loss), [cp.sum(x) == 1])
    best = rx.solve(problem, "counterpart")
    stop_at(monkeypatch, 2)
    with pytest.warns(UserWarning, match="best safe solution"):
        value = rx.solve(problem, "lazy", time_limit=1000)
    assert best < value == pytest.approx(rx.robust(problem.objective).value)


def test_a_trial_ends_within_half_of_the_counterpart(rng, masters):
    """One variable stands in the rows at the centre, but hundreds of them hold the others down."""
    z, x, slopes = rx.Uncertain(rx.Symmetric(np.zeros(2), 1)), cp.Variable(), cp.Variable((2, 150))
    mixing = rng.normal(size=(150, 200))
    problem = cp.Problem(cp.Maximize(cp.sum(slopes)), [x + z @ slopes @ mixing <= 1, x >= 0])
    assert prefers_lazy(Model(problem))
    assert solve_lazily(Model(problem), Settings(), insist=False) is None
    sizes = [each._compiled.program(Settings()).A.nnz for each in masters]
    assert sum(sizes) < slopes.shape[0] * mixing.size / 2


def test_auto_counts_the_variables_that_every_master_carries():
    z, slopes = rx.Uncertain(rx.Symmetric(np.zeros(50), 1)), cp.Variable((400, 50))
    assert not prefers_lazy(Model(cp.Problem(cp.Maximize(cp.sum(slopes)), [slopes @ z <= 1])))


@pytest.mark.parametrize(
    ("name", "size"), [("dense", 100), ("inventory", 24), ("lot_sizing", 15), ("factors", 1000)]
)
def test_auto_leaves_alone_models_that_other_methods_suit(name, size):
    chosen = choose(Model(model(name, size)), "auto")
    assert chosen is None or chosen.solve is not solve_lazily
