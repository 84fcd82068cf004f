"""The trade-off between cost and risk along one family of sets, on the training observations."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from rocvx.errors import EmptySetError
from rocvx.inspection.observations import Observations
from rocvx.selection.radius_path import RadiusPath

_SEARCH_STEPS = 12
_FINE_STEPS = 24
_LEVELS = (0.5, 1.0, 1.5)  # multiples of the target: averaging over them steadies the ranking
_FEW_FAILURES = 5  # with fewer expected on the training observations, they locate the radius badly


class Trial(NamedTuple):
    """One radius on the curve. An unbounded model has risk 1.

    Without a solution the cost is inf and the risk 0, and `infeasible` tells a model that has none
    from a solver that found none.
    """

    radius: float
    cost: float
    risk: float
    infeasible: bool = False


class Score(NamedTuple):
    """Lower is better: the levels of risk that no radius attains, then the cost at the others."""

    unattained: int
    cost: float


UNSCORED = Score(len(_LEVELS) + 1, np.inf)


class RiskCurve:
    """Solves at the radii that a question needs, and keeps what it has seen."""

    def __init__(
        self, path: RadiusPath, rows: Observations, judged_on: Observations | None = None
    ) -> None:
        """`rows` are those that the sets were fitted to, and by default those that measure risk."""
        self._path, self._rows = path, judged_on or rows
        self._widest = float(np.max(path.sets.covering(path.model, rows, [1.0])[0]))
        self._trials = [self._trial(radius) for radius in sorted({0.0, self._widest})]

    def _trial(self, radius: float) -> Trial:
        try:
            solved = self._path.solve(radius)
        except EmptySetError:  # too small to meet the sets that it is intersected with
            return Trial(radius, -np.inf, 1.0)
        outcome = solved.outcome
        if outcome.has_point:
            risk = solved.on(self._rows).total / len(self._rows)
            return Trial(radius, self._path.model.sense * outcome.value, risk)
        # Without an answer at radius 0, the search must still go on above it.
        if outcome.unbounded or (radius == 0 and not outcome.infeasible):
            return Trial(radius, -np.inf, 1.0)
        return Trial(radius, np.inf, 0.0, outcome.infeasible)

    def _bracket(self, level: float) -> tuple[Trial, Trial]:
        """The last trial above a level of risk, and the next one."""
        trials = self._trials
        last = max((i for i, trial in enumerate(trials) if trial.risk > level), default=-1)
        return trials[max(last, 0)], trials[min(last + 1, len(trials) - 1)]

    def _share(self, low: Trial, high: Trial, level: float) -> float:
        """How far from `low` to `high` the level lies. Normal scores make risk nearly linear."""
        floor = 0.3 / len(self._rows)
        above, wanted, below = ndtri(np.clip([low.risk, level, high.risk], floor, 1 - floor))
        return float((above - wanted) / (above - below)) if above > below else 1.0

    def crossing(self, level: float) -> Trial:
        """The radius and cost at a level of risk; cost inf if no feasible radius gets there."""
        for _ in range(_SEARCH_STEPS):
            low, high = self._bracket(level)
            solved = np.isfinite([low.cost, high.cost]).all()
            close = solved and low.risk - high.risk <= max(0.6 * level, 2 / len(self._rows))
            narrow = high.radius - low.radius <= (0.02 if solved else 0.002) * high.radius
            if close or narrow or self._path.solving.settings.expired:
                break
            share = np.clip(self._share(low, high, level), 0.2, 0.8) if solved else 0.5
            self._trials.append(self._trial(low.radius + share * (high.radius - low.radius)))
            self._trials.sort()
        low, high = self._bracket(level)
        if high.risk > level:
            return Trial(high.radius, np.inf, level)
        if not np.isfinite([low.cost, high.cost]).all():
            return high
        share = self._share(low, high, level)
        return Trial(*((1 - share) * np.array(low[:3]) + share * np.array(high[:3])))

    def score(self, target: float) -> Score:
        """The cost near the target. Where no level is attained, the lowest risk stands for it."""
        costs = [self.crossing(min(target * k, (1 + target) / 2)).cost for k in _LEVELS]
        if self._path.solving.settings.expired:
            return UNSCORED
        attained = [cost for cost in costs if np.isfinite(cost)]
        lowest = min((t.risk for t in self._trials if np.isfinite(t.cost)), default=2.0)
        return Score(len(costs) - len(attained), float(np.mean(attained)) if attained else lowest)

    def candidates(self, target: float) -> list[float]:
        """Falling radii, closely spaced where the risk nears the target."""
        near, safe = self.crossing(target).radius, self.crossing(target / 4).radius
        step = max((safe - near) / _FINE_STEPS, 0.004 * safe)
        radii = {0.0, *(trial.radius for trial in self._trials if trial.radius > near)}
        radii |= {2 * self._widest, 4 * self._widest, *(safe * 1.03 ** (k * k) for k in range(6))}
        if target * len(self._rows) < _FEW_FAILURES:  # the safe radius may lie far above theirs
            radii |= {*(safe * 1.05 ** np.arange(30)), *(self._widest * 2.0 ** np.arange(3, 6))}
        radius = safe
        while radius > 0:
            radii.add(radius)
            step *= 1.0 if radius > near else 1.1
            radius -= step
        # The sets are nested, so all radii beyond an infeasible one are infeasible.
        limit = min((t.radius for t in self._trials if t.infeasible and t.radius), default=np.inf)
        return [float(radius) for radius in sorted(radii, reverse=True) if radius < limit]
