"""The worst case of concave rows at a solution, by maximizing them over the sets themselves."""

from __future__ import annotations

from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from rocvx.algebra.coefficients import Pattern
from rocvx.algebra.rows import Rows, compress
from rocvx.counterpart.curvature import block_shape
from rocvx.counterpart.parser.symbols import SHIFT, SOURCE, Symbols
from rocvx.counterpart.parts import Points, Sets, is_box
from rocvx.counterpart.ranges import entry_ranges, widths
from rocvx.counterpart.terms.hypographs import Lifted
from rocvx.sets.base import UncertaintySet
from rocvx.sets.conic import oracle
from rocvx.sets.conic.form import ConicForm
from rocvx.sets.conic.normalized import as_given


class _Copy(NamedTuple):
    """Unknown `start + i` is how far entry `entry[i]` is from the centre, in row `row[i]`."""

    own: UncertaintySet
    start: int
    row: np.ndarray
    entry: np.ndarray
    by_intervals: bool


class Search:
    """One conic program for all the rows, in which each has its own copy of the uncertainty."""

    def __init__(
        self, symbols: Symbols, lifted: Lifted, sets: Sets, values: np.ndarray, whole: bool = False
    ) -> None:
        """Without `whole`, a row that holds one entry of a set sees only that entry's range."""
        form, self._hypographs = lifted
        stack = Rows.stack([form, *(each.pieces for each in self._hypographs)])
        owners = [np.repeat(h.row, block_shape(h.term)[0]) for h in self._hypographs]
        owner = np.concatenate([np.arange(form.size), *owners])[stack.row]
        weight, number = stack.weight * values[stack.key & SOURCE], stack.key >> SHIFT
        first = min((each.start for each in self._hypographs), default=symbols.terms.end)
        column, self._size = number - first, sum(each.size for each in self._hypographs)
        constant = np.where(number == 0, weight, 0.0)
        self._copies: dict[cp.Expression, _Copy] = {}
        for leaf, where, entry in symbols.terms.split(np.where(number < first, number, 0)):
            own = sets[leaf.expression]
            column[where] = self._add_copy(leaf.expression, own, owner[where], entry, whole)
            constant[where] = weight[where] * own._center[entry]
            weight[where] *= widths(own)[entry]
        cells = stack.row[number > 0], column[number > 0]
        matrix = sp.csr_array((weight[number > 0], cells), (stack.size, self._size))
        offset = np.bincount(stack.row, constant, minlength=stack.size)
        self._gains, self._arguments = matrix[: form.size], matrix[form.size :]
        self._gain, self._argument = offset[: form.size], offset[form.size :]
        self._found = self._solve()

    @property
    def is_bounded(self) -> bool:
        return self._found is not None

    @property
    def largest(self) -> np.ndarray:
        """Each row's worst case; infinite for all if one of them is."""
        if self._found is None:
            return np.full(len(self._gain), np.inf)
        return self._gain + self._gains @ self._found

    def point(self, row: int) -> Points | None:
        """Where a row takes it, or None if this search saw too little of a set to tell."""
        found = {}
        for uncertain, (own, start, rows, entry, by_intervals) in self._copies.items():
            if len(held := np.flatnonzero(rows == row)):
                if by_intervals and not is_box(own):
                    return None
                moves = np.inf if self._found is None else self._found[start + held]
                found[uncertain] = point = own._center.astype(float)
                point[entry[held]] += widths(own)[entry[held]] * moves
                if is_box(own):  # a solver may overstep a bound by a hair
                    point[entry[held]] = point[entry[held]].clip(*entry_ranges(own, entry[held]))
        return found

    def _add_copy(
        self,
        uncertain: cp.Expression,
        own: UncertaintySet,
        row: np.ndarray,
        entry: np.ndarray,
        whole: bool,
    ) -> np.ndarray:
        """Make the unknowns of one `Uncertain`, and return the one for each use of an entry."""
        size, start = own._size, self._size
        cells, place = compress(row * size + entry)
        rows, of_row = compress(row)
        by_intervals = is_box(own) or (len(cells) == len(rows) and not whole)
        if not by_intervals:
            cells, place = (rows[:, None] * size + np.arange(size)).ravel(), of_row * size + entry
        self._copies[uncertain] = _Copy(own, start, cells // size, cells % size, by_intervals)
        self._size += len(cells)
        return start + place

    def _solve(self) -> np.ndarray | None:
        z, constraints, start, at = cp.Variable(self._size), [], 0, 0
        cost = (sp.diags_array(1 / _largest_entries(self._gains)) @ self._gains).sum(axis=0)
        for each in self._hypographs:
            rows, own = slice(at, at + each.pieces.size), slice(start, start + each.size)
            arguments = self._arguments[rows] @ z + self._argument[rows]
            constraints.append(each.constraint(arguments, z[own]))
            # A weight whose sign the solver got wrong by a hair would make the search unbounded.
            cost[own] = each.side * np.maximum(each.side * cost[own], 0)
            start, at = own.stop, rows.stop
        for copy in self._copies.values():
            constraints += _membership(copy, z[copy.start : copy.start + len(copy.row)])
        own_form = as_given(ConicForm.of(z, constraints))
        value, point = oracle.maximize(own_form, Pattern.full(1, z.size), cost, lenient=True)
        return point if np.isfinite(value[0]) else None


def _largest_entries(matrix: sp.csr_array) -> np.ndarray:
    largest = abs(matrix).max(axis=1).toarray().ravel()
    return np.where(largest > 0, largest, 1.0)


def _membership(copy: _Copy, moves: cp.Expression) -> list[cp.Constraint]:
    own, unit = copy.own, widths(copy.own)
    if not copy.by_intervals:
        each = (moves[start : start + own._size] for start in range(0, moves.size, own._size))
        return [c for move in each for c in own._describe(own._center + cp.multiply(unit, move))]
    constraints = []
    for sign, side in zip((-1, 1), entry_ranges(own, copy.entry), strict=True):
        limit = (side - own._center[copy.entry]) / unit[copy.entry]
        if len(finite := np.flatnonzero(np.isfinite(limit))):
            constraints.append(sign * moves[finite] <= sign * limit[finite])
    return constraints
