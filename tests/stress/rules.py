"""An inventory whose orders follow past demand, with or without a cost for each order placed."""

from functools import partial

import cvxpy as cp
import numpy as np

from tests.stress.reference import optimum
from tests.stress.sets import random_set


def inventory(rng, units, setups=False):
    n = rng.integers(2, 4)
    own, mean, price = random_set(rng, n), rng.uniform(2, 4, n), rng.uniform(1, 2, n)
    seen = np.tri(n, k=rng.choice([-1, 0]), dtype=bool)
    holding, capacity, fee = rng.uniform(0.1, 0.5), rng.uniform(5, 12), rng.uniform(0, 2, n)

    z, leaf = units.uncertain(own)
    order, on = units.rule(n, leaf, mask=seen), cp.Variable(n, boolean=True) if setups else 1
    stock = cp.cumsum(order - mean - z)
    cost = price @ order + holding * cp.sum(stock) + cp.sum(cp.multiply(fee, on))
    rows = [units.at_most(0, stock), units.at_most(0, order), units.at_most(order, capacity * on)]
    if closes := seen[-1, -1] and rng.random() < 0.5:
        rows.append(units.equal(stock[-1], 1))
    problem = cp.Problem(units.minimize(cost), rows)

    base, slopes, total = cp.Variable(n), cp.multiply(seen, cp.Variable((n, n))), np.tri(n)
    on = cp.Parameter(n) if setups else np.ones(n)
    level, drift = total @ (base - mean), total @ (slopes - np.eye(n))
    rows = [level[-1] == 1, drift[-1] == 0] if closes else []
    for t in range(n):
        rows += [own.worst(-drift[t]) <= level[t], own.worst(-slopes[t]) <= base[t]]
        rows.append(base[t] + own.worst(slopes[t]) <= capacity * on[t])
    cost = price @ base + holding * cp.sum(level) + fee @ on
    cost += own.worst(price @ slopes + holding * cp.sum(drift, axis=0))
    return problem, optimum(cp.Minimize(cost), rows, on if setups else None)


FAMILIES = {"rules": inventory, "rules and integers": partial(inventory, setups=True)}
