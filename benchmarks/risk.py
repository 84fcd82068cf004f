"""The cost of protection beside out-of-sample risk, for several ways to choose a set."""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import rocvx as rx
from benchmarks.instances import data_folder

OPEN = "`tune`, everything open"
FIXED = {
    "tuned symmetric": {"kind": "symmetric", "spread": "std"},
    "tuned asymmetric, the paper's": {"kind": "asymmetric", "spread": "std"},
    "tuned asymmetric, quantile spread": {"kind": "asymmetric", "spread": "quantile"},
}


class Case(NamedTuple):
    model: Callable[[Any], cp.Problem]
    draw: Callable[[int], tuple[pd.DataFrame, pd.DataFrame]]  # seed -> training and test rows
    target: float
    norm: Any


def sampled(sampler: Callable[..., pd.DataFrame], seed: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    return sampler(2000, seed), sampler(50_000, 1000 + seed)


def shuffled(table: pd.DataFrame, seed: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A shuffle makes the rows exchangeable. It says nothing of how the future will differ."""
    mixed, cut = table.sample(frac=1, random_state=seed), int(0.7 * len(table))
    return mixed[:cut], mixed[cut:]


def firm_supply(own: Any) -> cp.Problem:
    """Spread intakes over four rivers for the largest supply that can be promised."""
    flow, share, promised = rx.Uncertain(own), cp.Variable(4, nonneg=True), cp.Variable()
    return cp.Problem(cp.Maximize(promised), [flow @ share >= promised, cp.sum(share) == 1])


def shifts(own: Any) -> cp.Problem:
    """Staff four-hour shifts to meet each hour's rentals."""
    rentals = rx.Uncertain(own)
    hours = rentals.size
    on_duty = np.tri(hours, hours - 3) - np.tri(hours, hours - 3, -4)
    staff = cp.Variable(hours - 3, nonneg=True)
    return cp.Problem(cp.Minimize(cp.sum(staff)), [on_duty @ staff >= rentals])


def cases() -> Iterator[tuple[str, Case]]:
    paper, examples = rx.DNorm(1.5), rx.examples
    # The nominal solution of the numerical example already fails less than 5% of the time.
    numerical = partial(sampled, examples.numerical_data)
    yield "Numerical example", Case(lambda s: examples.numerical(s).problem, numerical, 0.02, paper)
    reactor = partial(sampled, examples.reactor_data)
    yield "Reactor", Case(lambda s: examples.reactor(s).problem, reactor, 0.05, paper)
    if (folder := data_folder()) is None:
        print("ROCVX_DATA is not set, so the river and bike cases are skipped.\n")
        return
    flows = pd.read_csv(folder / "usgs_monthly_streamflow_cms.csv", index_col=0).iloc[:-1]
    yield "River flows", Case(firm_supply, partial(shuffled, 100 * flows / flows.mean()), 0.1, 2)
    rentals = pd.read_csv(folder / "hour.csv").pivot(index="dteday", columns="hr", values="cnt")
    yield "Bike demand", Case(shifts, partial(shuffled, rentals.loc[:, 7:22].dropna()), 0.1, 2)


def at_equal_risk(case: Case, shape: Any, test: pd.DataFrame) -> float:
    """The objective at the radius where the test rows fail at the target rate, by bisection."""
    low, high, value = 0.0, 3 * shape.radius + 1, np.nan
    for _ in range(14):
        problem = case.model(shape.replace(radius=(radius := (low + high) / 2)))
        found = rx.solve(problem)
        if not np.isfinite(found) or rx.evaluate(problem, test).violation <= case.target:
            high, value = radius, found
        else:
            low = radius
    return value


def trial(case: Case, seed: int) -> list[dict[str, Any]]:
    warnings.simplefilter("ignore")
    train, test = case.draw(seed)
    nominal = rx.solve(case.model(rx.Box(train.mean(), train.mean())))
    covering = rx.fit(train, norm=case.norm, coverage=0.95)
    tuned = {name: {**options, "axes": "pca", "norm": case.norm} for name, options in FIXED.items()}
    given = {
        "asymmetric, covers 95%": covering,
        "box of the data's range": rx.Box(train.min(), train.max()),
        "scenario approach": rx.Scenarios(train),
    }
    rows = []
    for name, choice in {**tuned, OPEN: {}, **given}.items():
        problem, value, equal = case.model(given.get(name, covering)), np.nan, np.nan
        if name in given:
            value = rx.solve(problem)
        else:
            try:
                result = rx.tune(problem, train, case.target, seed=seed, **choice)
                value = result.objective
            except rx.DataError:
                result = None
        risk = rx.evaluate(problem, test).violation if np.isfinite(value) else np.nan
        if name not in given and result:
            equal = at_equal_risk(case, result.set, test)
        costs = np.abs(np.array([value, equal]) - nominal)
        paid, level = np.where(np.isfinite(costs), costs, np.nan)
        rows.append({"method": name, "paid": paid, "risk": risk, "equal": level})
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=40)
    trials = parser.parse_args().trials
    for name, case in cases():
        results = Parallel(-1)(delayed(trial)(case, seed) for seed in range(trials))
        by_method = pd.DataFrame([row for rows in results for row in rows]).groupby(
            "method", sort=False
        )
        means, solved = by_method.mean(), by_method["paid"].count()
        print(f"### {name}, target {case.target:.0%}\n")
        print("| Method | Solved | Protection | Test risk | At equal risk |\n|---|--:|--:|--:|--:|")
        for method, row in means.iterrows():
            cells = [f"{row.paid:.4g}", f"{row.risk:.2%}", f"{row.equal:.4g}"]
            cells = ["" if "nan" in cell else cell for cell in cells]
            print(f"| {method} | {solved[method]}/{trials} | {' | '.join(cells)} |")
        gap = means.loc[OPEN] / means.loc[list(FIXED)].min() - 1
        print(
            f"\nOpen against best fixed: {gap.paid:+.1%}; at equal risk {gap.equal:+.1%}.\n",
            flush=True,
        )


if __name__ == "__main__":
    main()
