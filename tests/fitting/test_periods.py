"""Sets over several periods, and sets from a forecaster's quantiles."""

import numpy as np
import pandas as pd
import pytest

import rocvx as rx

DAYS = pd.date_range("2020", periods=200)
RNG = np.random.default_rng(0)
MEDIAN = pd.DataFrame(RNG.uniform(50, 150, (200, 2)), DAYS, ["a", "b"])
UP, DOWN = (pd.DataFrame(RNG.uniform(2, 9, (200, 2)), DAYS, ["a", "b"]) for _ in range(2))
NOISE = RNG.normal(size=(200, 2))
DATA = MEDIAN + np.where(NOISE > 0, UP, DOWN) * NOISE
QUANTILES = {0.1: MEDIAN - DOWN, 0.5: MEDIAN, 0.9: MEDIAN + UP}


def stacked(data, horizon, step=1):
    starts = range(0, len(data) - horizon + 1, step)
    return np.array([data.to_numpy()[first : first + horizon] for first in starts])


@pytest.mark.parametrize("horizon, step", [(1, 1), (3, 1), (4, 2)])
@pytest.mark.parametrize("data", [DATA, DATA.a])
def test_a_horizon_fits_the_windows_in_time_order(data, horizon, step, rng):
    own = rx.fit(data.sample(frac=1, random_state=0), horizon=horizon, step=step)
    y = rng.normal(size=own.shape)
    assert own.shape == (horizon, *data.shape[1:])
    assert own.support(y) == pytest.approx(rx.fit(stacked(data, horizon, step)).support(y))
    assert own.labels is None if data.ndim == 1 else list(own.labels[1]) == ["a", "b"]


def test_features_belong_to_the_first_period_of_a_window():
    phase = pd.Series(np.array(list("xyz"))[np.arange(200) % 3], DAYS, name="phase")
    load = phase.map({"x": 10, "y": 20, "z": 40}) + NOISE[:, 0]
    for features in phase, phase.to_numpy():
        own = rx.fit(load, features=features, horizon=2).given("y")
        assert own.center == pytest.approx([20, 40], abs=0.6)


def test_a_forecast_comes_for_each_period_or_for_each_window():
    ahead = pd.concat({k: MEDIAN.shift(-k) for k in range(2)}, axis=1)
    ahead = ahead[[(0, "b"), (0, "a"), (1, "b"), (1, "a")]][:-1]
    sets = [rx.fit(DATA, forecast=each, horizon=2) for each in (MEDIAN, ahead)]
    first, second = sets[0].given(MEDIAN[:2]), sets[1].given(MEDIAN[1::-1][["b", "a"]])
    pd.testing.assert_frame_equal(first.center, second.center)
    assert first.center.to_numpy() == pytest.approx(MEDIAN[:2].to_numpy(), abs=1.5)
    lone = rx.fit(DATA.a, forecast=MEDIAN.a, horizon=2).given(MEDIAN.a[:2])
    assert lone.center == pytest.approx(MEDIAN.a[:2].to_numpy(), abs=1.5)


@pytest.mark.parametrize(
    "index",
    [
        pd.bdate_range("2020", periods=200),
        pd.date_range("2020-03-25", periods=200, freq="h", tz="Europe/Berlin"),
        pd.date_range("2020", periods=200, tz="Europe/Berlin"),
        pd.date_range("2000", periods=200, freq="MS") + pd.Timedelta(days=14),
        pd.period_range("1900", periods=200, freq="Q"),
        pd.RangeIndex(0, 1000, 5),
    ],
)
def test_a_regular_index_passes_and_a_gap_or_a_repeat_is_refused(index):
    load = DATA.a.set_axis(index)
    assert rx.fit(load, horizon=2).center == pytest.approx(stacked(load, 2).mean(axis=0))
    with pytest.raises(rx.DataError, match="gaps? in its index"):
        rx.fit(load.drop(index[50]), horizon=2)
    with pytest.raises(rx.DataError, match="repeated"):
        rx.fit(pd.concat([load, load.iloc[50:51]]), horizon=2)


def test_a_missing_period_never_joins_its_neighbours():
    load = DATA.a.mask(np.isin(np.arange(200), [0, 70]))
    with pytest.raises(rx.DataError, match="1 of 199 rows, first at 2020-03-11"):
        rx.fit(load, horizon=3)
    windows = stacked(load, 3)
    expected = windows[~np.isnan(windows).any(axis=1)].mean(axis=0)
    assert rx.fit(load, horizon=3, missing="drop").center == pytest.approx(expected)


def test_overlapping_windows_get_no_silent_guarantee():
    with pytest.warns(UserWarning, match="rows overlap"):
        rx.fit(DATA.a, horizon=3, coverage=0.8, confidence=0.9)
    rx.fit(DATA.a, horizon=3, step=3, coverage=0.8, confidence=0.9)


@pytest.mark.parametrize("norm, order", [(2, 2), ("inf", np.inf)])
def test_quantiles_are_the_deviations_and_the_radius_is_fitted(norm, order):
    forecast = {0.9: QUANTILES[0.9][["b", "a"]], 0.3: MEDIAN - 1, **QUANTILES}
    fitted = rx.fit(DATA, forecast=forecast, norm=norm, coverage=0.9)
    assert fitted.radius == pytest.approx(np.sort(np.linalg.norm(NOISE, order, axis=1))[179])
    own = fitted.given({0.1: [9, 17], 0.3: [10, 20], 0.5: [10, 20], 0.9: {"b": 20, "a": 14}})
    assert isinstance(own, rx.Asymmetric) and own.axes is None and own.radius == fitted.radius
    assert [list(side) for side in (own.center, own.up, own.down)] == [[10, 20], [4, 0], [1, 3]]


def test_a_symmetric_set_takes_half_the_band_and_one_entry_a_table_of_quantiles():
    table = pd.DataFrame({q: own.a for q, own in QUANTILES.items()})
    own = rx.fit(DATA.a, "symmetric", forecast=table, radius=2).given(table.iloc[0])
    assert own.support(1) == pytest.approx(MEDIAN.a.iloc[0] + UP.a.iloc[0] + DOWN.a.iloc[0])


@pytest.mark.parametrize(
    "options, message",
    [
        ({"forecast": {0.1: MEDIAN - 1, 0.9: MEDIAN + 1}}, "needs the median"),
        ({"forecast": {0.5: MEDIAN, 0.9: MEDIAN + 1}}, "one below and one above"),
        ({"forecast": {10: MEDIAN - 1, 50: MEDIAN, 90: MEDIAN + 1}}, "look like percentiles"),
        ({"forecast": QUANTILES | {0.9: MEDIAN}}, "outer quantile equals the median"),
        ({"forecast": QUANTILES, "spread": "range"}, "leave out 'spread'"),
        ({"horizon": 0}, "horizon must be"),
        ({"horizon": 2.0}, "horizon must be"),
        ({"horizon": 500}, "Too few rows"),
        ({"horizon": 2, "step": 3}, "step must be"),
        ({"step": 2}, "step must be"),
    ],
)
def test_bad_quantiles_and_horizons_are_named(options, message):
    with pytest.raises(rx.RocvxError, match=message):
        rx.fit(DATA, **options)


def test_crossed_quantiles_are_refused_with_code_that_mends_them():
    crossed = QUANTILES | {0.9: QUANTILES[0.9].copy()}
    crossed[0.9].loc["2020-01-09", "b"] = 0.0
    with pytest.raises(rx.DataError, match="0.5 is above that of 0.9 .* 'b' at 2020-01-09") as e:
        rx.fit(DATA, forecast=crossed)
    exec(str(e.value).split("`")[1], names := {"np": np, "forecast": crossed})
    fitted = rx.fit(DATA, forecast=names["forecast"])
    for row, message in [
        ({0.1: [3, 1], 0.5: [2, 2], 0.9: [3, 3]}, "cross"),
        ({0.2: [1, 1], 0.5: [2, 2], 0.9: [3, 3]}, "fitted to the quantiles 0.1, 0.5, 0.9"),
        ([2, 2], "got one forecast"),
    ]:
        with pytest.raises(rx.DataError, match=message):
            fitted.given(row)
