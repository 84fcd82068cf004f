"""A worst distribution, put together from the probability and the move of each piece."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from rocvx.algebra.rows import run_starts, spans
from rocvx.counterpart.risk.piecewise import Piecewise
from rocvx.errors import RocvxError
from rocvx.sets.ambiguity.sample import in_order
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

    def snapped(self, support: UncertaintySet, units: np.ndarray) -> Distribution:
        """With each entry that is at a side of the support's box but for noise, exactly there."""
        if not isinstance(support, Box):
            return self
        near = 10 * NEGLIGIBLE * units
        points = np.where(self.points < support._lower + near, support._lower, self.points)
        return self._replace(
            points=np.where(points > support._upper - near, support._upper, points)
        )

    def merged(self, units: np.ndarray) -> Distribution:
        """In order, and with each point once."""
        _, first, place = np.unique(
            np.round(self.points / units / (10 * NEGLIGIBLE)),
            return_index=True,
            return_inverse=True,
            axis=0,
        )
        totals = np.bincount(place.ravel(), self.probabilities)
        return Distribution(self.points[first][totals > 0], totals[totals > 0] / totals.sum())

    def ordered(self, order: np.ndarray) -> Distribution:
        """With entry `order[i]` of each point in place i."""
        return self._replace(points=in_order(self.points, order))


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
) -> tuple[Distribution, np.ndarray]:
    """A distribution in which each block has its pieces' points, and each point's row of the loss.

    `masses` are in proportion to the pieces' probabilities, and `moves` to those times the moves.
    """
    masses = np.maximum(masses, 0.0)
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
    points = origins[loss.row[owner]] + (choices @ moves).toarray()
    return Distribution(points, probabilities * mass[owner] / mass.sum()), loss.row[owner]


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
