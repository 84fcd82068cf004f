"""A set of the second stage's inputs, in the forms that the search for the worst scenario needs."""

from __future__ import annotations

from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.optimize import linprog

from rocvx.cone.outcome import SolveError
from rocvx.expressions.rules.axes import Axes, structure
from rocvx.sets.ambiguity.base import is_ambiguous
from rocvx.sets.base import UncertaintySet
from rocvx.sets.conic.shapes import LinearForm
from rocvx.sets.norms.base import Norm

_NO_ROOM = 1e-9  # in the set's own units: a row with less slack everywhere is an equality


class Moves(NamedTuple):
    """center + rise @ z⁺ + fall @ z⁻ with ‖z⁺ + z⁻‖ ≤ 1. A column of zeros cannot move."""

    center: np.ndarray
    rise: np.ndarray
    fall: np.ndarray
    norm: Norm

    @property
    def ways(self) -> tuple[np.ndarray, np.ndarray]:
        return np.abs(self.rise).sum(axis=0) > 0, np.abs(self.fall).sum(axis=0) > 0

    @property
    def gamma(self) -> float | None:
        return self.norm._budget(int(np.logical_or(*self.ways).sum()))


class Polytope:
    """One input's `fixed` set, without the moves that can only help the second stage.

    `effects` has a column for each entry of the input, and a row for each side of each row of the
    second stage. Along a direction that lowers them all, no scenario is worse than the centre.
    """

    def __init__(self, own: UncertaintySet, effects: sp.csr_array) -> None:
        self._own = own
        self._moves = _harmful_moves(own, effects)

    def vertices(self, limit: int) -> np.ndarray | None:
        """Members among which a worst scenario is; None if there are more than `limit`."""
        if (moves := self._moves) is None:
            return self._own._corners(limit)
        z = moves.norm._corners(*moves.ways, limit) if np.any(moves.ways) else moves.rise[:1] * 0
        if z is None:
            return None
        return moves.center + z.clip(0) @ moves.rise.T + (-z).clip(0) @ moves.fall.T

    def largest(
        self, g: cp.Expression, low: np.ndarray, high: np.ndarray
    ) -> tuple[cp.Expression, cp.Expression, list[cp.Constraint]]:
        """g·(ξ − center) and ξ at a vertex that binary variables choose, for low ≤ g ≤ high."""
        moves = self._moves
        if moves is not None and moves.gamma is not None:
            return self._by_budget(moves, g, low, high)
        if (form := self._own._linear_form()) is None:
            raise SolveError(f"{self._own._title()} has no linear description to search.")
        first, last = self._own._extent()
        reach = float(np.maximum(-low, high) @ (last - first))
        value, point, constraints = _by_optimality(form, g, reach)
        return value + g @ (form.origin - self._own._center), point, constraints

    def _by_budget(
        self, moves: Moves, g: cp.Expression, low: np.ndarray, high: np.ndarray
    ) -> tuple[cp.Expression, cp.Expression, list[cp.Constraint]]:
        """A vertex has ⌊Γ⌋ whole moves and one in part, so each product has a binary factor."""
        steps = np.hstack([moves.rise, moves.fall])[:, np.concatenate(moves.ways)]
        value, point = g @ (moves.center - self._own._center), cp.Constant(moves.center)
        if not steps.size:
            return value, point, []
        most = high @ steps.clip(0) - low @ (-steps).clip(0)
        least = low @ steps.clip(0) - high @ (-steps).clip(0)
        whole, part = divmod(moves.gamma or 0, 1)
        constraints, taken = [], 0
        for share, count in [(1.0, whole), (part, 1)][: 1 + (part > 0)]:
            z, gain = cp.Variable(len(most), boolean=True), cp.Variable(len(most))
            constraints += [
                gain <= cp.multiply(most, z),
                gain <= steps.T @ g - cp.multiply(least, 1 - z),
                cp.sum(z) <= count,
            ]
            value, point, taken = value + share * cp.sum(gain), point + share * steps @ z, taken + z
        return value, point, [*constraints, taken <= 1]


def fixed(own: UncertaintySet) -> UncertaintySet:
    """The set of values, at the present value of a radius that is a Parameter."""
    own = own._support if is_ambiguous(own) and hasattr(own, "_support") else own
    if len(own._parameters) == 1:
        return own._adjusted(None, float(own._parameters[0].value)) or own
    return own


def _harmful_moves(own: UncertaintySet, effects: sp.csr_array) -> Moves | None:
    found = structure(own)
    if found is None or found.others or (axes := Axes.of(found)) is None:
        return None
    basis = found.radius * axes.basis.toarray()
    along = effects @ basis
    hurts_up, hurts_down = (along > 0).any(axis=0), (along < 0).any(axis=0)
    rise, fall = basis * (axes.up * hurts_up), basis * (-axes.down * hurts_down)
    moves = Moves(axes.center, rise, fall, found.norm)
    if (moves.gamma or 0) < np.logical_or(*moves.ways).sum():
        return moves
    # In a box, an axis that hurts one way only stays at that end.
    both = hurts_up & hurts_down
    center = axes.center + (rise + fall)[:, ~both].sum(axis=1)
    return Moves(center, rise * both, fall * both, found.norm)


def _by_optimality(
    form: LinearForm, g: cp.Expression, reach: float
) -> tuple[cp.Expression, cp.Expression, list[cp.Constraint]]:
    """The conditions under which u is a best vertex for g, with a binary for each row.

    At a point ū inside, Σ λᵢ slackᵢ(ū) = g·(ξ − ξ̄) is at most `reach`, which bounds each λᵢ.
    """
    identity = sp.eye_array(len(form.lower), format="csr")
    below, above = np.isfinite(form.lower), np.isfinite(form.upper)
    A = sp.csr_array(sp.vstack([form.A, -identity[below], identity[above]]))
    b = np.concatenate([form.b, -form.lower[below], form.upper[above]])
    equalities = {"A_eq": form.A_eq, "b_eq": form.b_eq} if len(form.b_eq) else {}
    found = [linprog(row, A, b, **equalities, bounds=(None, None)) for row in A.toarray()]
    if not all(each.success for each in found):
        raise SolveError(
            "The set has too many vertices to list, and helper variables without bounds, so it "
            "cannot be searched. Bound those, or write the set as an rx.Polyhedron."
        )
    widest = b - np.array([each.fun for each in found])
    inside = b - A @ np.mean([each.x for each in found], axis=0)
    free = np.flatnonzero(widest > _NO_ROOM)

    u, price = cp.Variable(A.shape[1]), cp.Variable(len(b), nonneg=True)
    binds, slack = cp.Variable(len(free), boolean=True), b - A @ u
    value, balance = b @ price, A.T @ price
    constraints = [
        slack >= 0,
        slack[free] <= cp.multiply(widest[free], 1 - binds),
        price[free] <= cp.multiply(reach / inside[free], binds),
    ]
    if equalities:
        other = cp.Variable(len(form.b_eq))
        value, balance = value + form.b_eq @ other, balance + form.A_eq.T @ other
        constraints.append(form.A_eq @ u == form.b_eq)
    return value, form.origin + form.basis @ u, [*constraints, balance == form.basis.T @ g]
