"""A variable of a counterpart that has a value before any solver gives it one."""

from __future__ import annotations

from typing import Any

import cvxpy as cp

from rocvx._cvxpy.nodes import Guarded
from rocvx._cvxpy.trees import dense_value


class StandIn(Guarded):
    """To a solver, a new variable. To whoever reads its value, the vector `definition`.

    Whoever makes one ties the two together by constraints that the solver can make tight. Worst
    cases are then computed from the model's own variables alone.
    """

    def __init__(self, definition: cp.Expression) -> None:
        self._definition, nonneg = definition, definition.is_nonneg()
        nonpos = definition.is_nonpos() and not nonneg
        super().__init__(cp.Variable(definition.size, nonneg=nonneg, nonpos=nonpos), [], 0)

    def sign_from_args(self) -> tuple[bool, bool]:
        return self.args[0].is_nonneg(), self.args[0].is_nonpos()

    def name(self) -> str:
        return self._definition.name()

    def current_value(self) -> Any:
        return dense_value(self._definition)
