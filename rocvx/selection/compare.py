"""`compare`: the same model over several fitted sets, each cost beside its measured risk."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import pandas as pd

from rocvx.algebra.trees import dense_value
from rocvx.errors import DataError, EmptySetError, SetError
from rocvx.fitting import guarantees
from rocvx.fitting.shape import Recipe
from rocvx.geometry.arguments import nonnegative
from rocvx.geometry.base import UncertaintySet
from rocvx.inspection.observations import Observations, observe
from rocvx.modelling.model import Model
from rocvx.modelling.statement import open_statement
from rocvx.norms import as_norm
from rocvx.selection.certify import Uncertified, certify, plan
from rocvx.selection.comparison import COLUMNS, Comparison, Solution
from rocvx.selection.options import sort_options
from rocvx.selection.parallel import Jobs
from rocvx.selection.radius_path import Radius, RadiusPath, failures, refit
from rocvx.solving.outcome import SOLVED, Outcome
from rocvx.solving.provenance import adopt, values_kept

_COVERAGES = [0.05, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 0.95, 0.99]
_TEST_SHARE = 0.3


class _Sweep(NamedTuple):
    model: Model
    fitting: Observations
    test: Observations
    confidence: float
    split: str
    seed: int | None
    solver_options: dict[str, Any]


class _Found(NamedTuple):
    values: list[Any]
    sets: list[UncertaintySet]
    outcome: Outcome


def compare(
    problem: cp.Problem,
    data: Any,
    *,
    test: Any = None,
    kinds: Any = ("symmetric", "asymmetric"),
    norm: Any = None,
    radius: Any = None,
    coverage: Any = None,
    violation: Any = None,
    solver: str | None = None,
    n_jobs: int | None = None,
    confidence: float = 0.95,
    seed: int | None = 0,
    split: str = "random",
    missing: str = "raise",
    progress: bool | None = None,
    **fit_options: Any,
) -> Comparison:
    """Refit the model's sets to `data` for each kind, norm and size, solve, and test each solution.

    `norm` (by default the model's own) and one of `radius`, `coverage` and `violation` take a value
    or a list. `violation` tunes each set to that certified risk; with none of the three, a sweep
    of coverages traces cost against risk. The last three columns of the table are measured on
    `test`, or else on 30% of the rows, which are then not used for fitting. `fit_options` are
    `center`, `axes` and `spread`. The problem and its variables are left as they were.
    """
    fixed, solver_options = sort_options({**fit_options, "solver": solver}, "compare")
    if sum(value is not None for value in (radius, coverage, violation)) > 1:
        raise SetError("Give only one of radius, coverage and violation.")
    confidence = guarantees.probability(confidence, "confidence")
    model = Model(problem, open_statement)
    rows = observe(model, data, missing)
    if test is not None:
        fitting, tested = rows, observe(model, test, missing, "test", like=rows)
    elif len(rows) < 3:
        raise DataError(f"Too few rows: compare needs at least 3, and data has {len(rows)}.")
    else:
        fitting, tested = rows.split(round(_TEST_SHARE * len(rows)), split, seed)
    norms = _listed(_own_norm(model) if norm is None else norm, "norm")
    kinds = _listed(fixed.pop("kind", kinds), "kinds")
    recipes = [Recipe(kind, each, **fixed) for kind in kinds for each in norms]
    sweep = _Sweep(model, fitting, tested, confidence, split, seed, solver_options)
    if violation is not None:
        targets = _listed(violation, "violation")
        for target in targets:
            _require_rows(len(fitting), len(rows), target, confidence)
        rows.warn_if_unfit_to_certify(model, split)
        work, sizes = _tuned_rows, [targets] * len(recipes)
    else:
        work, sizes = _sized_rows, [_radii(sweep, recipe, radius, coverage) for recipe in recipes]
    with values_kept(model), Jobs(sweep, n_jobs, progress, sum(map(len, sizes))) as jobs:
        # A task compiles once for all its radii, so split no further than the workers need.
        step = math.ceil(max(map(len, sizes)) / math.ceil(jobs.workers / len(recipes)))
        tasks = [
            (r, own[i : i + step])
            for r, own in zip(recipes, sizes, strict=True)
            for i in range(0, len(own), step)
        ]
        results = jobs.run(work, tasks)
    facts = {"rows": f"{len(fitting)} to fit, {len(tested)} to test", "confidence": confidence}
    if note := guarantees.dependence_note(list(rows.tables.values())):
        facts["note"] = note
    solutions = [found and _solution(problem, model, found) for _, found in results]
    return Comparison(pd.DataFrame([row for row, _ in results], columns=COLUMNS), solutions, facts)


def _solution(problem: cp.Problem, model: Model, found: _Found) -> Solution:
    solution = Solution(zip(model.variables, found.values, strict=True))
    solution._adopt = lambda: adopt(problem, refit(model, found.sets), found.outcome)
    return solution


def _listed(value: Any, name: str) -> list[Any]:
    single = isinstance(value, str | cp.Expression) or not np.iterable(value)
    values = [value] if single else list(value)
    if not values:
        raise SetError(f"{name} is empty.")
    return values


def _require_rows(fitting: int, given: int, target: float, confidence: float) -> None:
    risk = guarantees.probability(target, "violation")
    try:
        guarantees.certifying_rows(fitting, 0, risk, confidence)
    except DataError as error:
        aside = f" Another {given - fitting} are kept for testing, unless you pass test=."
        raise DataError(f"{error}{aside * (given > fitting)}") from None


def _own_norm(model: Model) -> Any:
    norms = {getattr(own._refittable(), "norm", 2) for g in model.groups for own in g.sets.values()}
    if len(norms) > 1:
        raise SetError(
            f"The model's sets have different norms, {norms}. Say which to use with norm=."
        )
    return norms.pop()


def _radii(sweep: _Sweep, recipe: Recipe, radius: Any, coverage: Any) -> list[Radius]:
    if radius is not None:
        return [nonnegative(value, "radius") for value in _listed(radius, "radius")]
    path = RadiusPath(sweep.model, recipe, sweep.fitting, {})
    if coverage is not None:
        shares = _listed(coverage, "coverage")
        return path.covering(
            [guarantees.probability(s, "coverage", SetError, one=True) for s in shares]
        )
    radii = path.covering(_COVERAGES)
    # In many dimensions even 5% coverage is far safer than a decision needs: go on towards 0.
    steps = min(8, int(20 * np.max(radii[0]) / (np.max(radii[-3]) or 1.0)))
    smaller = [np.multiply(radii[0], k / steps).tolist() for k in range(1, steps)]
    return list(dict.fromkeys([tuple(r) if isinstance(r, list) else r for r in smaller] + radii))


def _sized_rows(sweep: _Sweep, task: tuple[Recipe, list[Any]]) -> Iterator[Any]:
    recipe, radii = task
    path = RadiusPath(sweep.model, recipe, sweep.fitting, sweep.solver_options)
    for radius in radii:
        try:
            outcome = path.solve(radius)[0]
        except EmptySetError:
            yield _row(recipe, radius, "empty_set"), None
        else:
            yield _measured(sweep, recipe, radius, outcome, path)


def _tuned_rows(sweep: _Sweep, task: tuple[Recipe, list[Any]]) -> Iterator[Any]:
    recipe, targets = task
    for target in targets:
        study = plan(
            sweep.model,
            sweep.fitting,
            target,
            sweep.confidence,
            sweep.split,
            sweep.seed,
            sweep.solver_options,
        )
        try:
            found = certify(study, recipe)
        except Uncertified:
            yield _row(recipe, np.nan, "uncertified"), None
        else:
            yield _measured(sweep, recipe, found.radius, found.outcome, found.path)


def _row(recipe: Recipe, radius: Radius, status: str) -> dict[str, Any]:
    norm = as_norm(recipe.norm)._argument
    return {"kind": recipe.kind, "norm": norm, "radius": radius, "status": status}


def _measured(
    sweep: _Sweep, recipe: Recipe, radius: Radius, outcome: Outcome, path: RadiusPath
) -> tuple[dict[str, Any], _Found | None]:
    fitted, row = path.fitted(radius), _row(recipe, radius, outcome.status)
    instance = refit(sweep.model, fitted)
    inside = [own._contains(sweep.test.tables[u].values) for u, own in instance.sets().items()]
    row["coverage"] = np.all(inside, axis=0).mean()
    if outcome.status not in SOLVED:
        return row, None
    failed, count = failures(instance, outcome, sweep.test), len(sweep.test)
    row["objective"], row["violation"] = float(outcome.value), failed / count
    row["violation_upper"] = guarantees.upper_bound(failed, count, sweep.confidence)
    values = [dense_value(variable) for variable in sweep.model.variables]
    return row, _Found(values, fitted, replace(outcome, stats=None))
