"""An ambiguity set about other observations."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import rocvx as rx
from rocvx.selection.refitting import radius_grid
from rocvx.sets.capabilities import Metric
from rocvx.tables.reading import read_table

OLD = pd.DataFrame({"a": [1.0, 2, 6], "b": [30.0, 10, 20]})
NEW = pd.DataFrame({"b": [10.0, 50, 30, 30], "a": [4.0, 0, 8, 8]})
NEW_TABLE = read_table(NEW, "raise")


def refit(ambiguity, table, metric=None):
    return ambiguity._with_observations(table.matched(ambiguity.shape, ambiguity._labels), metric)


def test_a_wasserstein_set_keeps_all_but_its_observations():
    own = rx.Wasserstein(OLD, 2, norm=2, order=2, support=rx.Box(0, 60))
    other = refit(own, NEW_TABLE)
    assert (other.radius, other.norm, other.order) == (2, 2, 2)
    assert other.support([0, 1]) == 60
    pd.testing.assert_frame_equal(other.points, NEW[["a", "b"]])
    assert list(own.center) == [3, 20]


def test_the_radius_may_become_a_parameter_and_the_shape_another():
    radius, shape = cp.Parameter(nonneg=True), rx.fit(NEW, norm=np.inf)
    other = refit(rx.Wasserstein(OLD, 2), NEW_TABLE, Metric(None, shape))._adjusted(None, radius)
    assert other.radius is radius and other.norm == np.inf


def test_a_set_in_another_order_is_refitted_in_that_order():
    z = rx.Uncertain(rx.Empirical(NEW))
    wrapped = rx.robust(cp.Minimize(rx.expectation(z[0])), over=rx.Divergence(OLD, 0.1))
    other = refit(wrapped.args[0].statement.sets[z], NEW_TABLE)._adjusted(None, 0)
    assert other.center.to_dict() == {"b": 30, "a": 5}


def test_moments_are_estimated_again():
    other = refit(rx.Moments(OLD.mean(), OLD.cov(), mad=1, support=rx.Box(0, 60)), NEW_TABLE)
    assert list(other.center) == [5, 30] and list(other.mad) == [3, 10]
    np.testing.assert_allclose(other.cov, NEW[["a", "b"]].cov(ddof=0))


def test_weights_are_not_carried_to_other_observations():
    with pytest.warns(UserWarning, match="weighs all observations the same"):
        other = refit(rx.Empirical(OLD, [1, 2, 3]), NEW_TABLE)
    assert list(other.weights) == [0.25] * 4


@pytest.mark.parametrize(
    ("own", "words"),
    [
        (rx.Mixture([rx.Empirical(OLD)]), "which part"),
        (rx.Moments(rx.Box(OLD.min(), OLD.max())), "mean is a set"),
        (rx.Wasserstein(OLD, 1, support=rx.Box(0, 40)), "outside support"),
    ],
)
def test_what_cannot_be_refitted_says_why(own, words):
    with pytest.raises(rx.SetError, match=words):
        refit(own, NEW_TABLE)


def test_radii_rise_from_zero_in_the_units_of_the_data():
    small, large = (radius_grid(rx.Wasserstein(OLD * unit, 0)) for unit in (1, 1e6))
    assert small[0] == 0 and (np.diff(small) > 0).all()
    np.testing.assert_allclose(large, 1e6 * np.array(small))
    assert rx.Divergence(OLD, 0)._has_ambiguity_radius
    assert not rx.Empirical(OLD)._has_ambiguity_radius
