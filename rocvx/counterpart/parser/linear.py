"""Rules for the atoms that are linear in all their arguments."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np
import scipy.sparse as sp

from rocvx._cvxpy.nodes import Atom
from rocvx.algebra.rows import Rows, spans
from rocvx.cone.memory import require_room

Shape = tuple[int, ...]


def places(shape: Shape) -> np.ndarray:
    return np.arange(math.prod(shape)).reshape(shape)


def broadcast(form: Rows, shape: Shape, target: Shape) -> Rows:
    if form.size == math.prod(target):
        return form
    return form.take(np.broadcast_to(places(shape) if form.size > 1 else 0, target))


def groups(node: Atom) -> np.ndarray:
    """For an atom that reduces along axes: a row of argument entries for each entry of it."""
    grid, axis = places(node.args[0].shape), getattr(node, "axis", None)
    if axis is not None and grid.ndim:
        axes = np.atleast_1d(axis)
        grid = np.moveaxis(grid, axes, range(-len(axes), 0))
    return grid.reshape(node.size, -1)


def sum_runs(form: Rows, size: int) -> Rows:
    """Add up equal runs of rows."""
    return Rows.build(size, form.row // max(form.size // size, 1), form.key, form.weight)


def _same(node: Atom, forms: list[Rows]) -> Rows:
    return forms[0]


def _negate(node: Atom, forms: list[Rows]) -> Rows:
    return -forms[0]


def _nothing(node: Atom, forms: list[Rows]) -> Rows:
    return Rows.zeros(node.size)


def _add(node: Atom, forms: list[Rows]) -> Rows:
    pairs = zip(forms, node.args, strict=True)
    return Rows.total([broadcast(form, arg.shape, node.shape) for form, arg in pairs])


def _select(node: Atom, forms: list[Rows]) -> Rows:
    """Atoms that only move entries about: run the atom itself on the entries' numbers."""
    starts = np.cumsum([1, *(form.size for form in forms)])
    numbered = [start + places(arg.shape) for start, arg in zip(starts, node.args, strict=False)]
    return Rows.stack(forms).take(np.asarray(node.numeric(numbered)).astype(np.int64) - 1)


def _moved(form: Rows, index: Sequence[np.ndarray], shape: Shape) -> Rows:
    """The terms of `form`, each added into the entry of a new array that `index` gives for it."""
    row = np.ravel_multi_index(tuple(index), shape).astype(np.int64, copy=False)
    return Rows.build(math.prod(shape), row, form.key, form.weight)


# The next rules go term by term, so that a sparse matrix costs only its nonzeros.


def _transpose(node: Atom, forms: list[Rows]) -> Rows:
    if node.ndim < 2:
        return forms[0]
    index = np.unravel_index(forms[0].row, node.args[0].shape)
    axes = range(node.ndim)[::-1] if node.axes is None else node.axes
    return _moved(forms[0], [index[axis] for axis in axes], node.shape)


def _reshape(node: Atom, forms: list[Rows]) -> Rows:
    before = node.args[0].shape
    if node.order == "C" or node.size == 1 or before == node.shape:
        return forms[0]
    flat = np.ravel_multi_index(np.unravel_index(forms[0].row, before), before, order="F")
    return _moved(forms[0], np.unravel_index(flat, node.shape, order="F"), node.shape)


def _sum(node: Atom, forms: list[Rows]) -> Rows:
    before = node.args[0].shape
    if node.size == 1 or not forms[0].size:
        return sum_runs(forms[0], node.size)
    index, summed = np.unravel_index(forms[0].row, before), np.atleast_1d(node.axis) % len(before)
    kept = [axis for axis in range(len(before)) if axis not in summed]
    return _moved(forms[0], [index[axis] for axis in kept], tuple(before[axis] for axis in kept))


def _slice(node: Atom, forms: list[Rows]) -> Rows:
    form, before = forms[0], node.args[0].shape
    if not form.is_sparse or node.size <= max(len(form.row), 1):
        return _select(node, forms)
    index, shape = [], []
    grids = np.indices(before, sparse=True)
    for along, grid in zip(np.unravel_index(form.row, before), grids, strict=True):
        # Slicing a broadcast grid copies nothing, and shows which places of this axis it keeps.
        view = node.numeric([np.broadcast_to(grid, before)])
        picked = np.ravel(view[tuple(slice(None) if step else 0 for step in view.strides)])
        number = np.full(grid.size, -1)
        number[picked] = np.arange(len(picked))
        index.append(number[along])
        shape.append(len(picked))
    inside = np.min(index, axis=0) >= 0
    return _moved(form.terms(inside), [along[inside] for along in index], tuple(shape))


def _trace(node: Atom, forms: list[Rows]) -> Rows:
    diagonal = np.diagonal(places(node.args[0].shape), axis1=-2, axis2=-1)
    return sum_runs(forms[0].take(diagonal), node.size)


def _cumsum(node: Atom, forms: list[Rows]) -> Rows:
    grid = places(node.args[0].shape)
    lines = (
        grid.reshape(1, -1)
        if node.axis is None or not grid.ndim
        else np.moveaxis(grid, node.axis, -1)
    )
    length, order = lines.shape[-1], lines.ravel()
    earlier = np.flatnonzero(forms[0].counts[order])
    counts = length - earlier % length
    require_room(counts.sum(), f"A running sum of {length:,} entries")
    cells = order[spans(earlier, counts)], np.repeat(order[earlier], counts)
    return forms[0].premultiply(sp.coo_array((np.ones(counts.sum()), cells), (node.size,) * 2))


INDEXING = {"index": _slice, "special_index": _select}
_MOVING = "promote broadcast_to hstack vstack concatenate diag_vec diag_mat upper_tri"

LINEAR: dict[str, Callable[[Atom, list[Rows]], Rows]] = {
    **INDEXING,
    **dict.fromkeys(_MOVING.split(), _select),
    **dict.fromkeys(["wrap", "real", "conj"], _same),
    "imag": _nothing,
    "negexpression": _negate,
    "addexpression": _add,
    "transpose": _transpose,
    "reshape": _reshape,
    "sum": _sum,
    "trace": _trace,
    "cumsum": _cumsum,
}
