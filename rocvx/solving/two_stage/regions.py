"""A polyhedral set of the second stage's inputs, in the terms that the proofs need."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from rocvx.algebra.rows import combinations
from rocvx.cone.lp import LinearProgram
from rocvx.cone.outcome import SolveError
from rocvx.expressions.rules.axes import Axes, structure
from rocvx.sets.base import UncertaintySet
from rocvx.sets.norm_set import NormSet
from rocvx.sets.norms import budget_corners

_NO_ROOM = 1e-9  # in the set's own units: a row with less slack everywhere is an equality
_SAME = 1e-9  # of the largest: weights of a row this close are equal

Effects = Callable[[sp.csr_array, np.ndarray], tuple[sp.csr_array, np.ndarray, np.ndarray]]
"""From steps of ξ and their fees to G, for which G @ prices is their gain, and to its bounds."""


class Choice(NamedTuple):
    """Part of an integer program: rows in the second stage's prices, and in columns of its own.

    At its best, `gain` @ columns is prices @ H @ (ξ − `start`) at the vertex ξ = `point(columns)`.
    """

    on_prices: sp.sparray
    on_columns: sp.sparray
    rows: np.ndarray  # the lower and upper bounds, in two lines
    columns: np.ndarray
    integer: np.ndarray
    gain: np.ndarray
    start: np.ndarray
    point: Callable[[np.ndarray], np.ndarray]


class Moves(NamedTuple):
    """center + z @ steps for z ≥ 0, where z sums to at most 1 on an axis, and to Γ in a block.

    A step is a rise or a fall along its `axis`. `block` has an entry for each step and `gammas` one
    for each block. The `fees` of the steps are taken off the second stage's cost.
    """

    center: np.ndarray
    steps: sp.csr_array
    axis: np.ndarray
    block: np.ndarray
    gammas: np.ndarray
    fees: np.ndarray

    @staticmethod
    def of(center: np.ndarray, steps: sp.sparray, axis: np.ndarray, gamma: float) -> Moves:
        return Moves(center, sp.csr_array(steps), axis, 0 * axis, np.array([gamma]), 0.0 * axis)

    @staticmethod
    def upright(center: np.ndarray, entry: np.ndarray, sizes: np.ndarray, gamma: float) -> Moves:
        """Each step moves one entry."""
        steps = sp.csr_array((sizes, (np.arange(len(entry)), entry)), (len(entry), len(center)))
        return Moves.of(center, steps, entry, gamma)

    @staticmethod
    def joint(parts: list[Moves]) -> Moves:
        if len(parts) == 1:
            return parts[0]
        shifts = np.cumsum([0, *(part.axis.max(initial=0) + 1 for part in parts)])
        return Moves(
            np.concatenate([part.center for part in parts]),
            sp.csr_array(sp.block_diag([part.steps for part in parts])),
            np.concatenate([part.axis + shift for part, shift in zip(parts, shifts, strict=False)]),
            np.concatenate([part.block + place for place, part in enumerate(parts)]),
            np.concatenate([part.gammas for part in parts]),
            np.concatenate([part.fees for part in parts]),
        )

    @property
    def enclosing(self) -> Moves:
        """See `Polytope`."""
        return self

    @property
    def is_box(self) -> bool:
        """Of one block: whether Γ allows every axis to move in full."""
        return bool(self.gammas[0] >= len(np.unique(self.axis)))

    def only(self, kept: np.ndarray) -> Moves:
        axis, block, fees = self.axis[kept], self.block[kept], self.fees[kept]
        return self._replace(steps=self.steps[kept], axis=axis, block=block, fees=fees)

    def harmful(self, can_hurt: Callable[[sp.csr_array], np.ndarray]) -> Moves:
        """Without the steps that only help. In a box, those that only hurt are taken for good."""
        moves = self.only(can_hurt(self.steps))
        if not moves.is_box:
            return moves
        taken = ~can_hurt(-moves.steps)
        return moves.only(~taken)._replace(center=moves.center + taken @ moves.steps)

    def vertices(self, limit: int) -> np.ndarray | None:
        """Of one block: members among which a worst scenario is; None if more than `limit`."""
        axes, first, place = np.unique(self.axis, return_index=True, return_inverse=True)
        if not len(axes):
            return self.center[None]
        way = np.where(np.arange(len(place)) == first[place], 1.0, -1.0)
        both = np.bincount(place) > 1
        if not self.fees.any():
            z = budget_corners(np.ones(len(axes), dtype=bool), both, self.gammas[0], limit)
        elif np.log(2 + both).sum() <= math.log(limit):  # with a fee, to stay may be worst
            z = np.hstack(combinations([np.array([[0.0], [1], [-1]])[: 2 + two] for two in both]))
        else:
            z = None
        return None if z is None else self.center + (z[:, place] * way).clip(0) @ self.steps

    def choice(self, effects: Effects) -> Choice:
        """Of one block. A vertex has ⌊Γ⌋ whole steps and one in part, each a binary's choice."""
        gains, least, most = effects(self.steps, self.fees)
        size, one = len(least), _diagonal(np.ones(len(least)))
        whole, part = divmod(min(self.gammas[0], size), 1)
        shares, counts = [1.0, part][: 1 + (part > 0)], [whole, 1]
        # A share has columns z and g, with g ≤ most·z and g ≤ gain − least·(1 − z).
        total = sp.csr_array(np.ones((1, size)))
        rows = sp.block_array([[_diagonal(-most), one], [_diagonal(-least), one], [total, None]])
        prices = sp.vstack([0 * gains, -gains, sp.csr_array((1, gains.shape[1]))])
        shape = self.axis.max(initial=0) + 1, 2 * size
        axes = sp.csr_array((np.ones(size), (self.axis, np.arange(size))), shape)
        tops = [np.concatenate([0 * least, -least, [count]]) for count in counts[: len(shares)]]
        top, is_z = np.concatenate([*tops, np.ones(axes.shape[0])]), np.arange(2 * size) < size
        integer = np.tile(is_z, len(shares))

        def point(columns: np.ndarray) -> np.ndarray:
            z = shares @ columns[integer].round().reshape(len(shares), size)
            return self.center + z @ self.steps

        return Choice(
            sp.vstack([*[prices] * len(shares), sp.csr_array((axes.shape[0], gains.shape[1]))]),
            sp.vstack([sp.block_diag([rows] * len(shares)), sp.hstack([axes] * len(shares))]),
            np.array([np.full(len(top), -np.inf), top]),
            np.where(integer, [[0.0], [1.0]], [[-np.inf], [np.inf]]),
            integer,
            np.outer(shares, ~is_z).ravel(),
            self.center,
            point,
        )


class Polytope:
    """A bounded polyhedral set that is no budget set. `enclosing` is one that holds it."""

    def __init__(self, polytope: UncertaintySet, enclosing: Moves) -> None:
        self._set, self.enclosing = polytope, enclosing
        self._listed: dict[int, np.ndarray | None] = {}

    def vertices(self, limit: int) -> np.ndarray | None:
        if limit not in self._listed:
            self._listed[limit] = self._set._corners(limit)
        return self._listed[limit]

    @cached_property
    def _slacks(self) -> tuple[sp.csr_array, np.ndarray, np.ndarray, np.ndarray]:
        """The inequalities A u ≤ b, the largest slack of each, and its slack at a point inside."""
        if (linear := self._set._linear_form()) is None:
            raise SolveError(f"{self._set._title()} has no linear description to search.")
        self._linear, identity = linear, sp.eye_array(len(linear.lower), format="csr")
        below, above = np.isfinite(linear.lower), np.isfinite(linear.upper)
        A = sp.csr_array(sp.vstack([linear.A, -identity[below], identity[above]]))
        b = np.concatenate([linear.b, -linear.lower[below], linear.upper[above]])
        program = LinearProgram(np.zeros(A.shape[1]), A, (-np.inf, b))
        program.add_rows(linear.A_eq, linear.b_eq, linear.b_eq)
        points = np.zeros(A.shape)
        for place, row in enumerate(A.toarray()):
            program.set_costs(row)
            if program.run() != cp.OPTIMAL:
                raise SolveError(
                    "The set has too many vertices to list, and helper variables without bounds, "
                    "so it cannot be searched. Bound those, or write the set as an rx.Polyhedron."
                )
            points[place] = program.x
        return A, b, b - A.multiply(points).sum(axis=1), b - A @ points.mean(axis=0)

    def choice(self, effects: Effects) -> Choice:
        """The conditions under which u is best for the gains g, with a binary for each row.

        At a point ū inside, Σ λᵢ slackᵢ(ū) = g·(ξ − ξ̄) is at most `reach`, which bounds each λᵢ.
        """
        (A, b, widest, inside), linear, size = self._slacks, self._linear, self._set._size
        gains, least, most = effects(sp.eye_array(size, format="csr"), np.zeros(size))
        first, last = self._set._extent()
        reach, free = np.maximum(-least, most) @ (last - first), np.flatnonzero(widest > _NO_ROOM)
        picked, held = sp.eye_array(len(b), format="csr")[free], len(linear.b_eq)
        # The columns are u, λ, the binaries, and the equalities' multipliers.
        on_columns = sp.block_array(
            [
                [A, None, None, None],
                [-A[free], None, _diagonal(widest[free]), None],
                [None, picked, _diagonal(-reach / inside[free]), None],
                [linear.A_eq, None, None, None],
                [None, A.T, None, linear.A_eq.T],
            ]
        )
        width, counts = A.shape[1], [A.shape[1], len(b), len(free), held]
        top = np.concatenate([b, (widest - b)[free], 0 * free, linear.b_eq, np.zeros(width)])
        is_equality = np.arange(len(top)) >= len(top) - held - width
        return Choice(
            sp.vstack([sp.csr_array((len(top) - width, gains.shape[1])), -linear.basis.T @ gains]),
            on_columns,
            np.array([np.where(is_equality, top, -np.inf), top]),
            np.repeat([[-np.inf, 0, 0, -np.inf], [np.inf, np.inf, 1, np.inf]], counts, axis=1),
            np.repeat([False, False, True, False], counts),
            np.concatenate([np.zeros(width), b, 0 * free, linear.b_eq]),
            linear.origin,
            lambda columns: linear.origin + linear.basis @ columns[:width],
        )


Region = Moves | Polytope


def joint_vertices(regions: list[Region], limit: int) -> np.ndarray | None:
    """Every choice of a vertex from each region, unless there are more than `limit`."""
    lists = []
    for region in regions:
        if (points := region.vertices(limit)) is None or len(points) > limit:
            return None
        lists.append(points)
        limit //= len(points)
    return np.hstack(combinations(lists))


def region_of(polytope: UncertaintySet) -> Region:
    """A budget set or a box in any spelling is `Moves`, for which the proofs are the strongest."""
    lower, upper = polytope._extent()
    entry = np.tile(np.arange(polytope._size), 2)
    sizes = np.concatenate([upper - polytope._center, lower - polytope._center])
    box = Moves.upright(polytope._center, entry, sizes, math.inf).only(sizes != 0)
    if polytope._sides() is not None or not len(box.axis):
        return box
    norm_set = structure(polytope)
    if norm_set is not None and (axes := Axes.of(norm_set)) is not None:
        count, basis = len(axes.up), norm_set.radius * axes.basis.T
        if (gamma := norm_set.norm._budget(count)) is not None:
            ways = np.concatenate([axes.up, -axes.down])
            steps = sp.diags_array(ways) @ sp.vstack([basis, basis])
            box = Moves.of(axes.center, steps, np.tile(np.arange(count), 2), gamma).only(ways != 0)
            if not norm_set.others:
                return box
    is_spelled_out = polytope._vertices() is None and not isinstance(polytope, NormSet)
    return (_box_with_one_row(polytope) if is_spelled_out else None) or Polytope(polytope, box)


def _box_with_one_row(polytope: UncertaintySet) -> Moves | None:
    """It is a budget set about a corner, if the row weighs the ranges of all entries the same."""
    linear = polytope._linear_form()
    if linear is None or len(linear.b) != 1 or len(linear.b_eq):
        return None
    if len(linear.lower) != polytope._size:  # it has helper variables
        return None
    [row], ranges = linear.A.toarray(), linear.upper - linear.lower
    if not np.isfinite(ranges).all() or not len(moving := np.flatnonzero(ranges > 0)):
        return None
    weights = np.abs(row * ranges)[moving]
    if np.ptp(weights) >= _SAME * weights.max():
        return None
    corner = np.where(row > 0, linear.lower, linear.upper)
    gamma = (linear.b[0] - row @ corner) / weights.max()
    gamma = round(gamma) if abs(gamma - round(gamma)) < _SAME else gamma
    steps = sp.csr_array(sp.diags_array(np.sign(row) * ranges) @ linear.basis.T)[moving]
    return Moves.of(linear.origin + linear.basis @ corner, steps, moving, gamma)


def _diagonal(values: np.ndarray) -> sp.csr_array:
    """It may be empty."""
    places = np.arange(len(values))
    return sp.csr_array((values, (places, places)), (len(values), len(values)))
