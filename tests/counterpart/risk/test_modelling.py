"""Risk terms together with the rest of a model."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import rocvx as rx

RNG = np.random.default_rng(1)
DATA = pd.DataFrame(RNG.uniform(1, 9, (12, 3)).round(1), columns=["a", "b", "c"])
VALUES = DATA.to_numpy()
POSITIVE, BOUNDED = rx.Box(0, np.inf), rx.Box(0, 12)

# Each makes a set about some data.
SETS = {
    "empirical": rx.Empirical,
    "order 1": lambda data: rx.Wasserstein(data, 0.7, support=POSITIVE),
    "order 2": lambda data: rx.Wasserstein(data, 0.7, norm=2, order=2, support=BOUNDED),
    "order inf": lambda data: rx.Wasserstein(data, 0.7, norm=np.inf, order=np.inf),
    "kl": lambda data: rx.Divergence(data, 0.1),
    "tv": lambda data: rx.Divergence(data, 0.1, "tv"),
    "cov": lambda data: rx.Moments(data.mean(), data.cov()),
    "mad": lambda data: rx.Moments(data.mean(), mad=data.std() / 2, support=BOUNDED),
    "mixture": lambda d: rx.Mixture([rx.Empirical(d), rx.Box(d.min(), d.max())], [0.8, 0.2]),
}
every_set = pytest.mark.parametrize("name", SETS)


def shortage(demand, order, under=(3, 2, 5)):
    return cp.maximum(order - demand, cp.multiply(np.array(under), demand - order))


def newsvendor(own, **attributes):
    demand, order = rx.Uncertain(own), cp.Variable(3, **attributes)
    return cp.Problem(cp.Minimize(rx.expectation(cp.sum(shortage(demand, order))))), order


@pytest.mark.parametrize(
    "loss",
    [
        lambda z, x: cp.sum_squares(z - x),
        lambda z, x: cp.norm(cp.multiply(z, x) - 4) + cp.huber(z @ x - 20),
        lambda z, x: -cp.log(z @ x) + cp.sum(x),
        lambda z, x: cp.log_sum_exp(cp.multiply(z, -x)) + cp.sum(cp.exp(x / 3)),
        lambda z, x: cp.square(z[0] * z[1] * x[0] / 10 - cp.sqrt(z[2])) + cp.sum_squares(x),
        lambda z, x: cp.sum(cp.logistic(z - 2 * x)) + cp.norm(x - z, 1),
        lambda z, x: cp.sum_largest(cp.abs(x - z), 2) + cp.quad_over_lin(x, z[0]),
        lambda z, x: z @ cp.square(x - 1) + cp.sum(cp.inv_pos(x + z)),
    ],
)
def test_over_observations_a_loss_may_be_anything_dcp(loss):
    z, x = rx.Uncertain(rx.Empirical(VALUES)), cp.Variable(3, nonneg=True)
    each = cp.hstack([loss(cp.Constant(row), x) for row in VALUES])
    expected = cp.Problem(cp.Minimize(cp.mean(each) + cp.sum_largest(each, 3) / 3)).solve()
    problem = cp.Problem(cp.Minimize(rx.expectation(loss(z, x)) + rx.cvar(loss(z, x), 0.75)))
    assert rx.solve(problem) == pytest.approx(expected, rel=1e-5)
    assert rx.evaluate(problem, VALUES).realized == pytest.approx(expected, rel=1e-5)
    reweighted = rx.robust(problem, over=rx.Divergence(VALUES, 0.05, "chi2"))
    assert reweighted.solve() > expected
    assert reweighted.objective.value == pytest.approx(reweighted.solution.opt_val, rel=1e-5)


def test_the_number_of_atoms_does_not_grow_with_the_observations():
    def cones(count):
        z, x = rx.Uncertain(rx.Divergence(RNG.normal(size=(count, 3)), 0.1)), cp.Variable(3)
        loss = cp.norm(z - x) + cp.logistic(z @ x) + cp.sum(cp.huber(x - z)) + cp.max(z - x)
        problem = rx.robust(cp.Problem(cp.Minimize(rx.cvar(loss, 0.9))))
        return len(problem.get_problem_data(cp.CLARABEL)[0]["param_prob"].constraints)

    assert cones(200) == cones(20)


@every_set
def test_labels_may_come_in_another_order(name):
    problem, order = newsvendor(SETS[name](DATA))
    expected, best = rx.solve(problem), order.value
    shuffled = SETS[name](DATA[["c", "a", "b"]])
    assert rx.solve(problem, over=shuffled) == pytest.approx(expected, rel=1e-6)
    assert rx.robust(problem, over=shuffled).solve() == pytest.approx(expected, rel=1e-5)
    order.value = best
    assert rx.robust(problem.objective, over=shuffled).value == pytest.approx(expected, rel=1e-5)


@every_set
def test_maximizing_a_gain_is_minimizing_its_negative(name):
    demand, order = rx.Uncertain(SETS[name](DATA)), cp.Variable(3, nonneg=True)
    profit = np.array([5, 3, 2]) @ cp.minimum(order, demand) - cp.sum(order)
    least = rx.solve(cp.Problem(cp.Minimize(rx.expectation(-profit) + rx.cvar(-profit, 0.5))))
    problem = cp.Problem(cp.Maximize(rx.expectation(profit) - rx.cvar(-profit, 0.5)))
    assert rx.solve(problem) == pytest.approx(-least, rel=1e-5) and least < 0


@every_set
def test_each_row_of_a_constraint_meets_its_own_worst_case_and_has_a_dual(name):
    demand, order = rx.Uncertain(SETS[name](DATA)), cp.Variable(3)
    limit = cp.Parameter(3, value=[0.5, 0.4, 0.6])
    service = rx.robust(rx.expectation(cp.pos(demand - order)) / 2 <= limit)
    problem = cp.Problem(cp.Minimize(cp.sum(order)), [service])
    before, best, duals = problem.solve(), order.value, service.dual_value
    assert problem.is_dpp()
    for item in range(3):
        alone = rx.expectation(cp.pos(demand[item] - order[item])) <= 2 * limit.value[item]
        found = rx.solve(cp.Problem(cp.Minimize(order[item]), [alone]))
        assert found == pytest.approx(best[item], rel=1e-4)
    limit.value = limit.value + 2e-3
    assert (before - problem.solve()) / 2e-3 == pytest.approx(duals.sum(), rel=2e-2)


@pytest.mark.parametrize("name", [name for name in SETS if name not in ("kl", "cov")])
def test_an_integer_order_is_the_best_of_its_neighbours(name):
    problem, order = newsvendor(SETS[name](DATA), integer=True)
    found, best = rx.solve(problem), order.value.round()
    worst = rx.robust(problem.objective)
    assert worst.value == pytest.approx(found, rel=1e-5)
    for order.value in best + np.vstack([np.eye(3), -np.eye(3)]):
        assert worst.value >= found - 1e-4


BALLS = [
    *(lambda r, k=kind: rx.Divergence(DATA, r, k) for kind in ("kl", "burg", "chi2", "tv")),
    *(
        lambda r, p=p: rx.Wasserstein(DATA, r, norm=p, order=p, support=BOUNDED)
        for p in (1, 2, np.inf)
    ),
    *(lambda r, p=p: rx.Wasserstein(DATA, r, norm=2, order=p) for p in (1, 2, np.inf)),
    lambda r: rx.Mixture([rx.Wasserstein(DATA, r), BOUNDED], rx.Box([0.7, 0.1], [0.9, 0.3])),
]


@pytest.mark.parametrize("ball", BALLS)
def test_a_radius_and_a_weight_may_be_parameters_of_one_compiled_problem(ball):
    radius, aversion = cp.Parameter(nonneg=True), cp.Parameter(nonneg=True)
    z, x = rx.Uncertain(ball(radius)), cp.Variable(3, nonneg=True)

    def model(weight):
        goal = rx.expectation(-z @ x) + weight * rx.cvar(-z @ x, 0.7)
        return cp.Problem(cp.Minimize(goal), [cp.sum(x) == 1])

    compiled = rx.robust(model(aversion))
    assert compiled.is_dpp() and not any(isinstance(p, rx.Uncertain) for p in compiled.parameters())
    for radius.value, aversion.value in (0.3, 2), (0, 1), (0.05, 0):
        found = compiled.solve()
        assert compiled.objective.value == pytest.approx(found, abs=1e-5)
        expected = rx.solve(model(aversion.value), over=ball(float(radius.value)))
        assert found == pytest.approx(expected, abs=1e-5)


def test_radius_and_norm_of_robust_resize_a_ball():
    problem, _ = newsvendor(rx.Wasserstein(DATA, 5))
    expected = rx.solve(problem, over=rx.Wasserstein(DATA, 1, norm=2))
    assert rx.robust(problem, radius=1, norm=2).solve() == pytest.approx(expected)


WIDE = RNG.uniform(2, 9, (6, 60))


@pytest.mark.parametrize(
    "make",
    [
        lambda data: rx.Wasserstein(data, 0.5, norm=np.inf, order=np.inf, support=rx.Box(1.8, 9.2)),
        lambda data: rx.Moments(data.mean(axis=0), mad=data.std(axis=0), support=BOUNDED),
        lambda data: rx.Moments(data.mean(axis=0), np.diag(data.var(axis=0))),
        lambda data: rx.Moments(data.mean(axis=0), np.diag(data.var(axis=0)), support=POSITIVE),
        lambda data: rx.Mixture([rx.Box(data[0], 10), rx.Box(0, data[1])]),
    ],
)
def test_sixty_items_that_share_nothing_are_the_sum_of_their_parts(make):
    def least(data):
        demand, order = rx.Uncertain(make(data)), cp.Variable(data.shape[1])
        return rx.solve(cp.Problem(cp.Minimize(rx.expectation(cp.sum(shortage(demand, order, 3))))))

    assert least(WIDE) == pytest.approx(sum(map(least, np.split(WIDE, 4, axis=1))), rel=1e-5)
    assert least(np.tile(WIDE[:, :1], 60)) == pytest.approx(60 * least(WIDE[:, :1]), rel=1e-5)


@pytest.mark.parametrize(
    ("norm", "order", "support", "radius"),
    [(1, 1, BOUNDED, 60), (2, 2, BOUNDED, 60**0.5), (2, 1, None, 60**0.5), (np.inf, 1, None, 1)],
)
def test_sixty_equal_items_share_a_radius_equally(norm, order, support, radius):
    def least(count, size):
        own = rx.Wasserstein(
            np.tile(WIDE[:, :1], count), size, norm=norm, order=order, support=support
        )
        cost = cp.sum(shortage(rx.Uncertain(own), cp.Variable(count), 3))
        return rx.solve(cp.Problem(cp.Minimize(rx.expectation(cost))))

    assert least(60, radius) == pytest.approx(60 * least(1, 1), rel=1e-5)


def test_the_cvar_of_a_long_sum_without_a_support_gains_its_steepest_slope(solver):
    demand, order = rx.Uncertain(rx.Empirical(WIDE)), cp.Variable(60)
    problem = cp.Problem(cp.Minimize(rx.cvar(cp.sum(shortage(demand, order, 3)), 0.5)))
    sample = rx.solve(problem, solver=solver)
    found = rx.solve(problem, over=rx.Wasserstein(WIDE, 2), solver=solver)
    assert found == pytest.approx(sample + 2 * 3 / 0.5)


def test_all_risk_terms_in_a_row_share_one_distribution():
    z = rx.Uncertain(rx.Wasserstein([0.0], 1))
    assert rx.robust(cp.Minimize(rx.expectation(z) + rx.expectation(-z))).value == 0
    both = rx.expectation(cp.pos(z)) + rx.expectation(cp.pos(-z))
    assert rx.solve(cp.Problem(cp.Minimize(both))) == pytest.approx(1)


def test_several_uncertains_each_meet_their_own_worst_case(solver):
    a, b = (
        rx.Uncertain(rx.Wasserstein([1, 3], 0.5)),
        rx.Uncertain(rx.Divergence([0, 10], 0.1, "tv")),
    )
    c, x = rx.Uncertain(rx.Box(1, 2)), cp.Variable(nonneg=True)
    row = rx.expectation(a * x + cp.abs(b)) + rx.cvar(a, 0.5) * x + c * x <= 23
    problem = cp.Problem(cp.Maximize(x), [row])
    assert rx.solve(problem, solver=solver) == pytest.approx(17 / (2.5 + 4 + 2))


def test_a_maximum_of_risk_terms_bounds_a_mean_on_both_sides(solver):
    z, x = rx.Uncertain(rx.Wasserstein([1, 3], 0.5)), cp.Variable()
    assert rx.solve(
        cp.Problem(cp.Minimize(cp.abs(rx.expectation(z) - x))), solver=solver
    ) == pytest.approx(0.5)
    assert x.value == pytest.approx(2)


def test_an_equality_holds_only_where_the_mean_is_known():
    z, x = rx.Uncertain(rx.Moments(4, 9)), cp.Variable()
    problem = cp.Problem(cp.Minimize(x), [rx.expectation(z * x) == 10])
    assert rx.solve(problem) == pytest.approx(2.5)
    assert rx.solve(problem, over=rx.Wasserstein([4], 1)) == np.inf


@pytest.mark.parametrize("name", ["empirical", "order 1", "order 2", "kl", "mad", "mixture"])
def test_a_rule_inside_a_risk_term_is_its_own_coefficients(name):
    demand = rx.Uncertain(SETS[name](DATA))

    def least(extra):
        stock = cp.Variable(nonneg=True)
        cost = stock + 2 * cp.pos(extra) + 9 * cp.pos(cp.sum(demand) - stock - extra)
        return rx.solve(cp.Problem(cp.Minimize(rx.expectation(cost))))

    written_out = least(cp.Variable() + demand[:2] @ cp.Variable(2))
    ruled = least(rx.Adjustable((), demand, mask=np.array([True, True, False])))
    assert ruled == pytest.approx(written_out, rel=1e-5) and ruled <= least(0) + 1e-5


def test_an_average_cost_under_robust_constraints(solver):
    demand, order = rx.Uncertain(rx.Box(DATA.min(), DATA.max() + 1)), cp.Variable(3)
    goal = cp.Minimize(rx.expectation(cp.sum(cp.abs(order - demand))))
    with pytest.raises(rx.UnsupportedError, match=r"over=rx.Empirical\(data\)"):
        rx.solve(cp.Problem(goal))
    problem = cp.Problem(rx.robust(goal, over=rx.Empirical(DATA)), [order >= demand])
    assert rx.solve(problem, solver=solver) == pytest.approx((DATA.max() + 1 - DATA.mean()).sum())


def test_outside_a_risk_term_the_whole_support_counts():
    demand, stock = rx.Uncertain(rx.Wasserstein(DATA, 1, support=BOUNDED)), cp.Variable(3)
    problem = cp.Problem(cp.Minimize(cp.sum(stock)), [demand <= stock])
    assert rx.solve(problem) == pytest.approx(36)
    assert rx.solve(problem, over=rx.Divergence(DATA, 1)) == pytest.approx(DATA.max().sum())
    with pytest.warns(UserWarning, match="whole support"):
        assert rx.solve(problem, over=rx.Wasserstein(DATA, 1, support=POSITIVE)) == np.inf


def test_a_matrix_of_observations():
    stack, x = RNG.uniform(1, 2, (5, 2, 3)), cp.Variable(3, nonneg=True)
    rows = rx.expectation(rx.Uncertain(rx.Wasserstein(stack, 0.2, norm=np.inf)) @ x) <= 10
    expected = cp.Problem(cp.Maximize(cp.sum(x)), [(stack.mean(axis=0) + 0.2) @ x <= 10]).solve()
    assert rx.solve(cp.Problem(cp.Maximize(cp.sum(x)), [rows])) == pytest.approx(expected)
