import os
from pathlib import Path
from types import SimpleNamespace

import cvxpy as cp
import matplotlib
import numpy as np
import pandas as pd
import pytest

import rocvx as rx

matplotlib.use("Agg")


@pytest.fixture(params=["CLARABEL", "HIGHS"])
def solver(request):
    return request.param


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def data_folder():
    if not os.environ.get("ROCVX_DATA"):
        pytest.skip("needs real data: set ROCVX_DATA (see docs/architecture.md)")
    return Path(os.environ["ROCVX_DATA"])


@pytest.fixture
def history(rng):
    """Skewed, correlated demand at three sites."""
    mixing = np.array([[1, 0.5, 0.2], [0, 1, 0.4], [0, 0, 1]])
    values = np.exp(0.3 * rng.standard_normal((600, 3)) @ mixing) * [100, 50, 20]
    return pd.DataFrame(values, columns=["north", "south", "east"])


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
