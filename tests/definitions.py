"""Sets paired with their textbook definitions, which use no dual norm and no rocvx code."""

import itertools
from typing import NamedTuple

import cvxpy as cp
import numpy as np

import rocvx as rx

NORMS = [1, 1.5, 2, 3, np.inf, rx.DNorm(1), rx.DNorm(1.7), rx.BudgetNorm(1.4), rx.BudgetNorm(2)]
SIZE = 3


class Case(NamedTuple):
    set: object
    holds: object  # z -> CVXPY constraints
    linear: bool


def is_linear(norm):
    return norm not in (1.5, 2, 3)


def ball(v, norm, radius):
    if isinstance(norm, rx.DNorm):
        whole = int(norm.gamma)
        weights = ([1] * whole + [norm.gamma - whole] + [0] * v.size)[: v.size]
        return [np.array(list(set(itertools.permutations(weights)))) @ cp.abs(v) <= radius]
    if isinstance(norm, rx.BudgetNorm):
        return [cp.abs(v) <= radius, cp.norm1(v) <= norm.gamma * radius]
    return [cp.norm(v, norm) <= radius]


def symmetric(rng, norm, width=None):
    center = rng.normal(size=SIZE)
    scale = rng.normal(size=(SIZE, width)) if width else rng.uniform(0.2, 1, SIZE)

    def holds(z):
        v = cp.Variable(width or SIZE)
        return [z == center + (scale if width else np.diag(scale)) @ v, *ball(v, norm, 1.3)]

    return Case(rx.Symmetric(center, scale, norm=norm, radius=1.3), holds, is_linear(norm))


def asymmetric(rng, norm, rotated=False):
    center, (up, down) = rng.normal(size=SIZE), rng.uniform(0.2, 1.5, (2, SIZE))
    axes = np.eye(SIZE) + 0.3 * rng.normal(size=(SIZE, SIZE)) if rotated else None

    def holds(z):
        plus, minus = cp.Variable(SIZE, nonneg=True), cp.Variable(SIZE, nonneg=True)
        mu = axes.T @ (z - center) if rotated else z - center
        return [mu == plus - minus, *ball(plus / up + minus / down, norm, 0.8)]

    return Case(
        rx.Asymmetric(center, up, down, axes, norm=norm, radius=0.8), holds, is_linear(norm)
    )


def box(rng):
    lower, upper = rng.uniform(-1, 0, SIZE), rng.uniform(0, 1, SIZE)
    return Case(rx.Box(lower, upper), lambda z: [z >= lower, z <= upper], True)


def ellipsoid(rng):
    center, root = 0.1 * rng.normal(size=SIZE), rng.normal(size=(SIZE, SIZE))
    inverse = np.linalg.inv(root)
    own = rx.Ellipsoid(center, root @ root.T, 0.9)
    return Case(own, lambda z: [cp.norm(inverse @ (z - center)) <= 0.9], False)


def budget(rng, gamma=1.6):
    up, down = rng.uniform(0.2, 1.5, (2, SIZE))

    def holds(z):
        rise, fall = cp.Variable(SIZE, nonneg=True), cp.Variable(SIZE, nonneg=True)
        move = cp.multiply(up, rise) - cp.multiply(down, fall)
        return [z == move, rise + fall <= 1, cp.sum(rise + fall) <= gamma]

    return Case(rx.Budget(np.zeros(SIZE), up, down, gamma=gamma), holds, True)


def polyhedron(rng):
    A = np.vstack([np.eye(SIZE), -np.eye(SIZE), rng.normal(size=(2, SIZE))])
    b, flat = rng.uniform(0.3, 1, len(A)), rng.normal(size=(1, SIZE))
    return Case(rx.Polyhedron(A, b, flat, 0), lambda z: [A @ z <= b, flat @ z == 0], True)


def scenarios(rng):
    points = rng.normal(size=(7, SIZE))
    points -= points.mean(axis=0)

    def holds(z):
        weights = cp.Variable(len(points), nonneg=True)
        return [z == weights @ points, cp.sum(weights) == 1]

    return Case(rx.Scenarios(points), holds, True)


def convex(holds, linear=False):
    return lambda rng: Case(rx.ConvexSet(SIZE, holds), holds, linear)


def both(first, second):
    def make(rng):
        a, b = first(rng), second(rng)
        return Case(a.set & b.set, lambda z: a.holds(z) + b.holds(z), a.linear and b.linear)

    return make


def half_space(rng):
    return Case(rx.Box(-0.1, np.inf), lambda z: [z >= -0.1], True)


def matrix_inequality(z):
    return [cp.bmat([[1 + z[0], z[1], 0.3], [z[1], 2 - z[0], z[2]], [0.3, z[2], 1]]) >> 0]


CASES = {
    "box": box,
    "ellipsoid": ellipsoid,
    "budget": budget,
    "budget-0.4": lambda rng: budget(rng, 0.4),
    "budget-9": lambda rng: budget(rng, 9),
    "polyhedron": polyhedron,
    "scenarios": scenarios,
    "linear-cone": convex(lambda z: [cp.norm1(z - 0.2) <= 1, z[0] <= 0.5], linear=True),
    "second-order-cone": convex(lambda z: [cp.norm(z) <= 1 + 0.3 * z[0], z[1] >= -0.2]),
    "exponential-cone": convex(lambda z: [cp.sum(z) == 1, cp.sum(cp.entr(z)) >= 0.9]),
    "semidefinite-cone": convex(matrix_inequality),
    "power-cone": convex(lambda z: [cp.PowCone3D(z[0], z[1], z[2], 0.3), z[0] + z[1] <= 1]),
    "box&budget": both(box, budget),
    "box&ellipsoid": both(box, ellipsoid),
    "budget&half-space": both(budget, half_space),
    "polyhedron&scenarios": both(polyhedron, scenarios),
    "budget&polyhedron&box": both(both(budget, polyhedron), box),
}
for each in NORMS:
    CASES[f"symmetric-{each}"] = lambda rng, norm=each: symmetric(rng, norm)
    CASES[f"flat-{each}"] = lambda rng, norm=each: symmetric(rng, norm, width=2)
    CASES[f"wide-{each}"] = lambda rng, norm=each: symmetric(rng, norm, width=4)
    CASES[f"asymmetric-{each}"] = lambda rng, norm=each: asymmetric(rng, norm)
    CASES[f"rotated-{each}"] = lambda rng, norm=each: asymmetric(rng, norm, rotated=True)


def largest(case, directions):
    """The largest ξᵀy for each direction y, straight from the definition."""
    z, y = cp.Variable(SIZE), cp.Parameter(SIZE)
    problem, values = cp.Problem(cp.Maximize(y @ z), case.holds(z)), []
    for y.value in directions:
        values.append(problem.solve(solver="CLARABEL"))
    return np.array(values)


def solvers(case):
    return ["CLARABEL", "HIGHS"] if case.linear else ["CLARABEL"]
