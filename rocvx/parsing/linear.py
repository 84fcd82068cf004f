"""Rules for the atoms that are linear in all their arguments."""

from __future__ import annotations

import math
from collections.abc import Callable

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from rocvx.algebra.rows import Rows

Shape = tuple[int, ...]


def places(shape: Shape) -> np.ndarray:
    return np.arange(math.prod(shape)).reshape(shape)


def broadcast(form: Rows, shape: Shape, target: Shape) -> Rows:
    if form.size == math.prod(target):
        return form
    return form.take(np.broadcast_to(places(shape) if form.size > 1 else 0, target))


def groups(node: cp.Expression) -> np.ndarray:
    """For an atom that reduces along axes: a row of argument entries for each entry of it."""
    grid, axis = places(node.args[0].shape), getattr(node, "axis", None)
    if axis is not None and grid.ndim:
        axes = np.atleast_1d(axis)
        grid = np.moveaxis(grid, axes, range(-len(axes), 0))
    return grid.reshape(node.size, -1)


def sum_runs(form: Rows, size: int) -> Rows:
    """Add up equal runs of rows."""
    return Rows.build(size, form.row // max(form.size // size, 1), form.key, form.weight)


def _same(node: cp.Expression, forms: list[Rows]) -> Rows:
    return forms[0]


def _negate(node: cp.Expression, forms: list[Rows]) -> Rows:
    return -forms[0]


def _nothing(node: cp.Expression, forms: list[Rows]) -> Rows:
    return Rows.zeros(node.size)


def _add(node: cp.Expression, forms: list[Rows]) -> Rows:
    pairs = zip(forms, node.args, strict=True)
    return Rows.total([broadcast(form, arg.shape, node.shape) for form, arg in pairs])


def _select(node: cp.Expression, forms: list[Rows]) -> Rows:
    """Atoms that only move entries about: run the atom itself on the entries' numbers."""
    starts = np.cumsum([1, *(form.size for form in forms)])
    numbered = [start + places(arg.shape) for start, arg in zip(starts, node.args, strict=False)]
    return Rows.stack(forms).take(np.asarray(node.numeric(numbered)).astype(np.int64) - 1)


def _sum(node: cp.Expression, forms: list[Rows]) -> Rows:
    return sum_runs(forms[0] if node.size == 1 else forms[0].take(groups(node)), node.size)


def _trace(node: cp.Expression, forms: list[Rows]) -> Rows:
    diagonal = np.diagonal(places(node.args[0].shape), axis1=-2, axis2=-1)
    return sum_runs(forms[0].take(diagonal), node.size)


def _cumsum(node: cp.Expression, forms: list[Rows]) -> Rows:
    grid = places(node.args[0].shape)
    lines = (
        grid.reshape(1, -1)
        if node.axis is None or not grid.ndim
        else np.moveaxis(grid, node.axis, -1)
    )
    later, earlier = np.tril_indices(lines.shape[-1])
    row, col = lines[..., later].ravel(), lines[..., earlier].ravel()
    return forms[0].premultiply(
        sp.coo_array((np.ones(len(row)), (row, col)), (node.size, node.size))
    )


INDEXING = dict.fromkeys(["index", "special_index"], _select)
_MOVING = (
    "reshape transpose promote broadcast_to hstack vstack concatenate diag_vec diag_mat upper_tri"
)

LINEAR: dict[str, Callable[[cp.Expression, list[Rows]], Rows]] = {
    **INDEXING,
    **dict.fromkeys(_MOVING.split(), _select),
    **dict.fromkeys(["wrap", "real", "conj"], _same),
    "imag": _nothing,
    "negexpression": _negate,
    "addexpression": _add,
    "sum": _sum,
    "trace": _trace,
    "cumsum": _cumsum,
}
