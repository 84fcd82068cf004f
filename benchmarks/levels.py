"""What a level for each requirement saves against one joint level, and whether the levels hold."""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd
from scipy import stats

import rocvx as rx
from benchmarks.instances import data_folder
from benchmarks.walk import bike_shifts

PRODUCTS = pd.DataFrame(
    {
        "median": [100, 60, 40, 200],
        "deviation": [0.4, 0.3, 0.5, 0.2],
        "price": [5, 3, 2, 1],
        "level": [0.99, 0.9, 0.9, 0.9],
    },
    ["bread", "milk", "eggs", "flour"],
)
RUSH_HOURS = [7, 8, 9, 16, 17, 18, 19]
Plan = tuple[cp.Problem, Callable[[], np.ndarray]]
"""A problem, and a function that gives the true level of each row at its solution."""


def demand_history(count: int, seed: int) -> pd.DataFrame:
    """Lognormal demand, whose logarithms all have correlation 0.25."""
    normal = np.random.default_rng(seed).multivariate_normal(
        [0] * 4, 0.25 + 0.75 * np.eye(4), count
    )
    logs = np.log(PRODUCTS["median"].to_numpy()) + PRODUCTS["deviation"].to_numpy() * normal
    return pd.DataFrame(np.exp(logs), columns=PRODUCTS.index)


def _required(row: cp.Constraint, each: bool) -> cp.Constraint:
    return rx.probability(row, each=True) >= PRODUCTS["level"] if each else row


def _true_levels(stock: Any) -> np.ndarray:
    return stats.lognorm(PRODUCTS["deviation"], scale=PRODUCTS["median"]).cdf(stock)


def four_products(own: rx.UncertaintySet, each: bool = True) -> Plan:
    """Each product is stocked on its own."""
    demand, stock = rx.Uncertain(own, "demand"), rx.Variable(PRODUCTS.index, name="stock")
    problem = cp.Problem(cp.Minimize(stock @ PRODUCTS["price"]), [_required(stock >= demand, each)])
    return problem, lambda: _true_levels(stock.value)


def shared_capacity(own: rx.UncertaintySet, each: bool = True) -> Plan:
    """The products share an oven, and what it cannot make is bought in at twice the price."""
    demand = rx.Uncertain(own, "demand")
    made, bought = (rx.Variable(PRODUCTS.index, nonneg=True) for _ in range(2))
    rows = [_required(made + bought >= demand, each), made.sum() <= 500]
    problem = cp.Problem(cp.Minimize((made + 2 * bought) @ PRODUCTS["price"]), rows)
    return problem, lambda: _true_levels(made.value + bought.value)


def shared_yields(own: rx.UncertaintySet, each: bool = True) -> Plan:
    """Each product's quota is met from its own uncertain source or its neighbour's.

    Here the decisions multiply the uncertainty, so a row's risk depends on the whole solution.
    """
    supply = rx.Uncertain(own, "yield")
    near, far = (rx.Variable(PRODUCTS.index, nonneg=True) for _ in range(2))
    shift = pd.DataFrame(np.roll(np.eye(4), 1, axis=1), PRODUCTS.index, PRODUCTS.index)
    rows = [_required(supply * near + (shift @ supply) * far >= 1000, each)]
    rows.append(near.sum() + far.sum() <= 110)
    problem = cp.Problem(cp.Minimize((near + 1.2 * far) @ PRODUCTS["median"]), rows)
    future = demand_history(200_000, 10**6).to_numpy()
    return problem, lambda: (future * near.value + np.roll(future, -1, 1) * far.value >= 1000).mean(
        0
    )


MODELS = {"Four products": four_products, "Shared oven": shared_capacity, "Yields": shared_yields}


def trial(model: Callable[..., Plan], seed: int, each: bool = True) -> tuple[float, bool]:
    """The cost of the tuned plan on 1,500 observations, and whether all its true levels hold."""
    history = demand_history(1500, seed)
    problem, true_levels = model(rx.fit(history), each)
    shape = {"kind": "asymmetric", "axes": "identity", "spread": "std", "norm": 2}
    tuned = rx.tune(problem, history, 1 - PRODUCTS["level"].max(), progress=False, **shape)
    return tuned.objective, bool((true_levels() >= PRODUCTS["level"]).all())


def bikes(folder: Path, each: bool = False) -> Any:
    """Bikes for each hour of 2012: enough in the rush hours on 99% of days, in the rest on 90%."""
    case = bike_shifts(folder)
    data = case.data[case.features.notna().all(axis=1)]
    rentals, bikes = rx.Uncertain(rx.fit(data), "rentals"), rx.Variable(data.columns, name="bikes")
    rush = data.columns.isin(RUSH_HOURS)
    rows = [
        rx.probability(bikes.loc[hours] >= rentals.loc[hours], each=each) >= level
        for hours, level in [(data.columns[rush], 0.99), (data.columns[~rush], 0.9)]
    ]
    problem = cp.Problem(cp.Minimize(bikes.sum()), rows)
    options = {"features": case.features, "start": case.start, "refit": case.refit}
    return rx.backtest(problem, data, progress=False, **options)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=40)
    seeds = range(parser.parse_args().seeds)
    warnings.filterwarnings("ignore", "More rows would buy")  # true of the joint level
    print(
        "| Model | Mean cost | Trials where all levels hold | At a joint 99% |\n|---|--:|--:|--:|"
    )
    for name, model in MODELS.items():
        costs, held = zip(*(trial(model, seed) for seed in seeds), strict=True)
        joint = np.mean([trial(model, seed, each=False)[0] for seed in seeds])
        print(f"| {name} | {np.mean(costs):,.0f} | {sum(held)} of {len(held)} | {joint:,.0f} |")
    if (folder := data_folder()) is not None:
        for each in False, True:
            rates = bikes(folder, each).levels.groupby("level").violation.agg(["min", "max"])
            print(f"\nBikes, each={each}\n{rates.map('{:.1%}'.format)}")


if __name__ == "__main__":
    main()
