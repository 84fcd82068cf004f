"""Rules that are affine in their inputs, measured in units of the sets' own size."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from rocvx._cvxpy.linked import Linked
from rocvx.expressions.rules.base import Rule
from rocvx.geometry.base import UncertaintySet

_SUITABLE = 64.0  # how many times a set's width a frame may be off, in its unit or in its origin


class Frame(NamedTuple):
    """The origin and unit that a rule measures an input in.

    About the centre, a row's nominal part holds no slope, which makes the counterpart sparser.
    """

    origin: np.ndarray
    unit: np.ndarray

    @staticmethod
    def of(own: UncertaintySet, otherwise: Frame | None = None) -> Frame:
        """`otherwise` serves where the set has no known centre, or no width."""
        origin, unit = otherwise or (np.zeros(own._size), np.ones(own._size))
        center, widths = own._known_center(), own._widths()
        if widths is not None:
            unit = np.where((widths > 0) & np.isfinite(widths), widths, unit)
        return Frame(origin if center is None else center, unit)

    def suits(self, other: Frame) -> bool:
        ratio, shift = self.unit / other.unit, np.abs(self.origin - other.origin) / other.unit
        return bool(np.max([ratio, 1 / ratio, shift]) <= _SUITABLE)

    def measure(self, uncertain: cp.Expression) -> cp.Expression:
        flat = cp.reshape(uncertain, (uncertain.size,), order="C")
        return cp.multiply(1 / self.unit, flat - self.origin)


def linear(seen: sp.csr_array, inputs: cp.Expression, slope: cp.Expression) -> cp.Expression:
    """`S @ inputs`, for the matrix S that has the entries of `slope` where `seen` is true."""
    row, col = seen.nonzero()
    picked = cp.Constant(picker(col, seen.shape[1])) @ inputs
    return cp.Constant(picker(row, seen.shape[0]).T) @ cp.multiply(picked, slope)


def filled(seen: sp.csr_array, slope: np.ndarray) -> sp.csr_array:
    """The matrix S of `linear`, given the values."""
    return sp.csr_array((slope, seen.indices, seen.indptr), seen.shape)


def picker(places: np.ndarray, size: int) -> sp.csc_array:
    """The matrix that takes these entries of a vector."""
    ones = np.ones(len(places))
    return sp.csc_array((ones, (np.arange(len(places)), places)), (len(places), size))


class Affine:
    """The rule base + slope·(ξ − origin)/unit. Its variables are the user's own to save or set."""

    def __init__(self, rule: Rule, frames: Sequence[Frame], declared: Affine | None = None) -> None:
        """With `declared`, this is that rule in other frames, and keeps its values there."""
        self._rule, self._frames = rule, frames
        sizes = {i: seen.nnz for i, seen in enumerate(rule.seen) if seen.nnz}
        name = f"{rule.title}.slope"
        if declared is None:
            self.base = rule.holder
            self.slopes = {i: cp.Variable(size, name=name) for i, size in sizes.items()}
        else:
            store = _Converter(declared, frames)
            self.base = Linked(rule.shape, store, None, name=rule.holder.name())
            self.slopes = {i: Linked(size, store, i, name=name) for i, size in sizes.items()}
        self.expression = self.at(rule.inputs)

    def at(self, inputs: Sequence[cp.Expression]) -> cp.Expression:
        total = self.base
        for i, slope in self.slopes.items():
            moves = linear(self._rule.seen[i], self._frames[i].measure(inputs[i]), slope)
            total = total + cp.reshape(moves, self._rule.shape, order="C")
        return total

    def over(self, sets: Sequence[UncertaintySet]) -> Affine:
        """The same rule in frames that suit these sets, if its own do not."""
        frames = [Frame.of(own, old) for own, old in zip(sets, self._frames, strict=True)]
        if all(self._frames[i].suits(frames[i]) for i in self.slopes):
            return self
        return Affine(self._rule, frames, self)

    def slope(self, i: int) -> sp.csr_array:
        """The solved slope in the units of input i."""
        seen = self._rule.seen[i]
        values = self.slopes[i].value if i in self.slopes else np.zeros(0)
        return filled(seen, values / self._frames[i].unit[seen.indices])

    def decide(self, points: list[np.ndarray]) -> np.ndarray:
        total = np.reshape(self.base.value, (1, -1))
        for i, table in enumerate(points):
            total = total + (table - self._frames[i].origin) @ self.slope(i).T
        return total


class _Converter:
    """Keeps the values of a rule in other frames as those of the declared rule."""

    def __init__(self, declared: Affine, frames: Sequence[Frame]) -> None:
        self._declared, self._frames = declared, frames
        self._base: np.ndarray | None = None

    def _ratio(self, i: int) -> np.ndarray:
        ratio = self._frames[i].unit / self._declared._frames[i].unit
        return ratio[self._declared._rule.seen[i].indices]

    def _shift(self) -> np.ndarray:
        """How much the rule rises from the declared origin to ours, by the slopes so far."""
        declared, total = self._declared, np.zeros(self._declared._rule.size)
        for i, slope in declared.slopes.items():
            if slope.value is not None:
                total += declared.slope(i) @ (self._frames[i].origin - declared._frames[i].origin)
        return total.reshape(declared._rule.shape)

    def read(self, slot: int | None) -> Any:
        value = (self._declared.base if slot is None else self._declared.slopes[slot]).value
        if value is None:
            return None
        return value + self._shift() if slot is None else value * self._ratio(slot)

    def write(self, slot: int | None, value: Any) -> None:
        if slot is None:
            self._base = value
        else:
            self._declared.slopes[slot].save_value(
                None if value is None else value / self._ratio(slot)
            )
        # The values come in any order, and the declared base depends on them all.
        self._declared.base.save_value(None if self._base is None else self._base - self._shift())
