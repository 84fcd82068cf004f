"""What an adversary provides over each kind of set, and the steps that they all share."""

from __future__ import annotations

import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeVar

import numpy as np
import scipy.sparse as sp

from rocvx.cone.settings import Settings
from rocvx.solving.jobs import Jobs
from rocvx.solving.two_stage.recourse import Recourse, Scores

T = TypeVar("T")

# Scenarios share at most this many of the master's columns, so that the master does not grow with
# their number. With fewer columns it takes more rounds.
_MOST_BUNDLES = 200
_MOST_COST_CUTS, _MOST_FEASIBILITY_CUTS = 30, 90  # on single scenarios, in one round
_LEAST_RISE = 0.01  # of the allowance: an ascent stops at a step that gains less


class Unbounded(Exception):
    """In some scenario, the second stage has no least cost."""


class Cuts(NamedTuple):
    """Rows `weights` @ (each scenario's rows, summed by its `prices`) + `on_theta` @ θ ≤ 0.

    θ are the master's columns for the second stage's cost. A line of `points` is (1, ξ) for a
    scenario, and (0, d) for a direction in which the scenarios go on for ever.
    """

    weights: sp.csr_array
    prices: np.ndarray
    points: np.ndarray
    on_theta: np.ndarray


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
    """Chooses the scenarios, and their weights, against the first stage that `recourse` now has.

    Attributes
    ----------
    costs, nonneg : ndarray
        For each column θ that the master needs, its cost and whether it is nonnegative.
    step : float
        How far the next trial lies from the best first stage so far towards the master's. Cuts
        that average over scenarios are deeper near the best (Ben-Ameur and Neto 2007).
    copy_after : float
        How often a scenario must break the master's promise before it gets a copy there.
    has_counterpart : bool
        Whether the whole model can take over where the rounds do not settle it.
    is_worst_case : bool
        Whether θ is the worst cost over the values of infinite sets, which an affine rule bounds.
    """

    costs: np.ndarray
    nonneg: np.ndarray
    step, copy_after = 0.5, 1.0
    has_counterpart = is_worst_case = False

    def __init__(self, recourse: Recourse) -> None:
        self.recourse = recourse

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

    def vertices(self, limit: int) -> np.ndarray | None:
        """Scenarios whose copies make the master exact; None if not known, or beyond `limit`."""
        return None

    def scores(self, points: np.ndarray, settings: Settings) -> Scores:
        """With the points shared among the workers."""
        return Scores.stack(spread(Recourse.scores, self.recourse, [points], settings))

    def single_cuts(self, scores: Scores, points: np.ndarray) -> Cuts:
        """That the worst scenarios be feasible; or if all are, that they cost at most θ₀."""
        is_broken = bool(scores.violation.any())
        worst = scores.worst_first()[: _MOST_FEASIBILITY_CUTS if is_broken else _MOST_COST_CUTS]
        prices = scores.prices[worst]
        if is_broken:
            lines, prices = self.recourse.separate(prices[scores.violation[worst] > 0])
            worst = worst[lines]
        on_theta = np.zeros((len(worst), len(self.costs)))
        on_theta[:, 0] = -1.0 * (not is_broken)
        weights = sp.eye_array(len(worst), format="csr")
        return Cuts(weights, prices, with_ones(points[worst]), on_theta)

    def infeasible(self, scores: Scores, points: np.ndarray) -> Finding | None:
        """The finding, if some scenario has no response."""
        require_bounded(scores)
        if not (broken := scores.violation > 0).any():
            return None
        cuts = self.single_cuts(scores.take(broken), points[broken])
        return Finding(math.inf, math.inf, 0.0, [cuts])


def require_bounded(scores: Scores) -> None:
    """A scenario with no least cost counts only once all of them have a response."""
    if np.isneginf(scores.cost).any() and not scores.violation.any():
        raise Unbounded


def with_ones(points: np.ndarray) -> np.ndarray:
    """Scenarios as `Cuts` takes them."""
    return np.hstack([np.ones((len(points), 1)), points])


def bundles(count: int) -> sp.csr_array:
    """Marks the scenarios of each bundle, a bundle to a row."""
    scenario, shape = np.arange(count), (min(count, _MOST_BUNDLES), count)
    return sp.csr_array((np.ones(count), (scenario % _MOST_BUNDLES, scenario)), shape)


def ascend(
    recourse: Recourse,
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
    scores = _scores_once(recourse, points, deadline)
    while len(active):
        ahead = step(scores.take(active), active)
        moved = (ahead != points[active]).any(axis=1)
        active, ahead = active[moved], ahead[moved]
        if not len(active):
            break
        old, new = scores.take(active), _scores_once(recourse, ahead, deadline)
        margin = _LEAST_RISE * recourse.allowance(old.prices)
        dearer = new.cost - fee(ahead, active) > old.cost - fee(points[active], active) + margin
        worse = dearer | (new.violation > old.violation + recourse.tolerance)
        active = active[worse]
        points[active] = ahead[worse]
        for whole, part in zip(scores, new.take(worse), strict=True):
            whole[active] = part
    return points, scores


def _scores_once(recourse: Recourse, points: np.ndarray, deadline: float) -> Scores:
    """Ascents often meet."""
    distinct, place = np.unique(points, axis=0, return_inverse=True)
    return recourse.scores(distinct, deadline).take(place.ravel())


def spread(
    work: Callable[..., T], recourse: Recourse, tables: Sequence[np.ndarray], settings: Settings
) -> list[T]:
    """`work(recourse, *tables, deadline)`, for a run of the tables' lines on each worker."""
    jobs = Jobs((work, recourse, settings.remaining), settings.n_jobs, False, None)
    count = min(jobs.workers, len(tables[0]))
    return jobs.run(_one_run, list(zip(*(np.array_split(t, count) for t in tables), strict=True)))


def _one_run(
    shared: tuple[Callable[..., T], Recourse, float], tables: Sequence[np.ndarray]
) -> Iterator[T]:
    """It is given the seconds that are left, as another machine has another clock."""
    work, recourse, seconds = shared
    yield work(recourse, *tables, time.monotonic() + seconds)
