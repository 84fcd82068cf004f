"""The master problem: a model's certain parts, and rows that stand in for its uncertain ones."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from rocvx._cvxpy.trees import shield_item
from rocvx.algebra.program import Program
from rocvx.algebra.rows import Rows
from rocvx.algebra.sources import Source
from rocvx.cone.compiled import Compiled
from rocvx.cone.outcome import Outcome
from rocvx.cone.program import Answer, ConeProgram
from rocvx.cone.settings import Settings
from rocvx.counterpart.model import Group, Model
from rocvx.counterpart.parser.symbols import Symbols

_PACKED = "symmetric", "PSD", "NSD", "diag", "sparsity", "hermitian"


class Master:
    """What a solver is given. With the bound of every expansion, it is the model's counterpart.

    `add` the rows for each group of the model, and `solve`. A method that changes rows between
    solves calls `compile` instead, and states them in the solver's own columns.

    Parameters
    ----------
    model : Model
    symbols : Symbols, optional
        A fork of the model's symbols, where the rows hold keys that the model does not know.
    again : bool
        Whether it will be solved for other values of its Parameters, and so is compiled for reuse.

    Attributes
    ----------
    program : Program
        Takes the auxiliary variables and side constraints that the rows need.
    """

    def __init__(self, model: Model, symbols: Symbols | None = None, again: bool = False) -> None:
        self._model, self._again = model, again
        self.program = Program((symbols or model.symbols).sources, model.signs)
        self._rows: dict[bool, list[tuple[Group, Rows, np.ndarray | None]]] = {False: [], True: []}
        self._certain = {place: shield_item(item) for place, item in model.certain.items()}
        self._objective: Rows | None = None
        self._stacked: dict[bool, cp.Constraint] = {}
        self._links: list[cp.Constraint] = []

    @staticmethod
    def whole(model: Model, again: bool = False) -> Master:
        """The exact counterpart of the model."""
        master = Master(model, again=again)
        for group, expansion in model.expanded():
            master.add(group, expansion.bound(master.program))
        return master

    def add(self, group: Group, rows: Rows, owner: np.ndarray | None = None) -> None:
        """`rows` stand for the group's own: one to one, or else as `owner` says."""
        if group.is_objective:
            self.minimize(rows)
        else:
            self._rows[group.is_equality].append((group, rows, owner))

    def minimize(self, row: Rows) -> None:
        """Take this in place of the objective; with its sign changed, if the model maximizes."""
        self._objective = row

    @cached_property
    def problem(self) -> cp.Problem:
        """The master as plain CVXPY. No rows can be added once this has been read."""
        program, sense = self.program, self._model.sense
        for equal, parts in self._rows.items():
            if any(rows.size for _, rows, _ in parts):
                stacked = program.expression(Rows.stack([rows for _, rows, _ in parts]))
                self._stacked[equal] = stacked == 0 if equal else stacked <= 0
        if self._objective is None:
            goal = self._certain[0].expr
        else:
            goal = program.expression(self._objective.scale(sense), ())
        constraints = [item for place, item in self._certain.items() if place]
        constraints += [*self._stacked.values(), *program.constraints(), *self._links]
        if (placeholder := program.placeholder()) is not None:
            goal = goal + placeholder
        return cp.Problem((cp.Minimize if sense > 0 else cp.Maximize)(goal), constraints)

    @cached_property
    def _compiled(self) -> Compiled:
        return Compiled(self.problem, self._again)

    def solve(self, settings: Settings) -> Outcome:
        """Leave the point in the variables. The outcome has the duals of the model's own rows."""
        if self.program.has_recurrences and not settings.prefer:
            settings = replace(settings, prefer="ipm")  # the fastest on chains of equalities
        outcome = self._compiled.solve(settings)
        return replace(outcome, duals=self._duals(outcome), verified=outcome.units is not None)

    def _duals(self, outcome: Outcome) -> dict[int, list[Any]]:
        """A row that the master leaves out has a dual of 0."""
        has_duals = outcome.solved and not self._model.is_mixed_integer
        duals = {
            p: [d.value for d in item.dual_variables] for p, item in self._certain.items() if p
        }
        for equal, parts in self._rows.items():
            values = self._stacked[equal].dual_value if equal in self._stacked else np.zeros(0)
            if values is None or not parts or not (len(np.ravel(values)) or has_duals):
                continue
            rest = np.ravel(values)
            for group, rows, owner in parts:
                duals |= group.duals(rest[: rows.size], owner)
                rest = rest[rows.size :]
        return duals

    def compile(self, later: Sequence[Rows], settings: Settings) -> ConeProgram:
        """The cone program at the Parameters' values, with a column for each key of `later`.

        It is kept as `cone_program`, and the methods below speak of it.
        """
        sources = self.program.sources
        used = np.zeros(sources.end, dtype=bool)
        for rows in later:
            used[rows.key] = True
        self._column, self._constant = np.full(sources.end, -1), np.zeros(sources.end)
        self._constant[0] = 1.0
        variables: dict[Source, Any] = {}
        for source in sources.present(np.flatnonzero(used)):
            if not source.has_variables:
                self._constant[_keys(source)] = source.value()
            elif _has_own_columns(source.expression):
                variables[source] = source.expression
            else:
                variables[source] = cp.Variable(source.expression.size)
                self._links.append(_link(variables[source], source))
        self.cone_program = self._compiled.program(settings)
        for source, variable in variables.items():
            where = self._compiled.columns[variable.id]
            self._column[_keys(source)] = np.arange(where.start, where.stop)
        return self.cone_program

    def inequalities(self, rows: Rows) -> tuple[sp.csr_array, np.ndarray]:
        """A and b, for which `rows` is A x − b."""
        column = self._column[rows.key]
        varying = column >= 0
        pointers = np.append(0, np.cumsum(np.bincount(rows.row[varying], minlength=rows.size)))
        shape = rows.size, len(self.cone_program.c)
        A = sp.csr_array((rows.weight[varying], column[varying], pointers), shape)
        return A, -rows.terms(~varying).evaluate(self._constant)

    def values(self, x: np.ndarray) -> np.ndarray:
        """The value of each key of `later` at the solver's point."""
        return np.where(self._column >= 0, x[self._column], self._constant)

    def units(self, of_columns: np.ndarray) -> np.ndarray:
        """The size of each key of `later` near zero, from those of the columns."""
        return np.where(self._column >= 0, of_columns[self._column], 0.0)

    def store(self, answer: Answer) -> Outcome:
        """Leave an answer to `cone_program` in the variables."""
        outcome = self._compiled.store(answer)
        return replace(outcome, duals=self._duals(outcome))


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
