"""Rows with a split or a lifted rule, which is affine once its functions are the uncertainty."""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from rocvx._cvxpy.printing import quote
from rocvx.algebra.coefficients import Coefficients, Pattern
from rocvx.algebra.program import Program
from rocvx.algebra.rows import Rows, compress, or_ones
from rocvx.counterpart.curvature import is_convex
from rocvx.counterpart.parser.symbols import Symbols, uncertain_part
from rocvx.counterpart.parts import Expansion, Points
from rocvx.counterpart.rules.restated import Expand, Nested, Restated, nodes_of, rewritten
from rocvx.expressions.deferred import Sets
from rocvx.expressions.rules.axes import Axes, Structure, structure
from rocvx.expressions.rules.lifted import LiftedInput
from rocvx.expressions.rules.quantities import Quantities, epigraph
from rocvx.expressions.uncertain import Uncertain
from rocvx.sets.asymmetric import Asymmetric
from rocvx.sets.base import UncertaintySet
from rocvx.sets.convex import ConvexSet

_LEAST_ROOM = 1e-6  # of the room on an axis' other side; a closed side must not divide by zero


class Lift(NamedTuple):
    """A new `Uncertain` w: the old one is `center + basis @ w`, and the functions `moves @ w`."""

    lifted: Uncertain
    center: np.ndarray
    basis: sp.csr_array
    moves: sp.csr_array

    @staticmethod
    def of(quantities: Quantities, name: str, pairs: UncertaintySet) -> Lift:
        identity = sp.eye_array(quantities.size, format="csr")
        basis = sp.diags_array(quantities.unit) @ identity[: len(quantities.unit)]
        return Lift(Uncertain(pairs, name), quantities.center, basis, identity)

    def applied(self, symbols: Symbols, form: Rows, nodes: list[LiftedInput]) -> Rows:
        """`form`, in terms of w."""
        [uncertain], lifted = nodes[0].args, self.lifted
        flat = cp.Constant(self.basis) @ lifted + self.center
        point = cp.reshape(flat, uncertain.shape, order="C")
        new = dict.fromkeys(nodes, cp.Constant(self.moves) @ lifted) | {uncertain: point}
        return rewritten(symbols, form, new)

    def lowered(self, points: np.ndarray) -> np.ndarray:
        return self.center + points @ self.basis.T


def moves_in(symbols: Symbols, form: Rows) -> list[LiftedInput]:
    """The functions in a form of one `Uncertain`, for each rule that is affine in any."""
    nodes = nodes_of(symbols, form, LiftedInput)
    return [node for node in nodes if node.args[0] is nodes[0].args[0]]


def by_lifting(
    symbols: Symbols, form: Rows, sets: Sets, equality: bool, expand: Expand
) -> Expansion | None:
    if not (nodes := moves_in(symbols, form)):
        return None
    [uncertain], lifting, rule = nodes[0].args, nodes[0].lifting, nodes[0].rule
    its_set, name = sets[uncertain], uncertain.name()
    if isinstance(lifting, Axes):
        lift = _along_axes(nodes, lifting, its_set)
    else:
        require_alike(nodes, lifting, its_set)
        lift = Lift.of(lifting, name, epigraph(lifting, its_set))
    rows, lifted = lift.applied(symbols, uncertain_part(form), nodes), lift.lifted
    for term, where, _ in symbols.split(rows):
        # Only a convex row is worst at a point of the hull that rises or falls, but not both.
        signs = symbols.signs(rows.terms(where))
        holds_it = any(u is lifted for u in symbols.uncertains([term]))
        if holds_it and not is_convex(symbols, term, signs, {}):
            raise rule.refuse(
                f"so a row that holds it must be convex in `{name}`, and "
                f"`{quote(term.origin)}` is not, by the DCP rules. Write cp.inv_pos(z) for 1 / z, "
                'or use rule="affine".'
            )
    expansion = expand(symbols, rows, {**sets, lifted: lifted.set}, equality)
    nested = Nested.whole(expansion, partial(_lowered, lift, uncertain))
    return Restated.of(symbols, form, sets, [nested])


def require_alike(
    nodes: list[LiftedInput], quantities: Quantities | None, uncertainty_set: UncertaintySet
) -> None:
    """The rules in one row must all be affine in these quantities."""
    rule, name = nodes[0].rule, nodes[0].args[0].name()
    if quantities is None or any(node.lifting.key != quantities.key for node in nodes):
        raise rule.refuse(
            f"but a row that holds it is over another set of `{name}` than its own rx.Moments, or "
            'holds a rule of another form. Use one set and rule="lifted" throughout.'
        )
    if uncertainty_set._parameters:
        raise rule.refuse("and over rx.Moments it needs a number for each radius.")


def _along_axes(nodes: list[LiftedInput], axes: Axes, uncertainty_set: UncertaintySet) -> Lift:
    rule, name = nodes[0].rule, nodes[0].args[0].name()
    parts = structure(uncertainty_set)
    theirs = parts and Axes.of(parts)
    if not parts or not theirs or any(node.lifting.key != theirs.key for node in nodes):
        raise rule.refuse(
            f"but its rows are over sets of `{name}` with different axes, centres or "
            'deviations. Let those sets differ only in norm and radius, or use rule="affine".'
        )
    if parts.others and uncertainty_set._parameters:
        raise rule.refuse("and over an intersection it needs a number for the radius.")
    mu = along(parts, axes)
    moves = sp.csr_array(sp.vstack([mu, -mu.minimum(0)[axes.two_sided]]))
    lifted = Uncertain(lifted_set(parts, axes, uncertainty_set), name)
    return Lift(lifted, axes.center, axes.basis @ mu, moves)


def _lowered(lift: Lift, uncertain: cp.Expression, points: Points, place: int) -> Points:
    others = {u: point for u, point in points.items() if u is not lift.lifted}
    return others | {uncertain: lift.lowered(points.get(lift.lifted, lift.lifted.set._center))}


def lifted_set(parts: Structure, axes: Axes, whole: UncertaintySet) -> UncertaintySet:
    """The z = (z⁺, z⁻) for which center + basis @ `along(found, axes)` @ z lies in `whole`.

    Without further parts this is the convex hull of the true rises and falls. With them it may be
    larger, which is safe.
    """
    moves = np.isin(np.arange(axes.count), axes.moving).astype(float)
    sizes = Asymmetric(0 * moves, moves, 0, norm=parts.norm, radius=parts.radius)
    if not parts.others:
        return RisesAndFalls(sizes)
    mu = along(parts, axes)
    # An axis rises or falls, so it cannot use the room that the other parts leave it on both sides.
    cells, center = axes.inverse.tocoo(), axes.inverse @ axes.center
    pattern = Pattern(len(axes.up), cells.row.astype(np.int64), cells.col.astype(np.int64))
    room = [whole._maximize(pattern, way * cells.data)[0] - way * center for way in (1.0, -1.0)]
    widest = np.maximum(*room)
    shares = [1 / np.maximum(side, _LEAST_ROOM * or_ones(widest)) for side in room]
    used = sp.diags_array(shares[0]) @ mu.maximum(0) - sp.diags_array(shares[1]) @ mu.minimum(0)

    def constraints(z: cp.Variable) -> list[cp.Constraint]:
        point = axes.center + (axes.basis @ mu) @ z
        return [used @ z <= 1, *(c for other in parts.others for c in other._describe(point))]

    return RisesAndFalls(sizes) & ConvexSet(2 * axes.count, lambda z: [z >= 0, *constraints(z)])


def along(parts: Structure, axes: Axes) -> sp.csr_array:
    """The matrix that turns (z⁺, z⁻) into the moves along the axes."""
    size = len(axes.up)
    cells = np.tile(np.arange(size), 2), np.append(axes.moving, axes.count + axes.moving)
    weights = np.append(axes.up, -axes.down)
    return sp.csr_array((weights, cells), (size, 2 * axes.count))


class RisesAndFalls(UncertaintySet):
    """The pairs z⁺, z⁻ ≥ 0 whose sum lies in `sizes`, a set of nonnegative vectors."""

    def __init__(self, sizes: UncertaintySet) -> None:
        self._sizes, self._shape, self._labels = sizes, (2 * sizes._size,), ()
        self._center = np.zeros(self._shape)
        self._is_polyhedral, self._parameters = sizes._is_polyhedral, sizes._parameters

    def _paired(self, pattern: Pattern) -> tuple[Pattern, np.ndarray]:
        """The pattern over the sums, and each entry's place in it."""
        count = self._sizes._size
        cells, place = compress(pattern.row * count + pattern.col % count)
        return Pattern(pattern.size, cells // count, cells % count), place

    def _maximize(self, pattern: Pattern, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        pairs, place = self._paired(pattern)
        larger, chosen = np.zeros(len(pairs.row)), np.full(len(pairs.row), -1)
        np.maximum.at(larger, place, y)
        winners = np.flatnonzero(y == larger[place])
        chosen[place[winners]] = winners
        values, sizes = self._sizes._maximize(pairs, larger)
        return values, np.where(chosen[place] == np.arange(len(y)), sizes[place], 0.0)

    def _dualize(self, program: Program, coefficients: Coefficients) -> Rows:
        pairs, place = self._paired(coefficients)
        unit = np.zeros(len(pairs.row))
        np.maximum.at(unit, place, coefficients.y.largest)
        unit = or_ones(unit)
        larger = program.variables(len(unit), nonneg=True)
        program.nonpositive(coefficients.y.scale(1 / unit[place]) - larger.take(place))
        return self._sizes._dualize(
            program, Coefficients(pairs.size, pairs.row, pairs.col, larger.scale(unit))
        )

    def _contains(self, points: np.ndarray) -> np.ndarray:
        return (points >= 0).all(axis=1) & self._sizes._contains(np.add(*np.hsplit(points, 2)))

    def _describe(self, z: cp.Expression) -> list[cp.Constraint]:
        count = self._sizes._size
        return [z >= 0, *self._sizes._describe(z[:count] + z[count:])]

    def _directions(self) -> sp.csr_array:
        return sp.csr_array(sp.block_diag([self._sizes._directions()] * 2))

    def _widths(self) -> np.ndarray | None:
        widths = self._sizes._widths()
        return None if widths is None else np.tile(widths, 2)

    def _resets_to(self, point: np.ndarray) -> bool:
        return not point.any()

    def _details(self) -> dict[str, Any]:
        return {"sizes": self._sizes}
