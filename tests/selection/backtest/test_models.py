import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import rocvx as rx

START = 144


def stocking(d, price):
    x = cp.Variable(2)
    return cp.Problem(cp.Minimize(price @ x), [x >= d])


def whole_crates(d, price):
    n = cp.Variable(2, integer=True)
    return cp.Problem(cp.Minimize(price @ n), [7 * n >= d])


def blend(d, price):
    x, t = cp.Variable(2, nonneg=True), cp.Variable()
    return cp.Problem(cp.Maximize(t), [d @ x >= t, np.array([2.5, 1]) @ x == 1])


def priced_objective(d, price):
    x = cp.Variable(2, bounds=[-1, 2])
    cost = d @ cp.multiply(price, x) + 30 * cp.sum_squares(x)
    return cp.Problem(cp.Minimize(cost), [np.array([2.5, 1]) @ x == 1])


def newsvendor(d, price):
    q = cp.Variable(2)
    return cp.Problem(cp.Minimize(cp.sum(cp.maximum(q - d, 3 * (d - q)))))


def top_up(d, price):
    early, late = cp.Variable(2, nonneg=True), rx.Adjustable(2, d, name="late")
    cost = price @ early + 1.5 * (price @ late)
    return cp.Problem(cp.Minimize(cost), [early + late >= d, late >= 0])


def balance(d, price):
    base, flow = cp.Variable(), rx.Adjustable((), d, name="flow")
    return cp.Problem(cp.Minimize(cp.abs(flow)), [base + flow == cp.sum(d)])


MODELS = [stocking, whole_crates, blend, priced_objective, newsvendor, top_up, balance]
FORMS = {
    "asymmetric": lambda data: rx.fit(data),
    "symmetric D-norm": lambda data: rx.fit(data, "symmetric", norm=rx.DNorm(1.5)),
    "cut": lambda data: rx.fit(data, norm=1, axes="identity") & rx.Box(0, [190, 400]),
}


def assert_each_row_is_an_ordinary_solve(shop, model, form):
    price = cp.Parameter(2, nonneg=True)
    prices = pd.DataFrame(shop.rng.uniform(1, 2, (150, 2)), shop.days)
    own = FORMS[form](shop.data)
    problem = model(rx.Uncertain(own), price)
    inputs = {price: prices} if any(p is price for p in problem.parameters()) else None
    past = rx.backtest(problem, shop.data, 0.3, start=START, forecast=shop.expected, inputs=inputs)
    options = {"norm": own._refittable().norm, "axes": "identity" if form == "cut" else "pca"}
    kind = "symmetric" if form.startswith("symmetric") else "asymmetric"
    for day, row in past.table.iloc[[0, 3, -1]].iterrows():
        fitted = rx.fit(
            shop.data[:START], kind, radius=row.radius, forecast=shop.expected, **options
        )
        fitted = fitted & rx.Box(0, [190, 400]) if form == "cut" else fitted
        price.value = prices.loc[day].to_numpy()
        value = rx.solve(problem, over=fitted.given(shop.expected.loc[day]))
        assert row.objective == pytest.approx(value, rel=1e-5)
        assert row.failed == rx.evaluate(problem, shop.data.loc[[day]]).violation


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("model", MODELS)
def test_each_row_is_the_solve_over_the_set_that_fit_gives(shop, model, form):
    assert_each_row_is_an_ordinary_solve(shop, model, form)


def test_a_rule_is_reported_at_the_observation(shop):
    problem = balance(shop.demand, None)
    past = rx.backtest(problem, shop.data, start=START)
    base, flow = past.decisions.values()
    assert flow is past.decisions["flow"]
    assert (base.iloc[:, 0] + flow.flow).tolist() == pytest.approx(shop.data[START:].sum(axis=1))
    assert past.table.realized.tolist() == pytest.approx(flow.flow.abs().tolist())


def test_several_uncertains_share_one_table_or_have_their_own(shop):
    ice, soda = (rx.Uncertain(rx.fit(shop.data[name]), name) for name in ("ice", "soda"))
    space = cp.Variable()
    problem = cp.Problem(cp.Minimize(space), [ice + soda <= space])
    joint = rx.backtest(problem, shop.data, start=START, forecast=shop.expected[["soda", "ice"]])
    tables, made = ({ice: each.ice, soda: each.soda[::-1]} for each in (shop.data, shop.expected))
    pd.testing.assert_frame_equal(
        joint.table, rx.backtest(problem, tables, start=START, forecast=made).table
    )
    assert joint.table.failed.equals(shop.data[START:].sum(axis=1) > joint.table.objective)
    values = [
        rx.solve(problem, over=joint.set.given(row))
        for row in (
            pd.Series({"soda": 40, "ice": 100}),
            {ice: 100, soda: 40},
            {"ice": 100, "soda": 40},
        )
    ]
    assert 140 < values[0] < 175 and values == pytest.approx([values[0]] * 3)


def test_features_may_serve_only_some_uncertains(shop):
    ice, soda = (rx.Uncertain(rx.fit(shop.data[name]), name) for name in ("ice", "soda"))
    space = cp.Variable()
    problem = cp.Problem(cp.Minimize(space), [ice + soda <= space])
    past = rx.backtest(problem, shop.data, start=START, features={ice: shop.features})
    busy, quiet = (past.set.given({"day": day, "heat": 20}) for day in ("weekend", "weekday"))
    assert busy[ice].center == pytest.approx(2 * quiet[ice].center, rel=0.1)
    assert busy[soda].center == quiet[soda].center == pytest.approx(shop.data.soda.mean())


def test_a_set_that_misses_its_limits_is_enlarged(capacity, rng):
    forecast = np.r_[rng.uniform(50, 90, 60), 115.0, 70.0]
    load = np.minimum(forecast + rng.normal(0, 3, 62), 100)
    past = rx.backtest(capacity(rx.fit(load) & rx.Box(0, 101)), load, start=60, forecast=forecast)
    assert past.table.status.tolist() == ["enlarged_radius", "optimal"]
    assert past.table.objective.iloc[0] == pytest.approx(101) and not past.table.failed.iloc[0]
    assert past.set.given(99).support(1) == pytest.approx(101)


@pytest.mark.parametrize("unit", [1e-6, 1e9])
@pytest.mark.parametrize("source", ["features", "forecast"])
def test_units_do_not_matter(shop, unit, source):
    def table(by):
        known = {"features": shop.features, "forecast": by * shop.expected}[source]
        problem = blend(rx.Uncertain(rx.fit(by * shop.data)), None)
        return rx.backtest(problem, by * shop.data, 0.2, start=135, **{source: known}).table

    plain, scaled = table(1), table(unit)
    assert (scaled.objective / unit).tolist() == pytest.approx(plain.objective.tolist(), rel=1e-4)
    assert scaled.failed.equals(plain.failed)


def test_columns_go_by_label(shop):
    first, second = (
        rx.backtest(shop.problem, data, start=START, forecast=forecast).decisions["stock"]
        for data, forecast in [
            (shop.data, shop.expected),
            (shop.data.iloc[::-1, ::-1], shop.expected.iloc[:, ::-1]),
        ]
    )
    assert list(first.columns) == ["ice", "soda"]
    pd.testing.assert_frame_equal(first, second, check_freq=False)


def test_a_matrix_of_uncertain_entries(rng):
    data = rng.normal(10, 1, (60, 2, 3))
    z, x = rx.Uncertain(rx.Box(np.zeros((2, 3)), 1)), cp.Variable((2, 3), name="x")
    past = rx.backtest(cp.Problem(cp.Minimize(cp.sum(x)), [x >= z]), data, 0.3, start=50)
    plans = past.decisions[x].to_numpy().reshape(-1, 2, 3)
    assert past.table.failed.tolist() == (data[50:] > plans).any(axis=(1, 2)).tolist()
    assert past.set.norm == np.inf and past.decisions[x].columns[1] == (0, 1)


def test_an_ambiguity_set_gets_the_earlier_rows(rng):
    data = pd.Series(rng.gamma(4, 5, 60))
    d, q = rx.Uncertain(rx.Wasserstein(data, 0.5)), cp.Variable(name="q")
    loss = cp.maximum(q - d, 3 * (d - q))
    problem = cp.Problem(cp.Minimize(rx.expectation(loss) + rx.cvar(loss, 0.75)))
    past = rx.backtest(problem, data, start=40, refit=10, window=30)
    assert past.table.objective[50] == pytest.approx(
        rx.solve(problem, over=rx.Wasserstein(data[20:50], 0.5))
    )
    gap = past.decisions[q].q - data[40:]
    losses = np.maximum(gap, -3 * gap)
    assert past.realized == pytest.approx(losses.mean() + losses.nlargest(5).mean())
    assert past.violation == 0 and (past.table.radius == 0.5).all()
    assert past.set.points.equals(data[30:])
    with pytest.raises(rx.UnsupportedError, match="ambiguity set"):
        rx.backtest(problem, data, start=40, forecast=data + 1)


def test_a_fitted_wasserstein_shape_is_refitted_to_the_earlier_rows(rng):
    data, q = pd.Series(np.r_[rng.gamma(4, 5, 40), 150]), cp.Variable()
    d = rx.Uncertain(rx.Wasserstein(data, 0.2, shape=rx.fit(data[:40] * 9)))
    problem = cp.Problem(cp.Minimize(rx.expectation(cp.maximum(q - d, 3 * (d - q)))))
    past = rx.backtest(problem, data[:40], start=39)
    earlier = rx.Wasserstein(data[:39], 0.2, shape=rx.fit(data[:39], radius=1))
    assert past.objective == pytest.approx(rx.solve(problem, over=earlier))


def test_an_average_cost_under_robust_constraints(shop):
    def model(history):
        waste = rx.expectation(cp.sum(shop.stock - shop.demand))
        average = rx.robust(cp.Minimize(waste), over=rx.Empirical(history))
        return cp.Problem(average, [shop.stock >= shop.demand])

    past = rx.backtest(
        model(shop.data), shop.data, 0.3, start=135, refit=99, forecast=shop.expected
    )
    stock, later = past.decisions["stock"], shop.data[135:]
    expected = stock.sum(axis=1) - shop.data[:135].sum(axis=1).mean()
    assert past.table.objective.tolist() == pytest.approx(expected.tolist())
    assert past.realized == pytest.approx((stock - later).sum(axis=1).mean())
    assert past.table.failed.equals((later > stock).any(axis=1)) and past.table.failed.any()
    assert isinstance(past.set.given([80, 30]), rx.Asymmetric)


def test_limits_taken_from_the_data_itself_get_a_warning(shop):
    own = rx.fit(shop.data) & rx.Box(shop.data.min(), shop.data.max())
    with pytest.warns(UserWarning, match="range of this same data"):
        rx.backtest(stocking(rx.Uncertain(own), np.ones(2)), shop.data, start=-1)
