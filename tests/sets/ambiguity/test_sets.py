"""What the ambiguity sets take, refuse, say and show."""

import pickle

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import rocvx as rx

DATA = pd.DataFrame({"a": [1.0, 2, 6], "b": [30.0, 10, 20]}, index=["mon", "tue", "wed"])
EVERY = [
    rx.Empirical(DATA),
    rx.Wasserstein(DATA, 1, support=rx.Box(0, np.inf), shape=rx.fit(DATA)),
    rx.Divergence(DATA, 0.1),
    rx.Moments(DATA.mean(), DATA.cov(), mad=DATA.std(), support=rx.Box(0, 40)),
    rx.Mixture({"usual": rx.Wasserstein(DATA, 1), "any": rx.Box(DATA.mean() - 1, DATA.mean() + 1)}),
]
every_set = pytest.mark.parametrize("own", EVERY, ids=lambda own: type(own).__name__)


def worst_mean(own, weights=1.0):
    total = cp.sum(cp.multiply(weights, rx.Uncertain(own)))
    return rx.solve(cp.Problem(cp.Minimize(rx.expectation(total))))


@every_set
def test_a_set_keeps_labels_and_has_its_mean_for_a_centre(own):
    assert own.shape == (2,) and list(own.labels) == ["a", "b"]
    pd.testing.assert_series_equal(own.center, DATA.mean())
    assert worst_mean(pickle.loads(pickle.dumps(own))) == pytest.approx(worst_mean(own))


@every_set
def test_a_set_displays_and_plots(own):
    name = type(own).__name__
    assert repr(own).startswith(name) and name in rx.Uncertain(own)._repr_html_()
    ax = own.plot(dims=["b", "a"])
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("b", "a") and name in ax.get_title()
    np.testing.assert_allclose(ax.lines[0].get_xydata()[0], [20, 3])
    assert own.plot(DATA, "a", label="mine").get_legend().texts[0].get_text() == "mine: mean"
    plt.close("all")


def test_a_divergence_is_drawn_as_the_means_that_it_allows():
    ax = rx.Divergence([0, 10], 0.1, "tv").plot()
    np.testing.assert_allclose(ax.lines[1].get_xdata(), [4, 6])
    plt.close("all")


def test_polars_tables_are_read_as_pandas_ones_are():
    table = pytest.importorskip("polars").DataFrame(DATA.to_dict("list"))
    weights = table["a"]
    assert rx.Empirical(table, weights).center["b"] == pytest.approx(170 / 9)
    assert worst_mean(rx.Wasserstein(table, 1, support=rx.Box(0, table.max()))) == pytest.approx(24)
    assert rx.Moments(table.mean(), mad=table.std()).mad["b"] == pytest.approx(10)


def test_weights_follow_the_index_and_act_as_repeats():
    weights = pd.Series({"wed": 2, "mon": 1, "tue": 0})
    for make in rx.Empirical, lambda data, **w: rx.Divergence(data, 0.2, "chi2", **w):
        expected = worst_mean(make(DATA.iloc[[0, 2, 2]]))
        assert worst_mean(make(DATA, weights=weights)) == pytest.approx(expected)


def test_an_observation_of_weight_zero_can_gain_probability_only_where_the_divergence_allows():
    found = {
        kind: worst_mean(rx.Divergence([0, 10], 0.1, kind, weights=[1, 0]))
        for kind in ("kl", "chi2", "tv", "burg")
    }
    expected = {"kl": 0, "chi2": 0, "tv": 1, "burg": 10 * (1 - np.exp(-0.1))}
    assert found == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("kind", ["kl", "chi2", "tv"])
def test_a_large_divergence_is_the_worst_observation(kind):
    assert worst_mean(rx.Divergence(DATA, 50, kind)) == pytest.approx(31)


def test_an_entry_that_never_varied_moves_by_the_norm_but_not_by_a_fitted_shape():
    data = DATA.assign(b=7.0)
    assert worst_mean(rx.Wasserstein(data, 1), np.array([0, 1])) == pytest.approx(8)
    fitted = rx.Wasserstein(data, 1, shape=rx.fit(data), support=rx.Box(0, 9))
    assert worst_mean(fitted, np.array([0, 1])) == pytest.approx(7)


def test_a_shape_is_matched_by_label_and_may_have_a_budget_for_its_norm():
    shape = rx.Asymmetric(pd.Series({"b": 0, "a": 0}), [5, 2], 1, norm=rx.BudgetNorm(1.5))
    ball = rx.Wasserstein(DATA, 2, shape=shape)
    assert worst_mean(ball, np.array([1, 0])) == pytest.approx(3 + 2 * 2)
    assert worst_mean(ball) == pytest.approx(23 + 2 * shape.support([1, 1]))


def test_a_mean_on_the_edge_of_the_support_leaves_one_distribution():
    z = rx.Uncertain(rx.Moments(0, mad=1, support=rx.Box(0, 5)))
    assert rx.solve(cp.Problem(cp.Minimize(rx.cvar(z, 0.9)))) == pytest.approx(0, abs=1e-6)


def test_a_set_of_means_may_reach_beyond_the_support():
    own = rx.Moments(rx.Box(-4, 2), support=rx.Box(0, 5))
    assert 0 <= own.center <= 2 and (worst_mean(own), worst_mean(own, -1)) == pytest.approx(
        (2, 0), abs=1e-6
    )


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: rx.Empirical(DATA, [1, -1, 1]), "weights must not be negative"),
        (lambda: rx.Empirical(DATA, [0, 0, 0]), "weights are all zero"),
        (lambda: rx.Empirical(DATA, [1, 1]), "weights has shape"),
        (lambda: rx.Empirical(DATA, [1, np.nan, 1]), "weights"),
        (lambda: rx.Empirical(DATA, [1, np.inf, 1]), "weights"),
        (lambda: rx.Empirical(DATA, pd.Series([1, 1, 1])), "weights lacks 'mon'"),
        (lambda: rx.Empirical(DATA.where(DATA > 1)), "data"),
        (lambda: rx.Empirical([]), "data"),
        (lambda: rx.Wasserstein(DATA, -1), "radius"),
        (lambda: rx.Wasserstein(DATA, np.inf), "radius"),
        (lambda: rx.Wasserstein(DATA, cp.Parameter()), "radius"),
        (lambda: rx.Wasserstein(DATA, 1, order=3), "order must be"),
        (lambda: rx.Wasserstein(DATA, 1, norm=0.5), "norm"),
        (lambda: rx.Wasserstein(DATA, 1, support=rx.Box(0, 25)), "outside support: 'mon'"),
        (lambda: rx.Wasserstein(DATA, 1, support=(0, 99)), "support must be a set"),
        (lambda: rx.Wasserstein(DATA, 1, support=rx.Box(0, [99] * 3)), "support has shape"),
        (lambda: rx.Wasserstein(DATA, 1, support=rx.Empirical(DATA)), "support must be a set of v"),
        (lambda: rx.Wasserstein(DATA, 1, shape=rx.Box(0, 1)), "shape must be a norm set"),
        (lambda: rx.Wasserstein(DATA, 1, shape=rx.Symmetric([0] * 3, 1)), "shape has shape"),
        (lambda: rx.Divergence(DATA, 1, "hellinger"), "kind must be one of"),
        (lambda: rx.Moments(5, support=rx.Box(0, 4)), "mean lies outside support"),
        (lambda: rx.Moments(rx.Box(5, 6), support=rx.Box(0, 4)), "mean lies outside support"),
        (lambda: rx.Moments(0, -1), "cov"),
        (lambda: rx.Moments([0, 0], [[1, 2], [2, 1]]), "cov"),
        (lambda: rx.Moments([0, 0], [[1, 0.5], [0, 1]]), "cov"),
        (lambda: rx.Moments(0, mad=-1), "mad"),
        (lambda: rx.Moments(3, on_average=lambda z: [cp.abs(z) <= 2]), "impossible.*on_average"),
        (lambda: rx.Moments(rx.Box(0, 4), mad=0.5, support=rx.Box(3, 9)), "impossible.*mad"),
        (lambda: rx.Moments(0, on_average=lambda z: [cp.abs(z) >= 2]), "on_average.*not convex"),
        (lambda: rx.Moments(0, on_average=[1]), "on_average must be a function"),
        (lambda: rx.Mixture([]), "parts must be"),
        (lambda: rx.Mixture([rx.Box(0, 1), 3]), r"parts\[1\] must be a set"),
        (lambda: rx.Mixture([rx.Box(0, 1)] * 2, [0.5, 0.6]), "weights must sum to 1"),
        (lambda: rx.Mixture([rx.Box(0, 1)] * 2, [1.5, -0.5]), "weights must not be negative"),
        (lambda: rx.Mixture([rx.Box(0, 1)] * 2, rx.Box(0.6, 1)), "weights holds no prob"),
        (lambda: rx.Empirical(DATA) & rx.Box(0, 1), "cannot be intersected"),
    ],
)
def test_a_bad_argument_is_named(make, words):
    with pytest.raises(rx.SetError, match=words):
        make()


@pytest.mark.parametrize(
    "size, term, worst",
    [
        (1, lambda z: -cp.sum(cp.square(z - 5)), -1),
        (1, lambda z: cp.sum(cp.log(z) - z / 5), np.log(6) - 1.2),
        (2, lambda z: -cp.norm1(z - 5), -2),
        (2, lambda z: cp.sum_squares(z - 5), 50),
    ],
)
def test_a_curved_row_holds_over_each_part_of_a_mixture_and_not_between_them(size, term, worst):
    modes = rx.Mixture([rx.Box(np.ones(size), 4), rx.Box(np.full(size, 6), 10)])
    z, x = rx.Uncertain(modes), cp.Variable()
    assert rx.solve(cp.Problem(cp.Minimize(x), [row := term(z) <= x])) == pytest.approx(worst)
    assert modes.contains(rx.worst_case(row)[z])


def test_a_reordered_mixture_whose_mean_lies_in_no_part_passes_the_check():
    ones = pd.Series(1.0, ["a", "b"])
    z, modes = (
        rx.Uncertain(rx.Box(ones[::-1], 2)),
        rx.Mixture([rx.Box(ones, 2), rx.Box(5 * ones, 6)]),
    )
    problem = cp.Problem(cp.Minimize(rx.expectation(cp.sum(cp.abs(z - cp.Variable(2))))))
    assert rx.solve(problem, over=modes) == pytest.approx(5)
