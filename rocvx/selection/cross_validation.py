"""Choosing the radius of an ambiguity set by cross-validation. This certifies nothing."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rocvx.errors import DataError
from rocvx.fitting.guarantees import require_split
from rocvx.fitting.shape import Recipe
from rocvx.inspection.observations import Observations
from rocvx.inspection.risk import has_risk_terms, realized_rows
from rocvx.selection.radius import RadiusPath, Solved
from rocvx.selection.refitting import FittedSets, Radius
from rocvx.selection.study import Study
from rocvx.solving.jobs import Jobs

FOLDS = 5
_VALIDATION_SHARE = 0.6  # of the time that is left under a limit
_ZERO = 1e-6  # of a row's certain part: a smaller excess is the solver's error
_TIE = 1e-6  # of the realized objective
_COLUMNS = ["radius", "status", "objective", "realized", "excess"]


class _Result(NamedTuple):
    """One radius on one fold. `excess` has an entry for each constraint row with a risk term."""

    status: str
    objective: float = np.nan
    realized: float = np.nan
    excess: Any = np.nan


def ambiguity_sized(study: Study, recipe: Recipe | None, radius: float) -> FittedSets:
    """The study's sets, with any sets of values at `radius`. A radius then sizes the others."""
    sets = study.fit(recipe, quiet=True)
    return replace(sets.at(radius) if sets.plain else sets, sizes_ambiguity=True)


def cross_validate(study: Study, recipe: Recipe | None, radius: float) -> pd.DataFrame:
    """For each ambiguity radius, the means over the folds of the promised and realized objective.

    `excess` is the most by which a constraint with a risk term fails on average.
    """
    study = study.within(_VALIDATION_SHARE)
    radii = ambiguity_sized(study, recipe, radius).ambiguity_radii()
    tasks = [
        (*fold, recipe, radius, radii) for fold in _folds(study.fitting, study.split, study.seed)
    ]
    with Jobs(study, study.n_jobs, study.progress, FOLDS * len(radii)) as jobs:
        results = jobs.run(_on_fold, tasks)
    rows = [_summary(each, results[i :: len(radii)]) for i, each in enumerate(radii)]
    return pd.DataFrame(rows, columns=_COLUMNS)


def best_radius(table: pd.DataFrame, sense: int) -> Radius:
    """The radius with the best realized objective, of those whose risk constraints held."""
    solved = table[table.realized.notna()]
    if solved.empty:
        statuses = " or ".join(table.status.unique())
        advice = "Raise the limit." if "user_limit" in statuses else "Try rx.diagnose(problem)."
        raise DataError(f"Could not cross-validate: at every radius a fold is {statuses}. {advice}")
    held = solved[solved.excess == 0]
    if held.empty:
        raise DataError(
            "At no radius did the constraints with a risk term hold on the rows that were left "
            f"out; the least excess was {solved.excess.min():.4g}. Relax them, or get more rows."
        )
    costs = sense * held.realized
    return held.radius[costs <= costs.min() + _TIE * abs(costs.min())].iloc[0]


def _folds(rows: Observations, split: str, seed: int | None) -> list[tuple[np.ndarray, np.ndarray]]:
    """The observations to fit and to test. In time, each block is tested on all before it."""
    require_split(split)
    if len(rows) < 2 * FOLDS + 2:
        raise DataError(
            f"Too few rows: cross-validation needs at least {2 * FOLDS + 2}, and there are "
            f"{len(rows)}."
        )
    if split == "time":
        tables = sorted(rows.tables.values(), key=lambda table: table.index is None)
        blocks = np.array_split(tables[0].time_order(), FOLDS + 1)
        return [(np.concatenate(blocks[:k]), blocks[k]) for k in range(1, FOLDS + 1)]
    order = np.random.default_rng(seed).permutation(len(rows))
    return [(np.setdiff1d(order, block), block) for block in np.array_split(order, FOLDS)]


def _on_fold(study: Study, task: tuple) -> Iterator[_Result]:
    fitting, tested, recipe, plain_radius, radii = task
    study, test = replace(study, fitting=study.fitting.take(fitting)), study.fitting.take(tested)
    path = RadiusPath(study, ambiguity_sized(study, recipe, plain_radius))
    for radius in radii:
        solved = path.solve(radius)
        if solved.outcome.has_point:
            realized, excess = solved.on(test).realized, _excess(solved, test)
            yield _Result(solved.outcome.status, solved.outcome.value, realized, excess)
        else:
            yield _Result(solved.outcome.status)


def _excess(solved: Solved, rows: Observations) -> np.ndarray:
    """By how much each constraint row with a risk term fails at that term's sample value."""
    values = solved.model.symbols.sources.values()
    points = {u: table.values for u, table in rows.tables.items()}
    excess = [np.zeros(1)]
    for group, expansion in solved.model.parts():
        if has_risk_terms(expansion) and not (group.is_objective or group.is_equality):
            realized = realized_rows(expansion, points, values)
            # Uncertainty outside the risk terms is the certificate's matter, so it is averaged.
            excess.append(realized.mean(axis=0) - _ZERO * np.abs(expansion.outer.evaluate(values)))
    return np.concatenate(excess)


def _summary(radius: Radius, folds: list[_Result]) -> tuple:
    statuses, objectives, realized, excess = zip(*folds, strict=True)
    if np.isnan(objectives).any():
        return radius, statuses[int(np.isnan(objectives).argmax())], np.nan, np.nan, np.nan
    status = next((status for status in statuses if status != "optimal"), "optimal")
    return radius, status, np.mean(objectives), np.mean(realized), np.mean(excess, axis=0).max()
