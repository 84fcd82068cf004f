"""What an adversary provides over each kind of set, and the steps that they all share."""

from __future__ import annotations

import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
import scipy.sparse as sp

from rocvx.cone.settings import Settings
from rocvx.solving.jobs import Jobs
from rocvx.solving.two_stage.linear import LinearStage, Scores
from rocvx.solving.two_stage.relaxation import Cuts

T = TypeVar("T")

# Scenarios share at most this many of the master's columns, so that the master does not grow with
# their number. With fewer columns it takes more rounds.
_MOST_BUNDLES = 200
_MOST_SINGLE_CUTS = 30  # in one round


class Unbounded(Exception):
    """In some scenario, the second stage has no least cost."""


class Finding(NamedTuple):
    """What a search found out about one first stage.

    The second stage adds at least `value` to the objective, and is proved to add at most `bound`.
    Differences up to `allowance` do not count. `copies` are scenarios that deserve a response of
    their own in the master.
    """

    value: float
    bound: float
    allowance: float
    cuts: list[Cuts]
    copies: Sequence[np.ndarray] = ()


class Adversary(ABC):
    """Chooses the scenarios, and their weights, against the first stage that `stage` now has.

    Attributes
    ----------
    costs, nonneg : ndarray
        For each column θ that the master needs, its cost and whether it is nonnegative.
    step : float
        How far the next trial lies from the best first stage so far towards the master's. Cuts
        that average over scenarios are deeper near the best (Ben-Ameur and Neto 2007).
    """

    costs: np.ndarray
    nonneg: np.ndarray
    step = 0.5

    def __init__(self, stage: LinearStage) -> None:
        self.stage = stage

    @abstractmethod
    def search(self, promises: np.ndarray, settings: Settings) -> Finding:
        """Quickly, and perhaps without a proof. `promises` are the values of θ."""

    def prove(self, promises: np.ndarray, hope: float, slack: float, settings: Settings) -> Finding:
        """Go on until the bound is within `slack` and the allowance of the value.

        It may stop as soon as the value rises above `hope`. Where the time runs out, it gives the
        bound so far or raises `OutOfTime`.
        """
        return self.search(promises, settings)

    def witnesses(self) -> tuple[np.ndarray, np.ndarray | None] | None:
        """Over an infinite set, the worst scenarios found, and any probabilities that they have."""
        return None

    def single_cuts(self, scores: Scores, points: np.ndarray) -> Cuts:
        """That the worst scenarios be feasible; or if all are, that they cost at most θ₀."""
        is_broken = bool(scores.violation.any())
        worst = worst_first(scores)[: _MOST_SINGLE_CUTS * (1 + 2 * is_broken)]
        prices = scores.prices[worst]
        if is_broken:
            lines, prices = self.stage.separate(prices[scores.violation[worst] > 0])
            worst = worst[lines]
        own = np.zeros((len(worst), len(self.costs)))
        own[:, 0] = -1.0 * (not is_broken)
        return Cuts(sp.eye_array(len(worst), format="csr"), prices, with_ones(points[worst]), own)

    def infeasible(self, scores: Scores, points: np.ndarray) -> Finding | None:
        """The finding, if some scenario has no response."""
        if not (broken := scores.violation > 0).any():
            if np.isneginf(scores.cost).any():
                raise Unbounded
            return None
        cuts = self.single_cuts(scores.take(broken), points[broken])
        return Finding(math.inf, math.inf, 0.0, [cuts])


def worst_first(scores: Scores) -> np.ndarray:
    return np.lexsort((-scores.cost, -scores.violation))


def with_ones(points: np.ndarray) -> np.ndarray:
    return np.hstack([np.ones((len(points), 1)), points])


def bundles(count: int) -> sp.csr_array:
    """Marks the scenarios of each bundle, a bundle to a row."""
    own = np.arange(count) % _MOST_BUNDLES
    return sp.csr_array(
        (np.ones(count), (own, np.arange(count))), (min(count, _MOST_BUNDLES), count)
    )


def ascend(
    stage: LinearStage,
    points: np.ndarray,
    step: Callable[[Scores, np.ndarray], np.ndarray],
    fee: Callable[[np.ndarray, np.ndarray], np.ndarray],
    deadline: float,
) -> tuple[np.ndarray, Scores]:
    """From each point, go to the vertex that its prices point to, for as long as that is worse.

    `step` gives those vertices from scores, and `fee` what is taken off the cost at some points.
    Both are told which of the starts they speak of. The cost is convex, so the end is only a local
    maximum.
    """
    points, active = points.copy(), np.arange(len(points))
    scores = _scores_once(stage, points, deadline)
    while len(active):
        ahead = step(scores.take(active), active)
        moved = (ahead != points[active]).any(axis=1)
        active, ahead = active[moved], ahead[moved]
        if not len(active):
            break
        old, new = scores.take(active), _scores_once(stage, ahead, deadline)
        margin = stage.allowance(old.prices) / 100
        dearer = new.cost - fee(ahead, active) > old.cost - fee(points[active], active) + margin
        worse = dearer | (new.violation > old.violation + stage.tolerance)
        active = active[worse]
        points[active] = ahead[worse]
        for whole, part in zip(scores, new.take(worse), strict=True):
            whole[active] = part
    return points, scores


def _scores_once(stage: LinearStage, points: np.ndarray, deadline: float) -> Scores:
    """Ascents often meet."""
    distinct, place = np.unique(points, axis=0, return_inverse=True)
    return stage.scores(distinct, deadline).take(place.ravel())


def spread(
    work: Callable[..., T], stage: LinearStage, tables: Sequence[np.ndarray], settings: Settings
) -> list[T]:
    """`work(stage, *tables, deadline)`, for a run of the tables' lines on each worker."""
    jobs = Jobs((work, stage, settings.remaining), settings.n_jobs, False, None)
    count = min(jobs.workers, len(tables[0]))
    return jobs.run(_one_run, list(zip(*(np.array_split(t, count) for t in tables), strict=True)))


def _one_run(shared: tuple[Callable[..., T], LinearStage, float], tables: Any) -> Iterator[T]:
    """It is given the seconds that are left, as another machine has another clock."""
    work, stage, seconds = shared
    yield work(stage, *tables, time.monotonic() + seconds)
