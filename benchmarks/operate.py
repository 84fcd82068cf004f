"""Operating a store through a year of German load, and bands from quantile forecasts."""

from __future__ import annotations

import time
from pathlib import Path
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import pandas as pd
from sklearn.linear_model import QuantileRegressor

import rocvx as rx
from benchmarks.instances import data_folder

CAPACITY, USUAL, MOST = 900.0, 450.0, 1700.0
QUANTILES = (0.1, 0.5, 0.9)


def germany(folder: Path) -> pd.DataFrame:
    return pd.read_csv(folder / "opsd_germany_daily.csv", index_col=0, parse_dates=True)


def net_load(folder: Path) -> tuple[pd.Series, pd.DataFrame]:
    """Consumption less wind and solar from 2015, and what is known of each day beforehand."""
    table = germany(folder).interpolate()
    load = table["Consumption"] - table["Wind+Solar"]
    days = load.index
    known = {"weekday": days.day_name(), "season": np.cos(2 * np.pi * days.day_of_year / 365.25)}
    features = pd.DataFrame(known | {"lag 1": load.shift(1), "lag 7": load.shift(7)}, days)
    return load["2015":], features["2015":]


class Store(NamedTuple):
    problem: cp.Problem
    level: cp.Parameter
    make: rx.Adjustable
    store: cp.Expression


def store_model(own: rx.UncertaintySet) -> Store:
    """Plan three days of smooth output, while a store takes up what the forecast missed."""
    level, load = cp.Parameter(value=USUAL, name="level"), rx.Uncertain(own, "load")
    make = rx.Adjustable(3, load, mask="past", name="make")
    store = level + cp.cumsum(make - load)
    cost = cp.sum_squares(make) / 1000 + cp.square(store[-1] - USUAL) / 300
    limits = [make >= 0, make <= MOST, store >= 0, store <= CAPACITY]
    return Store(cp.Problem(cp.Minimize(rx.nominal(cost)), limits), level, make, store)


def operated(load: pd.Series, features: pd.DataFrame, **options: Any) -> Any:
    """2017 by `backtest`, on one fit to the two years before."""
    problem, level, make, store = store_model(rx.fit(load[:"2016"], horizon=3))
    return rx.backtest(
        problem,
        load,
        0.05,
        horizon=3,
        features=features,
        state={level: cp.minimum(cp.pos(store[0]), CAPACITY)},
        cost=cp.square(make[0]) / 1000,
        **{"start": "2017", "refit": len(load), "progress": False, **options},
    )


def nominal_by_hand(load: pd.Series, features: pd.DataFrame) -> pd.DataFrame:
    """The nominal plan for the same days, as a loop around `solve`."""
    fitted = rx.fit(load[:"2016"], horizon=3, features=features, radius=0)
    problem, level, make, _ = store_model(fitted)
    lines = {}
    for day, came in load["2017":].iloc[:-2].items():
        own = fitted.given(features.loc[day])
        rx.solve(problem, over=own)
        made = make.at(own.center)[0]
        left = level.value + made - came
        lines[day] = {"failed": not 0 <= left <= CAPACITY, "realized": made**2 / 1000}
        level.value = np.clip(left, 0, CAPACITY)
    return pd.DataFrame.from_dict(lines, orient="index")


def quantile_forecasts(output: pd.Series) -> dict[float, pd.Series]:
    """From 2013, each year's by linear quantile regressions on the years before it."""
    angle = 2 * np.pi * output.index.day_of_year / 365.25
    known = {"yesterday": output.shift(1), "fortnight": output.shift(1).rolling(14).mean()}
    X = pd.DataFrame(known | {"sin": np.sin(angle), "cos": np.cos(angle)}).dropna()
    years = []
    for year in range(2013, 2018):
        past, now = X[X.index.year < year], X[X.index.year == year]
        models = [QuantileRegressor(quantile=q, alpha=0) for q in QUANTILES]
        found = [model.fit(past, output[past.index]).predict(now) for model in models]
        years.append(pd.DataFrame(np.sort(found, axis=0).T, now.index, QUANTILES))
    return dict(pd.concat(years).items())


def band(output: pd.Series, forecast: Any, **options: Any) -> Any:
    """The narrowest band that holds each day's output from 2014, at a risk of 10%."""
    actual, low, high = rx.Uncertain(rx.fit(output)), cp.Variable(), cp.Variable()
    problem = cp.Problem(cp.Minimize(high - low), [low <= actual, actual <= high])
    options = {"start": "2014", "refit": "YS", "progress": False, **options}
    return rx.backtest(problem, output["2013":], 0.1, forecast=forecast, **options)


def print_store(folder: Path) -> None:
    load, features = net_load(folder)
    plans = {
        "Nominal, a loop around `solve`": lambda: nominal_by_hand(load, features),
        "Nominal, `radius=0`": lambda: operated(load, features, radius=0).table,
        "Symmetric, tracked to 5%": lambda: operated(load, features, kind="symmetric").table,
        "Asymmetric, tracked to 5%": lambda: operated(load, features).table,
    }
    print("| Plan | Days that fail | Cost a day | CPU seconds |\n|---|--:|--:|--:|")
    for name, plan in plans.items():
        began = time.process_time()
        table = plan()
        cells = f"{table.failed.mean():.1%} | {table.realized.mean():,.1f}"
        print(f"| {name} | {cells} | {time.process_time() - began:.1f} |", flush=True)


def print_bands(folder: Path) -> None:
    print("\n| Output | Band | Days missed | Mean width |\n|---|---|--:|--:|")
    for name in "Wind", "Solar":
        output = germany(folder).loc["2012":, name].interpolate()
        forecast = quantile_forecasts(output)
        for text, past in {
            "The quantiles as they come": band(output, forecast, radius=1),
            "The quantiles, calibrated": band(output, forecast),
            "The median alone, calibrated": band(output, forecast[0.5]),
        }.items():
            print(f"| {name} | {text} | {past.violation:.1%} | {past.objective:.0f} |", flush=True)


if __name__ == "__main__":
    if (found := data_folder()) is None:
        print("ROCVX_DATA is not set, so the store and the bands are skipped.")
    else:
        print_store(found)
        print_bands(found)
