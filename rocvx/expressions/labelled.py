"""Arithmetic that matches pandas labels instead of positions."""

from __future__ import annotations

import operator
from typing import Any, NoReturn

import cvxpy as cp
import numpy as np
import pandas as pd

from rocvx._cvxpy import Transparent
from rocvx.errors import DataError, UnsupportedError
from rocvx.labels import Labels, labels_of, listing, positions
from rocvx.sets.arguments import numbers


class LabelledArithmetic:
    """Operators for an expression with labels. They align the other side, and keep the labels."""

    __pandas_priority__ = 5000  # makes `series + expression` come here
    _labels: Labels = ()
    shape: tuple[int, ...]

    def _plain(self) -> cp.Expression:
        return self

    def _entrywise(self, name: str, other: Any) -> Any:
        theirs, labels = _labels(other), self._labels
        if theirs and labels:
            shared = min(len(theirs), len(labels))
            for axis in range(-shared, 0):
                other = _reorder(other, axis, labels[axis])
            labels = theirs[:-shared] + labels
        result = _apply(name, self._plain(), _bare(other))
        return _keep(result, labels or theirs)

    def _matmul(self, other: Any, name: str) -> Any:
        theirs, labels = _labels(other), self._labels
        mine, its = (-1, 0) if name == "__matmul__" else (0, -1)
        if theirs and labels:
            other = _reorder(other, its, labels[mine])
        left, right = (labels, theirs) if name == "__matmul__" else (theirs, labels)
        return _keep(_apply(name, self._plain(), _bare(other)), left[:-1] + right[1:])

    def __add__(self, other: Any) -> Any:
        return self._entrywise("__add__", other)

    def __radd__(self, other: Any) -> Any:
        return self._entrywise("__radd__", other)

    def __sub__(self, other: Any) -> Any:
        return self._entrywise("__sub__", other)

    def __rsub__(self, other: Any) -> Any:
        return self._entrywise("__rsub__", other)

    def __mul__(self, other: Any) -> Any:
        # CVXPY reads `*` between arrays as a matrix product; with labels it is entry by entry.
        return self._entrywise("multiply" if _labels(other) else "__mul__", other)

    def __rmul__(self, other: Any) -> Any:
        return self._entrywise("multiply" if _labels(other) else "__rmul__", other)

    def __truediv__(self, other: Any) -> Any:
        return self._entrywise("__truediv__", other)

    def __rtruediv__(self, other: Any) -> Any:
        return self._entrywise("__rtruediv__", other)

    def __le__(self, other: Any) -> Any:
        return self._entrywise("__le__", other)

    def __ge__(self, other: Any) -> Any:
        return self._entrywise("__ge__", other)

    def __eq__(self, other: Any) -> Any:
        return self._entrywise("__eq__", other)

    def __hash__(self) -> int:
        return id(self)

    def __matmul__(self, other: Any) -> Any:
        return self._matmul(other, "__matmul__")

    def __rmatmul__(self, other: Any) -> Any:
        return self._matmul(other, "__rmatmul__")

    def __neg__(self) -> Any:
        return _keep(cp.Expression.__neg__(self._plain()), self._labels)

    @property
    def T(self) -> Any:
        if len(self.shape) < 2:
            return self
        return _keep(cp.Expression.T.fget(self._plain()), self._labels[::-1])

    @property
    def loc(self) -> _Locator:
        """Index by label even where the labels are integers."""
        return _Locator(self)

    def __getitem__(self, key: Any) -> Any:
        return self._select(key, by_label=False)

    def _select(self, key: Any, by_label: bool) -> Any:
        labels = self._labels
        if not labels:
            if by_label or _names_labels(key):
                raise DataError(f"Cannot look up {key!r}: the set has no labels. Use a position.")
            return cp.Expression.__getitem__(self._plain(), key)
        whole = len(labels) == 1 and isinstance(labels[0], pd.MultiIndex)
        keys = key if isinstance(key, tuple) and not whole else (key,)
        if len(keys) > len(labels) or any(
            k is None or k is Ellipsis or (not isinstance(k, tuple) and np.ndim(k) > 1)
            for k in keys
        ):
            return cp.Expression.__getitem__(self._plain(), key)
        keys += (slice(None),) * (len(labels) - len(keys))
        places = [_place(axis, k, by_label) for axis, k in zip(labels, keys, strict=True)]
        kept = tuple(
            axis[p] for axis, p in zip(labels, places, strict=True) if not isinstance(p, int)
        )
        if all(isinstance(p, np.ndarray) for p in places) and (by_label or _names_labels(key)):
            places = list(np.ix_(*places))
        picked = cp.Expression.__getitem__(
            self._plain(), tuple(places) if len(places) > 1 else places[0]
        )
        if _names_labels(key) and not picked.shape:
            return Labelled(picked, (), f"{self.name()}[{key!r}]")  # type: ignore[attr-defined]
        return _keep(picked, kept)

    def __array__(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise UnsupportedError(
            f"`{self.name()}` is an expression, not an array. pandas does not hand `@` over: write "  # type: ignore[attr-defined]
            "`xi @ series` for `series @ xi`, and `xi @ frame.T` for `frame @ xi`."
        )


class Labelled(LabelledArithmetic, Transparent):
    """An expression derived from a labelled one."""

    def __init__(self, expression: cp.Expression, labels: Labels, text: str | None = None) -> None:
        self._labels, self._text = labels, text
        super().__init__(expression)

    def _plain(self) -> cp.Expression:
        return self if self._text else self.args[0]

    def name(self) -> str:
        return self._text or self.args[0].name()


class _Locator:
    def __init__(self, owner: LabelledArithmetic) -> None:
        self._owner = owner

    def __getitem__(self, key: Any) -> Any:
        return self._owner._select(key, by_label=True)


def _labels(value: Any) -> Labels:
    return value._labels if isinstance(value, LabelledArithmetic) else labels_of(value)


def _bare(value: Any) -> Any:
    if isinstance(value, LabelledArithmetic):
        return value._plain()
    if not labels_of(value):
        return value
    try:
        return numbers(value, "The table in this expression", infinite=True).copy()
    except ValueError as error:
        raise DataError(str(error)) from None


def _apply(name: str, own: cp.Expression, other: Any) -> Any:
    if name == "multiply":
        return cp.multiply(own, other)
    if name.startswith("__r") and isinstance(other, cp.Expression | np.ndarray | list):
        left = other if isinstance(other, cp.Expression) else cp.Constant(other)
        return getattr(cp.Expression, name.replace("__r", "__"))(left, own)
    return getattr(cp.Expression, name)(own, other)


def _keep(result: Any, labels: Labels) -> Any:
    fits = isinstance(result, cp.Expression) and result.shape == tuple(map(len, labels))
    return Labelled(result, labels) if labels and fits else result


def _reorder(value: Any, axis: int, want: pd.Index) -> Any:
    have = _labels(value)
    if have[axis].equals(want):
        return value
    key: list[Any] = [slice(None)] * len(have)
    key[axis] = positions(have[axis], want, "the other side")
    selector = value if isinstance(value, LabelledArithmetic) else value.iloc
    return selector[tuple(key) if len(key) > 1 else key[0]]


def _names_labels(key: Any) -> bool:
    """Whether a key is anything other than positions."""
    if isinstance(key, slice):
        return _names_labels(key.start) or _names_labels(key.stop)
    if isinstance(key, tuple | list):
        return any(map(_names_labels, key))
    return not (key is None or key is Ellipsis or np.asarray(key).dtype.kind in "iub")


def _place(axis: pd.Index, key: Any, by_label: bool) -> Any:
    """A key along one axis, as a position, a slice or an array of positions."""
    if isinstance(key, pd.Series) and key.dtype.kind == "b":
        return np.flatnonzero(key.to_numpy()[positions(key.index, axis, "the mask")])
    if not (by_label or _names_labels(key) or (isinstance(key, tuple) and len(key) > 1)):
        key = key[0] if isinstance(key, tuple) else key
        if isinstance(key, slice):
            return key
        return operator.index(key) if np.ndim(key) == 0 else np.arange(len(axis))[key]
    try:
        found = pd.Series(np.arange(len(axis)), axis).loc[key]
    except (KeyError, TypeError):
        raise DataError(f"No entry is labelled {key!r}. The labels are {listing(axis)}.") from None
    return found.to_numpy() if isinstance(found, pd.Series) else int(found)
