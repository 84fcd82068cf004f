from types import SimpleNamespace

import cvxpy as cp
import pytest

import rocvx as rx


@pytest.fixture
def depot(history):
    """Stock three sites against their demand, within a capacity."""
    demand = rx.Uncertain(rx.fit(history, norm=rx.DNorm(1.5)), "demand")
    stock = cp.Variable(3, nonneg=True, name="stock")
    cover, capacity = rx.robust(stock >= demand), cp.sum(stock) <= 900
    problem = cp.Problem(cp.Minimize([1, 2, 3] @ stock), [cover, capacity])
    return SimpleNamespace(
        demand=demand, stock=stock, cover=cover, capacity=capacity, problem=problem
    )
