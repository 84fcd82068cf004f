"""Fitting a set's deviations to the decision: short where protection is dear, long where cheap."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from rocvx.selection.shapes.margins import Margins

_FOLDS = 5
_PENALTIES = (0.1, 0.5, 2.5)  # on the squared log factors, over the observations in the tail
_TAIL = 2.5  # times the target: the mean of so large a tail lies near the target's quantile
_POWER = 8  # of the norm that stands for the largest over the rows, so that near misses count too
_LARGEST_FACTOR = 5.0
_FEWEST_FAILURES = 4  # expected among the observations at the target


class Learned(NamedTuple):
    """Factors on the deviations, and the share of the protection's cost that they save.

    `factors` has an array for each set, by direction and axis. `saving` is cross-validated, and
    `optimism` is how much more the training observations themselves would claim.
    """

    factors: list[np.ndarray]
    saving: float
    optimism: float


def learn_factors(margins: Margins, target: float, symmetric: bool) -> Learned | None:
    """Minimise the cost of the margins at an equal CVaR of the largest share of one that is used.

    A ridge penalty holds the factors near 1, and cross-validation chooses its weight.
    """
    used, problem = margins.used, _Problem(margins, target, symmetric)
    if target * len(used) < _FEWEST_FAILURES:
        return None
    fold = np.arange(len(used)) % _FOLDS
    unchanged = problem.level(problem.needed(problem.start, used))
    levels = []
    for penalty in _PENALTIES:
        needed = [
            problem.needed(problem.fit(used[fold != k], penalty), used[fold == k])
            for k in range(_FOLDS)
        ]
        levels.append(problem.level(np.concatenate(needed)))
    if not min(levels) < unchanged:
        return None
    logs = problem.fit(used, _PENALTIES[int(np.argmin(levels))])
    claimed = problem.level(problem.needed(logs, used))
    optimism = max(min(levels) - claimed, 0.0) / unchanged
    return Learned(problem.factors(logs), 1 - min(levels) / unchanged, optimism)


class _Problem:
    """The search over the logarithms of the factors, all in one vector."""

    def __init__(self, margins: Margins, target: float, symmetric: bool) -> None:
        self._margins, self._target, self._sides = margins, target, 1 if symmetric else 2
        self._shares = margins.costs / margins.costs.sum()
        widths = [exposure.shape[2] for exposure in margins.exposures]
        self._cuts, self.start = (
            np.cumsum(widths[:-1], dtype=int),
            np.zeros(self._sides * sum(widths)),
        )
        self._supports = margins.supports(self.factors(self.start))[0]

    def factors(self, logs: np.ndarray) -> list[np.ndarray]:
        both = np.repeat(np.exp(logs).reshape(self._sides, -1), 2 // self._sides, axis=0)
        return np.split(both, self._cuts, axis=1)

    def _relative(self, supports: np.ndarray, rows: int) -> np.ndarray:
        """Each margin against its present size, at the radius that keeps their cost as it is.

        The margins of the rows that do not bind are set by the others, and are taken to stay.
        """
        growth = supports / self._supports
        return np.concatenate([growth / (self._shares @ growth), np.ones(rows - len(growth))])

    def needed(self, logs: np.ndarray, used: np.ndarray) -> np.ndarray:
        """For each observation, the multiple of the present cost at which it would be met."""
        supports = self._margins.supports(self.factors(logs))[0]
        return (used / self._relative(supports, used.shape[1])).max(axis=1)

    def level(self, needed: np.ndarray) -> float:
        """The multiple that meets the target, averaged over nearby targets to steady it."""
        risks = np.minimum(self._target * np.linspace(0.4, 1.8, 15), (1 + self._target) / 2)
        return float(np.quantile(needed, 1 - risks).mean())

    def fit(self, used: np.ndarray, penalty: float) -> np.ndarray:
        tail = min(math.ceil(_TAIL * self._target * len(used)), len(used) // 2)
        limit = math.log(_LARGEST_FACTOR)
        return minimize(
            self._loss,
            self.start,
            (used**_POWER, tail, penalty / tail),
            jac=True,
            method="L-BFGS-B",
            bounds=[(-limit, limit)] * len(self.start),
            options={"maxiter": 30, "ftol": 1e-5},
        ).x

    def _loss(
        self, logs: np.ndarray, powers: np.ndarray, tail: int, ridge: float
    ) -> tuple[float, np.ndarray]:
        """The mean logarithm of the tail of `needed`, smoothed and penalised, and its gradient."""
        supports, parts = self._margins.supports(self.factors(logs))
        relative = self._relative(supports, powers.shape[1])
        weights = relative**-_POWER
        sums = powers @ weights + 1e-30
        worst = np.argpartition(sums, -tail)[-tail:]
        # At the optimum, each row's share of the cost is its share of the blame for the tail.
        blame = ((1 / sums[worst]) @ powers[worst] * weights / tail)[: len(supports)]
        slope = blame.sum() * self._shares * relative[: len(supports)] - blame
        gradient = np.hstack([(slope / supports) @ part for part in parts])
        gradient = gradient.ravel() if self._sides == 2 else gradient.sum(axis=0)
        loss = np.log(sums[worst]).mean() / _POWER + ridge * logs @ logs
        return float(loss), gradient + 2 * ridge * logs
