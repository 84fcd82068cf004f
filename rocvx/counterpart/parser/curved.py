"""Rules for the atoms that are not affine in the uncertainty."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping

import cvxpy as cp
import numpy as np

from rocvx._cvxpy.nodes import Atom, Transparent, rule_for
from rocvx._cvxpy.private import Elementwise, MulExpression
from rocvx.algebra.rows import Rows
from rocvx.algebra.spectral import signed_root
from rocvx.counterpart.parser.linear import broadcast, groups, sum_runs
from rocvx.counterpart.parser.symbols import SOURCE, Kind, Symbols, Term, entries

_ENTRYWISE_PRODUCTS = dict.fromkeys(["multiply", "divexpression"], True)


def is_entrywise(node: cp.Expression) -> bool:
    return isinstance(node, Elementwise) or bool(rule_for(node, _ENTRYWISE_PRODUCTS))


def curved(symbols: Symbols, node: Atom, forms: list[Rows]) -> Rows:
    """The form of a nonlinear atom of uncertain arguments: the entries of a new term."""
    form = (rule_for(node, _CURVED) or opaque)(symbols, node, forms)
    return opaque(symbols, node, forms) if form is None else form


def opaque(symbols: Symbols, node: Atom, forms: list[Rows], fault: str = "") -> Rows:
    """A term of which only its dependence on the arguments is known."""
    if is_entrywise(node):
        pieces, width = side_by_side(node, forms), len(forms)
    elif len(forms) == 1 and hasattr(node, "axis") and node.size < node.args[0].size:
        pieces, width = forms[0].take(groups(node)), forms[0].size // node.size
    else:
        pieces, width = Rows.stack(forms), 0
    return entries(symbols.add(Term(node, Kind.OTHER, pieces, width, forms, fault=fault)))


def _interleave(forms: list[Rows]) -> Rows:
    return Rows.stack(forms).take(np.arange(len(forms) * forms[0].size).reshape(len(forms), -1).T)


def side_by_side(node: Atom, forms: list[Rows]) -> Rows:
    pairs = zip(forms, node.args, strict=True)
    return _interleave([broadcast(form, arg.shape, node.shape) for form, arg in pairs])


def _extreme(symbols: Symbols, node: Atom, forms: list[Rows], pieces: Rows, curvature: int) -> Rows:
    if pieces.size == node.size:
        return pieces
    width = pieces.size // node.size
    term = Term(node, Kind.EXTREME, pieces.scale(curvature), width, forms, curvature=curvature)
    return entries(symbols.add(term))


def _signed(arg: cp.Expression, form: Rows) -> list[Rows]:
    """The candidates for |arg|."""
    return [form] if arg.is_nonneg() else [-form] if arg.is_nonpos() else [form, -form]


def _abs(symbols: Symbols, node: Atom, forms: list[Rows]) -> Rows:
    return _extreme(symbols, node, forms, _interleave(_signed(node.args[0], forms[0])), 1)


def _maximum(symbols: Symbols, node: Atom, forms: list[Rows]) -> Rows:
    curvature = 1 if node.is_atom_convex() else -1
    return _extreme(symbols, node, forms, side_by_side(node, forms), curvature)


def _max(symbols: Symbols, node: Atom, forms: list[Rows]) -> Rows:
    curvature = 1 if node.is_atom_convex() else -1
    return _extreme(symbols, node, forms, forms[0].take(groups(node)), curvature)


def _norm_inf(symbols: Symbols, node: Atom, forms: list[Rows]) -> Rows:
    pieces = _interleave(_signed(node.args[0], forms[0].take(groups(node))))
    return _extreme(symbols, node, forms, pieces, 1)


def _summed(symbols: Symbols, node: Atom, forms: list[Rows], entrywise: cp.Expression) -> Rows:
    """An atom that is a sum of an entrywise one along its axes."""
    assert isinstance(entrywise, Atom)
    known = len(symbols.terms.items)
    summands = curved(symbols, entrywise, forms[:1])
    for term in symbols.terms.items[known:]:
        term.origin = node
    return sum_runs(summands.take(groups(node)), node.size)


def _norm1(symbols: Symbols, node: Atom, forms: list[Rows]) -> Rows:
    return _summed(symbols, node, forms, cp.abs(node.args[0]))


def _pnorm(symbols: Symbols, node: Atom, forms: list[Rows]) -> Rows | None:
    width = forms[0].size // node.size
    if width == 1 and node.p >= 1:
        return _abs(symbols, node, forms)
    if node.p != 2:
        return None
    return entries(symbols.add(Term(node, Kind.LENGTH, forms[0].take(groups(node)), width, forms)))


def _power(symbols: Symbols, node: Atom, forms: list[Rows]) -> Rows | None:
    exponent = None if node.p.parameters() else node.p.value
    if exponent == 1:
        return forms[0]
    if exponent != 2:
        return None
    terms = symbols.curved(forms[0])
    if len(terms) == 1 and terms[0].kind is Kind.LENGTH and terms[0].expression is node.args[0]:
        return _summed(symbols, terms[0].atom, terms[0].inputs, cp.square(terms[0].atom.args[0]))
    return entries(symbols.add(Term(node, Kind.SQUARE, forms[0], 1, forms)))


def _quad_over_lin(symbols: Symbols, node: Atom, forms: list[Rows]) -> Rows | None:
    if not forms[1].is_constant or (divisor := forms[1].evaluate()[0]) <= 0:
        return None
    return _summed(symbols, node, forms, cp.square(node.args[0])).scale(1 / divisor)


_CURVED: dict[str, Callable[[Symbols, Atom, list[Rows]], Rows | None]] = {
    "abs": _abs,
    "maximum": _maximum,
    "minimum": _maximum,
    "max": _max,
    "min": _max,
    "norm_inf": _norm_inf,
    "norm1": _norm1,
    "pnorm": _pnorm,
    "power": _power,
    "quad_over_lin": _quad_over_lin,
}


Forms = Mapping[cp.Expression, Rows]

_SPELLINGS = {"quadform": "atom", "multiply": "entrywise", "mulexpression": "product"}


def quadratic_form(
    symbols: Symbols, node: Atom, forms: Forms, parse: Callable[[cp.Expression], Rows]
) -> Rows | None:
    """The form of an uncertain `node` that is v·v, or vᵀMv with only one of v and M uncertain.

    To CVXPY an `Uncertain` is constant, so `cp.quad_form(ξ, P)` arrives as the product
    (ξ @ P) @ ξ. `forms` holds the forms of the node's arguments, and of theirs.
    """
    for vector, matrix in _readings(node, forms):
        form = forms[vector]
        varies = (form.key > SOURCE).any()
        if matrix is None:
            if varies:
                return sum_runs(_squares(symbols, node, vector, form), node.size)
        elif varies and forms[matrix].is_constant and vector.is_affine():
            if factor := signed_root(forms[matrix].evaluate().reshape(matrix.shape)):
                root = factor[1] @ cp.vec(vector, order="F")
                return sum_runs(_squares(symbols, node, root, parse(root)), 1).scale(factor[0])
        elif not varies and vector.variables() and vector.is_affine() and not matrix.variables():
            pieces, inputs = Rows.stack([form, forms[matrix]]), [forms[arg] for arg in node.args]
            return entries(symbols.add(Term(node, Kind.COVARIANCE, pieces, 0, inputs)))
    return None


def _readings(node: Atom, forms: Forms) -> Iterator[tuple[cp.Expression, cp.Expression | None]]:
    """Each (v, M) that `node` could stand for. No M means a product of v with itself."""
    spelling = rule_for(node, _SPELLINGS)
    if spelling is None or (spelling == "product" and node.size > 1):
        return
    left, right = node.args
    if spelling == "atom":
        yield left, right
    elif forms[left].equals(forms[right]):
        if spelling == "product" or left.shape == right.shape:
            yield left, None
    elif spelling == "product":
        for product, end, side in (left, right, 0), (right, left, 1):
            while isinstance(product, Transparent):
                product = product.args[0]
            if type(product) is MulExpression and all(arg in forms for arg in product.args):
                twin, matrix = product.args[side], product.args[1 - side]
                if matrix.shape == (end.size,) * 2 and forms[twin].equals(forms[end]):
                    yield end, matrix


def _squares(symbols: Symbols, node: Atom, root: cp.Expression, form: Rows) -> Rows:
    return entries(symbols.add(Term(cp.square(root), Kind.SQUARE, form, 1, [form], origin=node)))
