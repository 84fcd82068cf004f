import pickle
import time

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import rocvx as rx
from rocvx.selection.backtest.journal import Journal


def test_the_table_and_decisions_tell_the_same_story(shop):
    past = rx.backtest(shop.problem, shop.data, 0.2, start="2021-04-01", features=shop.features)
    table, stock, later = past.table, past.decisions[shop.stock], shop.data["2021-04":]
    assert list(table.columns) == ["radius", "status", "objective", "realized", "failed"]
    assert table.index.equals(later.index)
    assert table.failed.equals((later > stock).any(axis=1))
    assert table.objective.tolist() == pytest.approx(stock.sum(axis=1).tolist())
    assert past.violation == table.failed.mean() == pytest.approx(0.2, abs=0.07)
    assert past.realized == pytest.approx(table.realized.mean())
    assert 0 < past.coverage <= 1 - past.violation
    assert past.objective < 0.7 * rx.backtest(shop.problem, shop.data, 0.2, start=90).objective
    assert f"{past.violation:.2%}" in repr(past) and "<table" in past._repr_html_()
    assert pickle.loads(pickle.dumps(past)).decisions["stock"].equals(stock)


@pytest.mark.parametrize("adapt", [True, False])
def test_the_last_set_gives_the_decision_that_the_walk_would_make_next(shop, adapt):
    options = {"start": 129, "refit": 10, "features": shop.features, "adapt": adapt}
    whole = rx.backtest(shop.problem, shop.data, **options)
    past = rx.backtest(shop.problem, shop.data[:-1], **options)
    value = rx.solve(shop.problem, over=past.set.given(shop.features.iloc[-1]))
    assert value == pytest.approx(whole.table.objective.iloc[-1])
    assert past.radius == past.set.radius == whole.table.radius.iloc[-1]


def test_the_problem_is_left_as_it_was(shop):
    value, held = rx.solve(shop.problem), shop.stock.value.copy()
    rx.backtest(shop.problem, shop.data, start=-3)
    assert shop.problem.value == value and (shop.stock.value == held).all()


@pytest.mark.parametrize(
    "relabel, start",
    [
        (lambda days: days, 147),
        (lambda days: days, -3),
        (lambda days: days, pd.Timestamp("2021-05-27 12:00")),
        (lambda days: days.tz_localize("Europe/Berlin"), "2021-05-28"),
        (lambda days: days.to_period(), "2021-05-28"),
        (lambda days: days.strftime("%d.%m.%Y"), "28.05.2021"),
        (lambda days: days.strftime("%Y%m%d").astype(int), 20210528),
        (lambda days: pd.MultiIndex.from_arrays([days.year, days.month, days.day]), (2021, 5, 28)),
        (lambda days: [f"day {i}" for i in range(150)], "day 147"),
        (lambda days: range(1000, 1150), 1147),
    ],
)
def test_start_is_a_label_a_date_or_a_position(shop, relabel, start):
    data = shop.data.set_axis(relabel(shop.days))
    past = rx.backtest(shop.problem, data, start=start)
    assert past.table.index.equals(data.index[147:]) and "Backtest" in repr(past)


@pytest.mark.parametrize("refit, days", [("MS", ["04-01", "05-01"]), (30, ["04-21", "05-21"])])
def test_sets_are_refitted_on_schedule(shop, refit, days):
    past = rx.backtest(shop.problem, shop.data, start="2021-03-22", refit=refit, adapt=False)
    changes = past.table.objective.diff().abs() > 1e-6
    assert changes.index[changes].strftime("%m-%d").tolist() == days


def test_a_window_forgets_older_rows(shop):
    past = rx.backtest(shop.problem, shop.data, start=-2, window=40)
    assert past.set.center.tolist() == pytest.approx(shop.data[-40:].mean().tolist())


def test_gaps_in_any_table_can_be_dropped(shop):
    data, features = shop.data.to_numpy().copy(), shop.features.copy()
    data[141, 0], features.iloc[144, 1] = np.nan, np.nan
    past = rx.backtest(shop.problem, data, start=140, features=features, missing="drop")
    assert past.table.index.tolist() == [140, 142, 143, *range(145, 150)]
    kept = shop.data.drop(shop.days[[141, 144]])
    clean = rx.backtest(shop.problem, kept, start=140, features=shop.features)
    assert past.table.objective.tolist() == pytest.approx(clean.table.objective.tolist())


@pytest.mark.parametrize(
    "options, message",
    [
        ({"violation": 5}, "violation must be a share"),
        ({"start": 3}, "Too short a history.*Start later"),
        ({"start": 2021}, "no row's label.*as text"),
        ({"start": "2030"}, "after the last row"),
        ({"start": "soon"}, "start must be a date"),
        ({"start": 0.5}, "start must be a date"),
        ({"refit": 0}, "refit must be"),
        ({"refit": "monthly"}, "refit must be"),
        ({"window": 3}, "window must be"),
        ({"window": "90D"}, "window must be"),
        ({"inputs": {"price": [1]}}, "keys of inputs"),
        ({"inputs": [1]}, "inputs must be"),
        ({"radius": -2}, "radius"),
        ({"predictor": "forest"}, "predictor needs features"),
    ],
)
def test_a_bad_option_is_named(shop, options, message):
    with pytest.raises(rx.RocvxError, match=message):
        rx.backtest(shop.problem, shop.data, **options)


def test_bad_tables_are_named(shop, capacity):
    with pytest.raises(rx.DataError, match="repeated dates, such as 2021-01-05"):
        rx.backtest(shop.problem, pd.concat([shop.data, shop.data[4:5]]))
    with pytest.raises(rx.DataError, match="needs dates in the index"):
        rx.backtest(shop.problem, shop.data.reset_index(drop=True), refit="MS")
    with pytest.raises(rx.DataError, match="Too short a history.*Get more data"):
        rx.backtest(shop.problem, shop.data[:25], features=shop.features)
    limit = cp.Parameter(nonneg=True, name="limit")
    problem, load = capacity(limit=limit), shop.data.ice
    for inputs, message in [
        (None, "'limit' has no value"),
        ({limit: load[5:]}, "`limit` in inputs does not align.*lacks 5"),
        ({limit: load.mask(load > 150)}, "`limit` in inputs has missing values"),
        ({"limit": -load}, "`limit` a value that it cannot take"),
    ]:
        with pytest.raises(rx.DataError, match=message):
            rx.backtest(problem, load, inputs=inputs)


def test_forgotten_or_leaking_features_get_a_warning(shop):
    problem = cp.Problem(
        shop.problem.objective,
        [shop.stock >= rx.Uncertain(rx.fit(shop.data, features=shop.features))],
    )
    with pytest.warns(UserWarning, match="backtest got neither"):
        rx.backtest(problem, shop.data, start=-2)
    with pytest.warns(UserWarning, match="column 'ice' almost perfectly"):
        rx.backtest(problem, shop.data, start=-2, features=shop.features.assign(x=shop.data.ice))


@pytest.mark.parametrize("method", ["auto", "cuts"])
def test_a_time_limit_covers_each_solve_and_not_the_walk(shop, method, monkeypatch):
    steps, clock, record = [], time.monotonic, Journal.record
    monkeypatch.setattr(time, "monotonic", lambda: clock() + 100 * len(steps))
    monkeypatch.setattr(Journal, "record", lambda *given: steps.append(1) or record(*given))
    past = rx.backtest(shop.problem, shop.data, start=-3, radius=1, method=method, time_limit=60)
    assert past.table.status.tolist() == ["optimal"] * len(steps) and len(steps) == 3


def test_the_progress_bar_counts_the_rows(shop, capsys):
    rx.backtest(shop.problem, shop.data, start=-7, progress=True)
    assert "/7" in capsys.readouterr().err


def test_the_plot_shows_plan_outcome_and_failures(shop):
    past = rx.backtest(shop.problem, shop.data, 0.3, start=120, forecast=shop.expected)
    upper, lower = past.plot()
    lines = {line.get_label(): line.get_ydata() for line in upper.lines}
    totals = shop.data[120:].sum(axis=1)
    assert lines["plan"] == pytest.approx(past.table.objective.to_numpy())
    assert lines["outcome"] == pytest.approx(totals.to_numpy())
    assert lines["failed"] == pytest.approx(totals[past.table.failed].to_numpy())
    assert lower.lines[0].get_ydata()[-1] == pytest.approx(past.table.failed[-10:].mean())
    with pytest.raises(rx.DataError, match="place of an uncertain constraint"):
        past.plot(constraint=3)
    plt.close("all")
