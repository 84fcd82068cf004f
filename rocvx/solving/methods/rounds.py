"""The loop that the methods share: solve a master, price what it leaves out, add that, repeat.

A master that leaves out rows or scenarios is a relaxation, and its optimum bounds the model's. One
that leaves out variables is a restriction, and its solution is safe. Either is the model's own
optimum once pricing finds nothing missing.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import replace

import cvxpy as cp
import numpy as np

from rocvx._cvxpy.state import Snapshot
from rocvx.cone.outcome import Outcome
from rocvx.cone.settings import Settings
from rocvx.counterpart.model import Model
from rocvx.solving.master import Master
from rocvx.solving.progress import note

TRIAL_SHARE = 0.5
"""Of the whole counterpart's estimated cost: what a method that does not insist may spend."""

PATIENCE = 0.25
"""The usual `Rounds.patience`. It leaves most of the time for a safe point, and then for rounds."""


class GiveUp(Exception):
    """The rounds cannot settle the model, or no longer pay. It is left to its counterpart."""


class OutOfTime(Exception):
    """A limit stopped a step other than the master's solve."""


def with_worst_objective(model: Model, outcome: Outcome) -> Outcome:
    """A master may only estimate an uncertain objective. Give its true worst case instead."""
    worst = model.worst_objective() if outcome.has_point else None
    return outcome if worst is None else replace(outcome, value=worst)


class Rounds(ABC):
    """One solve by rounds. A method writes `solve` and `price`, and calls `run`.

    `run` reads the master's status, and keeps the bound and the best safe point for a time limit.

    Attributes
    ----------
    is_relaxation, is_restriction : bool
        What the master now is. One with artificial bounds, say, is neither.
    patience : float or None
        The share of a time limit after which, without a safe point, `seek_safe_point` is called.
    most_rounds : float
        After these, the model is left to its counterpart.
    count : int
        The rounds so far.
    bound : float or None
        What the objective is proved not to beat.
    """

    is_relaxation, is_restriction = True, False
    patience: float | None = None
    most_rounds: float = math.inf

    def __init__(self, model: Model) -> None:
        self.model, self.count = model, 0
        self.bound: float | None = None
        self._safe: tuple[Outcome, Snapshot] | None = None

    @abstractmethod
    def solve(self, settings: Settings) -> Outcome:
        """Solve the master as it now stands."""

    @abstractmethod
    def price(self, outcome: Outcome, settings: Settings) -> Outcome | None:
        """Add what the solved master lacks, and give None; or else give the final outcome.

        The variables must then hold its point.
        """

    def widen(self, outcome: Outcome, settings: Settings) -> bool:
        """Change a master that has no solution to price, as a relaxation that is unbounded.

        False says that its outcome holds for the model too.
        """
        raise GiveUp

    def salvage(self, outcome: Outcome) -> None:
        """`offer` the point at which a limit stopped the master, if it is safe."""
        if self.is_restriction:
            self.offer(outcome)

    def seek_safe_point(self, settings: Settings) -> Outcome | None:
        """Look for a point to `offer`, in case the time runs out. It may end the solve."""
        raise NotImplementedError

    @property
    def safe_value(self) -> float | None:
        """The objective at the best safe point so far."""
        return self._safe[0].value if self._safe else None

    def improves(self, value: float) -> bool:
        """Whether a safe point with this objective would be the best so far."""
        return self._safe is None or self.model.sense * (value - self._safe[0].value) < 0

    def offer(self, outcome: Outcome) -> None:
        """The variables hold a point that meets every row, and is no worse than `outcome.value`."""
        if outcome.has_point and self.improves(outcome.value):
            self._safe = outcome, Snapshot(self.model.variables)

    def prove(self, bound: float | None) -> None:
        """No solution of the model beats `bound`."""
        known = [value for value in (self.bound, bound) if value is not None]
        self.bound = max(known, key=lambda value: self.model.sense * value, default=None)

    def run(self, settings: Settings) -> Outcome | None:
        """The outcome, or None where the counterpart must settle the model."""
        try:
            if self.patience is not None and math.isfinite(settings.deadline):
                early = self._rounds(settings.within(self.patience * settings.remaining))
                if not early.hit_limit:
                    return early
                brief = settings.within(settings.remaining / 2)
                if not early.has_point and (final := self.seek_safe_point(brief)):
                    return final
            return self._rounds(settings)
        except GiveUp:
            return None

    def _rounds(self, settings: Settings) -> Outcome:
        while not settings.expired:
            if self.count >= self.most_rounds:
                raise GiveUp
            self.count += 1
            outcome = self.solve(settings)
            try:
                if final := self._follow(outcome, settings):
                    return final
            except OutOfTime:
                return self._at_limit(outcome)
            note(self._progress())
        return self._at_limit(Outcome(cp.USER_LIMIT))

    def _progress(self) -> str:
        figures = {"bound": self.bound, "best safe": self.safe_value}
        known = [f"{name} {value:.6g}" for name, value in figures.items() if value is not None]
        if self.bound is not None and (safe := self.safe_value):
            known.append(f"gap {abs(1 - self.bound / safe):.2%}")
        return ", ".join([f"round {self.count}", *known])

    def _follow(self, outcome: Outcome, settings: Settings) -> Outcome | None:
        """The model's outcome, if the master's settles it."""
        if outcome.hit_limit:
            self.prove(outcome.bound if self.is_relaxation else None)
            if outcome.has_point:
                self.salvage(outcome)
            raise OutOfTime
        if outcome.solved:
            self.prove(outcome.value if self.is_relaxation and outcome.optimal else None)
            if self.is_restriction:
                self.offer(outcome)
            return self.price(outcome, settings)
        is_proof = self.is_relaxation and outcome.status == cp.INFEASIBLE
        is_proof |= self.is_restriction and outcome.status == cp.UNBOUNDED
        return outcome if is_proof or not self.widen(outcome, settings) else None

    def _at_limit(self, latest: Outcome) -> Outcome:
        if self._safe is None:
            return Outcome(cp.USER_LIMIT, stats=latest.stats, bound=self.bound)
        outcome, point = self._safe
        point.restore()
        return replace(outcome, status=cp.USER_LIMIT, bound=self.bound, duals={}, reason="")


class Portion(ABC):
    """As much of one group's counterpart as a lazy master holds.

    Attributes
    ----------
    terms, whole_terms : float
        About how many nonzeros it now gives the solver, and how many the whole counterpart would.
    is_relaxation : bool
        False while it only estimates the rows, as a sample does. `grow` then says True.
    """

    terms: float
    whole_terms: float
    is_relaxation = True

    @abstractmethod
    def add_to(self, master: Master) -> None:
        """Give a new master the group's rows, by `master.add`."""

    @abstractmethod
    def grow(self, values: np.ndarray) -> bool:
        """Take in what the solution shows to be missing, given the value of each key.

        False says that the solution meets the whole rows; or that the master's objective is the
        true worst case there.
        """

    @abstractmethod
    def widen(self) -> bool:
        """Take in more with no solution to go by, as the master has none. False if whole."""
