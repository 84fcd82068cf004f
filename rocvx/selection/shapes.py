"""Choosing among `fit`'s options, and the deviations that the decision itself suggests."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from rocvx._cvxpy.trees import substitute
from rocvx.counterpart.model import Model
from rocvx.errors import DataError, EmptySetError, RocvxError, UnsupportedError
from rocvx.fitting.shape import CHOICES, Factors, Recipe, ScaledSpread
from rocvx.selection.learning import _learn_factors, _margins_at
from rocvx.selection.radius import UNSCORED, RadiusPath, RiskCurve, Score, aimed_path
from rocvx.selection.refitting import plain_uncertains, restated
from rocvx.selection.study import Study
from rocvx.sets.norms import BudgetNorm, DNorm, as_norm
from rocvx.solving.jobs import Jobs

_SEARCH_SHARE = 0.5  # of a time limit; the certificate has the rest
_WORTHWHILE = 0.02  # of the cost of protection: a smaller saving may well be chance
_FEWEST_FAILURES = 3  # expected at the target; with fewer, only "std" estimates a spread steadily
_FINALISTS = 3  # shapes over which an integer model is solved
_UNSUITED = cp.SolverError, UnsupportedError, DataError, EmptySetError


class Candidate(NamedTuple):
    """`radius` meets the target on the fitting observations. `optimism` is part of the score."""

    recipe: Recipe
    score: Score = UNSCORED
    radius: float = 0.0
    optimism: float = 0.0


def choose_recipe(study: Study) -> Recipe:
    """The recipe with the least cost at equal risk on the fitting observations.

    An integer model is solved for a few finalists only, which its relaxation picks.
    """
    choices, fixed = _choices(study), study.options
    if "spread" in fixed and all(len(values) == 1 for values in choices.values()):
        return Recipe(**{name: values[0] for name, values in choices.items()})
    study = study.within(_SEARCH_SHARE)
    guide = _relaxed(study)
    with (guide or study).jobs() as jobs:
        ranked = _search(choices, jobs)
        if (
            "spread" not in fixed
            and len(study.claims.targets) == 1
            and not ranked[0].score.unattained
        ):
            ranked += jobs.run(_learned, _starting_points(ranked, choices))
            ranked.sort(key=lambda candidate: candidate.score)
    if guide is None:
        return ranked[0].recipe
    finalists: dict[tuple, Candidate] = {}
    for candidate in ranked:
        finalists.setdefault(
            (as_norm(candidate.recipe.norm), type(candidate.recipe.spread)), candidate
        )
    with study.jobs() as jobs:
        ranked = jobs.run(_scored, list(finalists.values())[:_FINALISTS])
    return min(ranked, key=lambda candidate: candidate.score).recipe


def _choices(study: Study) -> dict[str, Any]:
    """For each of `fit`'s options, the values to try. The search starts from the first."""
    sizes = [uncertain.size for uncertain in plain_uncertains(study.model)]
    gamma = round(min(sizes) ** 0.5, 2)
    norms = [2, 1, np.inf, *([DNorm(gamma), BudgetNorm(gamma)] if gamma > 1 else [])]
    choices: dict[str, Any] = {**CHOICES, "norm": norms}
    # A flexible shape would win on few observations by fitting their noise.
    if len(study.fitting) <= 2 * max(sizes):
        choices["axes"] = ["identity"]
    if study.target * len(study.fitting) < _FEWEST_FAILURES:
        choices["spread"] = ["std"]
    if max(sizes) == 1:  # in one dimension these change nothing
        choices |= {"axes": ["pca"], "norm": [2]}
    return choices | {name: [value] for name, value in study.options.items()}


def _search(choices: dict[str, Any], jobs: Jobs) -> list[Candidate]:
    """Improve one group of choices at a time. Gives all that it tried, the best first."""
    best = Recipe(**{name: values[0] for name, values in choices.items()})
    frames = {name: choices[name] for name in ("kind", "axes")}
    usual = [s for s in choices["spread"] if s in ("std", "quantile")] or choices["spread"]
    tried: dict[tuple, Candidate] = {}
    stages = [{"norm": choices["norm"]}, {**frames, "spread": usual}]
    for stage in [*stages, {"spread": choices["spread"]}, stages[0]]:
        options = [
            replace(best, **dict(zip(stage, v, strict=True)))
            for v in itertools.product(*stage.values())
        ]
        new = {_key(recipe): Candidate(recipe) for recipe in options if _key(recipe) not in tried}
        tried |= zip(new, jobs.run(_scored, list(new.values())), strict=True)
        best = min([best, *options], key=lambda recipe: tried[_key(recipe)].score)
    first = tried.pop(_key(best))._replace(recipe=best)
    return [first, *sorted(tried.values(), key=lambda candidate: candidate.score)]


def _key(recipe: Recipe) -> tuple:
    """The same for two recipes that give the same set."""
    same = recipe.kind == "symmetric" and recipe.axes == "whitened"
    return recipe.kind, "pca" if same else recipe.axes, recipe.spread, as_norm(recipe.norm)


def _scored(study: Study, candidate: Candidate) -> Iterator[Candidate]:
    """A shape that the solver or the model's terms cannot take comes last."""
    scored = candidate._replace(score=UNSCORED)
    try:
        if not study.settings.expired:
            curve = RiskCurve(aimed_path(study, study.fit(candidate.recipe, quiet=True)))
            unattained, cost = curve.score(study.target)
            score = Score(unattained, cost + candidate.optimism)
            scored = scored._replace(score=score, radius=curve.crossing(study.target).radius)
    except _UNSUITED:
        pass
    yield scored


def _starting_points(ranked: list[Candidate], choices: dict[str, Any]) -> list[Candidate]:
    """The best shape along the columns, and the best along whitened axes.

    Principal axes can change their order and sign with the data, so factors on them would not
    carry over to `fit`. A symmetric set's are whitened in any case.
    """
    starts: dict[bool, Candidate] = {}
    scalar = choices["axes"] == ["pca"] and choices["norm"] == [2]
    for candidate in ranked:
        recipe = candidate.recipe
        flexible = recipe.kind == "asymmetric" or len(choices["kind"]) == 1
        lasting = scalar or recipe.axes != "pca" or recipe.kind == "symmetric"
        if flexible and lasting and not candidate.score.unattained:
            starts.setdefault(recipe.axes == "identity", candidate)
    return list(starts.values())


def _learned(study: Study, start: Candidate) -> Iterator[Candidate]:
    """`start` with its deviations fitted to its own solution, if that saves enough."""
    sets = study.fit(start.recipe, quiet=True)
    solved = RadiusPath(study, sets).solve(start.radius)
    shapes = sets.at(start.radius).by_uncertain(study.model)
    margins = _margins_at(solved, shapes, study.fitting) if solved.outcome.solved else None
    learned = margins and _learn_factors(margins, study.target, start.recipe.kind == "symmetric")
    if margins and learned and learned.saving > _WORTHWHILE:
        factors = tuple(
            Factors(up, down, shape.shape, shape._labels)
            for (up, down), shape in zip(learned.factors, sets.plain, strict=True)
        )
        recipe = replace(start.recipe, spread=ScaledSpread(start.recipe._measure, factors))
        yield from _scored(
            study, Candidate(recipe, optimism=learned.optimism * margins.costs.sum())
        )


def _relaxed(study: Study) -> Study | None:
    """The study of an integer model's relaxation, where one can be stated."""
    try:
        model = _relaxation(study.model) if study.model.is_mixed_integer else None
    except RocvxError:
        return None
    # A method that the user named may be one for integers alone.
    return replace(study, model=model, method="auto") if model else None


def _relaxation(model: Model) -> Model | None:
    """The same statements and sets over new variables; None if only some entries are integers."""
    stand_ins: dict[cp.Expression, cp.Expression] = {}
    limits: list[cp.Constraint] = []
    for variable in model.variables:
        attributes: dict[str, Any] = {
            name: value for name, value in variable.attributes.items() if value
        }
        boolean, integer = attributes.pop("boolean", False), attributes.pop("integer", False)
        if not (isinstance(boolean, bool) and isinstance(integer, bool)):
            return None
        if boolean:
            attributes = {"nonneg": True}
        if boolean or integer:
            stand_ins[variable] = relaxed = cp.Variable(variable.shape, **attributes)
            limits += [relaxed <= 1] * boolean
    relaxed_model = restated(model, lambda side, _: substitute(side, stand_ins), limits)
    return None if relaxed_model.is_mixed_integer else relaxed_model
