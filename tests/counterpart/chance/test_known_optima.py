"""Chance constraints over ambiguity sets, against optima from all subsets of the data."""

from itertools import combinations

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import brentq, linprog

import rocvx as rx

pytestmark = pytest.mark.filterwarnings("ignore:.*says little about future")

SEEN = np.array([[2.0, 6], [4, 3], [5, 8], [7, 5], [11, 9]])


def sample(data, unit):
    return rx.Empirical(data)


def divergence(kind):
    return lambda data, unit: rx.Divergence(data, 0.1, kind)


def ball(radius, order=1):
    return lambda data, unit: rx.Wasserstein(data, radius * unit, order=order)


def moments(data, unit):
    return rx.Moments(data[0] + unit * ([10, 20] - SEEN[0]), np.diag([9, 16]) * unit**2)


def first(d, x, level):
    return cp.Minimize(x[0]), [rx.probability(x[0] >= d[0]) >= level]


def together(d, x, level):
    return cp.Minimize(x @ [1, 2]), [rx.probability(x >= d) >= level]


def alone(d, x, level):
    return cp.Minimize(x @ [1, 2]), [rx.probability(x >= d, each=True) >= level]


def packing(d, x, level):
    return cp.Maximize(x @ [1, 1.2]), [rx.probability(d @ x <= 30) >= level, x >= 0, x <= 10]


def total(d, x, level):
    return cp.Minimize(x[0]), [rx.probability(x[0] >= cp.sum(d)) >= level]


CASES = [
    *((first, sample, *pair) for pair in [(0.6, 5), (0.8, 7), (0.81, 11)]),
    (first, divergence("tv"), 0.7, 7),
    (first, divergence("kl"), 0.6, 7),
    (first, divergence("kl"), 0.65, 11),
    (first, ball(0.5), 0.6, 9.5),
    (first, ball(1), 0.6, 11.5),
    (first, ball(1, np.inf), 0.8, 8),
    *((together, sample, *pair) for pair in [(0.6, 19), (0.8, 23), (1, 29)]),
    (together, ball(0.2), 0.6, 26),
    (alone, sample, [0.6, 0.8], 21),
    *((packing, sample, *pair) for pair in [(0.6, 6.5625), (0.8, 5.225806), (1, 4)]),
    (packing, ball(0.2), 0.6, 4.764706),
    (total, moments, 0.95, 51.79449),
]


@pytest.mark.parametrize(("model", "make", "level", "optimum"), CASES)
@pytest.mark.parametrize(
    ("unit", "origin", "scale"), [(1, 0, 1), (1e-6, 0, 1e7), (1e8, 1e6, 1e-5)], ids=str
)
def test_each_reference_value_in_any_units(model, make, level, optimum, unit, origin, scale):
    d = rx.Uncertain(make(unit * (SEEN + origin), unit)) / unit - origin
    problem = cp.Problem(*model(d, cp.Variable(2) / scale, level))
    assert rx.solve(problem) == pytest.approx(optimum, rel=1e-6)
    assert problem.status == cp.OPTIMAL
    assert (rx.report(problem)["probability"] >= np.array(level) - 1e-6).all()


@pytest.mark.parametrize(("model", "make", "level", "optimum"), CASES)
def test_each_reference_value_in_plain_cvxpy(model, make, level, optimum):
    plain = rx.robust(cp.Problem(*model(rx.Uncertain(make(SEEN, 1)), cp.Variable(2), level)))
    solver = "CLARABEL" if make is moments else "HIGHS"
    assert plain.solve(solver=solver) == pytest.approx(optimum, rel=1e-6)


def allowed_to_fail(own, weights, level):
    """The sets of observations whose worst probability, by definition, is small enough."""
    for count in range(len(weights)):
        for failing in map(list, combinations(range(len(weights)), count)):
            share = weights[failing].sum()
            if isinstance(own, rx.Divergence) and failing:
                nominal = np.array([share, 1 - share])

                def beyond(p, q=nominal):
                    p = np.array([p, 1 - p])
                    if own.kind == "burg":
                        return q[q > 0] @ np.log(q[q > 0] / p[q > 0]) - own.radius
                    gaps = np.abs(p - q) / 2 if own.kind == "tv" else (p - q) ** 2 / q
                    return gaps.sum() - own.radius

                top = 1 - 1e-12
                share = brentq(beyond, share, top) if share < top and beyond(top) > 0 else 1
            if share <= 1 - level + 1e-9:
                yield failing


@pytest.mark.parametrize("seed", range(15))
def test_mixed_rows_with_weights_match_the_best_subset(seed):
    rng = np.random.default_rng(seed)
    data, weights = rng.uniform(-0.5, 3, (7, 4)).round(1), rng.integers(1, 4, 7) * 1.0
    kind, level = [None, "tv", "burg", "chi2", "inf"][seed % 5], rng.uniform(0.4, 0.8)
    weights[0] *= kind not in ("tv", "burg")
    weights, radius = weights / weights.sum(), 0.1 * (kind == "inf")
    if radius:
        own = rx.Wasserstein(data, radius, norm=np.inf, order=np.inf, weights=weights)
    else:
        own = (
            rx.Divergence(data, 0.05, kind, weights=weights)
            if kind
            else rx.Empirical(data, weights)
        )
    d, x, costs = rx.Uncertain(own), cp.Variable(4, nonneg=True), [-1, -1.5, 1, 0.7]
    served = rx.probability(d[:2] @ x[:2] <= 6, x[2:] >= d[2:], x[0] <= 3) >= level
    found = rx.solve(cp.Problem(cp.Minimize(costs @ x), [served, x[1] <= 2 * x[0]]))
    optima = []
    for failing in allowed_to_fail(own, weights, level):
        kept = np.delete(data, failing, axis=0) + radius
        rows = np.vstack([kept * [1, 1, 0, 0], [-2, 1, 0, 0]])
        bounds = [(0, 3), (0, None), *((max(top, 0), None) for top in kept[:, 2:].max(axis=0))]
        optima.append(linprog(costs, rows, [6] * len(kept) + [0], bounds=bounds).fun)
    assert found == pytest.approx(min(optima), rel=1e-6)


def least_probability(distances, weights, radius):
    """By a linear program in how much of each observation is moved to failure."""
    moved = linprog(-weights, [weights * np.maximum(distances, 0)], [radius], bounds=(0, 1))
    return 1 + moved.fun


@pytest.mark.parametrize("seed", range(12))
def test_a_ball_of_order_one_matches_the_best_subset(seed):
    """Once it is known which observations fail, the constraint on the distances is convex."""
    rng = np.random.default_rng(seed)
    data, level = rng.uniform(0.5, 3, (5, 2)).round(1), rng.choice([0.5, 0.6, 0.75])
    weights = rng.dirichlet(np.full(5, 5.0)) if seed % 3 else np.full(5, 0.2)
    radius, is_joint, norm = rng.choice([1e-3, 0.05, 0.4]), seed % 2, [1, np.inf][seed // 2 % 2]
    d, x = rx.Uncertain(rx.Wasserstein(data, radius, norm=norm, weights=weights)), cp.Variable(3)
    mixing, dual = np.array([[2, 0.5], [0, 1]]), [np.inf, 1][seed // 2 % 2]
    if is_joint:
        goal, others, row = cp.Minimize(x[:2] @ [1, 2]), [x[2] == 0], mixing @ d <= x[:2]
        slacks = (np.ones((5, 1)) @ x[None, :2] - data @ mixing.T) @ np.diag(
            1 / np.linalg.norm(mixing, dual, axis=1)
        )
        slacks, length = cp.min(slacks, axis=1), cp.Constant(1.0)
    else:  # the value at risk has no bound of its own
        goal, others, row = cp.Minimize(x[2]), [x[:2] >= 0, cp.sum(x[:2]) == 1], d @ x[:2] <= x[2]
        slacks, length = x[2] - data @ x[:2], cp.norm(x[:2], dual)
    problem = cp.Problem(goal, [rx.probability(row) >= level, *others])
    found, promised = rx.solve(problem), rx.report(problem)["probability"][0]
    counted = least_probability(slacks.value / length.value, weights, radius)
    assert promised == pytest.approx(counted, abs=1e-5) and counted >= level - 1e-5
    optima, reach = [], cp.Variable()
    for failing in allowed_to_fail(None, weights, level + 1e-6):
        kept = np.delete(np.arange(5), failing)
        near = weights[kept] @ cp.pos(reach - slacks[kept]) + weights[failing].sum() * reach
        far = [(1 - level) * reach - near >= radius * length, reach >= 0, *others]
        optima.append(cp.Problem(goal, far).solve(solver="CLARABEL"))
    assert found == pytest.approx(min(optima), rel=1e-5)
