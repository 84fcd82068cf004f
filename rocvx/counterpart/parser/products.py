"""Rules for the atoms that multiply two arguments."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from rocvx._cvxpy.nodes import Atom, rule_for
from rocvx.algebra.rows import Rows, spans
from rocvx.algebra.sources import Sources
from rocvx.counterpart.parser.linear import broadcast
from rocvx.counterpart.parser.symbols import SOURCE, Symbols, Term

_SMALL = 2_000  # terms of a factor; up to here, listing the pairs is quicker than SciPy

TWO_UNCERTAIN = "multiplies uncertain values together"
TWO_VARIABLES = "multiplies decision variables together"
DIVISOR = "divides by something uncertain or by a decision variable"
NONLINEAR_FACTOR = "has an uncertain coefficient on something that is not affine in the variables"


class NotBiaffine(Exception):
    """A product is not affine in the uncertainty and in the variables separately."""


class Factor(NamedTuple):
    """Rows of two factors multiply where `meet` agrees, and add into row `out` + `out`."""

    form: Rows
    place: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]  # row -> (meet, out)


def row_by_row(left: Rows, right: Rows) -> tuple[Factor, Factor]:
    """Two forms of one size, of which each row multiplies the same row of the other."""
    return Factor(left, lambda row: (row, row)), Factor(right, lambda row: (row, 0 * row))


def _entrywise(node: Atom, left: Rows, right: Rows) -> tuple[Factor, Factor]:
    a, b = (arg.shape for arg in node.args)
    return row_by_row(broadcast(left, a, node.shape), broadcast(right, b, node.shape))


def _matmul(node: Atom, left: Rows, right: Rows) -> tuple[Factor, Factor]:
    a, b = (arg.shape for arg in node.args)
    if not a or not b:
        return _entrywise(node, left, right)
    a, b = a if len(a) > 1 else (1, *a), b if len(b) > 1 else (*b, 1)
    batch = np.broadcast_shapes(a[:-2], b[:-2])
    (n, k), m = a[-2:], b[-1]
    return (
        Factor(
            broadcast(left, a, (*batch, n, k)), lambda r: (r // (n * k) * k + r % k, r // k * m)
        ),
        Factor(broadcast(right, b, (*batch, k, m)), lambda r: (r // m, r % m)),
    )


def _kron(node: Atom, left: Rows, right: Rows) -> tuple[Factor, Factor]:
    (_, n), (p, q) = (arg.shape for arg in node.args)
    return (
        Factor(left, lambda r: (0 * r, r // n * p * n * q + r % n * q)),
        Factor(right, lambda r: (0 * r, r // q * n * q + r % q)),
    )


def _convolve(node: Atom, left: Rows, right: Rows) -> tuple[Factor, Factor]:
    return Factor(left, lambda r: (0 * r, r)), Factor(right, lambda r: (0 * r, r))


PRODUCTS = {
    "multiply": _entrywise,
    "divexpression": _entrywise,  # the parser passes the reciprocal
    "mulexpression": _matmul,
    "kron": _kron,
    "conv": _convolve,
    "convolve": _convolve,
}


def factors_of(node: cp.Expression, left: Rows, right: Rows) -> tuple[Factor, Factor]:
    """How a node of `PRODUCTS` multiplies these two forms."""
    rule = rule_for(node, PRODUCTS)
    assert rule and isinstance(node, Atom)
    return rule(node, left, right)


def join(sources: Sources, left: Factor, right: Factor, size: int, *, affine: bool = True) -> Rows:
    """The product of two factors, as a form of `size` rows. See `multiply_keys` for `affine`."""
    if right.form.is_constant and not left.form.is_constant:
        left, right = right, left
    a, b = left.form, right.form
    if a.is_constant and len(b.row) > _SMALL and not b.is_simple:
        # A sparse product adds terms up as it goes, where listing the pairs would not.
        a_meet, a_out = left.place(a.row)
        rows = np.flatnonzero(b.counts)
        b_meet, b_out = right.place(rows)
        i, j = _pairs(a_meet, b_meet)
        return b.premultiply(
            sp.coo_array((a.weight[i], (a_out[i] + b_out[j], rows[j])), (size, b.size))
        )
    i, j, row = paired(left, right)
    keys = multiply_keys(sources, a.key[i], b.key[j], affine=affine)
    return Rows.build(size, row, keys, a.weight[i] * b.weight[j])


def paired(left: Factor, right: Factor) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Every two terms that multiply: their places in each factor, and the row that they add to."""
    (a_meet, a_out), (b_meet, b_out) = left.place(left.form.row), right.place(right.form.row)
    i, j = _pairs(a_meet, b_meet)
    return i, j, a_out[i] + b_out[j]


def entry_pairs(
    node: cp.Expression, left: Rows, right: Rows
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Every two entries that a product multiplies, zeros aside, and the entry that they add to."""
    filled = (np.flatnonzero(form.counts) for form in (left, right))
    numbered = [
        Rows(f.size, at, at, np.ones(len(at))) for f, at in zip((left, right), filled, strict=True)
    ]
    a, b = factors_of(node, *numbered)
    i, j, out = paired(a, b)
    return a.form.key[i], b.form.key[j], out


def is_repeated(certain: Factor, other: Factor) -> bool:
    """Whether a product would copy the terms of `certain` for several uncertain terms."""
    meet = certain.place(certain.form.row)[0]
    partners = other.place(other.form.row[other.form.key > SOURCE])[0]
    counts = np.bincount(partners, minlength=meet.max(initial=0) + 1)
    return bool(counts[meet].sum() > len(meet))


def _pairs(left: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """All (i, j) with left[i] == right[j]."""
    counts = np.bincount(right, minlength=left.max(initial=0) + 1)
    order, matches = np.argsort(right, kind="stable"), counts[left]
    starts = (np.cumsum(counts) - counts)[left]
    if (matches == 1).all():
        return np.arange(len(left)), order[starts]
    second = order[spans(starts, matches)]  # first, since it refuses a product that is too large
    return np.repeat(np.arange(len(left)), matches), second


def multiply_keys(
    sources: Sources, a: np.ndarray, b: np.ndarray, *, affine: bool = True
) -> np.ndarray:
    """The key of each product. Two sources make a new one, so parameters stay symbolic.

    With `affine`, an uncertain entry may only multiply a source that is affine in the variables.
    """
    if not a.any() or not b.any():
        return a | b
    if ((a > SOURCE) & (b > SOURCE)).any():
        raise NotBiaffine(TWO_UNCERTAIN)
    keys = a | b
    both = np.flatnonzero(((a & SOURCE) > 0) & ((b & SOURCE) > 0))
    for left, where, offsets in sources.split(a[both] & SOURCE):
        for right, among, others in sources.split(b[both[where]] & SOURCE):
            if left.has_variables and right.has_variables:
                raise NotBiaffine(TWO_VARIABLES)
            width = right.expression.size
            pairs, which = np.unique(offsets[among] * width + others, return_inverse=True)
            product = cp.multiply(left.vector[pairs // width], right.vector[pairs % width])
            places = both[where[among]]
            source = sources.register(product)
            source.sign = left.sign * right.sign  # CVXPY may not see the sign that bounds give
            keys[places] = (keys[places] & ~SOURCE) | (source.start + which)
    must_check = affine and sources.has_nonlinear
    if must_check and not sources.are_affine(keys[keys > SOURCE] & SOURCE).all():
        raise NotBiaffine(NONLINEAR_FACTOR)
    return keys


def substituted(
    symbols: Symbols, form: Rows, term: Term, replacement: Rows, *, affine: bool = True
) -> Rows:
    """`form` with row i of `replacement` wherever it holds entry i of `term`."""
    held, entry = term.located(form)
    uses, new = form.terms(held), replacement.take(entry[held])
    keys = multiply_keys(symbols.sources, new.key, uses.key[new.row] & SOURCE, affine=affine)
    weight = new.weight * uses.weight[new.row]
    return form.terms(~held) + Rows.build(form.size, uses.row[new.row], keys, weight)
