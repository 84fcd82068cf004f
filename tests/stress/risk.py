"""A newsvendor of least mean and CVaR over each ambiguity set, with a limit on its shortage.

Every set here has a worst distribution on a known grid, so the reference is the dual of the
linear program over that grid, or a closed form.
"""

import itertools
from functools import partial
from types import SimpleNamespace

import cvxpy as cp
import numpy as np

import rocvx as rx
from tests.stress.reference import optimum

TOP = 10.0


def empirical(rng, data):
    return data, lambda u: rx.Empirical(data * u), cp.mean


def total_variation(rng, data):
    moved = 1 / len(data)  # so the best observation goes to the worst

    def worst(loss):
        return moved * (cp.sum_largest(loss, len(data) - 1) + cp.max(loss))

    return data, lambda u: rx.Divergence(data * u, moved, "tv"), worst


def chi_squared(rng, data):
    radius = rng.uniform(0.02, 0.5)

    def worst(loss):
        above, level = cp.Variable(len(data), nonneg=True), cp.Variable()
        spread = cp.norm(cp.maximum(loss - level, above)) / len(data) ** 0.5
        return level + (1 + radius) ** 0.5 * spread

    return data, lambda u: rx.Divergence(data * u, radius, "chi2"), worst


def _grid(levels):
    return np.array(list(itertools.product(*([0, TOP, *column] for column in levels.T))))


def wasserstein(rng, data):
    grid, radius = _grid(data), rng.uniform(0.1, 2)
    distances = np.abs(grid - data[:, None]).sum(axis=2)

    def worst(loss):
        price = cp.Variable(nonneg=True)
        return price * radius + sum(cp.max(loss - price * row) for row in distances) / len(data)

    def make(u):
        shape = rx.Asymmetric(0 * u, u, u, norm=1)
        return rx.Wasserstein(data * u, radius, shape=shape, support=rx.Box(0, TOP * u))

    return grid, make, worst


def moments(rng, data):
    mean, mad = data.mean(axis=0), rng.uniform(0.3, 1.5, 2)
    grid = _grid(mean[None])

    def worst(loss):
        tilt, price = cp.Variable(2), cp.Variable(2, nonneg=True)
        return price @ mad + cp.max(loss - (grid - mean) @ tilt - np.abs(grid - mean) @ price)

    return grid, lambda u: rx.Moments(mean * u, mad=mad * u, support=rx.Box(0, TOP * u)), worst


def newsvendor(draw, rng, units):
    points, make, worst = draw(rng, rng.uniform(1, TOP - 1, (4, 2)))
    under, level, limit = rng.uniform(1, 5, 2), rng.uniform(0.3, 0.8), rng.uniform(0.05, 1)

    def cost(demand, x):
        return sum(cp.maximum(x[j] - demand[j], under[j] * (demand[j] - x[j])) for j in range(2))

    z, x = units.uncertain(SimpleNamespace(size=2, make=make))[0], units.variable(2)
    goal = units.minimize(rx.expectation(cost(z, x)) + rx.cvar(cost(z, x), level))
    problem = cp.Problem(goal, [units.at_most(rx.expectation(cp.pos(z[0] - x[0])), limit)])

    x, threshold = cp.Variable(2), cp.Variable()
    loss = cost(points.T, x)
    total = threshold + worst(loss + cp.pos(loss - threshold) / (1 - level))
    return problem, optimum(cp.Minimize(total), [worst(cp.pos(points[:, 0] - x[0])) <= limit])


FAMILIES = {
    f"risk over {draw.__name__.replace('_', ' ')}": partial(newsvendor, draw)
    for draw in (empirical, total_variation, chi_squared, wasserstein, moments)
}
