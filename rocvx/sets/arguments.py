"""Checking the arguments of a set's constructor."""

from __future__ import annotations

from collections.abc import Mapping
from numbers import Real
from typing import Any, TypeAlias

import cvxpy as cp
import numpy as np
import pandas as pd
import scipy.sparse as sp
from numpy.typing import ArrayLike

from rocvx.errors import SetError
from rocvx.tables.labels import Labels, align, as_labelled, labels_of, positions, require_unique

Numbers: TypeAlias = (
    ArrayLike | pd.Series | pd.DataFrame | Mapping[Any, float] | sp.sparray | sp.spmatrix
)
"""One number or an array of them, with labels or without."""

LabelledNumbers: TypeAlias = float | np.ndarray | pd.Series | pd.DataFrame
"""Numbers as a set gives them back: a float for one, and with the set's labels if it has any."""

Radius: TypeAlias = float | cp.Parameter

NO_LIMIT = 1e20  # as solvers have it
LIKE_SIZE = 1e6  # a huge limit within this factor of an opposite one is meant as it is written
ON_BOUNDARY = 1e-9  # of a set's width: a point this far outside still counts as a member
_SUM_ERROR = 1e-14  # against a total of 1: the rounding of a sum of weights


def without_huge(lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Bounds with infinity for `NO_LIMIT` or more, unless the other bound is of like size."""
    return (
        np.where((lower <= -NO_LIMIT) & (upper > lower / LIKE_SIZE), -np.inf, lower),
        np.where((upper >= NO_LIMIT) & (lower < upper / LIKE_SIZE), np.inf, upper),
    )


def numbers(value: Any, name: str, infinite: bool = False) -> np.ndarray:
    """A private, read-only float array."""
    try:
        if isinstance(value, cp.Expression | str) or value is None or np.iscomplexobj(value):
            raise TypeError
        if labels_of(value := as_labelled(value)):
            value = value.astype(float)
        array = np.array(value.toarray() if sp.issparse(value) else value, dtype=float, order="C")
    except (TypeError, ValueError):
        raise SetError(f"{name} must be real numbers; got {type(value).__name__}.") from None
    if not np.isfinite(array).all() and (not infinite or np.isnan(array).any()):
        raise SetError(f"{name} holds NaN{'' if infinite else ' or infinite values'}.")
    if array.size == 0:
        raise SetError(f"{name} is empty.")
    array.flags.writeable = False
    return array


def first_labels(ndim: int, **arguments: Any) -> Labels:
    """The labels of the first argument that has them on `ndim` axes."""
    for name, value in arguments.items():
        labels = labels_of(value)
        if labels and len(labels) == ndim:
            for axis in labels:
                require_unique(axis, name, SetError)
            return labels
    return ()


def entrywise(
    value: Any, name: str, shape: tuple[int, ...], labels: Labels, infinite: bool = False
) -> np.ndarray:
    """A number for each entry of the set, flattened. Broadcasts, and aligns by label."""
    array = numbers(align(value, labels, name, SetError), name, infinite)
    try:
        return np.broadcast_to(array, shape).ravel()
    except ValueError:
        raise SetError(
            f"{name} has shape {array.shape}, which does not fit the set's shape {shape}."
        ) from None


def deviations(value: Any, name: str, shape: tuple[int, ...], labels: Labels) -> np.ndarray:
    array = entrywise(value, name, shape, labels)
    if (array < 0).any():
        raise SetError(f"{name} must not be negative: give each deviation as a size.")
    return array


def matrix(value: Any, name: str, labels: Labels, by: tuple[int, ...]) -> np.ndarray:
    """A matrix whose axes `by` run over the set's entries, aligned by label."""
    have = labels_of(value)
    if len(have) == 2 and len(labels) == 1:
        order: list[Any] = [slice(None), slice(None)]
        for axis in by:
            order[axis] = positions(have[axis], labels[0], name, SetError)
        value = value.iloc[order[0], order[1]]
    return numbers(value, name)


def square(value: Any, name: str, size: int, labels: Labels, by: tuple[int, ...]) -> np.ndarray:
    array = matrix(value, name, labels, by)
    if array.shape != (size, size) and not array.size == size == 1:
        raise SetError(f"{name} must have shape {(size, size)} to match center; got {array.shape}.")
    return array.reshape(size, size)


def axis_labels(value: Any, name: str, axis: int) -> Labels:
    """The labels along one axis of a DataFrame."""
    have = labels_of(value)
    if len(have) != 2:
        return ()
    require_unique(have[axis], name, SetError)
    return (have[axis],)


def summing_to_one(weights: np.ndarray) -> np.ndarray:
    """Weights that do so already, up to rounding, keep their digits."""
    total = weights.sum()
    return weights.copy() if abs(total - 1) <= _SUM_ERROR else weights / total


def nonnegative(value: Any, name: str) -> float:
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) < np.inf:
        raise SetError(f"{name} must be a finite number, 0 or more; got {value!r}.")
    return float(value)


def radius_of(value: Any) -> Radius:
    if not isinstance(value, cp.Expression):
        return nonnegative(value, "radius")
    if type(value) is not cp.Parameter or value.shape != () or not value.is_nonneg():
        raise SetError("radius must be a number, or a scalar cp.Parameter(nonneg=True).")
    return value


def present_radius(radius: Radius) -> float:
    """The number, or the value that the Parameter has now."""
    value = radius.value if isinstance(radius, cp.Parameter) else radius
    if value is None:
        raise SetError("radius is a cp.Parameter with no value. Give it one first.")
    return float(value)


def radius_text(radius: Radius) -> str:
    return radius.name() if isinstance(radius, cp.Parameter) else f"{radius:.3g}"
