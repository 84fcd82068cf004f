"""Random sets near the origin, each with a description that uses no rocvx code."""

import itertools
from typing import NamedTuple

import cvxpy as cp
import numpy as np
from scipy.spatial import ConvexHull

import rocvx as rx


class Drawn(NamedTuple):
    """The z with A z ≤ b that lie in the set whose support function is `curved`, if any."""

    name: str
    make: object  # u -> the rocvx set of u * z
    A: np.ndarray
    b: np.ndarray
    curved: object = None

    @property
    def size(self):
        return self.A.shape[1]

    @property
    def vertices(self):
        """Of a polytope, by trying every choice of faces."""
        assert self.curved is None
        faces = np.array(list(itertools.combinations(range(len(self.b)), self.size)))
        faces = faces[np.abs(np.linalg.det(self.A[faces])) > 1e-9]
        points = np.linalg.solve(self.A[faces], self.b[faces][..., None])[..., 0]
        points = points[(points @ self.A.T <= self.b + 1e-9).all(axis=1)]
        return points[np.unique(points.round(9), axis=0, return_index=True)[1]]

    def worst(self, y):
        """The largest zᵀy, as a convex expression that a solver can make tight."""
        if self.curved is None:
            return cp.max(self.vertices @ y)
        if not len(self.b):
            return self.curved(y)
        prices = cp.Variable(len(self.b), nonneg=True)
        return self.b @ prices + self.curved(y - self.A.T @ prices)


def _signs(n):
    return np.array(list(itertools.product([-1.0, 1.0], repeat=n)))


def _faces(n, norm):
    """The unit ball of a polyhedral norm is F v ≤ 1."""
    if isinstance(norm, rx.BudgetNorm):
        return np.vstack([np.eye(n), -np.eye(n), _signs(n) / norm.gamma])
    gamma = norm.gamma if isinstance(norm, rx.DNorm) else n if norm == 1 else 1
    weights = np.array(list(itertools.permutations(np.clip(gamma - np.arange(n), 0, 1))))
    return np.unique((weights[:, None] * _signs(n)).reshape(-1, n) + 0.0, axis=0)


def _polyhedral_norm(rng):
    return [1, np.inf, rx.DNorm(1.6), rx.BudgetNorm(1.5)][rng.integers(4)]


def _whole_space(n):
    return np.zeros((0, n)), np.zeros(0)


def box(rng, n):
    low, high = rng.uniform(-1, -0.3, n), rng.uniform(0.3, 1, n)
    A, b = np.vstack([np.eye(n), -np.eye(n)]), np.r_[high, -low]
    return Drawn("box", lambda u: rx.Box(u * low, u * high), A, b)


def budget(rng, n):
    (up, down), gamma = rng.uniform(0.3, 1, (2, n)), rng.choice([1, 1.5, 2])
    F = _faces(n, rx.BudgetNorm(gamma))
    A = np.where(F > 0, F / up, F / down)
    return Drawn(
        "budget", lambda u: rx.Budget(0 * u, u * up, u * down, gamma=gamma), A, np.ones(len(A))
    )


def symmetric(rng, n):
    center, norm = rng.uniform(-0.1, 0.1, n), _polyhedral_norm(rng)
    scale = np.diag(rng.uniform(0.6, 1, n)) + rng.integers(2) * rng.uniform(-0.15, 0.15, (n, n))
    A = _faces(n, norm) @ np.linalg.inv(scale)

    def make(u):
        return rx.Symmetric(u * center, u[:, None] * scale, norm=norm)

    return Drawn("symmetric", make, A, 1 + A @ center)


def asymmetric(rng, n):
    (up, down), norm = rng.uniform(0.3, 1, (2, n)), _polyhedral_norm(rng)
    axes = np.eye(n) + rng.integers(2) * rng.uniform(-0.2, 0.2, (n, n))
    F = _faces(n, norm)

    def make(u):
        if (axes == np.eye(n)).all():
            return rx.Asymmetric(0 * u, u * up, u * down, norm=norm)
        return rx.Asymmetric(0 * u, up, down, axes / u[:, None], norm=norm)

    return Drawn("asymmetric", make, np.where(F > 0, F / up, F / down) @ axes.T, np.ones(len(F)))


def polyhedron(rng, n):
    A = np.vstack([np.eye(n), -np.eye(n), rng.normal(size=(2, n))])
    b, rows = rng.uniform(0.3, 1, len(A)), 10.0 ** rng.uniform(-3, 3, len(A))
    return Drawn("polyhedron", lambda u: rx.Polyhedron(rows[:, None] * A / u, rows * b), A, b)


def scenarios(rng, n):
    points = rng.uniform(-1, 1, (n + 3, n))
    points -= points.mean(axis=0)
    faces = ConvexHull(points).equations
    return Drawn("scenarios", lambda u: rx.Scenarios(u * points), faces[:, :-1], -faces[:, -1])


def linear_convex_set(rng, n):
    def make(u):
        return rx.ConvexSet(n, lambda z: [cp.norm1(cp.multiply(1 / u, z) - 0.1) <= 1])

    return Drawn("linear ConvexSet", make, _signs(n), 1 + 0.1 * _signs(n).sum(axis=1))


def ellipsoid(rng, n):
    center, root = rng.uniform(-0.1, 0.1, n), 0.7 * np.eye(n) + rng.uniform(-0.15, 0.15, (n, n))

    def make(u):
        return rx.Ellipsoid(u * center, np.outer(u, u) * (root @ root.T), 1)

    return Drawn("ellipsoid", make, *_whole_space(n), lambda y: center @ y + cp.norm(root.T @ y))


def power_ball(rng, n):
    scale, p = rng.uniform(0.3, 1, n), rng.choice([1.5, 2, 3])

    def support(y):
        return cp.norm(cp.multiply(scale, y), p / (p - 1))

    return Drawn(
        "p-ball", lambda u: rx.Symmetric(0 * u, u * scale, norm=p), *_whole_space(n), support
    )


def asymmetric_ball(rng, n):
    up, down = rng.uniform(0.3, 1, (2, n))

    def support(y):
        return cp.norm(cp.pos(cp.maximum(cp.multiply(up, y), cp.multiply(-down, y))))

    def make(u):
        return rx.Asymmetric(0 * u, u * up, u * down)

    return Drawn("asymmetric ball", make, *_whole_space(n), support)


def curved_convex_set(rng, n):
    def make(u):
        def holds(z):
            return [cp.norm(cp.multiply(1 / u, z)) <= 0.8, z[0] >= -0.3 * u[0]]

        return rx.ConvexSet(n, holds)

    return Drawn("curved ConvexSet", make, -np.eye(n)[:1], np.r_[0.3], lambda y: 0.8 * cp.norm(y))


def half_space(rng, n):
    """No limit above, or a huge number that stands for none."""
    top = rng.choice([np.inf, 1e9, 1e20])
    return Drawn("half-space", lambda u: rx.Box(-0.2 * u, top * u), -np.eye(n), np.full(n, 0.2))


POLYTOPES = [box, budget, symmetric, asymmetric, polyhedron, scenarios, linear_convex_set]
CURVED = [ellipsoid, power_ball, asymmetric_ball, curved_convex_set]


def random_set(rng, n, curved=True):
    """Any set of n entries, for n of 2 or 3; a third of the time an intersection."""
    first = rng.choice(POLYTOPES + CURVED * curved)(rng, n)
    if rng.random() > 1 / 3:
        return first
    second = rng.choice([*POLYTOPES, half_space, half_space])(rng, n)
    A, b = np.vstack([first.A, second.A]), np.r_[first.b, second.b]
    name = f"{first.name} & {second.name}"
    return Drawn(name, lambda u: first.make(u) & second.make(u), A, b, first.curved)
