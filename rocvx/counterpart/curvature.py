"""Whether a term is convex or concave in the uncertainty, by the DCP rules."""

from __future__ import annotations

import cvxpy as cp
import numpy as np

from rocvx._cvxpy.trees import find, rebuilt, substitute
from rocvx.counterpart.parser.curved import is_entrywise
from rocvx.counterpart.parser.symbols import Kind, Symbols, Term
from rocvx.counterpart.parts import Points
from rocvx.expressions.uncertain import Uncertain


def is_convex(
    symbols: Symbols,
    term: Term,
    signs: np.ndarray,
    points: Points,
    only: cp.Expression | None = None,
) -> bool:
    """Whether the term is convex under weights of these signs. `points` show the sets' signs.

    CVXPY is asked, with the roles of the variables and the `Uncertain`s swapped. With `only`, the
    other `Uncertain`s are held still.
    """
    if term.kind in (Kind.UNCERTAIN, Kind.COVARIANCE):
        return True
    swapped: dict[cp.Expression, cp.Expression] = {}
    for leaf in find(term.expression, cp.Variable):
        sign = symbols.sources.register(leaf).sign
        swapped[leaf] = cp.Parameter(leaf.shape, nonneg=sign > 0, nonpos=sign < 0)
    for leaf in find(term.expression, Uncertain):
        nonneg = leaf in points and bool(points[leaf].min() >= 0)
        nonpos = leaf in points and bool(points[leaf].max() <= 0) and not nonneg
        kind = cp.Variable if only is None or leaf is only else cp.Parameter
        swapped[leaf] = kind(leaf.shape, nonneg=nonneg, nonpos=nonpos)
    try:
        twin = substitute(term.expression, swapped)
    except ValueError:  # an atom that takes no variable there, as quad_form for its matrix
        return False
    if twin.is_convex():
        return twin.is_concave() or bool((signs > 0).all())
    return twin.is_concave() and bool((signs < 0).all())


def concave_side(symbols: Symbols, term: Term) -> int:
    """The sign of the weights under which a term free of variables is concave; 0 for others."""
    sides: dict[Term, int] = {}
    for below in symbols.beneath([term]):
        if below.kind is not Kind.UNCERTAIN:
            sides[below] = _side(symbols, below, sides)
    return sides[term]


def _side(symbols: Symbols, term: Term, sides: dict[Term, int]) -> int:
    pieces = term.pieces
    if term.fault or term.kind in (Kind.DEFERRED, Kind.COVARIANCE) or symbols.has_variables(pieces):
        return 0
    side, signs = _side_of_atom(term), symbols.signs(pieces)
    for child, where, _ in symbols.split(pieces):
        if side and child.kind is not Kind.UNCERTAIN:
            needed = side * _monotonicity(term)[pieces.row[where]] * signs[where]
            if not sides[child] or (needed != sides[child]).any():
                return 0
    return side


def _side_of_atom(term: Term) -> int:
    try:
        atom = applied(term, cp.Variable((1, block_shape(term)[0])))
    except ValueError:  # an atom that asks more of its argument than a shape, such as symmetry
        return 0
    return 0 if atom.parameters() else int(atom.is_concave()) - int(atom.is_convex())


def _monotonicity(term: Term) -> np.ndarray:
    """For each piece, 1 if the term rises with it, -1 if it falls, and else 0."""
    node = term.atom
    if term.kind is Kind.EXTREME:
        return np.full(term.pieces.size, term.curvature)
    ways = [1 if node.is_incr(i) else -int(node.is_decr(i)) for i in range(len(node.args))]
    if term.width:
        return np.resize(ways, term.pieces.size)
    return np.repeat(ways, [arg.size for arg in node.args])


def block_shape(term: Term) -> tuple[int, int]:
    """A term is equal blocks, each a function from this many pieces to this many entries."""
    return (term.width, 1) if term.width else (term.pieces.size, term.expression.size)


def applied(term: Term, pieces: cp.Expression) -> cp.Expression:
    """The term's atom on a matrix with the pieces of one block in each row, as a vector."""
    node = term.atom
    if term.kind is Kind.EXTREME:
        return term.curvature * cp.max(pieces, axis=1)
    if term.kind is Kind.LENGTH:
        return cp.norm(pieces, 2, axis=1)
    if is_entrywise(node):
        return node.copy([pieces[:, i] for i in range(term.width)])
    blocks = [rebuilt(node, _arguments(term, pieces[i])) for i in range(pieces.shape[0])]
    return cp.hstack([cp.reshape(block, (block.size,), order="C") for block in blocks])


def _arguments(term: Term, pieces: cp.Expression) -> list[cp.Expression]:
    node = term.atom
    if term.width:
        shape = np.array(node.args[0].shape)
        reduced = np.arange(len(shape))
        if node.axis is not None:
            reduced, shape = np.atleast_1d(node.axis), np.ones_like(shape)
        shape[reduced] = np.array(node.args[0].shape)[reduced]
        return [cp.reshape(pieces, tuple(map(int, shape)), order="C")]
    ends = np.cumsum([arg.size for arg in node.args])
    return [
        arg if form.is_constant else cp.reshape(pieces[end - arg.size : end], arg.shape, order="C")
        for arg, form, end in zip(node.args, term.inputs, ends, strict=True)
    ]
