"""Sets that reach further one way than the other, of which the budget set is one."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from rocvx.algebra.spectral import invert
from rocvx.sets import arguments
from rocvx.sets.arguments import LabelledNumbers, Numbers, Radius
from rocvx.sets.norm_set import Coordinates, NormSet
from rocvx.sets.norms import BudgetNorm, NormLike
from rocvx.sets.sparse import keeps_sparse
from rocvx.tables.labels import attach


class Asymmetric(NormSet):
    """axesᵀ(ξ − center) = μ⁺ − μ⁻, with μ± ≥ 0 and ‖μ⁺/up + μ⁻/down‖ ≤ radius.

    Parameters
    ----------
    center : float, array_like, Series, DataFrame or sparse matrix
        The nominal value. It gives the set its shape and labels.
    up, down : float or array_like
        The deviations along each axis, as sizes. The paper's P and Q are their reciprocals.
    axes : array_like or DataFrame, optional
        The paper's Φ: any invertible matrix, with an axis in each column. By default each entry
        moves on its own.
    norm : float, "inf", DNorm or BudgetNorm, default 2
        The norm: any p from 1, or one of the two budgeted norms.
    radius : float or cp.Parameter, default 1
        The size of the set. A Parameter must be a nonnegative scalar.

    Raises
    ------
    SetError
        If the arguments do not match in shape or labels, or one is out of range.

    Examples
    --------
    >>> demand = Asymmetric(100, up=30, down=10, radius=2)
    >>> demand.maximizer(1), demand.maximizer(-1)
    (160.0, 80.0)
    """

    @keeps_sparse("center", "up", "down")
    def __init__(
        self,
        center: Numbers,
        up: Numbers,
        down: Numbers,
        axes: Numbers | None = None,
        *,
        norm: NormLike = 2,
        radius: Radius = 1,
    ) -> None:
        point = arguments.numbers(center, "center")
        shape = along = point.shape
        basis = inverse = None
        if axes is None:
            labels = names = arguments.first_labels(len(shape), center=center, up=up, down=down)
        else:
            labels = arguments.first_labels(len(shape), center=center)
            labels = labels or (arguments.axis_labels(axes, "axes", 0) if len(shape) == 1 else ())
            inverse = arguments.square(axes, "axes", point.size, labels, by=(0,)).T
            basis, along = invert(inverse, "axes"), (point.size,)
            names = arguments.axis_labels(axes, "axes", 1) or arguments.first_labels(
                1, up=up, down=down
            )
            if (
                labels
                and names
                and set(names[0]) == set(labels[0])
                and not hasattr(axes, "columns")
            ):
                names = labels
        self._axis_names = names
        rise = arguments.deviations(up, "up", along, names)
        fall = arguments.deviations(down, "down", along, names)
        super().__init__(
            shape, labels, Coordinates(point.ravel(), rise, fall, basis, inverse), norm, radius
        )

    @property
    def up(self) -> LabelledNumbers:
        """The upward deviation along each axis."""
        return self._along_axes(self._coordinates.up)

    @property
    def down(self) -> LabelledNumbers:
        """The downward deviation along each axis."""
        return self._along_axes(self._coordinates.down)

    @property
    def axes(self) -> np.ndarray | pd.DataFrame | None:
        """Φ, with an axis in each column; None where each entry moves on its own."""
        if self._coordinates.inverse is None:
            return None
        labels = self._labels + self._axis_names if len(self._labels) == 1 else ()
        return attach(self._coordinates.inverse.T, labels)

    def _along_axes(self, values: np.ndarray) -> LabelledNumbers:
        return (
            self._labelled(values)
            if self._coordinates.basis is None
            else attach(values, self._axis_names)
        )

    def _details(self) -> dict[str, Any]:
        axes = {} if self._coordinates.basis is None else {"axes": self.axes}
        sides = {"center": self.center, "up": self.up, "down": self.down}
        return {**sides, **axes, "norm": self.norm, "radius": self.radius}


class Budget(NormSet):
    """Each entry moves a fraction of its deviation, up or down; the fractions sum to at most Γ.

    Parameters
    ----------
    center : float, array_like, Series, DataFrame or sparse matrix
        The nominal value. It gives the set its shape and labels.
    up : float or array_like
        How far each entry can rise.
    down : float or array_like, optional
        How far each entry can fall, as a size; by default as far as it can rise.
    gamma : float
        Γ, any number from 0: about how many entries can be at their worst at once.

    Raises
    ------
    SetError
        If the arguments do not match in shape or labels, or one is out of range.

    Examples
    --------
    >>> Budget([10, 10, 10], [3, 2, 1], gamma=1.5).support([1, 1, 1])
    34.0
    """

    @keeps_sparse("center", "up", "down")
    def __init__(
        self, center: Numbers, up: Numbers, down: Numbers | None = None, *, gamma: float
    ) -> None:
        self._gamma = arguments.nonnegative(gamma, "gamma")
        self._general = general = Asymmetric(center, up, up if down is None else down)
        coordinates = general._coordinates
        if self._gamma < 1:
            coordinates = replace(
                coordinates, up=coordinates.up * self._gamma, down=coordinates.down * self._gamma
            )
        norm = BudgetNorm(min(max(self._gamma, 1), general._size))
        super().__init__(general.shape, general._labels, coordinates, norm, 1)

    @property
    def gamma(self) -> float:
        """The budget."""
        return self._gamma

    @property
    def up(self) -> LabelledNumbers:
        """The full upward deviation of each entry."""
        return self._general.up

    @property
    def down(self) -> LabelledNumbers:
        """The full downward deviation of each entry."""
        return self._general.down

    def _under_any_norm(self) -> NormSet:
        return self._general._copy()

    def _details(self) -> dict[str, Any]:
        scaled = {"radius": self.radius} if self._parameters or self._radius != 1 else {}
        return {
            "center": self.center,
            "up": self.up,
            "down": self.down,
            "gamma": self.gamma,
            **scaled,
        }

    def _title(self) -> str:
        return f"Budget, gamma {self._gamma:g}"
