"""`tune`: the cheapest solution whose risk the data can certify."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import cvxpy as cp
import pandas as pd

from rocvx._cvxpy import Snapshot
from rocvx.cone.outcome import Outcome
from rocvx.counterpart.model import Model
from rocvx.counterpart.statement import open_statement
from rocvx.display import Displayed, percentages
from rocvx.errors import DataError, UnsupportedError, warn
from rocvx.fitting import guarantees
from rocvx.inspection.observations import Observations, observe
from rocvx.selection.certify import Study, certify, plan, scarcity_note
from rocvx.selection.cross_validation import FOLDS, Validation, best_radius, cross_validate
from rocvx.selection.radius import RadiusPath, Solving
from rocvx.selection.refitting import FittedSets, plain_uncertains, require_transport, sets_of, uses
from rocvx.selection.shapes import choose_recipe
from rocvx.selection.study import sort_options
from rocvx.sets.ambiguity.refit import has_radius
from rocvx.sets.norms import as_norm
from rocvx.solving.record import adopt, values_kept

_VALIDATION_SHARE = 0.6  # of the time that is left under a limit
_NO_CERTIFICATE = "chosen by cross-validation, which is an estimate and not a certificate"
_CUT_SHORT = "The time limit ended the search. The solution is certified, but may be far too dear."


@dataclass(frozen=True, repr=False, eq=False)
class Tuning(Displayed):
    """What `tune` chose. The solution itself is in the problem's variables.

    Attributes
    ----------
    set : set or dict
        The set that the solution is robust over, or `{uncertain: set}` for several. An `Uncertain`
        that has both a set of values and an ambiguity set appears with its set of values.
    radius : float
        The radius of the sets of values, or where there are none, of the ambiguity set.
    objective : float
        The optimal value over `set`.
    violation : float
        The share of the certifying observations on which the solution fails.
    violation_upper : float
        The certified bound on its chance of failing. Like `violation`, it is NaN for a model with
        ambiguity sets alone, of which nothing is certified.
    options : dict
        The chosen keywords of `fit`: `fit(data, radius=radius, **options)` builds the same kind of
        set on all of `data`. For ambiguity sets alone, only those that you gave.
    ambiguity_radius : float, tuple or None
        The radius that cross-validation chose; a tuple for several ambiguity sets.
    validation : DataFrame or None
        A line for each ambiguity radius that was tried, with means over the folds: the promised
        `objective`, the `realized` one on the observations that were left out, and the `excess` by
        which a constraint with a risk term failed there.

    Examples
    --------
    >>> import rocvx as rx
    >>> data = rx.examples.reactor_data(500)
    >>> tuned = rx.tune(rx.examples.reactor().problem, data, 0.1, norm=2, spread="std")
    >>> rx.fit(data, radius=tuned.radius, **tuned.options).radius == tuned.set.radius
    True
    """

    set: Any
    radius: Any
    objective: float
    violation: float
    violation_upper: float
    options: dict[str, Any]
    _facts: dict[str, Any]
    ambiguity_radius: Any = None
    validation: pd.DataFrame | None = None

    def _display(self) -> tuple[str, dict[str, Any], pd.DataFrame | None]:
        risk = percentages(violation=self.violation, violation_upper=self.violation_upper)
        facts = {"objective": self.objective, **({} if math.isnan(self.violation) else risk)}
        facts |= {"radius": self.radius, **self.options, **self._facts}
        return "Tuning", facts, self.validation


class _Call(NamedTuple):
    fixed: dict[str, Any]
    split: str
    seed: int | None
    n_jobs: int | None
    progress: bool | None


class _Chosen(NamedTuple):
    """The result, but for its `set`, and what it takes to make it the problem's solution."""

    result: Tuning
    sets: FittedSets
    outcome: Outcome
    solution: Snapshot
    warnings: list[str]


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

    For independent observations the claim holds with probability `confidence`, however many shapes
    were tried: 40% of them choose the shape and the order of radii, and the others only test them.
    The solution is left in the variables.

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
        uncertain constraint, or makes an uncertain objective worse than promised.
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
        With `set`, `radius`, `objective`, `violation`, `violation_upper` and `options`.

    Raises
    ------
    DataError
        If there are too few observations, or no solution passes the test in the time allowed.
    SetError
        If an option is unknown or out of range.
    UnsupportedError
        If the model has no set with a radius, or no exact counterpart.

    Warns
    -----
    UserWarning
        If the observations are autocorrelated, if more of them would buy a much cheaper solution,
        or if the time limit ended the search early.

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
    fixed, solver_options = sort_options(options, "tune")
    solving, call = Solving.read(solver_options), _Call(fixed, split, seed, n_jobs, progress)
    model = Model(problem, open_statement)
    rows = observe(model, data, missing)
    with values_kept(model):
        if plain_uncertains(model):
            study = plan(model, rows, violation, confidence, split, seed, solving)
            rows.warn_if_unfit_to_certify(model, split)
            chosen = _certified(study, rows, call)
        else:
            chosen = _validated(Validation(model, rows, solving, fixed), call)
    chosen.solution.restore()
    tuned = chosen.sets.applied_to(model)
    adopt(problem, tuned, chosen.outcome)
    for message in filter(None, [chosen.outcome.reason, *chosen.warnings]):
        warn(message)
    sets = sets_of(tuned)
    return replace(chosen.result, set=sets if len(sets) > 1 else sets.popitem()[1])


def _certified(study: Study, rows: Observations, call: _Call) -> _Chosen:
    """Choose the shape, then any ambiguity radius, and test radii on the held-out observations."""
    model, count = study.model, len(study.held_out)
    recipe = choose_recipe(study, call.fixed, call.n_jobs, call.progress)
    sets = FittedSets.fit(model, study.training, recipe)
    facts: dict[str, Any] = {"confidence": study.confidence}
    facts["rows"] = f"{len(study.training)} to choose, {count} to certify"
    table = ambiguity = None
    if any(map(has_radius, sets.ambiguous)):
        near = study.curve(sets).crossing(study.target).radius
        validation = Validation(model, study.training, study.solving, {}, recipe, near)
        table, ambiguity = _cross_validated(validation, call)
        sets = replace(sets, ambiguous=validation.sets(study.training).at(ambiguity).ambiguous)
        facts["ambiguity radius"] = f"{ambiguity}, {_NO_CERTIFICATE}"
    path = study.path(sets)
    found = certify(study, path)
    note = scarcity_note(study, path, found, rows)
    if not found.finished:
        note = _CUT_SHORT
    result = Tuning(
        None,
        found.radius,
        float(found.outcome.value),
        found.failures / count,
        # The bound at the observed count would flatter a candidate that was picked for that count.
        float(guarantees.upper_bound(study.allowed_failures, count, study.confidence)),
        {**vars(recipe), "norm": as_norm(recipe.norm)._argument},
        facts | ({"note": note} if note else {}),
        ambiguity,
        table,
    )
    return _Chosen(result, sets.at(found.radius), found.outcome, found.solution, [note])


def _validated(validation: Validation, call: _Call) -> _Chosen:
    """Choose the ambiguity radius, and solve at it over all the observations."""
    model, rows = validation.model, validation.rows
    if not any(has_radius(own) for _, own in uses(model, ambiguous=True)):
        raise UnsupportedError(
            "None of the model's sets has a radius, so there is nothing to tune. Use rx.solve, or "
            "take the risk terms over rx.Wasserstein or rx.Divergence."
        )
    require_transport(model, call.fixed)
    table, radius = _cross_validated(validation, call)
    sets = validation.sets(rows)
    outcome = RadiusPath(model, sets, validation.solving).solve(radius).outcome
    if not outcome.has_point:
        raise DataError(
            f"Cross-validation chose the radius {radius}, but over all the rows the status there "
            f"is {outcome.status}. {outcome.reason or 'rx.compare shows the other radii.'}"
        )
    facts = {"rows": f"{len(rows)}, in {FOLDS} folds", "note": f"The radius was {_NO_CERTIFICATE}."}
    if note := guarantees.dependence_note(list(rows.tables.values())):
        facts["note"] += f" {note}"
    value, nan = float(outcome.value), math.nan
    result = Tuning(None, radius, value, nan, nan, call.fixed, facts, radius, table)
    late = "A limit stopped some solves, so cross-validation left their radii out."
    warnings = [late] if (table.status.eq(cp.USER_LIMIT) & table.realized.isna()).any() else []
    return _Chosen(result, sets.at(radius), outcome, Snapshot(model.variables), warnings)


def _cross_validated(validation: Validation, call: _Call) -> tuple[Any, Any]:
    timed = validation._replace(solving=validation.solving.share(_VALIDATION_SHARE))
    table = cross_validate(timed, call.split, call.seed, call.n_jobs, call.progress)
    return table, best_radius(table, validation.model.sense)
