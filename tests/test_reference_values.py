"""Values from the paper, from the literature, and from maximizing over the definitions."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import rocvx as rx
from benchmarks.cases import family, model

NORMS = [1, 2, 3, np.inf, rx.DNorm(1.5), rx.BudgetNorm(1.5)]
SIDES = [0, 0], [2, 1], [0.5, 2]
FIGURES = [
    (rx.Symmetric.from_matrix([0, 0], [[5, 0], [0, 0.5]]), [4, 4.04475, 4.15346, 4.6, 4, 4.3]),
    (
        rx.Symmetric.from_matrix([0, 0], [[5, 0.3], [0.3, 0.5]]),
        [4.52282, 4.60600, 4.77434, 5.39419, 4.52282, 4.95851],
    ),
    (rx.Asymmetric(*SIDES), [6, 7.21110, 8.01638, 10, 6.66667, 8]),
    (
        rx.Asymmetric(*SIDES, [[1, -0.25], [-0.25, 2]]),
        [5.67742, 5.82220, 6.08044, 6.96774, 5.67742, 6.32258],
    ),
]


def optimum(goal, constraints, solver="CLARABEL"):
    """The value by both routes, which must agree."""
    problem = cp.Problem(goal, constraints)
    value = rx.robust(problem).solve(solver=solver)
    assert rx.solve(problem, solver=solver) == pytest.approx(value, rel=1e-6, abs=1e-6)
    return value


@pytest.mark.parametrize("own, values", FIGURES)
def test_the_sets_of_figures_1_and_2(own, values, solver):
    y = cp.Variable(2)
    for norm, value in zip(NORMS, values, strict=True):
        assert own.replace(norm=norm).support([3, -2]) == pytest.approx(value, abs=1e-5)
        if solver == "CLARABEL" or norm not in (2, 3):
            goal = rx.robust(cp.Minimize(rx.Uncertain(own) @ y), norm=norm)
            assert optimum(goal, [y == [3, -2]], solver) == pytest.approx(value, abs=1e-5)


@pytest.mark.parametrize(
    "radius, cost", [(0, 90), (3.5, 115.562), (4, 159.997), (4.5, 205.932), (5, np.inf)]
)
def test_the_numerical_example(radius, cost, solver):
    own = rx.Asymmetric(
        [1, -0.5], [1.5, 0.6], [0.6, 0.9], [[0.8, -0.6], [0.6, 0.8]], norm=rx.DNorm(1.5)
    )
    problem = rx.robust(rx.examples.numerical(own).problem, radius=radius)
    assert problem.solve(solver=solver) == pytest.approx(cost, abs=1e-3)


@pytest.mark.parametrize(
    "radius, cost", [(0, 70), (1, 79.6875), (2, 90), (4, 112.759), (12, np.inf)]
)
def test_the_reactor(radius, cost, solver):
    own = rx.Asymmetric([0.6, 7, 4], [0.01, 0.8, 0.5], [0.02, 0.4, 0.3], norm=rx.DNorm(1.1))
    problem = rx.robust(rx.examples.reactor(own).problem, radius=radius)
    assert problem.solve(solver=solver) == pytest.approx(cost, abs=1e-3)


def test_every_solver_gives_the_same_answer(solver):
    xi = rx.Uncertain(rx.Asymmetric(*SIDES, [[0.6, 0.8], [0.8, -0.6]], norm=rx.DNorm(1.5)))
    x = cp.Variable(2)
    for name in solver, "SCIPY":
        value = optimum(cp.Maximize(x[0] + 2 * x[1]), [x >= 0, (1 + xi) @ x <= 10], name)
        assert value == pytest.approx(7.2727, abs=1e-4)


@pytest.mark.parametrize(
    "kind, most, least, inside",
    [("symmetric", 51414.63, -10717.69, 721), ("asymmetric", 40593.29, 8755.08, 188)],
)
def test_river_flows(kind, most, least, inside, data_folder, solver):
    flows = pd.read_csv(data_folder / "usgs_monthly_streamflow_cms.csv", index_col=0).iloc[:-1]
    own = rx.fit(flows, kind, norm=rx.DNorm(1.5), radius=2)
    assert own.contains(flows).sum() == inside
    xi, weight = rx.Uncertain(own), cp.Variable(4)
    assert optimum(cp.Minimize(xi @ weight), [weight == 1], solver) == pytest.approx(most, abs=0.01)
    assert optimum(cp.Maximize(xi @ weight), [weight == 1], solver) == pytest.approx(
        least, abs=0.01
    )


def test_a_free_variable_meets_the_right_end_of_an_interval(solver):
    a, x = rx.Uncertain(rx.Box(1, 3)), cp.Variable()
    assert optimum(cp.Minimize(x), [a * x >= -6], solver) == pytest.approx(-2)


def test_a_budget_row_has_its_dual(solver):
    z, x = rx.Uncertain(rx.Budget([0, 0], 1, gamma=1)), cp.Variable(nonneg=True)
    row = rx.robust((2 + z[0] - z[1]) * x <= 6)
    assert cp.Problem(cp.Maximize(x), [row]).solve(solver=solver) == pytest.approx(2)
    assert row.dual_value == pytest.approx(1 / 3)


def test_a_box_cut_by_a_plane(solver):
    z = rx.Uncertain(rx.Box(-1, 1) & rx.Polyhedron(None, None, [[1, 1, 1]], [0]))
    y = cp.Variable(3)
    assert optimum(cp.Minimize(z @ y), [y == [3, 2, 1]], solver) == pytest.approx(2)


def test_radius_multiplies_the_standard_deviation():
    assert rx.Ellipsoid([0], [[4]], 0.5).support([1]) == pytest.approx(1)


def test_radius_zero_is_the_nominal_model(solver):
    a, x = rx.Uncertain(rx.Symmetric(2, 1, radius=0)), cp.Variable()
    assert optimum(cp.Maximize(x), [a * x <= 6], solver) == pytest.approx(3)


def test_identical_columns_move_together(rng):
    column = rng.normal(size=50)
    own = rx.fit(
        np.column_stack([column, column]) / column.std(ddof=1), "symmetric", radius=1, center=[0, 0]
    )
    assert [own.support([1, -1]), own.support([1, 1])] == pytest.approx([0, 2])


def test_only_a_rule_can_follow_an_uncertain_equality(solver):
    d = rx.Uncertain(rx.Box(1, 3))
    assert optimum(cp.Minimize(0), [cp.Variable() == d], solver) == np.inf
    assert optimum(cp.Minimize(0), [rx.Adjustable((), d) == d], solver) == 0


@pytest.mark.parametrize(
    "mask, error", [([False, False], 2), ([True, False], 1), ([True, True], 0)]
)
def test_a_rule_gains_from_what_it_sees(mask, error, solver):
    z = rx.Uncertain(rx.Box([-1, -1], 1))
    goal = cp.Minimize(cp.abs(rx.Adjustable((), z, mask) - z[0] - z[1]))
    assert optimum(goal, [], solver) == pytest.approx(error, abs=1e-6)


def test_the_worst_square_over_an_interval():
    z, x = rx.Uncertain(rx.Box(0, 4)), cp.Variable()
    assert optimum(cp.Minimize(cp.square(x - z)), []) == pytest.approx(4)
    assert x.value == pytest.approx(2, abs=1e-5)


def test_distinct_uncertains_vary_independently():
    a, b = rx.Uncertain(rx.Box(-1, 1)), rx.Uncertain(rx.Symmetric([0, 0], 1))
    assert optimum(cp.Minimize(a + cp.sum(b)), []) == pytest.approx(1 + 2**0.5)


def test_the_portfolio_of_bertsimas_and_sim(solver):
    problem = model("portfolio", 150)
    assert optimum(problem.objective, problem.constraints, solver) == pytest.approx(
        1.170890, abs=1e-6
    )


def test_the_inventory_of_ben_tal_and_others(solver):
    problem = model("inventory", 24)
    assert rx.solve(problem, solver=solver) == pytest.approx(44272.8275, rel=1e-7)
    counterpart = rx.robust(problem)
    assert counterpart.solve(solver=solver) == pytest.approx(44272.8275, rel=1e-7)
    assert len(counterpart.get_problem_data("CLARABEL")[0]["c"]) <= 2719


NETLIB = {
    "afiro": -463.837687,
    "adlittle": 225883.1478,
    "share2b": -399.478939,
    "israel": -895674.2478,
    "e226": -18.597095,
    "25fv47": 5513.1855,
}


@pytest.mark.parametrize("name", NETLIB)
def test_netlib_with_budget_rows(name, data_folder, solver):
    problem = model("netlib", name)
    assert optimum(problem.objective, problem.constraints, solver) == pytest.approx(
        NETLIB[name], rel=1e-6
    )


def test_netlib_with_an_uncertain_matrix(data_folder, solver):
    d = family("netlib").instance("israel")
    A, x = rx.Uncertain(rx.Budget(d.A, 0.001 * np.abs(d.A), gamma=2)), cp.Variable(len(d.c))
    value = optimum(cp.Minimize(d.c @ x), [A @ x <= d.b, x >= 0], solver)
    assert value == pytest.approx(NETLIB["israel"], rel=1e-6)
