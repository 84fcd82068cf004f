"""Rules that are affine in their inputs, measured in units of the sets' own size."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from rocvx._cvxpy.nodes import Transparent
from rocvx._cvxpy.state import Linked
from rocvx.algebra.rows import ROUNDING
from rocvx.expressions.masks import distinct_rows
from rocvx.expressions.rules.base import Rule
from rocvx.sets.base import UncertaintySet
from rocvx.sets.span import Span, independent


class Frame(NamedTuple):
    """The origin and unit that a rule measures an input in.

    About the centre, a row's nominal part holds no slope, which makes the counterpart sparser.
    """

    origin: np.ndarray
    unit: np.ndarray

    @staticmethod
    def of(uncertainty_set: UncertaintySet, otherwise: Frame | None = None) -> Frame:
        """`otherwise` serves where the set has no known centre, or no width."""
        size = uncertainty_set._size
        origin, unit = otherwise or (np.zeros(size), np.ones(size))
        center, widths = uncertainty_set._known_center(), uncertainty_set._widths()
        origin = origin if center is None else center
        if widths is not None:
            moves = (widths > ROUNDING * np.abs(origin)) & np.isfinite(widths)
            unit = np.where(moves, widths, unit)
        return Frame(origin, unit)

    def measure(self, uncertain: cp.Expression) -> cp.Expression:
        flat = cp.reshape(uncertain, (uncertain.size,), order="C")
        return cp.multiply(1 / self.unit, flat - self.origin)


class Formula(NamedTuple):
    """The part of a solved rule that follows one input ξ, in numbers alone.

    It is `slopes @ [μ, max(−μ[kinks], 0)]`, where μ = `axes @ (ξ − center)`.
    """

    center: np.ndarray
    axes: sp.csr_array
    kinks: np.ndarray
    slopes: sp.csr_array

    def decide(self, points: np.ndarray) -> np.ndarray:
        return moves(points, self.center, self.axes, self.kinks) @ self.slopes.T


def moves(
    points: np.ndarray, center: np.ndarray, axes: sp.csr_array, kinks: np.ndarray
) -> np.ndarray:
    """For each point, its move along each axis, and then its fall along some of them."""
    along = (points - center) @ axes.T
    return np.hstack([along, np.maximum(-along[:, kinks], 0.0)])


def linear(
    seen: sp.csr_array, inputs: cp.Expression | np.ndarray, slope: cp.Expression
) -> cp.Expression:
    """`S @ inputs`, for the matrix S that has the entries of `slope` where `seen` is true."""
    row, col = seen.nonzero()
    picked = cp.Constant(picker(col, seen.shape[1])) @ inputs
    return cp.Constant(picker(row, seen.shape[0]).T) @ cp.multiply(picked, slope)


def mention(leaf: cp.Expression) -> cp.Expression:
    """A zero that holds a leaf: a variable then gets a value, and a risk term stays uncertain."""
    return 0 * cp.sum(leaf)


def filled(seen: sp.csr_array, slope: np.ndarray) -> sp.csr_array:
    """The matrix S of `linear`, given the values."""
    return sp.csr_array((slope, seen.indices, seen.indptr), seen.shape)


def picker(places: np.ndarray, size: int) -> sp.csc_array:
    """The matrix that takes these entries of a vector."""
    ones = np.ones(len(places))
    return sp.csc_array((ones, (np.arange(len(places)), places)), (len(places), size))


def only(seen: sp.csr_array, kept: np.ndarray) -> sp.csr_array:
    """A mask with some of the places that it shows."""
    fewer = filled(seen, kept).copy()
    fewer.eliminate_zeros()
    return fewer


def span_of(sets: Sequence[UncertaintySet], in_risk_terms: bool = False) -> Span:
    """Where an `Uncertain` can go; or with `in_risk_terms`, where it can have any probability."""
    values = [given._reachable() if in_risk_terms else given._value_set() for given in sets]
    return Span.union([Span.of(value_set) for value_set in values])


def informative(seen: sp.csr_array, span: Span) -> np.ndarray:
    """Marks the places of a mask that tell an entry of a rule more than its other places do."""
    if span.ties is None:
        return span.widths[seen.indices] > 0
    return independent_places(seen, span.ties, span.error)


def independent_places(seen: sp.csr_array, moves: np.ndarray, error: float) -> np.ndarray:
    """Marks, in each row of a mask, places whose rows of `moves` all the others follow from."""
    patterns, which = distinct_rows(seen)
    marks = [independent(moves[entries], error) for entries in patterns]
    return np.concatenate([marks[pattern] for pattern in which])


class AffineRule(Transparent):
    """Marks an affine rule's expression, so that the parser can keep it whole."""

    def __init__(self, expression: cp.Expression, affine: Affine) -> None:
        self.affine = affine
        super().__init__(expression)


class Affine:
    """The rule base + slope·(ξ − origin)/unit. Its variables are the user's own to save or set.

    Attributes
    ----------
    seen, slopes : dict
        For each input that the rule sees at all, the mask, and a slope for each of its places.
    """

    def __init__(
        self,
        rule: Rule,
        frames: Sequence[Frame],
        seen: dict[int, sp.csr_array] | None = None,
        slopes: dict[int, cp.Variable] | None = None,
    ) -> None:
        self.rule, self.frames, self.base = rule, frames, rule.holder
        self.seen = seen or {i: mask for i, mask in enumerate(rule.seen) if mask.nnz}
        self.slopes = slopes or {
            i: cp.Variable(mask.nnz, name=f"{rule.title}.slope") for i, mask in self.seen.items()
        }
        self.expression = AffineRule(self.at(rule.inputs), self)

    def at(self, inputs: Sequence[cp.Expression]) -> cp.Expression:
        total: cp.Expression = self.base
        for i, slope in self.slopes.items():
            if not self.seen[i].nnz:
                total = total + mention(inputs[i]) + mention(slope)
                continue
            part = linear(self.seen[i], self.frames[i].measure(inputs[i]), slope)
            total = total + cp.reshape(part, self.rule.shape, order="C")
        return total

    def narrowed(self, kept: dict[int, np.ndarray]) -> Affine:
        """The rule with only the marked slopes. A solve sets this one's, and the others to zero."""
        seen, slopes = dict(self.seen), dict(self.slopes)
        for i, marks in kept.items():
            seen[i], store = only(seen[i], marks), _Marked(slopes[i], marks)
            slopes[i] = Linked(max(seen[i].nnz, 1), store, None, name=slopes[i].name())
        return Affine(self.rule, self.frames, seen, slopes)

    def formula(self, i: int) -> Formula:
        """The solved rule's part in input i."""
        frame, values = self.frames[i], self.slopes[i].value if i in self.slopes else np.zeros(0)
        axes, no_kinks = sp.csr_array(sp.diags_array(1 / frame.unit)), np.zeros(0, dtype=np.int64)
        return Formula(frame.origin, axes, no_kinks, filled(self.rule.seen[i], np.asarray(values)))


class _Marked(NamedTuple):
    """The marked entries of a variable, whose others are zero."""

    holder: cp.Variable
    marks: np.ndarray

    def read(self, slot: Hashable) -> Any:
        value = self.holder.value
        return None if value is None else value[self.marks] if self.marks.any() else np.zeros(1)

    def write(self, slot: Hashable, value: Any) -> None:
        whole = np.zeros(len(self.marks))
        if value is not None:
            whole[self.marks] = value
        self.holder.save_value(None if value is None else whole)
