"""Choosing the radius of an ambiguity set by cross-validation. This certifies nothing."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rocvx.counterpart.model import Model
from rocvx.errors import DataError
from rocvx.fitting.guarantees import require_split
from rocvx.fitting.shape import Recipe
from rocvx.inspection.observations import Observations
from rocvx.inspection.risk import has_risk_terms, realized_rows
from rocvx.selection.parallel import Jobs
from rocvx.selection.radius import RadiusPath, Solved, Solving
from rocvx.selection.refitting import FittedSets, Radius

FOLDS = 5
_ZERO = 1e-6  # of a row's certain part: a smaller excess is the solver's error
_TIE = 1e-6  # of the realized objective
_COLUMNS = ["radius", "status", "objective", "realized", "excess"]


class Validation(NamedTuple):
    """What to cross-validate. The model's sets of values, if any, have `recipe` and `radius`."""

    model: Model
    rows: Observations
    solving: Solving
    transport: Mapping[str, Any]
    recipe: Recipe = Recipe()
    radius: float = 0.0

    def sets(self, rows: Observations) -> FittedSets:
        sets = FittedSets.fit(self.model, rows, self.recipe, self.transport, quiet=True)
        return replace(sets.at(self.radius) if sets.plain else sets, sizes_ambiguity=True)


class _Result(NamedTuple):
    """One radius on one fold. `excess` has an entry for each constraint row with a risk term."""

    status: str
    objective: float = np.nan
    realized: float = np.nan
    excess: Any = np.nan


def cross_validate(
    validation: Validation, split: str, seed: int | None, n_jobs: int | None, progress: bool | None
) -> pd.DataFrame:
    """For each radius, the means over the folds of the promised and the realized objective.

    `excess` is the most by which a constraint with a risk term fails on average.
    """
    radii = validation.sets(validation.rows).ambiguity_radii()
    tasks = [(*fold, radii) for fold in _folds(validation.rows, split, seed)]
    with Jobs(validation, n_jobs, progress, FOLDS * len(radii)) as jobs:
        results = jobs.run(_on_fold, tasks)
    rows = [_summary(radius, results[i :: len(radii)]) for i, radius in enumerate(radii)]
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


def _on_fold(
    validation: Validation, task: tuple[np.ndarray, np.ndarray, list[Radius]]
) -> Iterator[_Result]:
    fitting, test = validation.rows.take(task[0]), validation.rows.take(task[1])
    path = RadiusPath(validation.model, validation.sets(fitting), validation.solving)
    for radius in task[2]:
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
