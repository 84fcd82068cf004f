"""An uncertain weight times a convex function of the variables, as in `p @ loss(x)`.

Where the sets keep the weight nonnegative, the row rises with the function at every point. So a
new variable t ≥ loss(x) can stand in for the function, and the row is affine again.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from rocvx._cvxpy import rule_for
from rocvx._cvxpy.atoms import StandIn
from rocvx.algebra.program import Program
from rocvx.algebra.rows import Rows, compress
from rocvx.counterpart import refusals
from rocvx.counterpart.context import Context
from rocvx.counterpart.parser import products
from rocvx.counterpart.parser.symbols import SOURCE, Symbols, Term
from rocvx.counterpart.parts import Expansion, SideConstraints
from rocvx.counterpart.ranges import stays_nonnegative


@dataclass(frozen=True, eq=False)
class Epigraphs(SideConstraints):
    """Each function less its stand-in, or the reverse for a concave one, must not be positive."""

    gaps: Rows

    def impose(self, program: Program) -> None:
        program.nonpositive(self.gaps)


def weighted(context: Context, form: Rows) -> Expansion | None:
    """Multiply the products out, and put a stand-in for each function that they weight."""
    symbols, sources = context.symbols, context.symbols.sources
    terms = [term for term in symbols.curved(form) if term.fault == products.NONLINEAR_FACTOR]
    if not terms:
        return None
    origins = []
    for term in terms:
        with refusals.in_product(term):
            product = _multiplied_out(symbols, term)
            form = products.substituted(symbols, form, term, product, affine=False)
        origins.append((term, _functions(symbols, product)))
    gaps, old, key = [], _functions(symbols, form), form.key.copy()
    for source, where, _ in sources.split(old):
        term = next((t for t, own in origins if np.isin(old[where], own).any()), terms[0])
        function, keys = source.expression, old[where]
        side = 1 if function.is_convex() else -int(function.is_concave())
        uses = np.flatnonzero(np.isin(form.key & SOURCE, keys))
        if not side or not stays_nonnegative(context, _weights(form.terms(uses)).scale(side)):
            raise refusals.weight_changes_sign(term, function, side)
        new = sources.rows(StandIn(source.vector[keys - source.start]))
        key[uses] = key[uses] & ~SOURCE | new.key[np.searchsorted(keys, key[uses] & SOURCE)]
        gaps.append((Rows.of_keys(keys) - new).scale(side))
    found = context.expand(Rows.build(form.size, form.row, key, form.weight))
    if gaps:
        found = replace(found, nonlinear=[*found.nonlinear, Epigraphs(Rows.stack(gaps))])
    return found


def _multiplied_out(symbols: Symbols, term: Term) -> Rows:
    node, pair = term.expression, rule_for(term.expression, products.PRODUCTS)
    assert pair
    left, right = pair(node, *term.inputs)
    i, j, row = products.paired(left, right)
    keys = products.multiply_keys(
        symbols.sources, left.form.key[i], right.form.key[j], affine=False
    )
    return Rows.build(node.size, row, keys, left.form.weight[i] * right.form.weight[j])


def _functions(symbols: Symbols, form: Rows) -> np.ndarray:
    """The keys of the sources that are not affine, and have an uncertain weight."""
    keys = np.unique(form.key[form.key > SOURCE] & SOURCE)
    return keys[symbols.sources.describe(keys, lambda source: source.is_affine, 1) == 0]


def _weights(uses: Rows) -> Rows:
    """A row for the whole weight of each function in each row, without repeats."""
    cells, cell = compress(uses.row * (SOURCE + 1) + (uses.key & SOURCE))
    return Rows.build(len(cells), cell, uses.key & ~SOURCE, uses.weight).distinct()[0]
