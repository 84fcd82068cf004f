"""Ratios, products and Arrhenius terms, against known optima and against a grid."""

import copy
import itertools
import pickle
from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import rocvx as rx
from rocvx.counterpart.model import Model

NUMPY = SimpleNamespace(
    **{name: getattr(np, name) for name in ["exp", "log", "sqrt", "square", "abs", "maximum"]},
    sum=lambda v: v.sum(axis=0),
    norm=lambda v: np.sqrt((v**2).sum(axis=0)),
    prod=lambda v: v.prod(axis=0),
    max=lambda v: v.max(axis=0),
    entr=lambda v: -v * np.log(v),
    multiply=np.multiply,
    vdot=lambda a, b: (a * b).sum(axis=0),
)


def least(cost, *rows, solver=None):
    """By both routes, which must agree."""
    problem = cp.Problem(cp.Minimize(cost), list(rows))
    value = rx.robust(problem).solve(solver=solver or "CLARABEL")
    assert rx.solve(problem, solver=solver) == pytest.approx(value, rel=1e-6, abs=1e-7)
    return value


def box(lower, upper, name=None):
    return rx.Uncertain(rx.Box(lower, upper), name)


def test_an_efficiency(solver):
    x = cp.Variable()
    assert least(x, x >= 100 / box(0.8, 0.95), solver=solver) == pytest.approx(125)


def test_ratios_over_two_scenarios(solver):
    x, z = cp.Variable(2), rx.Uncertain(rx.Scenarios([[2, 4], [3, 5]]))
    assert least(-cp.sum(x), cp.sum(x / z) <= 1, x >= 0, solver=solver) == pytest.approx(-4)


@pytest.mark.parametrize("kind", [rx.Scenarios, rx.Empirical, lambda _: rx.Box(340, 360)])
def test_an_arrhenius_term(kind, solver):
    heat, volume = rx.Uncertain(kind([340, 350, 360])), cp.Variable()
    row = 1e6 * cp.exp(-5000 / heat) * volume >= 1
    assert least(volume, row, volume >= 0, solver=solver) == pytest.approx(2.436035)


def test_a_price_times_a_shortage(solver):
    x = cp.Variable(bounds=[0, 3])
    assert least(box(2, 3) * (box(4, 5) - x) + 2.5 * x, solver=solver) == pytest.approx(13.5)


def test_an_equality_holds_at_each_scenario(solver):
    q, x = rx.Uncertain(rx.Scenarios([1, 2])), cp.Variable()
    y = rx.Adjustable((), q)
    assert least(x, y == q**2, x >= y - 3 * q, solver=solver) == pytest.approx(-2)
    assert y.at([1, 2]) == pytest.approx([1, 4])


# a and b are vectors of two entries, and s a scalar. Only a[1] can be negative.
SIDES = {"a": ([1, -1], [2, 0.5]), "b": ([0.5, 2], [1.5, 3]), "s": (0.2, 0.8)}
ONCE = [
    lambda f, a, b, s, x: f.sum(x / b),
    lambda f, a, b, s, x: f.sum(x / s) * a[1],
    lambda f, a, b, s, x: f.vdot(a / b, x),
    lambda f, a, b, s, x: f.vdot(a / s, x),
    lambda f, a, b, s, x: f.vdot(a, b - x),
    lambda f, a, b, s, x: f.sum(a) * (f.sum(b) - x[0]) / s,
    lambda f, a, b, s, x: x[1] * a[0] * a[1] * b[0] / b[1] * s,
    lambda f, a, b, s, x: x[1] * f.exp(-a[0] / s) + x[0] * f.log(b[0]) * b[1],
    lambda f, a, b, s, x: x[1] / (1 + f.square(a[1])) + x[0] * f.entr(s),
    lambda f, a, b, s, x: x[1] * f.norm(a) / f.max(b) + x[0] * s,
    lambda f, a, b, s, x: x[1] * f.abs(a[1]) + f.sqrt(b[0] * s),
    lambda f, a, b, s, x: (a[0] * (s * x[0] + x[1]) + x[0]) * a[1],
    lambda f, a, b, s, x: (x[0] - a[1]) / -f.sum(b),
    lambda f, a, b, s, x: x[1] * f.prod(a) * f.max(f.log(b) - 2),
]
CONVEX = [
    lambda f, a, b, s, x: f.square(x[0] - a[1] / s),
    lambda f, a, b, s, x: f.sum(f.abs(f.multiply(a, b) - x)),
    lambda f, a, b, s, x: f.square(x[1]) / s + f.exp(x[0] / b[0]),
    lambda f, a, b, s, x: f.maximum(s * (b[0] - x[0]), x[1] / a[0]),
    lambda f, a, b, s, x: s * f.sum(f.maximum(b - x, 0)),
    lambda f, a, b, s, x: f.norm(x - a / b),
]
PLAN = np.array([0.7, -1.3])


def grid():
    """a, b and s, with a column for each point. It holds the points where a term turns."""
    lines = [[1, 1.5, 2], [-1, -0.5, 0, 0.5], [0.5, 1, 1.5], [2, 2.5, 3], [0.2, 1 / np.e, 0.8]]
    points = np.array(list(itertools.product(*lines))).T
    return points[:2], points[2:4], points[4]


@pytest.mark.parametrize(
    "term, sign", [*itertools.product(ONCE, [1, -1]), *((term, 1) for term in CONVEX)]
)
def test_each_entry_once_over_boxes_agrees_with_a_grid(term, sign):
    held, x = [box(*sides) for sides in SIDES.values()], cp.Variable(2)
    problem = cp.Problem(cp.Minimize(sign * term(cp, *held, x)), [x == PLAN])
    wanted = (sign * term(NUMPY, *grid(), PLAN[:, None])).max()
    assert rx.solve(problem) == pytest.approx(wanted, rel=1e-6)
    worst = rx.worst_case(problem.objective)
    at = [np.asarray(worst.get(u, u.nominal))[..., None] for u in held]
    assert all(u.set.contains(point[..., 0]) for u, point in zip(held, at, strict=True))
    assert sign * term(NUMPY, *at, PLAN[:, None]) == pytest.approx(wanted, rel=1e-6)


TWICE = [
    lambda f, a, b, s, x: x[1] * a[0] / (1 + a[0]) + a[0] * a[1],
    lambda f, a, b, s, x: f.vdot(a, f.multiply(a, x)) / f.sum(b),
    lambda f, a, b, s, x: a[1] * a[1] * a[0] * f.square(x[0] - a[1]),
    lambda f, a, b, s, x: f.exp(x[0] / s) + f.log(s) * x[1],
]


@pytest.mark.parametrize("term", ONCE[::3] + CONVEX[::2] + TWICE)
def test_anything_over_a_sample_agrees_with_its_points(term, rng):
    points = rng.uniform([1, -1, 0.5, 2, 0.2], [2, 0.5, 1.5, 3, 0.8], (5, 5))
    z, x = rx.Uncertain(rx.Empirical(points)), cp.Variable(2)
    loss = term(cp, z[:2], z[2:4], z[4], x)
    losses = np.sort(term(NUMPY, points.T[:2], points.T[2:4], points.T[4], PLAN[:, None]))
    assert least(loss, x == PLAN) == pytest.approx(losses[-1], rel=1e-6)
    risk = rx.expectation(loss) + rx.cvar(loss, 0.6)
    assert least(risk, x == PLAN) == pytest.approx(losses.mean() + losses[-2:].mean(), rel=1e-6)


def test_scenarios_hold_for_their_hull_where_a_term_is_concave_and_else_at_their_points():
    z = rx.Uncertain(rx.Scenarios([[1, 3], [3, 1]]))
    assert least(cp.min(z)) == pytest.approx(2)
    assert least(z[0] * z[1]) == pytest.approx(3)
    with pytest.raises(rx.UnsupportedError, match="no exact method"):
        rx.robust(z[0] * z[1] <= 9, over=rx.Polyhedron(A_eq=[[1, 1]], b_eq=[4]) & rx.Box(1, 3))


def test_scenarios_beside_a_ball():
    z, w, x = rx.Uncertain(rx.Scenarios([-1, 2, 4])), rx.Uncertain(rx.Symmetric([3, 4], 1)), PLAN
    assert least((w @ x) / z) == pytest.approx(3.1 + np.linalg.norm(x))


def test_a_row_that_is_convex_in_each_polytope_alone(solver):
    price = rx.Uncertain(rx.Budget([2, 3, 4], 1, gamma=1))
    demand, x = rx.Uncertain(rx.Budget([5, 4, 6], 2, gamma=1)), cp.Variable(3, bounds=[0, 5])
    moves = np.r_[np.eye(3), -np.eye(3)]
    pairs = list(itertools.product(price.nominal + moves, demand.nominal + 2 * moves))
    for short in lambda gap: gap, cp.pos:
        worst = cp.max(cp.hstack([p @ short(d - x) for p, d in pairs]))
        wanted = cp.Problem(cp.Minimize(worst + 3.2 * cp.sum(x))).solve("CLARABEL")
        cost = price @ short(demand - x) + 3.2 * cp.sum(x)
        assert least(cost, solver=solver) == pytest.approx(wanted)


def test_corners_of_one_uncertain_leave_any_set_for_the_other():
    price, demand = box([1, 1], 2), rx.Uncertain(rx.Symmetric([3, 4], 1))
    assert least(price @ (demand - 1)) == pytest.approx(10 + 8**0.5)


def test_long_sums_separate(solver):
    x, (price, demand) = cp.Variable(40), (box(np.ones(40), top) for top in (2, 3))
    assert least(price @ (demand - x), x == 5, solver=solver) == pytest.approx(-80)
    assert least(price @ demand - price @ x, x == 5, solver=solver) == pytest.approx(-80)
    ratio = cp.Variable(40, nonneg=True) / rx.Uncertain(rx.Budget(np.full(40, 2), 1, gamma=5))
    assert least(cp.sum(ratio), ratio.args[0] == 1, solver=solver) == pytest.approx(22.5)


def test_a_long_product_needs_no_corners():
    x = cp.Variable(1)
    made, stages = x[0], box(np.full(20, 0.9), 1)
    for stage in range(20):
        made = made * stages[stage]
    assert least(x[0], made >= 1) == pytest.approx(0.9**-20)


@pytest.mark.parametrize("start, sign", [(-9, 1), (1, -1)])
def test_a_stock_that_decays_needs_no_corners(start, sign):
    decay, first = box(np.full(14, 0.9), 1.1), cp.Variable()
    stock, ends = first, np.array([start])
    for day in range(14):
        stock = sign * decay[day] * stock + 1
        ends = np.outer([0.9 * sign, 1.1 * sign], [ends.min(), ends.max()]) + 1
    assert rx.solve(cp.Problem(cp.Minimize(stock), [first == start])) == pytest.approx(ends.max())


@pytest.mark.parametrize("sign", [1, -1])
def test_a_rate_that_spans_many_powers_of_ten_keeps_both_ends(sign):
    signed = cp.Variable(nonneg=sign > 0, nonpos=sign < 0)
    for energy, volume in (1.2e4, cp.Variable()), (3.6e4, signed):
        rate = sign * cp.exp(energy * (1 / 300 - 1 / box(300, 600)))
        smallest = cp.Problem(cp.Minimize(sign * volume), [rate * volume >= 3])
        largest = cp.Problem(cp.Maximize(sign * volume), [rate * volume <= 3])
        found = rx.solve(smallest), rx.solve(largest) * np.exp(energy / 600)
        assert found == pytest.approx((3, 3))
    with pytest.raises(rx.UnsupportedError, match="ten powers of ten.*nonneg=True"):
        rx.robust(rate * cp.Variable() >= 3)


def test_rows_that_each_hold_one_entry_take_any_set():
    efficiency, fuel = (
        rx.Uncertain(rx.Ellipsoid([5, 6], [[1, 1], [1, 4]], radius=1)),
        cp.Variable(2),
    )
    row = fuel >= 12 / efficiency
    assert least(cp.sum(fuel), row) == pytest.approx(6)
    assert rx.worst_case(row, row=1)[efficiency] == pytest.approx([4.5, 4])


def test_a_parameter_inside_a_range_is_followed_by_each_copy():
    energy, volume = cp.Parameter(), cp.Variable(nonneg=True)
    row = cp.exp(-energy / box(340, 360)) * volume >= 1
    problem = cp.Problem(cp.Minimize(volume), [row])
    wrapped = rx.robust(problem)
    copies = copy.deepcopy((energy, wrapped)), pickle.loads(pickle.dumps((energy, wrapped)))
    for energy.value, heat in (700, 340), (-700, 360):
        wanted = np.exp(energy.value / heat)
        assert [rx.solve(problem), wrapped.solve("HIGHS")] == pytest.approx([wanted] * 2)
    for parameter, other in copies:
        parameter.value = 340
        assert other.solve("HIGHS") == pytest.approx(np.e)


def test_a_parameter_that_takes_a_divisor_to_zero_is_refused():
    shift, x = cp.Parameter(value=1.0), cp.Variable()
    problem = cp.Problem(cp.Minimize(x), [x >= 1 / (box(1, 2) + shift)])
    assert rx.solve(problem) == pytest.approx(0.5)
    shift.value = -1.5
    with pytest.raises(rx.UnsupportedError, match="divisor that may be zero"):
        rx.solve(problem)


def test_a_radius_that_is_a_parameter_is_followed():
    radius, x = cp.Parameter(nonneg=True), cp.Variable()
    problem = cp.Problem(cp.Minimize(x), [x >= 6 / rx.Uncertain(rx.Symmetric(4, 1, radius=radius))])
    for radius.value in 0, 1, 2:
        assert rx.solve(problem) == pytest.approx(6 / (4 - radius.value))


def test_a_solution_is_read_under_its_labels():
    worst = pd.Series({"old": 0.5, "new": 0.8})
    efficiency, fuel = box(worst, 0.9), rx.Variable(["new", "old"])
    row = fuel >= pd.Series({"new": 8, "old": 1}) / efficiency
    rx.solve(problem := cp.Problem(cp.Minimize(fuel.sum()), [row]))
    assert fuel.to_pandas().to_dict() == pytest.approx({"new": 10, "old": 2})
    assert rx.report(problem).worst_case_slack.tolist() == pytest.approx([0, 0], abs=1e-7)
    assert rx.worst_case(row, row="new")[efficiency]["new"] == pytest.approx(0.8)
    days = pd.DataFrame({"old": [0.6, 0.4, 0.6, 0.9], "new": [0.9, 0.9, 0.7, 0.8]})
    assert rx.evaluate(problem, days).violation == 0.5


@pytest.mark.parametrize("z_set", [rx.Box(1, 4), rx.Scenarios([1, 4])], ids=["Box", "Scenarios"])
def test_an_affine_rule_above_a_reciprocal_is_its_chord(z_set):
    y = rx.Adjustable((), z := rx.Uncertain(z_set))
    assert least(rx.nominal(y), y >= 4 / z) == pytest.approx(2.5)


def test_an_uncertain_coefficient_on_a_rule_of_another_uncertain():
    y = rx.Adjustable((), demand := box(1, 3))
    assert least(rx.nominal(y), box(0.5, 0.8) * y >= demand) == pytest.approx(4)


def test_a_rate_that_is_named_once_occurs_once():
    rate, x = cp.exp(-1 / box(1, 2)), cp.Variable(2)
    cost = rate * x[0] * box(1, 3) + rate * x[1]
    assert least(cost, x == [1, -4]) == pytest.approx(-np.exp(-1))


def test_a_bounded_variable_times_a_parameter_has_a_sign():
    x, price = cp.Variable(2, bounds=[1, 5]), cp.Parameter(nonneg=True, value=2.0)
    z = rx.Uncertain(rx.Symmetric([3, 3], 2**0.5))
    assert least((price * x) @ cp.sqrt(z)) == pytest.approx(8, rel=1e-6)


def test_a_term_whose_uncertainty_cancels_is_certain():
    z, x = rx.Uncertain(rx.Symmetric([0, 0], 1)), cp.Variable(2)
    assert least(cp.norm(0 * z - x) + cp.pnorm(z - z + x, 3), x == [3, 0]) == pytest.approx(6)


def test_an_entry_that_occurs_twice_is_refused_and_each_remedy_works():
    z, x = box(1, 3, "z"), cp.Variable()
    with pytest.raises(rx.UnsupportedError, match="entry of `z` occurs more than once"):
        least(x * z / (1 + z), x == 4)
    assert least(x / (1 + 1 / z), x == 4) == pytest.approx(3)
    assert least(x * z / (1 + rx.Uncertain(z.set)), x == 4) == pytest.approx(6)
    listed = rx.Uncertain(rx.Scenarios([1, 2, 3]))
    assert least(x * listed / (1 + listed), x == 4) == pytest.approx(3)


@pytest.mark.parametrize("z_set", [rx.Box(-1, 2), rx.Box(0, 2), rx.Scenarios([0, 1, 2])])
def test_a_divisor_that_can_be_zero_is_refused_and_the_remedy_works(z_set):
    z, x = rx.Uncertain(z_set), cp.Variable()
    with pytest.raises(rx.UnsupportedError, match=r"divisor that may be zero.*rx.Box\(1e-3"):
        least(x / z, x == 1)
    assert least(x / rx.Uncertain(z_set & rx.Box(1e-3, np.inf)), x == 1) == pytest.approx(1000)


def test_lazy_rows_keep_the_tie_between_a_function_and_its_stand_in():
    x, weight = cp.Variable(), cp.exp(box(0, 1)) * cp.exp(box(0, 1))
    problem = cp.Problem(cp.Maximize(x), [weight * cp.abs(x) <= 1, x <= 10])
    assert Model(problem).expansions[0].flattened() is None  # without the tie, x would be 10
    assert rx.solve(problem, "lazy") == pytest.approx(np.exp(-2), rel=1e-6)
