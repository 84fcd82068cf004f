import pickle

import cvxpy as cp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from sklearn.compose import make_column_selector, make_column_transformer
from sklearn.ensemble import ExtraTreesRegressor, HistGradientBoostingRegressor, StackingRegressor
from sklearn.feature_selection import SelectKBest, f_regression
from sklearn.linear_model import (
    HuberRegressor,
    LinearRegression,
    LogisticRegression,
    MultiTaskLasso,
    Ridge,
)
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder, StandardScaler

import rocvx as rx
from rocvx.fitting.conditional import Forecaster
from rocvx.fitting.history import History
from rocvx.tables.reading import read_table

ROW = {"sky": "sun", "storm": False, "heat": 25.0}


def draw(count, seed=0):
    """The sky and the heat move the level. A storm moves only the noise, by a factor of four."""
    rng, days = np.random.default_rng(seed), pd.date_range("2020-01-01", periods=count)
    features = pd.DataFrame(
        {
            "sky": rng.choice(["sun", "cloud", "rain"], count),
            "storm": rng.random(count) < 0.3,
            "heat": rng.uniform(5, 35, count),
        },
        days,
    )
    level = 40 * (features.sky == "sun") + 3 * features.heat
    mean = pd.DataFrame({"a": 100 + level, "b": 50 - level})
    noise = (rng.gamma(4, 0.5, (count, 2)) - 2) @ [[2, 1], [0, 1]]
    return mean + noise * np.where(features.storm, 4, 1)[:, None], features, mean


DATA, FEATURES, MEAN = draw(600)


@pytest.fixture(scope="module")
def fitted():
    return rx.fit(DATA, features=FEATURES)


def width(own):
    return own.support([1, 0]) + own.support([-1, 0])


def test_the_centre_and_the_width_follow_the_features(fitted):
    calm, stormy = fitted.given(ROW), fitted.given(ROW | {"storm": True})
    assert calm.center.to_dict() == pytest.approx({"a": 215, "b": -65}, abs=1.5)
    assert 2.8 < width(stormy) / width(calm) < 5
    assert width(stormy) < 0.4 * width(rx.fit(DATA))


@pytest.mark.parametrize("kind", ["symmetric", "asymmetric"])
@pytest.mark.parametrize(
    "norm, axes", [(2, "pca"), (1, "whitened"), (np.inf, "identity"), (rx.DNorm(1.5), "pca")]
)
def test_every_kind_and_norm_holds_its_share_of_new_rows(kind, norm, axes):
    fitted = rx.fit(DATA, kind, norm=norm, axes=axes, coverage=0.8, forecast=MEAN)
    data, _, mean = draw(300, seed=1)
    sets = [fitted.given(row) for row in mean.to_numpy()]
    assert type(sets[0]).__name__.lower() == kind and sets[0].norm == norm
    inside = [own.contains(row) for own, row in zip(sets, data.to_numpy(), strict=True)]
    assert np.mean(inside) == pytest.approx(0.8, abs=0.07)


def test_coverage_holds_on_calm_and_on_stormy_days():
    fitted = rx.fit(DATA, coverage=0.8, features=FEATURES)
    data, features, _ = draw(300, seed=2)
    inside = pd.Series(
        {day: fitted.given(features.loc[day]).contains(data.loc[day]) for day in data.index}
    )
    assert inside.groupby(features.storm).mean().tolist() == pytest.approx([0.8, 0.8], abs=0.1)


def test_confidence_holds_over_repeated_samples():
    later, _, mean = draw(4000, seed=999)
    ahead = History(read_table(later, screened=False), forecast=mean.to_numpy())
    shares = []
    for seed in range(40):
        data, _, mean = draw(120, seed)
        fitted = rx.fit(data, coverage=0.8, confidence=0.9, forecast=mean)
        shares.append(fitted._errors.coverage(fitted._forecaster.standardized(ahead).values))
    assert np.mean(np.array(shares) >= 0.8) >= 0.85 and np.mean(shares) < 0.92


@pytest.mark.parametrize("kind", ["symmetric", "asymmetric"])
@pytest.mark.parametrize("axes", ["pca", "identity"])
def test_the_given_set_is_the_set_of_errors_moved_and_stretched(kind, axes, solver):
    options = {"kind": kind, "axes": axes, "norm": rx.DNorm(1.5), "radius": 2}
    forecaster = Forecaster(History(read_table(DATA), forecast=MEAN.to_numpy()))
    (center, scale), y = forecaster.at([200, -50]), np.array([1.0, -2.0])
    expected = center @ y + rx.fit(forecaster.errors.values, **options).support(scale[0] * y)
    own = rx.fit(DATA, forecast=MEAN, **options).given([200, -50])
    z, x = rx.Uncertain(own), cp.Variable(2)
    assert rx.solve(cp.Problem(cp.Minimize(z @ x), [x == y]), solver=solver) == pytest.approx(
        expected
    )
    sides = [own.scale] if kind == "symmetric" else [own.up, own.down, own.axes]
    rebuilt = type(own)(own.center, *sides, norm=own.norm, radius=2)
    assert rebuilt.support(y) == pytest.approx(expected)


def test_the_default_takes_logarithms_and_curves_where_the_data_needs_them(rng):
    x = pd.DataFrame(rng.uniform(-2, 2, (500, 2)), columns=["u", "v"])
    growing = rx.fit(np.exp(1.5 * x.u + rng.normal(0, 0.1, 500)), features=x)
    small, large = growing.given([-1.5, 0]), growing.given([1.5, 0])
    assert [small.center, large.center] == pytest.approx(np.exp([-2.25, 2.25]), rel=0.05)
    assert 50 < (large.support(1) - large.center) / (small.support(1) - small.center) < 150
    saddle = rx.fit(x.u * x.v + rng.normal(0, 0.2, 500), features=x)
    assert [saddle.given([1, v]).center for v in (1, -1)] == pytest.approx([1, -1], abs=0.15)


def test_a_forecast_is_corrected_for_bias_and_widens_with_its_level(rng):
    planned = rng.uniform(10, 200, 500)
    fitted = rx.fit(planned * rng.normal(1.1, 0.05, 500), forecast=planned)
    low, high = fitted.given(20), fitted.given(180)
    assert [low.center, high.center] == pytest.approx([22, 198], rel=0.03)
    assert high.up / low.up > 6


def test_a_predictor_that_memorises_is_sized_on_rows_that_it_has_not_seen():
    fitted = rx.fit(DATA, features=FEATURES, predictor=KNeighborsRegressor(1))
    assert width(fitted.given(ROW)) > width(rx.fit(DATA, features=FEATURES).given(ROW))


@pytest.mark.parametrize(
    "predictor",
    [
        LinearRegression(),
        make_pipeline(StandardScaler(), HuberRegressor()),
        ExtraTreesRegressor(10, min_samples_leaf=3),
        make_pipeline(
            make_column_transformer((OneHotEncoder(), ["sky"]), remainder="passthrough"),
            LinearRegression(),
        ),
        StackingRegressor([("ridge", Ridge())], cv=2),
        make_pipeline(SelectKBest(f_regression, k=4), Ridge()),
        make_pipeline(FunctionTransformer(lambda X: X.assign(sky=X.sky == "sun")), Ridge()),
    ],
)
def test_any_regressor_serves_and_is_left_unfitted(predictor):
    first, second = (rx.fit(DATA, features=FEATURES, predictor=predictor) for _ in range(2))
    assert first.given(ROW).center.a == second.given(ROW).center.a == pytest.approx(215, abs=3)
    assert not hasattr(predictor, "n_features_in_")


@pytest.mark.parametrize("kind", [object, "string", "category"])
def test_a_pipeline_sees_the_features_in_the_types_that_they_were_given(kind):
    features = FEATURES.astype({"sky": kind}).assign(count=np.arange(600) % 7, day=FEATURES.index)

    def checked(X):
        assert X.dtypes.equals(features.dtypes)
        return X

    text = OneHotEncoder(), make_column_selector(dtype_include=kind)
    columns = make_column_transformer(text, ("passthrough", ["heat"]))
    predictor = make_pipeline(FunctionTransformer(checked), columns, Ridge())
    fitted = rx.fit(DATA.a, features=features, predictor=predictor)
    assert fitted.given(ROW | {"count": 2, "day": "2030-01-01"}).center == pytest.approx(215, abs=1)


def test_a_regressor_may_need_many_rows_a_matrix_or_every_category():
    late = FEATURES.assign(sky=FEATURES.sky.mask(FEATURES.index > "2021-08", "snow"))
    encoded = make_column_transformer((OneHotEncoder(), ["sky"]), remainder="passthrough")
    for predictor, error in [
        (KNeighborsRegressor(160), 40),
        (MultiTaskLasso(0.01), 3),
        (
            HistGradientBoostingRegressor(
                max_iter=3, learning_rate=1, categorical_features=["sky"]
            ),
            9,
        ),
        (make_pipeline(encoded, Ridge()), 3),
    ]:
        fitted = rx.fit(DATA.a, features=late, predictor=predictor)
        assert fitted.given(ROW).center == pytest.approx(215, abs=error)


@pytest.mark.parametrize(
    "data, features",
    [
        (DATA[::-1], FEATURES.sample(frac=1, random_state=0)),
        (DATA, pd.concat([FEATURES, FEATURES[:1].set_axis([pd.Timestamp("2030")])])),
        (DATA.set_axis(DATA.index.astype(str)), FEATURES.to_period()),
        (DATA, FEATURES.astype({"sky": "category", "storm": "boolean", "heat": object})),
        (DATA, FEATURES.to_dict("list")),
        (DATA.to_numpy(), FEATURES),
        (pl.from_pandas(DATA.reset_index()), pl.from_pandas(FEATURES.reset_index()[::-1])),
    ],
)
def test_features_align_however_the_tables_come(data, features, fitted):
    expected = fitted.given(ROW).support([1, 2])
    assert rx.fit(data, features=features).given(ROW).support([1, 2]) == pytest.approx(expected)


def test_a_row_may_come_in_any_form(fitted):
    fitted = pickle.loads(pickle.dumps(fitted))
    rows = pd.Series(ROW)[::-1], pd.DataFrame([ROW]), pl.DataFrame([ROW]), list(ROW.values())
    assert {fitted.given(row).center.a for row in rows} == {fitted.given(ROW).center.a}
    lone = rx.fit(DATA, features=FEATURES.heat)
    rows = 25, [25], {"heat": 25}, pd.Series([25], name="heat")
    assert len({lone.given(row).center.a for row in rows}) == 1
    made = rx.fit(DATA, forecast=MEAN[["b", "a"]])
    rows = [200, -50], {"b": -50, "a": 200}, pd.DataFrame({"b": [-50], "a": [200]})
    assert [made.given(row).center.a for row in rows] == pytest.approx([200] * 3, abs=1)


def test_without_given_it_is_the_set_of_the_data_alone(fitted):
    plain = rx.fit(DATA)
    demand, stock = rx.Uncertain(fitted), cp.Variable(2)
    problem = cp.Problem(cp.Minimize(cp.sum(stock)), [rx.robust(stock >= demand)])
    assert problem.solve() == pytest.approx(plain.support([1, 0]) + plain.support([0, 1]))
    assert rx.solve(problem, over=demand.set.given(ROW)) == pytest.approx(165, abs=10)
    assert fitted.coverage(DATA) == pytest.approx(0.95) and "given" in repr(fitted)


def test_one_radius_and_norm_serve_the_set_and_what_it_gives():
    fitted, radius = rx.fit(DATA, forecast=MEAN), cp.Parameter(nonneg=True, value=3.0)
    assert fitted.given([200, -50]).radius == fitted.radius
    other = fitted.replace(norm=1, radius=3).given([200, -50])
    assert (other.norm, other.radius) == (1, 3)
    moving = rx.fit(DATA, norm=1, radius=radius, forecast=MEAN).given([200, -50])
    assert moving.radius is radius and width(moving) == pytest.approx(width(other))


def test_an_intersection_keeps_given():
    fitted, limit = rx.fit(DATA, forecast=MEAN), rx.Box(-np.inf, pd.Series({"b": 999, "a": 201}))
    for both in fitted & limit, limit & fitted:
        own = both.given({"a": 200, "b": -50})
        assert own.support(pd.Series({"a": 1, "b": 0})) == pytest.approx(201)
        assert -200 < own.support(pd.Series({"a": -1, "b": 0})) < -180


def test_constant_columns_and_features_do_no_harm():
    own = rx.fit(DATA.assign(c=7.0), features=FEATURES.assign(one=1)).given(ROW | {"one": 1})
    assert own.support([0, 0, 1]) == pytest.approx(7) == -own.support([0, 0, -1])


def test_gaps_in_the_features_can_be_dropped():
    lagged = FEATURES.assign(lag=DATA.a.shift(2))
    with pytest.raises(rx.DataError, match="'lag' of features: missing values"):
        rx.fit(DATA, features=lagged)
    dropped, cut = rx.fit(DATA, features=lagged, missing="drop"), rx.fit(DATA[2:], features=lagged)
    assert dropped.given(ROW | {"lag": 150}).center.equals(cut.given(ROW | {"lag": 150}).center)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"features": FEATURES[3:]}, "lacks 3 of the 600 rows of data, such as '2020-01-01'"),
        ({"features": FEATURES.reset_index(drop=True)}, "does not align"),
        ({"features": FEATURES.to_numpy()[1:]}, "599 rows and data has 600"),
        ({"features": FEATURES.tz_localize("UTC")}, "time zone"),
        ({"features": pd.concat([FEATURES, FEATURES[:1]])}, "repeated row labels"),
        ({"features": FEATURES.assign(day=FEATURES.index)}, "'day' holds dates"),
        ({"features": FEATURES.assign(heat=np.inf)}, "'heat' of features: infinite"),
        (
            {"features": FEATURES.assign(heat=FEATURES.heat.map("{:.2f} C".format))},
            r"features\['heat'\]",
        ),
        ({"features": FEATURES.heat.shift(1)}, "missing values"),
        ({"features": FEATURES[[]]}, "empty"),
        ({"features": "heat"}, "must be a table"),
        ({"forecast": MEAN[["a"]]}, "forecast lacks 'b'"),
        ({"forecast": MEAN.shift(1)}, "forecast has missing values"),
        ({"forecast": MEAN, "features": FEATURES}, "not both"),
        ({"features": FEATURES, "predictor": LinearRegression}, "scikit-learn regressor"),
        ({"features": FEATURES, "predictor": LogisticRegression()}, "scikit-learn regressor"),
        ({"features": FEATURES, "data": DATA[:20]}, "Too short a history.*30 rows"),
        ({"features": FEATURES, "data": DATA[:75], "confidence": 0.95}, "Too short a history"),
        ({"features": FEATURES, "data": pd.concat([DATA, DATA[:1]])}, "repeated dates"),
    ],
)
def test_bad_input_is_refused_with_its_cause(options, message):
    with pytest.raises(rx.RocvxError, match=message):
        rx.fit(**{"data": DATA, **options})


def test_a_bad_row_is_refused_with_its_cause():
    fitted, made = rx.fit(DATA[:99], features=FEATURES), rx.fit(DATA, forecast=MEAN)
    for own, row, message in [
        (fitted, ROW | {"sky": "snow"}, "'sky' is 'snow', a category that the fit has not seen"),
        (fitted, ROW | {"wind": 3}, "has 'wind', which the fit has not seen"),
        (fitted, {"sky": "sun", "heat": 3}, "lacks 'storm'"),
        (fitted, ROW | {"heat": np.nan}, "no value for the feature 'heat'"),
        (fitted, ROW | {"heat": "hot"}, "'heat' must be a finite number"),
        (fitted, FEATURES[:2], "one row"),
        (fitted, [1, 2], "2 values, but there are 3"),
        (made, {"a": 1, "c": 2}, "lacks 'b'"),
        (made, [1, np.nan], "NaN"),
        (made, 3, "shape"),
        (made, MEAN[:2], "one forecast"),
    ]:
        with pytest.raises(rx.DataError, match=message):
            own.given(row)


@pytest.mark.parametrize(
    "options, where",
    [
        ({"features": FEATURES.assign(x=DATA.b.round(1))}, "column 'b'"),
        ({"features": FEATURES.assign(x=DATA.sum(axis=1))}, "the sum of the columns"),
        ({"forecast": DATA}, "column 'a', 'b'"),
    ],
)
def test_an_outcome_that_leaked_into_the_features_gets_a_warning(options, where):
    with pytest.warns(UserWarning, match=f"{where} almost perfectly"):
        rx.fit(DATA, **options)


def test_the_last_value_of_a_random_walk_is_no_leak(rng):
    walk = pd.Series(1000 + rng.normal(1, 1, 2000).cumsum())
    assert rx.fit(walk[1:], features=walk.shift(1)).given(3000).center == pytest.approx(3001, abs=1)
