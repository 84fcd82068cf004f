"""Linear programs that change a little between solves, each started from the last one's basis."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from rocvx.cone.accuracy import measure, units
from rocvx.cone.attempts import solve_program
from rocvx.cone.highs import HighsModel, restate_residuals
from rocvx.cone.origin import far_origin
from rocvx.cone.program import Answer, ConeProgram
from rocvx.cone.scaling import Scaling, choose_scaling, power_of_two
from rocvx.cone.settings import Settings

# Against a row's largest entry. At HiGHS's usual 1e-7, a shallow cut would change nothing.
_FEASIBILITY = {"primal_feasibility_tolerance": 1e-9}
_SPREAD = 1e-7  # of a row's largest entry: a smaller one is lost in the solver's tolerances


def stays_in_highs(program: ConeProgram, settings: Settings) -> bool:
    """Whether it is an LP that HiGHS may solve."""
    is_lp = program.is_linear and not program.is_mixed_integer
    return is_lp and settings.allows_highs and not settings.strict


class Live:
    """A program with further rows, which come and go, and perhaps other costs.

    An LP restarts from its last basis. Any other program, or a restart that ends in anything but an
    optimum, goes through `solve_program`. Answers are to `program` as it stands, in its units.
    """

    def __init__(self, program: ConeProgram, settings: Settings) -> None:
        self._base, self._rows = program, (sp.csr_array((0, len(program.c))), np.zeros(0))
        self._model: HighsModel | None = None
        self._unconfirmed: Answer | None = None
        self._scaling = scaling = choose_scaling(program)
        self._columns = np.ones(len(program.c)) if scaling.columns is None else scaling.columns
        self.units = units(program) * self._columns
        self.steps: list[int] = []  # the simplex iterations of each solve from a basis
        if stays_in_highs(program, settings):
            self._model = HighsModel(scaling.apply(program))
            self._first = self._model.lp.height
            self._factors = np.ones(len(program.b)) if scaling.rows is None else scaling.rows

    @property
    def program(self) -> ConeProgram:
        return self._base.with_inequalities(*self._rows)

    def suits(self, A: sp.csr_array) -> bool:
        """Whether the units, which were chosen without these rows, serve for them too."""
        measured = np.bincount(self._base.column, self._base.shared, len(self._base.c)) > 0
        row, data, largest = self._in_units(A)
        fits = measured[A.indices] & (np.abs(data) >= _SPREAD * largest[row])
        return bool(fits[np.diff(A.indptr)[row] > 1].all())

    def _in_units(self, A: sp.csr_array) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each entry's row, its value in the columns' units, and each row's largest size."""
        row = np.repeat(np.arange(A.shape[0]), np.diff(A.indptr))
        data, largest = A.data * self._columns[A.indices], np.zeros(A.shape[0])
        np.maximum.at(largest, row, np.abs(data))
        return row, data, largest

    def add_rows(self, A: sp.csr_array, b: np.ndarray) -> None:
        """Add A x <= b."""
        self._rows = sp.vstack([self._rows[0], A], format="csr"), np.append(self._rows[1], b)
        if self._model:
            row, data, largest = self._in_units(A)
            factors = 1 / power_of_two(np.where(largest > 0, largest, b))
            self._factors = np.append(self._factors, factors)
            scaled = sp.csr_array((data * factors[row], A.indices, A.indptr), A.shape)
            self._model.lp.add_rows(scaled, -np.inf, b * factors)

    def replace_rows(self, A: sp.csr_array, b: np.ndarray) -> None:
        """Put A x <= b in the place of all rows that were added."""
        count, self._rows = len(self._rows[1]), (A[:0], b[:0])
        if not (self._model and count):
            return self.add_rows(A, b)
        lp, self._factors = self._model.lp, self._factors[:-count]
        basis = lp.basis
        lp.delete_rows(self._first + np.arange(count))
        self.add_rows(A, b)
        if count == len(b):
            lp.basis = basis

    def replace_costs(self, c: np.ndarray, offset: float) -> None:
        self._base = replace(self._base, c=c, offset=offset)
        if self._model:
            scaled, program = c * self._columns * self._scaling.cost, self._model.program
            self._model.program = replace(program, c=scaled, offset=offset * self._scaling.cost)
            self._model.lp.set_costs(scaled)

    def solve(self, settings: Settings) -> Answer:
        """An optimum is to be believed only once `confirm` has agreed."""
        self._unconfirmed = None
        if self._model and not settings.expired:
            options = _FEASIBILITY | settings.options
            answer = self._model.run(replace(settings, options=options, prefer=None))
            self.steps.append(answer.stats.num_iters or 0)
            if answer.status == cp.USER_LIMIT:
                return Answer(answer.status, stats=answer.stats)
            if answer.status == cp.OPTIMAL:
                self._unconfirmed = answer
                restored = replace(self._scaling, rows=self._factors).restore(answer)
                return replace(restored, units=self.units)
        return solve_program(self.program, settings)

    def solve_within(self, radius: float, settings: Settings) -> Answer:
        """For an unbounded program: its answer where no column is beyond `radius` of its units."""
        scaled = sp.diags_array(1 / np.where(self.units > 0, self.units, 1.0), format="csr")
        box = sp.vstack([scaled, -scaled], format="csr"), np.full(2 * len(self.units), radius)
        return solve_program(self.program.with_inequalities(*box), settings)

    def confirm(self, settings: Settings, *, is_final: bool = True) -> bool:
        """Whether the last answer is accurate. If not, later solves go through `solve_program`.

        One that is not final only gives a bound, so its figures need not be in the user's units.
        """
        if self._unconfirmed is None:
            return True
        if self._model is None:
            return False
        scaling, program = replace(self._scaling, rows=self._factors), self.program
        restored = scaling.restore(self._unconfirmed)
        scaled = scaling.apply(program) if len(self._rows[1]) else self._model.program
        if is_final:
            restate_residuals(restored, program)
        error = measure(scaled, self._unconfirmed).largest
        if error > settings.tolerance or far_origin(program, restored) is not None:
            self._model = None
        return self._model is not None


class WarmStart:
    """Keeps a scaling and a basis for programs of one shape. Any number in them may change."""

    def __init__(self) -> None:
        self._shape: tuple[int, int] | None = None
        self._scaling = Scaling()
        self._start: tuple[tuple[int, int], Any] | None = None

    def solve(self, program: ConeProgram, settings: Settings) -> Answer | None:
        """An optimum that its multipliers confirm, or None where `solve_program` must settle it."""
        if not stays_in_highs(program, settings):
            return None
        if program.A.shape != self._shape:
            self._shape, self._scaling = program.A.shape, choose_scaling(program)
        model = HighsModel(scaled := self._scaling.apply(program))
        shape = model.lp.height, model.lp.width  # a row that is left with one entry is a bound
        if self._start and self._start[0] == shape:
            model.lp.basis = self._start[1]
        answer = model.run(replace(settings, prefer=None))
        if answer.status != cp.OPTIMAL or measure(scaled, answer).largest > settings.tolerance:
            return None
        self._start = shape, model.lp.basis
        return self._scaling.restore(replace(answer, units=units(scaled)))
