import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

import rocvx as rx

KINDS = ["symmetric", "asymmetric"]
AXES = ["pca", "identity", "whitened"]
SPREADS = ["std", "range", "quantile", "deviation"]


def test_the_symmetric_set_uses_the_symmetric_root(history):
    own = rx.fit(history, "symmetric", radius=2)
    assert own.scale.to_numpy() == pytest.approx(linalg.sqrtm(history.cov().to_numpy()))
    pd.testing.assert_series_equal(own.center, history.mean())
    alone = rx.fit(history, "symmetric", axes="identity", center="median")
    pd.testing.assert_series_equal(alone.scale, history.std())
    pd.testing.assert_series_equal(alone.center, history.median())


@pytest.mark.parametrize(
    "spread, measure",
    [
        ("std", lambda part: part.std(axis=0, ddof=1)),
        ("range", lambda part: part.max(axis=0)),
        ("quantile", lambda part: np.quantile(part, 0.95, axis=0)),
    ],
)
@pytest.mark.parametrize("axes", AXES)
def test_the_asymmetric_set_measures_each_side(axes, spread, measure, history):
    center, cov = [90, 45, 20], history.cov().to_numpy()
    own = rx.fit(history, axes=axes, spread=spread, center=center)
    basis = np.eye(3) if own.axes is None else own.axes.to_numpy()
    if axes != "identity":
        expected = np.diag(np.linalg.eigvalsh(cov)[::-1]) if axes == "pca" else np.eye(3)
        assert basis.T @ cov @ basis == pytest.approx(expected, abs=1e-8)
    mu = (history.to_numpy() - center) @ basis
    assert np.array(own.up) == pytest.approx(measure(np.maximum(mu, 0)))
    assert np.array(own.down) == pytest.approx(measure(np.maximum(-mu, 0)))


def test_forward_deviation_of_a_coin_has_its_closed_form():
    """The optimal sub-Gaussian constant of Kearns and Saul; the short side keeps the variance."""
    p = 0.1
    own = rx.fit(np.arange(1000) < 1000 * p, spread="deviation", radius=1)
    assert own.up == pytest.approx(((1 - 2 * p) / (2 * np.log((1 - p) / p))) ** 0.5, rel=1e-6)
    assert own.down == pytest.approx((p * (1 - p)) ** 0.5)


@pytest.mark.parametrize("norm", [1, 2, 3, "inf", rx.DNorm(1.5), rx.BudgetNorm(2)])
@pytest.mark.parametrize("kind", KINDS)
def test_coverage_gives_the_smallest_radius(kind, norm, history):
    own = rx.fit(history, kind, norm=norm, coverage=0.9)
    assert (
        own.coverage(history) == 0.9 > own.replace(radius=own.radius * (1 - 1e-6)).coverage(history)
    )
    assert rx.fit(history, kind, norm=norm).coverage(history) == 0.95


def test_the_coverage_guarantee_holds_at_its_confidence():
    rng, trials = np.random.default_rng(1), 600
    truth = []
    for _ in range(trials):
        own = rx.fit(rng.gamma(2, size=120), coverage=0.8, confidence=0.9)
        truth.append(np.diff(stats.gamma(2).cdf([own.maximizer(-1), own.maximizer(1)]))[0])
    misses = np.sum(np.array(truth) < 0.8)
    assert 0.03 * trials < misses <= stats.binom(trials, 0.1).ppf(0.99)


def test_a_guarantee_says_how_many_rows_it_needs(history):
    with pytest.raises(rx.DataError, match="69 rows"):
        rx.fit(history[:68], confidence=0.95)
    assert rx.fit(history[:69], confidence=0.95).radius > 0


def test_autocorrelated_rows_get_a_warning(history):
    history["south"] = history["south"].rolling(9, min_periods=1).mean()
    with pytest.warns(UserWarning, match="autocorrelated.*'south'") as caught:
        own = rx.fit(history, confidence=0.9, split="time")
    assert caught[0].filename == __file__
    pd.testing.assert_series_equal(own.center, history[:300].mean())


@pytest.mark.parametrize("spread", SPREADS)
@pytest.mark.parametrize("axes", ["pca", "whitened"])
@pytest.mark.parametrize("kind", KINDS)
def test_constant_and_tied_columns_give_a_flat_set(kind, axes, spread, history):
    data = history[:200].assign(fee=0.1, total=history.north + history.south)
    own = rx.fit(
        data, kind, axes=axes, spread=spread, center="median", norm=rx.DNorm(2), coverage=0.9
    )
    for y, value in ([1, 1, 0, 0, -1], 0), ([0, 0, 0, 1, 0], 0.1):
        assert [own.support(y), -own.support(-np.array(y))] == pytest.approx([value] * 2, abs=1e-9)
    assert own.coverage(data) == 0.9
    assert (
        own.coverage(data.assign(total=data.total + 0.01))
        == own.coverage(data.assign(fee=0.11))
        == 0
    )


@pytest.mark.parametrize("kind", KINDS)
def test_more_columns_than_rows_is_flat_and_says_so(kind, rng):
    data = rng.normal(size=(5, 8))
    with pytest.warns(UserWarning, match="new data will fall outside"):
        own = rx.fit(data, kind, coverage=1)
    assert (own.coverage(data), own.coverage(data + 0.01)) == (1, 0)


def test_a_column_that_moves_one_way_only(rng):
    spikes = np.where(np.arange(200) < 6, rng.uniform(1, 2, 200), 0)
    for spread in SPREADS:
        own = rx.fit(spikes, center=0, spread=spread, coverage=1)
        assert (own.support(-1), own.support(1)) == (0, pytest.approx(spikes.max()))


@pytest.mark.parametrize("tied", [False, True])
@pytest.mark.parametrize("axes", AXES)
@pytest.mark.parametrize("kind", KINDS)
def test_a_small_column_keeps_its_own_spread(kind, axes, tied, history):
    data = history * [1e-6, 1e5, 1]
    if tied:
        data["double"] = 2 * data.south
    own = rx.fit(data, kind, axes=axes, radius=1)
    for column, y in zip(data, np.eye(data.shape[1]), strict=True):
        width = (own.support(y) + own.support(-y)) / data[column].std()
        assert width == pytest.approx(2, rel=1e-7) if kind == "symmetric" else 1.1 < width < 1.25
    covering = rx.fit(data, kind, axes=axes)
    assert covering.coverage(data) == 0.95
    assert covering.coverage(data.assign(north=data.north + 1e-3)) == 0
    assert covering.contains(covering.maximizer(1 / data.std()))


def test_matrix_observations_give_a_matrix_set(rng):
    data = rng.normal(size=(100, 2, 3))
    for kind in KINDS:
        own, flat = rx.fit(data, kind), rx.fit(data.reshape(100, 6), kind)
        assert own.support(data[0]) == pytest.approx(flat.support(data[0].ravel()))


@pytest.mark.parametrize(
    "options, word",
    [
        ({"kind": "round"}, "kind"),
        ({"axes": "svd"}, "axes"),
        ({"spread": "var"}, "spread"),
        ({"center": "mode"}, "center"),
        ({"center": [1, 2]}, "center"),
        ({"coverage": 95}, "coverage"),
        ({"confidence": 1}, "confidence"),
        ({"radius": 1, "coverage": 0.9}, "not both"),
    ],
)
def test_a_bad_option_is_named(options, word, history):
    with pytest.raises(rx.SetError, match=word):
        rx.fit(history, **options)


def test_the_median_stays_among_the_data_when_a_total_is_rounded(history):
    data = history.assign(total=history.sum(axis=1)).round(4)
    assert rx.fit(data, center="median").support([1, 0, 0, 0]) < 1.5 * history.north.max()


def test_a_rare_event_does_not_blow_up_the_quantile_set():
    for seed in range(6):
        rng = np.random.default_rng(seed)
        data = np.column_stack([rng.lognormal(0, 0.5, (200, 3)), 5.0 * (rng.random(200) < 0.03)])
        assert rx.fit(data, spread="quantile", coverage=0.99).support([1, 0, 0, 0]) < 30
