"""Certifying a risk for one shape of set, on rows that had no part in choosing it."""

from __future__ import annotations

from typing import Any, NamedTuple

import cvxpy as cp

from rocvx._cvxpy import Snapshot
from rocvx.errors import DataError, EmptySetError
from rocvx.fitting import guarantees
from rocvx.fitting.shape import Recipe
from rocvx.inspection.observations import Observations
from rocvx.modelling.model import Model
from rocvx.selection.radius_path import RadiusPath, failures
from rocvx.selection.risk_curve import RiskCurve
from rocvx.solving.outcome import Outcome

_CERTIFYING_SHARE = 0.6


class Uncertified(DataError):
    """No candidate passed its test."""


class Study(NamedTuple):
    """What tuning needs. Only `certify` may look at `held_out`."""

    model: Model
    training: Observations
    held_out: Observations
    target: float
    confidence: float
    solver_options: dict[str, Any]

    @property
    def allowed_failures(self) -> int:
        return guarantees.allowed_failures(len(self.held_out), self.target, self.confidence)


class Certificate(NamedTuple):
    path: RadiusPath
    radius: float
    outcome: Outcome
    failures: int
    solution: Snapshot


def plan(
    model: Model,
    rows: Observations,
    violation: float,
    confidence: float,
    split: str,
    seed: int | None,
    solver_options: dict[str, Any],
) -> Study:
    target = guarantees.probability(violation, "violation")
    confidence = guarantees.probability(confidence, "confidence")
    count = guarantees.certifying_rows(len(rows), _CERTIFYING_SHARE, target, confidence)
    training, held_out = rows.split(count, split, seed)
    return Study(model, training, held_out, target, confidence, solver_options)


def certify(study: Study, recipe: Recipe) -> Certificate:
    """Test radii from safe to bold, and stop at the first that fails.

    Only the first unsafe candidate can be the first wrongly passed, so the whole sequence errs no
    more often than one test. The last solution that passed is left in the variables.
    """
    path = RadiusPath(study.model, recipe, study.training, study.solver_options)
    count, allowed = len(study.held_out), study.allowed_failures
    best, failed, status = None, None, "infeasible"
    for radius in RiskCurve(path, study.training).candidates(study.target):
        try:
            outcome, instance = path.solve(radius)
        except EmptySetError:
            break
        status = outcome.status
        if status != cp.OPTIMAL:  # skipping is fair: the held-out rows had no part in it
            continue
        if (failed := failures(instance, outcome, study.held_out)) > allowed:
            break
        best = Certificate(path, radius, outcome, failed, Snapshot(study.model.variables))
    if best:
        best.solution.restore()
        return best
    claim = (
        f"Could not certify a violation of {study.target:.4g} at confidence {study.confidence:.4g}"
    )
    if failed is None:
        raise Uncertified(
            f"{claim}: the model is {status} at every radius. Try rx.diagnose(problem)."
        )
    bound = guarantees.upper_bound(failed, count, study.confidence)
    raise Uncertified(
        f"{claim}. The best risk reached, by the safest solution, was {failed / count:.2%} "
        f"on {count} held-out rows (upper bound {bound:.2%}). Relax the model or the target."
    )
