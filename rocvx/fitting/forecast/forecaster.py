"""From what is known ahead to a centre and a width, and the errors that those leave."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from rocvx.errors import DataError
from rocvx.fitting.forecast.centers import learn_centers
from rocvx.fitting.forecast.features import Encoding
from rocvx.fitting.forecast.history import History
from rocvx.fitting.forecast.widths import Widths
from rocvx.tables import Table, to_pandas
from rocvx.tables.labels import align, as_labelled, entry_names, listing

FEWEST_ROWS = 30
"""Ten to train the first predictor, and twenty errors to shape a set."""

_ROUNDING = 1e-11  # of the observation: a smaller error is none
_LEAK = 0.02  # of the error of guessing the mean, or the last observation if that is better


class Forecaster:
    """Predicts a centre and a width for each entry.

    Attributes
    ----------
    errors : Table
        (observation - centre) / width for the latest observations, where no centre comes from a
        predictor that had seen the observation.
    centers, widths : ndarray
        Those centres and widths.
    leak : str or None
        A warning, if the predictions are too good to be true.
    """

    def __init__(self, history: History, predictor: Any = None) -> None:
        table, features = history.table, history.features
        if len(table) < FEWEST_ROWS:
            raise DataError(
                f"Too short a history: a set that follows a forecast needs at least {FEWEST_ROWS} "
                f"rows to learn from, and there are {len(table)}. Get more data."
            )
        self._encoding, X = None, None
        if features is not None:
            self._predict, self.centers = learn_centers(features, table.values, predictor)
            self._encoding = Encoding(features)
            X = self._encoding.matrix(features.iloc[-len(self.centers) :])
        else:
            self.centers = np.asarray(history.forecast)
        tested = table.take(np.arange(len(table) - len(self.centers), len(table)))
        errors = _errors(tested.values, self.centers)
        self._width = Widths(self.centers, X, errors)
        self.widths = self._width(self.centers, X)
        self.errors = replace(tested, values=errors / self.widths)
        self.leak = _leak(tested, errors, "forecast" if features is None else "features")

    @property
    def has_features(self) -> bool:
        return self._encoding is not None

    def predict(self, later: History) -> tuple[np.ndarray, np.ndarray]:
        """The centres and widths of other rows. Their observations play no part."""
        return self._from(later.forecast if later.features is None else later.features)

    def standardized(self, later: History) -> Table:
        """The errors on other rows, in units of their widths."""
        centers, widths = self.predict(later)
        return replace(later.table, values=_errors(later.table.values, centers) / widths)

    def at(self, row: Any) -> tuple[np.ndarray, np.ndarray]:
        """The centre and width for one row of features, or one forecast, from the user."""
        known = (
            _one_forecast(row, self.errors) if self._encoding is None else self._encoding.row(row)
        )
        centers, widths = self._from(known)
        return centers[0], widths[0]

    def _from(self, known: Any) -> tuple[np.ndarray, np.ndarray]:
        if self._encoding is None:
            return known, self._width(known, None)
        centers = self._predict(known)
        return centers, self._width(centers, self._encoding.matrix(known))


def _errors(values: np.ndarray, centers: np.ndarray) -> np.ndarray:
    errors = values - centers
    return np.where(np.abs(errors) <= _ROUNDING * np.abs(values), 0.0, errors)


def _one_forecast(row: Any, like: Table) -> np.ndarray:
    row = as_labelled(to_pandas(row, "The forecast"))
    if isinstance(row, pd.DataFrame) and len(like.shape) < 2:
        if len(row) != 1:
            raise DataError(
                f"given() takes one forecast, and got {len(row)}. Call it for each row."
            )
        row = row.iloc[0]
    try:
        values = np.array(align(row, like.labels, "the forecast"), dtype=float)
    except DataError:
        raise
    except (TypeError, ValueError):
        raise DataError(f"The forecast must be numbers; got {row!r}.") from None
    if values.shape != like.shape and not values.size == 1 == like.values.shape[1]:
        raise DataError(f"The forecast has shape {values.shape}; the set has shape {like.shape}.")
    if not np.isfinite(values).all():
        raise DataError("The forecast holds NaN or infinite values. Give every entry a number.")
    return values.reshape(1, -1)


def _leak(tested: Table, errors: np.ndarray, source: str) -> str | None:
    # A leaked total shows in no single column.
    values, errors = (np.column_stack([a, a.sum(axis=1)]) for a in (tested.values, errors))
    guesses = values - values.mean(axis=0), np.diff(values, axis=0)
    naive = np.min([np.abs(guess).mean(axis=0) for guess in guesses], axis=0)
    varies = naive > 1e3 * _ROUNDING * np.abs(values).max(axis=0)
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
