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
BY_COLUMN = {
    "tuned symmetric, by column": {"kind": "symmetric", "spread": "std", "axes": "identity"},
    "tuned asymmetric, by column": {"kind": "asymmetric", "spread": "std", "axes": "identity"},
}
BOTH_AXES = {name: FIXED[name] for name in list(FIXED)[:2]} | BY_COLUMN


class Case(NamedTuple):
    model: Callable[[Any], cp.Problem]
    draw: Callable[[int], tuple[pd.DataFrame, pd.DataFrame]]  # seed -> training and test rows
    target: float
    norm: Any
    fixed: dict[str, dict[str, str]] = FIXED
    trials: int = 40
    best_known: float | None = None


def sampled(
    sampler: Callable[..., pd.DataFrame], seed: int, count: int = 2000
) -> tuple[pd.DataFrame, pd.DataFrame]:
    return sampler(count, seed), sampler(50_000, 1000 + seed)


def standardised_demand(count: int, seed: int) -> pd.DataFrame:
    """exp(z/2) at mean 0 and deviation 1, for ten normals z whose correlations are all 0.3."""
    rng = np.random.default_rng(seed)
    z = 0.3**0.5 * rng.standard_normal((count, 1)) + 0.7**0.5 * rng.standard_normal((count, 10))
    return pd.DataFrame((np.exp(z / 2 - 1 / 8) - 1) / np.expm1(1 / 4) ** 0.5)


def lognormals(count: int, seed: int) -> pd.DataFrame:
    return pd.DataFrame(np.random.default_rng(seed).lognormal(0, 0.6, (count, 5)))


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


def unequal_costs(own: Any) -> cp.Problem:
    """Stock ten items, whose costs run from 1 to 100, to meet all demands at once."""
    stock = cp.Variable(10)
    return cp.Problem(cp.Minimize(np.geomspace(1, 100, 10) @ stock), [stock >= rx.Uncertain(own)])


def band(own: Any) -> cp.Problem:
    """The narrowest band that holds every column."""
    value = rx.Uncertain(own)
    low, high = cp.Variable(value.size), cp.Variable(value.size)
    return cp.Problem(cp.Minimize(cp.sum(high - low)), [low <= value, value <= high])


def cases() -> Iterator[tuple[str, Case]]:
    paper, examples = rx.DNorm(1.5), rx.examples
    # The nominal solution of the numerical example already fails less than 5% of the time.
    numerical = partial(sampled, examples.numerical_data)
    yield "Numerical example", Case(lambda s: examples.numerical(s).problem, numerical, 0.02, paper)
    reactor = partial(sampled, examples.reactor_data)
    yield "Reactor", Case(lambda s: examples.reactor(s).problem, reactor, 0.05, paper)
    demand = partial(sampled, standardised_demand, count=1000)
    yield "Unequal costs", Case(unequal_costs, demand, 0.05, 2, BOTH_AXES, 12, best_known=837)
    two_sided = partial(Case, band, target=0.1, norm=2, fixed=BOTH_AXES, trials=12)
    yield "Band about five lognormals", two_sided(partial(sampled, lognormals))
    if (folder := data_folder()) is None:
        print("ROCVX_DATA is not set, so the river and bike cases are skipped.\n")
        return
    flows = pd.read_csv(folder / "usgs_monthly_streamflow_cms.csv", index_col=0).iloc[:-1]
    rivers = partial(shuffled, 100 * flows / flows.mean())
    hours = pd.read_csv(folder / "hour.csv")
    rentals, casual = (
        partial(shuffled, hours.pivot(index="dteday", columns="hr", values=v).loc[:, 7:22].dropna())
        for v in ("cnt", "casual")
    )
    yield "River flows", Case(firm_supply, rivers, 0.1, 2)
    yield "Bike demand", Case(shifts, rentals, 0.1, 2)
    yield "Band about river flows", two_sided(rivers)
    yield "Band about casual riders", two_sided(casual)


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
    tuned = {name: {"axes": "pca", "norm": case.norm, **own} for name, own in case.fixed.items()}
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
        rows.append(
            {"method": name, "paid": paid, "risk": risk, "equal": level, "nominal": nominal}
        )
    return rows


def show(name: str, case: Case, results: list[list[dict[str, Any]]]) -> None:
    by_method = pd.DataFrame([row for rows in results for row in rows]).groupby(
        "method", sort=False
    )
    means, solved = by_method.mean(), by_method["paid"].count()
    print(f"### {name}, target {case.target:.0%}\n")
    print("| Method | Solved | Protection | Test risk | At equal risk |\n|---|--:|--:|--:|--:|")
    for method, row in means.iterrows():
        cells = [f"{row.paid:.4g}", f"{row.risk:.2%}", f"{row.equal:.4g}"]
        cells = ["" if "nan" in cell else cell for cell in cells]
        print(f"| {method} | {solved[method]}/{len(results)} | {' | '.join(cells)} |")
    own = means.loc[OPEN]
    gap = own / means.loc[list(case.fixed)].min() - 1
    print(f"\nOpen against best fixed: {gap.paid:+.1%}; at equal risk {gap.equal:+.1%}.")
    if case.best_known:
        gap = (own + own.nominal) / case.best_known - 1
        print(f"Open against best known: {gap.paid:+.1%}; at equal risk {gap.equal:+.1%}.")
    print(flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, help="by default 40 or 12, as the case has it")
    parser.add_argument("--only", default="", help="part of the name of the cases to run")
    parser.add_argument("--jobs", type=int, default=-1)
    asked = parser.parse_args()
    for name, case in cases():
        if asked.only.lower() in name.lower():
            seeds = range(asked.trials or case.trials)
            show(name, case, Parallel(asked.jobs)(delayed(trial)(case, seed) for seed in seeds))


if __name__ == "__main__":
    main()
