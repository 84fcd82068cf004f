"""Service levels with data: each has its own radius, and all are certified together."""

import copy
import pickle

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import rocvx as rx
from benchmarks import levels as study
from benchmarks.levels import PRODUCTS, demand_history

HISTORY, FUTURE = demand_history(1500, 0), demand_history(20_000, 1)
SHAPE = {"kind": "asymmetric", "axes": "identity", "spread": "std", "norm": 2}


def shop(own=None, order=PRODUCTS.index, unit=1.0, **attributes):
    demand = rx.Uncertain(own or rx.fit(unit * HISTORY), "demand")
    stock = rx.Variable(order, name="stock", **attributes)
    served = rx.probability(stock >= demand, each=True) >= PRODUCTS.level[::-1]
    return cp.Problem(cp.Minimize(stock @ PRODUCTS.price), [served]), demand, stock


def order_statistics(data, levels, confidence):
    """The least observation that exceeds each quantile with this confidence."""
    ranks = stats.binom(len(data), levels).ppf(confidence).astype(int)
    return pd.Series(np.sort(data, axis=0)[ranks, np.arange(len(levels))], data.columns)


@pytest.mark.parametrize("unit", [1, 1e-5, 1e7])
def test_each_row_gets_its_order_statistic_in_any_units_and_order(unit, solver):
    problem, _, stock = shop(order=["eggs", "flour", "bread", "milk"], unit=unit)
    tuned = rx.tune(problem, unit * HISTORY.iloc[:, ::-1], solver=solver)
    wanted = order_statistics(HISTORY, PRODUCTS.level, 1 - 0.05 / 4)
    assert (stock.to_pandas() / unit).to_dict() == pytest.approx(wanted.to_dict(), rel=1e-6)
    lines = tuned.levels.set_index("row").loc[PRODUCTS.index]
    assert list(lines) == ["constraint", "level", "radius", "violation", "violation_upper"]
    assert lines.level.equals(PRODUCTS.level) and "bread" in lines.constraint.bread
    assert lines.violation.tolist() == pytest.approx((HISTORY > wanted).mean().tolist())
    assert (lines.violation < lines.violation_upper).all()
    assert (lines.violation_upper <= 1 - lines.level).all()
    assert np.isnan([tuned.violation, tuned.violation_upper]).all() and "milk" in repr(tuned)


def test_whole_stocks_stop_at_the_order_statistic():
    counts = HISTORY.round()
    problem, _, stock = shop(integer=True)
    rx.tune(problem, counts)
    assert stock.to_pandas().equals(order_statistics(counts, PRODUCTS.level, 1 - 0.05 / 4))


def test_four_products_are_cheap_and_all_their_levels_hold():
    costs, held = zip(*(study.trial(study.four_products, seed) for seed in range(40)), strict=True)
    assert np.mean(costs) <= 2250 and sum(held) >= 36


@pytest.mark.filterwarnings("ignore:More rows would buy")
@pytest.mark.parametrize("model, seeds", [(study.shared_capacity, 10), (study.shared_yields, 3)])
def test_coupled_levels_hold_and_cost_less_than_the_strictest_for_all(model, seeds):
    costs, held = zip(*(study.trial(model, seed) for seed in range(seeds)), strict=True)
    assert sum(held) >= seeds - 1 and max(costs) < 0.95 * study.trial(model, 0, each=False)[0]


def mixed():
    """A level for each row, a joint one, and a row outside both."""
    problem, demand, stock = shop()
    floor, space = rx.Variable(PRODUCTS.index, name="floor"), cp.Variable(name="space")
    rows = [*problem.constraints, rx.probability(floor >= 0.8 * demand, space >= 0) >= 0.97]
    cost = problem.objective.expr + floor.sum() + space
    return cp.Problem(cp.Minimize(cost), [*rows, demand.sum() <= space]), stock, floor, space


def test_other_rows_keep_the_violation_and_evaluate_measures_each_level():
    problem, stock, floor, space = mixed()
    tuned, found = rx.tune(problem, HISTORY, 0.2, **SHAPE), rx.evaluate(problem, FUTURE)
    each = (FUTURE > stock.to_pandas()).mean().tolist()
    together = (0.8 * FUTURE > floor.to_pandas()).any(axis=1).mean()
    assert found.levels.violation.tolist() == pytest.approx([*each, together])
    assert list(found.levels) == ["constraint", "level", "violation", "violation_upper", "row"]
    assert (found.levels.violation < 1 - found.levels.level).all()
    assert 0.14 < found.violation == (FUTURE.sum(axis=1) > space.value).mean() < 0.2
    assert tuned.violation < tuned.violation_upper <= 0.2 and tuned.radius == tuned.set.radius
    assert tuned.levels.radius.nunique() == 5
    with pytest.raises(rx.UnsupportedError, match="lets its rows fail"):
        rx.worst_case(problem.constraints[0])
    assert rx.report(problem).worst_case_slack.abs().sort_values().iloc[8] < 1e-4


def test_the_tuned_set_repeats_the_solve_and_no_other_plain_set_does():
    problem, *_ = mixed()
    tuned = rx.tune(problem, HISTORY, **SHAPE)
    for own in tuned.set, pickle.loads(pickle.dumps(tuned.set)), tuned.set & rx.Box(0, np.inf):
        assert rx.solve(problem, over=own) == pytest.approx(tuned.objective)
    assert rx.solve(mixed()[0], over=tuned.set) == pytest.approx(tuned.objective)
    assert rx.solve(copy.deepcopy(problem), over=tuned.set) == pytest.approx(tuned.objective)
    assert rx.robust(problem, over=tuned.set).solve() == pytest.approx(tuned.objective)
    with pytest.raises(rx.UnsupportedError, match="rx.tune"):
        rx.solve(problem)
    demand, x = rx.Uncertain(tuned.set), cp.Variable()
    with pytest.raises(rx.SetError, match="other service levels"):
        rx.solve(cp.Problem(cp.Minimize(x), [rx.probability(x >= demand.sum()) >= 0.5]))


def test_radii_follow_their_rows_into_a_model_with_another_order():
    tuned = rx.tune(shop()[0], HISTORY)
    problem, _, _ = shop(order=PRODUCTS.index[::-1])
    assert rx.solve(problem, over=tuned.set) == pytest.approx(tuned.objective)


@pytest.mark.parametrize("rule", ["affine", "split"])
def test_a_rule_serves_levels_with_different_radii(rule):
    data = HISTORY[["bread", "milk"]][:800]
    demand, early = rx.Uncertain(rx.fit(data, axes="identity")), cp.Variable(2, nonneg=True)
    late = rx.Adjustable(2, demand, rule=rule)
    rows = [
        rx.probability(early + late >= demand) >= 0.95,
        rx.probability(late >= 0, late <= 30) >= 0.8,
    ]
    problem = cp.Problem(cp.Minimize(cp.sum(early) + 1.5 * rx.nominal(cp.sum(late))), rows)
    tuned, future = rx.tune(problem, data, **SHAPE), FUTURE[data.columns]
    made = np.asarray(late.at(future))
    short = (early.value + made < future - 1e-6).any(axis=1).mean()
    outside = ((made < -1e-6) | (made > 30 + 1e-6)).any(axis=1).mean()
    assert short <= 0.05 and outside <= 0.2
    assert rx.evaluate(problem, future).levels.violation.tolist() == pytest.approx(
        [short, outside], abs=1e-3
    )
    assert rx.solve(problem, over=tuned.set) == pytest.approx(tuned.objective, rel=1e-5)


def test_an_expectation_beside_the_levels_leaves_no_other_violation():
    problem, demand, stock = shop()
    waste = rx.robust(cp.Minimize(rx.expectation((stock - demand).sum())), rx.Empirical(HISTORY))
    both = cp.Problem(waste, problem.constraints)
    tuned = rx.tune(both, HISTORY)
    assert np.isnan([tuned.violation, rx.evaluate(both, FUTURE).violation]).all()
    assert tuned.levels.radius.tolist() == rx.tune(problem, HISTORY).levels.radius.tolist()


def test_a_level_over_a_sample_is_tuned_over_a_fitted_set():
    problem, _, stock = shop(rx.Empirical(HISTORY))
    rx.solve(problem)
    rates = rx.evaluate(problem, HISTORY).levels.violation
    assert rates.tolist() == pytest.approx((1 - PRODUCTS.level).tolist())
    assert rx.tune(problem, HISTORY).objective == pytest.approx(
        rx.tune(shop()[0], HISTORY).objective
    )


def test_too_few_rows_names_the_level_and_a_number_that_suffices():
    problem, *_ = shop()
    with pytest.raises(rx.DataError, match=r"level 0.99 of `.*\[bread\]`.* at least 447 rows"):
        rx.tune(problem, HISTORY[:446])
    assert rx.tune(problem, HISTORY[:447]).levels.violation[0] == 0


def test_what_cannot_be_certified_is_named():
    problem, demand, stock = shop()
    for rows, message in [
        ([rx.probability(stock >= demand) >= 1], "always holds"),
        ([*problem.constraints, stock.sum() <= 500], "infeasible at the radii"),
    ]:
        with pytest.raises(rx.DataError, match=message):
            rx.tune(cp.Problem(problem.objective, rows), HISTORY)
    cut, *_ = shop(rx.fit(HISTORY) & rx.Box(0, [150, 999, 999, 999]))
    with pytest.raises(rx.DataError, match=r"\[bread\]`: at any radius"):
        rx.tune(cut, HISTORY)


def test_compare_certifies_or_measures_the_levels_of_each_line():
    problem, _, stock = shop()
    result = rx.compare(problem, HISTORY, test=FUTURE)
    assert result.table.objective.tolist() == pytest.approx(
        [rx.tune(problem, HISTORY).objective] * 2
    )
    assert result.table.violation.isna().all() and "eggs" in repr(result)
    swept = rx.compare(problem, HISTORY, test=FUTURE, kinds="symmetric", radius=[1, 2])
    for each in result, swept:
        for line, solution in enumerate(each.solutions):
            rates = (FUTURE > solution[stock]).mean().tolist()
            assert each.levels.loc[line].violation.tolist() == pytest.approx(rates)
    assert swept.levels.radius.tolist() == [1] * 4 + [2] * 4 and len(swept.plot().lines) == 1
    swept.solutions[1].load()
    assert rx.evaluate(problem, FUTURE).levels.violation.tolist() == pytest.approx(rates)
    plt.close("all")


def test_a_backtest_tracks_each_level_by_its_own_failures():
    data = HISTORY[["bread", "milk"]][:500] * np.linspace(1, 1.3, 500)[:, None]
    demand, stock = rx.Uncertain(rx.fit(data)), rx.Variable(data.columns, name="stock")
    served = rx.probability(stock >= demand, each=True) >= {"milk": 0.7, "bread": 0.95}
    problem = cp.Problem(cp.Minimize(stock.sum()), [served])
    past = rx.backtest(problem, data, start=200, refit=150)
    short = data[200:] > past.decisions[stock]
    assert (past.level_failed.to_numpy() == short).all(axis=None)
    assert ((past.level_radii.diff()[1:] > 0).to_numpy() == short[:-1]).all(axis=None)
    assert past.levels.violation.tolist() == pytest.approx([0.05, 0.3], abs=0.02)
    assert np.isnan(past.violation) and past.table.failed.isna().all() and "milk" in repr(past)
    rx.solve(problem, over=past.set)
    reach = [
        past.set.replace(radius=r).support(y)
        for r, y in zip(past.levels.radius, np.eye(2), strict=True)
    ]
    assert stock.value == pytest.approx(reach)
    assert [line.get_label() for line in past.plot()[1].lines[::2]] == ["level 0.7", "level 0.95"]
    walked = rx.compare(problem, data, split="walk", kinds="asymmetric", start=480)
    assert (walked.levels.violation_upper > walked.levels.violation).all()
    plt.close("all")


def test_bikes_meet_the_rush_hours_on_99_percent_of_days_and_the_rest_on_90(data_folder):
    rates = study.bikes(data_folder).levels.violation
    assert rates.tolist() == pytest.approx([0.01, 0.1], abs=0.015)


@pytest.mark.parametrize("change", [{"radius": 5}, {"norm": 1}])
def test_a_tuned_set_under_another_size_no_longer_answers_for_its_levels(change):
    problem, _, _ = shop()
    tuned = rx.tune(problem, HISTORY, **SHAPE)
    with pytest.raises(rx.UnsupportedError, match=r"rx\.tune"):
        rx.solve(problem, over=tuned.set.replace(**change))
    assert rx.solve(problem, over=tuned.set.replace()) == pytest.approx(tuned.objective)


def test_a_saved_set_knows_its_levels_under_new_default_names_and_takes_no_others(tmp_path):
    data = HISTORY[:200].to_numpy()

    def model(rows=lambda x, z: x >= np.tile(np.arange(4.0), (2, 1)) @ z, size=2):
        x, z = cp.Variable(size), rx.Uncertain(rx.fit(data))
        return cp.Problem(cp.Minimize(cp.sum(x)), [rx.probability(rows(x, z)) >= 0.7])

    tuned = rx.tune(model(), data, **SHAPE)
    rx.save(tuned.set, tmp_path / "set.json")
    saved = rx.load(tmp_path / "set.json")
    assert rx.solve(model(), over=saved) == pytest.approx(tuned.objective)
    for other in [
        model(lambda x, z: x <= np.tile(np.arange(4.0), (2, 1)) @ z),
        model(lambda x, z: x >= np.tile(np.arange(4.0)[::-1], (2, 1)) @ z),
        model(size=()),
    ]:
        with pytest.raises(rx.SetError, match="other service levels"):
            rx.solve(other, over=saved)


def test_report_names_the_rows_of_tuned_levels_and_diagnose_shrinks_their_sets():
    problem, demand, stock = shop()
    tuned = rx.tune(problem, HISTORY)
    assert rx.report(problem).row.tolist() == list(PRODUCTS.index)
    assert rx.diagnose(problem).max_scale == 1
    halfway = (stock.to_pandas().milk + tuned.set.center.milk) / 2
    tight = cp.Problem(problem.objective, [*problem.constraints, stock["milk"] <= halfway])
    for _ in "as tuned", "as solved":
        found = rx.diagnose(tight)
        assert found.max_scale == pytest.approx(0.5, abs=1e-5) and len(found.conflicts) == 2
        assert found.critical[demand].milk == pytest.approx(halfway, rel=1e-4)
        assert rx.solve(tight, over=tuned.set) == np.inf
