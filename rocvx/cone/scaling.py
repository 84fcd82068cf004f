"""Choosing units for a program's rows, columns and objective, so that its numbers are near 1.

The logarithms of the factors are fitted to those of the entries by least squares (Curtis and Reid
1972), with the objective as one more row and the constants as one more column. That fit is the
same in whatever units the model was written. Integers keep their units.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import cg

from rocvx.cone.cones import EXPONENTIAL, POWER
from rocvx.cone.memory import require_memory
from rocvx.cone.program import Answer, ConeProgram, columns_of, with_entries

ROUNDING = 1e-13
"""A number this small may be what rounding left of a zero."""

# Sizes from here on are logarithms to base 2.
_LARGEST, _SMALL, _SMALLEST = 14, -8, -22  # of the numbers in a program that needs no scaling
_FEW = 0.2  # the share of its numbers that may be below `_SMALL`
_COST = 4  # the least size of the largest cost: solvers' gaps are absolute below 1
_HUGE = 19  # a constant or a coefficient of an integer this large may stand for "no limit"
_APART = 13  # and it does if it is this far above all others, in scaled terms
_FAR = 10  # a limit this far above its row's terms is not about to bind
_OUTLIER = 6  # an entry this far below its fitted size counts for less
_DOUBTED = 1e-3  # the weight of an entry that says nothing of units
_ENTRY_BYTES = 200  # what a fit takes for each nonzero
_SMALL_PROGRAM = 2_000  # nonzeros: up to here, fitting takes longer than solving
_DRIFT = 64  # the factor by which an entry may move before a kept fit is made anew
_REFITS, _STEPS = 3, 100  # the most rounds of reweighting, and of conjugate gradients in each
_SETTLED = 0.01  # the mean residual of a fit's logarithms: far below the rounding that follows


def power_of_two(sizes: np.ndarray | float, tolerated: float = 1.0) -> np.ndarray:
    """A unit for each size: the next power of two, so that dividing by it changes no digit.

    It is 1 for a size within a factor `tolerated` of 1, and for 0 and infinity.
    """
    sizes = np.abs(sizes)
    odd = ((sizes > tolerated) & (sizes < np.inf)) | ((sizes < 1 / tolerated) & (sizes > 0))
    return np.where(odd, np.ldexp(1.0, np.frexp(sizes)[1]), 1.0)


@dataclass(frozen=True, eq=False)
class Scaling:
    """x = columns * scaled x. The rows are multiplied by `rows`, and the objective by `cost`.

    `rows` is a vector for a linear program, and may otherwise be matrices to apply in turn. None
    stands for ones.
    """

    cost: float = 1.0
    columns: np.ndarray | None = None
    rows: np.ndarray | list[sp.csr_array] | None = None

    def apply(self, program: ConeProgram) -> ConeProgram:
        """The program in the new units."""
        A, b, c, P = program.A, program.b, program.c * self.cost, program.P
        entries, units = A.data, np.ones(len(c)) if self.columns is None else self.columns
        if P is not None:
            P = with_entries(P, P.data * self.cost * units[P.indices] * units[columns_of(P)])
        if self.columns is not None:
            entries, c = entries * units[program.column], c * units
        if isinstance(self.rows, np.ndarray):
            entries, b = entries * self.rows[A.indices], b * self.rows
        A = A if entries is A.data else with_entries(A, entries)
        for step in self.rows if isinstance(self.rows, list) else ():
            A, b = sp.csc_array(step @ A), step @ b
        offset, unit = program.offset * self.cost, program.unit / self.cost
        whole = program.integer, program.boolean
        return ConeProgram(c, A, b, program.cones, *whole, P, offset, unit)

    @np.errstate(over="ignore")  # a solve that ran off is judged, and dropped, like any other
    def restore(self, answer: Answer) -> Answer:
        """An answer to the scaled program, in the original units."""
        x, z, units, bound = answer.x, answer.z, answer.units, answer.bound
        if self.columns is not None:
            x, units = (None if each is None else each * self.columns for each in (x, units))
        if z is not None:
            if isinstance(self.rows, np.ndarray):
                z = z * self.rows
            else:
                for step in reversed(self.rows or ()):
                    z = step.T @ z
            z = z / self.cost
        bound = None if bound is None else bound / self.cost
        return Answer(answer.status, x, z, None, answer.stats, bound, units, answer.reason)


def choose_scaling(program: ConeProgram) -> Scaling:
    """Leaves a program alone if its numbers are near 1 already, and fits its units otherwise."""
    costs = program.c if program.P is None else np.append(program.c, program.P.data)
    if (
        _near_one(program.A.data)
        and _near_one(program.b)
        and _near_one(costs)
        and _is_felt(program)
    ):
        return Scaling(_lift(costs))
    return fit_scaling(program)


class KeptScaling:
    """`choose_scaling` for a small program that is solved again and again.

    Fitting would take longer than solving, so a fit is kept while no entry moves far. Integer
    programs are left out: a new scaling could change which of two equal solutions is found.
    """

    def __init__(self) -> None:
        self._sizes, self._scaling = np.zeros(0), Scaling()

    def __call__(self, program: ConeProgram) -> Scaling:
        if program.is_mixed_integer or len(program.A.data) > _SMALL_PROGRAM:
            return choose_scaling(program)
        curvature, before = [] if program.P is None else program.P.data, self._sizes
        sizes = np.abs(np.concatenate([program.A.data, program.b, program.c, curvature]))
        if (
            self._scaling.columns is None
            or sizes.shape != before.shape
            or ((sizes > _DRIFT * before) | (before > _DRIFT * sizes)).any()
        ):
            self._sizes, self._scaling = sizes, choose_scaling(program)
        return self._scaling


def _near_one(numbers: np.ndarray) -> bool:
    sizes = np.abs(numbers[numbers != 0])
    if not len(sizes):
        return True
    within = sizes.max() <= 2.0**_LARGEST and sizes.min() >= 2.0**_SMALLEST
    return bool(within and np.count_nonzero(sizes < 2.0**_SMALL) <= _FEW * len(sizes))


def _is_felt(program: ConeProgram) -> bool:
    """Whether no column is tiny in all its rows, bounds aside: its values would then be huge."""
    A, count, shared = program.A, len(program.c), program.shared
    felt = np.bincount(program.column, shared & (np.abs(A.data) >= 2.0 ** (_SMALL - 2)), count)
    return bool(felt[program.column[shared]].all())


def _lift(costs: np.ndarray) -> float:
    largest = np.abs(costs).max(initial=0.0)
    return float(2.0 ** max(np.ceil(_COST - np.log2(largest)), 0)) if largest else 1.0


def fit_scaling(
    program: ConeProgram, near: np.ndarray | None = None, limits_bind: bool = False
) -> Scaling:
    """Fit the units to the entries.

    A huge limit, such as x ≤ 1e20 or a big-M, tells nothing of them, and is left out of the fit.
    `near` is a point that shows which limits are far away and which costs are never paid.
    `limits_bind` takes the huge limits at their word, and leaves out the other constants.
    """
    require_memory(_ENTRY_BYTES * (program.A.nnz + sum(program.A.shape)), "Rescaling the model")
    symmetries = _Symmetries(program)
    entries = _Entries(program, symmetries)
    ignored = np.zeros(len(entries.log), dtype=bool) if near is None else entries.idle(near)
    rows, columns = entries.fit(ignored)
    if near is None and (huge := entries.huge(columns)).any():
        ignored = entries.is_constant & ~huge if limits_bind else huge
        rows, columns = entries.fit(ignored)
    # An interior-point method measures its error against the largest constant.
    far = ignored & entries.is_constant & entries.is_limit
    at = entries.row[far]
    rows[at] = np.minimum(rows[at], np.round(_FAR - entries.log[far]))
    units, cost = np.exp2(columns[:-1]), float(np.exp2(rows[-1]))
    scaling = Scaling(cost, units, symmetries.transform(rows[:-1]))
    costs = program.c if program.P is None else np.abs(program.c) + units * program.P.diagonal()
    cost *= _lift(cost * units * costs)
    if near is not None:  # the objective that is in fact paid must not be lost among the costs
        paid = cost * (
            np.abs(program.c * near).sum() + abs(program.objective(near) - program.c @ near)
        )
        cost *= min(_lift(np.array([paid])), 2.0**_FAR)
    return replace(scaling, cost=cost)


class _Entries:
    """The nonzeros of [A b; c 0] and of P's diagonal. Integers share the constants' column."""

    def __init__(self, program: ConeProgram, symmetries: _Symmetries) -> None:
        (m, n), A, self._program = program.A.shape, symmetries.A, program
        diagonal = np.zeros(0) if program.P is None else program.P.diagonal()
        value = np.concatenate([A.data, -symmetries.b, program.c, diagonal])
        row = np.concatenate([A.indices, np.arange(m), np.full(n + len(diagonal), m)])
        variable = [columns_of(A), np.full(m, n), np.arange(n), np.arange(len(diagonal))]
        kept = np.flatnonzero(value)
        self.row, self._variable, value = row[kept], np.concatenate(variable)[kept], value[kept]
        self._power = 1.0 + (kept >= len(row) - len(diagonal))
        self._column = np.where(np.append(program.integer, True)[self._variable], n, self._variable)
        self.log, self.is_constant = np.log2(np.abs(value)), self._variable == n
        inequality = (self.row >= program.cones.zero) & (self.row < program.cones.linear)
        self.is_limit = inequality & (self._column == n) & (value < 0)
        self._freedom, self._shape = symmetries.freedom, (m + 1, n + 1)
        if self._freedom is not None:
            self._freedom = sp.block_diag([self._freedom, sp.eye_array(1)], format="csr")

    def idle(self, x: np.ndarray) -> np.ndarray:
        """The limits that are far from binding at `x`, and the costs that are not paid there."""
        terms = np.exp2(self.log) * np.abs(np.append(x, 1.0))[self._variable] ** self._power
        whole = self._column == len(x)
        others = np.bincount(self.row, terms * ~(self.is_limit & whole), self._shape[0])
        far = self.is_limit & (np.exp2(self.log - _FAR) > others[self.row])
        is_cost = self.row == self._shape[0] - 1
        return far | (is_cost & (terms < 2.0 ** (-2 * _FAR) * others[-1]))

    def huge(self, columns: np.ndarray) -> np.ndarray:
        """The limits that are huge as written, and far above the rest beside their rows' terms."""
        if not (self.is_limit & (self.log >= _HUGE)).any():
            return np.zeros(len(self.log), dtype=bool)
        whole, largest = self._column == self._shape[1] - 1, np.full(self._shape[0], -np.inf)
        terms = ~self.is_constant & ~(self.is_limit & (self.log >= _HUGE))
        np.maximum.at(largest, self.row[terms], (self.log + columns[self._column])[terms])
        level = self.log - largest[self.row]
        known = whole & np.isfinite(level) & (self.log > np.log2(ROUNDING))
        known &= self.row < self._shape[0] - 1
        suspect = known & self.is_limit & (self.log >= _HUGE)
        floor = level[known & ~suspect].max(initial=level[known].min(initial=np.inf))
        ladder = np.append(floor, np.sort(level[suspect & (level > floor)]))
        gaps = np.flatnonzero(np.diff(ladder) > _APART)
        return suspect & (level > (ladder[gaps[0]] if len(gaps) else np.inf))

    def fit(self, ignored: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The logarithms of the factors of the rows and columns, as whole numbers."""
        # However many they are, the ignored entries must not outvote a single true constant.
        faint = _DOUBTED / max(1.0, ignored.sum() / _FAR)
        weight, rounded = np.where(ignored, faint, 1.0), self.log < np.log2(ROUNDING)
        free, columns = self._solve(weight, None)
        for _ in range(_REFITS):
            below = np.maximum(-self._misfit(self._rows(free), columns) / _OUTLIER, 1.0)
            trust = np.where(rounded & (below > 1), _DOUBTED, below**-4.0)
            weight, previous = np.where(ignored, faint, trust), weight
            if np.allclose(weight, previous, rtol=0.5, atol=_DOUBTED):
                break
            free, columns = self._solve(weight, (free, columns))
        return self._whole(free, columns)

    def _rows(self, free: np.ndarray) -> np.ndarray:
        return free if self._freedom is None else self._freedom @ free

    def _misfit(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        # A quadratic cost has one factor of the constants' column too few.
        column = self._power * columns[self._column] - (self._power - 1) * columns[-1]
        return self.log + rows[self.row] + column

    def _whole(self, free: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The same fit with a factor of 1 on the constants, in powers of two, which are exact."""
        level, cones = columns[-1], self._program.cones
        free = free.copy()
        free[: cones.linear + len(cones.sizes)] += level
        free[-1] += level
        used = np.bincount(self._column, minlength=self._shape[1]) > 0
        return self._rows(np.round(free)), np.round(columns - level) * used

    @cached_property
    def _design(self) -> sp.csr_array:
        """From the free logarithms of the rows, and those of the columns, to each entry's."""
        (m, n), count = self._shape, len(self.log)
        each, squares = np.arange(count), np.flatnonzero(self._power > 1)
        weights = np.concatenate([np.ones(count), self._power, -np.ones(len(squares))])
        places = np.concatenate([self.row, m + self._column, np.full(len(squares), m + n - 1)])
        design = sp.csr_array(
            (weights, (np.concatenate([each, each, squares]), places)), (count, m + n)
        )
        if self._freedom is None:
            return design
        return design @ sp.block_diag([self._freedom, sp.eye_array(n)], format="csr")

    def _solve(
        self, weight: np.ndarray, start: tuple[np.ndarray, np.ndarray] | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Weighted least squares, by conjugate gradients on the normal equations."""
        design, size = self._design, self._design.shape[1] - self._shape[1]
        entries = design.data * np.repeat(weight, np.diff(design.indptr))
        weighted = sp.csc_array((entries, design.indices, design.indptr), design.shape[::-1])
        normal = weighted @ design
        diagonal = normal.diagonal()
        scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1.0))  # Jacobi's preconditioner
        normal.data *= scale[normal.indices] * scale[columns_of(normal)]
        guess = None if start is None else np.concatenate(start) / scale
        limits = {"rtol": 0.0, "atol": _SETTLED * len(scale) ** 0.5, "maxiter": _STEPS}
        logs = scale * cg(normal, -scale * (weighted @ self.log), guess, **limits)[0]
        return logs[:size], logs[size:]


class _Symmetries:
    """Which logarithms of row factors are allowed: `freedom @ θ`, for any θ.

    One factor for a whole cone is not enough. CVXPY writes x² ≤ t as ‖(1 − t, 2x)‖ ≤ 1 + t, where
    no such factor can give x and t units of their own. So that cone is read as 4x² ≤ 2 · 2t, whose
    sides scale apart; a semidefinite matrix is scaled as DMD; and the last row of an exponential
    cone is scaled by adding to the first.

    Attributes
    ----------
    A, b : sparse array and ndarray
        The rows that the factors apply to.
    freedom : sparse array or None
        None where every row is linear, and so has a factor of its own.
    """

    def __init__(self, program: ConeProgram) -> None:
        self.A, self.b, self.freedom, self._size = program.A, program.b, None, len(program.b)
        cones, self._sides = program.cones, None
        if not len(cones.sizes):
            return
        second, self._exponential = (
            cones.linear + rows for rows in (cones.heads, cones.triples(EXPONENTIAL)[0])
        )
        rotated = _rotated(program, second[np.array(cones.second_order, int) > 2])
        if len(rotated):
            self._sides = _sum_and_difference(rotated, self._size)
            self.A, self.b = sp.csc_array(self._sides @ program.A), self._sides @ program.b
        cone = np.repeat(cones.linear + np.arange(len(cones.sizes)), cones.sizes)
        parts = [
            self._columns(np.arange(self._size), np.append(np.arange(cones.linear), cone), 1.0),
            self._each(rotated, [0, 1], [1.0, -1.0]),
            self._each(self._exponential, [2], [1.0]),
        ]
        for rows in cones.matrices():
            lower = np.tril_indices(len(rows))
            twice = np.tile(cones.linear + rows[lower], 2)
            parts.append(self._columns(twice, np.concatenate(lower), 1.0))
        # A factor f on a base of a power cone is a factor f ** exponent on its last row.
        (x, y, z), share = cones.linear + cones.triples(POWER), np.array(cones.power)
        weights = np.concatenate([np.ones(2 * len(share)), share, 1 - share])
        each = np.tile(np.arange(2 * len(share)), 2)
        parts.append(self._columns(np.concatenate([x, y, z, z]), each, weights))
        self.freedom = sp.hstack([part for part in parts if part.shape[1]], format="csr")

    def _columns(
        self, row: np.ndarray, column: np.ndarray, weight: np.ndarray | float
    ) -> sp.coo_array:
        shape = self._size, int(column.max(initial=-1)) + 1
        return sp.coo_array((np.ones(len(row)) * weight, (row, column)), shape)

    def _each(self, starts: np.ndarray, offsets: list[int], weights: list[float]) -> sp.coo_array:
        column = np.repeat(np.arange(len(starts)), len(offsets))
        return self._columns(
            np.add.outer(starts, offsets).ravel(), column, np.tile(weights, len(starts))
        )

    def transform(self, logs: np.ndarray) -> np.ndarray | list[sp.csr_array]:
        """The factors 2 ** `logs` as a map of the program's own rows: a vector, if it is diagonal.

        Otherwise it is some matrices to apply in turn. Their product would round small factors off.
        """
        factors = np.exp2(logs)
        if self.freedom is None or (self._sides is None and not len(self._exponential)):
            return factors
        first = self._exponential
        shift = np.log(2) * (logs[first + 2] - logs[first]) * factors[first]
        matrix = sp.diags_array(factors) + sp.coo_array(
            (shift, (first, first + 1)), (self._size,) * 2
        )
        if (sides := self._sides) is None:
            return [matrix]
        return [sides, matrix, sp.diags_array(1 / (sides @ sides).diagonal()) @ sides]


def _rotated(program: ConeProgram, starts: np.ndarray) -> np.ndarray:
    """The second-order cones whose first two rows are a sum and a difference."""
    if not len(starts):
        return starts
    rows = sp.csr_array(program.A)
    first, second = rows[starts], rows[starts + 1]
    differ = abs(abs(first) - abs(second)).sum(axis=1)
    return starts[(differ == 0) & (np.abs(program.b[starts]) == np.abs(program.b[starts + 1]))]


def _sum_and_difference(starts: np.ndarray, size: int) -> sp.csr_array:
    diagonal = np.ones(size)
    diagonal[starts + 1] = -1.0
    above = sp.coo_array((np.ones(len(starts)), (starts, starts + 1)), (size, size))
    return sp.csr_array(sp.diags_array(diagonal) + above + above.T)
