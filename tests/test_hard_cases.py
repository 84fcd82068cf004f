"""Badly scaled models and unusual forms, where a plausible wrong number is easiest to give."""

import copy

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import rocvx as rx


def test_a_large_entry_lends_no_slack_to_a_small_one(solver):
    z, t = (
        rx.Uncertain(rx.Box([9e6, 0], [11e6, 0.1]) & rx.Polyhedron([[0, 1]], 0.05)),
        cp.Variable(),
    )
    assert rx.solve(cp.Problem(cp.Minimize(t), [t >= z[1]]), solver=solver) == pytest.approx(0.05)
    with pytest.raises(rx.SetError, match="empty"):
        rx.Box([1e7, 0], [1e7 + 1, 0.02]) & rx.Polyhedron([[0, 1]], -0.05)
    own = rx.ConvexSet(2, lambda z: [z >= 0, z <= [1e7, 0.08]])
    assert list(own.contains([[1e7, 0.5], [1e7, 0.08]])) == [False, True]


@pytest.mark.parametrize("s", [1e-9, 1e-3, 1e3, 1e11])
def test_solver_based_sets_are_right_at_any_scale(s):
    for own, y, value in [
        (rx.ConvexSet(2, lambda z: [cp.sum_squares(z) <= s**2]), [1, 0], 1),
        (rx.ConvexSet(2, lambda z: [cp.quad_form(z, np.diag([4, 1])) <= s**2]), [1, 0], 0.5),
        (rx.ConvexSet(2, lambda z: [cp.norm(z) <= s, z <= 1e3 * s]), [3, 4], 5),
        (rx.Polyhedron([[-1, 0], [0, -1], [1, 1]], [0, 0, s]), [1, 2], 2),
        (rx.Symmetric([0, 0], s) & rx.Box(-np.inf, s / 2), [1, 2], 1.5),
        (rx.Symmetric([0, 0], 1, radius=s) & rx.Box(-1e9 * s, s / 2), [1, 2], 1.5),
    ]:
        assert own.support(y) / s == pytest.approx(value, rel=1e-7)


def test_a_set_that_is_unbounded_along_a_curve_gives_no_finite_answer():
    own = rx.ConvexSet(2, lambda z: [z[0] <= cp.log(z[1])])
    with pytest.raises(rx.RocvxError, match="along a curve"):
        own.support([1, 0])
    parabola = rx.ConvexSet(2, lambda z: [cp.square(z[0]) <= z[1]])
    assert parabola.contains(parabola.center)


@pytest.mark.parametrize("norm, value", [(2, 1 / (1 + 0.125**0.5)), (rx.DNorm(1.5), 0.75)])
@pytest.mark.parametrize("s", [1e4, 1e6, 1e8])
def test_large_deviations_do_not_unsettle_the_solver(s, norm, value):
    z, x = rx.Uncertain(rx.Symmetric([s, s], s / 2, norm=norm)), cp.Variable(2)
    problem = cp.Problem(cp.Maximize(cp.sum(x)), [z @ x <= s])
    assert [rx.solve(problem), rx.robust(problem).solve()] == pytest.approx([value] * 2, rel=1e-5)


def test_a_tiny_coefficient_is_not_noise():
    z, x = rx.Uncertain(rx.Polyhedron([[1], [-1]], [3e7, -1e7])), cp.Variable(1, value=[5e-8])
    assert rx.worst_case(z @ x <= 1.5)[z] == pytest.approx([3e7])


@pytest.mark.parametrize("s", [1e3, 1e4])
def test_sums_of_squares_scale_with_their_data(s):
    A, b, x = np.array([[1.0, 0], [0, 1], [1, 1]]), np.array([1, 2, 4.0]), cp.Variable(2)
    entries, shares = rx.Uncertain(rx.Symmetric(A, 0.3)), rx.Uncertain(rx.Symmetric([1, 1], 0.3))
    for fitted in entries @ x, A @ cp.multiply(shares, x):
        small, large = (
            rx.solve(cp.Problem(cp.Minimize(cp.sum_squares(fitted - k * b)))) for k in (1, s)
        )
        assert large / s**2 == pytest.approx(small, rel=1e-5)


def test_a_quadratic_form_in_the_uncertainty_alone():
    Q, t = np.diag([1.0, 4.0]), cp.Variable()
    for own, value in (rx.Box([0, 0], 1), 5), (rx.Symmetric([0, 1], 1), 16):
        row = cp.quad_form(rx.Uncertain(own), Q) <= t
        assert rx.solve(cp.Problem(cp.Minimize(t), [row])) == pytest.approx(value, rel=1e-6)


def test_a_sparse_matrix_may_stand_on_the_left():
    z, x = rx.Uncertain(rx.Box([0, 0], 1)), cp.Variable(2)
    for matrix in sp.csr_array([[1, 2], [0, 3]]), sp.csc_matrix([[1, 2], [0, 3]]):
        assert rx.solve(cp.Problem(cp.Minimize(cp.sum(x)), [matrix @ z <= x])) == pytest.approx(6)


def test_a_robust_objective_that_was_built_upon_is_not_taken_for_certain():
    z, x = rx.Uncertain(rx.Symmetric(1, 1)), cp.Variable()
    problem = cp.Problem(2 * rx.robust(cp.Minimize(z * x)), [x >= 1])
    assert [problem.solve(), rx.solve(problem)] == pytest.approx([4, 4])
    for call in rx.diagnose, rx.report, lambda p: rx.robust(p, radius=3):
        with pytest.raises(rx.UnsupportedError, match="hides its sets"):
            call(problem)


def test_diagnose_minds_the_domain_of_the_objective():
    d, y = rx.Uncertain(rx.Symmetric(0, 1)), cp.Variable()
    problem = cp.Problem(cp.Minimize(-cp.sqrt(y + d)), [y <= 0.5])
    assert rx.diagnose(problem).max_scale == pytest.approx(0.5, abs=1e-3)


def test_a_robust_problem_shields_its_certain_constraints_too(solver):
    x, M = cp.Variable(2), np.array([[0.6, 0.8], [0.8, -0.6]])
    row = cp.sum(cp.abs(cp.multiply([2, 1], M @ x))) <= 3
    problem = cp.Problem(cp.Maximize(x[0]), [row, x[0] + rx.Uncertain(rx.Box(0, 1)) <= 9])
    assert rx.robust(problem).solve(solver=solver) == pytest.approx(2.4)
    assert row.dual_value == pytest.approx(0.8)


def test_a_deep_copy_of_a_convex_set_works():
    own = copy.deepcopy(rx.ConvexSet(2, lambda z: [cp.norm(z) <= 1]) & rx.Box(0, 0.6))
    assert own.support([1, 1]) == pytest.approx(1.2)


def test_integer_models_over_curved_sets_need_only_a_linear_solver():
    x, ball = cp.Variable(2, integer=True), rx.Symmetric([0, 0], 1)
    for own, limit, value in (ball, 5, 7), (ball & rx.Box(-1, 0.5), 5, 10):
        assert (
            rx.solve(cp.Problem(cp.Maximize(cp.sum(x)), [rx.Uncertain(own) @ x <= limit])) == value
        )


def test_a_facility_model_over_a_ball_matches_its_best_choice_of_sites():
    d = rx.Uncertain(rx.Symmetric([40, 60, 50, 30], [12, 18, 15, 9]))
    distance = np.array([[2, 5, 6, 4], [6, 2, 3, 7], [4, 6, 2, 3]])

    def least_cost(built):
        ship = rx.Adjustable((3, 4), d)
        cost = [100, 120, 90] @ built + cp.sum(cp.multiply(distance, ship))
        rows = [ship >= 0, cp.sum(ship, axis=0) >= d, cp.sum(ship, axis=1) <= 110 * built]
        return rx.solve(cp.Problem(cp.Minimize(cost), rows))

    best = min(least_cost(np.array(built)) for built in np.ndindex(2, 2, 2))
    assert least_cost(cp.Variable(3, boolean=True)) == pytest.approx(best)


def test_cuts_that_do_not_converge_are_refused_and_the_advice_works(monkeypatch):
    monkeypatch.setattr("rocvx.solving.methods.cuts._ROUNDS", 1)
    x = cp.Variable(3, integer=True, bounds=[0, 9])

    def problem(norm):
        z = rx.Uncertain(rx.Symmetric([1, 1, 1], 1, norm=norm))
        return cp.Problem(cp.Maximize([3, 4, 5] @ x), [z @ x <= 12])

    with pytest.raises(rx.UnsupportedError, match="cuts did not converge"):
        rx.solve(problem(2), solver="HIGHS")
    assert x.value is None
    points = np.array(list(np.ndindex(10, 10, 10)))
    for norm, dual, options in (2, 2, {}), (1, np.inf, {"solver": "HIGHS"}):
        safe = points[points.sum(axis=1) + np.linalg.norm(points, dual, axis=1) <= 12]
        assert rx.solve(problem(norm), **options) == pytest.approx(max(safe @ [3, 4, 5]))
