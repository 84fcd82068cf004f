"""Sets that follow a forecast: a centre and a width for each row, and the errors they leave."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from rocvx.errors import DataError, SetError
from rocvx.fitting.features import Encoding
from rocvx.fitting.history import History, quantiles_of, require_rising
from rocvx.fitting.predictors import Widths, learn_centers, picks_columns
from rocvx.fitting.shape import Recipe
from rocvx.sets.asymmetric import Asymmetric
from rocvx.sets.norm_set import NormSet
from rocvx.sets.symmetric import Symmetric
from rocvx.tables.dates import dates_of
from rocvx.tables.labels import align, as_labelled, attach, entry_names, listing
from rocvx.tables.reading import to_pandas
from rocvx.tables.table import Table

FEWEST_ROWS = 30
"""Ten to train the first predictor, and twenty errors to shape a set."""

OUT_OF_REACH = 1e15
"""The error, in widths, of an outcome on a side that has no width. No radius is this large."""

_ROUNDING = 1e-11  # of the observation: a smaller error is none
_CONSTANT = 1e-8  # of a column's largest size: one that varies less is easy to predict anyway
_LEAK = 0.02  # of the error of guessing the mean, or the last observation if that is better


class Forecaster:
    """Predicts a centre for each entry, and its widths upward and downward.

    The two widths differ only for a forecast of quantiles, unless that is for a `symmetric` set.

    Attributes
    ----------
    errors : Table
        (observation - centre) / width for the latest observations, where no centre comes from a
        predictor that had seen the observation.
    centers, widths : ndarray
        Those centres and widths. The widths run over observations, the two sides and entries.
    leak : str or None
        A warning, if the predictions are too good to be true.
    quantiles : tuple of float or None
        The quantiles that each forecast gives.
    """

    def __init__(self, history: History, predictor: Any = None, symmetric: bool = False) -> None:
        table, features = history.table, history.features
        if len(table) < FEWEST_ROWS:
            raise DataError(
                f"Too short a history: a set that follows a forecast needs at least {FEWEST_ROWS} "
                f"rows to learn from, and there are {len(table)}. Get more data."
            )
        self.quantiles, self._symmetric = history.quantiles, symmetric
        self._is_windowed = table.is_windowed
        self._encoding, X = None, None
        if features is not None:
            self._predict, self.centers = learn_centers(features, table.values, predictor)
            self._encoding = Encoding(features, picks_columns(predictor))
            X = self._encoding.matrix(features.iloc[-len(self.centers) :])
        elif self.quantiles:
            self.centers, self.widths = self.predict(history)
        else:
            self.centers = np.asarray(history.forecast)
        tested = table.take(np.arange(len(table) - len(self.centers), len(table)))
        errors = _errors(tested.values, self.centers)
        if not self.quantiles:
            self._width = Widths(self.centers, X, errors)
            self.widths = _both_ways(self._width(self.centers, X))
        self.errors = replace(tested, values=_in_widths(errors, self.widths))
        self.leak = _leak(tested, errors, "forecast" if features is None else "features")

    @property
    def has_features(self) -> bool:
        return self._encoding is not None

    def shape(self, recipe: Recipe) -> NormSet:
        """The set of the errors, of radius 1. Quantiles leave nothing of it to be fitted."""
        if not self.quantiles:
            return recipe.shape(self.errors)
        zero = attach(np.zeros(self.errors.shape), self.errors.labels)
        if self._symmetric:
            return Symmetric(zero, 1, norm=recipe.norm)
        return Asymmetric(zero, 1, 1, norm=recipe.norm)

    def overall_shape(self, recipe: Recipe, table: Table) -> NormSet:
        """The set of the data itself. A given centre is one of the errors, and does not apply."""
        if self.quantiles:
            recipe = Recipe(recipe.kind, recipe.norm, axes="identity")
        elif not isinstance(recipe.center, str):
            recipe = replace(recipe, center="mean")
        return recipe.shape(table, quiet=True)

    def predict(self, later: History) -> tuple[np.ndarray, np.ndarray]:
        """The centres and widths of other rows. Their observations play no part."""
        return self._from(later.forecast if later.features is None else later.features)

    def standardized(self, later: History) -> Table:
        """The errors on other rows, in units of their widths."""
        centers, widths = self.predict(later)
        return replace(later.table, values=_in_widths(_errors(later.table.values, centers), widths))

    def at(self, row: Any) -> tuple[np.ndarray, np.ndarray]:
        """The centre and widths for one row of features, or one forecast, from the user."""
        centers, widths = self._from(self._encoding.row(row) if self._encoding else self._read(row))
        return centers[0], widths[0]

    def _read(self, row: Any) -> np.ndarray:
        """The user's forecast for one row, laid out as a `History` holds it."""
        given = quantiles_of(row, self.errors.labels)
        if (given and tuple(given)) != self.quantiles:
            wanted, got = (
                f"the quantiles {listing(keys)}" if keys else "one forecast"
                for keys in (self.quantiles, given)
            )
            raise DataError(f"The set was fitted to {wanted} for each row, and given() got {got}.")
        if not given:
            return self._one_forecast(row)
        stacked = np.stack([self._one_forecast(forecast) for forecast in given.values()], axis=1)
        require_rising(stacked, tuple(given), self.errors)
        return stacked

    def _one_forecast(self, row: Any) -> np.ndarray:
        row, like = as_labelled(to_pandas(row, "The forecast")), self.errors
        labels = like.labels
        if self._is_windowed and isinstance(row, pd.Series | pd.DataFrame):
            if (dates := dates_of(row.index)) is not None:
                row = row.iloc[dates.argsort()]
            labels = labels and (row.index, *labels[1:])  # periods go by their order
            if len(row) == like.shape[0] == row.size == like.values.shape[1]:
                row = row.to_numpy().reshape(like.shape)
        if isinstance(row, pd.DataFrame) and len(like.shape) < 2:
            if len(row) != 1:
                raise DataError(
                    f"given() takes one forecast, and got {len(row)}. Call it for each row."
                )
            row, labels = row.iloc[0], () if self._is_windowed else labels
        try:
            values = np.array(align(row, labels, "the forecast"), dtype=float)
        except DataError:
            raise
        except (TypeError, ValueError):
            raise DataError(f"The forecast must be numbers; got {row!r}.") from None
        if values.shape != like.shape and not values.size == 1 == like.values.shape[1]:
            raise DataError(
                f"The forecast has shape {values.shape}; the set has shape {like.shape}."
            )
        if not np.isfinite(values).all():
            raise DataError("The forecast holds NaN or infinite values. Give every entry a number.")
        return values.reshape(1, -1)

    def _from(self, known: Any) -> tuple[np.ndarray, np.ndarray]:
        """The centres and widths for rows of features, or of forecasts."""
        if self.quantiles:
            median = known[:, self.quantiles.index(0.5)]
            widths = np.stack([known[:, -1] - median, median - known[:, 0]], axis=1)
            return median, _both_ways(widths.mean(axis=1)) if self._symmetric else widths
        if self._encoding is None:
            return known, _both_ways(self._width(known, None))
        centers = self._predict(known)
        return centers, _both_ways(self._width(centers, self._encoding.matrix(known)))


def _errors(values: np.ndarray, centers: np.ndarray) -> np.ndarray:
    errors = values - centers
    return np.where(np.abs(errors) <= _ROUNDING * np.abs(values), 0.0, errors)


def _both_ways(widths: np.ndarray) -> np.ndarray:
    return np.stack([widths, widths], axis=1)


def _in_widths(errors: np.ndarray, widths: np.ndarray) -> np.ndarray:
    width = np.where(errors > 0, widths[:, 0], widths[:, 1])
    return np.divide(errors, width, OUT_OF_REACH * np.sign(errors), where=width > 0)


def _leak(tested: Table, errors: np.ndarray, source: str) -> str | None:
    """A warning if the errors are too small to be true. `source` is what made the predictions."""
    # A leaked total shows in no single column.
    values, errors = (np.column_stack([a, a.sum(axis=1)]) for a in (tested.values, errors))
    guesses = values - values.mean(axis=0), np.diff(values, axis=0)
    naive = np.min([np.abs(guess).mean(axis=0) for guess in guesses], axis=0)
    varies = naive > _CONSTANT * np.abs(values).max(axis=0)
    leaked = varies & (np.abs(errors).mean(axis=0) < _LEAK * naive)
    if not leaked.any():
        return None
    names = entry_names(tested.shape, tested.labels)
    what = "the sum of the columns" if tested.shape else "the data"
    if tested.shape and leaked[:-1].any():
        what = f"column {listing(names[i] for i in np.flatnonzero(leaked[:-1]))}"
    return (
        f"The {source} predict{'s' * (source == 'forecast')} {what} almost perfectly, so the "
        "outcome has probably leaked in, and the set will be far too small in use. Keep only what "
        "is known before each row is; shift what comes later by a row."
    )


class Conditional(NormSet):
    """What `fit` gives with `features` or `forecast`. `given` makes the set for one row.

    Used as it is, it is the set for a row of which nothing is known: the one fitted to the data
    alone, so it can declare an `Uncertain`. The radii that a backtest tracked for service levels
    belong to the errors, and so only the sets from `given` answer for those levels.
    """

    _forecaster: Forecaster
    _errors: NormSet  # the set of (observation - centre) / width

    def given(self, row: Any) -> NormSet:
        """The set whose centre and width suit one row.

        Parameters
        ----------
        row : Series, dict, DataFrame of one row, or sequence
            The row's features or, if the set was fitted to forecasts, its forecast. For quantiles,
            a dict with the same keys as in `fit`.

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
        errors._level_radii, errors._is_windowed = self._level_radii, self._is_windowed
        return placed(errors, *self._forecaster.at(row))

    def _details(self) -> dict[str, Any]:
        return {**super()._details(), "given": "not yet"}


class ConditionalSymmetric(Conditional, Symmetric):
    """A `Symmetric` set with `given`."""


class ConditionalAsymmetric(Conditional, Asymmetric):
    """An `Asymmetric` set with `given`."""


def require_open_shape(options: Mapping[str, Any]) -> None:
    """Refuse the options of `fit` that a forecast of quantiles has already decided."""
    usual = {"center": ("mean", "median"), "axes": ("pca", "identity"), "spread": ("std",)}
    given = {name: options.get(name, values[0]) for name, values in usual.items()}
    if moot := [k for k, v in given.items() if not (isinstance(v, str) and v in usual[k])]:
        raise SetError(
            f"With a forecast of quantiles, leave out {listing(moot)}: the median is the centre, "
            "and the outer quantiles give each entry its deviations."
        )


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
    """The set of center + width * e, entry by entry, for e in `errors`.

    `width` may have a row for each side. Those differ, or hold zeros, only for a set along the
    entries and about 0.
    """
    unplaced, (width, downward) = errors._coordinates, np.broadcast_to(width, (2, errors._size))
    if unplaced.basis is None:
        changes = {"up": width * unplaced.up, "down": downward * unplaced.down}
    else:
        changes = {"basis": width[:, None] * unplaced.basis}
        if unplaced.inverse is not None:
            changes["inverse"] = unplaced.inverse / width
    result = errors._copy()
    vars(result).pop("_data_range", None)  # that of the errors
    coordinates = replace(unplaced, center=center + width * unplaced.center, **changes)
    radius = errors._radius if radius is None else radius
    NormSet.__init__(result, errors._shape, errors._labels, coordinates, errors._norm, radius)
    return result
