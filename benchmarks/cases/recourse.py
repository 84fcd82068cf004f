"""Lot sizing on a network, with the best shipments for any demand in a budget set."""

import cvxpy as cp
import numpy as np

import rocvx as rx
from benchmarks.cases import Case, lot_sizing
from benchmarks.instances import Instance

CASES = [
    Case("Exact lot sizing, 16 sites, Γ = 4", (16, 4)),
    *(
        Case(f"Exact lot sizing, {n} sites, Γ = {gamma}", (n, gamma), large=True)
        for n, gamma in [(24, 4), (32, 4), (24, 6), (40, 4)]
    ),
]
WARM_UP = (3, 1)


def instance(n: int, gamma: int) -> Instance:
    return Instance(**vars(lot_sizing.instance(n)), gamma=gamma)


def ours(d: Instance) -> cp.Problem:
    demand = rx.Uncertain(rx.Budget(np.zeros(d.n), d.most, 0, gamma=d.gamma))
    return lot_sizing.problem(d, demand, rx.Adjustable((d.n, d.n), demand, rule="exact"))


def nominal(d: Instance) -> cp.Problem:
    return lot_sizing.problem(d, np.full(d.n, d.most * d.gamma / d.n), cp.Variable((d.n, d.n)))
