"""Arithmetic that matches pandas labels instead of positions."""

from __future__ import annotations

import sys
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd

from rocvx._cvxpy import Transparent
from rocvx.errors import DataError, UnsupportedError
from rocvx.expressions.lookup import Mode, select
from rocvx.geometry.arguments import numbers
from rocvx.labels import Labels, labels_of, positions


class LabelledArithmetic:
    """Operators for an expression with labels. They align the other side, and keep the labels."""

    __pandas_priority__ = 5000  # makes `series + expression` come here
    _labels: Labels = ()
    _by_position = False  # picked by position, as in `xi[1:] - xi[:-1]`: only pandas is aligned
    shape: tuple[int, ...]
    name: Callable[..., str]

    def _plain(self) -> cp.Expression:
        return self

    def _entrywise(self, name: str, other: Any) -> Any:
        theirs, labels = _labels(other), self._labels
        if theirs and labels and self._aligns(other):
            shared = min(len(theirs), len(labels))
            for axis in range(-shared, 0):
                other = _reorder(other, axis, labels[axis])
            labels = theirs[:-shared] + labels
        # A constraint keeps the labelled node itself, so that its rows can be named.
        own = self if name in ("__le__", "__ge__", "__eq__") else self._plain()
        result = _apply(name, own, _bare(other))
        return self._keep(result, labels or theirs, other)

    def _aligns(self, other: Any) -> bool:
        return bool(labels_of(other)) or not (self._by_position or other._by_position)

    def _keep(
        self, result: Any, labels: Labels, other: Any = None, by_position: bool = False
    ) -> Any:
        if not (
            labels and isinstance(result, cp.Expression) and result.shape == tuple(map(len, labels))
        ):
            return result
        loose = [getattr(side, "_by_position", False) for side in (self, other) if _labels(side)]
        return Labelled(result, labels, by_position=by_position or any(loose))

    def _matmul(self, other: Any, name: str) -> Any:
        theirs, labels = _labels(other), self._labels
        mine, its = (-1, 0) if name == "__matmul__" else (0, -1)
        if theirs and labels and self._aligns(other):
            other = _reorder(other, its, labels[mine])
        left, right = (labels, theirs) if name == "__matmul__" else (theirs, labels)
        return self._keep(_apply(name, self._plain(), _bare(other)), left[:-1] + right[1:], other)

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
        return self._keep(cp.Expression.__neg__(self._plain()), self._labels)

    @property
    def T(self) -> Any:
        if len(self.shape) < 2:
            return self
        return self._keep(cp.Expression.T.fget(self._plain()), self._labels[::-1])

    def sum(self, axis: Any = None, **options: Any) -> Any:
        return self._reduced(cp.sum(self._plain(), axis, **options), axis)

    def mean(self, axis: Any = None, **options: Any) -> Any:
        return self._reduced(cp.mean(self._plain(), axis, **options), axis)

    def _reduced(self, result: cp.Expression, axis: Any) -> Any:
        matrix = len(self._labels) == 2 and isinstance(axis, int)
        return self._keep(result, (self._labels[1 - axis % 2],) if matrix else ())

    @property
    def loc(self) -> _Locator:
        """Index by label, even where the labels are integers."""
        return _Locator(self, "label")

    @property
    def iloc(self) -> _Locator:
        """Index by position, even where the labels are integers."""
        return _Locator(self, "position")

    def __getitem__(self, key: Any) -> Any:
        return self._select(key, "either")

    def _select(self, key: Any, mode: Mode) -> Any:
        found = select(self._labels, key, mode)
        picked = cp.Expression.__getitem__(self._plain(), found.key)
        if not (picked.shape or found.by_position):
            return Labelled(picked, (), f"{self.name()}[{key!r}]")
        return self._keep(picked, found.labels, by_position=found.by_position)

    def __array__(self, *args: Any, **kwargs: Any) -> np.ndarray:
        """What NumPy makes of any expression. pandas asks for `@`, and would fail obscurely."""
        if sys._getframe(1).f_code.co_name == "dot":
            raise UnsupportedError(
                f"pandas does not hand `@` over to `{self.name()}`. Write `xi @ series` for "
                "`series @ xi`, and `xi @ frame.T` for `frame @ xi`."
            )
        cell = np.empty((), dtype=object)
        cell.fill(self)
        return cell


class Labelled(LabelledArithmetic, Transparent):
    """An expression derived from a labelled one."""

    def __init__(
        self,
        expression: cp.Expression,
        labels: Labels,
        text: str | None = None,
        by_position: bool = False,
    ) -> None:
        self._labels, self._text, self._by_position = labels, text, by_position
        super().__init__(expression)

    def _plain(self) -> cp.Expression:
        return self if self._text else self.args[0]

    def name(self) -> str:
        return self._text or self.args[0].name()


@dataclass(frozen=True, eq=False)
class _Locator:
    owner: LabelledArithmetic
    mode: Mode

    def __getitem__(self, key: Any) -> Any:
        return self.owner._select(key, self.mode)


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


def _reorder(value: Any, axis: int, want: pd.Index) -> Any:
    have = _labels(value)
    if have[axis].equals(want):
        return value
    key: list[Any] = [slice(None)] * len(have)
    key[axis] = positions(have[axis], want, "the other side")
    return value.iloc[tuple(key) if len(key) > 1 else key[0]]
