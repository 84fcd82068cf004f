"""Reading a worst distribution from the duals of its counterpart.

The worst expectation is linear in the worst distribution. So its derivative by a piece's value is
the probability p that the piece gets, and by the piece's slope, p times the move to its point.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from rocvx.algebra.program import Program
from rocvx.algebra.rows import Rows, run_starts, spans
from rocvx.counterpart.risk.piecewise import Piecewise
from rocvx.errors import RocvxError
from rocvx.sets.base import UncertaintySet
from rocvx.sets.box import Box

NEGLIGIBLE = 1e-6  # a probability against that of its observation; a move against the spread
_MOST_POINTS = 100_000


class TooManyPoints(RocvxError):
    """A worst distribution exists, but cannot be listed."""


class Distribution(NamedTuple):
    """Flattened points, one to a row, and their probabilities."""

    points: np.ndarray
    probabilities: np.ndarray

    def tidied(self, support: UncertaintySet, units: np.ndarray) -> Distribution:
        """Without a solver's noise: inside the support's box, and with each point once."""
        points = self.points
        if isinstance(support, Box):
            near = 10 * NEGLIGIBLE * units
            points = np.where(points < support._lower + near, support._lower, points)
            points = np.where(points > support._upper - near, support._upper, points)
        _, first, place = np.unique(
            np.round(points / units / (10 * NEGLIGIBLE)),
            return_index=True,
            return_inverse=True,
            axis=0,
        )
        totals = np.bincount(place.ravel(), self.probabilities)
        return Distribution(points[first][totals > 0], totals[totals > 0] / totals.sum())


@dataclass(eq=False)
class Trace:
    """Numbers of a counterpart, held in variables so that the solver gives derivatives by them."""

    pins: dict[Any, cp.Constraint] = field(default_factory=dict)
    derivatives: dict[Any, np.ndarray] = field(default_factory=dict)  # after the solve
    thresholds: np.ndarray = field(default_factory=lambda: np.zeros(0))  # likewise
    least_tail: float = 1.0  # the smallest 1 − level among the CVaRs

    def pin(self, name: Any, program: Program, numbers: np.ndarray) -> Rows:
        variable = cp.Variable(len(numbers))
        self.pins[name] = variable == numbers
        return program.sources.rows(variable)

    def pin_pieces(
        self, name: Any, program: Program, loss: Piecewise, origins: np.ndarray, units: np.ndarray
    ) -> Piecewise:
        """The loss with each piece pinned: its value at its row's origin, and its slopes."""
        slopes = loss.slopes
        origin, unit = origins[loss.piece_row[slopes.row], slopes.col], units[slopes.col]
        numbers = slopes.y.evaluate()
        values = loss.constant.evaluate() + slopes.sum(numbers * origin)
        pinned = self.pin(name, program, np.append(values, numbers * unit))
        y = pinned.take(slopes.size + np.arange(len(unit))).scale(1 / unit)
        constant = pinned.take(np.arange(slopes.size))
        constant -= y.scale(origin).collect(slopes.row, slopes.size)
        return replace(loss, constant=constant, slopes=replace(slopes, y=y))

    def read_pieces(
        self, name: Any, loss: Piecewise, units: np.ndarray
    ) -> tuple[np.ndarray, sp.csr_array]:
        """Each piece's probability p, and p times its move from the origin."""
        slopes = loss.slopes
        masses, moves = np.split(self.derivatives[name], [slopes.size])
        masses = np.maximum(masses, 0.0)
        total = np.bincount(loss.block, masses)[run_starts(loss.branch)].sum()
        return masses / total, slopes.matrix(moves * units[slopes.col] / total, len(units))


def kept_pieces(loss: Piecewise, masses: np.ndarray) -> np.ndarray:
    """The pieces whose probability is more than a solver's noise."""
    of_blocks = np.bincount(loss.block, masses)
    of_branches = np.minimum.reduceat(of_blocks, np.flatnonzero(run_starts(loss.branch)))
    live = of_branches > NEGLIGIBLE * np.bincount(loss.row, of_branches)[loss.row]
    whole = np.bincount(loss.row, of_branches)[loss.piece_row]
    best = masses == np.maximum.reduceat(masses, np.flatnonzero(run_starts(loss.block)))[loss.block]
    return live[loss.branch[loss.block]] & ((masses > NEGLIGIBLE * whole) | best)


def combine(
    loss: Piecewise,
    masses: np.ndarray,
    moves: sp.csr_array,
    origins: np.ndarray,
    units: np.ndarray,
    independent: bool = False,
) -> Distribution:
    """One distribution in which each block has its pieces' points, with their probabilities."""
    kept = np.flatnonzero(kept_pieces(loss, masses))
    moves = sp.csr_array(sp.diags_array(1 / masses[kept]) @ moves[kept])
    moves.data[np.abs(moves.data) < NEGLIGIBLE * units[moves.indices]] = 0.0
    block = np.cumsum(run_starts(loss.block[kept])) - 1
    branch = loss.branch[loss.block[kept]][run_starts(block)]
    totals = np.bincount(block, masses[kept])
    shares = masses[kept] / totals[block]
    join = independent_choices if independent else joint_choices
    owner, probabilities, choices = join(branch, block, shares)
    mass = np.zeros(len(loss.row))
    mass[branch] = totals
    return Distribution(
        origins[loss.row[owner]] + (choices @ moves).toarray(), probabilities * mass[owner]
    )


def joint_choices(
    branch: np.ndarray, block: np.ndarray, shares: np.ndarray
) -> tuple[np.ndarray, np.ndarray, sp.csr_array]:
    """One piece of each block of a branch, all chosen by the same uniform number.

    Returns for each outcome its branch, its probability within that, and its pieces.
    """
    steps = round(1 / NEGLIGIBLE) * 100
    total = np.cumsum(shares)
    ends = np.round((total - (total - shares)[run_starts(block)][block]) * steps).astype(np.int64)
    ends[np.roll(run_starts(block), -1)] = steps
    owner, end = np.divmod(np.unique(branch[block] * (steps + 1) + ends), steps + 1)
    probabilities = (end - np.where(run_starts(owner), 0, np.roll(end, 1))) / steps
    counts = np.bincount(branch)
    outcome = np.repeat(np.arange(len(owner)), counts[owner])
    blocks = spans((np.cumsum(counts) - counts)[owner], counts[owner])
    piece = np.searchsorted(block * (steps + 1) + ends, blocks * (steps + 1) + end[outcome])
    choices = sp.csr_array((np.ones(len(piece)), (outcome, piece)), (len(owner), len(block)))
    return owner, probabilities, choices


def independent_choices(
    branch: np.ndarray, block: np.ndarray, shares: np.ndarray
) -> tuple[np.ndarray, np.ndarray, sp.csr_array]:
    """`joint_choices` for a single branch, with each block chosen on its own."""
    counts = np.bincount(block)
    if (count := math.prod(counts.tolist())) > _MOST_POINTS:
        raise TooManyPoints(
            f"The worst distribution has independent entries, and so {float(count):.1e} points: "
            "too many to list. Ask for the worst case of each term of the sum on its own."
        )
    strides = count // np.cumprod(counts)
    piece = np.arange(count)[:, None] // strides % counts + np.cumsum(counts) - counts
    outcome = np.repeat(np.arange(count), len(counts))
    choices = sp.csr_array((np.ones(piece.size), (outcome, piece.ravel())), (count, len(block)))
    return np.full(count, branch[0]), shares[piece].prod(axis=1), choices
