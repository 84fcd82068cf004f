"""A run of linear programs that differ in a few numbers, each started from the last one's basis."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import cvxpy as cp

from rocvx.cone.accuracy import measure, units
from rocvx.cone.highs import HighsModel
from rocvx.cone.live import stays_in_highs
from rocvx.cone.program import Answer, ConeProgram
from rocvx.cone.scaling import Scaling, choose_scaling
from rocvx.cone.settings import Settings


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
