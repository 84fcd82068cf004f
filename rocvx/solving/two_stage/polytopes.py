"""The adversary over polyhedral sets: it finds scenarios by ascent, and proves them the worst."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np
import scipy.sparse as sp

from rocvx.algebra.coefficients import Pattern
from rocvx.cone.settings import Settings
from rocvx.sets.base import UncertaintySet
from rocvx.solving.two_stage.adversary import Adversary, Finding, ascend, worst_first
from rocvx.solving.two_stage.linear import LinearStage, Scores
from rocvx.solving.two_stage.proofs import Claim, Prover
from rocvx.solving.two_stage.regions import Moves, Region, joint_vertices, region_of

_MOST_AXES = 32  # that ascents start from, in both directions
_RANDOM_STARTS = 8
_RECENT = 3  # searches, whose scenarios are the first starts of the next
_FEW_VERTICES = 50  # so few that trying them all is quicker than an ascent


class Ascent(Adversary):
    """θ is the worst cost.

    Attributes
    ----------
    regions : list
        The sets, as the proofs take them.
    patience : float
        How often a scenario is found to break the master's promise before it gets a copy there.
    """

    step, patience = 1.0, 1.0

    def __init__(
        self, stage: LinearStage, sets: Sequence[UncertaintySet], pattern: sp.csr_array
    ) -> None:
        """`pattern` marks the entries of ξ in each row."""
        super().__init__(stage)
        self.costs, self.nonneg = np.ones(1), np.zeros(1, dtype=bool)
        self._sets, self._ends = sets, np.cumsum([0, *(own._size for own in sets)])
        self.regions, self._prover = [region_of(own) for own in sets], Prover()
        self._rng, size = np.random.default_rng(0), len(stage.center)
        axes = sp.eye_array(size, format="csr")[self._rng.permutation(size)[:_MOST_AXES]].toarray()
        # Entries whose responses share a row, as hours do a ramp, may be worst when they part.
        reached = abs(stage.W[1:]) @ (abs(stage.W[1:]).T @ pattern[1:])
        first, second = sp.triu(reached.T @ reached, 1).nonzero()
        pairs = self._rng.permutation(len(first))[: _MOST_AXES * (len(first) <= 4 * size)]
        each = sp.eye_array(size, format="csr")
        ways = np.vstack(
            [axes, (each[first[pairs]] - each[second[pairs]]).toarray(), np.ones(size)]
        )
        self._starts = np.unique(self._farthest(np.vstack([ways, -ways])), axis=0)
        self._known: dict[bytes, tuple[int, np.ndarray]] = {}  # with the search that last found it
        self._listed = joint_vertices(self.regions, _FEW_VERTICES)
        self._searches, self._breaches = 0, defaultdict[bytes, float](float)

    def _farthest(self, directions: np.ndarray) -> np.ndarray:
        """The joint member of the sets that lies farthest along each direction."""
        count, parts = len(directions), np.split(directions, self._ends[1:-1], axis=1)
        found = [
            own._maximize(Pattern.full(count, own._size), y.ravel())[1].reshape(count, -1)
            for own, y in zip(self._sets, parts, strict=True)
        ]
        return np.hstack(found) + 0.0

    def _climb(self, starts: np.ndarray, deadline: float) -> tuple[np.ndarray, Scores]:
        def step(scores: Scores, _: np.ndarray) -> np.ndarray:
            return self._farthest(scores.prices @ self.stage.H)

        points, scores = ascend(self.stage, starts, step, lambda *_: np.zeros(1), deadline)
        distinct = np.unique(points, axis=0, return_index=True)[1]
        return points[distinct], scores.take(distinct)

    def _batches(self) -> Iterator[np.ndarray]:
        """Starts, the likeliest first."""
        self._searches += 1
        recent, older = [self.stage.center], list[np.ndarray]()
        for search, point in self._known.values():
            (recent if search + _RECENT >= self._searches else older).append(point)
        yield np.array(recent)
        if older:
            yield np.array(older)
        widths = np.where(self.stage.widths > 0, self.stage.widths, 1.0)
        random = self._rng.normal(size=(_RANDOM_STARTS, len(widths))) / widths
        yield np.vstack([self._starts, self._farthest(random)])

    def search(self, promises: np.ndarray, settings: Settings) -> Finding:
        """Cuts are cheap, so any breach will do. A copy should be of the worst to be found."""
        if (points := self._listed) is not None:
            found = self._finding(points, self.stage.scores(points, settings.deadline), promises[0])
            return found._replace(bound=found.value)
        enough = promises[0] if self.patience > 1 else math.inf
        return self._finding(*self._ascents(enough, settings), promises[0])

    def _ascents(self, enough: float, settings: Settings) -> tuple[np.ndarray, Scores]:
        found = []
        for starts in self._batches():
            found.append(self._climb(starts, settings.deadline))
            scores = found[-1][1]
            if (scores.cost > enough + self.stage.allowance(scores.prices)).any():
                break
        points = np.vstack([points for points, _ in found])
        distinct = np.unique(points, axis=0, return_index=True)[1]
        return points[distinct], Scores.stack([scores for _, scores in found]).take(distinct)

    def prove(self, promises: np.ndarray, hope: float, slack: float, settings: Settings) -> Finding:
        stage = self.stage
        points, scores = self._ascents(math.inf, settings)
        found = self._finding(points, scores, promises[0])
        if found.value == math.inf or found.value > hope:
            return found

        def climb(starts: np.ndarray) -> np.ndarray:
            return self._climb(starts, settings.deadline)[0]

        claim = Claim(
            stage, stage.center, self._harmful(), found.value, slack + found.allowance / 2, climb
        )
        self._prover.settle(claim, settings.deadline)
        if len(claim.worse):
            worse = self._finding(*self._climb(claim.worse[:_MOST_AXES], math.inf), promises[0])
            found = worse._replace(
                cuts=found.cuts + worse.cuts, copies=[*found.copies, *worse.copies]
            )
        return found._replace(bound=max(claim.bound, found.value))

    def _harmful(self) -> list[Region]:
        def on(place: int, region: Region) -> Region:
            if not isinstance(region, Moves):
                return region
            own = sp.eye_array(len(region.center), self._ends[-1], k=self._ends[place])
            return region.harmful(lambda steps: self.stage.can_hurt(sp.csr_array(steps @ own)))

        return [on(place, region) for place, region in enumerate(self.regions)]

    def _finding(self, points: np.ndarray, scores: Scores, promise: float) -> Finding:
        self.infeasible(scores, points)
        order, allowances = worst_first(scores), self.stage.allowance(scores.prices)
        breaches = order[(scores.cost > promise + allowances)[order]]
        for place in [order[0], *breaches[:_MOST_AXES]]:
            self._known[points[place].tobytes()] = self._searches, points[place]
        worst, name = order[0], points[order[0]].tobytes()
        self._breaches[name] += bool(len(breaches)) * (0.5 if scores.violation[worst] else 1)
        copies = [points[worst]] * (self._breaches[name] >= self.patience)
        if copies:
            self._breaches[name] = -math.inf  # one copy is enough
        allowance = 0.0 if scores.violation[worst] else float(allowances[worst])
        cuts = [self.single_cuts(scores, points)]
        return Finding(float(scores.cost[worst]), math.inf, allowance, cuts, copies)

    def witnesses(self) -> tuple[np.ndarray, None]:
        known = [point for _, point in self._known.values()]
        return np.vstack([self.stage.center, *known, self._starts]), None
