"""Rules that are affine in their inputs, measured in units of the sets' own size."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from rocvx.expressions.rules.base import Rule
from rocvx.sets.base import UncertaintySet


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

    def __init__(self, rule: Rule, frames: Sequence[Frame]) -> None:
        self._rule, self._frames, self.base = rule, frames, rule.holder
        self.slopes = {
            i: cp.Variable(seen.nnz, name=f"{rule.title}.slope")
            for i, seen in enumerate(rule.seen)
            if seen.nnz
        }
        self.expression = self.at(rule.inputs)

    def at(self, inputs: Sequence[cp.Expression]) -> cp.Expression:
        total = self.base
        for i, slope in self.slopes.items():
            moves = linear(self._rule.seen[i], self._frames[i].measure(inputs[i]), slope)
            total = total + cp.reshape(moves, self._rule.shape, order="C")
        return total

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
