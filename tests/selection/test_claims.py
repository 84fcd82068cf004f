"""The tools that take data claim only what they measured, over the sets that they fitted."""

import cvxpy as cp
import joblib
import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import rocvx as rx
from rocvx.tables.reading import read_table

SHAPE = {"kind": "asymmetric", "axes": "identity", "spread": "std"}


@pytest.fixture
def covered(history):
    demand, stock = rx.Uncertain(rx.fit(history)), cp.Variable(3)
    return cp.Problem(cp.Minimize(cp.sum(stock)), [stock >= demand]), demand, stock


def test_a_nominal_model_gets_no_certificate_and_no_violation(covered, history):
    plain = rx.nominal(covered[0])
    for refused in rx.tune, lambda *given: rx.compare(*given, violation=0.1):
        with pytest.raises(rx.UnsupportedError, match="rx.nominal"):
            refused(plain, history)
    rx.solve(plain)
    for measure in (
        lambda: rx.evaluate(plain, history).violation,
        lambda: rx.backtest(plain, history, start=-3).violation,
        lambda: rx.compare(plain, history, radius=1).table.violation,
    ):
        with pytest.warns(UserWarning, match="rx.nominal"):
            assert np.isnan(measure()).all()
    assert rx.evaluate(covered[0], history).violation > 0.6
    assert rx.backtest(covered[0], history, start=-40, radius=0).violation > 0.6


def test_a_nominal_row_beside_robust_ones_is_named(covered, history):
    problem, demand, stock = covered
    rows = [stock[0] >= demand.iloc[0], rx.nominal(stock >= demand)]
    part = cp.Problem(problem.objective, rows)
    for tool, options in (rx.tune, {"norm": 2, **SHAPE}), (rx.backtest, {"start": -3}):
        with pytest.warns(UserWarning, match="says nothing of .*nominal"):
            tool(part, history, 0.1, **options)
    assert rx.evaluate(part, history).table.violation.isna().tolist() == [False, True]
    usual = cp.Problem(cp.Minimize(rx.nominal(cp.sum(stock - demand))), problem.constraints)
    assert rx.tune(usual, history, 0.1, norm=2, **SHAPE).violation_upper <= 0.1


@pytest.mark.parametrize("shifts", [(0, -1, -2), (2, 1, 0), (0, -7)])
@pytest.mark.parametrize("whole", [False, True])
def test_rows_of_overlapping_windows_are_noticed(shifts, whole, rng):
    load = pd.Series(rng.poisson(5, 200) if whole else rng.normal(100, 10, 200))
    rows = pd.concat({k: load.shift(k) for k in shifts}, axis=1).dropna().drop(50)
    x = cp.Variable(len(shifts))
    problem = cp.Problem(cp.Minimize(cp.sum(x)), [x >= rx.Uncertain(rx.fit(rows))])
    with pytest.warns(UserWarning, match="overlap.*horizon="):
        rx.backtest(problem, rows, start=-1)
    with pytest.warns(UserWarning, match="overlap"):
        rx.tune(problem, rows, 0.3, norm=2, **SHAPE)


def test_repeated_values_are_no_overlap(rng):
    coins, weekend = rng.integers(0, 2, (100, 30)), np.arange(100) % 7 > 4
    rows = np.column_stack([coins, coins[:, 0], np.zeros(100), weekend, np.roll(weekend, 1)])
    assert rx.fitting.guarantees.overlap_note([read_table(rows)]) is None


@pytest.mark.parametrize("given", [pd.Series({"north": 0.01, "south": 0.1}), {"north": 0.01}])
def test_a_risk_for_each_label_is_refused_and_points_to_probability(covered, history, given):
    for tool in rx.tune, rx.backtest, rx.compare:
        with pytest.raises(rx.DataError, match="rx.probability"):
            tool(covered[0], history, violation=given)
    with pytest.raises(rx.DataError, match="pass a list"):
        rx.compare(covered[0], history, radius=given)
    assert len(rx.compare(covered[0], history, radius=pd.Series([1.0, 2.0])).table) == 4


@pytest.mark.parametrize(
    "rule, mask, options",
    [("exact", None, {"norm": 1}), ("split", "present", {"axes": "identity"})],
)
def test_a_rule_need_suit_only_the_sets_that_are_fitted(rule, mask, options, rng):
    data, x = rng.normal(10, 2, (150, 2)), cp.Variable(2)
    y = rx.Adjustable(2, z := rx.Uncertain(rx.fit(data)), mask, rule=rule)
    problem = cp.Problem(cp.Minimize(cp.sum(x) + 1.5 * cp.sum(y)), [x + y >= z, y >= 0])
    with pytest.raises(rx.UnsupportedError):
        rx.solve(problem)
    line = rx.compare(problem, data, test=data, kinds="asymmetric", radius=1, **options).table
    assert line.objective[0] == pytest.approx(
        rx.solve(problem, over=rx.fit(data, radius=1, **options))
    )
    past = rx.backtest(problem, data, start=-1, radius=1, **options)
    own = rx.fit(data[:-1], radius=1, **options)
    assert past.objective == pytest.approx(rx.solve(problem, over=own))
    tuned = rx.tune(problem, data, 0.3, **{**SHAPE, "norm": 2, **options})
    assert tuned.objective == pytest.approx(rx.solve(problem, over=tuned.set))


def test_workers_take_a_lambda(covered, history):
    options = {"start": -2, "features": history.shift(1).bfill(), "radius": 1}
    options["predictor"] = make_pipeline(FunctionTransformer(lambda X: 2 * X), Ridge())
    with joblib.parallel_config(backend="threading"):  # which is sent copies, as processes are
        shared = rx.backtest(covered[0], history, n_jobs=2, **options)
    pd.testing.assert_frame_equal(shared.table, rx.backtest(covered[0], history, **options).table)
