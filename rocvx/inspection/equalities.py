"""Finding the variables that a robust equality forces to zero.

An equality holds all over a set only if the set cannot move it. So in `z * x + y == 1` the
variable x must be 0, which is exact, and seldom what its author meant.
"""

from __future__ import annotations

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.linalg import null_space

from rocvx._cvxpy.trees import children, postorder
from rocvx.algebra.coefficients import Pattern
from rocvx.algebra.rows import Rows, compress
from rocvx.counterpart.parser.parser import Parser
from rocvx.counterpart.statement import Statement, describe
from rocvx.expressions.adjustable import Adjustable
from rocvx.sets.base import UncertaintySet
from rocvx.tables.labels import entry_names, listing

_DENSE_SIDE = 300  # beyond this many entries, only a coefficient of one term is looked at
_FLAT = 1e-7  # of the largest singular value, once each column is of size 1


def forced_zero_hint(statement: Statement) -> str:
    """A sentence on the plain variables that the statement forces to zero; empty if none."""
    if not statement.is_equality or statement.rules:  # such a rule can take up any difference
        return ""
    parser = Parser()
    form, symbols = parser.parse(statement.expression), parser.symbols
    drifts = [Rows.zeros(0)]
    for term, _, coefficients in symbols.coefficients(form):
        uncertainty_set = statement.sets.get(term.expression)
        if uncertainty_set is not None and (directions := _directions(uncertainty_set)) is not None:
            drifts.append(coefficients.through(directions).y)
    plain = set(postorder(statement.expression, _outside_rules))
    names = [
        _entry(source.expression, int(offset))
        for source, _, offsets in symbols.sources.split(_forced(Rows.stack(drifts)))
        if isinstance(source.expression, cp.Variable) and source.expression in plain
        for offset in offsets
    ]
    if not names:
        return ""
    return (
        f"`{describe(statement.item)}` must hold for every uncertain value, which forces "
        f"{listing(names)} to 0. If that is not meant, use an inequality, or add an Adjustable "
        "that takes up the difference."
    )


def _outside_rules(node: cp.Expression) -> list[cp.Expression]:
    return [] if isinstance(node, Adjustable) else children(node)


def _entry(variable: cp.Variable, offset: int) -> str:
    if not variable.shape:
        return variable.name()
    place = np.ravel_multi_index(np.unravel_index(offset, variable.shape, "F"), variable.shape)
    name = entry_names(variable.shape, getattr(variable, "_labels", ()))[place]
    return f"{variable.name()}[{', '.join(map(str, name)) if isinstance(name, tuple) else name}]"


def _directions(uncertainty_set: UncertaintySet) -> sp.csr_array | None:
    """Moves within the set. Those that are missed only make the hint name fewer variables."""
    if (known := uncertainty_set._directions()) is not None or uncertainty_set._size > _DENSE_SIDE:
        return known
    ways = np.random.default_rng(0).normal(
        size=(2 * uncertainty_set._size + 2, uncertainty_set._size)
    )
    points = uncertainty_set._maximize(Pattern.full(*ways.shape), ways.ravel())[1].reshape(
        ways.shape
    )
    points = points[np.isfinite(points).all(axis=1)]
    moves = points[1:] - points[:1]
    moves[np.abs(moves) <= _FLAT * np.abs(points).max(axis=0, initial=0)] = 0.0
    return sp.csr_array(moves.T) if len(moves) else None


def _forced(drifts: Rows) -> np.ndarray:
    """The keys that are 0 wherever all the rows are."""
    drifts = drifts.terms(~drifts.any_term(drifts.key == 0)[drifts.row])
    keys, column = compress(drifts.key)
    if not 0 < len(keys) <= _DENSE_SIDE or drifts.size > 10 * _DENSE_SIDE:
        return np.unique(drifts.key[drifts.counts[drifts.row] == 1])
    matrix = np.zeros((drifts.size, len(keys)))
    matrix[drifts.row, column] = drifts.weight / drifts.largest[drifts.row]
    free = null_space(np.linalg.qr(matrix / np.abs(matrix).max(axis=0), mode="r"), _FLAT)
    return keys[np.abs(free).max(axis=1, initial=0.0) <= _FLAT]
