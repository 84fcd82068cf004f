"""Certifying a risk for one shape of set, on observations that had no part in choosing it."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rocvx._cvxpy import Snapshot
from rocvx.cone.outcome import Outcome
from rocvx.counterpart.model import Model
from rocvx.errors import DataError
from rocvx.fitting import guarantees
from rocvx.fitting.shape import Recipe
from rocvx.inspection.observations import Observations
from rocvx.selection.radius import RadiusPath, RiskCurve, Solving
from rocvx.selection.refitting import FittedSets

_CERTIFYING_SHARE = 0.6
_STRICT_TEST = 0.4  # of the target: a test that allows a lower rate of failures lacks observations
_MUCH = 0.3  # of the protection that meets the target on all the observations


class Uncertified(DataError):
    """No candidate passed its test. `status` is what `compare`'s table says of it."""

    status = "uncertified"


class OutOfTime(Uncertified):
    """The time limit ran out before a candidate was tested."""

    status = "user_limit"


class Study(NamedTuple):
    """What tuning needs. Nothing that shapes a candidate may look at `held_out`."""

    model: Model
    training: Observations
    held_out: Observations
    target: float
    confidence: float
    solving: Solving

    @property
    def allowed_failures(self) -> int:
        return guarantees.allowed_failures(len(self.held_out), self.target, self.confidence)

    def path(self, sets: FittedSets) -> RadiusPath:
        return RadiusPath(self.model, sets, self.solving)

    def curve(self, sets: FittedSets) -> RiskCurve:
        return RiskCurve(self.path(sets), self.training)


class Certificate(NamedTuple):
    """The last candidate that passed. `finished` is false if time ran out before one failed."""

    radius: float
    outcome: Outcome
    failures: int
    solution: Snapshot
    finished: bool = True


def plan(
    model: Model,
    rows: Observations,
    violation: float,
    confidence: float,
    split: str,
    seed: int | None,
    solving: Solving,
) -> Study:
    """Check the request, and set the certifying observations aside."""
    target = guarantees.probability(violation, "violation")
    confidence = guarantees.probability(confidence, "confidence")
    count = guarantees.certifying_rows(len(rows), _CERTIFYING_SHARE, target, confidence)
    training, held_out = rows.split(count, split, seed)
    return Study(model, training, held_out, target, confidence, solving)


def certify(study: Study, path: RadiusPath) -> Certificate:
    """Test falling radii, and stop at the first that fails.

    Only the first unsafe candidate can be the first wrongly passed, so the whole sequence errs no
    more often than one test. The last solution that passed is left in the variables.
    """
    best, failed, unsolved = None, None, []
    for radius, solved in path.descend(RiskCurve(path, study.training).candidates(study.target)):
        if solved.outcome.has_point:
            if (failed := solved.on(study.held_out).total) > study.allowed_failures:
                break
            best = Certificate(radius, solved.outcome, failed, Snapshot(study.model.variables))
        else:  # skipping is fair: the held-out observations had no part in it
            unsolved.append(solved.outcome)
        if study.solving.settings.expired:
            best = best and best._replace(finished=False)
            break
    if best is None:
        raise _refusal(study, failed, unsolved)
    best.solution.restore()
    return best


def _refusal(study: Study, failed: int | None, unsolved: list[Outcome]) -> Uncertified:
    claim = (
        f"Could not certify a violation of {study.target:.4g} at confidence {study.confidence:.4g}"
    )
    if failed is not None:
        count = len(study.held_out)
        bound = guarantees.upper_bound(failed, count, study.confidence)
        return Uncertified(
            f"{claim}. The best risk reached, by the safest solution, was {failed / count:.2%} "
            f"on {count} held-out rows (upper bound {bound:.2%}). Relax the model or the target."
        )
    if study.solving.settings.expired or any(outcome.hit_limit for outcome in unsolved):
        return OutOfTime(f"{claim}: the solver's limit came before any solution. Raise the limit.")
    if broken := next((outcome for outcome in unsolved if outcome.failed), None):
        return Uncertified(f"{claim}: the solver gave no solution at any radius. {broken.reason}")
    statuses = " or ".join(dict.fromkeys(outcome.status for outcome in unsolved)) or "infeasible"
    return Uncertified(
        f"{claim}: the model is {statuses} at every radius. Try rx.diagnose(problem)."
    )


def scarcity_note(study: Study, path: RadiusPath, found: Certificate, rows: Observations) -> str:
    """A sentence if more observations would buy a much cheaper solution. Changes the variables."""
    count, allowed = len(study.held_out), study.allowed_failures
    if allowed > _STRICT_TEST * study.target * count or not found.finished:
        return ""
    # The solution is chosen by now, so the held-out observations may be looked at.
    curve = RiskCurve(path, study.training, judged_on=rows)
    nominal, enough = curve.crossing(1.0).cost, curve.crossing(study.target).cost
    if study.model.sense * found.outcome.value - enough < _MUCH * (enough - nominal):
        # So few observations may have spoilt the shape too. A box has the least to get wrong.
        box = FittedSets.fit(study.model, rows, Recipe(axes="identity", norm=np.inf), quiet=True)
        box = replace(box, ambiguous=path.sets.ambiguous)
        enough = min(enough, RiskCurve(study.path(box), rows).crossing(study.target).cost)
    if not np.isfinite([nominal, enough]).all() or enough <= nominal:
        return ""
    if study.model.sense * found.outcome.value - enough < _MUCH * (enough - nominal):
        return ""
    return (
        f"More rows would buy a much cheaper solution. With {len(rows)} rows, the certificate "
        f"allows {allowed} failures among {count}, and the objective is {found.outcome.value:.4g}; "
        f"a solution that fails on {study.target:.3g} of these rows has about "
        f"{study.model.sense * enough:.4g}. About {round(50 / study.target, -1):.0f} rows would "
        "close most of that gap; a higher violation or a lower confidence narrows it too."
    )
