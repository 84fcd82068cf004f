"""The adversary over polyhedral sets: it finds scenarios by ascent, and proves them the worst."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np
import scipy.sparse as sp

from rocvx.algebra.coefficients import Pattern
from rocvx.algebra.rows import or_ones
from rocvx.cone.settings import Settings
from rocvx.sets.base import UncertaintySet
from rocvx.solving.two_stage.adversary import Adversary, Finding, ascend, require_bounded
from rocvx.solving.two_stage.proofs import Claim, Prover
from rocvx.solving.two_stage.recourse import Recourse, Scores
from rocvx.solving.two_stage.regions import Moves, Region, joint_vertices, region_of

_MOST_AXES = 32  # that ascents start from, in both directions
_MOST_PAIRS = 4  # for each entry of ξ: among more pairs of linked entries, none stands out
_RANDOM_STARTS = 8  # in each search
_RECENT = 3  # searches, whose scenarios are the first starts of the next
_FEW_VERTICES = 50  # so few that trying them all is quicker than an ascent


class Ascent(Adversary):
    """θ is the worst cost."""

    step, is_worst_case = 1.0, True

    def __init__(
        self, recourse: Recourse, sets: Sequence[UncertaintySet], pattern: sp.csr_array
    ) -> None:
        """`pattern` marks the entries of ξ in each row."""
        super().__init__(recourse)
        self.costs, self.nonneg = np.ones(1), np.zeros(1, dtype=bool)
        self._sets, self._ends = sets, np.cumsum([0, *(s._size for s in sets)])
        self._regions, self._prover = [region_of(s) for s in sets], Prover()
        self._rng = np.random.default_rng(0)
        self._starts = np.unique(self._farthest(self._first_directions(pattern)), axis=0)
        self._known: dict[bytes, tuple[int, np.ndarray]] = {}  # with the search that last found it
        self._listed = self.vertices(_FEW_VERTICES)
        self._searches = 0
        self._breaches = defaultdict[bytes, float](float)  # how often each was the worst to breach

    def vertices(self, limit: int) -> np.ndarray | None:
        return joint_vertices(self._regions, limit)

    def _first_directions(self, pattern: sp.csr_array) -> np.ndarray:
        """Both ways along some axes, the differences of some pairs of them, and the diagonal."""
        size, links = len(self.recourse.center), abs(self.recourse.W[1:])
        unit = sp.eye_array(size, format="csr")
        axes = unit[self._rng.permutation(size)[:_MOST_AXES]]
        # Entries whose responses share a row, as hours do a ramp, may be worst when they part.
        reached = links @ (links.T @ pattern[1:])
        first, second = sp.triu(reached.T @ reached, 1).nonzero()
        pairs = self._rng.permutation(len(first))[: _MOST_AXES * (len(first) <= _MOST_PAIRS * size)]
        apart = unit[first[pairs]] - unit[second[pairs]]
        ways = np.vstack([axes.toarray(), apart.toarray(), np.ones(size)])
        return np.vstack([ways, -ways])

    def _farthest(self, directions: np.ndarray) -> np.ndarray:
        """The joint member of the sets that lies farthest along each direction."""
        count, parts = len(directions), np.split(directions, self._ends[1:-1], axis=1)
        points = [
            s._maximize(Pattern.full(count, s._size), y.ravel())[1].reshape(count, -1)
            for s, y in zip(self._sets, parts, strict=True)
        ]
        return np.hstack(points) + 0.0

    def _climb(self, starts: np.ndarray, deadline: float) -> tuple[np.ndarray, Scores]:
        """The distinct local maxima that these starts lead to."""

        def step(scores: Scores, _: np.ndarray) -> np.ndarray:
            return self._farthest(scores.prices @ self.recourse.H)

        return _distinct(*ascend(self.recourse, starts, step, lambda *_: np.zeros(1), deadline))

    def _batches(self) -> Iterator[np.ndarray]:
        """Starts, the likeliest first."""
        self._searches += 1
        recent, older = [self.recourse.center], list[np.ndarray]()
        for search, point in self._known.values():
            (recent if search + _RECENT >= self._searches else older).append(point)
        yield np.array(recent)
        if older:
            yield np.array(older)
        widths = or_ones(self.recourse.widths)
        random = self._rng.normal(size=(_RANDOM_STARTS, len(widths))) / widths
        yield np.vstack([self._starts, self._farthest(random)])

    def search(self, promises: np.ndarray, settings: Settings) -> Finding:
        """Cuts are cheap, so any breach will do. A copy should be of the worst to be found."""
        if (points := self._listed) is not None:
            scores = self.recourse.scores(points, settings.deadline)
            finding = self._finding(points, scores, promises[0])
            return finding._replace(bound=finding.value)
        enough = promises[0] if self.copy_after > 1 else math.inf
        return self._finding(*self._ascents(enough, settings), promises[0])

    def _ascents(self, enough: float, settings: Settings) -> tuple[np.ndarray, Scores]:
        """From one batch of starts after another, until some scenario costs more than `enough`."""
        ends, scores = [], []
        for starts in self._batches():
            points, latest = self._climb(starts, settings.deadline)
            ends.append(points)
            scores.append(latest)
            if (latest.cost > enough + self.recourse.allowance(latest.prices)).any():
                break
        return _distinct(np.vstack(ends), Scores.stack(scores))

    def prove(self, promises: np.ndarray, hope: float, slack: float, settings: Settings) -> Finding:
        finding = self._finding(*self._ascents(math.inf, settings), promises[0])
        if finding.value == math.inf or finding.value > hope:
            return finding

        def climb(starts: np.ndarray) -> np.ndarray:
            return self._climb(starts, settings.deadline)[0]

        recourse, slack = self.recourse, slack + finding.allowance / 2
        claim = Claim(recourse, recourse.center, self._harmful(), finding.value, slack, climb)
        self._prover.settle(claim, settings.deadline)
        if len(claim.worse):
            worse = self._finding(*self._climb(claim.worse[:_MOST_AXES], math.inf), promises[0])
            cuts, copies = finding.cuts + worse.cuts, [*finding.copies, *worse.copies]
            finding = worse._replace(cuts=cuts, copies=copies)
        return finding._replace(bound=max(claim.bound, finding.value))

    def _harmful(self) -> list[Region]:
        """The regions, without the moves that can only help the present first stage."""
        regions, can_hurt = list(self._regions), self.recourse.can_hurt
        for place, region in enumerate(regions):
            if isinstance(region, Moves):
                shift = sp.eye_array(len(region.center), self._ends[-1], k=self._ends[place])
                regions[place] = region.harmful(lambda steps: can_hurt(steps @ shift))  # noqa: B023
        return regions

    def _finding(self, points: np.ndarray, scores: Scores, promise: float) -> Finding:
        require_bounded(scores)
        order, allowances = scores.worst_first(), self.recourse.allowance(scores.prices)
        breaches = order[(scores.cost > promise + allowances)[order]]
        for place in [order[0], *breaches[:_MOST_AXES]]:
            self._known[points[place].tobytes()] = self._searches, points[place]
        worst, name = order[0], points[order[0]].tobytes()
        self._breaches[name] += bool(len(breaches)) * (0.5 if scores.violation[worst] else 1)
        copies = [points[worst]] * (self._breaches[name] >= self.copy_after)
        if copies:
            self._breaches[name] = -math.inf  # one copy is enough
        allowance = 0.0 if scores.violation[worst] else float(allowances[worst])
        cuts = [self.single_cuts(scores, points)]
        return Finding(float(scores.cost[worst]), math.inf, allowance, cuts, copies)

    def witnesses(self) -> tuple[np.ndarray, None]:
        known = [point for _, point in self._known.values()]
        return np.vstack([self.recourse.center, *known, self._starts]), None


def _distinct(points: np.ndarray, scores: Scores) -> tuple[np.ndarray, Scores]:
    first = np.unique(points, axis=0, return_index=True)[1]
    return points[first], scores.take(first)
