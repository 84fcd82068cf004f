"""Every kind of set, drawn within about 1.5 of the origin.

A function takes random numbers and a `Space`, and draws the same numbers however the set is
written. Its traits say what a model may ask of it:

- bounded; linear: an LP stays an LP; polytope; box; finite; ellipsoid; axes: a split rule fits.
- ambiguous: it takes risk terms; sample: it is made of observations alone; events: a `Mixture`.
- code: it holds a function, and so cannot be saved.
"""

from functools import partial
from typing import NamedTuple

import cvxpy as cp
import numpy as np

import rocvx as rx

SETS = {}
POLYTOPE = "bounded linear polytope"


class Kind(NamedTuple):
    make: object
    traits: frozenset


def drawn(traits, name=None, **options):
    def register(make):
        title = name or make.__name__.replace("_", " ")
        SETS[title] = Kind(partial(make, **options), frozenset(traits.split()))
        return make

    return register


def _radius(space, value):
    return space.writer.parameter(value) if "radius parameter" in space.writer else value


def _polyhedral_norm(rng):
    return [1, np.inf, rx.DNorm(1.6), rx.BudgetNorm(1.5)][rng.integers(4)]


def _sides(rng, space):
    return rng.uniform(0.3, 1, (2, *map(len, space.axes)))


def _box(space, low, high):
    """A box in any of its spellings."""
    middle, half, writer = (low + high) / 2, (high - low) / 2, space.writer
    if "box as Budget" in writer:
        return rx.Budget(space.point(middle), space.width(half), gamma=low.size)
    if "box as Symmetric" in writer:
        return rx.Symmetric(space.point(middle), space.width(half), norm=np.inf)
    if "box as Polyhedron" in writer and low.ndim == 1:
        unit = np.eye(len(low))
        return rx.Polyhedron(*space.faces(np.vstack([unit, -unit]), np.r_[high, -low]))
    if "box as ConvexSet" in writer and low.ndim == 1:
        return space.convex(lambda z: [z >= low, z <= high])
    return rx.Box(space.point(low), space.point(high))


@drawn(POLYTOPE + " box axes matrix")
def box(rng, space):
    down, up = _sides(rng, space)
    return _box(space, -down, up)


@drawn(POLYTOPE + " axes matrix")
def budget(rng, space):
    (up, down), gamma = _sides(rng, space), rng.choice([1, 1.5, 2])
    return rx.Budget(space.point(0), space.width(up), space.width(down), gamma=gamma)


@drawn(POLYTOPE + " axes matrix", "symmetric")
@drawn("bounded axes matrix ellipsoid", "ball", norm=2)
@drawn("bounded axes matrix", "3-ball", norm=3)
def symmetric(rng, space, norm=None):
    scale, norm = _sides(rng, space)[0], norm or _polyhedral_norm(rng)
    return rx.Symmetric(space.point(0.1), space.width(scale), norm=norm, radius=_radius(space, 1.1))


@drawn(POLYTOPE + " axes matrix", "asymmetric")
@drawn("bounded axes matrix", "asymmetric ball", norm=2)
def asymmetric(rng, space, norm=None):
    (up, down), norm = map(space.width, _sides(rng, space)), norm or _polyhedral_norm(rng)
    return rx.Asymmetric(space.point(0), up, down, norm=norm, radius=_radius(space, 0.9))


def _mixing(rng, size):
    return 0.7 * np.eye(size) + rng.uniform(-0.15, 0.15, (size, size))


@drawn(POLYTOPE + " axes")
def rotated_symmetric(rng, space):
    scale = space.scale(_mixing(rng, space.size))
    return rx.Symmetric(space.point(-0.1), scale, norm=_polyhedral_norm(rng))


@drawn(POLYTOPE + " axes", "rotated asymmetric")
@drawn("bounded axes", "rotated asymmetric ball", norm=2)
def rotated_asymmetric(rng, space, norm=None):
    up, down = (space.pad(0.6 * side, 0) for side in _sides(rng, space))
    axes = space.directions(_mixing(rng, space.size))
    return rx.Asymmetric(space.point(0), up, down, axes, norm=norm or _polyhedral_norm(rng))


@drawn("bounded ellipsoid")
def ellipsoid(rng, space):
    root = _mixing(rng, space.size)
    return rx.Ellipsoid(space.point(0.1), space.covariance(root @ root.T), _radius(space, 1.2))


@drawn(POLYTOPE + " solved")
def polyhedron(rng, space):
    unit = np.eye(space.size)
    A = np.vstack([unit, -unit, rng.normal(size=(2, space.size))])
    return rx.Polyhedron(*space.faces(A, rng.uniform(0.3, 1, len(A))))


@drawn(POLYTOPE + " solved")
def linear_convex_set(rng, space):
    return space.convex(lambda z: [cp.norm1(z - 0.1) <= 1])


@drawn("bounded solved")
def curved_convex_set(rng, space):
    return space.convex(lambda z: [cp.norm(z) <= 0.8, z[0] >= -0.3])


@drawn(POLYTOPE, "budget & box", first=budget)
@drawn("bounded", "ellipsoid & box", first=ellipsoid)
def intersection(rng, space, first):
    down, up = 0.9 * _sides(rng, space)
    return first(rng, space) & rx.Box(space.point(-down), space.point(up))


def _observations(rng, space, reaches=False):
    """The data, and the keyword that weighs it. Some sets reach an observation of weight zero."""
    rows = rng.uniform(-1, 1, (rng.integers(3, 7), space.size))
    weights = rng.uniform(0.5, 1.5, len(rows)) if rng.random() < 0.3 else np.ones(len(rows))
    if "repeated observation" in space.writer:
        rows, weights = (
            np.vstack([rows, rows[0]]),
            np.r_[weights[0] / 2, weights[1:], weights[0] / 2],
        )
    if "zeros" in space.writer:
        unseen = rows[-1] if reaches else np.full(space.size, 1.2)
        rows, weights = np.vstack([unseen, rows]), np.r_[0, weights]
    if "rearranged" in space.writer:
        order = space.writer.rng("rearranged").permutation(len(rows))
        rows, weights = rows[order], weights[order]
    return space.points(rows), {"weights": weights} if np.ptp(weights) else {}


@drawn(POLYTOPE + " finite")
def scenarios(rng, space):
    return rx.Scenarios(space.points(rng.uniform(-1, 1, (space.size + 2, space.size))))


@drawn(POLYTOPE + " finite")
def scenarios_with_a_centre(rng, space):
    rows = rng.uniform(-1, 1, (space.size + 2, space.size))
    center = rows[0] if rng.random() < 0.5 else rng.dirichlet(np.ones(len(rows))) @ rows
    return rx.Scenarios(space.points(rows), center=space.point(center))


@drawn(POLYTOPE + " finite ambiguous sample")
def empirical(rng, space):
    data, weights = _observations(rng, space)
    return rx.Empirical(data, **weights)


@drawn(POLYTOPE + " finite ambiguous sample", "total variation", kind="tv")
@drawn("bounded polytope finite ambiguous sample", "chi-squared", kind="chi2")
@drawn("bounded polytope finite ambiguous sample", "Kullback-Leibler", kind="kl")
@drawn("bounded polytope finite ambiguous sample", "Burg", kind="burg")
def divergence(rng, space, kind):
    data, weights = _observations(rng, space, reaches=kind in ("tv", "burg"))
    return rx.Divergence(data, _radius(space, rng.uniform(0.02, 0.3)), kind, **weights)


def _support(space):
    return _box(space, np.full(space.size, -1.3), np.full(space.size, 1.4))


@drawn(POLYTOPE + " box ambiguous transport", "Wasserstein")
@drawn(POLYTOPE + " box ambiguous transport", "Wasserstein-inf", order=np.inf, norm=np.inf)
@drawn("bounded polytope box ambiguous transport", "Wasserstein-2", order=2, norm=2)
@drawn("linear ambiguous transport open", "open Wasserstein", support=False)
@drawn("ambiguous transport open", "open Wasserstein with norm 2", support=False, norm=2)
@drawn("linear ambiguous transport open", "open Wasserstein-inf", support=False, order=np.inf)
def wasserstein(rng, space, order=1, norm=1, support=True):
    options = {"order": order, "support": _support(space) if support else None, "norm": norm}
    data, weights = _observations(rng, space)
    if "units" in space.writer:
        lengths = space.width(1) + _constant_width(space)
        options["shape"] = rx.Symmetric(space.point(0), lengths, norm=options.pop("norm"))
    return rx.Wasserstein(data, _radius(space, rng.uniform(0.05, 0.5)), **options, **weights)


def _constant_width(space):
    """Any positive length will do, since the support holds the entry still."""
    return space._table(space.unit * space.pad(np.zeros(space.size), 0, fill=1), *space.all)


@drawn(POLYTOPE + " box ambiguous moments")
def absolute_deviations(rng, space):
    support = _support(space)
    return rx.Moments(
        space.point(0.1), mad=space.width(0.6 * _sides(rng, space)[0]), support=support
    )


@drawn("bounded polytope box ambiguous moments", "covariance")
@drawn("ambiguous moments open", "open covariance", support=False)
def covariance(rng, space, support=True):
    root, within = 0.6 * _mixing(rng, space.size), _support(space) if support else None
    return rx.Moments(space.point(0.1), space.covariance(root @ root.T), support=within)


@drawn("bounded polytope box ambiguous moments code")
def on_average(rng, space):
    """The mean absolute deviation of each entry, and the variance of their sum."""
    spreads = partial(_spreads, rng.uniform(0.3, 0.8, space.size), space.unit, space.origin)
    return rx.Moments(space.fixed().point(0.1), support=_support(space), on_average=spreads)


def _spreads(limits, unit, origin, leaf):
    z = (cp.multiply(1 / unit, leaf) - origin - 0.1)[: len(limits)]
    return [cp.abs(z) <= limits, cp.square(cp.sum(z)) <= 0.7]


@drawn("bounded linear ambiguous events")
def mixture(rng, space):
    down, up = 0.4 * _sides(rng, space)
    calm = rx.Box(space.point(-0.5 - down), space.point(-0.5 + up))
    data, weights = _observations(rng, space)
    parts, shares = [calm, rx.Empirical(data, **weights)], [0.7, 0.3]
    return rx.Mixture(parts, shares)
