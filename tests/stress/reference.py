"""Solving a plain CVXPY model at unit scale."""

import itertools

import cvxpy as cp
import numpy as np


def optimum(goal, constraints, switches=None):
    """The optimal value. `switches` is a Parameter of zeros and ones, and every choice is tried."""
    problem, values = cp.Problem(goal, constraints), []
    for choice in itertools.product([0.0, 1.0], repeat=0 if switches is None else switches.size):
        if choice:
            switches.value = np.array(choice)
        values.append(problem.solve(solver="CLARABEL", warm_start=False))
    return min(values) if isinstance(goal, cp.Minimize) else max(values)
