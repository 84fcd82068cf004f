"""Backtests that plan several periods, carry out the first, and keep a state."""

import pickle
from types import SimpleNamespace

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import rocvx as rx
from benchmarks import operate
from rocvx.selection.backtest.operation import depends

DAYS = pd.date_range("2022", periods=80)
RNG = np.random.default_rng(0)
HEAT = pd.Series(RNG.uniform(-1, 1, 80), DAYS, name="heat")
USUAL = 100 + 10 * HEAT
LOAD = USUAL + RNG.gamma(2, 5, 80) - 10
PRICES = pd.Series(RNG.uniform(1, 2, 80), DAYS)
SOURCES = {
    "data": {},
    "features": {"features": HEAT},
    "forecast": {"forecast": USUAL},
    "quantiles": {"forecast": {0.1: USUAL - 5 - HEAT, 0.5: USUAL, 0.9: USUAL + 9 + 3 * HEAT}},
}


def store(step=1, horizon=3, rule="affine", linear=False):
    """Make at a daily price, with a store of 40 between output and load."""
    level, price = cp.Parameter(value=20.0, name="level"), cp.Parameter(horizon, nonneg=True)
    load = rx.Uncertain(rx.fit(LOAD, horizon=horizon, axes="identity"), "load")
    if rule == "integer":
        make = cp.Variable(horizon, integer=True, name="make")
    else:
        make = rx.Adjustable(horizon, load, mask="past", rule=rule, name="make")
    held = level + cp.cumsum(make - load)
    smooth = cp.norm1(make - 100) / 3 if linear or rule == "integer" else cp.sum_squares(make) / 300
    rows = [held >= 0, held <= 40 + 60 * (rule == "integer") * np.arange(horizon), make >= 0]
    problem = cp.Problem(cp.Minimize(rx.nominal(price @ make + smooth)), rows)
    options = {
        "horizon": horizon,
        "step": step,
        "inputs": {price: PRICES},
        "state": {level: cp.minimum(cp.pos(held[step - 1]), 40)},
        "cost": price[:step] @ make[:step] + cp.sqrt(cp.abs(held[step - 1])),
        "start": 60,
        "refit": 8,
    }
    return SimpleNamespace(**locals())


@pytest.mark.parametrize("rule, step", [("affine", 1), ("affine", 2), ("split", 2), ("integer", 1)])
def test_states_costs_and_failures_follow_from_the_decisions_and_the_data(rule, step):
    model = store(step, rule=rule)
    past = rx.backtest(model.problem, LOAD, radius=0.8, norm="inf", **model.options)
    assert past.table.index.equals(DAYS[60:78:step]) and 0 < past.violation < 1
    level = 20.0
    for day, line in past.table.iterrows():
        assert past.states[model.level].loc[day].item() == pytest.approx(level)
        made = past.decisions["make"].loc[day].to_numpy()[:step]
        held = level + np.cumsum(made - LOAD[day:].to_numpy()[:step])
        assert line.failed == (held.min() < 0 or held.max() > 40 + 1e-9)
        assert line.realized == pytest.approx(
            PRICES[day:].to_numpy()[:step] @ made + abs(held[-1]) ** 0.5
        )
        level = np.clip(held[-1], 0, 40)
    assert past.state["level"] == pytest.approx(level) and model.level.value == 20
    assert past.realized == pytest.approx(past.table.realized.mean())


@pytest.mark.parametrize("kind, solver", [("symmetric", "CLARABEL"), ("asymmetric", "HIGHS")])
@pytest.mark.parametrize("source", SOURCES)
def test_each_step_is_the_solve_over_the_set_that_fit_gives_of_the_past(source, kind, solver):
    model, known = store(linear=True), SOURCES[source]
    options = {"kind": kind, "norm": 1, "radius": 0.7, **known}
    walk = model.options | {"start": 74, "solver": solver, "refit": 2}
    past = rx.backtest(model.problem, LOAD, axes="pca", **options, **walk)
    fitted = rx.fit(LOAD[:76], horizon=3, **options)
    if source != "data":
        given = {"features": HEAT.iloc[77], "forecast": USUAL[77:]}
        own = fitted.given(
            given.get(source, {q: t[77:] for q, t in SOURCES["quantiles"]["forecast"].items()})
        )
    model.level.value, model.price.value = past.states["level"].iloc[-1, 0], PRICES[77:].to_numpy()
    value = rx.solve(model.problem, over=fitted if source == "data" else own)
    assert past.table.objective.iloc[-1] == pytest.approx(value, rel=1e-5)


@pytest.mark.parametrize("source, step", [*((source, 1) for source in SOURCES), ("data", 2)])
def test_changing_a_later_period_changes_no_earlier_decision(source, step):
    model, changed = store(step), LOAD.copy()
    changed.iloc[48:] *= 1.1  # the first period of a refit, which earlier windows also cover
    options = model.options | SOURCES[source] | {"start": 44, "refit": 4, "violation": 0.4}
    before, after = (rx.backtest(model.problem, load[:54], **options) for load in (LOAD, changed))
    earlier, same_day = DAYS[48 - step], DAYS[48]
    for first, second, until in [
        (before.table, after.table, earlier),
        (before.decisions["make"], after.decisions["make"], earlier),
        (before.decisions["make"][[0]], after.decisions["make"][[0]], same_day),
        (before.states["level"], after.states["level"], same_day),
    ]:
        pd.testing.assert_frame_equal(first[:until], second[:until], check_exact=True)
        assert not first.equals(second)


def test_the_model_is_compiled_once_for_each_fit(monkeypatch):
    model, calls = store(), []
    chain = cp.reductions.dcp2cone.dcp2cone.Dcp2Cone
    monkeypatch.setattr(chain, "apply", lambda *a, old=chain.apply: calls.append(1) or old(*a))
    rx.backtest(
        model.problem, LOAD, radius=1, **model.options | SOURCES["quantiles"] | {"refit": 9}
    )
    assert len(calls) == 2


def test_at_radius_0_a_rule_keeps_to_its_nominal_plan():
    model = store(step=2)
    past = rx.backtest(model.problem, LOAD, radius=0, **model.options | {"start": 76})
    model.price.value = PRICES[76:79].to_numpy()
    usual = rx.fit(LOAD[:76], horizon=3, step=2, radius=0)
    rx.solve(model.problem, over=usual)
    assert past.decisions["make"].iloc[0].tolist() == pytest.approx(
        model.make.at(usual.center), abs=1e-3
    )


def test_a_step_without_a_plan_fails_and_leaves_the_state():
    model, most = store(), cp.Parameter()
    problem = cp.Problem(model.problem.objective, [*model.rows, model.make <= most])
    limits = pd.Series(300.0, DAYS).mask(DAYS == DAYS[75], 1.0)
    options = model.options | {"start": 73, "inputs": {model.price: PRICES, most: limits}}
    with pytest.warns(UserWarning, match="1 of 5 rows.* no decision"):
        past = rx.backtest(problem, LOAD, radius=1, **options)
    levels = past.states[model.level].level
    assert past.table.failed.iloc[2] and levels.iloc[3] == levels.iloc[2] != levels.iloc[1]


def test_labelled_periods_of_several_products_with_a_level_for_each():
    data = pd.DataFrame({"a": LOAD, "b": LOAD[::-1].to_numpy() / 2})
    demand, level = rx.Uncertain(rx.fit(data, horizon=2)), cp.Parameter(2, value=[5.0, 0.0])
    order = rx.Variable((range(2), ["a", "b"]), nonneg=True, name="order")
    left = (order - demand).iloc[0] + level
    both = (order - demand).sum(axis=0) + level
    rows = [rx.probability(left >= 0, each=True) >= {"b": 0.5, "a": 0.8}]
    rows += [rx.probability(both >= 0) >= 0.7]
    problem = cp.Problem(cp.Minimize(cp.sum(order.iloc[0]) + 0.9 * cp.sum(order.iloc[1])), rows)
    past = rx.backtest(problem, data[["b", "a"]], start=50, horizon=2, state={level: cp.pos(left)})
    states, bought = past.states[level], past.decisions[order][0]
    after = states + bought - data[50:-1]
    level.value = past.state[level]
    assert list(states) == ["a", "b"]
    assert level.value == pytest.approx(after.clip(lower=0).iloc[-1].to_numpy())
    assert states[1:].to_numpy() == pytest.approx(after.clip(lower=0)[:-1].to_numpy())
    assert past.levels.violation[:2].tolist() == pytest.approx((after < 0).mean().tolist())
    assert np.isnan(past.levels.violation[2]) and past.level_radii.iloc[:, 2].nunique() == 1
    assert pickle.loads(pickle.dumps(past)).levels.equals(past.levels)


def test_several_uncertains_share_tables_of_periods_and_the_saved_sets_keep_their_radii(tmp_path):
    data = pd.DataFrame({"load": LOAD, "wind": LOAD[::-1].to_numpy() / 4})
    usual = pd.DataFrame({"wind": 25.0, "load": USUAL})
    load, wind = (rx.Uncertain(rx.fit(data[name], horizon=2), name) for name in data)
    x = cp.Variable(2)
    problem = cp.Problem(cp.Minimize(cp.sum(x)), [rx.probability(x >= load - wind) >= 0.8])
    forecast = {0.1: usual - 4, 0.5: usual, 0.9: usual + 5}
    past = rx.backtest(problem, data, horizon=2, forecast=forecast, start=70)
    rx.save(past.set, tmp_path / "sets.json")
    ahead = {q: own[:2] for q, own in forecast.items()}
    saved = {
        name: own.given({q: table[name] for q, table in ahead.items()})
        for name, own in rx.load(tmp_path / "sets.json").items()
    }
    wanted = (USUAL[:2] - 25 + 9 * past.levels.radius[0]).sum()
    for sets in past.set.given(ahead), saved:
        assert rx.solve(problem, over=sets) == pytest.approx(wanted)


def test_a_state_needs_no_horizon_and_an_exact_rule_can_move_it():
    level, load = cp.Parameter(nonneg=True, value=0.0), rx.Uncertain(rx.fit(LOAD))
    early, late = cp.Variable(nonneg=True, name="early"), rx.Adjustable((), load, rule="exact")
    left = level + early + late - load
    problem = cp.Problem(cp.Minimize(early + 2 * late), [left >= 0, late >= 0, late <= 5])
    past = rx.backtest(
        problem, LOAD, start=74, radius=5, state={level: left}, cost=early + 2 * late
    )
    supplied = past.states[level].iloc[:, 0] + past.decisions["early"].early
    wanted = (supplied - LOAD[74:]).clip(lower=0)
    assert past.states[level].iloc[1:, 0].tolist() == pytest.approx(wanted[:-1].tolist(), abs=1e-5)


def test_a_walk_of_compare_ends_with_the_nominal_plan_and_plots_cost_and_state():
    model = store()
    options = model.options | {"start": 70}
    result = rx.compare(model.problem, LOAD, split="walk", radius=1, **options)
    nominal = rx.backtest(model.problem, LOAD, radius=0, kind="symmetric", **options)
    assert result.table.kind.tolist() == ["symmetric", "asymmetric", "nominal"]
    assert result.table.realized.iloc[-1] == pytest.approx(nominal.realized)
    assert result.plot().lines[-1].get_ydata() == pytest.approx([nominal.realized])
    *_, panel = nominal.plot()
    assert panel.lines[0].get_ydata() == pytest.approx(nominal.states["level"].level.to_numpy())
    plt.close("all")


@pytest.mark.parametrize(
    "change, message",
    [
        (lambda m: {"state": {m.level: m.held[1]}}, "depends on a period that has not passed"),
        (lambda m: {"cost": cp.sum(m.make)}, "cost, .* depends on a period"),
        (lambda m: {"cost": cp.pos(m.held[2] - 1e9)}, "depends on a period"),
        (lambda m: {"state": {m.level: m.make[:2]}}, r"has shape \(\), and its next .* \(2,\)"),
        (lambda m: {"cost": m.make[:2]}, "one number"),
        (lambda m: {"cost": cp.Variable(name="stray")}, "'stray', which the problem lacks"),
        (lambda m: {"cost": rx.expectation(m.held[0])}, "risk term"),
        (lambda m: {"cost": "make"}, "must be an expression"),
        (lambda m: {"state": {m.make: m.held[0]}}, "keys of state"),
        (lambda m: {"state": [m.level]}, "state must be"),
        (lambda m: {"state": {m.price: np.ones(3)}}, "has no value"),
        (lambda m: {"inputs": {m.price: PRICES, m.level: PRICES}}, "both inputs and state"),
        (lambda m: {"horizon": 4}, "Declare it with"),
        (lambda m: {"step": 4}, "step must be"),
        (lambda m: {"start": 78}, "no whole window"),
        (lambda m: {"start": 11}, "10 whole windows"),
        (lambda m: {"data": LOAD.drop(DAYS[9])}, "gap in its index"),
        (lambda m: {"data": pd.concat([LOAD, LOAD[:1]])}, "repeated dates"),
        (lambda m: {"data": LOAD.mask(DAYS == DAYS[70])}, "missing values"),
        (lambda m: {"data": LOAD.mask(DAYS == DAYS[70]), "missing": "drop"}, "cannot be carried"),
        (lambda m: {"forecast": {0.1: USUAL + 1, 0.5: USUAL, 0.9: USUAL + 2}}, "cross"),
        (
            lambda m: {"problem": cp.Problem(m.problem.objective, [m.held[2] >= 0])},
            "no step can fail",
        ),
    ],
)
def test_bad_input_is_refused_before_any_solve(change, message, monkeypatch):
    model = store()
    monkeypatch.delattr(rx.solving.solver.Solver, "solve")
    with pytest.raises(rx.RocvxError, match=message):
        rx.backtest(**{"problem": model.problem, "data": LOAD, **model.options, **change(model)})


def test_a_state_that_leaves_its_sign_is_refused_and_put_back():
    level, load, x = cp.Parameter(nonneg=True, value=1.0), rx.Uncertain(rx.fit(LOAD)), cp.Variable()
    problem = cp.Problem(cp.Minimize(x), [level + x >= load])
    with pytest.raises(rx.DataError, match="cannot take.*cp.pos"):
        rx.backtest(problem, LOAD, radius=0, state={level: level + x - load})
    assert level.value == 1


def test_an_entry_depends_on_a_later_period_exactly_where_it_can_change():
    z, x, S = rx.Uncertain(rx.Box(np.zeros(3), 1)), cp.Variable(3), cp.Variable((3, 3))
    rule, lower = rx.Adjustable(3, z, mask="past"), np.tril(np.ones((3, 3)))
    for expression, wanted in [
        (lower @ z, [0, 1, 1]),
        (cp.multiply(np.tril(lower, -1), S) @ z, [0, 0, 1]),
        (cp.cumsum(z)[2] - z[1] - z[2], 0),
        (cp.multiply(x, z) / x[::-1], [0, 1, 1]),
        (cp.maximum(rule, 1e9), [0, 0, 1]),
        (cp.cummax(z), [0, 1, 1]),
        (cp.max(cp.vstack([z, x]), axis=0), [0, 1, 1]),
        (cp.norm(z), 1),
        (rx.nominal(z + rule), [0, 0, 0]),
    ]:
        assert depends(expression, {z: np.arange(3) > 0}).astype(int).tolist() == wanted


def test_the_german_store_meets_its_target_and_at_radius_0_is_the_loop_by_hand(data_folder):
    load, features = operate.net_load(data_folder)
    past = operate.operated(load, features)
    assert len(past.table) == 363 and abs(past.violation - 0.05) <= 0.015 and past.realized <= 1065
    load = load[:"2017-02-15"]
    by_hand, table = (
        operate.nominal_by_hand(load, features),
        operate.operated(load, features, radius=0).table,
    )
    assert table.failed.tolist() == by_hand.failed.tolist() and table.failed.any()
    assert table.realized.tolist() == pytest.approx(by_hand.realized.tolist(), rel=1e-5)


def test_calibrated_quantiles_hold_german_wind_in_a_narrower_band_than_the_median(data_folder):
    wind = operate.germany(data_folder).loc["2012":, "Wind"].interpolate()
    forecast = operate.quantile_forecasts(wind)
    both, median = operate.band(wind, forecast), operate.band(wind, forecast[0.5])
    assert both.violation == pytest.approx(0.1, abs=0.01) and both.objective < median.objective


def two_products(rows=60):
    days = pd.date_range("2024", periods=rows)
    return pd.DataFrame(np.random.default_rng(0).normal([100, 20], 3, (rows, 2)), days, ["a", "b"])


@pytest.mark.parametrize("horizon", [2, 3])
def test_the_past_of_several_columns_is_their_earlier_periods(horizon, tmp_path):
    data = two_products()
    plain = rx.fit(data, horizon=horizon)
    bands = {0.1: data * 0 + [95, 15], 0.5: data * 0 + [100, 20], 0.9: data * 0 + [105, 25]}
    following = rx.fit(data, horizon=horizon, forecast=bands)
    rx.save(plain, tmp_path / "set.json")
    sets = [
        rx.fit(data.to_numpy(), horizon=horizon),
        plain.replace(radius=2) & rx.Box(0, np.inf),
        rx.load(tmp_path / "set.json"),
        following,
        following.given({q: table[:horizon] for q, table in bands.items()}),
    ]
    for own in sets:
        load = rx.Uncertain(own)
        make = rx.Adjustable((horizon, 2), load, mask="past")
        for entry, status in (load[0, 1], "optimal"), (load[1, 0], "infeasible"):
            rx.solve(problem := cp.Problem(cp.Minimize(0), [make[1, 1] == entry]))
            assert problem.status == status


def test_an_intersection_of_fitted_sets_keeps_its_periods_on_the_first_axis():
    data = two_products()
    load = rx.Uncertain(rx.fit(data, horizon=2) & rx.fit(data[["b", "a"]], horizon=2, norm="inf"))
    make = rx.Adjustable((2, 2), load, mask="past")
    seen, hidden = (
        rx.solve(cp.Problem(cp.Minimize(cp.abs(make[1, 1] - entry))))
        for entry in (load[0, 1], load[1, 0])
    )
    assert seen == pytest.approx(0, abs=1e-5) and hidden > 1


def test_a_mask_that_takes_the_columns_for_time_is_refused_with_a_horizon():
    data = two_products()
    load = rx.Uncertain(rx.Box(np.zeros((3, 2)), 200))

    def walk(**axes):
        make = rx.Adjustable((3, 2), load, mask="past", **axes)
        problem = cp.Problem(cp.Minimize(rx.nominal(cp.sum(make))), [make >= load])
        return rx.backtest(problem, data, horizon=3, start=56, radius=0, cost=make[0, 1])

    with pytest.raises(rx.UnsupportedError, match=r"see the future.*time_axis=\(0, 0\)"):
        walk()
    assert walk(time_axis=(0, 0)).realized == pytest.approx(20, abs=1)


def test_a_labelled_series_without_its_horizon_names_the_keyword():
    data = two_products()
    problem = cp.Problem(cp.Minimize(cp.sum(rx.Uncertain(rx.fit(data, horizon=3)))))
    with pytest.raises(rx.DataError, match="pass horizon="):
        rx.backtest(problem, data)


def test_a_rule_does_not_react_to_an_entry_whose_quantiles_coincide():
    data = two_products()
    bands = {0.1: data * 0 + [95, 20], 0.5: data * 0 + [100, 20], 0.9: data * 0 + [105, 20]}
    load = rx.Uncertain(rx.fit(data))
    make = rx.Adjustable(2, load, name="make")
    problem = cp.Problem(cp.Minimize(rx.nominal(cp.sum(make))), [make >= load, make <= 900])
    made = rx.backtest(problem, data, start=55, radius=1, forecast=bands).decisions["make"]
    assert made.to_numpy() == pytest.approx(data[55:].assign(b=20).to_numpy(), rel=1e-5)


def test_a_service_level_cannot_change_from_step_to_step():
    series, level, stock = two_products().a, cp.Parameter(value=0.8), cp.Variable()
    served = rx.probability(stock >= rx.Uncertain(rx.fit(series))) >= level
    for moved in {"state": {level: level / 2}}, {"inputs": {level: series * 0 + 0.9}}:
        with pytest.raises(rx.UnsupportedError, match="is a service level"):
            rx.backtest(cp.Problem(cp.Minimize(stock), [served]), series, **moved)


def test_quantiles_that_are_too_wide_do_not_shrink_the_set_of_the_data_alone():
    wide, x = {0.1: USUAL - 200, 0.5: USUAL, 0.9: USUAL + 200}, cp.Variable()
    covers = x >= rx.Uncertain(rx.fit(LOAD))
    problem, row = cp.Problem(cp.Minimize(x), [covers]), {0.1: -1, 0.5: 0, 0.9: 1}
    past = rx.backtest(problem, LOAD, 0.1, forecast=wide, start=76)
    assert past.set.contains(LOAD.to_numpy()).mean() == pytest.approx(0.9, abs=0.02)
    assert rx.solve(problem, over=past.set.given(row)) == pytest.approx(past.radius)
    inside = ((LOAD - USUAL).abs() <= 10).mean()
    fixed = {"forecast": wide, "radius": 0.05}
    for own in rx.fit(LOAD, **fixed), rx.backtest(problem, LOAD, start=78, **fixed).set:
        assert own.contains(LOAD.to_numpy()).mean() == pytest.approx(inside, abs=0.02)
        assert own.given(row).radius == 0.05


def test_tracked_levels_are_refused_until_the_forecast_is_given():
    x, row = cp.Variable(), {0.1: 90, 0.5: 100, 0.9: 105}
    served = rx.probability(x >= rx.Uncertain(rx.fit(LOAD))) >= 0.8
    problem = cp.Problem(cp.Minimize(x), [served])
    past = rx.backtest(problem, LOAD, start=77, **SOURCES["quantiles"])
    for own in past.set, past.set & rx.Box(0, np.inf):
        with pytest.raises(rx.UnsupportedError, match=r"past\.set\.given\(row\)"):
            rx.solve(problem, over=own)
        assert rx.solve(problem, over=own.given(row)) == pytest.approx(100 + 5 * past.radius)


@pytest.mark.parametrize("listed", [False, True])
def test_a_masked_exact_rule_is_refused_at_once_and_an_affine_one_serves(listed, monkeypatch):
    windows = np.c_[LOAD[:20], LOAD[1:21]]
    load = rx.Uncertain(rx.Empirical(windows) if listed else rx.fit(LOAD, horizon=2, norm=1))

    def walk(rule):
        make = rx.Adjustable(2, load, mask="present", rule=rule)
        problem = cp.Problem(cp.Minimize(cp.sum(make)), [make >= load])
        return rx.backtest(problem, LOAD, horizon=2, start=77, radius=None if listed else 2)

    assert (walk("affine").table.status == "optimal").all()
    monkeypatch.delattr(rx.solving.solver.Solver, "solve")
    with pytest.raises(rx.UnsupportedError, match='new observation. Use rule="affine"'):
        walk("exact")


def test_an_exact_rule_serves_a_level_that_holds_all_its_rows():
    load, early = rx.Uncertain(rx.fit(LOAD, norm=1)), cp.Variable()
    late = rx.Adjustable((), load, rule="exact")
    covers, limits = early + late >= load, [late >= 0, late <= 5]

    def walk(*rows):
        return rx.backtest(cp.Problem(cp.Minimize(early), list(rows)), LOAD, start=79, radius=1)

    with pytest.raises(rx.UnsupportedError, match="one joint rx.probability"):
        walk(rx.probability(covers) >= 0.8, *limits)
    wanted = rx.fit(LOAD[:79], radius=1).support(1) - 5
    assert walk(rx.probability(covers, *limits) >= 0.8).objective == pytest.approx(wanted)
