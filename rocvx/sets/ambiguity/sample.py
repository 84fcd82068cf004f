"""The observations' own distribution, and the base of the sets that are built on observations."""

from __future__ import annotations

import copy
from typing import Any, NamedTuple, Self

import cvxpy as cp
import numpy as np
import pandas as pd

from rocvx.algebra.rows import snapped
from rocvx.errors import DataError, SetError, warn
from rocvx.sets.ambiguity.base import AmbiguitySet
from rocvx.sets.arguments import (
    LabelledNumbers,
    Numbers,
    Radius,
    numbers,
    present_radius,
    radius_of,
    radius_text,
    summing_to_one,
)
from rocvx.sets.base import UncertaintySet
from rocvx.sets.capabilities import Metric
from rocvx.sets.geometry import EntryMap
from rocvx.sets.scenarios import Scenarios
from rocvx.sets.view import unwrap
from rocvx.tables.labels import Labels, attach, positions
from rocvx.tables.reading import Data, complete_rows, read_unchecked
from rocvx.tables.table import Table

_SHARE_ERROR = 1e-9  # of a sum of weights: its rounding, even over millions of observations
_LEVEL_ERROR = 1e-14  # against 1: the rounding of 1 − level


class Sample(AmbiguitySet):
    """Observations `_points`, flattened and one to a row, with probabilities `_weights`."""

    _keeps_unweighted = False  # whether an observation of weight 0 can still gain probability

    @property
    def _is_nominal(self) -> bool:
        """Whether the observations' own distribution is the only one in the set."""
        return True

    @property
    def _reaches_new_values(self) -> bool:
        return False

    def _why_no_chance(self) -> str:
        return ""

    def _largest_share(self, marked: np.ndarray) -> float:
        """The most probability that some observations can have, while none of them moves."""
        return float(self._weights @ marked)

    def _share_that_may_fail(self, risk: float) -> float:
        """The largest weight of observations whose `_largest_share` is at most `risk`.

        It is negative if even one of weight 0 can have more.
        """
        return risk

    def _observe(self, data: Data, weights: Numbers | None) -> None:
        try:
            table = read_unchecked(data)
            complete = complete_rows([table], "raise")
        except DataError as error:
            raise DataSetError(
                str(error).replace('pass missing="drop"', "drop those rows")
            ) from None
        shares = _weights(weights, table)
        kept = np.arange(len(table)) if complete is None else complete
        if not shares[kept].any():
            raise SetError("weights are all zero. Give some observation a positive weight.")
        if not self._keeps_unweighted:
            kept = kept[shares[kept] > 0]
        self._hold(table.take(kept), shares[kept])

    def _hold(self, table: Table, weights: np.ndarray) -> None:
        self._shape, self._labels, self._index = table.shape, table.labels, table.index
        self._points, self._weights = np.array(table.values), summing_to_one(weights)
        low, high = self._points.min(axis=0), self._points.max(axis=0)
        self._center = np.clip(snapped(self._weights @ self._points, high - low), low, high)
        self._spread = np.sqrt(self._weights @ (self._points - self._center) ** 2)
        self._stand_for(self._find_support())

    def _find_support(self) -> UncertaintySet:
        """The support, once the observations are in place."""
        return Scenarios(self._points.reshape(-1, *self._shape))

    def _table(self, points: np.ndarray) -> LabelledNumbers:
        """Flattened points, one for each observation, under the observations' labels."""
        return as_table(points, self._shape, self._labels, self._index)

    def _all_observations(self) -> np.ndarray:
        return self._points

    def _with_observations(self, table: Table, metric: Metric | None = None) -> Self:
        if self._is_weighted:
            warn(
                f"The weights of {self._title()} belong to its own observations. Refitted to "
                "data, it weighs all observations the same."
            )
        other = copy.copy(self)
        other._hold(table, np.ones(len(table)))
        return other

    @property
    def _is_weighted(self) -> bool:
        return bool(np.ptp(self._weights) > 0)

    @property
    def points(self) -> LabelledNumbers:
        """The observations, one to a row."""
        return self._table(self._points)

    @property
    def weights(self) -> np.ndarray | pd.Series:
        """The probability of each observation."""
        return attach(self._weights, () if self._index is None else (self._index,))

    def _details(self) -> dict[str, Any]:
        return {"data": self.points, **({"weights": self.weights} if self._is_weighted else {})}

    def _title(self) -> str:
        return f"{type(self).__name__}, {len(self._points)} observations"


class Empirical(Sample):
    """One distribution: each row of `data`, with its weight. It gives the sample average.

    Outside a risk term it is `Scenarios(data)`, so a constraint there holds for every observation.

    Parameters
    ----------
    data : DataFrame, Series or array
        One observation to a row.
    weights : array or Series, optional
        A nonnegative number for each observation; they are scaled to sum to 1, and by default
        equal. An observation of weight 0 is left out.

    Raises
    ------
    SetError
        If `data` cannot be read, or `weights` are negative or do not match it.

    Examples
    --------
    >>> Empirical([2, 4, 10], weights=[2, 1, 1]).center
    4.5
    """

    def __init__(self, data: Data, weights: Numbers | None = None) -> None:
        self._observe(data, weights)

    def _stretched(self, by: EntryMap) -> Empirical:
        return Empirical(self._table(by.image(self._points)), self._weights)


class Neighbourhood(Sample):
    """The distributions within `radius` of the observations, by some measure of distance."""

    _radius: Radius
    _has_ambiguity_radius = True

    @property
    def radius(self) -> Radius:
        """The radius: a number, or a `cp.Parameter`."""
        return self._radius

    @property
    def _radius_now(self) -> float:
        return present_radius(self._radius)

    @property
    def _is_nominal(self) -> bool:
        return not isinstance(self._radius, cp.Parameter) and self._radius == 0

    def _stand_for(self, support: UncertaintySet) -> None:
        super()._stand_for(support)
        if isinstance(self._radius, cp.Parameter):
            self._parameters += (self._radius,)

    def _why_fixed(self) -> str:
        return ""

    def _reachable(self) -> UncertaintySet:
        return Scenarios(self._points) if self._is_nominal else self._values

    def _resized(self, radius: Radius | None) -> Self:
        other = copy.copy(self)
        other._radius = self._radius if radius is None else radius_of(radius)
        other._stand_for(self._support)
        return other

    def _times_ambiguity(self, factor: float) -> AmbiguitySet:
        return self._resized(factor * self._radius_now)

    def _title(self) -> str:
        return f"{super()._title()}, radius {radius_text(self._radius)}"


class Sampled(NamedTuple):
    """The observations of a set. `is_all` says that it holds their distribution and no other."""

    points: np.ndarray
    weights: np.ndarray
    names: pd.Index | None
    is_all: bool


def observed(given: UncertaintySet) -> Sampled | None:
    """The observations that a set is built on, if any, with their entries in its order."""
    sample, order = unwrap(given)
    if not isinstance(sample, Sample):
        return None
    return Sampled(
        in_order(sample._points, order), sample._weights, sample._index, sample._is_nominal
    )


def in_order(points: np.ndarray, order: np.ndarray) -> np.ndarray:
    """`points[:, order]`, without a copy where that changes nothing."""
    return points if np.array_equal(order, np.arange(len(order))) else points[:, order]


def quantiles(values: np.ndarray, weights: np.ndarray, tails: np.ndarray | float) -> np.ndarray:
    """For each column, its least value above which the rows weigh at most its tail."""
    order = np.argsort(-values, axis=0)
    above = (np.cumsum(weights[order], axis=0)[:-1] <= with_rounding(tails)).sum(axis=0)
    column = np.arange(values.shape[1])
    return values[order[above, column], column]


def with_rounding(share: Any) -> Any:
    """A limit on a sum of weights, raised so that one observation in five is within 1 − 0.8."""
    return share + _SHARE_ERROR * np.abs(share) + _LEVEL_ERROR


class DataSetError(SetError, DataError):
    """The table that a set is to be built on cannot be read."""


def as_table(
    points: np.ndarray, shape: tuple[int, ...], labels: Labels, index: pd.Index | None
) -> np.ndarray | pd.Series | pd.DataFrame:
    """Flattened points as a table that rocvx reads back: a bare array where nothing is labelled."""
    if labels:
        columns = labels[0] if len(labels) == 1 else pd.MultiIndex.from_product(labels)
        return pd.DataFrame(points.copy(), index, columns)
    if index is not None and not shape:
        return pd.Series(points[:, 0].copy(), index)
    return points.reshape(-1, *shape).copy()


def _weights(weights: Numbers | None, table: Table) -> np.ndarray:
    if weights is None:
        return np.ones(len(table))
    if isinstance(weights, pd.Series) and table.index is not None:
        weights = weights.iloc[positions(weights.index, table.index, "weights", SetError)]
    array = numbers(weights, "weights")
    if array.shape != (len(table),):
        raise SetError(
            f"weights has shape {array.shape}, but data has {len(table)} rows. Give one weight "
            "for each observation."
        )
    if (array < 0).any():
        raise SetError(f"weights must not be negative; the least is {array.min():g}.")
    return array
