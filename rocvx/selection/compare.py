"""`compare`: the same model over several fitted sets, each cost beside its measured risk."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import pandas as pd

from rocvx._cvxpy.trees import dense_value
from rocvx.cone.outcome import Outcome
from rocvx.counterpart.model import Model
from rocvx.counterpart.statement import open_statement
from rocvx.errors import DataError, EmptySetError, SetError
from rocvx.fitting import guarantees
from rocvx.fitting.shape import Recipe
from rocvx.inspection.observations import Observations, observe
from rocvx.inspection.risk import breakable, has_risk_terms
from rocvx.selection.backtest import backtest
from rocvx.selection.certify import Uncertified, certify, plan
from rocvx.selection.comparison import COLUMNS, Comparison, Solution
from rocvx.selection.parallel import Jobs
from rocvx.selection.radius import RadiusPath, RiskCurve, Solved, Solving, portable
from rocvx.selection.refitting import (
    FittedSets,
    Radius,
    plain_uncertains,
    require_transport,
    sets_of,
    uses,
)
from rocvx.selection.study import sort_options
from rocvx.sets.ambiguity.base import unwrap
from rocvx.sets.ambiguity.wasserstein import Wasserstein
from rocvx.sets.arguments import nonnegative
from rocvx.sets.norms import as_norm
from rocvx.solving.record import adopt, values_kept
from rocvx.tables.labels import attach, listing

_KINDS = ("symmetric", "asymmetric")
_TEST_SHARE = 0.3
_FOR_WALK = ("start", "refit", "window", "adapt", "features", "forecast", "predictor", "inputs")
_RISKS = 0.27, 0.008  # most of the default radii lie between these risks on the fitting rows
_BETWEEN = 10
_COVERAGES = [0.05, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 0.95, 0.99]


def compare(
    problem: cp.Problem,
    data: Any,
    *,
    test: Any = None,
    kinds: Any = _KINDS,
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

    Give at most one of `radius`, `coverage` and `violation`. With none, a sweep of radii traces
    cost against risk, mostly between 30% and 0.5%. The problem and its variables stay as they were.

    Ambiguity sets are rebuilt on the fitting observations. In a model with no other sets, it is
    their radius that is swept; beside sets of values they keep their own.

    Parameters
    ----------
    problem : cp.Problem
        A model with `Uncertain`s, wrapped in `robust` or not.
    data : DataFrame, array or dict
        One observation to a row. For several `Uncertain`s, `{uncertain: table}` or one table with
        all their labels.
    test : optional
        The observations that measure each solution. By default 30% of `data` are set aside.
    kinds : str or list
        "symmetric", "asymmetric" or both. For a Wasserstein set they are kinds of its `shape`; if
        it has none, it gets one only where you pass `kinds`.
    norm : float, "inf", DNorm, BudgetNorm or list, optional
        By default the model's own.
    radius : float or list, optional
        The radii to solve at.
    coverage : float or list, optional
        Size each set to hold this share of the fitting observations.
    violation : float or list, optional
        Size each set to this certified risk, as `tune` does.
    solver : str, optional
        As for `solve`.
    n_jobs : int, optional
        The number of joblib workers; -1 for all cores.
    confidence : float
        That of the certificate, and of the column `violation_upper`.
    seed : int or None
        Seeds the random split.
    split : {"random", "time", "walk"}
        "time" tests on the latest observations. "walk" needs `violation`, and fills each line from
        a `backtest`; its radius and objective are means over the walk.
    missing : {"raise", "drop"}
        What to do with observations that have gaps.
    progress : bool, optional
        Whether to show a progress bar. By default a long call shows one in a terminal or notebook.
    **fit_options
        `center`, `axes` and `spread` go to `fit`, and `method` and `solver_options` to `solve`.
        `time_limit`, in seconds, covers the whole call, or with "walk" each backtest. With "walk",
        `backtest`'s own keywords, such as `start`, `refit` and `features`, are taken too.

    Returns
    -------
    Comparison
        With `table`, `solutions` and `plot`.

    Raises
    ------
    SetError
        If an option is unknown, out of range, or has no meaning for the model's sets.
    DataError
        If `data` or `test` does not fit the model, or is too short.

    Examples
    --------
    >>> import rocvx as rx
    >>> problem, data = rx.examples.reactor().problem, rx.examples.reactor_data(1000)
    >>> table = compare(problem, data, kinds="asymmetric", radius=[1, 2, 3]).table
    >>> table.objective.is_monotonic_increasing, table.violation.is_monotonic_decreasing
    (True, True)
    """
    walking = {name: fit_options.pop(name) for name in _FOR_WALK if name in fit_options}
    fixed, solver_options = sort_options({**fit_options, "solver": solver}, "compare")
    sizes = {"radius": radius, "coverage": coverage, "violation": violation}
    sizes = {name: _listed(value, name) for name, value in sizes.items() if value is not None}
    if len(sizes) > 1:
        raise SetError("Give only one of radius, coverage and violation.")
    confidence = guarantees.probability(confidence, "confidence")
    model = Model(problem, open_statement)
    families = _families(model, fixed, kinds, norm)
    if split == "walk":
        if test is not None or "violation" not in sizes:
            raise SetError(
                'With split="walk", give violation, and no test, radius or coverage: each backtest '
                "tests on the later rows of data, and sets its own radius."
            )
        shared = {"n_jobs": n_jobs, "progress": progress, "missing": missing, **walking}
        shared["solver_options"] = solver_options
        return _walked(problem, data, families, sizes["violation"], confidence, shared)
    if walking:
        raise SetError(f'compare() takes {listing(walking)} only with split="walk".')
    if split not in ("random", "time"):
        raise DataError(f'split must be "random", "time" or "walk"; got {split!r}.')
    rows = observe(model, data, missing)
    if test is not None:
        fitting, tested = rows, observe(model, test, missing, "test", like=rows)
    elif len(rows) < 3:
        raise DataError(f"Too few rows: compare needs at least 3, and data has {len(rows)}.")
    else:
        fitting, tested = rows.split(round(_TEST_SHARE * len(rows)), split, seed)
    sweep = Sweep(model, fitting, tested, confidence, split, seed, Solving.read(solver_options))
    each = _sizes(sweep, rows, families, sizes)
    total = sum(map(len, each)) if sizes else None
    with values_kept(model), Jobs(sweep, n_jobs, progress, total) as jobs:
        # A task compiles once for all its radii, so split no further than the workers need.
        step = math.ceil(len(each[0]) / math.ceil(jobs.workers / len(families)))
        tasks = [
            (options, own[i : i + step])
            for options, own in zip(families, each, strict=True)
            for i in range(0, len(own), step)
        ]
        lines = jobs.run(at_risks if "violation" in sizes else at_radii, tasks)
    return Comparison(
        pd.DataFrame([line for line, _ in lines], columns=COLUMNS),
        [found and _solution(problem, model, found) for _, found in lines],
        _facts(sweep, rows),
        _over_ambiguity=not plain_uncertains(model),
        _has_risk_objective=_has_risk_objective(model),
    )


def _families(model: Model, fixed: dict[str, Any], kinds: Any, norm: Any) -> list[dict[str, Any]]:
    """`fit`'s options for each kind and norm. Ambiguity sets get only those that they need."""
    kinds = fixed.pop("kind", kinds)
    if plain_uncertains(model):
        norm = _own_norm(model) if norm is None else norm
    elif kinds is _KINDS:
        sets = [unwrap(own)[0] for _, own in uses(model, ambiguous=True)]
        if all(getattr(own, "_given_shape", None) is None for own in sets):
            kinds = None
    families = [
        {**fixed, **{k: v for k, v in {"kind": kind, "norm": each}.items() if v is not None}}
        for kind in _listed(kinds, "kinds")
        for each in _listed(norm, "norm")
    ]
    for options in families:
        Recipe(**options)
        if model.sets and not plain_uncertains(model):
            require_transport(model, options)
    return families


def _own_norm(model: Model) -> Any:
    norms = {getattr(own._refittable(), "norm", 2) for _, own in uses(model, ambiguous=False)}
    if len(norms) > 1:
        raise SetError(
            f"The model's sets have different norms, {norms}. Say which to use with norm=."
        )
    return norms.pop()


def _listed(value: Any, name: str) -> list[Any]:
    single = isinstance(value, str | cp.Expression) or not np.iterable(value)
    values = [value] if single else list(value)
    if not values:
        raise SetError(f"{name} is empty.")
    return values


def _sizes(
    sweep: Sweep, rows: Observations, families: list[dict[str, Any]], sizes: dict[str, list[Any]]
) -> list[list[Any]]:
    """For each family, its radii or its target risks; `[None]` for the default sweep."""
    if not sizes:
        return [[None]] * len(families)
    [(name, values)] = sizes.items()
    if not plain_uncertains(sweep.model):
        if not sweep.sets(families[0]).sized:
            raise SetError(f"None of the model's sets has a radius, so leave {name} out.")
        if name != "radius":
            raise SetError(
                f"An ambiguity set is sized by its radius, not by {name}. Pass radius, or leave "
                "both out for a sweep."
            )
    if name == "radius":
        return [[nonnegative(value, name) for value in values]] * len(families)
    if name == "coverage":
        shares = [guarantees.probability(value, name, SetError, one=True) for value in values]
        return [sweep.sets(each).covering(sweep.model, sweep.fitting, shares) for each in families]
    for target in values:
        _require_rows(len(sweep.fitting), len(rows), target, sweep.confidence)
    rows.warn_if_unfit_to_certify(sweep.model, sweep.split)
    return [values] * len(families)


def _require_rows(fitting: int, given: int, target: float, confidence: float) -> None:
    risk = guarantees.probability(target, "violation")
    try:
        guarantees.certifying_rows(fitting, 0, risk, confidence)
    except DataError as error:
        aside = f" Another {given - fitting} are kept for testing, unless you pass test=."
        raise DataError(f"{error}{aside * (given > fitting)}") from None


def _facts(sweep: Sweep, rows: Observations) -> dict[str, Any]:
    facts: dict[str, Any] = {"rows": f"{len(sweep.fitting)} to fit, {len(sweep.test)} to test"}
    if plain_uncertains(sweep.model):
        facts["confidence"] = sweep.confidence
        if uses(sweep.model, ambiguous=True):
            facts["ambiguity sets"] = "refitted, at their own radius"
    if note := guarantees.dependence_note(list(rows.tables.values())):
        facts["note"] = note
    return facts


def _has_risk_objective(model: Model) -> bool:
    return any(g.is_objective and g.has_risk for g in model.groups)


def _solution(problem: cp.Problem, model: Model, found: Found) -> Solution:
    def load() -> None:
        for variable, value in zip(model.variables, found.values, strict=True):
            variable.save_value(value)
        adopt(problem, found.sets.applied_to(model), found.outcome)

    solution = Solution()
    for variable, value in zip(model.variables, found.values, strict=True):
        array, labels = np.array(value, dtype=float), getattr(variable, "_labels", ())
        solution[variable] = attach(array, labels) if labels else array
    solution._load = load
    return solution


def _walked(
    problem: cp.Problem,
    data: Any,
    families: list[dict[str, Any]],
    targets: list[float],
    confidence: float,
    shared: dict[str, Any],
) -> Comparison:
    lines, backtests = [], []
    for options in families:
        for target in targets:
            backtests.append(past := backtest(problem, data, target, **options, **shared))
            failed = past.table["failed"]
            bound = guarantees.upper_bound(failed.sum(), len(failed), confidence)
            norm = as_norm(options["norm"])._argument if "norm" in options else np.nan
            names = {"kind": options.get("kind", "own"), "norm": norm, "violation_upper": bound}
            lines.append(names | past._summary())
    facts = {
        "rows": f"{len(backtests[0].table)} tested, each on a set from earlier rows",
        "confidence": confidence,
        "note": "violation_upper treats the failures as independent, so it is only a guide here.",
    }
    table = pd.DataFrame(lines, columns=COLUMNS)
    return Comparison(table, [None] * len(lines), facts, tuple(backtests))


class Sweep(NamedTuple):
    """What all the lines share."""

    model: Model
    fitting: Observations
    test: Observations
    confidence: float
    split: str
    seed: int | None
    solving: Solving

    def sets(self, options: dict[str, Any], rows: Observations | None = None) -> FittedSets:
        """`options` are `fit`'s. They shape the sets of values, or else the Wasserstein sets."""
        transport = {} if plain_uncertains(self.model) else options
        return FittedSets.fit(self.model, rows or self.fitting, Recipe(**options), transport)


class Found(NamedTuple):
    """A solution, in a form that a worker can send back."""

    values: list[Any]
    sets: FittedSets
    outcome: Outcome


Line = tuple[dict[str, Any], Found | None]
Task = tuple[dict[str, Any], list[Any]]
"""`fit`'s options, and the sizes to try."""


def at_radii(sweep: Sweep, task: Task) -> Iterator[Line]:
    """A radius of None stands for the whole default sweep."""
    options, radii = task
    path = RadiusPath(sweep.model, sweep.sets(options), sweep.solving)
    for radius in _default_radii(path, sweep.fitting) if radii == [None] else radii:
        try:
            solved = path.solve(radius)
        except EmptySetError:
            yield _names(path.sets) | {"radius": radius, "status": "empty_set"}, None
        else:
            yield _measured(sweep, path.sets, radius, solved)


def at_risks(sweep: Sweep, task: Task) -> Iterator[Line]:
    """Each target is certified as `tune` would, on part of the fitting observations."""
    options, targets = task
    for target in targets:
        study = plan(
            sweep.model,
            sweep.fitting,
            target,
            sweep.confidence,
            sweep.split,
            sweep.seed,
            sweep.solving,
        )
        sets = sweep.sets(options, study.training)
        try:
            found = certify(study, study.path(sets))
        except Uncertified as refusal:
            yield _names(sets) | {"radius": np.nan, "status": refusal.status}, None
        else:
            solved = Solved(found.outcome, sets.at(found.radius).applied_to(sweep.model))
            line, solution = _measured(sweep, sets, found.radius, solved)
            yield line | ({} if found.finished else {"status": "user_limit"}), solution


def _default_radii(path: RadiusPath, rows: Observations) -> list[Any]:
    """Radii over the risks that people choose among, and two on either side."""
    if path.sets.sizes_ambiguity:
        return path.sets.ambiguity_radii() or [np.nan]
    curve = RiskCurve(path, rows)
    low, high = (curve.crossing(max(risk, 1 / len(rows))).radius for risk in _RISKS)
    if not low < high or path.solving.settings.expired:  # the radius has no hold on the risk
        return list(dict.fromkeys(path.sets.covering(path.model, rows, _COVERAGES)))
    # Normal scores of the risk are nearly linear in the radius, so even steps spread it well.
    step = (high - low) / (_BETWEEN - 1)
    radii = low + step * np.array([-4, -2, *range(_BETWEEN), _BETWEEN + 1, _BETWEEN + 4])
    return list(dict.fromkeys(float(f"{max(radius, 0.0):.3g}") for radius in radii))


def _names(sets: FittedSets) -> dict[str, Any]:
    """The kind and the norm of the sets that the radius sizes."""
    own: Any = unwrap([*sets.sized, *sets.ambiguous][0])[0]
    shape = own._given_shape if isinstance(own, Wasserstein) else own
    recipe = getattr(shape, "_recipe", None)
    norm = as_norm(own.norm)._argument if hasattr(own, "norm") else np.nan
    return {"kind": recipe.kind if recipe else type(own).__name__.lower(), "norm": norm}


def _measured(sweep: Sweep, sets: FittedSets, radius: Radius, solved: Solved) -> Line:
    outcome, model, test = *solved, sweep.test
    line = _names(sets) | {"radius": radius, "status": outcome.status}
    if sets.plain:
        own = sets_of(model)
        inside = [own[u]._contains(test.tables[u].values) for u in plain_uncertains(sweep.model)]
        line["coverage"] = np.all(inside, axis=0).mean()
    if not outcome.has_point:
        return line, None
    found = solved.on(test)
    line |= {"objective": float(outcome.value), "realized": found.realized}
    if any(not has_risk_terms(each) or breakable(each).any() for each in model.expansions):
        line["violation"] = found.total / len(test)
        line["violation_upper"] = guarantees.upper_bound(found.total, len(test), sweep.confidence)
    values = [_value(variable) for variable in sweep.model.variables]
    return line, Found(values, sets.at(radius), portable(outcome))


def _value(variable: cp.Variable) -> Any:
    """The array of a rule's variable carries the whole solved rule, which a copy would drop."""
    is_sparse = variable.sparse_idx is not None
    return dense_value(variable) if is_sparse or np.isscalar(variable.value) else variable.value
