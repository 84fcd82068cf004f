"""Two ways to make an ambiguity set larger or smaller: in its values, or in its ambiguity."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np

from rocvx.errors import UnsupportedError
from rocvx.sets.ambiguity.base import AmbiguitySet
from rocvx.sets.ambiguity.divergence import Divergence
from rocvx.sets.ambiguity.empirical import Empirical
from rocvx.sets.ambiguity.mixture import Mixture
from rocvx.sets.ambiguity.moments import Moments
from rocvx.sets.ambiguity.sample import Neighbourhood, Sample, as_table
from rocvx.sets.ambiguity.wasserstein import Wasserstein
from rocvx.sets.base import UncertaintySet
from rocvx.sets.geometry import EntryMap
from rocvx.sets.view import reordered, scaled_about, unwrap


def stretched(
    given: UncertaintySet, factor: float | np.ndarray, about: np.ndarray | None = None
) -> UncertaintySet:
    """Any set, with each entry's distance from the centre, or from `about`, scaled by its factor.

    An ambiguity set stays one: it then holds the distributions of the scaled values.
    """
    factors = np.broadcast_to(np.asarray(factor, dtype=float), (given._size,))
    if (factors == 1).all():
        return given
    (inner, order), about = unwrap(given), given._center if about is None else about
    if not isinstance(inner, AmbiguitySet):
        return scaled_about(given, factors, about)
    back = np.argsort(order)
    by = EntryMap(np.arange(given._size), factors[back], about[back])
    found: UncertaintySet
    if isinstance(inner, Mixture):
        found = inner._with_parts([stretched(part, by.factor, by.about) for part in inner._parts])
    elif not factors.any():
        found = Empirical(as_table(by.about[None], inner.shape, inner._labels, None))
    elif isinstance(inner, Sample):
        found = _of_sample(inner, by)
    else:
        assert isinstance(inner, Moments)
        found = _of_moments(inner, by)
    return found if inner is given else reordered(found, order, given._labels)


def _of_sample(sample: Sample, by: EntryMap) -> Sample:
    data = as_table(by.image(sample._points), sample.shape, sample._labels, sample._index)
    if isinstance(sample, Divergence):
        return Divergence(data, sample.radius, sample._kind, weights=sample._weights)
    if not isinstance(sample, Wasserstein):
        return Empirical(data, sample._weights)
    return Wasserstein(
        data,
        sample.radius,
        order=sample.order,
        support=scaled_about(sample._support, by.factor, by.about),
        shape=sample._moves._mapped(by),
        weights=sample._weights,
    )


def _of_moments(moments: Moments, by: EntryMap) -> Moments:
    means, cov, mad = moments._means, moments._cov, moments._mad
    mean = moments._labelled(by.image(moments._origin))
    return Moments(
        mean if means is None else scaled_about(means, by.factor, by.about),
        None if cov is None else cov * np.outer(by.factor, by.factor),
        mad=None if mad is None else by.lengths(mad).reshape(moments.shape),
        support=scaled_about(moments._support, by.factor, by.about),
        on_average=moments._on_average and _Unscaled(moments._on_average, by),
    )


class _Unscaled:
    """Conditions on the values before they were scaled, as a function of those after."""

    def __init__(self, conditions: Callable[[cp.Expression], Any], by: EntryMap) -> None:
        if not by.factor.all():
            raise UnsupportedError(
                "With a factor of 0, an entry no longer shows the value that on_average of Moments "
                "speaks of. Use a small positive factor."
            )
        self._conditions, self._by = conditions, by

    def __call__(self, z: cp.Expression) -> Any:
        about, factor = self._by.about.reshape(z.shape), self._by.factor.reshape(z.shape)
        return self._conditions(about + cp.multiply(1 / factor, z - about))


def more_ambiguous(given: UncertaintySet, factor: float) -> UncertaintySet:
    """An ambiguity set with its radius or its spreads multiplied. Its support stays.

    A plain set, such as a part of a `Mixture`, is scaled about its centre.
    """
    inner, order = unwrap(given)
    if not isinstance(inner, AmbiguitySet):
        return stretched(given, factor)
    if cause := _why_fixed(inner):
        raise UnsupportedError(
            f"A constraint takes a risk term or a probability over {inner._title()}, which cannot "
            f"grow: {cause}. Use rx.Wasserstein or rx.Divergence, which grow in their radius, or "
            "rx.Moments with a cov or mad about one mean."
        )
    if isinstance(inner, Mixture):
        parts = [more_ambiguous(part, factor) for part in inner._parts]
        found: UncertaintySet = inner._with_parts(parts)
    else:
        found = inner._shrunk(factor)
    return found if inner is given else reordered(found, order, given._labels)


def _why_fixed(given: AmbiguitySet) -> str:
    if isinstance(given, Mixture):
        return "" if given._possible is None else "its weights would cease to be probabilities"
    if not isinstance(given, Moments):
        return "" if isinstance(given, Neighbourhood) else "it is one distribution"
    if not np.array_equal(given._center, given._origin):
        return "no distribution has the centre of `mean` as its mean"
    is_fixed = given._cov is None and given._mad is None and given._means is None
    return "it limits no spread" if is_fixed else ""
