"""A form that is concave in the uncertainty, as a linear one over the hypographs of its atoms.

Each use of an atom φ(s) becomes a new uncertain value u ≤ φ(s). A cone is accurate only near 1, so
each atom is first restated for arguments of about that size.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from rocvx._cvxpy import Atom, rule_for
from rocvx._cvxpy.trees import dense_value
from rocvx.algebra.rows import Rows, compress, spans
from rocvx.counterpart.curvature import applied, block_shape, concave_side
from rocvx.counterpart.parser.products import substituted
from rocvx.counterpart.parser.symbols import SHIFT, SOURCE, Kind, Symbols, Term, entries
from rocvx.counterpart.parser.values import Evaluator
from rocvx.counterpart.parts import Sets
from rocvx.counterpart.ranges import widths


@dataclass(frozen=True, eq=False)
class Hypograph:
    """Some blocks of a term. Block i belongs to `row[i]` of the form, and to no other.

    Their entries are numbered from `start`. `pieces` holds their arguments, block by block.
    """

    term: Term
    side: int
    start: int
    row: np.ndarray
    pieces: Rows

    @property
    def size(self) -> int:
        return len(self.row) * block_shape(self.term)[1]

    def constraint(self, arguments: cp.Expression, values: cp.Expression) -> cp.Constraint:
        """For any number of blocks: values at most the atom, or at least a convex one."""
        width = block_shape(self.term)[0]
        atom = applied(
            self.term, cp.reshape(arguments, (arguments.size // width, width), order="C")
        )
        return values <= atom if self.side > 0 else values >= atom


class OverHypographs(NamedTuple):
    """A form that is linear in the `Uncertain`s and the hypographs, outermost first."""

    form: Rows
    hypographs: list[Hypograph]


def lift(symbols: Symbols, form: Rows, sets: Sets) -> OverHypographs:
    """The sum of terms that `concave_side` accepts, and of affine ones."""
    form, pieces = _rescaled(symbols, form, sets)
    stack, owner, start, layout = form, np.arange(form.size), symbols.terms.end, []
    for term in reversed(pieces):
        (width, outputs), entry = block_shape(term), (stack.key >> SHIFT) - term.start
        held = np.flatnonzero((entry >= 0) & (entry < term.expression.size))
        if not len(held):
            continue
        count = term.expression.size // outputs
        cells, place = compress(owner[stack.row[held]] * count + entry[held] // outputs)
        key = stack.key.copy()
        key[held] = (start + place * outputs + entry[held] % outputs) << SHIFT | key[held] & SOURCE
        own = pieces[term].take(spans(cells % count * width, np.full(len(cells), width)))
        layout.append((term, start, cells // count, stack.size + np.arange(own.size)))
        stack = Rows.stack([Rows.build(stack.size, stack.row, key, stack.weight), own])
        owner = np.append(owner, np.repeat(cells // count, width))
        start += len(cells) * outputs
    found = [
        Hypograph(term, concave_side(symbols, term), first, row, stack.take(rows))
        for term, first, row, rows in layout
    ]
    return OverHypographs(stack.take(np.arange(form.size)), found)


class _Scaling(NamedTuple):
    """With s = shift + unit·t, φ(s) = factor·φ(t) + offset + slope·s. Each is one to a block."""

    unit: np.ndarray | float = 1.0
    factor: np.ndarray | float = 1.0
    shift: np.ndarray | float = 0.0
    offset: np.ndarray | float = 0.0
    slope: np.ndarray | float = 0.0


def _homogeneous(node: Atom, size: np.ndarray, center: np.ndarray) -> _Scaling:
    return _Scaling(size, size)


def _power(node: Atom, size: np.ndarray, center: np.ndarray) -> _Scaling:
    return _Scaling(size, size ** float(node.p.value))


def _log(node: Atom, size: np.ndarray, center: np.ndarray) -> _Scaling:
    return _Scaling(size, offset=np.log(size))


def _log1p(node: Atom, size: np.ndarray, center: np.ndarray) -> _Scaling:
    return _Scaling(1 + size, shift=size, offset=np.log1p(size))


def _log_det(node: Atom, size: np.ndarray, center: np.ndarray) -> _Scaling:
    return _Scaling(size, offset=node.args[0].shape[0] * np.log(size))


def _entropy(node: Atom, size: np.ndarray, center: np.ndarray) -> _Scaling:
    return _Scaling(size, size, slope=-np.log(size))


def _exp(node: Atom, size: np.ndarray, center: np.ndarray) -> _Scaling:
    return _Scaling(factor=np.exp(center), shift=center)


def _unscaled(node: Atom, size: np.ndarray, center: np.ndarray) -> _Scaling:
    return _Scaling()


_DEGREE_ONE = (
    "pnorm geomean geo_mean rel_entr kl_div quad_over_lin matrixfrac sum_largest lambda_max "
    "lambda_sum_largest sigma_max normnuc cummax"
)
_SCALINGS: dict[str, Callable[[Atom, np.ndarray, np.ndarray], _Scaling]] = {
    **dict.fromkeys(_DEGREE_ONE.split(), _homogeneous),
    "power": _power,
    "log": _log,
    "log1p": _log1p,
    "log_det": _log_det,
    "entr": _entropy,
    "exp": _exp,
}


def _rescaled(symbols: Symbols, form: Rows, sets: Sets) -> tuple[Rows, dict[Term, Rows]]:
    """The form, and the pieces of each term, where a term's entries now stand for φ(t)."""
    values, leaves = _typical_values(symbols), symbols.leaves(form)
    centers = {leaf.expression: sets[leaf.expression]._center[None] for leaf in leaves}
    evaluator = Evaluator(symbols, centers, values)
    units = {leaf: widths(sets[leaf.expression]) for leaf in leaves}
    pieces: dict[Term, Rows] = {}
    restated: dict[Term, Rows] = {}

    def in_new_terms(rows: Rows) -> Rows:
        for term in symbols.curved(rows):
            rows = substituted(symbols, rows, term, restated[term])
        return rows

    for term in symbols.beneath(symbols.curved(form)):
        if term.kind is not Kind.UNCERTAIN:
            center = np.nan_to_num(evaluator.evaluate(term.pieces)[0], posinf=0, neginf=0)
            size = np.abs(center)
            for inner, where, entry in symbols.split(term.pieces):
                weight = term.pieces.weight[where] * values[term.pieces.key[where] & SOURCE]
                np.add.at(size, term.pieces.row[where], np.abs(weight) * units[inner][entry])
            scaling, (width, outputs) = _scaling(term, size, center), block_shape(term)
            own, units[term] = in_new_terms(term.pieces), np.repeat(scaling.factor, outputs)
            shifted = own - Rows.constant(np.repeat(scaling.shift, width))
            pieces[term] = shifted.scale(1 / np.repeat(scaling.unit, width))
            parts = [entries(term).scale(units[term])]
            parts.append(Rows.constant(np.repeat(scaling.offset, outputs)))
            if np.any(scaling.slope):
                parts.append(own.scale(scaling.slope))
            restated[term] = Rows.total(parts)
    return in_new_terms(form), pieces


def _scaling(term: Term, size: np.ndarray, center: np.ndarray) -> _Scaling:
    width, node = block_shape(term)[0], term.atom
    size = size.reshape(-1, width).max(axis=1)
    rule = _homogeneous if term.kind is Kind.EXTREME else rule_for(node, _SCALINGS)
    if rule is None or (not term.width and any(form.is_constant for form in term.inputs)):
        rule = _unscaled  # `applied` leaves such a constant argument as it is
    found = rule(node, np.where(size > 0, size, 1.0), center[::width])
    return _Scaling(*(np.broadcast_to(each, size.shape) for each in found))


def _typical_values(symbols: Symbols) -> np.ndarray:
    """The Parameters' values where they have them, and 1 for every other source."""
    values = np.ones(symbols.sources.end)
    for source in symbols.sources.items:
        if not source.has_variables and (value := dense_value(source.expression)) is not None:
            values[source.start : source.start + value.size] = value.ravel(order="F")
    return values
