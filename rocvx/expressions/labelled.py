"""Arithmetic that matches pandas labels instead of positions."""

from __future__ import annotations

import sys
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd

from rocvx._cvxpy import Transparent, rule_for
from rocvx._cvxpy.state import is_called_from
from rocvx._cvxpy.trees import dense_value
from rocvx.errors import DataError, RocvxError, UnsupportedError
from rocvx.expressions.lookup import Mode, select
from rocvx.sets.arguments import numbers
from rocvx.tables.labels import UNNAMED, Labels, attach, is_unnamed, labels_of, positions

_LOOSE = dict.fromkeys(["addexpression", "divexpression"], True)


def _in_place(name: str) -> Callable[..., Any]:
    """A method of CVXPY's that leaves each entry where it is."""

    def method(self: LabelledArithmetic, *args: Any) -> Any:
        return self._keep(getattr(cp.Expression, name)(self._plain(), *args), self._labels)

    return method


def _along_axis(name: str) -> Callable[..., Any]:
    """A function of CVXPY's that leaves one number for each line along an axis."""

    def method(self: LabelledArithmetic, axis: Any = None, **options: Any) -> Any:
        result = getattr(cp, name)(self._plain(), axis, **options)
        if len(self._labels) != 2 or not isinstance(axis, int | np.integer):
            return result
        sides = [UNNAMED if own == axis % 2 else self._labels[own] for own in (0, 1)]
        return self._keep(result, tuple(s for s in sides if result.ndim == 2 or s is not UNNAMED))

    return method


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
            shared, mine = min(len(theirs), len(labels)), list(labels)
            for axis in range(-shared, 0):
                other = _reorder(other, axis, labels[axis])
                mine[axis] = theirs[axis] if is_unnamed(labels[axis]) else labels[axis]
            labels = (*theirs[:-shared], *mine)
        # A constraint keeps the labelled node itself, so that its rows can be named.
        own = self if name in ("__le__", "__ge__", "__eq__") else self._plain()
        result = _apply(name, own, _bare(other))
        return self._keep(result, labels or theirs, other)

    def _aligns(self, other: Any) -> bool:
        if labels_of(other):
            return True
        return not (self._by_position or other._by_position or is_called_from("cvxpy.reductions"))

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

    @property
    def H(self) -> Any:
        return self.T if self._plain().is_real() else self.T.conj()

    __abs__, __pow__, __rpow__ = map(_in_place, ["__abs__", "__pow__", "__rpow__"])
    conj = conjugate = _in_place("conj")
    sum, mean, max, min = map(_along_axis, ["sum", "mean", "max", "min"])
    prod, ptp, std, var = map(_along_axis, ["prod", "ptp", "std", "var"])

    def cumsum(self, axis: Any = 0) -> Any:
        return self._keep(cp.cumsum(self._plain(), axis), self._labels)

    def flatten(self, *args: Any, **options: Any) -> Any:
        return self._reshaped(cp.Expression.flatten(self._plain(), *args, **options))

    def reshape(self, *args: Any, **options: Any) -> Any:
        return self._reshaped(cp.Expression.reshape(self._plain(), *args, **options))

    def _reshaped(self, result: cp.Expression) -> Any:
        """A flattened matrix has pairs for labels. An axis that is cut up has none."""
        named = [axis for axis in self._labels if not is_unnamed(axis)]
        if result.shape == self.shape or not named or result.ndim not in (1, 2):
            return self._keep(result, self._labels)
        if len(named) == 1:
            sides = [named[0] if n == len(named[0]) else UNNAMED for n in result.shape]
            return self._keep(result, tuple(sides))
        grids = np.indices(self.shape).reshape(2, -1, order=result.order)
        pairs = [axis.to_flat_index()[grid] for axis, grid in zip(named, grids, strict=True)]
        return self._keep(result, (pd.MultiIndex.from_arrays(pairs),), by_position=True)

    def to_pandas(self) -> Any:
        """The value under its labels.

        Returns
        -------
        Series or DataFrame
            Or a float or an array, where there are no labels.

        Raises
        ------
        RocvxError
            If there is no value yet.

        Examples
        --------
        >>> import rocvx as rx
        >>> (2 * rx.Variable(["north", "south"], value=[1, 3])).to_pandas().to_dict()
        {'north': 2.0, 'south': 6.0}
        """
        if (value := dense_value(self)) is None:
            raise RocvxError(f"`{self}` has no value. Solve the model first.")
        return attach(value, self._labels)

    @property
    def loc(self) -> _Locator:
        """Index by label, even where the labels are integers."""
        return _Locator(self, "label")

    @property
    def iloc(self) -> _Locator:
        """Index by position, even where the labels are integers."""
        return _Locator(self, "position")

    def __getitem__(self, key: Any) -> Any:
        if len(self._labels) == 1 and (shape := _with_new_axis(key, self.shape[0])):
            return self.reshape(shape, order="C")
        return self._select(key, "position" if is_called_from("cvxpy") else "either")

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
        # CVXPY brackets a sum within a product by its class, which this node hides.
        return f"({self})" if not self._text and rule_for(self.args[0], _LOOSE) else str(self)

    def __str__(self) -> str:
        return self._text or self.args[0].name()

    def _spell(self, inner: str) -> str:
        return self._text or inner


@dataclass(frozen=True, eq=False)
class _Locator:
    owner: LabelledArithmetic
    mode: Mode

    def __getitem__(self, key: Any) -> Any:
        return self.owner._select(key, self.mode)


def _with_new_axis(key: Any, size: int) -> tuple[int, int] | None:
    """The shape of `vector[:, None]` or `vector[None, :]`, if `key` is one of those."""
    if not (isinstance(key, tuple) and all(k is None or isinstance(k, slice) for k in key)):
        return None
    if key == (slice(None), None):
        return size, 1
    return (1, size) if key == (None, slice(None)) else None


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
    if have[axis].equals(want) or is_unnamed(want) or is_unnamed(have[axis]):
        return value
    key: list[Any] = [slice(None)] * len(have)
    key[axis] = positions(have[axis], want, "the other side")
    return value.iloc[tuple(key) if len(key) > 1 else key[0]]
