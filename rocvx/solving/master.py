"""Putting a model's rows together into one CVXPY problem."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from rocvx._cvxpy.trees import shield_item
from rocvx.algebra.program import Program
from rocvx.algebra.rows import Rows
from rocvx.algebra.sources import Source
from rocvx.cone.compiled import Compiled
from rocvx.cone.form import Answer
from rocvx.cone.outcome import Outcome
from rocvx.cone.settings import Settings
from rocvx.counterpart.model import Group, Instance


class Assembly:
    """A problem with the model's certain parts, and rows that stand in for the uncertain ones."""

    def __init__(self, instance: Instance) -> None:
        self._model = model = instance.model
        self.program = Program(instance.symbols.sources, model.signs)
        self._rows: dict[bool, list[tuple[Group, Rows, np.ndarray | None]]] = {False: [], True: []}
        self._certain = {place: shield_item(item) for place, item in model.certain.items()}
        self._objective: Rows | None = None
        self._stacked: dict[bool, cp.Constraint] = {}
        self._compiled: Compiled | None = None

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

    def solve(self, options: dict[str, Any] | Settings, again: bool = False) -> Outcome:
        """`again` says that this assembly will be solved for other values of its Parameters."""
        settings = Settings.read(options)
        if self.program.has_recurrences and not settings.prefer:
            settings = replace(settings, prefer="ipm")  # the fastest on chains of equalities
        return self.with_duals(self.compiled(again).solve(settings))

    def compiled(self, again: bool = False) -> Compiled:
        """The finished problem, for a method that works on its cone program."""
        if self._compiled is None:
            self._compiled = Compiled(self.problem, again)
        return self._compiled

    def with_duals(self, outcome: Outcome) -> Outcome:
        """An outcome of `compiled`, with the duals of the model's own constraints."""
        return replace(outcome, duals=self._duals())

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
                duals |= group_duals(group, own, owner)
        return duals


def group_duals(group: Group, values: np.ndarray, owner: np.ndarray | None) -> dict[int, list[Any]]:
    """By each statement's place, its dual, from those of the rows that stood for the group's."""
    if owner is not None:
        values = np.bincount(owner, values, minlength=group.form.size)
    parts = zip(group.places, group.statements, group.split(values), strict=True)
    return {
        place: [flat.reshape(statement.expression.shape)[()]]
        for place, statement, flat in parts
        if not statement.is_cone
    }


def counterpart(instance: Instance) -> Assembly:
    """The exact counterpart of the whole model."""
    assembly = Assembly(instance)
    for group, expansion in instance.parts():
        assembly.add(group, expansion.bound(assembly.program))
    assembly.finish()
    return assembly


_PACKED = "symmetric", "PSD", "NSD", "diag", "sparsity", "hermitian"


class Master:
    """Finishes and compiles an assembly, with a column for each key of `later`.

    Attributes
    ----------
    form : Form
        The assembly's cone program, at the Parameters' present values.
    """

    def __init__(self, assembly: Assembly, later: Sequence[Rows], settings: Settings) -> None:
        sources, self._assembly = assembly.program.sources, assembly
        used = np.zeros(sources.end, dtype=bool)
        for rows in later:
            used[rows.key] = True
        self._column, self._constant = np.full(sources.end, -1), np.zeros(sources.end)
        self._constant[0] = 1.0
        variables, links = {}, []
        for source, _, _ in sources.split(np.flatnonzero(used)):
            if not source.has_variables:
                self._constant[_keys(source)] = source.value()
            elif _has_own_columns(source.expression):
                variables[source] = source.expression
            else:
                variables[source] = cp.Variable(source.expression.size)
                links.append(_link(variables[source], source))
        assembly.finish(links)
        self.form = assembly.compiled().form(settings)
        for source, variable in variables.items():
            where = assembly.compiled().columns[variable.id]
            self._column[_keys(source)] = np.arange(where.start, where.stop)

    def inequalities(self, rows: Rows) -> tuple[sp.csr_array, np.ndarray]:
        """A and b, for which `rows` is A x − b."""
        column = self._column[rows.key]
        varying = column >= 0
        pointers = np.append(0, np.cumsum(np.bincount(rows.row[varying], minlength=rows.size)))
        shape = rows.size, len(self.form.c)
        A = sp.csr_array((rows.weight[varying], column[varying], pointers), shape)
        return A, -rows.terms(~varying).evaluate(self._constant)

    def values(self, x: np.ndarray) -> np.ndarray:
        """The value of each key of `later` at the solver's point."""
        return np.where(self._column >= 0, x[self._column], self._constant)

    def units(self, of_columns: np.ndarray) -> np.ndarray:
        """The size of each key of `later` near zero, from those of the columns."""
        return np.where(self._column >= 0, of_columns[self._column], 0.0)

    def store(self, answer: Answer) -> Outcome:
        """Leave an answer to `form` in the variables."""
        return self._assembly.with_duals(self._assembly.compiled().store(answer))


def _keys(source: Source) -> slice:
    return slice(source.start, source.start + source.expression.size)


def _has_own_columns(expression: cp.Expression) -> bool:
    if not isinstance(expression, cp.Variable):
        return False
    return all(expression.attributes.get(name, False) is False for name in _PACKED)


def _link(variable: cp.Variable, source: Source) -> cp.Constraint:
    """A convex source only ever raises a row, so a bound on it serves as well as its value."""
    if source.is_affine:
        return variable == source.vector
    return variable >= source.vector if source.vector.is_convex() else variable <= source.vector
