"""Certifying risks for one shape of set, on observations that had no part in choosing it.

There are two tests, and docs/mathematics.md proves both. In general, falling radii are tested in
turn. Where no decision multiplies the uncertainty, each service level has an order statistic of
its own, however the rows are coupled.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from rocvx._cvxpy.state import Snapshot
from rocvx.algebra.coefficients import Coefficients
from rocvx.cone.outcome import Outcome
from rocvx.errors import DataError, EmptySetError, UnsupportedError
from rocvx.fitting import guarantees
from rocvx.fitting.shape import Recipe
from rocvx.inspection.failures import can_fail, exposed
from rocvx.inspection.observations import Observations
from rocvx.selection.radius import RadiusPath, RiskCurve, aimed_path, search
from rocvx.selection.refitting import FittedSets
from rocvx.selection.study import Study
from rocvx.sets.base import UncertaintySet

_CERTIFYING_SHARE = 0.6  # of the observations; the others choose the shape
_STRICT_TEST = 0.4  # of the target: a test that allows a lower rate of failures lacks observations
_MUCH = 0.3  # of the protection that meets the target on all the observations
_AMPLE_FAILURES = 50  # expected at the target: with this many, the test costs little protection
_DOUBLINGS = 20  # of a radius of about one deviation
_PRECISION = 1e-13  # of the radius: a whole order statistic must not be rounded up to the next


class Uncertified(DataError):
    """No candidate passed its test. `status` is what `compare`'s table says of it."""

    def __init__(self, message: str, status: str = "uncertified") -> None:
        super().__init__(message)
        self.status = status


class Certificate(NamedTuple):
    """A solution that passed, over `sets` at their radii.

    `violation` and `upper` have, for each claim, the share of the held-out observations that fail
    it and its certified bound. `finished` is false if time ran out before a candidate failed.
    """

    sets: FittedSets
    outcome: Outcome
    violation: np.ndarray
    upper: np.ndarray
    solution: Snapshot
    finished: bool = True


class _FixedRows(NamedTuple):
    """The rows of one statement in which numbers alone multiply the uncertainty."""

    claim: int
    size: int
    terms: list[tuple[cp.Expression, UncertaintySet, np.ndarray, Coefficients]]

    def moves(self, rows: Observations) -> np.ndarray:
        """What each observation adds to each row."""
        total = np.zeros((len(rows), self.size))
        for uncertain, _, places, coefficients in self.terms:
            matrix = coefficients.matrix(coefficients.y.evaluate(), uncertain.size)
            total[:, places] += rows.tables[uncertain].values @ matrix.T
        return total

    def supports(self, shapes: Mapping[cp.Expression, UncertaintySet], radius: float) -> np.ndarray:
        """The most that the sets add to each row, which a robust solution therefore bears."""
        total = np.zeros(self.size)
        for uncertain, declared, places, coefficients in self.terms:
            try:
                fitted = declared._refitted(shapes[uncertain]._adjusted(None, radius))
            except EmptySetError:
                return total - np.inf
            total[places] += fitted._maximize(coefficients, coefficients.y.evaluate())[0]
        return total


def _fixed_rows(study: Study) -> list[_FixedRows]:
    """Every row that can fail, if the model suits order statistics; or else none."""
    model, fixed = study.model, []
    for group in exposed(model) if model.levels else []:
        if (
            not group.is_affine
            or group.is_equality
            or any(declared._is_ambiguous for declared in group.sets.values())
        ):
            return []
        for which, statement in enumerate(group.statements):
            form = group.form_of(which)
            terms = [
                (term.expression, statement.sets[term.expression], places, coefficients)
                for term, places, coefficients in model.parsed.coefficients(form)
            ]
            if not all(coefficients.is_constant.all() for *_, coefficients in terms):
                return []
            if terms:
                fixed.append(_FixedRows(study.claims.number(statement), form.size, terms))
    # One claim on many rows is cheaper under the general test, which sees the rows with slack.
    return fixed if len(study.claims.targets) > 1 or _are_single(fixed) else []


def _are_single(fixed: list[_FixedRows]) -> bool:
    """Whether each claim has exactly one row."""
    return 0 < len({rows.claim for rows in fixed}) == sum(rows.size for rows in fixed)


def needs_no_shape(study: Study) -> bool:
    """Whether each claim is on one fixed row, whose order statistic no shape can change."""
    return _are_single(_fixed_rows(study))


def _confidence_of_each(study: Study) -> float:
    """Order statistics share the chance of an error. A sequence of tests has only one to make."""
    shares = len(study.claims.targets) if _fixed_rows(study) else 1
    return study.confidence if shares == 1 else 1 - (1 - study.confidence) / shares


def prepared(study: Study) -> Study:
    """Check that the fitting observations can certify the claims, and set those aside that do."""
    model, claims, text = study.model, study.claims, ""
    if not (model.levels or can_fail(model)):
        raise UnsupportedError(
            "No observation can break this model, so there is no risk to certify: its uncertainty "
            "is all inside rx.nominal, or cancels. Leave rx.nominal off the constraints that are "
            "to hold. To measure a nominal plan, solve it, and call rx.evaluate on the problem "
            "without rx.nominal."
        )
    if (strictest := int(claims.targets.argmin())) < len(claims.levels):
        text = f"{claims.name(strictest)}, at confidence {study.confidence:g}"
        text += " for all the levels together," if len(claims.targets) > 1 else ","
    count = guarantees.certifying_rows(
        len(study.fitting), _CERTIFYING_SHARE, study.target, _confidence_of_each(study), claim=text
    )
    if needs_no_shape(study):
        return replace(study, held_out=study.fitting)
    return study.set_aside(count)


def certify(study: Study, sets: FittedSets) -> Certificate:
    """The cheapest solution over these shapes that passes. It is left in the variables."""
    confidence, count = _confidence_of_each(study), len(study.held_out)
    allowed = study.allowed_failures(confidence)
    # The bound at the observed count would flatter a candidate that was picked for that count.
    upper = guarantees.upper_bound(allowed, count, confidence)
    if fixed := _fixed_rows(study):
        path = RadiusPath(study, sets.along(_order_statistics(study, sets, fixed, allowed)))
        radii = [1.0]
    else:
        path = aimed_path(study, sets)
        radii = RiskCurve(path).candidates(study.target)
    best, failed, unsolved = None, None, []
    for radius, solved in path.descend(radii):
        if solved.outcome.has_point:
            failed = study.claims.failures(solved.on(study.held_out)).sum(axis=0)
            # Only the first unsafe candidate can be the first that is wrongly passed, so the whole
            # sequence errs no more often than one test.
            if (failed > allowed).any():
                break
            values = Snapshot(study.model.variables)
            best = Certificate(path.sets.at(radius), solved.outcome, failed / count, upper, values)
        else:  # skipping is fair: the held-out observations had no part in it
            unsolved.append(solved.outcome)
        if study.settings.expired and not fixed:
            best = best and best._replace(finished=False)
            break
    if best is None:
        raise _refusal(
            study, failed, unsolved, "the radii that they need" if fixed else "every radius"
        )
    best.solution.restore()
    return best


def _order_statistics(
    study: Study, sets: FittedSets, fixed: list[_FixedRows], allowed: np.ndarray
) -> np.ndarray:
    """For each claim, the least radius whose sets bear all but `allowed` held-out observations."""
    moves, shapes = [rows.moves(study.held_out) for rows in fixed], sets.by_uncertain(study.model)

    def is_enough(radii: np.ndarray) -> np.ndarray:
        beyond = np.zeros((len(allowed), len(study.held_out)), dtype=bool)
        for rows, moved in zip(fixed, moves, strict=True):
            beyond[rows.claim] |= (moved > rows.supports(shapes, radii[rows.claim])).any(axis=1)
        return beyond.sum(axis=1) <= allowed

    zero = np.zeros(len(allowed))
    radii = search(is_enough, zero, 1.0 * ~is_enough(zero), _PRECISION, doublings=_DOUBLINGS)
    if not (enough := is_enough(radii)).all():
        raise Uncertified(
            f"Could not certify {study.claims.name(int(enough.argmin()))}: at any radius, the sets "
            "leave out too many observations. Look at the limits that they are intersected with."
        )
    return radii


def _refusal(
    study: Study, failed: np.ndarray | None, unsolved: list[Outcome], where: str
) -> Uncertified:
    """`failed` has the safest solution's failures, if any was found at the radii named `where`."""
    count, targets = len(study.held_out), study.claims.targets
    worst = int((failed / targets).argmax()) if failed is not None else 0
    what = "the levels" if failed is None and len(targets) > 1 else study.claims.name(worst)
    claim = f"Could not certify {what} at confidence {study.confidence:.4g}"
    if failed is not None:
        bound = guarantees.upper_bound(failed[worst], count, study.confidence)
        return Uncertified(
            f"{claim}. The best risk reached, by the safest solution, was "
            f"{failed[worst] / count:.2%} on {count} held-out rows (upper bound {bound:.2%}). "
            "Relax the model or the target."
        )
    if study.settings.expired or any(outcome.hit_limit for outcome in unsolved):
        message = f"{claim}: the solver's limit came before any solution. Raise the limit."
        return Uncertified(message, cp.USER_LIMIT)
    if broken := next((outcome for outcome in unsolved if outcome.failed), None):
        return Uncertified(f"{claim}: the solver failed at {where}. {broken.reason}")
    statuses = " or ".join(dict.fromkeys(outcome.status for outcome in unsolved)) or "infeasible"
    advice = "Relax the model or a level." if study.model.levels else "Try rx.diagnose(problem)."
    return Uncertified(f"{claim}: the model is {statuses} at {where}. {advice}")


def scarcity_note(study: Study, certificate: Certificate, rows: Observations) -> str:
    """A sentence if more observations would buy a much cheaper solution. Changes the variables."""
    model, count, allowed = study.model, len(study.held_out), study.allowed_failures()[0]
    if model.levels or allowed > _STRICT_TEST * study.target * count or not certificate.finished:
        return ""
    # The solution is chosen by now, so the held-out observations may be looked at.
    curve = RiskCurve(RadiusPath(study, certificate.sets), judged_on=rows)
    nominal, enough = curve.crossing(1.0).cost, curve.crossing(study.target).cost
    cost = model.sense * certificate.outcome.value
    if cost - enough < _MUCH * (enough - nominal):
        # So few observations may have spoilt the shape too. A box has the least to get wrong.
        whole = replace(study, fitting=rows)
        box = whole.fit(Recipe(axes="identity", norm=np.inf), quiet=True)
        path = RadiusPath(whole, replace(box, ambiguous=certificate.sets.ambiguous))
        enough = min(enough, RiskCurve(path).crossing(study.target).cost)
    if not np.isfinite([nominal, enough]).all() or enough <= nominal:
        return ""
    if cost - enough < _MUCH * (enough - nominal):
        return ""
    return (
        f"More rows would buy a much cheaper solution. With {len(rows)} rows, the certificate "
        f"allows {allowed} failures among {count}, and the objective is {model.sense * cost:.4g}; "
        f"a solution that fails on {study.target:.3g} of these rows has about "
        f"{model.sense * enough:.4g}. About {round(_AMPLE_FAILURES / study.target, -1):.0f} rows "
        "would close most of that gap; a higher violation or a lower confidence narrows it too."
    )
