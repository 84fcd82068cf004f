"""Every set, through every wrapper, gives the answers that its definition gives."""

import inspect
import itertools
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import rocvx as rx
from rocvx.algebra.coefficients import Pattern
from rocvx.sets import capabilities
from rocvx.sets.geometry import Ball, Budgeted, Intervals, Listed
from rocvx.sets.view import Proxy, View, more_ambiguous, reordered, scaled, shrunk, stretched
from tests.definitions import CASES, SIZE

ORDER = np.array([2, 0, 1])  # not its own inverse
FACTORS = np.array([0.5, 2.0, 1.0])
HELD = np.array([1.5, 0.0, 1.0])
KINDS = ["box", "ellipsoid", "budget", "polyhedron", "scenarios", "second-order-cone"]
KINDS += ["box&budget", "budget&half-space", "asymmetric-1", "rotated-2", "flat-inf"]


class Wrapper(NamedTuple):
    wrap: object
    matrix: np.ndarray = np.eye(SIZE)  # what it does to a move from the centre
    order: np.ndarray = np.arange(SIZE)


WRAPPERS = {
    "reordered": Wrapper(lambda s: reordered(s, ORDER, ()), np.eye(SIZE)[ORDER], ORDER),
    "scaled": Wrapper(lambda s: scaled(s, FACTORS), np.diag(FACTORS)),
    "held": Wrapper(lambda s: scaled(s, HELD), np.diag(HELD)),
    "both": Wrapper(
        lambda s: scaled(reordered(s, ORDER, ()), FACTORS),
        np.diag(FACTORS)[:, ORDER.argsort()],
        ORDER,
    ),
    "support": Wrapper(lambda s: rx.Moments(s.center, support=s)),
    "intersected": Wrapper(lambda s: s & rx.Box(-np.inf, np.inf)),
}


def hooks():
    """The methods that a set may override."""
    methods = inspect.getmembers(capabilities.Hooks, inspect.isfunction)
    derived = {"_extent", "_normalized", "_details"}
    return {name for name, f in methods if not getattr(f, "__final__", False)} - derived


def test_no_wrapper_forgets_a_method():
    groups = vars(capabilities.Variants) | vars(capabilities.Distributions)
    variants = {name for name, member in groups.items() if inspect.isfunction(member)}
    assert len(hooks()) > 10
    assert not hooks() - vars(Proxy).keys()
    assert not (hooks() | variants) - vars(View).keys()


@pytest.mark.parametrize("wrapper", WRAPPERS)
@pytest.mark.parametrize("kind", KINDS)
def test_every_answer_survives_every_wrapper(kind, wrapper, rng):
    inner, (wrap, matrix, order) = CASES[kind](rng).set, WRAPPERS[wrapper]
    view, ways = wrap(inner), rng.normal(size=(3, SIZE))
    pattern, center = Pattern.full(*ways.shape), inner.center[order]
    moves = np.array([inner.maximizer(y @ matrix) - inner.center for y in ways])
    best = center + moves @ matrix.T
    truth = pytest.approx((best * ways).sum(axis=1), abs=1e-5)

    for search in view._maximize, view._maximize_solved:
        values, points = search(pattern, ways.ravel())
        assert values == truth
        assert pattern.sum(points * ways.ravel()) == truth
    assert view.contains(0.999 * best + 0.001 * center).all()
    assert not view.contains(best + 0.01 * ways).any()
    if (corners := view._corners(100)) is not None:
        assert (ways @ corners.T).max(axis=1) == truth
    assert corners is not None or inner._corners(100) is None
    if (directions := view._directions()) is not None:
        span = directions.toarray()
        assert span @ np.linalg.pinv(span) @ (best - center).T == pytest.approx((best - center).T)
    assert directions is not None or inner._directions() is None
    if wrapper != "support":
        assert view._widths() == pytest.approx(np.abs(matrix) @ inner._widths())
        assert view._resets_to(center) == inner._resets_to(inner.center)
        known = center + matrix @ (inner._known_center() - inner.center)
        assert view._known_center() == pytest.approx(known)
    if isinstance(inner._geometry(), Ball | Intervals | Listed):
        assert type(view._geometry()) is type(inner._geometry())

    z, x, bound = cp.Variable((2, SIZE)), cp.Variable(ways.shape), cp.Variable(len(ways))
    members = view._describe(z[0]) + view._conic_form().constraints(z[1])
    rows = [rx.robust(x @ rx.Uncertain(view) <= bound), x == ways]
    cp.Problem(cp.Minimize(cp.sum(bound - z[0] @ ways[0] - z[1] @ ways[1])), members + rows).solve(
        solver="CLARABEL"
    )
    assert bound.value == truth
    assert [*(z.value * ways[:2]).sum(axis=1), bound.value[2]] == truth


@pytest.mark.parametrize("wrapper", ["reordered", "scaled", "held", "both"])
def test_a_view_is_cut_by_bounds_in_closed_form(wrapper, rng):
    case, (wrap, matrix, _) = CASES["budget"](rng), WRAPPERS[wrapper]
    lower, upper, y = (
        np.array([-0.1, -0.3, -0.2]),
        np.array([0.15, 0.05, 0.4]),
        rng.normal(size=SIZE),
    )
    z = cp.Variable(SIZE)
    limits = [matrix @ z >= lower, matrix @ z <= upper]
    for way in y, -y:
        truth = cp.Problem(cp.Maximize(way @ matrix @ z), case.holds(z) + limits).solve("HIGHS")
        point = wrap(case.set)._maximize_within(Pattern.full(1, SIZE), way, (lower, upper))
        assert way @ point == pytest.approx(truth)


@pytest.mark.parametrize("wrapper", WRAPPERS)
def test_an_equality_holds_all_over_a_wrapped_set(wrapper):
    wrap, matrix, order = WRAPPERS[wrapper]
    inner = rx.Symmetric([1.0, 2, 4], [[1], [2], [3]])
    xi, x = rx.Uncertain(wrap(inner)), cp.Variable(SIZE)
    rx.solve(cp.Problem(cp.Minimize(cp.sum_squares(x)), [xi @ x == 1]))
    assert [x.value @ matrix @ [1, 2, 3], x.value @ inner.center[order]] == pytest.approx(
        [0, 1], abs=1e-6
    )


CENTER, HALF = np.array([1.0, 2, 3]), np.array([1, 0.5, 2])


def through_helpers(z):
    u = cp.Variable(SIZE)
    return [z == CENTER + cp.multiply(HALF, u), cp.abs(u) <= 1]


BOXES = {
    "Box": lambda: rx.Box(CENTER - HALF, CENTER + HALF),
    "Polyhedron": lambda: rx.Polyhedron(
        np.vstack([np.eye(SIZE), -np.eye(SIZE), np.ones(SIZE)]),
        [*CENTER + HALF, *HALF - CENTER, 20],
    ),
    "Budget": lambda: rx.Budget(CENTER, HALF, gamma=SIZE),
    "Symmetric": lambda: rx.Symmetric(CENTER, np.diag(HALF), norm="inf"),
    "absolute values": lambda: rx.ConvexSet(SIZE, lambda z: [cp.abs(z - CENTER) <= HALF]),
    "squares": lambda: rx.ConvexSet(SIZE, lambda z: [cp.square(z - CENTER) <= HALF**2]),
    "helpers": lambda: rx.ConvexSet(SIZE, through_helpers),
}


@pytest.mark.parametrize("spelling", BOXES)
def test_a_box_is_a_box_however_it_is_spelled(spelling):
    for wrap, matrix, order in [Wrapper(lambda s: s), *WRAPPERS.values()]:
        box, half = wrap(BOXES[spelling]()), matrix @ HALF
        sides = np.array([CENTER[order] - half, CENTER[order] + half])
        assert np.array(box._sides()) == pytest.approx(sides, abs=1e-6)
        assert box._budget().gamma == np.count_nonzero(half)
        assert box._ball() is None and box._vertices() is None


@pytest.mark.parametrize("wrapper", WRAPPERS)
def test_a_budget_and_a_ball_keep_their_numbers(wrapper):
    wrap, matrix, order = WRAPPERS[wrapper]
    center, half = CENTER[order], matrix @ HALF
    budget = wrap(rx.Budget(CENTER, HALF, 2 * HALF, gamma=1))._geometry()
    assert isinstance(budget, Budgeted) and budget.gamma == 1
    assert np.array(budget[:3]) == pytest.approx(
        np.array([center, center - 2 * half, center + half])
    )
    ball = wrap(rx.Symmetric(CENTER, HALF, radius=2))._ball()
    assert ball.center == pytest.approx(center)
    assert ball.radius * ball.basis.toarray() == pytest.approx(2 * matrix * HALF)


def test_a_set_that_ties_its_entries_is_no_box():
    for holds in (
        lambda z: [cp.norm1(z) <= 1],
        lambda z: [cp.norm(z, 3) <= 1],
        lambda z: [cp.abs(z) <= 1, cp.exp(z[0]) <= z[1] + 1],
        lambda z: [cp.abs(z) <= 1, cp.bmat([[1, z[0]], [z[0], z[1]]]) >> 0],
    ):
        assert rx.ConvexSet(SIZE, holds)._sides() is None


def test_the_split_rule_takes_a_box_in_any_spelling():
    for spelling in "Box", "Polyhedron", "helpers":
        xi = rx.Uncertain(BOXES[spelling]())
        y = rx.Adjustable(SIZE, xi, rule="split")
        rows = [y >= xi - CENTER, y >= 0]
        assert rx.solve(cp.Problem(cp.Minimize(cp.sum(y - xi / 2)), rows)) == pytest.approx(-1.25)


def test_a_reordered_set_keeps_its_bounds():
    center, x = pd.Series(CENTER, list("abc")), cp.Variable(SIZE)
    weight, radius = (
        rx.Uncertain(rx.Box(center - 1, center + 1)),
        cp.Parameter(nonneg=True, value=1),
    )
    problem = cp.Problem(cp.Minimize(weight @ cp.square(x)), [cp.sum(x) == 1])
    values = [
        rx.solve(problem, over=rx.Symmetric(center[list(order)], 0.5, radius=radius) & bounds)
        for order, bounds in itertools.product(
            ["abc", "cab"], [rx.Box(0, np.inf), rx.Polyhedron(-np.eye(SIZE), 0)]
        )
    ]
    assert values == pytest.approx([values[0]] * 4)


def test_a_reordered_set_keeps_its_warning():
    data = pd.DataFrame(np.eye(SIZE) + 1, columns=list("abc"))
    use, x = rx.Uncertain(rx.Box(data.min(), data.max())), cp.Variable(SIZE, nonneg=True)
    problem = cp.Problem(cp.Maximize(cp.sum(x)), [use @ x <= 1])
    with pytest.warns(UserWarning, match="whole support"):
        rx.solve(problem, over=rx.Wasserstein(data[list("cab")], 0.1))


def test_a_support_is_the_same_set_as_before():
    budget = rx.Budget(np.full(20, 10.0), 3, gamma=3)
    demand = rx.Uncertain(rx.Wasserstein(np.full((2, 20), 10.1), 0.1, support=budget))
    cost = cp.sum(cp.abs(demand - cp.Variable(20)))
    assert rx.solve(cp.Problem(cp.Minimize(cost))) == pytest.approx(9)


AMBIGUITY = {
    "wasserstein": lambda data: rx.Wasserstein(data, 1, support=rx.Box(0, data.max(axis=0) + 1)),
    "divergence": lambda data: rx.Divergence(data, 0.1, "tv"),
    "moments": lambda data: rx.Moments(data.mean(axis=0), mad=data.std(axis=0), support=ORTHANT),
    "mixture": lambda data: rx.Mixture([rx.Divergence(data[1:], 0.1), rx.Scenarios(data[:2])]),
}
ORTHANT = rx.Box(0, np.inf)


@pytest.mark.parametrize("kind", AMBIGUITY)
def test_a_reordered_ambiguity_set_is_that_of_the_reordered_data(kind, rng):
    def answers(ambiguity):
        y = np.array([-1.0, -2, -4])
        loss = cp.abs(rx.Uncertain(stretched(ambiguity, FACTORS)) @ y + 30)
        resized = shrunk(ambiguity, 0.5), more_ambiguous(ambiguity, 2)
        regions = ambiguity._value_set(), ambiguity._reachable(), *(ambiguity._event_sets() or [])
        assert all(each._is_ambiguous for each in resized) and not regions[0]._is_ambiguous
        tables = ambiguity._finite_points(), ambiguity._all_observations()
        return [
            rx.robust(cp.Minimize(rx.expectation(loss))).value,
            *(each.support(y) for each in (*resized, *regions)),
            *ambiguity._usual_distances(),
            *(value for table in tables if table is not None for value in table.ravel()),
        ]

    data = rng.uniform(1, 4, (4, SIZE)) * [1, 2, 3]
    view = reordered(AMBIGUITY[kind](data), ORDER, ())
    assert answers(view) == pytest.approx(answers(AMBIGUITY[kind](data[:, ORDER])), rel=1e-5)
    assert not scaled(view, FACTORS)._is_ambiguous


def test_a_norm_set_is_normalized_at_its_present_radius():
    radius = cp.Parameter(nonneg=True, value=1.0)
    fixed = rx.Symmetric(CENTER, HALF, norm=1)
    tunable = fixed.replace(radius=radius)
    before = [each._normalized().high[:SIZE] for each in (fixed, tunable)]
    radius.value = 2.0
    after = [each._normalized().high[:SIZE] for each in (fixed.replace(radius=2), tunable)]
    assert np.allclose(before, CENTER + HALF) and np.allclose(after, CENTER + 2 * HALF)
