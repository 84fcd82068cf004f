"""Each ambiguity set from its definition: limits on the probabilities of given points.

The worst case over those points is then one convex program, in which no dual appears.
"""

import warnings
from collections.abc import Callable
from itertools import product
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

import rocvx as rx

INF = np.inf
LOW, HIGH = np.array([-2.0, -1.0]), np.array([3.0, 2.5])
_SLACK = 1e-5  # points that a solver found may be this far outside a set


class Defined(NamedTuple):
    """A set of rocvx, and `limits(p, points)`: the constraints that define it."""

    set: Any
    limits: Callable
    points: np.ndarray = np.zeros((0, 2))
    is_linear: bool = True


# For each support: the set, and which points it holds.
SUPPORTS = {
    "free": (None, lambda z: np.ones(len(z), dtype=bool)),
    "box": (rx.Box(LOW, HIGH), lambda z: ((z >= LOW - _SLACK) & (z <= HIGH + _SLACK)).all(axis=1)),
    "orthant": (rx.Box(LOW, INF), lambda z: (z >= LOW - _SLACK).all(axis=1)),
    "diamond": (rx.Symmetric([0, 0], 1, norm=1, radius=3), lambda z: abs(z).sum(1) <= 3 + _SLACK),
    "disc": (rx.Ellipsoid([0, 0], 4 * np.eye(2)), lambda z: np.hypot(*z.T) <= 2 + _SLACK),
}


def grid():
    """Fine near the data, and with some points very far out."""
    near = np.array(list(product(*np.linspace(LOW, HIGH, 9).T)))
    angles = np.arange(16) * np.pi / 8
    ring = np.column_stack([np.cos(angles), np.sin(angles)])
    return np.vstack([near, 8 * ring, 60 * ring])


def worst(defined, points, mean, tails):
    """The largest E mean + Σ CVaR over the distributions on `points` that are in the set."""
    p = cp.Variable(len(points), nonneg=True)
    total, limits = mean @ p, [cp.sum(p) == 1, *defined.limits(p, points)]
    for level, loss in tails:
        q = cp.Variable(len(points), nonneg=True)
        total += loss @ q
        limits += [cp.sum(q) == 1, (1 - level) * q <= p]
    problem = cp.Problem(cp.Maximize(total), limits)
    linear = problem.is_qp() and not any(isinstance(each, cp.PSD) for each in limits)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*may be inaccurate")  # the far points cost digits
        return problem.solve(solver=cp.SCIPY if linear else cp.CLARABEL)


def _within(support, p, points):
    outside = np.flatnonzero(~SUPPORTS[support][1](points))
    return [p[outside] == 0] if len(outside) else []


def _near(value, center, width):
    return [center - width <= value, value <= center + width]


def _sample(rng):
    return rng.uniform(-0.9, 1.2, (4, 2)), rng.dirichlet(np.full(4, 4.0))


def wasserstein(rng, norm, order, support, shape=None):
    (data, weights), radius = _sample(rng), rng.uniform(0.2, 1.2)
    up, down, axes, given = 1.0, 1.0, np.eye(2), None
    if shape:
        up, down = rng.uniform(0.4, 2, (2, 2))
        axes = np.array([[0.6, -0.8], [0.8, 0.6]]) if shape == "rotated" else axes
        phi = axes if shape == "rotated" else None
        given = rx.Asymmetric([5, 5], up, down, phi, norm=norm, radius=7)

    def limits(p, points):
        along = (points - data[:, None]) @ axes
        cost = np.linalg.norm(np.maximum(along / up, -along / down), norm, axis=2)
        plan = cp.Variable(cost.shape, nonneg=True)
        cost = cost > radius + _SLACK if order == INF else (cost / radius) ** order
        spent = cp.sum(cp.multiply(cost * 1.0, plan)) <= (0 if order == INF else 1)
        return [
            plan.sum(axis=1) == weights,
            plan.sum(axis=0) == p,
            spent,
            *_within(support, p, points),
        ]

    own = rx.Wasserstein(
        data,
        radius,
        norm=norm,
        order=order,
        support=SUPPORTS[support][0],
        shape=given,
        weights=weights,
    )
    return Defined(own, limits, data, norm != 2 and order != 2 and support != "disc")


_DIVERGENCES = {
    "kl": lambda p, w: cp.sum(cp.rel_entr(p, w)),
    "burg": lambda p, w: cp.sum(cp.rel_entr(w, p)),
    "chi2": lambda p, w: cp.sum(cp.square(p - w) / w),
    "tv": lambda p, w: cp.norm1(p - w) / 2,
}


def divergence(rng, kind):
    """With no `kind`, the observations' own distribution."""
    (data, weights), radius = _sample(rng), rng.uniform(0.02, 0.6)

    def limits(p, points):
        own = p[[np.flatnonzero((points == row).all(axis=1))[0] for row in data]]
        return [
            cp.sum(own) == 1,
            _DIVERGENCES[kind](own, weights) <= radius if kind else own == weights,
        ]

    own = (
        rx.Divergence(data, radius, kind, weights=weights) if kind else rx.Empirical(data, weights)
    )
    return Defined(own, limits, data, kind in (None, "tv"))


def moments(rng, known, support):
    """`known` names what is limited: means, cov, diagonal, mad and average."""
    mean, mad, root = (
        rng.uniform(-0.3, 0.6, 2),
        rng.uniform(0.3, 0.9, 2),
        rng.normal(0, 0.6, (2, 2)),
    )
    cov = root @ root.T + 0.1 * np.eye(2)
    cov = cov if "cov" in known else np.diag(np.diag(cov)) if "diagonal" in known else None
    mad, width = mad if "mad" in known else None, 0.2 * ("means" in known)

    def limits(p, points):
        shifts = points - mean
        found = [*_near(p @ shifts, 0, width), *_within(support, p, points)]
        if cov is not None:
            squares = shifts[:, :, None] * shifts[:, None]
            found.append(cp.reshape(p @ squares.reshape(-1, 4), (2, 2), order="C") << cov)
        found += [] if mad is None else [p @ np.abs(shifts) <= mad]
        return found + [p @ np.abs(points).max(axis=1) <= 1] * ("average" in known)

    own = rx.Moments(
        rx.Box(mean - width, mean + width) if width else mean,
        cov,
        mad=mad,
        support=SUPPORTS[support][0],
        on_average=(lambda z: [cp.norm_inf(z) <= 1]) if "average" in known else None,
    )
    return Defined(own, limits, mean[None], cov is None and support != "disc")


def values(support):
    """A plain set as a part of a mixture."""
    return Defined(
        SUPPORTS[support][0], lambda p, z: _within(support, p, z), is_linear=support != "disc"
    )


def mixture(rng, parts, doubt=0.0):
    """With `doubt`, which takes plain sets, each event's probability is known only that well."""
    weights = rng.dirichlet(np.full(len(parts), 4.0))

    def limits(p, points):
        each = cp.Variable((len(parts), len(points)), nonneg=True)
        found = [limit for k, part in enumerate(parts) for limit in part.limits(each[k], points)]
        if doubt:
            return [*found, each.sum(axis=0) == p, *_near(each.sum(axis=1), weights, doubt)]
        return [*found, weights @ each == p, each.sum(axis=1) == 1]

    given = rx.Box(weights - doubt, weights + doubt) if doubt else weights
    own, points = rx.Mixture([part.set for part in parts], given), [part.points for part in parts]
    return Defined(own, limits, np.vstack(points), all(part.is_linear for part in parts))
