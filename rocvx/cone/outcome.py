"""The result of a solve, and what its status means."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import cvxpy as cp
import numpy as np

from rocvx.errors import RocvxError

SOLVED = (cp.OPTIMAL, cp.OPTIMAL_INACCURATE)
INFEASIBLE = (cp.INFEASIBLE, cp.INFEASIBLE_INACCURATE)
UNBOUNDED = (cp.UNBOUNDED, cp.UNBOUNDED_INACCURATE)

Units = Callable[[], dict[int, np.ndarray]]
"""Gives, by a variable's id, the size that the solver's tolerance on each entry is relative to."""


class SolveError(RocvxError, cp.SolverError):
    """No solver gave an answer that passed the check."""


@dataclass(frozen=True)
class Outcome:
    """The result of a solve. Where there is a point, the variables hold it.

    Attributes
    ----------
    status : str
        One of CVXPY's statuses. Ask the properties below, and do not compare it.
    value : float or None
        The objective at the point; infinite if infeasible or unbounded; None if there is no point.
    duals : dict
        For each constraint's place, counted from 1, its dual values.
    stats : cvxpy.problems.problem.SolverStats or None
        What the solver reported.
    reason : str
        Full sentences for the user, where the status needs them.
    bound : float or None
        What the objective is proved not to beat, where a search stopped short of the optimum.
    units : callable or None
        See `Units`.
    verified : bool
        Whether the backend measured the affine certain constraints, which the check then trusts.
    """

    status: str
    value: Any = None
    duals: dict[int, list[Any]] = field(default_factory=dict)
    stats: Any = None
    reason: str = ""
    bound: float | None = None
    units: Units | None = field(default=None, repr=False, compare=False)
    verified: bool = False

    @property
    def optimal(self) -> bool:
        """Solved, to full accuracy."""
        return self.status == cp.OPTIMAL

    @property
    def solved(self) -> bool:
        """Solved, perhaps to less than full accuracy."""
        return self.status in SOLVED

    @property
    def infeasible(self) -> bool:
        """No point meets the constraints."""
        return self.status in INFEASIBLE

    @property
    def unbounded(self) -> bool:
        """Some point meets the constraints, and the objective improves without end."""
        return self.status in UNBOUNDED

    @property
    def hit_limit(self) -> bool:
        """A limit on time, iterations or nodes stopped the solve. It says nothing of the model."""
        return self.status == cp.USER_LIMIT

    @property
    def failed(self) -> bool:
        """The solvers gave no answer that can be used. It says nothing of the model."""
        return not (self.solved or self.infeasible or self.unbounded or self.hit_limit)

    @property
    def has_point(self) -> bool:
        """The variables hold a solution, or the best point found before a limit."""
        return self.solved or (self.hit_limit and self.value is not None)
