from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import rocvx as rx


@pytest.fixture
def shop(rng):
    """Stock two goods each day. Demand, and its noise, follow the weekend and the heat."""
    days = pd.date_range("2021-01-01", periods=150)
    features = pd.DataFrame(
        {
            "day": np.where(days.day_of_week > 4, "weekend", "weekday"),
            "heat": rng.normal(20, 5, 150),
        },
        days,
    )
    level = np.outer((1 + (days.day_of_week > 4)) * np.exp(features.heat.to_numpy() / 40), [50, 20])
    expected = pd.DataFrame(level, days, ["ice", "soda"])
    data = expected * np.exp(rng.normal(0, 0.08, level.shape))
    demand, stock = rx.Uncertain(rx.fit(data), "demand"), rx.Variable(data.columns, name="stock")
    problem = cp.Problem(cp.Minimize(cp.sum(stock)), [stock >= demand])
    return SimpleNamespace(**locals())


@pytest.fixture
def capacity():
    """The least capacity above a scalar load, so that each decision can be checked by eye."""

    def model(own=None, limit=None):
        load = rx.Uncertain(own or rx.Asymmetric(0, 1, 1), "load")
        held = cp.Variable(name="held")
        limits = [] if limit is None else [held <= limit]
        return cp.Problem(cp.Minimize(held), [held >= load, *limits])

    return model
