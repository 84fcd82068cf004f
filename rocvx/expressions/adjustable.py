"""Affine decision rules."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd
import scipy.sparse as sp

from rocvx._cvxpy import Transparent, next_id
from rocvx.errors import DataError, RocvxError, UnsupportedError
from rocvx.expressions.masks import TimeAxis, read_masks
from rocvx.expressions.uncertain import Uncertain
from rocvx.labels import align, attach
from rocvx.tables import read_table


class Adjustable(Transparent):
    """A wait-and-see decision: intercept + slope·ξ, with both chosen by the solver.

    `depends_on` is an `Uncertain` or a list of them. `mask` says what each entry may see: a boolean
    array of shape `shape + uncertain.shape`, or "past" (period t sees the periods before t), or
    "present" (it sees t too). For several `Uncertain`s give a list or a dict of masks. Periods run
    along the last axis of the rule and of the `Uncertain`, or along `time_axis` of the rule.

    >>> import rocvx as rx
    >>> demand = rx.Uncertain(rx.Box(1, 3))
    >>> supply = Adjustable((), demand)
    >>> _ = rx.solve(cp.Problem(cp.Minimize(0), [supply == demand]))
    >>> round(supply.at(2.5), 6)
    2.5
    """

    def __init__(
        self,
        shape: int | tuple[int, ...],
        depends_on: Uncertain | Sequence[Uncertain],
        mask: Any = None,
        name: str | None = None,
        *,
        time_axis: TimeAxis = -1,
    ) -> None:
        self._title = name or f"adjustable{next_id()}"
        self._several = isinstance(depends_on, list | tuple)
        inputs: list[Any] = list(depends_on) if self._several else [depends_on]
        if not inputs or not all(isinstance(each, Uncertain) for each in inputs):
            raise UnsupportedError(
                "depends_on must be an Uncertain or a list of them. To see only some entries, "
                "pass the whole Uncertain and a mask."
            )
        if len(set(inputs)) < len(inputs):
            raise UnsupportedError("depends_on lists the same Uncertain twice.")
        self._base = cp.Variable(shape, name=f"{self._title}.nominal")
        full, size = self._base.shape, self._base.size
        self._seen = read_masks(mask, full, inputs, self._several, time_axis)
        self._slopes: dict[Uncertain, cp.Variable] = {}
        self._frames = {uncertain: _frame(uncertain) for uncertain in inputs}
        rule = self._base
        for uncertain, seen in self._seen.items():
            row, col = seen.nonzero()
            if len(row):
                self._slopes[uncertain] = slope = cp.Variable(len(row), name=f"{self._title}.slope")
                origin, per_unit = self._frames[uncertain]
                shifted = cp.reshape(uncertain, (uncertain.size,), order="C") - origin
                scaled = cp.Constant(_picker(col, uncertain.size)) @ cp.multiply(per_unit, shifted)
                moves = cp.Constant(_picker(row, size).T) @ cp.multiply(scaled, slope)
                rule = rule + cp.reshape(moves, full, order="C")
        super().__init__(rule)

    def name(self) -> str:
        return self._title

    def __repr__(self) -> str:
        inputs = ", ".join(uncertain.name() for uncertain in self._seen)
        return f"Adjustable({self.shape}, depends_on=[{inputs}], name={self._title!r})"

    @property
    def intercept(self) -> Any:
        """The decision where every uncertain value is 0. None before a solve."""
        if self._base.value is None:
            return None
        return self.at({uncertain: np.zeros(uncertain.shape) for uncertain in self._seen})

    @property
    def slope(self) -> Any:
        """Of shape `shape + uncertain.shape`; a dict where `depends_on` was a list."""
        if self._base.value is None:
            return None
        slopes = {}
        for uncertain in self._seen:
            slope = self._slope(uncertain).toarray().reshape(self.shape + uncertain.shape)
            labels = uncertain._labels
            if labels and slope.ndim <= 2:
                labels = (pd.RangeIndex(len(slope)), *labels) if self.shape else labels
            slopes[uncertain] = attach(slope, labels if slope.ndim <= 2 else ())
        return slopes if self._several else slopes.popitem()[1]

    def at(self, values: Any) -> Any:
        """The decision in one scenario, or in each row of a table. Takes `{uncertain: values}`."""
        if self._base.value is None:
            raise RocvxError(f"`{self._title}` has no value: solve the model first.")
        if isinstance(values, Mapping) and not any(isinstance(key, Uncertain) for key in values):
            values = pd.Series(values)
        if not isinstance(values, Mapping):
            if len(self._seen) > 1:
                raise DataError("values must be {uncertain: values}, since the rule sees several.")
            values = {next(iter(self._seen)): values}
        total, index, counts = np.reshape(self._base.value, (1, -1)), None, set()
        for uncertain in self._seen:
            if uncertain not in values:
                raise DataError(f"values has nothing for `{uncertain.name()}`.")
            given = values[uncertain]
            single = np.shape(given) == uncertain.shape
            if single:
                given = np.asarray(align(given, uncertain._labels, "values"))[None]
            table = read_table(given, what="values").matched(
                uncertain.shape, uncertain._labels, "values"
            )
            if not single:
                counts.add(len(table))
                index = table.index if index is None else index
            if len(counts) > 1 or not (table.index is None or table.index.equals(index)):
                raise DataError("The tables in values must have the same rows, in the same order.")
            total = total + (table.values - self._frames[uncertain][0]) @ self._slope(uncertain).T
        if not counts:
            return attach(total.reshape(self.shape), ())
        labels = (index,) if index is not None and self.ndim <= 1 else ()
        return attach(total.reshape(-1, *self.shape), labels)

    def _slope(self, uncertain: Uncertain) -> sp.csr_array:
        slope = self._seen[uncertain].astype(float)
        if uncertain in self._slopes:
            slope.data = self._slopes[uncertain].value * self._frames[uncertain][1][slope.indices]
        return slope


def _frame(uncertain: Uncertain) -> tuple[np.ndarray, np.ndarray]:
    """The origin and scale that a rule measures its input in.

    About the centre, a row's nominal part holds no slope, which makes the counterpart sparser.
    """
    own, widths = uncertain.set, uncertain.set._widths()
    origin = own._known_center()
    return (
        np.zeros(uncertain.size) if origin is None else origin,
        np.ones(uncertain.size) if widths is None else 1 / np.where(widths > 0, widths, 1.0),
    )


def _picker(places: np.ndarray, size: int) -> sp.csc_array:
    ones = np.ones(len(places))
    return sp.csc_array((ones, (np.arange(len(places)), places)), (len(places), size))
