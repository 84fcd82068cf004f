"""Arithmetic that matches pandas labels instead of positions."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import TYPE_CHECKING, Any

import cvxpy as cp
import numpy as np
import pandas as pd

from rocvx._cvxpy.nodes import Transparent, rule_for
from rocvx._cvxpy.state import next_id, reserve_ids
from rocvx._cvxpy.trees import children, dense_value
from rocvx.errors import DataError, RocvxError
from rocvx.expressions.matching import Axes, Axis, Mode, reshaped, select
from rocvx.sets.arguments import numbers
from rocvx.tables.labels import Labels, as_labelled, attach, labels_of, positions, public

_LOOSE = dict.fromkeys(["addexpression", "divexpression"], True)
_COMPARISONS = "__le__", "__ge__", "__eq__"
_REFLECTED = {f"__r{name}__": f"__{name}__" for name in ("add", "sub", "mul", "truediv", "matmul")}
_Expression = cp.Expression if TYPE_CHECKING else object


def _paired(name: str) -> Callable[..., Any]:
    """An operator of CVXPY's that pairs each entry with one of the other side."""
    return lambda self, other: self._entrywise(name, other)


def _in_place(name: str) -> Callable[..., Any]:
    """A method of CVXPY's that leaves each entry where it is."""

    def method(self: LabelledArithmetic) -> Any:
        return _Entrywise.around(getattr(cp.Expression, name)(self._plain()), axes_of(self))

    return method


def _along_axis(name: str) -> Callable[..., Any]:
    """A function of CVXPY's that leaves one number for each line along an axis."""

    def method(self: LabelledArithmetic, axis: Any = None, **options: Any) -> Any:
        result = getattr(cp, name)(self._plain(), axis, **options)
        return Labelled.around(result, reduced(axes_of(self), axis, result.ndim))

    return method


def _on_square(name: str) -> Callable[..., Any]:
    """A method of CVXPY's that pairs each row of a matrix with a column."""

    def method(self: LabelledArithmetic, *other: Any) -> Any:
        matrix = self._entrywise("__sub__", *other) if other else self
        if len(axes := axes_of(matrix)) == 2 and axes[0].has_labels_of(axes[1]):
            matrix = _aligned(matrix, {1: axes[0]})
        return getattr(cp.Expression, name)(_bare(matrix), *[0] * len(other))

    return method


class LabelledArithmetic(_Expression):  # type: ignore[valid-type, misc]
    """Operators for an expression with labels. They align the other side, and keep the labels."""

    __pandas_priority__ = 5000  # makes `series + expression` come here
    _labels: Labels = ()

    @property
    def labels(self) -> pd.Index | Labels | None:
        """An Index for a vector, or (index, columns) for a matrix. None without labels."""
        return public(self._labels)

    def _plain(self) -> cp.Expression:
        """What to build on. It still shows the labels to whoever reads the tree."""
        return self

    def _entrywise(self, name: str, other: Any) -> Any:
        mine, theirs = axes_of(self), axes_of(other)
        if theirs and name in ("__mul__", "__rmul__"):
            name = "multiply"  # CVXPY reads `*` between arrays as a matrix product
        shared = range(-min(len(mine), len(theirs)), 0)
        other = _aligned(other, {place: mine[place] for place in shared})
        axes = list(theirs if len(theirs) > len(mine) else mine)
        for place in shared:
            is_named = mine[place].extent and labels_of(other)
            axes[place] = mine[place] if is_named else mine[place].met_by(theirs[place])
        # A constraint keeps the labelled node itself, so that its rows can be named.
        result = _apply(name, self if name in _COMPARISONS else self._plain(), _bare(other))
        from_table = labels_of(other) and len(theirs) > sum(bool(axis.extent) for axis in mine)
        return (Labelled if from_table else _Entrywise).around(result, axes)

    __add__, __radd__ = _paired("__add__"), _paired("__radd__")
    __sub__, __rsub__ = _paired("__sub__"), _paired("__rsub__")
    __mul__, __rmul__ = _paired("__mul__"), _paired("__rmul__")
    __truediv__, __rtruediv__ = _paired("__truediv__"), _paired("__rtruediv__")
    __pow__, __rpow__ = _paired("__pow__"), _paired("__rpow__")
    __and__, __or__, __xor__ = map(_paired, ["__and__", "__or__", "__xor__"])
    __le__, __ge__, __eq__ = map(_paired, _COMPARISONS)
    __neg__, __abs__, __invert__ = map(_in_place, ["__neg__", "__abs__", "__invert__"])
    conj = conjugate = _in_place("conj")
    sum, mean, max, min = map(_along_axis, ["sum", "mean", "max", "min"])
    prod, ptp, std, var = map(_along_axis, ["prod", "ptp", "std", "var"])
    trace, __rshift__, __lshift__ = map(_on_square, ["trace", "__rshift__", "__lshift__"])
    __rlshift__, __rrshift__ = __rshift__, __lshift__

    def __hash__(self) -> int:
        return id(self)

    def __matmul__(self, other: Any) -> Any:
        return _product(self, other)

    def __rmatmul__(self, other: Any) -> Any:
        return _product(other, self)

    @property
    def T(self) -> Any:
        if self.ndim < 2:
            return self
        return Labelled.around(cp.transpose(self._plain()), axes_of(self)[::-1])

    @property
    def H(self) -> Any:
        return self.T if self.is_real() else self.T.conj()

    def cumsum(self, axis: Any = 0) -> Any:
        return Labelled.around(cp.cumsum(self._plain(), axis), axes_of(self))

    def flatten(self, *args: Any, **options: Any) -> Any:
        return self._reshaped(cp.Expression.flatten(self._plain(), *args, **options))

    def reshape(self, *args: Any, **options: Any) -> Any:
        return self._reshaped(cp.Expression.reshape(self._plain(), *args, **options))

    def _reshaped(self, result: Any) -> Any:
        return Labelled.around(result, reshaped(axes_of(self), result.shape, result.order))

    def to_pandas(self) -> pd.Series | pd.DataFrame:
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
        return self._select(key, "either")

    def _select(self, key: Any, mode: Mode) -> Any:
        selection = select(axes_of(self), key, mode)
        picked = cp.Expression.__getitem__(self._plain(), selection.key)
        if selection.by_label and not picked.shape:
            return Labelled(picked, (), f"{self.name()}[{key!r}]")
        return Labelled.around(picked, selection.axes)


class LabelledLeaf(LabelledArithmetic):
    """A variable or an `Uncertain`. CVXPY's compiler sees it without its labels."""

    def copy(self, args: list | None = None, id_objects: dict | None = None) -> Any:
        # The compiler copies each node, and then means `x[0]` and `y - x` by position.
        leaf = super().copy(args, id_objects)
        return Transparent(self) if leaf is self and args is not None and self._labels else leaf

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_next_id": next_id()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        # CVXPY tells variables apart by a counter that starts afresh in each process. A new
        # variable that took the id of an unpickled one would silently be the same variable.
        reserve_ids(state.pop("_next_id", 0))
        self.__dict__.update(state)


class Labelled(LabelledArithmetic, Transparent):
    """An expression with labels that CVXPY's own nodes would not show."""

    def __init__(
        self, expression: cp.Expression, axes: Axes | Labels, text: str | None = None
    ) -> None:
        self._axes = tuple(axis if isinstance(axis, Axis) else Axis(axis) for axis in axes)
        self._labels, self._text = tuple(axis.labels for axis in self._axes), text
        super().__init__(expression)

    @classmethod
    def around(cls, result: Any, axes: Sequence[Axis]) -> Any:
        """`result` with these axes, if it is an expression that they fit."""
        fits = getattr(result, "shape", None) == tuple(len(axis.labels) for axis in axes)
        if fits and isinstance(result, cp.Expression) and any(axis.extent for axis in axes):
            return cls(result, tuple(axes))
        return result

    def name(self) -> str:
        # CVXPY brackets a sum within a product by its class, which this node hides.
        return f"({self})" if not self._text and rule_for(self.args[0], _LOOSE) else str(self)

    def __str__(self) -> str:
        return self._text or self.args[0].name()

    def _spell(self, text: str) -> str:
        return self._text or text


class _Entrywise(Labelled):
    """Its operands show its labels. So it steps aside, and a long sum stays one flat node."""

    def _plain(self) -> cp.Expression:
        return self.args[0]


class _Reordered(Labelled):
    """An operand put in the order of the other side. It is quoted without that index."""

    @property
    def _quoted(self) -> list[cp.Expression]:
        return self.args[0].args


class _MatrixProduct(Labelled):
    """It remembers its two factors as they were written."""

    factors: tuple[Any, Any]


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


def axes_of(value: Any) -> Axes:
    """The axes of a labelled expression or of a table; none for anything else."""
    if isinstance(value, Labelled):
        return value._axes
    if isinstance(value, cp.Expression):
        return tuple(map(Axis, getattr(value, "_labels", ())))
    return tuple(map(Axis, labels_of(value)))


def reduced(axes: Axes, axis: Any, ndim: int) -> Axes:
    """What is left of a matrix's axes, once each line along `axis` is one number."""
    if len(axes) != 2 or not isinstance(axis, int | np.integer):
        return ()
    if ndim == 1:
        return (axes[1 - axis % 2],)
    return (axes[0], Axis.plain(1)) if axis % 2 else (Axis.plain(1), axes[1])


def _bare(value: Any) -> Any:
    if isinstance(value, LabelledArithmetic):
        return value._plain()
    if not labels_of(value):
        return value
    try:
        return numbers(value, "The table in this expression", infinite=True).copy()
    except ValueError as error:
        raise DataError(str(error)) from None


def _apply(name: str, labelled: cp.Expression, other: Any) -> Any:
    """CVXPY's own operator, which must not come back to one of ours."""
    if name == "multiply":
        return cp.multiply(labelled, other)
    if name in _REFLECTED and isinstance(other, cp.Expression | np.ndarray | list):
        return getattr(cp.Expression, _REFLECTED[name])(cp.Expression.cast(other), labelled)
    return getattr(cp.Expression, name, lambda *_: NotImplemented)(labelled, other)


def _aligned(value: Any, wanted: dict[int, Axis]) -> Any:
    """`value`, with each of its axes in the order of the one that it is to meet by label."""
    is_table = not isinstance(value, cp.Expression)
    for place, want in wanted.items():
        axes = list(axes_of(value))
        by_label = want.extent if is_table else axes[place].aligns_with(want)
        if by_label and not axes[place].labels.equals(want.labels):
            key: list[Any] = [slice(None)] * len(axes)
            key[place] = positions(axes[place].labels, want.labels, "the other side")
            axes[place] = Axis(want.labels, axes[place].extent)
            if is_table:
                value = as_labelled(value).iloc[tuple(key)]
            else:
                picked = cp.Expression.__getitem__(value._plain(), tuple(key))
                value = _Reordered(picked, tuple(axes))
    return value


def _product(left: Any, right: Any) -> Any:
    """`left @ right`. A table, or else the right side, takes the order of the other."""
    factors, before, after = (left, right), axes_of(left), axes_of(right)
    if (whole := _quadratic_form(left, right)) is not None:
        return whole
    if before and after and labels_of(left):
        left = _aligned(left, {-1: after[0]})
    elif before and after:
        right = _aligned(right, {0: before[-1]})
    result = _apply("__rmatmul__", cp.Expression.cast(_bare(right)), _bare(left))
    result = _MatrixProduct.around(result, before[:-1] + after[1:])
    if isinstance(result, _MatrixProduct):
        result.factors = factors
    return result


def _quadratic_form(left: Any, right: Any) -> cp.Expression | None:
    """`v @ M @ w` or `v @ (M @ w)` with all labels in one order; None for another product.

    CVXPY and the parser see that it is convex only if v and w are then the same.
    """
    if isinstance(left, _MatrixProduct):
        parts = [*left.factors, right]
    elif isinstance(right, _MatrixProduct):
        parts = [left, *right.factors]
    else:
        return None
    axes = [axes_of(part) for part in parts]
    if list(map(len, axes)) != [1, 2, 1]:
        return None
    order = axes[0][0]
    if not all(order.has_labels_of(a) and order.aligns_with(a) for a in chain(*axes)):
        return None
    v, w = _bare(parts[0]), _bare(_aligned(parts[2], {0: order}))
    matrix = _bare(_aligned(parts[1], {0: order, 1: order}))
    v, matrix, w = map(cp.Expression.cast, (v, matrix, w))
    if v is w and matrix.is_constant() and not (v.is_constant() or children(matrix)):
        return cp.Expression.__matmul__(cp.matmul(v, matrix), w)  # CVXPY's own quad_form
    return cp.matmul(cp.matmul(v, matrix), w)


def _hand_over_dot(table: type) -> None:
    """Make `series @ x` and `frame @ x` come to us.

    pandas leaves every other operator to a side with a higher `__pandas_priority__`. Its `@` would
    fail with an IndexError, and asks nothing of `x` that NumPy and SciPy do not ask too.
    """
    original = table.dot  # type: ignore[attr-defined]

    @functools.wraps(original)
    def dot(self: Any, other: Any) -> Any:
        is_ours = isinstance(other, LabelledArithmetic)
        return other.__rmatmul__(self) if is_ours else original(self, other)

    table.dot = dot  # type: ignore[attr-defined]


_hand_over_dot(pd.Series)
_hand_over_dot(pd.DataFrame)
