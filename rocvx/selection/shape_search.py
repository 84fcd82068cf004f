"""Choosing the shape of a set, on the training rows alone."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from rocvx.errors import DataError, UnsupportedError
from rocvx.fitting.shape import CHOICES, Recipe
from rocvx.norms import as_norm
from rocvx.norms.budgeted import BudgetNorm, DNorm
from rocvx.selection.certify import Study
from rocvx.selection.parallel import Jobs
from rocvx.selection.radius_path import RadiusPath
from rocvx.selection.risk_curve import RiskCurve


def choose_recipe(study: Study, fixed: dict[str, Any], jobs: Jobs) -> Recipe:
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
            path = RadiusPath(study.model, recipe, study.training, study.solver_options)
            score = RiskCurve(path, study.training).score(study.target)
        except (cp.SolverError, UnsupportedError, DataError):
            score = 99, np.inf
    yield score
