"""`tune`: the cheapest solution whose risk the data can certify, or else cross-validate."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Unpack

import cvxpy as cp
import numpy as np
import pandas as pd

from rocvx._cvxpy.state import Snapshot
from rocvx.cone.outcome import Outcome
from rocvx.display import Displayed, percentages
from rocvx.errors import DataError, UnsupportedError, warn
from rocvx.fitting import guarantees
from rocvx.fitting.guarantees import Split, require_split
from rocvx.fitting.shape import Recipe
from rocvx.inspection.failures import exposed, levels_table, nominal_note
from rocvx.inspection.observations import Observations
from rocvx.selection.certify import certify, needs_no_shape, prepared, scarcity_note
from rocvx.selection.radius import AtRadius, RadiusPath, RiskCurve
from rocvx.selection.refitting import (
    FittedSets,
    Radii,
    SetOrSets,
    one_or_all,
    require_transport,
    uses,
)
from rocvx.selection.shapes import choose_recipe
from rocvx.selection.study import FitOptions, Study
from rocvx.sets.norms import as_norm
from rocvx.solving.record import adopt, values_kept
from rocvx.tables.reading import Data, Missing
from rocvx.tables.table import leading

_NO_CERTIFICATE = "chosen by cross-validation, which is an estimate and not a certificate"
_CUT_SHORT = "The time limit ended the search. The solution is certified, but may be far too dear."
_FOLDS = 5
_VALIDATION_SHARE = 0.6  # of the time that is left under a limit
_ZERO = 1e-6  # of a row's certain part: a smaller excess is the solver's error
_TIE = 1e-6  # of the realized objective: among radii that differ by less, the smallest wins
_Fold = tuple[np.ndarray, np.ndarray]
_COLUMNS = ["radius", "status", "objective", "realized", "excess"]


@dataclass(frozen=True, repr=False, eq=False)
class Tuning(Displayed):
    """What `tune` chose. The solution itself is in the problem's variables.

    Attributes
    ----------
    set : set or dict
        The set that the solution is robust over, or `{uncertain: set}` for several. An `Uncertain`
        that has both a set of values and an ambiguity set appears with its set of values. It also
        carries the radii of any service levels, so `solve(problem, over=set)` repeats the solve.
    radius : float
        The radius of the sets of values, or where there are none, of the ambiguity set. If every
        uncertain row has a service level, the largest of their radii.
    objective : float
        The optimal value over `set`.
    violation : float
        The share of the certifying observations on which the solution fails, service levels aside.
    violation_upper : float
        The certified bound on its chance of failing. Like `violation`, it is NaN for a model with
        ambiguity sets alone, of which nothing is certified, or with service levels alone.
    options : dict
        The chosen keywords of `fit`: `fit(data, radius=radius, **options)` builds the same kind of
        set on all of `data`. For ambiguity sets alone, only those that you gave.
    ambiguity_radius : float, tuple or None
        The radius that cross-validation chose; a tuple for several ambiguity sets.
    validation : DataFrame or None
        A line for each ambiguity radius that was tried, with means over the folds: the promised
        `objective`, the `realized` one on the observations that were left out, and the `excess` by
        which a constraint with a risk term failed there.
    levels : DataFrame
        A line for each service level: its `constraint`, `level` and `radius`, its own `violation`
        and `violation_upper`, and with `each=True` its `row`. The bounds all hold together.

    Examples
    --------
    >>> import rocvx as rx
    >>> data = rx.examples.reactor_data(500)
    >>> tuned = rx.tune(rx.examples.reactor().problem, data, 0.1, norm=2, spread="std")
    >>> rx.fit(data, radius=tuned.radius, **tuned.options).radius == tuned.set.radius
    True
    """

    set: SetOrSets
    radius: float | Any  # a tuple only where several ambiguity sets are all that the model has
    objective: float
    violation: float
    violation_upper: float
    options: dict[str, Any]
    _facts: dict[str, Any]
    ambiguity_radius: Radii | None
    validation: pd.DataFrame | None
    levels: pd.DataFrame

    def _display(self) -> tuple[str, dict[str, Any], pd.DataFrame | None]:
        risk = percentages(violation=self.violation, violation_upper=self.violation_upper)
        facts = {"objective": self.objective, **({} if math.isnan(self.violation) else risk)}
        facts |= {"radius": self.radius, **self.options, **self._facts}
        table = self.levels.drop(columns="row") if len(self.levels) else self.validation
        return "Tuning", facts, table


class _Chosen(NamedTuple):
    """The result, and what it takes to make it the problem's solution."""

    result: Tuning
    sets: FittedSets
    outcome: Outcome
    solution: Snapshot
    warnings: list[str]


def tune(
    problem: cp.Problem,
    data: Data,
    violation: float = 0.05,
    confidence: float = 0.95,
    *,
    seed: int | None = 0,
    split: Split = "random",
    missing: Missing = "raise",
    n_jobs: int | None = None,
    progress: bool | None = None,
    **options: Unpack[FitOptions],
) -> Tuning:
    """Solve over the cheapest fitted set whose solution fails at most `violation` of the time.

    For independent observations the claim holds with probability `confidence`, however many shapes
    were tried: 40% of them choose the shape and the order of radii, and the others only test them.
    The solution is left in the variables.

    Each service level, `probability(...) >= level`, is robust over its own copy of the set, at its
    own radius. With probability `confidence`, all the levels and `violation` hold together.

    An ambiguity set is rebuilt on the observations, and its radius is chosen by five-fold
    cross-validation of the objective. That is not a certificate, and `violation` plays no part.

    Parameters
    ----------
    problem : cp.Problem
        A model with `Uncertain`s, wrapped in `robust` or not. Its sets are replaced; of an
        intersection, only the fitted part. The rest of the model must not come from `data`.
    data : DataFrame, array or dict
        One observation to a row. For several `Uncertain`s, `{uncertain: table}` or one table with
        all their labels.
    violation : float
        The largest chance of failing that is acceptable. An observation fails if it breaks any
        uncertain constraint outside a `probability`, or makes an uncertain objective worse than
        promised.
    confidence : float
        The probability with which the claim is to hold.
    seed : int or None
        Seeds the random split.
    split : {"random", "time"}
        "time" tests on the latest observations. For a time series, see also `backtest`.
    missing : {"raise", "drop"}
        What to do with observations that have gaps.
    n_jobs : int, optional
        The number of joblib workers that try shapes or folds; -1 for all cores.
    progress : bool, optional
        Whether to show a progress bar. By default a long call shows one in a terminal or notebook.
    **options
        `kind`, `norm`, `axes`, `spread` and `center` are those of `fit`. The first four are chosen
        where left open, and an open `spread` is also fitted to the decision. `method`, `solver`
        and `solver_options` go to `solve`. `time_limit`, in seconds, covers the whole call.

    Returns
    -------
    Tuning
        With `set`, `radius`, `objective`, `violation`, `violation_upper`, `options` and `levels`.

    Raises
    ------
    DataError
        If there are too few observations, or no solution passes the test in the time allowed.
    SetError
        If an option is unknown or out of range.
    UnsupportedError
        If the model has no set with a radius, no row that can fail, or no exact counterpart.

    Warns
    -----
    UserWarning
        If the observations are autocorrelated, if more of them would buy a much cheaper solution,
        if the time limit ended the search early, or if `nominal` exempts a constraint.

    Examples
    --------
    >>> import rocvx as rx
    >>> problem = rx.examples.reactor().problem
    >>> tuned = tune(problem, rx.examples.reactor_data(1000), violation=0.05, norm=2)
    >>> tuned.violation_upper <= 0.05
    True
    >>> rx.evaluate(problem, rx.examples.reactor_data(20_000, seed=1)).violation < 0.05
    True
    """
    study = Study.of("tune", problem, violation, options, n_jobs, progress)
    study, model = study.on(data, missing, confidence, split, seed), study.model
    are_ambiguous = [s._is_ambiguous for group in exposed(model) for s in group.sets.values()]
    only_ambiguous = uses(model, ambiguous=True) and all(are_ambiguous)
    with values_kept(model):
        chosen = _validated(study) if only_ambiguous else _certified(study)
    chosen.solution.restore()
    adopt(problem, chosen.sets.applied_to(model), chosen.outcome)
    for message in filter(None, [chosen.outcome.reason, *chosen.warnings]):
        warn(message)
    return chosen.result


def _certified(whole: Study) -> _Chosen:
    """Choose the shape, then any ambiguity radius, and test radii on the held-out observations."""
    study, model, claims = prepared(whole), whole.model, whole.claims
    whole.fitting.warn_if_unfit_to_certify(model, study.split)
    facts: dict[str, Any] = {"confidence": study.confidence}
    if needs_no_shape(study):
        recipe = Recipe(**{"axes": "identity", **study.options})
        facts["rows"] = f"{len(study.held_out)} to certify"
    else:
        recipe = choose_recipe(study)
        facts["rows"] = f"{len(study.fitting)} to choose, {len(study.held_out)} to certify"
    sets, table, ambiguity = study.fit(recipe), None, None
    if any(fitted._has_ambiguity_radius for fitted in sets.ambiguous):
        near = RiskCurve(RadiusPath(study, sets)).crossing(study.target).radius
        table = _cross_validate(study, recipe, near)
        ambiguity = _best_radius(table, model.sense)
        sets = replace(
            sets, ambiguous=_ambiguity_sized(study, recipe, near).at(ambiguity).ambiguous
        )
        facts["ambiguity radius"] = f"{ambiguity}, {_NO_CERTIFICATE}"
    certificate = certify(study, sets)
    note = scarcity_note(study, certificate, whole.fitting) if certificate.finished else _CUT_SHORT
    result = Tuning(
        set=one_or_all(certificate.sets.for_user(model)),
        radius=certificate.sets.plain[0]._radius_now,
        objective=float(certificate.outcome.value),
        violation=float(claims.rest(certificate.violation)),
        violation_upper=float(claims.rest(certificate.upper)),
        options={**vars(recipe), "norm": as_norm(recipe.norm)._argument},
        _facts=facts | ({"note": note} if note else {}),
        ambiguity_radius=ambiguity,
        validation=table,
        levels=levels_table(
            model,
            radius=certificate.sets.levels,
            violation=certificate.violation,
            violation_upper=certificate.upper,
        ),
    )
    notes = [note, nominal_note(model)]
    return _Chosen(result, certificate.sets, certificate.outcome, certificate.solution, notes)


def _validated(study: Study) -> _Chosen:
    """Choose the ambiguity radius, and solve at it over all the observations."""
    model, rows = study.model, study.fitting
    if not any(ambiguity._has_ambiguity_radius for _, ambiguity in uses(model, ambiguous=True)):
        raise UnsupportedError(
            "None of the model's sets has a radius, so there is nothing to tune. Use rx.solve, or "
            "take the risk terms over rx.Wasserstein or rx.Divergence."
        )
    require_transport(model, study.options)
    table = _cross_validate(study, None, 0.0)
    radius, sets = _best_radius(table, model.sense), _ambiguity_sized(study, None, 0.0)
    outcome = RadiusPath(study, sets).solve(radius).outcome
    if not outcome.has_point:
        raise DataError(
            f"Cross-validation chose the radius {radius}, but over all the rows the status there "
            f"is {outcome.status}. {outcome.reason or 'rx.compare shows the other radii.'}"
        )
    facts = {
        "rows": f"{len(rows)}, in {_FOLDS} folds",
        "note": f"The radius was {_NO_CERTIFICATE}.",
    }
    if note := guarantees.dependence_note(list(rows.tables.values())):
        facts["note"] += f" {note}"
    sets = sets.at(radius)
    result = Tuning(
        set=one_or_all(sets.for_user(model)),
        radius=radius,
        objective=float(outcome.value),
        violation=math.nan,
        violation_upper=math.nan,
        options=study.options,
        _facts=facts,
        ambiguity_radius=radius,
        validation=table,
        levels=levels_table(model, radius=(), violation=(), violation_upper=()),
    )
    late = "A limit stopped some solves, so cross-validation left their radii out."
    warnings = [late] if (table.status.eq(cp.USER_LIMIT) & table.realized.isna()).any() else []
    return _Chosen(result, sets, outcome, Snapshot(model.variables), warnings)


class _OnFold(NamedTuple):
    """One radius on one fold. `excess` has an entry for each constraint row with a risk term."""

    status: str
    objective: float = np.nan
    realized: float = np.nan
    excess: np.ndarray | float = np.nan


def _ambiguity_sized(study: Study, recipe: Recipe | None, radius: float) -> FittedSets:
    """The study's sets, with any sets of values at `radius`. A radius then sizes the others."""
    sets = study.fit(recipe, quiet=True)
    return replace(sets.at(radius) if sets.plain else sets, sizes_ambiguity=True)


def _cross_validate(study: Study, recipe: Recipe | None, radius: float) -> pd.DataFrame:
    """For each ambiguity radius, the means over the folds of the promised and realized objective.

    `excess` is the most by which a constraint with a risk term fails on average.
    """
    study = study.within(_VALIDATION_SHARE)
    radii = _ambiguity_sized(study, recipe, radius).ambiguity_radii()
    tasks = [(fold, recipe, radius, radii) for fold in _folds(study)]
    with study.jobs(_FOLDS * len(radii)) as jobs:
        results = jobs.run(_on_fold, tasks)
    rows = [_summary(tried, results[i :: len(radii)]) for i, tried in enumerate(radii)]
    return pd.DataFrame(rows, columns=_COLUMNS)


def _best_radius(table: pd.DataFrame, sense: int) -> Radii:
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


def _folds(study: Study) -> list[_Fold]:
    """The observations to fit and to test. In time, each block is tested on all before it."""
    rows = study.fitting
    require_split(study.split)
    if len(rows) < 2 * _FOLDS + 2:
        raise DataError(
            f"Too few rows: cross-validation needs at least {2 * _FOLDS + 2}, and there are "
            f"{len(rows)}."
        )
    if study.split == "time":
        blocks = np.array_split(leading(rows.tables.values()).time_order(), _FOLDS + 1)
        return [(np.concatenate(blocks[:k]), blocks[k]) for k in range(1, _FOLDS + 1)]
    order = np.random.default_rng(study.seed).permutation(len(rows))
    return [(np.setdiff1d(order, block), block) for block in np.array_split(order, _FOLDS)]


def _on_fold(
    study: Study, task: tuple[_Fold, Recipe | None, float, list[Radii]]
) -> Iterator[_OnFold]:
    (fitting, tested), recipe, plain_radius, radii = task
    study, test = replace(study, fitting=study.fitting.take(fitting)), study.fitting.take(tested)
    path = RadiusPath(study, _ambiguity_sized(study, recipe, plain_radius))
    for radius in radii:
        solved = path.solve(radius)
        if solved.outcome.has_point:
            realized, excess = solved.on(test).realized, _excess(solved, test)
            yield _OnFold(solved.outcome.status, solved.outcome.value, realized, excess)
        else:
            yield _OnFold(solved.outcome.status)


def _excess(solved: AtRadius, rows: Observations) -> np.ndarray:
    """By how much each constraint row with a risk term fails at that term's sample value."""
    values = solved.model.symbols.sources.values()
    excess = [np.zeros(1)]
    for group, expansion in solved.model.risk_parts().items():
        if not (group.is_objective or group.is_equality):
            realized = expansion.realized_at(rows.points, values)
            # Uncertainty outside the risk terms is the certificate's matter, so it is averaged.
            excess.append(realized.mean(axis=0) - _ZERO * np.abs(expansion.outer.evaluate(values)))
    return np.concatenate(excess)


def _summary(radius: Radii, folds: list[_OnFold]) -> tuple:
    """A line of the table. A radius that has no solution on some fold gets that fold's status."""
    statuses, objectives, realized, excess = zip(*folds, strict=True)
    if np.isnan(objectives).any():
        return radius, statuses[int(np.isnan(objectives).argmax())], np.nan, np.nan, np.nan
    status = next((status for status in statuses if status != "optimal"), "optimal")
    return radius, status, np.mean(objectives), np.mean(realized), np.mean(excess, axis=0).max()
