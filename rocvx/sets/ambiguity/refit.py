"""A set made from another: about other observations, or larger or smaller.

Each function takes a set in any order of its entries, and asks the ambiguity set inside.
"""

from __future__ import annotations

import copy
from typing import Any

import numpy as np

from rocvx.errors import UnsupportedError
from rocvx.sets.ambiguity.base import AmbiguitySet, no_radius
from rocvx.sets.base import UncertaintySet
from rocvx.sets.geometry import EntryMap
from rocvx.sets.norms import NormLike
from rocvx.sets.view import conform, reordered, scaled, scaled_about, unwrap
from rocvx.tables import Table


def refit(
    own: UncertaintySet,
    table: Table,
    *,
    radius: Any = None,
    shape: UncertaintySet | None = None,
    norm: NormLike | None = None,
) -> UncertaintySet:
    """The same kind of ambiguity set about the observations in `table`, laid out as `own` is.

    What is not given stays as it is. Only a `Wasserstein` set takes a `shape` or a `norm`.
    """
    inner, order = unwrap(own)
    assert isinstance(inner, AmbiguitySet)
    values = table.matched(own.shape, own._labels).values[:, np.argsort(order)]
    other = inner._with_observations(
        Table(values, inner.shape, inner._labels or table.labels, table.index)
    )
    other = other._remeasured(radius, shape, norm)
    return conform(other, own.shape, own._labels, "the refitted set")


def has_radius(own: UncertaintySet) -> bool:
    """Whether `own` is an ambiguity set that `refit` and `radii` can resize."""
    return getattr(unwrap(own)[0], "_has_radius", False)


def radii(own: UncertaintySet, count: int = 10) -> list[float]:
    """0, and then radii in equal ratios, from too small to matter to one that swamps the data."""
    inner = unwrap(own)[0]
    if not isinstance(inner, AmbiguitySet):
        raise no_radius(own)
    return [0.0, *(float(f"{r:.2g}") for r in np.geomspace(*inner._useful_radii(), count - 1))]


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
    found = inner._stretched(by)
    return found if inner is given else reordered(found, order, given._labels)


def more_ambiguous(given: UncertaintySet, factor: float) -> UncertaintySet:
    """An ambiguity set with its radius or its spreads multiplied. Its support stays.

    A plain set, such as a part of a `Mixture`, is scaled about its centre.
    """
    inner, order = unwrap(given)
    if not isinstance(inner, AmbiguitySet):
        return stretched(given, factor)
    if cause := inner._why_fixed():
        raise UnsupportedError(
            f"A constraint takes a risk term or a probability over {inner._title()}, which cannot "
            f"grow: {cause}. Use rx.Wasserstein or rx.Divergence, which grow in their radius, or "
            "rx.Moments with a cov or mad about one mean."
        )
    found = inner._grown(factor)
    return found if inner is given else reordered(found, order, given._labels)


def shrunk(own: UncertaintySet, factor: float) -> UncertaintySet:
    """Any set with `factor` of its size.

    Risk terms then meet that share of an ambiguity set's radius or spreads. What stands outside
    them meets its support, shrunk towards the mean.
    """
    inner, order = unwrap(own)
    if not isinstance(inner, AmbiguitySet) or factor == 1:
        return scaled(own, factor)
    smaller = copy.copy(inner._shrunk(factor))
    smaller._values = scaled(inner, factor)
    return smaller if inner is own else reordered(smaller, order, own._labels)
