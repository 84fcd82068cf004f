"""What each entry of a decision rule may see."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from rocvx.cone.memory import require_room
from rocvx.errors import UnsupportedError, warn
from rocvx.expressions.uncertain import Uncertain, by_uncertain
from rocvx.tables.labels import Labels, align, listing, positions

Shape = tuple[int, ...]
TimeAxis = int | tuple[int, int]


def read_masks(
    mask: Any,
    shape: Shape,
    inputs: list[Uncertain],
    several: bool,
    time_axis: TimeAxis,
    labels: Labels = (),
) -> tuple[dict[Uncertain, sp.csr_array], dict[Uncertain, int]]:
    """For each input a sparse boolean matrix, with a row for each flattened entry of the rule;
    and for each whose mask is "past" or "present", its axis that was taken for time.

    `several` says that `depends_on` was a list, so that a list of masks has one for each input.
    `labels` are the rule's own.
    """
    masks = _one_for_each(mask, inputs, several)
    if len(labels) == 1:
        masks = [_in_order(given, labels[0]) for given in masks]
    seen, timed = {}, {}
    for uncertain, given in zip(inputs, masks, strict=True):
        if isinstance(given, str):
            seen[uncertain], timed[uncertain] = _in_time(given, shape, uncertain, time_axis, labels)
        else:
            seen[uncertain] = _read(given, shape, uncertain)
    return seen, timed


def distinct_rows(seen: sp.csr_array) -> tuple[list[np.ndarray], np.ndarray]:
    """The visible entries of each distinct row of a mask, and each row's place among those."""
    places: dict[bytes, int] = {}
    rows = np.split(seen.indices, seen.indptr[1:-1])
    which = np.array([places.setdefault(row.tobytes(), len(places)) for row in rows])
    return [np.frombuffer(row, seen.indices.dtype) for row in places], which


def _in_order(mask: Any, labels: pd.Index) -> Any:
    """The rows of a labelled mask in the order of the rule's own labels."""
    if not isinstance(mask, pd.DataFrame | pd.Series):
        return mask
    return mask.iloc[positions(mask.index, labels, "mask")]


def _one_for_each(mask: Any, inputs: list[Uncertain], several: bool) -> list[Any]:
    if isinstance(mask, Mapping) and not sp.issparse(mask):
        given = by_uncertain(mask, inputs, "mask", UnsupportedError)
        if not set(given) <= set(inputs):
            raise UnsupportedError("mask has a key that is not in depends_on.")
        return [given.get(uncertain) for uncertain in inputs]
    if not several or mask is None or isinstance(mask, str | bool):
        return [mask] * len(inputs)
    if isinstance(mask, list | tuple) and len(mask) == len(inputs):
        return list(mask)
    if len(inputs) == 1:
        return [mask]
    raise UnsupportedError("mask must be a list or dict with a mask for each of depends_on.")


def _read(mask: Any, shape: Shape, uncertain: Uncertain) -> sp.csr_array:
    size = math.prod(shape)
    if mask is None or isinstance(mask, bool):
        seen = sp.csr_array(np.full((1, uncertain.size), mask is not False))
    elif sp.issparse(mask):
        seen = _from_sparse(mask, shape, uncertain)
    else:
        seen = _from_array(mask, shape, uncertain)
    require_room(seen.nnz * (size // seen.shape[0]), f"A rule that sees `{uncertain.name()}`")
    # Leading axes of the rule may share a mask.
    seen = seen[np.arange(size) % seen.shape[0]]
    seen.sort_indices()
    return seen


def _from_array(mask: Any, shape: Shape, uncertain: Uncertain) -> sp.csr_array:
    if isinstance(mask, pd.DataFrame) and len(uncertain._labels) == 1:
        mask = align(mask.T, uncertain._labels, "mask").T
    else:
        mask = align(mask, uncertain._labels, "mask")
    array = np.asarray(mask)
    if not _fits(array.shape, shape, uncertain) or not (
        array.dtype == bool or np.isin(array, (0, 1)).all()
    ):
        raise _misfit(array.shape, shape, uncertain)
    return sp.csr_array(array.reshape(-1, uncertain.size).astype(bool, copy=False))


def _from_sparse(mask: Any, shape: Shape, uncertain: Uncertain) -> sp.csr_array:
    cells = sp.coo_array(mask, copy=True)
    cells.sum_duplicates()
    flattened = cells.shape == (math.prod(shape), uncertain.size)
    if not (flattened or _fits(cells.shape, shape, uncertain)):
        raise _misfit(cells.shape, shape, uncertain)
    if not np.isin(cells.data, (0, 1)).all():
        raise _misfit(cells.shape, shape, uncertain)
    places = np.ravel_multi_index(cells.coords, cells.shape)[cells.data != 0]
    height = math.prod(cells.shape) // uncertain.size
    ones = np.ones(len(places), dtype=bool)
    return sp.csr_array((ones, np.divmod(places, uncertain.size)), (height, uncertain.size))


def _fits(given: Shape, shape: Shape, uncertain: Uncertain) -> bool:
    """A mask with no axis of the rule's is more likely a mistake than meant for all entries."""
    full = shape + uncertain.shape
    return given == full or (given == full[-len(given) :] and len(given) > uncertain.ndim)


def _misfit(given: Shape, shape: Shape, uncertain: Uncertain) -> UnsupportedError:
    return UnsupportedError(
        f"mask must be boolean, of shape {shape + uncertain.shape}; got shape {given}."
    )


def _in_time(
    mask: str, shape: Shape, uncertain: Uncertain, time_axis: TimeAxis, labels: Labels
) -> tuple[sp.csr_array, int]:
    if mask not in ("past", "present"):
        raise UnsupportedError(f'mask must be "past", "present" or an array; got {mask!r}.')
    rule_axis, input_axis = _time_axes(mask, shape, uncertain, time_axis)
    if labels and uncertain._labels:
        ours, others = labels[rule_axis], uncertain._labels[input_axis]
        if list(ours[ours.isin(others)]) != list(others[others.isin(ours)]):
            raise UnsupportedError(
                f"mask={mask!r} takes the order of the periods for time, but the rule has "
                f"{listing(ours)} and `{uncertain.name()}` has {listing(others)}. "
                "Put both in time order."
            )
    then = _periods(uncertain.shape, input_axis)
    visible = then < np.arange(shape[rule_axis])[:, None] + (mask == "present")
    slopes = visible.sum() * math.prod(shape) // shape[rule_axis]
    require_room(slopes, f"A rule that sees `{uncertain.name()}`")
    return sp.csr_array(visible)[_periods(shape, rule_axis)], input_axis


def _periods(shape: Shape, axis: int) -> np.ndarray:
    """The period of each flattened entry."""
    return np.broadcast_to(np.indices(shape, sparse=True)[axis], shape).ravel()


def _time_axes(mask: str, shape: Shape, uncertain: Uncertain, given: Any) -> tuple[int, int]:
    """The time axis of the rule, and that of the `Uncertain`."""
    is_pair = isinstance(given, tuple | list) and len(given) == 2
    readings = [tuple(given)] if is_pair else [(given, -1), (given, given)]
    if not all(isinstance(axis, int | np.integer) for axis in readings[0]):
        raise UnsupportedError(f"time_axis must be an axis or a pair of axes; got {given!r}.")
    if is_known := not is_pair and uncertain.ndim == 2 and uncertain.set._is_windowed:
        readings = [(0, 0), (-1, 0)] if given == -1 else [(given, 0)]
    fitting = [
        (rule_axis, input_axis % uncertain.ndim)
        for rule_axis, input_axis in readings
        if -len(shape) <= rule_axis < len(shape)
        and -uncertain.ndim <= input_axis < uncertain.ndim
        and shape[rule_axis] - uncertain.shape[input_axis] in (0, 1)  # a state has one more period
    ]
    if not fitting:
        rule_axis, input_axis = readings[0]
        raise UnsupportedError(
            f"mask={mask!r} needs the same periods on axis {rule_axis} of the rule, of shape "
            f"{shape}, and on axis {input_axis} of `{uncertain.name()}`, of shape "
            f"{uncertain.shape}. Name both axes, as in time_axis=(0, 0), or give an array."
        )
    if len(set(fitting)) > 1 and not is_known:
        warn(
            f"time_axis={given} names the rule's axis, and the periods of `{uncertain.name()}` are "
            f"taken to run along its last. Its axis {given} fits too, and if that is time then the "
            f"rule sees the future. Write time_axis=({given}, {given}) or time_axis=({given}, -1)."
        )
    return fitting[0]
