"""The D-norm and the budget norm, each the dual of the other."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Real

import cvxpy as cp
import numpy as np

from rocvx.algebra.rows import Rows
from rocvx.errors import SetError
from rocvx.sets.norms.base import Norm
from rocvx.sets.norms.corners import budget_corners
from rocvx.sets.norms.exposure import Exposure


@dataclass(frozen=True, repr=False)
class _Budgeted(Norm):
    gamma: float

    def __post_init__(self) -> None:
        gamma = self.gamma
        if isinstance(gamma, bool) or not isinstance(gamma, Real) or not 1 <= gamma < np.inf:
            raise SetError(
                f"gamma of {type(self).__name__} must be a number from 1 to the dimension; got "
                f"{gamma!r}. The Budget set takes any gamma from 0."
            )

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.gamma:g})"

    def _check(self, dimension: int) -> None:
        if self.gamma > dimension:
            raise SetError(f"gamma of {self!r} must not exceed the set's dimension, {dimension}.")

    def _weights(self, width: int) -> np.ndarray:
        """1, ..., 1, the fraction of gamma, 0, ..., 0."""
        return np.clip(self.gamma - np.arange(width), 0.0, 1.0)


class DNorm(_Budgeted):
    """The ⌊Γ⌋ largest magnitudes, plus (Γ − ⌊Γ⌋) of the next. A larger Γ gives a *smaller* ball.

    Parameters
    ----------
    gamma : float
        Γ, from 1 (the ℓ∞ norm) to the dimension (the ℓ1 norm). It may be fractional.

    Raises
    ------
    SetError
        If `gamma` is below 1. A set raises it if `gamma` exceeds the set's dimension.

    Examples
    --------
    >>> import rocvx as rx
    >>> rx.Symmetric([0, 0], 1, norm=rx.DNorm(1.25)).support([1, 1])
    1.6
    """

    def _length(self, z: np.ndarray) -> np.ndarray:
        z.sort(axis=1)
        return z @ self._weights(z.shape[1])[::-1].copy()

    def _align(self, t: np.ndarray) -> np.ndarray:
        # The ball's corners are the unit vectors and the all-ones vector over gamma.
        spread = t.sum(axis=1) / self.gamma > t.max(axis=1)
        return np.where(
            spread[:, None], 1 / self.gamma, np.arange(t.shape[1]) == t.argmax(axis=1)[:, None]
        )

    def _budget(self, dimension: int) -> float | None:
        return 1 if self.gamma >= dimension else dimension if self.gamma == 1 else None

    def _corners(self, rises: np.ndarray, falls: np.ndarray, limit: int) -> np.ndarray | None:
        if self._budget(int((rises | falls).sum())) is not None:
            return super()._corners(rises, falls, limit)
        box, axes = (budget_corners(rises, falls, gamma, limit) for gamma in (np.inf, 1))
        if box is None or axes is None:
            return None
        found = np.vstack([axes, box[np.abs(box).sum(axis=1) > self.gamma] / self.gamma])
        return found if len(found) <= limit else None

    def _dual(self, exposure: Exposure) -> Rows:
        if self.gamma == 1:
            return exposure.total()
        program, pattern = exposure.program, exposure.coefficients
        t, bound = exposure.value(), program.variables(pattern.size)
        program.nonpositive(t - bound.take(pattern.row))
        program.nonpositive(t.collect(pattern.row, pattern.size).scale(1 / self.gamma) - bound)
        return bound

    def _expression(self, z: cp.Expression) -> cp.Expression:
        level = cp.Variable((z.shape[0], 1), nonneg=True)
        excess = cp.pos(cp.abs(z) - level @ np.ones((1, z.shape[1])))
        return self.gamma * cp.sum(level) + cp.sum(excess)


class BudgetNorm(_Budgeted):
    """max(‖z‖∞, ‖z‖₁/Γ). Its unit ball is the Bertsimas–Sim set, and *grows* with Γ.

    Parameters
    ----------
    gamma : float
        Γ, from 1 (the ℓ1 norm) to the dimension (the ℓ∞ norm). It may be fractional.

    Raises
    ------
    SetError
        If `gamma` is below 1. A set raises it if `gamma` exceeds the set's dimension.

    Examples
    --------
    >>> import rocvx as rx
    >>> rx.Symmetric([0, 0], 1, norm=rx.BudgetNorm(1.25)).support([1, 1])
    1.25
    """

    def _length(self, z: np.ndarray) -> np.ndarray:
        return np.maximum(z.max(axis=1, initial=0.0), z.sum(axis=1) / self.gamma)

    def _align(self, t: np.ndarray) -> np.ndarray:
        z = np.empty_like(t)
        np.put_along_axis(z, np.argsort(-t, axis=1), self._weights(t.shape[1])[None], axis=1)
        return z

    def _budget(self, dimension: int) -> float:
        return min(self.gamma, max(dimension, 1))

    def _dual(self, exposure: Exposure) -> Rows:
        program, size = exposure.program, exposure.coefficients.size
        binding = exposure.coefficients.counts > self.gamma
        loose = exposure.only(~binding).total().collect(np.flatnonzero(~binding), size)
        exposure = exposure.only(binding)
        pattern = exposure.coefficients
        level = program.variables(pattern.size, nonneg=True)
        excess = program.variables(len(pattern.row), nonneg=True)
        exposure.at_most(excess + level.take(pattern.row))
        bound = level.scale(self.gamma) + excess.collect(pattern.row, pattern.size)
        return loose + bound.collect(np.flatnonzero(binding), size)

    def _expression(self, z: cp.Expression) -> cp.Expression:
        return cp.sum(cp.maximum(cp.norm(z, "inf", axis=1), cp.norm(z, 1, axis=1) / self.gamma))
