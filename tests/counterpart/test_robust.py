import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import rocvx as rx


@pytest.fixture
def xi():
    return rx.Uncertain(rx.Symmetric([1, 2], [0.5, 0.25], norm=np.inf), name="xi")


def test_an_unwrapped_uncertain_cannot_be_solved_by_accident(xi):
    x = cp.Variable(2)
    with pytest.raises(cp.error.ParameterError, match="xi"):
        cp.Problem(cp.Minimize(cp.sum(x)), [x >= xi]).solve()


def test_a_value_gives_the_nominal_model_and_leaves_the_robust_one_alone(xi):
    x = cp.Variable(2)
    problem = cp.Problem(cp.Minimize(cp.sum(x)), [x >= xi])
    xi.value = xi.nominal
    assert [problem.solve(), rx.robust(problem).solve()] == pytest.approx([3, 3.75])


def test_each_kind_of_item_comes_back_as_its_own_kind(xi):
    x = cp.Variable(2)
    certain, goal = x <= 9, cp.Minimize(cp.sum(x))
    first, second = rx.robust([certain, x >= xi])
    assert first is certain and rx.robust(goal) is goal and rx.robust(second) is second
    assert isinstance(second, cp.Constraint) and second.shape == (2,)
    assert type(rx.robust(cp.Maximize(xi @ x))) is cp.Maximize
    assert type(rx.robust(cp.Problem(goal, [x >= xi]))) is cp.Problem
    with pytest.raises(rx.UnsupportedError, match="whole constraint"):
        rx.robust(xi @ x)


def test_overrides_apply_to_one_call(xi, solver):
    t = cp.Variable()

    def top(item, *over, **options):
        return cp.Problem(cp.Minimize(t), [rx.robust(item, *over, **options)]).solve(solver=solver)

    row = cp.sum(xi) <= t
    assert top(row, norm=1) == pytest.approx(3.5)
    assert top(rx.robust(row, norm=1), radius=2) == pytest.approx(4)
    assert top(row, rx.Box(0, 5)) == top(row, {xi: rx.Box([0, 0], 5)}) == pytest.approx(10)
    assert top(row, xi.set & rx.Box(0, 2), radius=0.5) == pytest.approx(3.25)
    assert top(row) == pytest.approx(3.75)
    for bad, word in [
        ({"over": rx.Box(0, 1), "radius": 2}, "no radius"),
        ({"over": rx.Box(np.zeros(3), 1)}, "shape"),
        ({"radius": -1}, "radius"),
    ]:
        with pytest.raises(rx.SetError, match=word):
            rx.robust(row, **bad)
    with pytest.raises(rx.SetError, match="several"):
        rx.robust(xi <= rx.Uncertain(xi.set), rx.Box(0, 1))


def test_duals_have_the_shape_and_sign_of_the_users_constraint(rng, solver):
    center, weight = rng.uniform(1, 2, (2, 2, 3))
    A, X = rx.Uncertain(rx.Box(center - 0.1, center + 0.1)), cp.Variable((2, 3))
    rule = rx.Adjustable((2, 3), A)
    plain = center == X
    cp.Problem(cp.Minimize(cp.sum(cp.multiply(weight, X))), [plain]).solve(solver=solver)
    for decision, row, dual in (X, X >= A, weight), (rule, rule == A, plain.dual_value):
        problem = cp.Problem(cp.Minimize(cp.sum(cp.multiply(weight, decision))), [row])
        rx.solve(problem, solver=solver)
        assert row.dual_value == pytest.approx(dual, abs=1e-6)
        wrapped = rx.robust(problem)
        wrapped.solve(solver=solver)
        assert wrapped.constraints[0].dual_value == pytest.approx(dual, abs=1e-6)


@pytest.mark.parametrize("norm", [1, rx.DNorm(1.5), rx.BudgetNorm(1.5), np.inf])
def test_a_parameter_radius_and_limit_keep_the_problem_dpp(norm, solver):
    radius, limit, price = cp.Parameter(nonneg=True), cp.Parameter(), cp.Parameter(2)
    given = rx.Asymmetric([1, 2], [0.5, 0.3], 0.1, norm=norm, radius=radius)
    xi, x, spare = rx.Uncertain(given), cp.Variable(2), cp.Variable()
    rows = [cp.multiply(xi, price) @ x <= limit, x == [1, -1], spare >= xi @ price]
    problem = rx.robust(cp.Problem(cp.Minimize(xi @ x + spare), rows))
    assert problem.is_dpp()
    for radius.value, limit.value, price.value in (1, 9, [1, 2]), (2.5, 9, [-1, 3]):
        expected = given.support([1, -1]) + given.support(price.value)
        assert problem.solve(solver=solver, enforce_dpp=True) == pytest.approx(expected)
        assert problem.solve(solver=solver, ignore_dpp=True) == pytest.approx(expected)
    limit.value = given.support([-1, -3]) - 0.01
    assert problem.solve(solver=solver) == np.inf


def test_a_product_of_parameters_is_solved_and_not_called_dpp(xi):
    p, x = cp.Parameter(value=2), cp.Variable(2)
    problem = cp.Problem(cp.Maximize(cp.sum(x)), [rx.robust((p * (p * xi)) @ x <= 12), x >= 0])
    assert not problem.is_dpp()
    assert [problem.solve(ignore_dpp=True), rx.solve(problem)] == pytest.approx([2, 2])


def test_certain_convex_terms_pass_through(xi, solver):
    x = cp.Variable(2)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x) - xi @ x))
    expected = -(0.5**2 + 1.75**2) / 4
    assert rx.robust(problem).solve(solver=solver) == pytest.approx(expected, abs=1e-5)
    assert rx.solve(problem, solver=solver) == pytest.approx(expected, abs=1e-5)
    with pytest.raises(rx.UnsupportedError, match="not convex in the variables"):
        rx.robust(xi @ x <= cp.norm(x))


def test_the_users_own_scaled_products_escape_cvxpys_wrong_bounds(xi, solver):
    x, M = cp.Variable(2), np.array([[0.6, 0.8], [0.8, -0.6]])
    scaled = cp.multiply([2, 1], M @ x)
    goal = cp.Maximize(cp.sum(x))
    for rows in (
        [xi @ scaled <= 10, x >= 0],
        [xi @ x + cp.sum(cp.abs(scaled)) <= 10],
        [cp.sum(cp.abs(scaled - xi)) <= 10],
    ):
        problem = rx.robust(cp.Problem(goal, rows))
        assert problem.solve(solver=solver) == pytest.approx(problem.solve(solver="SCS"), rel=1e-3)
        assert problem.value > 1
    certain = cp.Problem(goal, [cp.abs(scaled) <= 1])
    assert rx.solve(certain, solver=solver) == pytest.approx(0.9)


def test_a_variable_that_drops_out_still_gets_a_value():
    zero, x, y = rx.Uncertain(rx.Box(0, 0)), cp.Variable(), cp.Variable()
    cp.Problem(cp.Minimize(y), [rx.robust(zero * x <= y)]).solve()
    assert np.isfinite(x.value)


def test_a_robust_constraint_reports_its_true_violation(xi):
    x = cp.Variable(2)
    row = rx.robust(xi @ x <= 3)
    x.value = np.array([2.0, -1.0])
    assert row.value()
    x.value = np.array([2.0, 1.0])
    assert row.violation() == pytest.approx(2.25)


def test_a_linear_solver_refuses_a_cone_instead_of_ignoring_it(xi):
    x = cp.Variable(2)
    for options in {"norm": 2}, {"norm": 3}, {"over": rx.ConvexSet(2, lambda z: [cp.exp(z) <= 2])}:
        problem = cp.Problem(cp.Maximize(cp.sum(x)), [rx.robust(xi @ x <= 1, **options)])
        with pytest.raises(cp.SolverError):
            problem.solve(solver="HIGHS")


def test_a_knapsack_matches_enumeration(rng):
    weight, value = rng.uniform(1, 5, (2, 8))
    x = cp.Variable(8, boolean=True)
    choices = np.array(list(np.ndindex((2,) * 8)))
    for given in rx.Budget(weight, 0.4 * weight, gamma=1.5), rx.Symmetric(weight, 0.4 * weight):
        best = max(value @ c for c in choices if given.support(c) <= 12)
        problem = cp.Problem(cp.Maximize(value @ x), [rx.Uncertain(given) @ x <= 12])
        for method in "auto", "cuts":
            assert rx.solve(problem, method, solver="HIGHS") == pytest.approx(best)
        if given.norm != 2:
            assert rx.robust(problem).solve(solver="HIGHS") == pytest.approx(best)


def test_a_set_given_as_over_is_matched_by_label(solver):
    xi = rx.Uncertain(rx.Box(pd.Series({"a": 0, "b": 0, "c": 0}), 1))
    other = pd.DataFrame({"c": [3, 0], "a": [1, 0], "b": [2, 0]})
    x = cp.Variable(3)
    for over in rx.Scenarios(other), rx.Box(0, other.max()):
        rx.solve(cp.Problem(cp.Minimize(cp.sum(x)), [rx.robust(x >= xi, over)]), solver=solver)
        assert x.value == pytest.approx([1, 2, 3])


def test_a_set_may_not_depend_on_a_decision():
    x = cp.Variable()
    with pytest.warns(UserWarning, match="made outside its function"):
        xi = rx.Uncertain(rx.ConvexSet((), lambda z: [cp.abs(z) <= x, x <= 1]))
    with pytest.raises(rx.UnsupportedError, match="cannot depend on decisions"):
        rx.robust(xi <= x)


z, w = rx.Uncertain(rx.Box(-1, 1), "z"), rx.Uncertain(rx.Symmetric([2, 2], 1), "w")
x, v = cp.Variable(name="x"), cp.Variable(2, name="v")


@pytest.mark.parametrize(
    "make, quoted",
    [
        (lambda: cp.abs(x + z) >= 1, r"abs\(x \+ z\)"),
        (lambda: rx.Uncertain(w.set, "u") @ w * x <= 1, "u @ w"),
        (lambda: cp.sum(v / w) <= 1, "v / w"),
        (lambda: v @ cp.abs(w) <= 1, r"abs\(w\)"),
        (lambda: cp.exp(w @ v) <= 1, r"exp\(w @ v\)"),
        (lambda: z * cp.square(x) <= 1, "weight of"),
        (lambda: (x + z) * x <= 1, r"\(x \+ z\) . x.*DCP"),
        (lambda: cp.abs(x - z) == 1, "equality"),
        (lambda: cp.sqrt(z + x) <= 1, "not convex in the uncertainty"),
        (lambda: cp.inv_pos(z + 0.5) <= x, "undefined"),
        (lambda: cp.norm(w - v) + w[0] <= 1, "shares `w`"),
        (lambda: cp.norm(w + rx.Uncertain(w.set)) <= x, "one Uncertain"),
        (lambda: cp.power(x, z) <= 1, "exponent"),
        (lambda: z * np.nan <= x, "NaN"),
        (lambda: z * rx.Adjustable((), [z, w], name="rule") * z <= 1, "rule.*recourse"),
    ],
)
def test_what_has_no_exact_counterpart_is_refused_by_name(make, quoted):
    with pytest.raises(rx.UnsupportedError, match=quoted):
        rx.robust(make())


@pytest.mark.parametrize(
    "other",
    [rx.Box(0, 103), rx.Polyhedron(np.ones((1, 3)), 225), rx.Box(0, np.inf)],
    ids=["box", "half-space", "no cut"],
)
def test_columns_that_are_tied_stay_so_in_an_intersection(other, solver):
    data = np.random.default_rng(0).normal([100, 20, 100], 3, (60, 3))
    data[:, 2] = data[:, 0]
    z, x = rx.Uncertain(rx.fit(data) & other), cp.Variable(2)
    rows = [x[0] * z[0] == x[0] * z[2], x[1] * z[0] == x[1] * z[1], x <= 1]
    rx.solve(cp.Problem(cp.Maximize(cp.sum(x)), rows), solver=solver)
    assert x.value == pytest.approx([1, 0], abs=1e-6)
