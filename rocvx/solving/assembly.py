"""Putting a model's rows together into one CVXPY problem."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from rocvx.algebra.program import Program
from rocvx.algebra.rows import Rows
from rocvx.algebra.trees import shield_item
from rocvx.modelling.model import Group, Instance

SOLVED = (cp.OPTIMAL, cp.OPTIMAL_INACCURATE)

_LARGE = 50
_ANY_SOLVER = {"solver", "verbose", "warm_start"}


@dataclass(frozen=True)
class Outcome:
    """The result of a solve. `duals` holds, for each constraint's place, its dual values."""

    status: str
    value: Any
    duals: dict[int, list[Any]]
    stats: Any


class Assembly:
    """A problem with the model's certain parts, and rows that stand in for the uncertain ones."""

    def __init__(self, instance: Instance) -> None:
        self._model = model = instance.model
        self.program = Program(instance.symbols.sources, model.signs)
        self._rows: dict[bool, list[tuple[Group, Rows, np.ndarray | None]]] = {False: [], True: []}
        self._certain = {place: shield_item(item) for place, item in model.certain.items()}
        self._objective: Rows | None = None
        self._stacked: dict[bool, cp.Constraint] = {}

    def add(self, group: Group, rows: Rows, owner: np.ndarray | None = None) -> None:
        """`rows` stand for the group's own: one to one, or else as `owner` says."""
        if group.is_objective:
            self._objective = rows
        elif rows.size:
            self._rows[group.is_equality].append((group, rows, owner))

    def finish(self, extra: list[cp.Constraint] | None = None) -> None:
        program, sense = self.program, self._model.sense
        for equal, parts in self._rows.items():
            if parts:
                stacked = program.expression(Rows.stack([rows for _, rows, _ in parts]))
                self._stacked[equal] = stacked == 0 if equal else stacked <= 0
        if self._objective is None:
            goal = self._certain[0].expr
        else:
            goal = program.expression(self._objective.scale(sense), ())
        constraints = [item for place, item in self._certain.items() if place]
        constraints += [*self._stacked.values(), *program.constraints(), *(extra or [])]
        if (placeholder := program.placeholder()) is not None:
            goal = goal + placeholder
        self.problem = cp.Problem((cp.Minimize if sense > 0 else cp.Maximize)(goal), constraints)

    def _default_solver(self, options: dict[str, Any]) -> str | None:
        """Left alone, CVXPY gives quadratic and semidefinite models to low-accuracy solvers."""
        if self._model.is_mixed_integer or "solver_path" in options:
            return None
        rows = [rows for parts in self._rows.values() for _, rows, _ in parts]
        width = sum(variable.size for variable in self.problem.variables())
        terms, height = sum(len(r.row) for r in rows), sum(r.size for r in rows)
        # On a dense LP, the simplex method is many times faster than an interior-point one.
        dense = min(width, height) >= _LARGE and 4 * terms >= width * height
        linear = dense and self.problem.is_qp() and self.problem.objective.expr.is_pwl()
        return cp.HIGHS if linear and options.keys() <= _ANY_SOLVER else cp.CLARABEL

    def solve(self, options: dict[str, Any], again: bool = False) -> Outcome:
        """`again` says that this assembly will be solved for other values of its Parameters."""
        problem = self.problem
        options = {**options, "solver": options.get("solver") or self._default_solver(options)}
        if problem.parameters() and not (again or options.get("enforce_dpp")):
            options.setdefault("ignore_dpp", True)  # compiling for reuse would be wasted
        problem.solve(**options)
        return Outcome(problem.status, problem.value, self._duals(), problem.solver_stats)

    def _duals(self) -> dict[int, list[Any]]:
        duals = {
            p: [d.value for d in item.dual_variables] for p, item in self._certain.items() if p
        }
        for equal, constraint in self._stacked.items():
            if constraint.dual_value is None:
                continue
            parts = self._rows[equal]
            cuts = np.cumsum([rows.size for _, rows, _ in parts[:-1]], dtype=int)
            for (group, _, owner), own in zip(
                parts, np.split(np.ravel(constraint.dual_value), cuts), strict=True
            ):
                if owner is not None:
                    own = np.bincount(owner, own, minlength=group.form.size)
                for place, statement, flat in zip(
                    group.places, group.statements, group.split(own), strict=True
                ):
                    duals[place] = [flat.reshape(statement.expression.shape)[()]]
        return duals


def counterpart(instance: Instance) -> Assembly:
    """The exact counterpart of the whole model."""
    assembly = Assembly(instance)
    for group, expansion in instance.parts():
        assembly.add(group, expansion.bound(assembly.program))
    assembly.finish()
    return assembly
