"""Failure rates and costs of `backtest` on three real time series, with its defaults."""

from __future__ import annotations

import argparse
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import pandas as pd
from dateutil.easter import easter

import rocvx as rx
from benchmarks.instances import data_folder
from benchmarks.risk import firm_supply, shifts

TARGET = 0.05
# Germany's nationwide holidays: those on fixed dates, and those so many days after Easter Sunday.
FIXED_HOLIDAYS = ("01-01", "05-01", "10-03", "12-25", "12-26")
AFTER_EASTER = (-2, 1, 39, 50)


class Case(NamedTuple):
    model: Callable[[Any], cp.Problem]
    data: Any
    features: pd.DataFrame
    start: str
    refit: str


def lags(total: pd.Series) -> pd.DataFrame:
    """The log total one and seven rows back, and its mean over the last seven."""
    logs = np.log(total).shift(1)
    return pd.DataFrame({"lag 1": logs, "lag 7": logs.shift(6), "week": logs.rolling(7).mean()})


def capacity(own: Any) -> cp.Problem:
    """The least capacity that meets the load."""
    load, held = rx.Uncertain(own), cp.Variable()
    return cp.Problem(cp.Minimize(held), [held >= load])


def german_load(folder: Path) -> Case:
    load = pd.read_csv(folder / "opsd_germany_daily.csv", index_col=0, parse_dates=True).Consumption
    days = load.index
    dates, angle = days.strftime("%m-%d"), 2 * np.pi * days.day_of_year / 365.25
    since_easter = (days - pd.to_datetime([easter(year) for year in days.year])).days
    holiday = pd.Series(dates.isin(FIXED_HOLIDAYS) | since_easter.isin(AFTER_EASTER), days)
    features = pd.DataFrame(
        {
            "weekday": days.day_name(),
            **{f"{f.__name__} {k}": f(k * angle) for f in (np.sin, np.cos) for k in (1, 2)},
            **{f"holiday {k} back": holiday.shift(k, fill_value=False) for k in (0, 1, 7)},
            "year's end": (dates >= "12-24") | (dates == "01-01"),
        },
        days,
    )
    return Case(capacity, load, features.join(lags(load)), "2008", "YS")


def river_supply(folder: Path) -> Case:
    flows = pd.read_csv(folder / "usgs_monthly_streamflow_cms.csv", index_col=0, parse_dates=True)
    flows = (100 * flows / flows.loc["1945":"1964"].mean()).iloc[:-1]
    features = np.log(flows).shift(1).assign(month=flows.index.month_name())
    return Case(firm_supply, flows, features, "1965", "5YS")


def bike_shifts(folder: Path) -> Case:
    hours = pd.read_csv(folder / "hour.csv", parse_dates=["dteday"])
    rentals = hours.pivot(index="dteday", columns="hr", values="cnt").loc[:, 7:22].dropna()
    days = hours.groupby("dteday").mean().loc[rentals.index]
    features = days[["workingday", "weathersit", "temp", "hum"]].assign(
        friday=days.weekday == 5,
        saturday=days.weekday == 6,
        weather_squared=days.weathersit**2,
        temp_squared=days.temp**2,
    )
    return Case(shifts, rentals, features.join(lags(rentals.sum(axis=1))), "2012", "MS")


CASES = {"German load": german_load, "River supply": river_supply, "Bike shifts": bike_shifts}
VARIANTS: dict[str, dict[str, Any]] = {
    "defaults": {},
    "`adapt=False`": {"adapt": False},
    "no features": {"features": None},
    "neither": {"features": None, "adapt": False},
}


def walked(case: Case, **changes: Any) -> Any:
    """The backtest. The model's own set only declares its form, so any rows will do for that."""
    options = {"features": case.features, "start": case.start, "refit": case.refit, **changes}
    data = case.data[case.features.notna().all(axis=1)]
    return rx.backtest(case.model(rx.fit(data)), data, TARGET, progress=False, **options)


def line(name: str, case: Case, variant: str) -> str:
    began = time.process_time()
    past = walked(case, **VARIANTS[variant])
    seconds, failed = time.process_time() - began, past.table["failed"]
    worst = failed.groupby(failed.index.month % 12 // 3).mean().max()
    cells = f"{past.violation:.1%} | {worst:.1%} | {past.objective:,.1f} | {seconds:.1f}"
    return f"| {name} | {len(failed):,} | {variant} | {cells} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--defaults-only", action="store_true")
    arguments = parser.parse_args()
    if (folder := data_folder()) is None:
        print("ROCVX_DATA is not set, so the walks through real time series are skipped.")
        return
    print("| Case | Rows | Options | Failures | Worst season | Mean objective | CPU seconds |")
    print("|---|--:|---|--:|--:|--:|--:|")
    for name in arguments.cases:
        case = CASES[name](folder)
        for variant in list(VARIANTS)[: 1 if arguments.defaults_only else None]:
            print(line(name, case, variant), flush=True)


if __name__ == "__main__":
    main()
