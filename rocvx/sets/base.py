"""The base class of every uncertainty set."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd

from rocvx.algebra.coefficients import Pattern
from rocvx.display import call, card
from rocvx.errors import DataError, SetError
from rocvx.sets.arguments import LabelledNumbers, Numbers, numbers
from rocvx.sets.capabilities import Distributions, Variants
from rocvx.sets.sparse import Nonzeros
from rocvx.tables.labels import Labels, align, attach, public
from rocvx.tables.reading import Data, Missing, read_table, to_pandas
from rocvx.tables.table import Table

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Dims: TypeAlias = Hashable | Sequence[Hashable] | None
"""The one or two entries to draw, by label or position."""

PROVIDERS: dict[str, Callable[..., Any]] = {}
"""What "intersect" and "plot" do. The layers that hold them lie above, and fill this on import."""


class UncertaintySet(Distributions, Variants):
    """A nonempty closed convex set of scalars, vectors or matrices. Immutable.

    This is the base class of every set. `a & b` is the intersection of two sets. To write a set of
    your own, subclass this and give it what `rocvx.sets.capabilities.Required` lists; the other
    classes in that module say what each further method unlocks.

    Examples
    --------
    >>> import rocvx as rx
    >>> demand = rx.Symmetric([10, 20], [3, 4]) & rx.Box(0, np.inf)
    >>> isinstance(demand, rx.UncertaintySet), demand.shape
    (True, (2,))
    """

    _nonzeros: Nonzeros | None = None  # see `rocvx.sets.sparse`

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one member."""
        return self._shape

    @property
    def labels(self) -> pd.Index | Labels | None:
        """An Index for a vector, (index, columns) for a matrix, or None."""
        return public(self._labels)

    @property
    def center(self) -> LabelledNumbers:
        """The nominal point. It lies in the set."""
        return self._labelled(self._center)

    def support(self, y: Numbers) -> float:
        """The largest ξᵀy over the set.

        Parameters
        ----------
        y : array_like, Series or DataFrame
            A direction of the set's shape. Labels are matched to the set's.

        Returns
        -------
        float
            The largest value, or `inf` where the set is unbounded along `y`.

        Raises
        ------
        SetError
            If `y` does not fit the set's shape or labels.
        RocvxError
            If the set needs a solver, and that cannot settle the question.

        Examples
        --------
        >>> import rocvx as rx
        >>> rx.Box([0, 0], [1, 2]).support([3, 1])
        5.0
        """
        return float(self._maximize(Pattern.full(1, self._size), self._direction(y))[0][0])

    def maximizer(self, y: Numbers) -> LabelledNumbers:
        """A member of the set at which ξᵀy is largest.

        Parameters
        ----------
        y : array_like, Series or DataFrame
            A direction of the set's shape. Labels are matched to the set's.

        Returns
        -------
        float, ndarray, Series or DataFrame
            The member, with the set's shape and labels.

        Raises
        ------
        SetError
            If `y` does not fit the set, or the set is unbounded along it.

        Examples
        --------
        >>> import rocvx as rx
        >>> rx.Box([0, 0], [1, 2]).maximizer([-1, 1])
        array([0., 2.])
        """
        value, point = self._maximize(Pattern.full(1, self._size), self._direction(y))
        if np.isinf(value[0]):
            raise SetError("The set is unbounded along y, so it has no maximizer there.")
        return self._labelled(point)

    def contains(self, points: Data) -> bool | np.ndarray | pd.Series:
        """Whether a point is in the set, or which of many are. The boundary counts as inside.

        Parameters
        ----------
        points : array_like, Series, DataFrame or dict
            One point of the set's shape, or a table with a point in each row.

        Returns
        -------
        bool, ndarray or Series
            One answer for each point, with the table's index if it has one.

        Raises
        ------
        DataError
            If the points do not fit the set's shape or labels, or hold missing values.

        Examples
        --------
        >>> import rocvx as rx
        >>> rx.Box([0, 0], 1).contains([[0.5, 1], [0.5, 2]])
        array([ True, False])
        """
        if isinstance(points, Mapping) and self._shape:
            points = to_pandas(points, "points")
        if np.ndim(points) == len(self._shape) and np.shape(points) == self._shape:
            point = np.asarray(align(points, self._labels, "points"))
            return bool(self._contains(self._read(point[None]).values)[0])
        if np.ndim(points) <= len(self._shape) and not (np.ndim(points) == 1 == self._size):
            align(points, self._labels, "points")
            raise DataError(
                f"points has shape {np.shape(points)}; the set has shape {self._shape}."
            )
        table = self._read(points)
        inside = self._contains(table.values)
        return inside if table.index is None else pd.Series(inside, table.index, name="inside")

    def coverage(self, data: Data, *, missing: Missing = "raise") -> float:
        """The share of the observations that lie in the set.

        Parameters
        ----------
        data : array_like or DataFrame
            An observation in each row.
        missing : {"raise", "drop"}, default "raise"
            What to do about an observation with a missing value.

        Returns
        -------
        float
            A number from 0 to 1.

        Raises
        ------
        DataError
            If the data does not fit the set's shape or labels, or has a missing value that is not
            to be dropped.

        Examples
        --------
        >>> import rocvx as rx
        >>> rx.Box(0, 10).coverage([3, 8, 12, 5])
        0.75
        """
        return float(self._contains(self._read(data, missing).values).mean())

    def plot(
        self,
        data: Data = None,
        dims: Dims = None,
        ax: Axes | None = None,
        *,
        label: str | None = None,
    ) -> Axes:
        """Draw the set's outline, or its projection on two entries, over the data.

        Parameters
        ----------
        data : array_like or DataFrame, optional
            Observations to draw, shaded by density. The legend gives the share that is covered.
        dims : label, position or a pair of them, optional
            The one or two entries to draw; by default the first two.
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default in a new figure. Pass one call's result to the next to
            compare sets.
        label : str, optional
            The set's name in the legend.

        Returns
        -------
        matplotlib.axes.Axes

        Raises
        ------
        SetError
            If `dims` does not name one or two entries of the set.

        Examples
        --------
        >>> import rocvx as rx
        >>> ax = rx.Budget([10, 20], [3, 4], gamma=1.5).plot(label="budget")
        >>> ax.get_xlabel()
        'entry 0'
        """
        return PROVIDERS["plot"](self, data, dims, ax, label)

    def __and__(self, other: object) -> UncertaintySet:
        if not isinstance(other, UncertaintySet):
            return NotImplemented
        return PROVIDERS["intersect"](self, other)

    def __repr__(self) -> str:
        return call(type(self).__name__, self._arguments())

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text("\n".join([repr(self), *self._remarks().values()]))

    def _repr_html_(self) -> str:
        return card(self._title(), {"shape": self._shape, **self._arguments(), **self._remarks()})

    def _built_on(self, *parts: UncertaintySet) -> None:
        """Take over what is true of this set because it is true of the sets that make it up."""
        self._has_closed_form = all(part._has_closed_form for part in parts)
        self._is_polyhedral = all(part._is_polyhedral for part in parts)
        self._parameters = tuple(p for part in parts for p in part._parameters)
        self._captured = tuple(v for part in parts for v in part._captured)

    def _arguments(self) -> dict[str, Any]:
        return self._nonzeros.arguments if self._nonzeros else self._details()

    def _title(self) -> str:
        return type(self).__name__

    def _remarks(self) -> dict[str, str]:
        """What a display should point out, beside the arguments."""
        return {}

    def _labelled(self, flat: np.ndarray) -> LabelledNumbers:
        return attach(flat.reshape(self._shape), self._labels)

    def _labelled_square(self, matrix: np.ndarray) -> LabelledNumbers:
        """A matrix with a row and a column for each entry; for a scalar set, a number."""
        if not self._shape:
            return float(matrix[0, 0])
        return attach(matrix, self._labels * 2 if len(self._labels) == 1 else ())

    def _read(self, data: Data, missing: Missing = "raise") -> Table:
        return read_table(data, missing).matched(self._shape, self._labels)

    def _direction(self, y: Numbers) -> np.ndarray:
        array = numbers(align(y, self._labels, "y", SetError), "y")
        if array.shape != self._shape and not array.size == self._size == 1:
            raise SetError(f"y has shape {array.shape}, but the set has shape {self._shape}.")
        return array.ravel()


def widths_or_ones(uncertainty_set: UncertaintySet) -> np.ndarray:
    """The rough extent of each entry, or 1 where the set does not tell."""
    widths = uncertainty_set._widths()
    if widths is None:
        return np.ones(uncertainty_set._size)
    return np.where(np.isfinite(widths), widths, 1.0)


def numbered(parts: Sequence[UncertaintySet]) -> dict[str, str]:
    """The `_details` of a set that is made of others."""
    return {f"set {i}": repr(part) for i, part in enumerate(parts, 1)}
