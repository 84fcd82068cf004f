"""Choosing among `fit`'s options, and the deviations that the decision itself suggests."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from scipy.optimize import minimize

from rocvx._cvxpy.trees import substitute
from rocvx.counterpart.model import Group, Model
from rocvx.counterpart.parser.values import Evaluator
from rocvx.errors import DataError, EmptySetError, RocvxError, UnsupportedError
from rocvx.fitting.shape import CHOICES, Factors, Recipe, ScaledSpread
from rocvx.inspection.observations import Observations
from rocvx.selection.radius import UNSCORED, AtRadius, RadiusPath, RiskCurve, Score, aimed_path
from rocvx.selection.refitting import plain_uncertains, restated
from rocvx.selection.study import Study
from rocvx.sets.norm_set import NormSet
from rocvx.sets.norms import BudgetNorm, DNorm, Norm, as_norm
from rocvx.solving.jobs import Jobs

_SEARCH_SHARE = 0.5  # of a time limit; the certificate has the rest
_WORTHWHILE = 0.02  # of the cost of protection: a smaller saving may well be chance
_FEWEST_FAILURES = 3  # expected at the target; with fewer, only "std" estimates a spread steadily
_FINALISTS = 3  # shapes over which an integer model is solved
_UNSUITED = cp.SolverError, UnsupportedError, DataError, EmptySetError

# For fitting the deviations to a decision.
_BINDING = 1e-4  # of the cost of all margins: a row with a smaller share does not bind
_MOST_CELLS = 20_000_000  # of an array with a column for each row of the model
_SHIELDED = 1e-6  # of a row's margin: a row that the whole set moves by less is not at risk
_MOST_ROWS = 400  # of the model, to bound the time: the dearest, and then those nearest to failing
_MOST_OBSERVATIONS = 5_000  # likewise
_FOLDS = 5  # of the cross-validation that chooses among the penalties
_PENALTIES = (0.1, 0.5, 2.5)  # on the squared log factors, over the observations in the tail
_TAIL = 2.5  # times the target: the mean of so large a tail lies near the target's quantile
_POWER = 8  # of the norm that stands for the largest over the rows, so that near misses count too
_NEARBY = np.linspace(0.4, 1.8, 15)  # times the target: the risks whose quantiles are averaged
_LARGEST_FACTOR = 5.0  # on a deviation, and its inverse the least
_ROUGHLY = {"maxiter": 30, "ftol": 1e-5}  # for L-BFGS-B: sampling error is far larger than the rest
_FEWEST_TO_LEARN = 4  # failures expected among the observations at the target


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
        optimism = learned.optimism * margins.costs.sum()
        yield from _scored(study, Candidate(recipe, optimism=optimism))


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


# Fitting a set's deviations to the decision: short where protection is dear, long where cheap.
#
# A row's margin is how far it may move from its value at the centre before it fails. Around one
# solution, each margin follows the set's support in the row's direction, and its dual value prices
# it. That gives cost and risk for other deviations with no further solve.


@dataclass(frozen=True, eq=False)
class Margins:
    """The rows that matter at one solution, with the binding ones first.

    Attributes
    ----------
    costs : ndarray
        For each binding row, its dual value times its margin.
    used : ndarray
        For each observation and row, the share of the margin that the observation takes up.
    exposures : list of ndarray
        For each set, by direction (up, down), binding row and axis: how far a move along that
        axis pushes that row.
    norm : Norm
        The sets' norm.
    """

    costs: np.ndarray
    used: np.ndarray
    exposures: list[np.ndarray]
    norm: Norm

    def supports(self, factors: list[np.ndarray]) -> tuple[np.ndarray, list[np.ndarray]]:
        """The binding rows' supports under scaled deviations, and each exposure's part in them."""
        parts = []
        for exposure, factor in zip(self.exposures, factors, strict=True):
            scaled = exposure * factor[:, None, :]
            larger = scaled.max(axis=0)
            part, rises = larger * self.norm._align(larger), scaled[0] >= scaled[1]
            parts.append(np.array([part * rises, part * ~rises]))
        return np.sum([part.sum(axis=(0, 2)) for part in parts], axis=0), parts


def _margins_at(
    solved: AtRadius, shapes: dict[cp.Expression, NormSet], rows: Observations
) -> Margins | None:
    """For the solution in the variables. None unless at least two priced rows share the risk."""
    with_risk = solved.model.risk_parts()
    groups = [g for g in solved.model.groups if not (g.is_equality or g in with_risk)]
    width = sum(group.form.size for group in groups)
    entries = sum(table.values.shape[1] for table in rows.tables.values())
    if width < 2 or 2 * entries * max(width, entries) > _MOST_CELLS:
        return None
    center = {u: s._center[None] for u, s in solved.model.sets.items()}
    center |= {u: shape._center[None] for u, shape in shapes.items()}
    nominal = _values(solved, groups, center)[0]
    count = min(_MOST_OBSERVATIONS, _MOST_CELLS // width)
    observed = {u: points[:count] for u, points in rows.points.items()}
    moves = _values(solved, groups, observed) - nominal
    exposures = [
        np.maximum(_values(solved, groups, _along_axes(center, u, shape)) - nominal, 0.0)
        for u, shape in shapes.items()
    ]
    exposed = np.sum([exposure.sum(axis=0) for exposure in exposures], axis=0)
    # A row that the solution shields from the uncertainty has only rounding errors for a margin.
    usable = (
        np.isfinite(moves.sum(axis=0) + exposed) & (nominal < 0) & (exposed > -_SHIELDED * nominal)
    )
    costs = np.where(usable, -nominal * np.concatenate([_prices(solved, g) for g in groups]), 0.0)
    used = np.divide(np.maximum(moves, 0.0), -nominal, np.zeros(moves.shape), where=usable)
    binds = costs > _BINDING * costs.sum()
    kept = np.lexsort((-used.max(axis=0), -costs * binds))[:_MOST_ROWS]
    binding = kept[binds[kept]]
    if len(binding) < 2:
        return None
    by_side = [e[:, binding].reshape(2, -1, len(binding)).transpose(0, 2, 1) for e in exposures]
    return Margins(costs[binding], used[:, kept], by_side, next(iter(shapes.values()))._norm)


def _values(
    solved: AtRadius, groups: list[Group], points: dict[cp.Expression, np.ndarray]
) -> np.ndarray:
    """By how much each row fails at each point; an objective, against its promise."""
    symbols, promise = solved.model.symbols, solved.model.sense * solved.outcome.value
    evaluator = Evaluator(symbols, points, symbols.sources.values())
    return np.hstack([evaluator.evaluate(g.form) - g.is_objective * promise for g in groups])


def _along_axes(
    center: dict[cp.Expression, np.ndarray], uncertain: cp.Expression, shape: NormSet
) -> dict[cp.Expression, np.ndarray]:
    """The ends of one set's axes, upward and then downward, with the others at their centres."""
    coordinates = shape._coordinates
    axes = np.eye(len(coordinates.up)) if coordinates.basis is None else coordinates.basis.T
    moves = shape.radius * np.vstack(
        [coordinates.up[:, None] * axes, -coordinates.down[:, None] * axes]
    )
    points = {u: np.repeat(point, len(moves), axis=0) for u, point in center.items()}
    return points | {uncertain: coordinates.center + moves}


def _prices(solved: AtRadius, group: Group) -> np.ndarray:
    """What a unit of each row's margin costs; 0 where the solver gave no dual."""
    if group.is_objective:
        return np.ones(1)
    duals = [(solved.outcome.duals.get(place) or [None])[0] for place in group.places]
    if any(dual is None for dual in duals):
        return np.zeros(group.form.size)
    return np.abs(np.concatenate([np.ravel(dual) for dual in duals]))


class Learned(NamedTuple):
    """Factors on the deviations, and the share of the protection's cost that they save.

    `factors` has an array for each set, by direction and axis. `saving` is cross-validated, and
    `optimism` is how much more the training observations themselves would claim.
    """

    factors: list[np.ndarray]
    saving: float
    optimism: float


def _learn_factors(margins: Margins, target: float, symmetric: bool) -> Learned | None:
    """Minimise the cost of the margins at an equal CVaR of the largest share of one that is used.

    A ridge penalty holds the factors near 1, and cross-validation chooses its weight.
    """
    used, problem = margins.used, _FactorSearch(margins, target, symmetric)
    if target * len(used) < _FEWEST_TO_LEARN:
        return None
    fold = np.arange(len(used)) % _FOLDS
    unchanged = problem.level(problem.needed(problem.start, used))
    levels = []
    for penalty in _PENALTIES:
        needed = [
            problem.needed(problem.fit(used[fold != k], penalty), used[fold == k])
            for k in range(_FOLDS)
        ]
        levels.append(problem.level(np.concatenate(needed)))
    if not min(levels) < unchanged:
        return None
    logs = problem.fit(used, _PENALTIES[int(np.argmin(levels))])
    claimed = problem.level(problem.needed(logs, used))
    optimism = max(min(levels) - claimed, 0.0) / unchanged
    return Learned(problem.factors(logs), 1 - min(levels) / unchanged, optimism)


class _FactorSearch:
    """The search over the logarithms of the factors, all in one vector."""

    def __init__(self, margins: Margins, target: float, symmetric: bool) -> None:
        self._margins, self._target, self._sides = margins, target, 1 if symmetric else 2
        self._shares = margins.costs / margins.costs.sum()
        widths = [exposure.shape[2] for exposure in margins.exposures]
        self._cuts = np.cumsum(widths[:-1], dtype=int)
        self.start = np.zeros(self._sides * sum(widths))
        self._supports = margins.supports(self.factors(self.start))[0]

    def factors(self, logs: np.ndarray) -> list[np.ndarray]:
        both = np.repeat(np.exp(logs).reshape(self._sides, -1), 2 // self._sides, axis=0)
        return np.split(both, self._cuts, axis=1)

    def _relative(self, supports: np.ndarray, rows: int) -> np.ndarray:
        """Each margin against its present size, at the radius that keeps their cost as it is.

        The margins of the rows that do not bind are set by the others, and are taken to stay.
        """
        growth = supports / self._supports
        return np.concatenate([growth / (self._shares @ growth), np.ones(rows - len(growth))])

    def needed(self, logs: np.ndarray, used: np.ndarray) -> np.ndarray:
        """For each observation, the multiple of the present cost at which it would be met."""
        supports = self._margins.supports(self.factors(logs))[0]
        return (used / self._relative(supports, used.shape[1])).max(axis=1)

    def level(self, needed: np.ndarray) -> float:
        """The multiple that meets the target, averaged over nearby targets to steady it."""
        risks = np.minimum(self._target * _NEARBY, (1 + self._target) / 2)
        return float(np.quantile(needed, 1 - risks).mean())

    def fit(self, used: np.ndarray, penalty: float) -> np.ndarray:
        tail = min(math.ceil(_TAIL * self._target * len(used)), len(used) // 2)
        limit = math.log(_LARGEST_FACTOR)
        return minimize(
            self._loss,
            self.start,
            (used**_POWER, tail, penalty / tail),
            jac=True,
            method="L-BFGS-B",
            bounds=[(-limit, limit)] * len(self.start),
            options=_ROUGHLY,
        ).x

    def _loss(
        self, logs: np.ndarray, powers: np.ndarray, tail: int, ridge: float
    ) -> tuple[float, np.ndarray]:
        """The mean logarithm of the tail of `needed`, smoothed and penalised, and its gradient."""
        supports, parts = self._margins.supports(self.factors(logs))
        relative = self._relative(supports, powers.shape[1])
        weights = relative**-_POWER
        sums = powers @ weights + 1e-30  # an observation may use no margin, and has a logarithm
        worst = np.argpartition(sums, -tail)[-tail:]
        # At the optimum, each row's share of the cost is its share of the blame for the tail.
        blame = ((1 / sums[worst]) @ powers[worst] * weights / tail)[: len(supports)]
        slope = blame.sum() * self._shares * relative[: len(supports)] - blame
        gradient = np.hstack([(slope / supports) @ part for part in parts])
        gradient = gradient.ravel() if self._sides == 2 else gradient.sum(axis=0)
        loss = np.log(sums[worst]).mean() / _POWER + ridge * logs @ logs
        return float(loss), gradient + 2 * ridge * logs
