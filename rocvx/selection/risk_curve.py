"""The trade-off between cost and risk along one family of sets, seen on the training rows."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import cvxpy as cp
import numpy as np
from scipy.special import ndtri

from rocvx.errors import EmptySetError
from rocvx.inspection.observations import Observations
from rocvx.selection.radius_path import RadiusPath, failures

_SEARCH_STEPS = 12
_FINE_STEPS = 24
_LEVELS = (0.5, 1.0, 1.5)  # multiples of the target: averaging over them steadies the ranking


class Probe(NamedTuple):
    """An unbounded model has risk 1. One that is infeasible or failed has cost inf and risk 0."""

    radius: float
    cost: float
    risk: float


class RiskCurve:
    """Solves at the radii that a question needs, and keeps what it has seen."""

    def __init__(self, path: RadiusPath, rows: Observations) -> None:
        self._path, self._rows = path, rows
        self._widest = float(np.max(path.covering([1.0])[0]))
        self._probes = [self._probe(radius) for radius in sorted({0.0, self._widest})]

    def _probe(self, radius: float) -> Probe:
        try:
            outcome, instance = self._path.solve(radius)
        except EmptySetError:  # too small to meet the sets that it is intersected with
            return Probe(radius, -np.inf, 1.0)
        if outcome.status == cp.OPTIMAL:
            risk = failures(instance, outcome, self._rows) / len(self._rows)
            return Probe(radius, self._path.model.sense * outcome.value, risk)
        unbounded = outcome.status in (cp.UNBOUNDED, cp.UNBOUNDED_INACCURATE)
        unbounded |= radius == 0 and outcome.status != cp.INFEASIBLE
        return Probe(radius, -np.inf, 1.0) if unbounded else Probe(radius, np.inf, 0.0)

    def _bracket(self, level: float) -> tuple[Probe, Probe]:
        """The last probe above a level of risk, and the next one."""
        bold = max((i for i, probe in enumerate(self._probes) if probe.risk > level), default=-1)
        return self._probes[max(bold, 0)], self._probes[min(bold + 1, len(self._probes) - 1)]

    def _share(self, bold: Probe, safe: Probe, level: float) -> float:
        """How far from `bold` to `safe` the level lies. Normal scores make risk nearly linear."""
        floor = 0.3 / len(self._rows)
        above, wanted, below = ndtri(np.clip([bold.risk, level, safe.risk], floor, 1 - floor))
        return float((above - wanted) / (above - below)) if above > below else 1.0

    def crossing(self, level: float) -> Probe:
        """The radius and cost at a level of risk; cost inf if no feasible radius gets there."""
        for _ in range(_SEARCH_STEPS):
            bold, safe = self._bracket(level)
            solved = np.isfinite([bold.cost, safe.cost]).all()
            close = solved and bold.risk - safe.risk <= max(0.6 * level, 2 / len(self._rows))
            if close or safe.radius - bold.radius <= (0.02 if solved else 0.002) * safe.radius:
                break
            share = np.clip(self._share(bold, safe, level), 0.2, 0.8) if solved else 0.5
            self._probes.append(self._probe(bold.radius + share * (safe.radius - bold.radius)))
            self._probes.sort()
        bold, safe = self._bracket(level)
        if safe.risk > level:
            return Probe(safe.radius, np.inf, level)
        if not np.isfinite([bold.cost, safe.cost]).all():
            return safe
        share = self._share(bold, safe, level)
        return Probe(*((1 - share) * np.array(bold) + share * np.array(safe)))

    def score(self, target: float) -> tuple[int, float]:
        """Lower is better: the levels out of reach, then the mean cost at the others."""
        costs = [self.crossing(min(target * k, (1 + target) / 2)).cost for k in _LEVELS]
        reached = [cost for cost in costs if np.isfinite(cost)]
        lowest = min((probe.risk for probe in self._probes if np.isfinite(probe.cost)), default=2.0)
        return len(costs) - len(reached), float(np.mean(reached)) if reached else lowest

    def candidates(self, target: float) -> Iterator[float]:
        """Radii from safe to bold, closely spaced where the risk nears the target."""
        near, safe = self.crossing(target).radius, self.crossing(target / 4).radius
        step = max((safe - near) / _FINE_STEPS, 0.004 * safe)
        radii = {0.0, *(probe.radius for probe in self._probes if probe.radius > near)}
        radii |= {2 * self._widest, 4 * self._widest, *(safe * 1.03 ** (k * k) for k in range(6))}
        radius = safe
        while radius > 0:
            radii.add(radius)
            step *= 1.0 if radius > near else 1.1
            radius -= step
        # The sets are nested, so all radii beyond an infeasible one are infeasible.
        feasible = max((p.radius for p in self._probes if p.cost < np.inf), default=0.0)
        limit = min((p.radius for p in self._probes if p.radius > feasible), default=np.inf)
        return (float(radius) for radius in sorted(radii, reverse=True) if radius < limit)
