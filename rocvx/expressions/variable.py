"""A decision variable with labels."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from typing import Any, TypeAlias

import cvxpy as cp
import numpy as np
import pandas as pd

from rocvx.errors import DataError
from rocvx.expressions.labelled import LabelledLeaf
from rocvx.tables.labels import Labels, align, as_labelled, labels_of, require_unique

GivenLabels: TypeAlias = Iterable[Hashable] | Sequence[Iterable[Hashable]]
"""A name for each entry of a vector, or a pair that names the rows and the columns of a matrix."""


class Variable(LabelledLeaf, cp.Variable):
    """A `cp.Variable` whose entries have labels.

    Arithmetic with a Series, a DataFrame, an `Uncertain` or another such variable matches labels
    and not positions. `x["north"]`, `x.loc[...]` and `x.iloc[...]` pick entries. CVXPY's own
    functions drop the labels of a Series, so write `price * x` for `cp.multiply(price, x)`.

    Parameters
    ----------
    labels : Index, list, or a pair of them
        The name of each entry. A pair names the rows and the columns of a matrix.
    **attributes
        As for `cp.Variable`: `name`, `nonneg`, `boolean`, `integer`, `bounds` and the others.
        `bounds` and `value` are aligned if they have labels.

    Raises
    ------
    DataError
        If `labels` is a shape, is empty, or repeats a name.

    Examples
    --------
    >>> import rocvx as rx
    >>> demand = rx.Uncertain(rx.Box(0, pd.Series({"north": 5, "south": 3})))
    >>> stock = Variable(["south", "north"])
    >>> _ = rx.solve(cp.Problem(cp.Minimize(stock.sum()), [stock >= demand]))
    >>> stock.to_pandas().round(4).to_dict()
    {'south': 3.0, 'north': 5.0}
    """

    def __init__(self, labels: GivenLabels, **attributes: Any) -> None:
        self._labels = read_labels(labels)
        shape = tuple(map(len, self._labels))
        if attributes.get("bounds") is not None:
            attributes["bounds"] = [self._aligned(side, "bounds") for side in attributes["bounds"]]
        cp.Variable.__init__(self, shape, **attributes)

    @property
    def value(self) -> Any:
        """The value as an array, as in CVXPY. A Series or DataFrame that you assign is aligned."""
        return super().value

    @value.setter
    def value(self, value: Any) -> None:
        cp.Variable.value.fset(self, self._aligned(value, "value"))  # type: ignore[attr-defined]

    def _aligned(self, value: Any, what: str) -> Any:
        if not labels_of(value):
            return value
        array = np.asarray(align(value, self._labels, what), dtype=float)
        return np.broadcast_to(array, tuple(map(len, self._labels))).copy()


def read_labels(given: Any) -> Labels:
    """The labels of a vector, or of a matrix from a pair."""
    axis_types: tuple[type, ...] = list, pd.Index, pd.Series, np.ndarray, range
    if isinstance(given, tuple):  # in a list, tuples are the labels of one axis
        axis_types += (tuple,)
    is_pair = isinstance(given, tuple | list) and len(given) == 2
    if is_pair and all(isinstance(side, axis_types) for side in given):
        return _read_axis(given[0]), _read_axis(given[1])
    if isinstance(given, tuple) and all(isinstance(side, int) for side in given):
        raise DataError(
            f"labels is {given}, which looks like a shape. For that use cp.Variable({given}); for "
            f"integer labels pass {list(given)}."
        )
    return (_read_axis(given),)


def _read_axis(given: Any) -> pd.Index:
    if isinstance(given, str) or not isinstance(given, Iterable):
        raise DataError(
            f"labels must be an Index, a list of names, or a pair of them; got {given!r}. For a "
            "variable without labels, use cp.Variable."
        )
    given = as_labelled(given)
    if isinstance(given, pd.DataFrame) or (labels_of(given) and given.dtype.kind in "fiub"):
        raise DataError("labels is a table of numbers. Pass its .index or its .columns.")
    index = given if isinstance(given, pd.Index) else pd.Index(list(given))
    if index.empty:
        raise DataError("labels is empty.")
    require_unique(index, "labels")
    return index
