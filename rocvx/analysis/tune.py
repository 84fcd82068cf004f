"""`tune`: the cheapest solution whose risk the data can certify."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from rocvx._cvxpy import Snapshot
from rocvx.analysis.curve import Curve
from rocvx.analysis.family import Family, failures, sets_of, values_kept
from rocvx.analysis.jobs import Jobs
from rocvx.analysis.observations import Observations, observe
from rocvx.analysis.options import sort_options
from rocvx.analysis.tuned import remember_sets
from rocvx.counterpart.statement import open_statement
from rocvx.data import guarantees
from rocvx.data.shape import CHOICES, Recipe
from rocvx.display.text import Displayed
from rocvx.errors import DataError, EmptySetError, UnsupportedError
from rocvx.norms import as_norm
from rocvx.norms.budgeted import BudgetNorm, DNorm
from rocvx.solving.assembly import Outcome
from rocvx.solving.model import Model
from rocvx.solving.solve import publish

_CERTIFYING_SHARE = 0.6


@dataclass(frozen=True, repr=False, eq=False)
class Tuning(Displayed):
    """`violation` is measured on the certifying rows; `violation_upper` is the certified bound.

    `set` is a dict where there are several `Uncertain`s. `options` holds the choices for `fit`.
    """

    set: Any
    radius: float
    objective: float
    violation: float
    violation_upper: float
    options: dict[str, Any]
    _facts: dict[str, Any]

    def _display(self) -> tuple[str, dict[str, Any], None]:
        facts = {
            "objective": self.objective,
            "violation": f"{self.violation:.2%}",
            "violation_upper": f"{self.violation_upper:.2%}",
            "radius": self.radius,
        }
        return "Tuning", {**facts, **self.options, **self._facts}, None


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


class Certificate(NamedTuple):
    family: Family
    radius: float
    outcome: Outcome
    failures: int


def tune(
    problem: cp.Problem,
    data: Any,
    violation: float = 0.05,
    confidence: float = 0.95,
    *,
    seed: int | None = 0,
    split: str = "random",
    missing: str = "raise",
    n_jobs: int | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Tuning:
    """Solve over the cheapest fitted set whose solution fails at most `violation` of the time.

    For independent rows the claim holds with probability `confidence`, however many shapes were
    tried: 40% of the rows choose the shape and the order of radii, and the others only test them.
    Other parts of the model, such as a box that the set is cut to, must not come from `data`.
    The solution is left in the variables. If none can be certified, `DataError` says so.

    `options` fix `fit`'s `kind`, `norm`, `axes`, `spread` or `center`; the first four are chosen
    where left open. `method`, `solver` and `solver_options` go to `solve`.
    """
    fixed, solver_options = sort_options(options, "tune")
    model = Model(problem, open_statement)
    rows = observe(model, data, missing)
    study = plan(model, rows, violation, confidence, split, seed, solver_options)
    rows.warn_if_unfit_to_certify(model, split)
    with values_kept(model), Jobs(study, n_jobs, progress, None) as jobs:
        recipe = _choose_recipe(study, fixed, jobs)
        found = certify(study, recipe)
        solution = Snapshot(model.variables)
    solution.restore()
    instance = found.family.instance(found.radius)
    publish(problem, model, found.outcome)
    remember_sets(problem, instance)
    sets, count = sets_of(instance), len(study.held_out)
    allowed = guarantees.allowed_failures(count, study.target, study.confidence)
    return Tuning(
        sets if len(sets) > 1 else sets.popitem()[1],
        found.radius,
        float(found.outcome.value),
        found.failures / count,
        # The bound at the observed count would flatter a candidate that was picked for that count.
        float(guarantees.upper_bound(allowed, count, study.confidence)),
        {**vars(recipe), "norm": as_norm(recipe.norm)._argument},
        {
            "confidence": study.confidence,
            "rows": f"{len(study.training)} to choose, {count} to certify",
        },
    )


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
    family = Family(study.model, recipe, study.training, study.solver_options)
    count = len(study.held_out)
    allowed = guarantees.allowed_failures(count, study.target, study.confidence)
    best, failed, status = None, None, "infeasible"
    for radius in Curve(family, study.training).candidates(study.target):
        try:
            outcome, instance = family.solve(radius)
        except EmptySetError:
            break
        status = outcome.status
        if status != cp.OPTIMAL:  # skipping is fair: the held-out rows had no part in it
            continue
        if (failed := failures(instance, outcome, study.held_out)) > allowed:
            break
        best, solution = (
            Certificate(family, radius, outcome, failed),
            Snapshot(study.model.variables),
        )
    if best:
        solution.restore()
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


def _choose_recipe(study: Study, fixed: dict[str, Any], jobs: Jobs) -> Recipe:
    """Improve one group of choices at a time, by cost at equal risk on the training rows."""
    sizes = [table.values.shape[1] for table in study.training.tables.values()]
    gamma = round(min(sizes) ** 0.5, 2)
    norms = [2, 1, np.inf, *([DNorm(gamma), BudgetNorm(gamma)] if gamma > 1 else [])]
    choices: dict[str, Any] = {**CHOICES, "norm": norms}
    if max(sizes) == 1:  # in one dimension these change nothing
        choices |= {"axes": ["pca"], "norm": [2]}
    choices |= {name: [value] for name, value in fixed.items()}
    best = Recipe(**{name: values[0] for name, values in choices.items()})
    if all(len(values) == 1 for values in choices.values()):
        return best
    frames = {name: choices[name] for name in ("kind", "axes")}
    usual = [s for s in choices["spread"] if s in ("std", "quantile")] or choices["spread"]
    scores: dict[tuple, tuple[int, float]] = {}
    stages = [{"norm": choices["norm"]}, {**frames, "spread": usual}]
    for stage in [*stages, {"spread": choices["spread"]}, stages[0]]:
        options = [
            replace(best, **dict(zip(stage, v, strict=True)))
            for v in itertools.product(*stage.values())
        ]
        new = {_key(recipe): recipe for recipe in options if _key(recipe) not in scores}
        scores |= zip(new, jobs.run(_score, list(new.values())), strict=True)
        best = min([best, *options], key=lambda recipe: scores[_key(recipe)])
    return best


def _key(recipe: Recipe) -> tuple:
    same = recipe.kind == "symmetric" and recipe.axes == "whitened"
    return recipe.kind, "pca" if same else recipe.axes, recipe.spread, as_norm(recipe.norm)


def _score(study: Study, recipe: Recipe) -> Iterator[tuple[int, float]]:
    """A shape that the solver or the model's terms cannot take comes last."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # the chosen shape gives its own, later
        try:
            family = Family(study.model, recipe, study.training, study.solver_options)
            score = Curve(family, study.training).score(study.target)
        except (cp.SolverError, UnsupportedError, DataError):
            score = 99, np.inf
    yield score
