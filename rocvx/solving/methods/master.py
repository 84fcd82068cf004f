"""A model compiled once, so that a method can state further rows in the solver's own columns."""

from __future__ import annotations

from collections.abc import Sequence

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from rocvx.algebra.rows import Rows
from rocvx.algebra.sources import Source
from rocvx.cone.form import Answer
from rocvx.cone.outcome import Outcome
from rocvx.cone.settings import Settings
from rocvx.solving.assembly import Assembly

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
