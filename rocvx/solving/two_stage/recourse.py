"""A linear second stage, kept warm from scenario to scenario and from plan to plan."""

from __future__ import annotations

import copy
import math
from functools import cached_property
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from rocvx.cone.lp import LinearProgram
from rocvx.cone.outcome import SolveError
from rocvx.cone.program import ConeProgram, Cones
from rocvx.cone.scaling import fit_scaling
from rocvx.cone.settings import ROW_TOLERANCE
from rocvx.solving.methods.rounds import OutOfTime

NO_LIMIT = 1e30
"""Stands for an infinite constant, so that a price of zero can multiply it."""

GAP = 1e-7
"""How exactly a cost is found, against how far it moves over the sets."""

_ROUNDING = 1e-13  # of the sum of the sizes of some terms
_FARTHEST = 1e9  # the largest number in a scaled row, beside which a move of 1 keeps 7 digits
_DRIFT = 64  # the factor by which a row's moves may change before the units are fitted anew
_NOISE = 1e-11  # a scaled multiplier below this is a zero
_FEASIBILITY = 1e-9, 1e-4  # the range of HiGHS's tolerance on a scaled row
_ROOM = 1e-9  # of the amount by which a row must be broken: it may be broken by this much more
_RUN = 2_000  # scenarios whose numbers are worked out together, between looks at the clock

_UNSOLVED = "HiGHS could not solve the second stage in one scenario."


class Scores(NamedTuple):
    """How bad some scenarios are, with a line for each.

    `violation` is in scaled rows, and is 0 where a response is feasible. There, the `prices` of
    the rows sum them to the cost, and elsewhere to the violation. No response appears in that sum.
    """

    violation: np.ndarray
    cost: np.ndarray
    prices: np.ndarray

    def take(self, lines: np.ndarray) -> Scores:
        return Scores(*(column[lines] for column in self))

    def worst_first(self) -> np.ndarray:
        """The lines by falling violation, and then by falling cost."""
        return np.lexsort((-self.cost, -self.violation))

    @staticmethod
    def stack(parts: list[Scores]) -> Scores:
        if len(parts) == 1:
            return parts[0]
        return Scores(*map(np.concatenate, zip(*parts, strict=True)))


class Local(NamedTuple):
    """The scaled rows W v + H (ξ − point) + h, where v is measured from the response at a point.

    Row 0 is the change of the cost from `cost`, in `cost_unit`s. The other rows hold at v = 0, so
    no number grows with the distance of the sets from zero.
    """

    W: sp.csr_array
    H: sp.csr_array
    h: np.ndarray
    equal: np.ndarray
    is_bound: np.ndarray
    cost: float
    cost_unit: float


class Recourse:
    """Minimize row 0 of W y + H ξ + h, with the other rows at most 0, or 0 where `equal`.

    `fix` gives it the nonzeros of [h H], which stand at `cells` and follow the first stage. Only
    the rows marked as `varying` depend on that or on ξ. The cost of an infeasible scenario is ∞.

    The units are those in which a move of ξ across its `widths` moves the rows by about 1. So a
    narrow set far from zero is seen as sharply as any other.
    """

    def __init__(
        self,
        W: sp.csr_array,
        cells: tuple[np.ndarray, np.ndarray],
        varying: np.ndarray,
        equal: np.ndarray,
        center: np.ndarray,
        widths: np.ndarray,
        integer: np.ndarray,
        boolean: np.ndarray,
    ) -> None:
        W.eliminate_zeros()
        self.W, self.equal, self.center, self.widths = W, equal, center, widths
        self._cells, self._integer, self._boolean = cells, integer, boolean
        is_bound = (np.diff(W.indptr) == 1) & ~varying & ~equal
        is_bound[0] = False
        # A certain row with one term is a bound on its column, and the LP has the other rows.
        self._bounds, self._rows = np.flatnonzero(is_bound), np.flatnonzero(~is_bound)[1:]
        self._open = np.where(equal[self._rows], 0.0, np.inf)  # how far below its top a row may be
        self._moves = np.zeros(0)  # of each row over the sets, when the units were fitted
        self._slopes: tuple[np.ndarray, Scores] | None = None  # after the coefficients it is for

    def __getstate__(self) -> dict[str, Any]:
        """A copy has programs of its own."""
        kept = {k: v for k, v in vars(self).items() if not isinstance(v, LinearProgram)}
        return kept | {"_loaded": set()}

    def fix(self, coefficients: np.ndarray) -> None:
        """Take a first stage."""
        self._coefficients = coefficients.clip(-NO_LIMIT, NO_LIMIT)
        shape = len(self.equal), 1 + len(self.center)
        both = sp.csr_array((self._coefficients, self._cells), shape)
        self.h, self.H = both[:, [0]].toarray()[:, 0], both[:, 1:]
        self.H.eliminate_zeros()
        self._terms = np.abs(self.h) + abs(self.H) @ np.abs(self.center)
        moves, before = abs(self.H) @ self.widths, self._moves
        if not moves.any():
            moves = np.where(np.abs(self.h) < NO_LIMIT, self._terms, 0.0)
        moves = np.where(moves > 0, np.maximum(moves, self._terms / _FARTHEST), 0.0)
        if not len(before) or ((moves > _DRIFT * before) | (before > _DRIFT * moves)).any():
            self._fit_units(moves)
        self._scaled_H = sp.csr_array(sp.diags_array(self._factors) @ self.H)
        self._scaled_h = self._factors * self.h
        self._in_rows = self._scaled_H[np.append(0, self._rows)]
        self._moving = np.flatnonzero(np.diff(self._in_rows.indptr)[1:])
        self._loaded: set[LinearProgram] = set()
        far = self._farthest()
        self._feasibility = float(np.clip(far * _ROUNDING / 10, *_FEASIBILITY))
        self.tolerance = ROW_TOLERANCE + 10 * _ROUNDING * min(far, _FARTHEST)
        self._read_bounds()

    def _farthest(self) -> float:
        """How far the scaled rows force the response from zero. Rounding grows with that."""
        level = self._factors * (self.h + self.H @ self.center)
        return np.where(self.equal, np.abs(level), level)[1:].max(initial=0.0)

    def _fit_units(self, moves: np.ndarray) -> None:
        W, self._moves = self.W, moves
        cost, A, cones = W[[0]].toarray()[0], sp.csc_array(W[1:]), Cones(nonneg=len(moves) - 1)
        scaling = fit_scaling(ConeProgram(cost, A, moves[1:], cones, self._integer, self._boolean))
        assert scaling.columns is not None and isinstance(scaling.rows, np.ndarray)
        self._units, self._factors = scaling.columns, np.append(scaling.cost, scaling.rows)
        far = self._farthest()
        if far > _FARTHEST and not self._integer.any():  # the moves are lost in rounding anyway
            zoom = np.exp2(np.ceil(np.log2(far / _FARTHEST)))
            self._units, self._factors = self._units * zoom, self._factors / zoom
        factors, units = sp.diags_array(self._factors), sp.diags_array(self._units)
        self._scaled_W = sp.csr_array(factors @ W @ units)
        for name in "_strict", "_elastic":
            vars(self).pop(name, None)

    def _read_bounds(self) -> None:
        """Each column's tightest row on either side is its bound, and gets its reduced cost."""
        single = self._scaled_W[self._bounds]
        self._limits = np.where(self._boolean, [[0.0], [1.0]], [[-np.inf], [np.inf]])
        self._binding = []
        for side, way in enumerate([-1, 1]):
            places = np.flatnonzero((way * single.data > 0) & (self.h[self._bounds] > -NO_LIMIT))
            limit = -self._scaled_h[self._bounds[places]] / single.data[places]
            order = np.argsort(way * limit, kind="stable")
            columns, first = np.unique(single.indices[places][order], return_index=True)
            places, limit = places[order[first]], limit[order[first]]
            tighter = np.minimum if way > 0 else np.maximum
            self._limits[side, columns] = tighter(limit, self._limits[side, columns])
            self._binding.append((self._bounds[places], columns, single.data[places]))
        # They cross by a solver's error at most: the master problem holds them too.
        self._limits[1] = self._limits.max(axis=0)

    @cached_property
    def _strict(self) -> LinearProgram:
        """The columns are the response."""
        cost, A = self._scaled_W[[0]].toarray()[0], self._scaled_W[self._rows]
        presolve = "on" if self._integer.any() else "off"
        return LinearProgram(cost, A, integer=self._integer, presolve=presolve)

    @cached_property
    def _elastic(self) -> LinearProgram:
        """The columns are the response, and the amounts by which the rows are broken."""
        slack = sp.eye_array(len(self._rows), format="csc")
        A = sp.hstack([self._scaled_W[self._rows], -slack, slack[:, self.equal[self._rows]]])
        extra = np.arange(A.shape[1]) >= len(self._units)
        integer = np.append(self._integer, np.zeros(extra.sum(), dtype=bool))
        return LinearProgram(1.0 * extra, A, columns=(0.0, np.inf), integer=integer)

    def _run(self, program: LinearProgram, top: np.ndarray, deadline: float) -> str:
        """`top` bounds the rows. Those that ξ does not move are set once for each first stage."""
        if program in self._loaded:
            moved = top[self._moving]
            program.set_row_bounds(moved - self._open[self._moving], moved, self._moving)
        else:
            self._loaded.add(program)
            program.set_options(primal_feasibility_tolerance=self._feasibility)
            program.set_column_bounds(self._limits[0], self._limits[1], np.arange(len(self._units)))
            program.set_row_bounds(top - self._open, top)
        if (status := program.run(deadline)) == cp.USER_LIMIT:
            raise OutOfTime
        return status

    def _solve(
        self, top: np.ndarray, deadline: float, fully: bool = False
    ) -> tuple[float, float, LinearProgram]:
        """The violation, the scaled cost of the response, and the program that holds the answer.

        With `fully`, an infeasible scenario gets the best response that breaks the rows least.
        """
        strict = self._strict
        if self._run(strict, top, deadline) == cp.OPTIMAL:
            return 0.0, strict.value, strict
        elastic = self._elastic
        if self._run(elastic, top, deadline) != cp.OPTIMAL:
            raise SolveError(_UNSOLVED)
        amounts = elastic.x[len(self._units) :].clip(0)
        violation = float(amounts.sum()) if amounts.max(initial=0) > self.tolerance else 0.0
        if violation and not fully:
            return violation, math.inf, elastic
        room = amounts * (1 + _ROOM) + self._feasibility
        bottom = top - self._open
        bottom[self._open == 0] -= room[len(top) :]
        strict.set_row_bounds(bottom, top + room[: len(top)])
        self._loaded.discard(strict)
        if (status := strict.run()) == cp.OPTIMAL:
            return violation, strict.value, strict
        if status in (cp.INFEASIBLE, cp.SOLVER_ERROR) and not fully:
            raise SolveError(_UNSOLVED)
        return violation, -math.inf, elastic

    def _sides(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each point, the upper bounds of the rows, and the cost beside the response's."""
        levels = np.ascontiguousarray((self._in_rows @ points.T).T)
        return -(levels[:, 1:] + self._scaled_h[self._rows]), levels[:, 0] + self._scaled_h[0]

    def costs(self, points: np.ndarray, deadline: float = math.inf) -> np.ndarray:
        """The least cost at each point, for less work than `scores`."""
        tops, rest = self._sides(points)
        return (np.array([self._solve(top, deadline)[1] for top in tops]) + rest) / self._factors[0]

    def scores(self, points: np.ndarray, deadline: float = math.inf) -> Scores:
        if len(points) > _RUN:
            runs = np.array_split(points, -(-len(points) // _RUN))
            return Scores.stack([self.scores(run, deadline) for run in runs])
        tops, cost = self._sides(points)
        violation, width = np.zeros(len(points)), len(self._units)
        prices, reduced = np.zeros((len(points), len(self.h))), np.zeros((len(points), width))
        duals = np.zeros(tops.shape)
        for i, top in enumerate(tops):
            violation[i], least, program = self._solve(top, deadline)
            cost[i] += least
            duals[i], reduced[i] = program.row_duals, program.column_duals[:width]
        prices[:, self._rows] = -duals
        for rows, columns, weights in self._binding:
            prices[:, rows] = -reduced[:, columns] / weights
        prices[np.where(self.equal, np.abs(prices), prices) < _NOISE] = 0.0
        prices[:, 0] = violation == 0
        prices *= self._factors
        prices[violation == 0] /= self._factors[0]
        return Scores(violation, cost / self._factors[0], prices)

    def responses(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The best response at each point, and whether it is feasible. If not, it breaks least."""
        best, feasible = np.zeros((len(points), len(self._units))), np.zeros(len(points), bool)
        for i, top in enumerate(self._sides(points)[0]):
            violation, _, program = self._solve(top, math.inf, fully=True)
            best[i], feasible[i] = program.x[: len(self._units)], not violation
        best = np.where(self._integer, best.round(), best).clip(*self._limits)
        return best * self._units + 0.0, feasible

    def allowance(self, prices: np.ndarray) -> np.ndarray:
        """For each line of prices, the least difference in cost that counts."""
        least = self._feasibility / self._factors[0]  # where the cost does not move at all
        return np.abs(prices) @ (GAP * self._moves + _ROUNDING * self._terms) + least

    def separate(self, prices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Proofs of infeasibility, split into parts that share no column, and the line of each.

        Each part must hold by itself, which says more than their sum does.
        """
        line, row = prices.nonzero()
        held = sp.coo_array(self.W[row])
        _, column = np.unique(line[held.row] * held.shape[1] + held.col, return_inverse=True)
        size = len(row) + held.nnz
        links = sp.coo_array((np.ones(held.nnz), (held.row, len(row) + column)), (size, size))
        labels = connected_components(links, directed=False)[1][: len(row)]
        _, first, part = np.unique(labels, return_index=True, return_inverse=True)
        parts = np.zeros((len(first), prices.shape[1]))
        parts[part, row] = prices[line, row]
        return line[first], parts

    def can_hurt(self, steps: sp.sparray) -> np.ndarray:
        """Whether each step of ξ raises some row. One that does not can only help."""
        along = sp.coo_array(self.H @ steps.T)
        harms = (along.data > 0) | (self.equal[along.row] & (along.data != 0))
        return np.bincount(along.col, harms, steps.shape[0]) > 0

    def slopes(self, deadline: float = math.inf) -> Scores:
        """The fastest that the cost can grow as each entry of ξ rises by 1, and then as it falls.

        It is infinite where the response becomes infeasible far enough along.
        """
        lasts = (self._cells[1] > 0) | (
            self._coefficients <= -NO_LIMIT
        )  # far out, constants do not
        rates = np.where(lasts, self._coefficients, 0.0)
        if self._slopes is None or not np.array_equal(self._slopes[0], rates):
            far = copy.copy(self)
            far.center, far._moves = 0 * self.center, np.zeros(0)
            far.widths = np.where(self.widths > 0, self.widths, self.widths.max() or 1.0)
            far.fix(rates)
            scores = far.scores(np.vstack([np.diag(far.widths), -np.diag(far.widths)]), deadline)
            self._slopes = rates, scores._replace(cost=scores.cost / np.tile(far.widths, 2))
        return self._slopes[1]

    def about(self, point: np.ndarray) -> Local:
        """The program near a feasible point, without the columns that their bounds fix."""
        [response], _ = self.responses(point[None])
        W, H, equal = self._scaled_W, self._scaled_H, self.equal
        h = self._scaled_h + H @ point + W @ (response / self._units)
        cost, h = h[0] / self._factors[0], np.where(equal, 0.0, np.minimum(h, 0.0))
        is_bound = (np.diff(W.indptr) == 1) & (np.diff(H.indptr) == 0)
        is_bound[0], h[0] = False, 0.0
        tight = W[is_bound & (h > -self._feasibility)]
        sides = np.zeros((2, W.shape[1]), dtype=bool)
        sides[1 * (tight.data > 0), tight.indices] = True
        W = W[:, np.flatnonzero(~sides.all(axis=0))]
        kept = (np.diff(W.indptr) + np.diff(H.indptr) > 0) & (self.h > -NO_LIMIT)
        kept[0] = True
        cost_unit = 1 / self._factors[0]
        return Local(W[kept], H[kept], h[kept], equal[kept], is_bound[kept], cost, cost_unit)
