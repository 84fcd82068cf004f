import pickle

import cvxpy as cp
import joblib
import numpy as np
import pandas as pd
import pytest

import rocvx as rx


def test_each_row_is_a_fit_a_solve_and_an_evaluation(depot, history):
    train, test = history[:400], history[400:]
    result = rx.compare(
        depot.problem,
        train,
        test=test,
        norm=[2, "inf", rx.DNorm(2)],
        coverage=[0.5, 0.9],
        spread="quantile",
    )
    assert list(result.table) == [
        "kind",
        "norm",
        "radius",
        "status",
        "objective",
        "coverage",
        "violation",
        "violation_upper",
        "realized",
    ]
    assert len(result.table) == 12
    for i, row in result.table.iterrows():
        own = rx.fit(train, row.kind, norm=row.norm, coverage=[0.5, 0.9][i % 2], spread="quantile")
        problem = rx.robust(depot.problem, own)
        assert (row.radius, row.objective) == pytest.approx((own.radius, problem.solve()))
        found = rx.evaluate(problem, test)
        assert (row.coverage, row.violation) == (own.coverage(test), found.violation)
        assert row.violation_upper == found.violation_upper
        assert result.solutions[i]["stock"] == pytest.approx(depot.stock.value)


def test_the_callers_problem_is_left_as_it_was(depot, history):
    value = depot.problem.solve()
    before = depot.stock.value.copy(), depot.capacity.dual_value, depot.cover.dual_value.copy()
    table = rx.compare(depot.problem, history, radius=[1, 1000]).table
    assert list(table.status) == ["optimal", "infeasible"] * 2
    assert table.objective.isna().tolist() == [False, True] * 2
    assert set(table.norm) == {rx.DNorm(1.5)}
    after = depot.stock.value, depot.capacity.dual_value, depot.cover.dual_value
    assert all(map(np.array_equal, before, after))
    assert (depot.problem.status, depot.problem.value) == ("optimal", value)


def test_the_default_sweep_traces_cost_against_risk(depot, history):
    for _, rows in rx.compare(depot.problem, history).table.groupby("kind"):
        assert rows.objective.is_monotonic_increasing and rows.violation.is_monotonic_decreasing
        assert rows.violation.max() > 0.4 and rows.violation.min() < 0.02


def test_at_equal_risk_the_asymmetric_set_loses_its_apparent_edge():
    problem, data = rx.examples.reactor().problem, rx.examples.reactor_data(4000)
    test = rx.examples.reactor_data(20_000, seed=1)
    by_radius = rx.compare(problem, data, test=test, radius=2).table
    assert by_radius.objective[1] < by_radius.objective[0] - 4
    assert by_radius.violation[1] > 2 * by_radius.violation[0]
    by_risk = rx.compare(problem, data, test=test, violation=0.05).table
    assert by_risk.violation.between(0.03, 0.05).all()
    assert np.ptp(by_risk.objective) < 1


def test_what_cannot_be_certified_is_a_row(depot, history):
    tight = cp.Problem(depot.problem.objective, [depot.cover, cp.sum(depot.stock) <= 200])
    result = rx.compare(tight, history, violation=0.05)
    assert set(result.table.status) == {"uncertified"} and result.solutions == [None, None]


def test_only_the_fitted_part_of_an_intersection_is_refitted(depot, history):
    problem = rx.robust(depot.problem, rx.Box(0, 120) & depot.demand.set)
    result = rx.compare(problem, history, radius=[0.1, 50])
    assert [s[depot.stock].max() for s in result.solutions[1::2]] == pytest.approx([120, 120])
    assert result.solutions[0][depot.stock].max() < 120


def test_refitting_leaves_unlabelled_limits_on_their_own_columns(depot, history):
    backwards = rx.fit(history.iloc[:, ::-1]) & rx.Box(0, [130, 125, 120])
    result = rx.compare(rx.robust(depot.problem, backwards), history, radius=500)
    for solution in result.solutions:
        assert solution[depot.stock] == pytest.approx([120, 125, 130])


def test_each_of_several_uncertains_gets_its_own_set(history):
    north, rest = (
        rx.Uncertain(rx.fit(history.north), "north"),
        rx.Uncertain(rx.fit(history[["east", "south"]])),
    )
    t = cp.Variable()
    table = rx.compare(
        cp.Problem(cp.Minimize(t), [north + cp.sum(rest) <= t]),
        history,
        test=history,
        coverage=0.95,
    ).table
    assert table.objective[1] == pytest.approx(north.set.support(1) + rest.set.support([1, 1]))


def test_parallel_results_equal_serial_ones(history, capsys):
    share, x = rx.Uncertain(rx.fit(history, norm=rx.DNorm(1.5))), cp.Variable(3)
    problem = rx.robust(cp.Problem(cp.Maximize([4, 2, 1] @ x), [share @ x <= 100, x >= -1]))
    options = {"kinds": "asymmetric", "radius": [0.5, 1, 2]}
    serial = rx.compare(problem, history, **options).table
    assert not capsys.readouterr().err
    pd.testing.assert_frame_equal(
        rx.compare(problem, history, n_jobs=2, progress=True, **options).table, serial
    )
    assert "/3" in capsys.readouterr().err
    tuned = [
        rx.tune(problem, history, 0.1, norm=1, spread="std", n_jobs=n).objective for n in (None, 2)
    ]
    assert tuned[0] == pytest.approx(tuned[1])


@pytest.mark.filterwarnings("ignore")  # Dask's own, as it starts and stops
def test_a_dask_cluster_serves_as_well(depot, history):
    distributed = pytest.importorskip("distributed")
    serial = rx.compare(depot.problem, history).table
    local = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with distributed.Client(**local), joblib.parallel_config(backend="dask"):
        pd.testing.assert_frame_equal(rx.compare(depot.problem, history, n_jobs=-1).table, serial)


def test_river_flows_end_to_end(data_folder):
    flows = pd.read_csv(data_folder / "usgs_monthly_streamflow_cms.csv", index_col=0).iloc[:-1]
    flow, capacity = rx.Uncertain(rx.fit(flows)), cp.Variable(4)
    problem = cp.Problem(cp.Minimize(cp.sum(capacity)), [rx.robust(flow <= capacity)])
    result = rx.compare(problem, flows, norm=[2, rx.DNorm(1.5), np.inf], coverage=0.9)
    assert list(result.table.status) == ["optimal"] * 6
    assert (result.table.violation <= 1 - result.table.coverage).all()
    assert "autocorrelated" in repr(result)


def test_a_solution_can_be_loaded_into_the_variables(depot, history):
    result = rx.compare(depot.problem, history, test=history, radius=2)
    result.solutions[1].load()
    assert rx.evaluate(depot.problem, history).violation == result.table.violation[1] > 0
    assert depot.problem.value == result.table.objective[1]
    assert rx.report(depot.problem).worst_case_slack.abs().max() < 1e-5
    assert pickle.loads(pickle.dumps(result)).solutions[1]["stock"] == pytest.approx(
        depot.stock.value
    )


def test_what_compare_would_have_to_guess_is_refused(depot, history):
    mixed = cp.Problem(depot.problem.objective, [depot.cover, rx.robust(depot.cover, norm=1)])
    with pytest.raises(rx.SetError, match="different norms"):
        rx.compare(mixed, history)
    limits = rx.robust(depot.problem, rx.Box(0, 200) & rx.Polyhedron([1, 1, 1], 300))
    with pytest.raises(rx.UnsupportedError, match="which part"):
        rx.compare(limits, history)
