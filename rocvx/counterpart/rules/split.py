"""Rows with a split or a lifted rule, which is affine once its functions are the uncertainty."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from rocvx._cvxpy.printing import quote
from rocvx.algebra.rows import Rows
from rocvx.counterpart.curvature import is_convex
from rocvx.counterpart.parser.symbols import Symbols, uncertain_part
from rocvx.counterpart.parts import Expansion, Points, Sets
from rocvx.counterpart.rules.lifted import along, lifted_set
from rocvx.counterpart.rules.restated import Expand, Nested, Restated, nodes_of, rewritten
from rocvx.expressions.rules.axes import Axes, structure
from rocvx.expressions.rules.quantities import Quantities, epigraph
from rocvx.expressions.rules.split import Moves
from rocvx.expressions.uncertain import Uncertain
from rocvx.sets.base import UncertaintySet


class Lift(NamedTuple):
    """A new `Uncertain` w: the old one is `center + basis @ w`, and the functions `moves @ w`."""

    lifted: Uncertain
    center: np.ndarray
    basis: sp.csr_array
    moves: sp.csr_array

    @staticmethod
    def of(quantities: Quantities, name: str, own: UncertaintySet) -> Lift:
        identity = sp.eye_array(quantities.size, format="csr")
        basis = sp.diags_array(quantities.unit) @ identity[: len(quantities.unit)]
        return Lift(Uncertain(own, name), quantities.center, basis, identity)

    def applied(self, symbols: Symbols, form: Rows, nodes: list[Moves]) -> Rows:
        """`form`, in terms of w."""
        [uncertain], lifted = nodes[0].args, self.lifted
        point = cp.reshape(
            cp.Constant(self.basis) @ lifted + self.center, uncertain.shape, order="C"
        )
        new = dict.fromkeys(nodes, cp.Constant(self.moves) @ lifted) | {uncertain: point}
        return rewritten(symbols, form, new)

    def lowered(self, points: np.ndarray) -> np.ndarray:
        return self.center + points @ self.basis.T


def moves_in(symbols: Symbols, form: Rows) -> list[Moves]:
    """The functions in a form of one `Uncertain`, for each rule that is affine in any."""
    nodes = nodes_of(symbols, form, Moves)
    return [node for node in nodes if node.args[0] is nodes[0].args[0]]


def by_lifting(
    symbols: Symbols, form: Rows, sets: Sets, equality: bool, expand: Expand
) -> Expansion | None:
    if not (nodes := moves_in(symbols, form)):
        return None
    [uncertain], lifting, rule = nodes[0].args, nodes[0].lifting, nodes[0].rule
    own, name = sets[uncertain], uncertain.name()
    if isinstance(lifting, Axes):
        lift = _along_axes(nodes, lifting, own)
    else:
        require_alike(nodes, lifting, own)
        lift = Lift.of(lifting, name, epigraph(lifting, own))
    inner, lifted = lift.applied(symbols, uncertain_part(form), nodes), lift.lifted
    for term, where, _ in symbols.split(inner):
        # Only a convex row is worst at a point of the hull that rises or falls, but not both.
        signs = symbols.signs(inner.terms(where))
        holds_it = any(each is lifted for each in symbols.uncertains([term]))
        if holds_it and not is_convex(symbols, term, signs, {}):
            raise rule.refuse(
                f"so a row that holds it must be convex in `{name}`, and "
                f"`{quote(term.origin)}` is not, by the DCP rules. Write cp.inv_pos(z) for 1 / z, "
                'or use rule="affine".'
            )
    expansion = expand(symbols, inner, {**sets, lifted: lifted.set}, equality)
    nested = Nested(np.arange(form.size), expansion, partial(_lowered, lift, uncertain))
    return Restated.of(symbols, form, sets, [nested])


def require_alike(nodes: list[Moves], quantities: Quantities | None, own: UncertaintySet) -> None:
    """The rules in one row must all be affine in these quantities."""
    rule, name = nodes[0].rule, nodes[0].args[0].name()
    if quantities is None or any(node.lifting.key != quantities.key for node in nodes):
        raise rule.refuse(
            f"but a row that holds it is over another set of `{name}` than its own rx.Moments, or "
            'holds a rule of another form. Use one set and rule="lifted" throughout.'
        )
    if own._parameters:
        raise rule.refuse("and over rx.Moments it needs a number for each radius.")


def _along_axes(nodes: list[Moves], axes: Axes, own: UncertaintySet) -> Lift:
    rule, name = nodes[0].rule, nodes[0].args[0].name()
    found = structure(own)
    theirs = found and Axes.of(found)
    if not found or not theirs or any(node.lifting.key != theirs.key for node in nodes):
        raise rule.refuse(
            f"but its rows are over sets of `{name}` with different axes, centres or "
            'deviations. Let those sets differ only in norm and radius, or use rule="affine".'
        )
    if found.others and own._parameters:
        raise rule.refuse("and over an intersection it needs a number for the radius.")
    mu = along(found, axes)
    moves = sp.csr_array(sp.vstack([mu, -mu.minimum(0)[axes.two_sided]]))
    return Lift(Uncertain(lifted_set(found, axes, own), name), axes.center, axes.basis @ mu, moves)


def _lowered(lift: Lift, uncertain: cp.Expression, points: Points, place: int) -> Points:
    others = {u: each for u, each in points.items() if u is not lift.lifted}
    return others | {uncertain: lift.lowered(points.get(lift.lifted, lift.lifted.set._center))}
