"""How far a row can be broken at an observation that is allowed to fail.

No user is asked for a big-M. Linear programs over the rest of the model bound each decision, and
the level itself narrows those bounds, since most observations must hold.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.spatial.distance import cdist

from rocvx._cvxpy.printing import quote
from rocvx.algebra.rows import Rows, compress
from rocvx.algebra.sources import Sources
from rocvx.cone.compiled import Compiled
from rocvx.cone.cones import Cones
from rocvx.cone.live import Live
from rocvx.cone.memory import require_time
from rocvx.cone.outcome import INFEASIBLE, SOLVED
from rocvx.cone.program import ConeProgram
from rocvx.cone.settings import Settings
from rocvx.errors import UnsupportedError
from rocvx.sets.ambiguity.sample import quantiles
from rocvx.sets.base import UncertaintySet

_SOLVER_ERROR = 1e-7  # of the sizes of a row's terms at its largest; a bound is raised by this much
_ROUNDING = 1e-14  # of the sizes of a row's terms at their bounds, likewise
_MULTIPLIERS = np.geomspace(1 / 3, 3, 15)  # the rows at two observations have like sizes
_MOST_PAIRS = 5 * 10**7  # of observations, times the keys: about a second
_PASSES = 2  # a bound on one decision may give one on another


@dataclass(eq=False)
class Surroundings:
    """What a chance constraint's counterpart takes from the rest of the model.

    `constraints` gives others that hold beside it. Which rows get booleans depends on numbers, so
    the Parameters in `read` are taken at their present values.
    """

    sources: Sources
    name: str
    constraints: Callable[[], list[cp.Constraint]]
    read: dict[cp.Parameter, None] = field(default_factory=dict)

    def numbers(self, rows: Rows) -> Rows:
        """The rows, with a number for each term that holds Parameters and no variable."""
        key, weight = rows.key.copy(), rows.weight.copy()
        for source, where, entry in self.sources.split(rows.key):
            if not source.has_variables:
                self.read |= dict.fromkeys(source.expression.parameters())
                key[where], weight[where] = 0, weight[where] * source.value()[entry]
        return Rows.build(rows.size, rows.row, key, weight)


def inexact(name: str, ambiguity: UncertaintySet, reason: str) -> UnsupportedError:
    return UnsupportedError(
        f"`{name}` has no exact counterpart over {ambiguity._title()}: {reason}. For a safe "
        "stand-in, write each row as `excess <= 0`, and ask for "
        "rx.cvar(cp.max(excess), level) <= 0."
    )


class Ranges:
    """The ranges of some affine `keys` over the rest of a model. Nothing is solved until asked."""

    def __init__(self, known: Surroundings, keys: np.ndarray) -> None:
        self._known, self._keys = known, keys
        self._live: Live | None = None
        self._settings, self._is_empty = Settings(), False

    def largest(self, common: Rows, rest: Rows, weights: np.ndarray, risk: float) -> np.ndarray:
        """A bound on each `common[j]` + `rest[i * size + j]`, if at most `risk` fails."""
        common, size, live = self._known.numbers(common), common.size, self._started()
        rows = rest + common.take(np.arange(rest.size) % size)
        for _ in range(_PASSES):
            self._narrow(rows, weights, risk)
        # At least one of the observations with the largest rest holds, whichever they are.
        floors = quantiles(self._least(rest).reshape(-1, size), weights, risk)
        known = np.flatnonzero(np.isfinite(floors))
        cuts = [(common + Rows.constant(np.nan_to_num(floors, neginf=0.0))).take(known)]
        for way, side in (1, self._upper), (-1, self._lower):
            at = np.flatnonzero(np.isfinite(side))
            cuts.append((Rows.of_keys(self._keys[at]) - Rows.constant(side[at])).scale(way))
        self.require(Rows.stack(cuts))
        bounds = np.minimum(self._maximize(live, rows), -self._least(-rows))
        if self._is_empty:
            return np.zeros(rows.size)
        if np.isinf(bounds).any():
            endless = np.isinf(bounds)[rest.row]
            raise self._unbounded(Rows.stack([rest.terms(endless), -rest.terms(endless), rows]))
        for row in range(size):
            places = np.arange(row, rows.size, size)
            beside = self._beside_others(rows.take(places), weights, risk)
            bounds[places] = np.minimum(bounds[places], beside)
        return bounds

    def require(self, rows: Rows) -> None:
        """Take in that the model keeps these rows from being positive. Only affine ones count."""
        live, rows = self._started(), self._known.numbers(rows)
        unknown = rows.any_term((rows.key > 0) & ~np.isin(rows.key, self._keys))
        matrix, constant = self._in_columns(rows.take(np.flatnonzero(~unknown)))
        if (used := (np.diff(matrix.indptr) > 0) & np.isfinite(constant)).any():
            live.add_rows(matrix[used], -constant[used])
            for way, side in (1, self._upper), (-1, self._lower):
                at = np.flatnonzero(np.isinf(side))
                side[at] = way * self._maximize(live, Rows.of_keys(self._keys[at]).scale(way))

    def ends(self, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
        """A finite bound on each row from below and from above, by the range of each key."""
        self._started()
        if self._is_empty:
            return np.zeros(rows.size), np.zeros(rows.size)
        low, high = self._least(rows), -self._least(-rows)
        if np.isinf([low, high]).any():
            raise self._unbounded(Rows.stack([rows, -rows]))
        return low, high

    def _started(self) -> Live:
        if self._live is None:
            sources, point = self._known.sources, cp.Variable(len(self._keys))
            link = point == sources.expression(Rows.of_keys(self._keys))
            problem = cp.Problem(cp.Minimize(0), [link, *self._known.constraints()])
            self._known.read |= dict.fromkeys(problem.parameters())
            compiled = Compiled(problem)
            whole = compiled.program(self._settings).without_integers()
            self._columns = np.arange(len(whole.c))[compiled.columns[point.id]]
            self._live, keys = Live(whole, self._settings), Rows.of_keys(self._keys)
            self._upper = self._maximize(self._live, keys)
            self._lower = -self._maximize(self._live, -keys)
            if not whole.is_linear:  # many rows are cheap only in a linear program
                self._live = Live(_linear_rows(whole), self._settings)
        return self._live

    def _in_columns(self, rows: Rows) -> tuple[sp.csr_array, np.ndarray]:
        assert self._live is not None
        terms, shape = rows.terms(rows.key > 0), (rows.size, len(self._live.units))
        cells = terms.row, self._columns[np.searchsorted(self._keys, terms.key)]
        return sp.csr_array((terms.weight, cells), shape), rows.constants

    def _maximize(self, live: Live, rows: Rows) -> np.ndarray:
        """Each row's largest value, or inf where there is none or the solver does not find it."""
        matrix, values = self._in_columns(rows)
        for row in np.flatnonzero(np.diff(matrix.indptr)):
            require_time()
            cells, costs = slice(*matrix.indptr[row : row + 2]), np.zeros(matrix.shape[1])
            costs[matrix.indices[cells]] = matrix.data[cells]
            live.replace_costs(-costs / np.abs(costs * live.units).max(), 0.0)
            if self._is_empty or (answer := live.solve(self._settings)).status in INFEASIBLE:
                self._is_empty = True  # the model has no solution, whatever the bounds are
                return np.zeros(rows.size)
            if answer.status in SOLVED:
                sizes = np.abs(costs) @ (np.abs(answer.point) + live.units)
                values[row] += costs @ answer.point + _SOLVER_ERROR * sizes
            else:
                values[row] = np.inf
        return values

    def _terms(self, rows: Rows) -> np.ndarray:
        """The least value of each term."""
        at = np.minimum(np.searchsorted(self._keys, rows.key), len(self._keys) - 1)
        side = np.where(rows.weight > 0, self._lower[at], self._upper[at])
        return rows.weight * np.where(rows.key > 0, side, 1.0)

    def _least(self, rows: Rows) -> np.ndarray:
        return np.bincount(rows.row, self._terms(rows), rows.size)

    def _narrow(self, rows: Rows, weights: np.ndarray, risk: float) -> None:
        """An observation that holds bounds each key, and of any that outweigh `risk`, one holds."""
        least = self._terms(rows)
        endless, least = np.isinf(least), np.where(np.isinf(least), 0.0, least)
        total, sizes, unknown = (
            np.bincount(rows.row, each, rows.size)[rows.row]
            for each in (least, np.abs(least), endless)
        )
        room = np.where(unknown > endless, np.inf, least - total + _ROUNDING * sizes)
        observation = rows.row // (rows.size // len(weights))
        for way, side in (1, self._upper), (-1, self._lower):
            at = np.flatnonzero((way * rows.weight > 0) & (rows.key > 0) & np.isfinite(room))
            keys, key = compress(rows.key[at])
            often = (np.bincount(key, weights[observation[at]], len(keys)) > risk)[key]
            at, (keys, key) = at[often], compress(rows.key[at[often]])
            limits = np.full((len(weights), len(keys)), np.inf)
            np.minimum.at(limits, (observation[at], key), room[at] / np.abs(rows.weight[at]))
            place = np.searchsorted(self._keys, keys)
            side[place] = way * np.minimum(way * side[place], -quantiles(-limits, weights, risk))

    def _beside_others(self, rows: Rows, weights: np.ndarray, risk: float) -> np.ndarray:
        """A bound on one row at each observation, since it holds at one of the strictest others.

        Where row k holds, row i is at most row i − λ·row k, for any λ ≥ 0 (Song, Luedtke and
        Küçükyavuz 2014).
        """
        keys, column = compress(rows.key)
        ranges = Rows.of_keys(keys)
        low, high = self._least(ranges), -self._least(-ranges)
        if rows.size**2 * len(keys) > _MOST_PAIRS or np.isinf([low, high]).any():
            return np.full(rows.size, np.inf)
        matrix = sp.csr_array((rows.weight, (rows.row, column)), (rows.size, len(keys))).toarray()
        at_middle, moves = matrix @ ((low + high) / 2), matrix * ((high - low) / 2)
        bounds = np.full((rows.size, rows.size), np.inf)
        for factor in _MULTIPLIERS:
            pairs = (
                at_middle - factor * at_middle[:, None] + cdist(factor * moves, moves, "cityblock")
            )
            np.minimum(bounds, pairs, out=bounds)
        rounding = _ROUNDING * _MULTIPLIERS.max() * (np.abs(matrix) @ np.maximum(-low, high)).max()
        return rounding - quantiles(-bounds, weights, risk)

    def _unbounded(self, rows: Rows) -> UnsupportedError:
        """Names the first decision that lets one of these rows grow without end."""
        first = int(np.isinf(self._terms(-rows)).argmax())
        [(source, _, _)] = self._known.sources.split(rows.key[[first]])
        name = ", ".join(quote(variable) for variable in source.expression.variables())
        side = "an upper" if rows.weight[first] > 0 else "a lower"
        return UnsupportedError(
            f"`{self._known.name}` needs {side} bound on `{name}`, to tell how far a failing "
            "observation may break its row. The model gives none. Add one that no sensible "
            "solution reaches, as a constraint or by the variable's bounds=. rx.robust sees only "
            "the constraints that it is given, so pass it the whole problem."
        )


def _linear_rows(program: ConeProgram) -> ConeProgram:
    cones = program.cones
    kept = slice(cones.linear)
    A = sp.csc_array(sp.csr_array(program.A)[kept])
    return replace(program, A=A, b=program.b[kept], cones=Cones(cones.zero, cones.nonneg))
