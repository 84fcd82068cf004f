"""Robust rows as sums and maxima of parts, each of which meets its own worst case."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import cvxpy as cp
import numpy as np

from rocvx.algebra.coefficients import Coefficients, Pattern
from rocvx.algebra.program import Program
from rocvx.algebra.rows import Rows, run_starts
from rocvx.algebra.running_sums import add_up, carry
from rocvx.cone.scaling import power_of_two
from rocvx.counterpart.parser.symbols import Symbols, certain_part
from rocvx.expressions.deferred import Sets
from rocvx.sets.base import UncertaintySet, widths_or_ones
from rocvx.sets.box import Box

Points = dict[cp.Expression, np.ndarray]

_SOLVER_NOISE = 1e-7  # of the largest term in a row, over one width of its uncertain entry
_LEAST_SHARE = 1e-2  # of the largest variable in the rows: a smaller one has as large an error
_FAR = 1e3  # widths from zero: a nearer centre costs a row at most three of a solver's digits
_NEAR_ONE = 1e3  # a factor from 1, within which a solver needs no help with a row's units


class Linear(NamedTuple):
    """ξᵀy(x) for one `Uncertain`, in some of the pieces."""

    uncertain: cp.Expression
    pieces: np.ndarray
    coefficients: Coefficients


class Part(Protocol):
    """What some pieces add that is not linear in the uncertainty.

    In each of its `pieces`, no other part holds the same `Uncertain`.
    """

    @property
    def pieces(self) -> np.ndarray:
        """The pieces that it adds to, in rising order."""

    def bound(self, program: Program) -> Rows:
        """For each of its pieces, an upper bound that the solver can make tight."""

    def worst(self, values: np.ndarray) -> np.ndarray:
        """For each of its pieces, the largest value at the current solution, with no dual."""

    def point(self, values: np.ndarray, place: int) -> Points:
        """Where it takes that value in piece `pieces[place]`."""


class SideConstraints(ABC):
    """A part that adds to no piece. It ties the counterpart's stand-ins to the variables."""

    pieces = np.zeros(0, dtype=np.int64)

    @abstractmethod
    def impose(self, program: Program) -> None:
        """Add the constraints."""

    def bound(self, program: Program) -> Rows:
        self.impose(program)
        return Rows.zeros(0)

    def worst(self, values: np.ndarray) -> np.ndarray:
        return np.zeros(0)

    def point(self, values: np.ndarray, place: int) -> Points:
        return {}


@dataclass(eq=False)
class Expansion:
    """Row i is `outer[i]` plus the largest of the pieces that it owns.

    A piece is `base`, plus `linear` and `nonlinear` parts in distinct `Uncertain`s, so each part
    meets its own worst case. `corner[j]` says which of `points` was put into piece j.
    """

    sets: Sets
    equality: bool
    outer: Rows
    owner: np.ndarray
    base: Rows
    linear: list[Linear]
    nonlinear: list[Part] = field(default_factory=list)
    points: Points = field(default_factory=dict)
    corner: np.ndarray = field(default_factory=lambda: np.zeros(0, dtype=np.int64))

    @property
    def is_linear(self) -> bool:
        """Whether `base` and `linear` are all that the pieces hold."""
        return not self.nonlinear

    @property
    def has_counterpart(self) -> bool:
        """If not, `bound` refuses; a method generates `scenarios` and proves the rows itself."""
        return True

    @property
    def breakable(self) -> np.ndarray:
        """Which rows one observation can break. It cannot break an expectation or a CVaR."""
        return np.ones(self.outer.size, dtype=bool)

    def distributions(
        self, values: np.ndarray, row: int
    ) -> Mapping[cp.Expression, tuple[np.ndarray, np.ndarray] | None]:
        """The worst points and probabilities for each `Uncertain` in a row's risk terms.

        They are None where they cannot be listed.
        """
        return {}

    def scenarios(self) -> Points:
        """For each `Uncertain`, a table of the values that the solve generated, if it did."""
        return {}

    def flattened(self) -> Expansion | None:
        """The same rows as a linear expansion, perhaps over other sets; None if there is none."""
        return self if self.is_linear else None

    def bound(self, program: Program) -> Rows:
        """Each row's worst case; or for an equality its value, which the set must not move."""
        size, parts = self.base.size, [self.base]
        for uncertain, pieces, coefficients in self.linear:
            uncertainty_set = self.sets[uncertain]
            if self.equality:
                part = uncertainty_set._pin(program, coefficients)
            else:
                short, zero = carry(program, coefficients, uncertainty_set._known_center())
                part = uncertainty_set._bound(program, short) + zero
            parts.append(part if len(pieces) == size else part.collect(pieces, size))
        parts += [curved.bound(program).collect(curved.pieces, size) for curved in self.nonlinear]
        if size == self.outer.size:
            return add_up(program, [self.outer, *parts])
        bounds = add_up(program, parts)
        unit = shared_units(bounds, self.owner, self.outer.size)
        largest = program.variables(self.outer.size).scale(unit)
        impose = program.zero if self.equality else program.nonpositive
        impose((bounds - largest.take(self.owner)).scale(1 / unit[self.owner]))
        return self.outer + largest

    def worst_pieces(
        self, values: np.ndarray, sign: int = 1
    ) -> tuple[np.ndarray, list[np.ndarray]]:
        """The largest `sign` * piece at the current solution, and each linear part's maximizer."""
        total, maximizers = sign * self.base.evaluate(values), []
        for uncertain, pieces, coefficients in self.linear:
            y = coefficients.y.scale(sign)
            largest, points = _maximize(self.sets[uncertain], coefficients, y, values)
            total[pieces] += largest
            maximizers.append(points)
        for part in self.nonlinear:
            total[part.pieces] += part.worst(values)
        return total, maximizers

    def worst(self, values: np.ndarray, sign: int = 1) -> tuple[np.ndarray, np.ndarray]:
        """The largest `sign` * row at the current solution, and the piece that gives it."""
        pieces = self.worst_pieces(values, sign)[0]
        best = np.arange(len(pieces))
        if len(pieces) > self.outer.size:
            order = np.lexsort((-pieces, self.owner))
            best = order[run_starts(self.owner[order])]
        return sign * self.outer.evaluate(values) + pieces[best], best

    def excess(self, values: np.ndarray) -> np.ndarray:
        """By how much each row fails in its worst case; negative where it has slack."""
        above = self.worst(values)[0]
        return np.maximum(above, self.worst(values, -1)[0]) if self.equality else above

    def scenario(self, values: np.ndarray, row: int) -> Points:
        """A flattened value of each `Uncertain` at which `row` is worst."""
        sign, piece = 1, row
        if self.equality or self.base.size > self.outer.size:
            sides = {way: self.worst(values, way) for way in ((1, -1) if self.equality else (1,))}
            sign = max(sides, key=lambda side: sides[side][0][row])
            piece = sides[sign][1][row]
        worst = self.point(values, piece, sign)
        return worst | {u: its_set._center for u, its_set in self.sets.items() if u not in worst}

    def point(self, values: np.ndarray, piece: int, sign: int = 1) -> Points:
        """Where `sign` * `piece` is largest, for the `Uncertain`s that the piece holds."""
        worst = {u: points[self.corner[piece]] for u, points in self.points.items()}
        for part in self.nonlinear:
            for place in np.flatnonzero(part.pieces == piece):
                worst |= part.point(values, int(place))
        for uncertain, pieces, coefficients in self.linear:
            if len(entries := np.flatnonzero(pieces[coefficients.row] == piece)):
                row = Pattern.full(1, uncertain.size)
                y = coefficients.y.take(entries).collect(coefficients.col[entries], uncertain.size)
                worst[uncertain] = _maximize(self.sets[uncertain], row, y.scale(sign), values)[1]
        return worst


def linear_parts(symbols: Symbols, form: Rows) -> list[Linear]:
    """The parts of a form that is affine in the uncertainty."""
    return [Linear(term.expression, rows, y) for term, rows, y in symbols.coefficients(form)]


def affine(symbols: Symbols, form: Rows, sets: Sets) -> Expansion:
    """The expansion of a form that is affine in the uncertainty."""
    nothing, parts = Rows.zeros(form.size), linear_parts(symbols, form)
    return Expansion(sets, False, certain_part(form), np.arange(form.size), nothing, parts)


def is_box(uncertainty_set: UncertaintySet) -> bool:
    """Whether the entries vary independently."""
    if isinstance(uncertainty_set, Box) or uncertainty_set._size == 1:  # bounded or not
        return True
    return uncertainty_set._sides() is not None


def has_far_center(uncertainty_set: UncertaintySet) -> bool:
    """Whether a row's value at the centre can dwarf all that the set moves it by.

    A solver's error, and the check's tolerance, are then in proportion to the wrong number, unless
    that value first cancels against the row's own terms.
    """
    center, widths = uncertainty_set._known_center(), uncertainty_set._widths()
    if center is None or widths is None:
        return False
    return bool(((np.abs(center) > _FAR * widths) & (widths > 0)).any())


def row_units(sizes: np.ndarray | float, tolerated: float = _NEAR_ONE) -> np.ndarray:
    """A power of 2 near each size that is further from 1 than a factor `tolerated`; else 1."""
    return power_of_two(np.asarray(sizes), tolerated)


def shared_units(rows: Rows, owner: np.ndarray, size: int) -> np.ndarray:
    """For each owner, the unit in which a bound on its rows is about as large as the variables."""
    largest = np.zeros(size)
    np.maximum.at(largest, owner, rows.terms(rows.key > 0).largest)
    return row_units(largest)


def _maximize(
    uncertainty_set: UncertaintySet, pattern: Pattern, y: Rows, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    numbers = y.evaluate(values)
    largest, points = uncertainty_set._maximize(pattern, numbers)
    if (endless := np.isinf(largest)).any():
        # Along an unbounded direction, a solver's error alone reads as an infinite worst case.
        held = np.abs(values[y.key])
        least = np.where(y.key > 0, max(1.0, _LEAST_SHARE * held.max(initial=0.0)), 1.0)
        sizes = np.abs(y.weight) * np.maximum(held, least)
        widths, of_row = widths_or_ones(uncertainty_set)[pattern.col], np.zeros(pattern.size)
        np.maximum.at(of_row, pattern.row, widths * np.bincount(y.row, sizes, minlength=y.size))
        noise = widths * np.abs(numbers) <= _SOLVER_NOISE * of_row[pattern.row]
        errors = np.where(noise & endless[pattern.row], numbers, 0.0)
        center = uncertainty_set._known_center()
        again = uncertainty_set._maximize_solved(pattern, numbers - errors)
        at_center = 0.0 if center is None else pattern.sum(errors * center[pattern.col])
        largest = np.where(endless, again[0] + at_center, largest)
        points = np.where(endless[pattern.row], again[1], points)
    return largest, points
