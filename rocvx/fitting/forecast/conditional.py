"""Fitted sets that can be moved to the forecast for one row."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from rocvx.fitting.forecast.forecaster import Forecaster
from rocvx.fitting.shape import Recipe
from rocvx.sets.asymmetric import Asymmetric
from rocvx.sets.norm_set import NormSet
from rocvx.sets.symmetric import Symmetric


class Conditional(NormSet):
    """What `fit` gives with `features` or `forecast`. `given` makes the set for one row.

    Used as it is, it is the set for a row of which nothing is known: the one fitted to the data
    alone. So it can declare an `Uncertain`, and a solve that forgets `given` is dear, not unsafe.
    """

    _forecaster: Forecaster
    _errors: NormSet  # the set of (observation - centre) / width

    def given(self, row: Any) -> NormSet:
        """The set whose centre and width suit one row.

        Parameters
        ----------
        row : Series, dict, DataFrame of one row, or sequence
            The row's features or, if the set was fitted to forecasts, its forecast.

        Returns
        -------
        Symmetric or Asymmetric
            An ordinary set, with this one's norm and radius.

        Raises
        ------
        DataError
            If the row has a gap, lacks a column, or has a column or category that is new.

        Examples
        --------
        >>> import numpy as np, rocvx as rx
        >>> planned = np.linspace(50, 150, 200)
        >>> actual = planned + np.random.default_rng(0).normal(0, 5, 200)
        >>> round(rx.fit(actual, forecast=planned).given(120).center)
        120
        """
        errors = self._errors.replace(norm=self._norm, radius=self._radius)
        return placed(errors, *self._forecaster.at(row))

    def _details(self) -> dict[str, Any]:
        return {**super()._details(), "given": "not yet"}  # type: ignore[safe-super]


class ConditionalSymmetric(Conditional, Symmetric):
    """A `Symmetric` set with `given`."""


class ConditionalAsymmetric(Conditional, Asymmetric):
    """An `Asymmetric` set with `given`."""


def overall_recipe(recipe: Recipe) -> Recipe:
    """The recipe for the data itself. A given centre is one of the errors, and does not apply."""
    return recipe if isinstance(recipe.center, str) else replace(recipe, center="mean")


def conditional(overall: NormSet, errors: NormSet, forecaster: Forecaster) -> Conditional:
    """The set `overall`, restated with the radius of `errors` so that one radius sizes both."""
    if not errors._parameters and errors._radius and overall._radius != errors._radius:
        factor = np.full(overall._size, overall._radius / errors._radius)
        overall = placed(overall, overall._center * (1 - factor), factor, errors._radius)
    kind = ConditionalSymmetric if isinstance(overall, Symmetric) else ConditionalAsymmetric
    result = kind.__new__(kind)
    vars(result).update(vars(overall))
    result._forecaster, result._errors = forecaster, errors
    return result


def placed(errors: NormSet, center: np.ndarray, width: np.ndarray, radius: Any = None) -> NormSet:
    """The set of center + width * e, entry by entry, for e in `errors`. Widths are positive."""
    own = errors._coordinates
    if own.basis is None:
        changes = {"up": width * own.up, "down": width * own.down}
    else:
        changes = {"basis": width[:, None] * own.basis}
        if own.inverse is not None:
            changes["inverse"] = own.inverse / width
    result = errors._copy()
    vars(result).pop("_data_range", None)  # that of the errors
    coordinates = replace(own, center=center + width * own.center, **changes)
    radius = errors._radius if radius is None else radius
    NormSet.__init__(result, errors._shape, errors._labels, coordinates, errors._norm, radius)
    return result
