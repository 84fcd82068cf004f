"""Rows with a split rule, which is affine once the rises and falls are the uncertainty."""

from __future__ import annotations

from functools import partial

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from rocvx._cvxpy.printing import quote
from rocvx.algebra.rows import Rows
from rocvx.counterpart.curvature import is_convex
from rocvx.counterpart.parser.symbols import Symbols, uncertain_part
from rocvx.counterpart.parts import Expansion, Points, Sets
from rocvx.counterpart.rules.lifted import along, lifted_set
from rocvx.counterpart.rules.restated import Expand, Nested, Restated, rewritten, terms_of
from rocvx.expressions.rules.axes import Axes, structure
from rocvx.expressions.rules.split import Moves
from rocvx.expressions.uncertain import Uncertain


def by_lifting(
    symbols: Symbols, form: Rows, sets: Sets, equality: bool, expand: Expand
) -> Expansion | None:
    if not (nodes := [term.expression for term in terms_of(symbols, form, Moves)]):
        return None
    [uncertain], axes, rule = nodes[0].args, nodes[0].axes, nodes[0].rule
    nodes = [node for node in nodes if node.args[0] is uncertain]
    found = structure(sets[uncertain])
    own = found and Axes.of(found)
    if not found or not own or any(node.axes.key != own.key for node in nodes):
        raise rule.refuse(
            f"but its rows are over sets of `{uncertain.name()}` with different axes, centres or "
            'deviations. Let those sets differ only in norm and radius, or use rule="affine".'
        )
    if found.others and sets[uncertain]._parameters:
        raise rule.refuse("and over an intersection it needs a number for the radius.")

    lifted = Uncertain(lifted_set(found, axes, sets[uncertain]), uncertain.name())
    mu = along(found, axes)
    basis, moves = axes.basis @ mu, sp.csr_array(sp.vstack([mu, -mu.minimum(0)[axes.two_sided]]))
    point = cp.reshape(cp.Constant(basis) @ lifted + axes.center, uncertain.shape, order="C")
    new = dict.fromkeys(nodes, cp.Constant(moves) @ lifted) | {uncertain: point}
    inner = rewritten(symbols, uncertain_part(form), new)
    for term, where, _ in symbols.split(inner):
        # Only a convex row is worst at a point of the hull that rises or falls, but not both.
        signs = symbols.signs(inner.terms(where))
        holds_it = any(each is lifted for each in symbols.uncertains([term]))
        if holds_it and not is_convex(symbols, term, signs, {}):
            raise rule.refuse(
                f"so a row that holds it must be convex in `{uncertain.name()}`, and "
                f'`{quote(term.origin)}` is not. Use rule="affine".'
            )

    restore = partial(_lowered, lifted, uncertain, axes.center, basis)
    expansion = expand(symbols, inner, {**sets, lifted: lifted.set}, equality)
    return Restated.of(symbols, form, sets, [Nested(np.arange(form.size), expansion, restore)])


def _lowered(
    lifted: Uncertain,
    uncertain: cp.Expression,
    center: np.ndarray,
    basis: sp.csr_array,
    points: Points,
    place: int,
) -> Points:
    others = {u: each for u, each in points.items() if u is not lifted}
    return others | {uncertain: center + basis @ points.get(lifted, lifted.set._center)}
