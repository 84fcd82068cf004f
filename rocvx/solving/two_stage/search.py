"""Finding the scenarios that a first stage serves worst, or proving that it serves them all."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from rocvx.algebra.coefficients import Pattern
from rocvx.cone.compiled import Compiled
from rocvx.cone.highs import run_highs
from rocvx.cone.outcome import SolveError
from rocvx.cone.settings import ROW_TOLERANCE, Settings
from rocvx.expressions.rules.tree import combinations
from rocvx.sets.base import UncertaintySet
from rocvx.solving.two_stage.linear import LinearStage, Score
from rocvx.solving.two_stage.polytopes import Polytope

VERTEX_LIMIT = 50_000
_GAP = 1e-7  # of the sum of the sizes of the cost's terms
_NEW_SCENARIOS = 3
_LATEST = 10
_CHECK_EVERY = 200  # vertices, between looks at the clock


class OutOfTime(Exception):
    """The search ended before it had a result."""


class Search:
    """One first stage against its sets. `promise` is its largest cost in the `known` scenarios."""

    def __init__(
        self, stage: LinearStage, sets: Sequence[UncertaintySet], known: Sequence[np.ndarray]
    ) -> None:
        self._stage, self._sets, self._known = stage, sets, known
        self._ends = np.cumsum([own._size for own in sets])
        scores = [stage.score(point) for point in known]
        worst = int(np.argmax([score.cost for score in scores]))
        self.is_served = not any(score.violation for score in scores)
        self.promise = stage.score(known[worst]).cost
        self.size = stage.cost_size(known[worst]) or 1.0
        self.worst: Score | None = None  # over the whole sets, once that is known
        self._seen = {point.tobytes() for point in known}

    def _worse(self, scored: Iterable[tuple[Score, np.ndarray]]) -> list[np.ndarray]:
        """The worst few of the new scenarios that break the promise."""
        limit = Score(0.0, self.promise + _GAP * self.size)
        found: dict[bytes, np.ndarray] = {}
        for _, point in sorted((p for p in scored if p[0] > limit), key=lambda p: p[0])[::-1]:
            if point.tobytes() not in self._seen:
                found.setdefault(point.tobytes(), point)
        return list(found.values())[:_NEW_SCENARIOS]

    def by_ascent(self, starts: Iterable[np.ndarray]) -> list[np.ndarray]:
        """Quick, and may miss: from each start, go to the vertex that the gradient points to."""
        return self._worse(self._ascend(point) for point in [*self._known[-_LATEST:], *starts])

    def _ascend(self, point: np.ndarray) -> tuple[Score, np.ndarray]:
        score = self._stage.score(point)
        while True:
            step = farthest(self._sets, self._stage.gradient())
            if np.array_equal(step, point) or not (found := self._stage.score(step)) > score:
                return score, point
            score, point = found, step

    def exactly(self, settings: Settings) -> list[np.ndarray]:
        """Empty only if no scenario breaks the promise."""
        stage = self._stage
        effects = sp.csc_array(
            sp.vstack([stage.H, -stage.H[stage.equal]]) @ sp.diags_array(1 / stage.widths)
        )
        polytopes = [
            Polytope(own, sp.csr_array(effects[:, end - own._size : end]))
            for own, end in zip(self._sets, self._ends, strict=True)
        ]
        lists, room = [], VERTEX_LIMIT
        for polytope in polytopes:
            if (points := polytope.vertices(room)) is None:
                return self._by_milp(polytopes, settings)
            lists.append(points)
            room //= len(points)
        return self._by_vertices(np.hstack(combinations(lists)), settings)

    def _by_vertices(self, points: np.ndarray, settings: Settings) -> list[np.ndarray]:
        scores: list[Score] = []
        for point in points:
            if len(scores) % _CHECK_EVERY == 0 and settings.expired:
                raise OutOfTime
            scores.append(self._stage.score(point))
        self.worst = max(scores)
        return self._worse(zip(scores, points, strict=True))

    def _by_milp(self, polytopes: list[Polytope], settings: Settings) -> list[np.ndarray]:
        """Maximize the least total by which a response breaks the rows and the promise.

        The multipliers of that LP lie between -1 and 1, so its product with the scenario can be
        stated exactly with binary variables. A maximum of zero proves the promise.
        """
        stage, share = self._stage, np.ones(len(self._stage.h))
        share[0] = stage.cost_unit / self.size
        h = stage.h - (np.arange(len(share)) == 0) * self.promise / stage.cost_unit
        W, H = sp.diags_array(share) @ stage.W, sp.diags_array(share) @ stage.H
        H = sp.csc_array(H @ sp.diags_array(1 / stage.widths))
        least, price = -1.0 * stage.equal, cp.Variable(len(h))
        constraints, value = [price >= least, price <= 1], (share * h) @ price
        balance = W.T @ price
        for sign, bound in (-1, stage.lower), (1, stage.upper):
            if (finite := np.isfinite(bound)).any():
                held = cp.Variable(int(finite.sum()), nonneg=True)
                balance = balance + sign * sp.eye_array(len(bound), format="csc")[:, finite] @ held
                value = value - sign * bound[finite] @ held
        rises, falls, points = H.maximum(0).T, H.minimum(0).T, []
        low, high = falls.sum(axis=1) + rises @ least, rises.sum(axis=1) + falls @ least
        for polytope, own, end in zip(polytopes, self._sets, self._ends, strict=True):
            part = slice(end - own._size, end)
            gain, point, more = polytope.largest(H[:, part].T @ price, low[part], high[part])
            value, constraints = value + gain, constraints + more
            points.append(point)
        compiled = Compiled(cp.Problem(cp.Maximize(value), [*constraints, balance == 0]))
        options = {"mip_abs_gap": _GAP, "mip_rel_gap": 0.5}
        own_settings = Settings(options=options, deadline=settings.deadline, strict=True)
        outcome = compiled.store(run_highs(compiled.program(own_settings), own_settings))
        if outcome.hit_limit:
            raise OutOfTime
        if outcome.optimal:
            point = np.concatenate([each.value for each in points])
            found = self._worse([self._ascend(point)])
            if found or outcome.value <= 10 * ROW_TOLERANCE:
                return found
        raise SolveError("HiGHS could not settle which scenario is worst for the second stage.")


def farthest(sets: Sequence[UncertaintySet], direction: np.ndarray) -> np.ndarray:
    """The joint member of the sets that lies farthest along a direction."""
    parts = np.split(direction, np.cumsum([own._size for own in sets])[:-1])
    pairs = zip(sets, parts, strict=True)
    return np.concatenate([own._maximize(Pattern.full(1, own._size), y)[1] for own, y in pairs])
