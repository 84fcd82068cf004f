"""Capacity now and shipments later, against a response written out at every vertex."""

from functools import partial

import cvxpy as cp
import numpy as np

import rocvx as rx
from tests.stress.reference import optimum
from tests.stress.sets import box, budget, random_set


def supply(rng, units, integers=False, finite=False):
    """Recourse may be infeasible, one row is an equality, and the capacity's yield is uncertain."""
    n = rng.integers(2, 4)
    own, mean = random_set(rng, n, curved=False), rng.uniform(2, 4, n)
    price, fee, rates = rng.uniform(1, 2, 2), rng.uniform(0, 3, 2), rng.uniform(0.5, 3, (2, n))
    loss, top, goal = 0.2 * rng.normal(size=(2, n)), rng.uniform(6, 14), rng.uniform(2, 6)

    def stage(z, capacity, shipped):
        left = cp.sum(shipped, axis=1) - cp.multiply(1 + loss @ z, capacity)
        cost = cp.sum(cp.multiply(rates, shipped)) + cp.abs(cp.sum(shipped[0]) - goal)
        return cost, left, cp.sum(shipped, axis=0) - mean - z

    if finite:
        own = own._replace(make=lambda u, points=own.vertices: rx.Scenarios(u * points))
    (z, leaf), capacity = units.uncertain(own), units.variable(2, nonneg=True)
    shipped, on = units.rule((2, n), leaf, rule="exact"), np.ones(2)
    on = cp.Variable(2, boolean=True) if integers else on
    cost, left, surplus = stage(z, capacity, shipped)
    rows = [units.at_most(left, 0), units.equal(surplus, 0), units.at_most(0, shipped)]
    rows.append(units.at_most(capacity, top * on))
    problem = cp.Problem(units.minimize(price @ capacity + fee @ on + cost), rows)

    capacity, level = cp.Variable(2, nonneg=True), cp.Variable()
    on = cp.Parameter(2) if integers else np.ones(2)
    rows = [capacity <= top * on]
    for vertex in own.vertices:
        cost, left, surplus = stage(vertex, capacity, cp.Variable((2, n), nonneg=True))
        rows += [cost <= level, left <= 0, surplus == 0]
    goal = cp.Minimize(price @ capacity + fee @ on + level)
    return problem, optimum(goal, rows, on if integers else None)


def split(rng, units):
    """A split rule is linear in each orthant, so the vertices of the orthants' parts decide."""
    n = rng.integers(2, 4)
    own = rng.choice([box, budget])(rng, n)
    mixing, mean, under = rng.normal(size=(n, n)), rng.uniform(2, 4, n), rng.uniform(1, 4, n)
    center = own.make(np.ones(n)).center

    (z, leaf), order = units.uncertain(own), units.variable(n)
    loss, left = units.rule(n, leaf, rule="split"), order - mean - mixing @ z
    rows = [units.at_most(left, loss), units.at_most(cp.multiply(-under, left), loss)]
    problem = cp.Problem(units.minimize(cp.sum(loss)), rows)

    order, base, level, rows = cp.Variable(n), cp.Variable(n), cp.Variable(), []
    rise, fall = cp.Variable((n, n)), cp.Variable((n, n))
    for signs in 2 * np.indices([2] * n).reshape(n, -1).T - 1:
        part = own._replace(A=np.vstack([own.A, np.diag(signs)]), b=np.r_[own.b, signs * center])
        points = part.vertices.T
        moves = points - center[:, None]
        loss = base[:, None] + rise @ moves.clip(0) + fall @ (-moves).clip(0)
        left = (order - mean)[:, None] - mixing @ points
        rows += [left <= loss, cp.multiply(-under[:, None], left) <= loss]
        rows.append(cp.sum(loss, axis=0) <= level)
    return problem, optimum(cp.Minimize(level), rows)


FAMILIES = {
    "two stages": supply,
    "two stages and integers": partial(supply, integers=True),
    "scenario recourse": partial(supply, finite=True),
    "split rules": split,
}
