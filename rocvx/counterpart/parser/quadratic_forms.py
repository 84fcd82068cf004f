"""Recognizing vᵀMv, however it is written.

To CVXPY an `Uncertain` is constant, so `cp.quad_form(ξ, P)` arrives as the product (ξ @ P) @ ξ.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping

import cvxpy as cp
import numpy as np

from rocvx._cvxpy import MulExpression, rule_for
from rocvx.algebra.rows import Rows
from rocvx.algebra.squares import signed_root
from rocvx.counterpart.parser.linear import sum_runs
from rocvx.counterpart.parser.symbols import SOURCE, Kind, Symbols, Term, entries

Forms = Mapping[cp.Expression, Rows]

_SPELLINGS = {"quadform": "atom", "multiply": "entrywise", "mulexpression": "product"}


def quadratic_form(
    symbols: Symbols, node: cp.Expression, forms: Forms, parse: Callable[[cp.Expression], Rows]
) -> Rows | None:
    """The form of an uncertain `node` that is v·v, or vᵀMv with only one of v and M uncertain.

    `forms` holds those of its arguments, and of theirs.
    """
    for vector, matrix in _readings(node, forms):
        own, varies = forms[vector], _is_uncertain(forms[vector])
        if matrix is None:
            if varies:
                return sum_runs(_squares(symbols, node, vector, own), node.size)
        elif varies and forms[matrix].is_constant and vector.is_affine():
            if found := signed_root(forms[matrix].evaluate().reshape(matrix.shape)):
                root = found[1] @ cp.vec(vector, order="F")
                return sum_runs(_squares(symbols, node, root, parse(root)), 1).scale(found[0])
        elif not varies and vector.variables() and vector.is_affine() and not matrix.variables():
            pieces, inputs = Rows.stack([own, forms[matrix]]), [forms[arg] for arg in node.args]
            return entries(symbols.add(Term(node, Kind.COVARIANCE, pieces, 0, inputs)))
    return None


def _readings(
    node: cp.Expression, forms: Forms
) -> Iterator[tuple[cp.Expression, cp.Expression | None]]:
    """Each (v, M) that `node` could stand for. No M means a product of v with itself."""
    spelling = rule_for(node, _SPELLINGS)
    if spelling is None or (spelling == "product" and node.size > 1):
        return
    left, right = node.args
    if spelling == "atom":
        yield left, right
    elif _are_equal(forms[left], forms[right]):
        if spelling == "product" or left.shape == right.shape:
            yield left, None
    elif spelling == "product":
        for inner, end, side in (left, right, 0), (right, left, 1):
            if type(inner) is MulExpression and all(arg in forms for arg in inner.args):
                twin, matrix = inner.args[side], inner.args[1 - side]
                if matrix.shape == (end.size,) * 2 and _are_equal(forms[twin], forms[end]):
                    yield end, matrix


def _are_equal(a: Rows, b: Rows) -> bool:
    pairs = (a.key, b.key), (a.row, b.row), (a.weight, b.weight)
    return a.size == b.size and all(np.array_equal(*pair) for pair in pairs)


def _is_uncertain(form: Rows) -> bool:
    return bool((form.key > SOURCE).any())


def _squares(symbols: Symbols, node: cp.Expression, root: cp.Expression, form: Rows) -> Rows:
    return entries(symbols.add(Term(cp.square(root), Kind.SQUARE, form, 1, [form], origin=node)))
