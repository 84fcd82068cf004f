"""An ambiguity set about other observations, and the radii that are worth trying."""

from __future__ import annotations

from typing import Any

import numpy as np

from rocvx.errors import SetError
from rocvx.sets.ambiguity.base import AmbiguitySet, unwrap
from rocvx.sets.ambiguity.sample import Neighbourhood
from rocvx.sets.ambiguity.wasserstein import Wasserstein
from rocvx.sets.base import UncertaintySet
from rocvx.sets.norms import NormLike
from rocvx.sets.view import conform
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
    if isinstance(other, Wasserstein):
        other = other.replace(radius=radius, shape=shape, norm=norm)
    elif shape is not None or norm is not None:
        raise SetError(f"{other._title()} has no shape or norm; only Wasserstein has them.")
    elif radius is not None:
        if not isinstance(other, Neighbourhood):
            raise SetError(f"{other._title()} has no radius. Use Wasserstein or Divergence.")
        other = other._resized(radius)
    return conform(other, own.shape, own._labels, "the refitted set")


def has_radius(own: UncertaintySet) -> bool:
    """Whether `own` is an ambiguity set that `refit` and `radii` can resize."""
    return isinstance(unwrap(own)[0], Neighbourhood)


def radii(own: UncertaintySet, count: int = 10) -> list[float]:
    """0, and then radii in equal ratios, from too small to matter to one that swamps the data."""
    inner = unwrap(own)[0]
    if not isinstance(inner, Neighbourhood):
        raise SetError(f"{own._title()} has no radius. Use Wasserstein or Divergence.")
    return [0.0, *(float(f"{r:.2g}") for r in np.geomspace(*inner._useful_radii(), count - 1))]
