import cvxpy as cp
import joblib
import numpy as np
import pandas as pd
import pytest

import rocvx as rx


@pytest.mark.parametrize(
    "source, options",
    [
        (None, {"refit": 7}),
        (None, {"refit": 1, "window": 20, "adapt": False, "start": 115}),
        ("features", {"refit": "MS"}),
        ("features", {"refit": 20, "n_jobs": 2}),
        ("forecast", {"refit": 10, "adapt": False}),
    ],
)
def test_no_decision_depends_on_its_own_observation_or_a_later_row(shop, source, options):
    def walked(data, features, forecast):
        known = {"features": features, "forecast": forecast}
        known = {source: known[source]} if source else {}
        with joblib.parallel_config(backend="threading"):
            return rx.backtest(shop.problem, data, 0.2, **{"start": 100, **options}, **known)

    row = 120  # the first of a block, where a refit could see it
    data, features, forecast = (each.copy() for each in (shop.data, shop.features, shop.expected))
    data.iloc[row:] *= 1.7
    data.iloc[-1] *= -0.1  # a logarithm is no longer possible
    forecast.iloc[row + 1 :] *= 0.5
    features.iloc[row + 1 :, 0], features.iloc[row + 1 :, 1] = "strike", 35.0
    before, after = (
        walked(shop.data, shop.features, shop.expected),
        walked(data, features, forecast),
    )
    day, next_day = data.index[row : row + 2]
    first, second = before.decisions["stock"], after.decisions["stock"]
    pd.testing.assert_frame_equal(first[:day], second[:day], check_exact=True)
    assert (first[next_day:] != second[next_day:]).all(axis=None)


def test_workers_do_not_change_the_result(shop):
    alone, shared = (
        rx.backtest(shop.problem, shop.data, start=120, features=shop.features, n_jobs=n_jobs)
        for n_jobs in (None, 2)
    )
    pd.testing.assert_frame_equal(alone.table, shared.table)
    tomorrow = {"day": "weekend", "heat": 20}
    assert alone.set.given(tomorrow).support([1, 1]) == pytest.approx(
        shared.set.given(tomorrow).support([1, 1])
    )


def test_the_failure_rate_returns_to_the_target_after_a_sudden_shift(capacity, rng):
    load = np.r_[rng.normal(100, 5, 200), rng.normal(130, 15, 600)]
    options = {"violation": 0.1, "start": 150, "refit": 10_000}  # so only the radius can react
    failed = rx.backtest(capacity(), load, **options).table.failed
    assert failed.loc[200:230].mean() > 0.5
    assert failed.loc[300:].mean() == pytest.approx(0.1, abs=0.015)
    assert rx.backtest(capacity(), load, adapt=False, **options).violation > 0.8


@pytest.mark.parametrize("kind", ["ramp", "bursts", "calm and then wild"])
def test_the_stated_bound_on_failures_holds_on_any_sequence(capacity, rng, kind):
    steps = np.arange(240)
    later = {
        "ramp": steps / 4,
        "bursts": 40.0 * (steps % 30 < 4) * rng.random(240),
        "calm and then wild": np.where(steps < 180, -3.0, 20 + rng.random(240)),
    }[kind]
    first = rng.normal(size=60)
    past = rx.backtest(
        capacity(), np.r_[first, later], 0.1, start=60, refit=10_000, kind="symmetric"
    )
    safe, start = (later.max() - first.mean()) / first.std(ddof=1), past.table.radius.iloc[0]
    excess = past.table.failed.cumsum() - 0.1 * (steps + 1)
    assert 0 < excess.max() <= 1 + 10 * np.log((safe + 1) / (start + 1))


def test_the_first_radius_is_that_at_which_past_decisions_held(capacity, rng):
    load = rng.gamma(2, 10, 301)
    past = rx.backtest(capacity(), load, 0.1, start=-1)
    assert (load[50:300] > past.objective).mean() == pytest.approx(0.1, abs=0.01)


def test_the_radius_rises_after_a_failure_and_falls_after_a_success(shop):
    table = rx.backtest(shop.problem, shop.data, 0.2, start=100).table
    assert table.failed.any()
    assert (table.radius.diff().shift(-1).dropna() > 0).equals(table.failed.iloc[:-1])


def test_an_infeasible_row_takes_the_largest_feasible_radius(capacity, rng):
    load, limit = pd.Series(rng.normal(100, 10, 130)), cp.Parameter(name="limit")
    limits = pd.Series(200.0, load.index)
    limits[[110, 120]] = 105.0, 50.0
    with (
        pytest.warns(UserWarning, match="largest feasible radius"),
        pytest.warns(UserWarning, match="1 of 30 rows, first at 120, have no decision"),
    ):
        past = rx.backtest(capacity(limit=limit), load, start=100, inputs={limit: limits})
    reduced, lost = past.table.loc[110], past.table.loc[120]
    assert reduced.status == "reduced_radius" and 104.95 < reduced.objective <= 105
    assert lost.status == "infeasible" and lost.failed and np.isnan(lost.objective)
    assert past.decisions["held"].loc[120].isna().all()
    assert (past.table.drop([110, 120]).status == "optimal").all()
    assert "reduced_radius: 1" in repr(past) and limit.value is None


def test_failures_that_no_radius_prevents_do_not_drive_it_up_without_end(capacity, rng):
    load = np.r_[rng.normal(100, 5, 60), rng.normal(140, 1, 45)]
    with pytest.warns(UserWarning, match="largest feasible"):
        past = rx.backtest(capacity(limit=115), load, start=60, refit=1000, kind="symmetric")
    assert past.violation == 1 and past.radius < 3 * (past.table.radius.max() + 1)


@pytest.mark.parametrize(
    "name, lowest, highest, limit",
    [
        ("River supply", 0.04, 0.06, 44),
        ("Bike shifts", 0, 0.07, 2600),
        ("German load", 0.04, 0.06, 1390),
    ],
)
def test_real_series_meet_their_targets(data_folder, name, lowest, highest, limit):
    from benchmarks.walk import CASES, walked

    past = walked(CASES[name](data_folder))
    assert lowest <= past.violation <= highest
    assert past.objective >= limit if name == "River supply" else past.objective <= limit
