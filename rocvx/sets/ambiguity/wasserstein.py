"""The distributions that the observations can be moved to."""

from __future__ import annotations

from dataclasses import replace
from numbers import Real
from typing import Any, Literal

import cvxpy as cp
import numpy as np

from rocvx.errors import SetError
from rocvx.sets.ambiguity.base import (
    LEEWAY,
    AmbiguitySet,
    is_whole_space,
    lie_in,
    support_set,
)
from rocvx.sets.ambiguity.sample import Empirical, Neighbourhood
from rocvx.sets.arguments import Numbers, Radius, radius_of
from rocvx.sets.base import UncertaintySet
from rocvx.sets.box import Box
from rocvx.sets.capabilities import Metric
from rocvx.sets.geometry import EntryMap
from rocvx.sets.norm_set import Coordinates, NormSet
from rocvx.sets.norms import Lp, Norm, NormLike
from rocvx.sets.view import conform, scaled_about, unwrap
from rocvx.tables.labels import listing
from rocvx.tables.reading import Data
from rocvx.tables.table import Table

# The largest useful radius over the least. Of order 1 a small radius can move a CVaR's whole tail.
_RADIUS_RANGE, _NARROW_RADIUS_RANGE = 1000, 200


class _Default(int):
    """The default `norm`, which yields to the norm of a `shape`."""


_DEFAULT_NORM = _Default(1)


class Wasserstein(Neighbourhood):
    """The distributions within a transport distance `radius` of the observations.

    Probability may move from each observation to any point of the support. Of order 1, the mean
    length of the moves is at most `radius`; of order 2, their root mean square; of order ∞, each.

    Parameters
    ----------
    data : DataFrame, Series or array
        One observation to a row.
    radius : float or cp.Parameter
        In the units of the data, or of `shape`. At 0 risk terms are those of `Empirical(data)`.
    norm : float, DNorm or BudgetNorm
        Measures the length of a move. With `shape` it is by default that set's norm.
    order : {1, 2, np.inf}, default 1
        How the lengths of the moves are averaged.
    support : set, optional
        The values that are possible at all, such as `Box(0, np.inf)`. By default any. Outside a
        risk term, a constraint must hold over the whole support.
    shape : norm set, optional
        A move costs the radius of this set which it takes to get there from the centre, so the
        set's long directions are cheap. Its own centre and radius play no part.
    weights : array or Series, optional
        A nonnegative number for each observation, scaled to sum to 1. By default equal.

    Raises
    ------
    SetError
        If an argument is out of range, or an observation lies outside `support`.

    Examples
    --------
    >>> import cvxpy as cp, rocvx as rx
    >>> demand = rx.Uncertain(Wasserstein([2, 4, 5, 7, 11], radius=2, support=rx.Box(0, 12)))
    >>> order = cp.Variable()
    >>> cost = cp.maximum(order - demand, 3 * (demand - order))
    >>> round(float(rx.solve(cp.Problem(cp.Minimize(rx.expectation(cost))))), 4)
    7.3
    """

    def __init__(
        self,
        data: Data,
        radius: Radius,
        *,
        norm: NormLike = _DEFAULT_NORM,
        order: float | Literal["inf"] = 1,
        support: UncertaintySet | None = None,
        shape: UncertaintySet | None = None,
        weights: Numbers | None = None,
    ) -> None:
        order = np.inf if isinstance(order, str) and order.lower() == "inf" else order
        if isinstance(order, bool) or not isinstance(order, Real) or order not in (1, 2, np.inf):
            raise SetError(f"order must be 1, 2 or np.inf; got {order!r}.")
        self._order: float = float(order)
        self._given_support: UncertaintySet | None = support
        self._radius = radius_of(radius)
        self._observe(data, weights)
        self._measure_by(shape, None if norm is _DEFAULT_NORM else norm)

    def _find_support(self) -> UncertaintySet:
        support = support_set(self._given_support, self._shape, self._labels)
        self._labels = self._labels or support._labels
        if (outside := ~support._contains(self._points)).any():
            names = np.flatnonzero(outside) if self._index is None else self._index[outside]
            raise SetError(
                f"{outside.sum()} of the {len(outside)} rows of data lie outside support: "
                f"{listing(names)}. Widen support, or drop those rows."
            )
        return support

    def _measure_by(self, shape: UncertaintySet | None, norm: NormLike | None) -> None:
        self._given_shape, ones = shape, np.ones(self._size)
        default_norm: NormLike
        if shape is None:
            coordinates, default_norm = Coordinates(0 * ones, ones, ones), 1
        else:
            coordinates, default_norm = self._coordinates_of(shape)
        self._moves = NormSet(
            self._shape, (), coordinates, default_norm if norm is None else norm, 1
        )

    def _coordinates_of(self, shape: UncertaintySet) -> tuple[Coordinates, NormLike]:
        """The axes and deviations of `shape`, about 0 and in the data's order, and its norm."""
        if not isinstance(shape, NormSet):
            raise SetError(
                "shape must be a norm set, such as rx.fit(data), rx.Asymmetric or rx.Ellipsoid; "
                f"got {type(shape).__name__}. Limits on the values go in support=."
            )
        axes, zeros = shape._coordinates, np.zeros(self._size)
        if not shape.shape:
            length = 1.0 if axes.basis is None else float(axes.basis[0, 0])
            up, down = (axes.up, axes.down) if length > 0 else (axes.down, axes.up)
            up, down = zeros + abs(length) * up, zeros + abs(length) * down
            return Coordinates(zeros, up, down), shape.norm
        order = unwrap(conform(shape, self._shape, self._labels, "shape"))[1]
        return replace(axes, center=zeros).mapped(EntryMap.reordering(order)), shape.norm

    @property
    def norm(self) -> float | Norm:
        """The norm of a move: a number p, a `DNorm` or a `BudgetNorm`."""
        return self._moves.norm

    @property
    def order(self) -> float:
        """1, 2 or `np.inf`."""
        return self._order if np.isinf(self._order) else int(self._order)

    def replace(
        self,
        *,
        norm: NormLike | None = None,
        radius: Radius | None = None,
        shape: UncertaintySet | None = None,
    ) -> Wasserstein:
        """The same observations and support under another norm, radius or shape.

        Parameters
        ----------
        norm, radius, shape : optional
            As for the constructor. What is not given stays, but a new shape brings its own norm.

        Returns
        -------
        Wasserstein

        Examples
        --------
        >>> Wasserstein([[1, 2], [3, 5]], radius=1).replace(norm=2).norm
        2
        """
        other = self._resized(radius)
        if shape is not None or norm is not None:
            other._measure_by(self._given_shape if shape is None else shape, norm)
        return other

    def _adjusted(self, norm: NormLike | None, radius: Radius | None) -> UncertaintySet:
        return self.replace(norm=norm, radius=radius)

    def _transport_metric(self) -> Metric:
        return Metric(self.norm, self._given_shape)

    def _with_observations(self, table: Table, metric: Metric | None = None) -> Wasserstein:
        other = super()._with_observations(table)
        return other.replace(norm=metric.norm, shape=metric.shape) if metric else other

    def _stretched(self, by: EntryMap) -> AmbiguitySet:
        if not by.factor.any():
            return Empirical(self._table(by.image(self._points)))
        return Wasserstein(
            self._table(by.image(self._points)),
            self.radius,
            order=self.order,
            support=scaled_about(self._support, by.factor, by.about),
            shape=self._moves._mapped(by),
            weights=self._weights,
        )

    def _useful_radii(self) -> tuple[float, float]:
        """The larger is about the distance from the observations to their mean."""
        lengths = self._moves._coordinates.gauge(self._points - self._center, self._moves._norm)
        lengths = lengths[np.isfinite(lengths)]
        far = float(lengths.mean()) if lengths.any() else self._length
        return far / (_RADIUS_RANGE if self.order == 1 else _NARROW_RADIUS_RANGE), far

    @property
    def _is_upright(self) -> bool:
        """Whether a move in one entry never makes a move in another cheaper or more possible."""
        return self._moves._coordinates.basis is None and isinstance(self._support, Box)

    @property
    def _separates(self) -> bool:
        """Whether the cost of a move is a sum over the entries, each with limits of its own."""
        return self._is_upright and (self.norm == self._order or self._size == 1)

    @property
    def _pays_steepest_slope(self) -> bool:
        """Whether a worst expectation is the sample's, plus the radius times the steepest slope."""
        return self._order == 1 and is_whole_space(self._support)

    @property
    def _dual_exponent(self) -> float:
        """The q with 1/p + 1/q = 1, where moves are measured in an ℓp norm with p above 1."""
        norm = self._moves._norm
        assert isinstance(norm, Lp)
        return 1 / (1 - 1 / norm.p)

    @property
    def _reaches_new_values(self) -> bool:
        return not self._is_nominal

    def _why_no_chance(self) -> str:
        if self._is_nominal or (self._order != 2 and is_whole_space(self._support)):
            return ""
        return "that takes order 1 or inf, and no support"

    def _largest_share_within(self, distances: np.ndarray) -> float:
        """The most probability that can reach a region, this far from each observation."""
        if np.isinf(self._order):
            return float(self._weights @ (distances < self._radius_now))
        near = np.argsort(distances)[: np.isfinite(distances).sum()]
        costs = np.append(0.0, np.cumsum(self._weights[near] * distances[near]))
        return float(
            np.interp(self._radius_now, costs, np.append(0.0, np.cumsum(self._weights[near])))
        )

    def _admits(self, points: np.ndarray, probabilities: np.ndarray, origins: np.ndarray) -> bool:
        """Whether the ball holds a distribution whose points come from these observations."""
        arrived = np.bincount(origins, probabilities, len(self._points))
        moved = np.flatnonzero((points != self._points[origins]).any(axis=1) & (probabilities > 0))
        if np.abs(arrived - self._weights).sum() > LEEWAY or not len(moved):
            return np.abs(arrived - self._weights).sum() <= LEEWAY
        points, probabilities = points[moved], probabilities[moved]
        lengths = self._moves._coordinates.gauge(
            points - self._points[origins[moved]], self._moves._norm
        )
        limit = self._radius_now * (1 + LEEWAY)
        if np.isinf(self._order):
            near = probabilities @ (lengths > limit) <= LEEWAY
        else:
            near = probabilities @ lengths**self._order <= limit**self._order
        return bool(near) and lie_in(self._support, points, probabilities)

    @property
    def _units(self) -> np.ndarray:
        """An entry that the observations hold constant moves as far as the shape lets it."""
        widths, varies = self._moves._coordinates.widths, self._spread > 0
        return np.where(varies | (widths == 0), super()._units, widths * self._length)

    @property
    def _length(self) -> float:
        """The size of a usual move, in the units of the radius."""
        widths = self._moves._coordinates.widths
        if (varies := (widths > 0) & (self._spread > 0)).any():
            return float(np.median(self._spread[varies] / widths[varies]))
        return 1.0 if isinstance(self._radius, cp.Parameter) else self._radius or 1.0

    def _kept_bounds(self) -> list[np.ndarray]:
        box = self._support
        return [box._lower, box._upper] if isinstance(box, Box) else []

    def _details(self) -> dict[str, Any]:
        details = {**super()._details(), "radius": self.radius, "norm": self.norm}
        details["order"] = self.order
        if not is_whole_space(self._support):
            details["support"] = repr(self._given_support)
        if self._given_shape is not None:
            details["shape"] = repr(self._given_shape)
        return details
