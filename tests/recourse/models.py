"""Two-stage models from the literature. Each takes a rule, or None for a plain variable."""

import cvxpy as cp
import numpy as np

import rocvx as rx

FACTORS = np.array([[0, 0, 2, 3], [-3, -2, 2, 3], [-2, -1, 3, -1], [-2, 2, -2, -1]])
SITES = np.array([(9, 7), (5, 2), (3, 0), (0, 0), (1, 8), (7, 10)])


def response(shape, uncertain, rule):
    return cp.Variable(shape) if rule is None else rx.Adjustable(shape, uncertain, rule=rule)


def newsvendor(rule, loadings, shortage):
    size = len(loadings)
    z = rx.Uncertain(rx.Budget(np.zeros(size), 1, gamma=2))
    order, loss, demand = cp.Variable(size), response(size, z, rule), 20 + loadings @ z
    limits = [loss >= order - demand, loss >= cp.multiply(shortage, demand - order)]
    return cp.Problem(cp.Minimize(cp.sum(loss)), limits)


def lot_sizing(rule, price, demands, sites=SITES):
    size, demand = len(sites), rx.Uncertain(demands, "demand")
    stock, moved = cp.Variable(size, name="stock"), response((size, size), demand, rule)
    distance = np.linalg.norm(sites[:, None] - sites, axis=2)
    served = stock + cp.sum(moved, axis=0) - cp.sum(moved, axis=1)
    cost = price * cp.sum(stock) + cp.sum(cp.multiply(distance, moved))
    return cp.Problem(cp.Minimize(cost), [served >= demand, moved >= 0, stock >= 0, stock <= 20])


def zeng_zhao(rule):
    g = rx.Uncertain(rx.Box(np.zeros(3), 1) & rx.Polyhedron([[1, 1, 1], [1, 1, 0]], [1.8, 1.2]))
    opened, capacity = cp.Variable(3, boolean=True), cp.Variable(3, nonneg=True)
    shipped, rates = response((3, 3), g, rule), np.array([[22, 33, 24], [33, 23, 30], [20, 25, 27]])
    cost = (
        np.array([400, 414, 326]) @ opened
        + np.array([18, 25, 20]) @ capacity
        + cp.sum(cp.multiply(rates, shipped))
    )
    limits = [
        capacity <= 800 * opened,
        shipped >= 0,
        cp.sum(shipped, axis=1) <= capacity,
        cp.sum(shipped, axis=0) >= np.array([206, 274, 220]) + 40 * g,
    ]
    return cp.Problem(cp.Minimize(cost), limits)
