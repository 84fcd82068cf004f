"""`compare`: the same model over several fitted sets, each cost beside its measured risk."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, Unpack

import cvxpy as cp
import numpy as np
import pandas as pd

from rocvx._cvxpy.state import Holder, State
from rocvx._cvxpy.trees import dense_value
from rocvx.cone.outcome import Outcome
from rocvx.counterpart.model import Model
from rocvx.errors import DataError, EmptySetError, SetError, warn
from rocvx.fitting import guarantees
from rocvx.fitting.shape import Recipe, SetKind
from rocvx.inspection.failures import can_fail, levels_table, nominal_note
from rocvx.inspection.observations import Observations, observe
from rocvx.selection.backtest import backtest
from rocvx.selection.certify import Uncertified, certify, prepared
from rocvx.selection.comparison import COLUMNS, Comparison, Solution
from rocvx.selection.radius import AtRadius, RadiusPath, RiskCurve
from rocvx.selection.refitting import (
    FittedSets,
    Radii,
    plain_uncertains,
    require_transport,
    uses,
)
from rocvx.selection.study import Claims, ShapeOptions, Study, refuse_labelled
from rocvx.sets.arguments import nonnegative
from rocvx.sets.norms import NormLike, as_norm
from rocvx.sets.view import unwrap
from rocvx.solving.record import adopt, values_kept
from rocvx.tables.labels import attach, listing
from rocvx.tables.reading import Data, Missing

if TYPE_CHECKING:
    from sklearn.base import BaseEstimator

_KINDS: tuple[SetKind, ...] = ("symmetric", "asymmetric")
_TEST_SHARE = 0.3  # of the observations, unless the user gives others for testing
_VIOLATION = 0.05  # that of `tune`, for the rows beside service levels
_RISKS = 0.27, 0.008  # most of the default radii lie between these risks on the fitting rows
_BETWEEN = 10  # radii in that range
_COVERAGES = [0.05, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 0.95, 0.99]  # the sweep where no risk guides it


class CompareOptions(ShapeOptions, total=False):
    """The keywords that `compare` passes to `fit`, to `solve` and, in a walk, to `backtest`."""

    start: Hashable | None
    refit: int | str | None
    window: int | None
    adapt: bool
    features: Data
    forecast: Data
    predictor: BaseEstimator | None
    inputs: Mapping[Any, Data] | None
    horizon: int | None
    step: int
    state: Mapping[Any, cp.Expression] | None
    cost: cp.Expression | None


_FOR_WALK = CompareOptions.__optional_keys__ - ShapeOptions.__optional_keys__
Sizes = float | Sequence[float] | np.ndarray | None


def compare(
    problem: cp.Problem,
    data: Data,
    *,
    test: Data | None = None,
    kinds: SetKind | Sequence[SetKind] = _KINDS,
    norm: NormLike | Sequence[NormLike] | None = None,
    radius: Sizes = None,
    coverage: Sizes = None,
    violation: Sizes = None,
    solver: str | None = None,
    n_jobs: int | None = None,
    confidence: float = 0.95,
    seed: int | None = 0,
    split: Literal["random", "time", "walk"] = "random",
    missing: Missing = "raise",
    progress: bool | None = None,
    **fit_options: Unpack[CompareOptions],
) -> Comparison:
    """Refit the model's sets to `data` for each kind, norm and size, solve, and test each solution.

    Give at most one of `radius`, `coverage` and `violation`. With none, a sweep of radii traces
    cost against risk, mostly between 30% and 0.5%. The problem and its variables stay as they were.

    Ambiguity sets are rebuilt on the fitting observations. In a model with no other sets, it is
    their radius that is swept; beside sets of values they keep their own.

    Service levels are certified as `tune` would, with a `violation` of 0.05 for any other rows
    unless you give one. With `radius` or `coverage`, they all take that size and are only measured.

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
        "time" tests on the latest observations. "walk" fills each line from a `backtest`, and
        needs `violation` or `radius` unless there are service levels. Its radius and objective are
        means over the walk. With a `state`, a last line has the nominal plan.
    missing : {"raise", "drop"}
        What to do with observations that have gaps.
    progress : bool, optional
        Whether to show a progress bar. By default a long call shows one in a terminal or notebook.
    **fit_options
        `center`, `axes` and `spread` go to `fit`, and `method` and `solver_options` to `solve`.
        `time_limit`, in seconds, covers the whole call, or with "walk" each backtest. With "walk",
        `backtest`'s own keywords, such as `features`, `horizon` and `state`, are taken too.

    Returns
    -------
    Comparison
        With `table`, `solutions`, `levels` and `plot`.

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
    options: dict[str, Any] = {**fit_options, "solver": solver}
    walking = {name: options.pop(name) for name in fit_options if name in _FOR_WALK}
    study = Study.of("compare", problem, _VIOLATION, options, n_jobs, progress)
    given = {"radius": radius, "coverage": coverage, "violation": violation}
    sizes = {name: _listed(value, name) for name, value in given.items() if value is not None}
    if len(sizes) > 1:
        raise SetError("Give only one of radius, coverage and violation.")
    confidence = guarantees.as_share(confidence, "confidence")
    model, families = study.model, _families(study, kinds, norm)
    if model.levels and not sizes:
        sizes = {"violation": [_VIOLATION]}
    if split == "walk":
        if test is not None or not sizes or "coverage" in sizes:
            raise SetError(
                'With split="walk", give violation or radius, and no test or coverage: each '
                "backtest tests on the later rows of data."
            )
        options |= {"n_jobs": n_jobs, "progress": progress, "missing": missing, **walking}
        return _walked(problem, data, families, sizes, confidence, options)
    if walking:
        raise SetError(f'compare() takes {listing(walking)} only with split="walk".')
    if split not in ("random", "time"):
        raise DataError(f'split must be "random", "time" or "walk"; got {split!r}.')
    study = study.on(data, missing, confidence, split, seed)
    rows = study.fitting
    if test is not None:
        study = replace(study, held_out=observe(model, test, missing, "test", like=rows))
    elif len(rows) < 3:
        raise DataError(f"Too few rows: compare needs at least 3, and data has {len(rows)}.")
    else:
        study = study.set_aside(round(_TEST_SHARE * len(rows)))
    by_family = _sizes(study, rows, families, sizes)
    total = sum(map(len, by_family)) if sizes else None
    with values_kept(model), study.jobs(total) as jobs:
        # A task compiles once for all its radii, so split no further than the workers need.
        step = math.ceil(len(by_family[0]) / math.ceil(jobs.workers / len(families)))
        tasks = [
            (family, family_sizes[i : i + step])
            for family, family_sizes in zip(families, by_family, strict=True)
            for i in range(0, len(family_sizes), step)
        ]
        lines = jobs.run(_at_risks if "violation" in sizes else _at_radii, tasks)
    if note := nominal_note(model):
        warn(note)
    with_levels = lines if model.levels else lines[:1]  # one empty table gives the columns
    return Comparison(
        pd.DataFrame([line.cells for line in lines], columns=COLUMNS),
        [line.solved and _solution(problem, model, line.solved) for line in lines],
        _stacked([levels_table(model, **line.levels) for line in with_levels]),
        _facts(study, rows),
        _over_ambiguity=not plain_uncertains(model),
        _has_risk_objective=any(g.is_objective and g.has_risk for g in model.groups),
    )


class _Solved(NamedTuple):
    """A solution that holds no part of the model, so that a worker can send it back."""

    values: list[State]
    sets: FittedSets
    outcome: Outcome


class _Line(NamedTuple):
    """One line of the table, the columns of its service levels, and its solution."""

    cells: dict[str, Any]
    levels: dict[str, Any]
    solved: _Solved | None = None


_Task = tuple[dict[str, Any], list[Any]]
"""`fit`'s options, and the sizes to try."""


def _families(study: Study, kinds: Any, norm: Any) -> list[dict[str, Any]]:
    """`fit`'s options for each kind and norm. Ambiguity sets get only those that they need."""
    model, fixed = study.model, dict(study.options)
    kinds = fixed.pop("kind", kinds)
    if plain_uncertains(model):
        norm = _declared_norm(study) if norm is None else norm
    elif kinds is _KINDS:
        metrics = [ambiguity._transport_metric() for _, ambiguity in uses(model, ambiguous=True)]
        if not any(metric and metric.shape for metric in metrics):
            kinds = None
    families = [
        {**fixed, **{k: v for k, v in {"kind": kind, "norm": choice}.items() if v is not None}}
        for kind in _listed(kinds, "kinds")
        for choice in _listed(norm, "norm")
    ]
    for options in families:
        Recipe(**options)  # refuses a bad value
        if model.sets and not plain_uncertains(model):
            require_transport(model, options)
    return families


def _declared_norm(study: Study) -> NormLike:
    norms = {getattr(declared._refittable(), "norm", 2) for _, declared in study.declared} or {2}
    if len(norms) > 1:
        raise SetError(
            f"The model's sets have different norms, {norms}. Say which to use with norm=."
        )
    return norms.pop()


def _listed(value: Any, name: str) -> list[Any]:
    if name in ("radius", "coverage", "violation"):
        refuse_labelled(value, name)
    single = isinstance(value, str | cp.Expression) or not np.iterable(value)
    values = [value] if single else list(value)
    if not values:
        raise SetError(f"{name} is empty.")
    return values


def _sizes(
    study: Study, rows: Observations, families: list[dict[str, Any]], sizes: dict[str, list[Any]]
) -> list[list[Any]]:
    """For each family, its radii or its target risks; `[None]` for the default sweep."""
    if not sizes:
        return [[None]] * len(families)
    [(name, values)] = sizes.items()
    if not plain_uncertains(study.model):
        if not replace(study, options=families[0]).fit().sized:
            raise SetError(f"None of the model's sets has a radius, so leave {name} out.")
        if name != "radius":
            raise SetError(
                f"An ambiguity set is sized by its radius, not by {name}. Pass radius, or leave "
                "both out for a sweep."
            )
    if name == "radius":
        return [[nonnegative(value, name) for value in values]] * len(families)
    if name == "coverage":
        shares = [guarantees.as_share(value, name, SetError, one=True) for value in values]
        fitted = [replace(study, options=family).fit() for family in families]
        return [sets.covering(study.model, study.fitting, shares) for sets in fitted]
    for target in values:
        try:
            prepared(replace(study, claims=Claims.of(study.model, target)))
        except DataError as error:
            aside = len(rows) - len(study.fitting)
            if not (aside and str(error).startswith("Too few")):
                raise
            raise DataError(
                f"{error} Another {aside} are kept for testing, unless you pass test=."
            ) from None
    rows.warn_if_unfit_to_certify(study.model, study.split)
    return [values] * len(families)


def _facts(study: Study, rows: Observations) -> dict[str, Any]:
    facts: dict[str, Any] = {"rows": f"{len(study.fitting)} to fit, {len(study.held_out)} to test"}
    if plain_uncertains(study.model):
        facts["confidence"] = study.confidence
        if uses(study.model, ambiguous=True):
            facts["ambiguity sets"] = "refitted, at their own radius"
    if note := guarantees.dependence_note(list(rows.tables.values())):
        facts["note"] = note
    return facts


def _solution(problem: cp.Problem, model: Model, solved: _Solved) -> Solution:
    def load() -> None:
        for variable, (value, contents) in zip(model.variables, solved.values, strict=True):
            if isinstance(variable, Holder):
                variable.hold(value, contents)
            else:
                variable.save_value(value)
        adopt(problem, solved.sets.applied_to(model), solved.outcome)

    solution = Solution()
    for variable, (value, _) in zip(model.variables, solved.values, strict=True):
        array, labels = np.array(value, dtype=float), getattr(variable, "_labels", ())
        solution[variable] = attach(array, labels) if labels else array
    solution._load = load
    return solution


def _walked(
    problem: cp.Problem,
    data: Data,
    families: list[dict[str, Any]],
    sizes: dict[str, list[Any]],
    confidence: float,
    shared: dict[str, Any],
) -> Comparison:
    """A line for each backtest. `shared` holds the keywords that all of them get."""
    [(name, values)] = sizes.items()
    calls: list[tuple[dict[str, Any], dict[str, Any]]] = [
        ({name: value}, family) for family in families for value in values
    ]
    calls += [({"radius": 0.0}, families[0])] * bool(shared.get("state"))
    lines, levels, backtests = [], [], []
    for size, family in calls:
        backtests.append(past := backtest(problem, data, **(shared | family | size)))
        count, norm = len(past.table), family.get("norm")
        lines.append(
            {
                "kind": family.get("kind", "own"),
                "norm": np.nan if norm is None else as_norm(norm)._argument,
                "violation_upper": _upper(past.violation, count, confidence),
                **past._summary(),
            }
        )
        levels.append(of_levels := past.levels.copy())
        of_levels.insert(
            4, "violation_upper", _upper(of_levels["violation"].to_numpy(), count, confidence)
        )
    if shared.get("state"):
        lines[-1] |= {"kind": "nominal", "norm": np.nan}
    facts = {
        "rows": f"{len(backtests[0].table)} tested, each on a set from earlier rows",
        "confidence": confidence,
        "note": "violation_upper treats the failures as independent, so it is only a guide here.",
    }
    return Comparison(
        pd.DataFrame(lines, columns=COLUMNS),
        [None] * len(lines),
        _stacked(levels),
        facts,
        tuple(backtests),
        _has_cost=bool(shared.get("state")) or shared.get("cost") is not None,
    )


def _upper(share: Any, count: int, confidence: float) -> Any:
    """The binomial bound on one share or an array of them. NaN stays NaN."""
    bound = guarantees.upper_bound(np.round(share * count), count, confidence)
    return np.where(np.isnan(share), np.nan, bound)[()]


def _stacked(tables: list[pd.DataFrame]) -> pd.DataFrame:
    """The service levels of all the lines, each under its line's number."""
    return pd.concat(dict(enumerate(tables))).droplevel(1)


def _at_radii(study: Study, task: _Task) -> Iterator[_Line]:
    """A radius of None stands for the whole default sweep."""
    options, radii = task
    path = RadiusPath(study, replace(study, options=options).fit())
    for radius in _default_radii(path) if radii == [None] else radii:
        try:
            solved = path.solve(radius)
        except EmptySetError:
            yield _unsolved(path.sets, radius, "empty_set")
        else:
            sized = path.sets.at(radius) if path.sets.sized else path.sets
            yield _measured(study, sized, radius, solved)


def _at_risks(study: Study, task: _Task) -> Iterator[_Line]:
    """Each target is certified as `tune` would, on part of the fitting observations."""
    options, targets = task
    for target in targets:
        stage = prepared(replace(study, claims=Claims.of(study.model, target), options=options))
        sets = stage.fit()
        try:
            certificate = certify(stage, sets)
        except Uncertified as refusal:
            yield _unsolved(sets, np.nan, refusal.status)
        else:
            solved = AtRadius(certificate.outcome, certificate.sets.applied_to(study.model))
            line = _measured(study, certificate.sets, certificate.sets.plain[0]._radius_now, solved)
            if not certificate.finished:
                line.cells["status"] = cp.USER_LIMIT
            yield line


def _default_radii(path: RadiusPath) -> list[Any]:
    """Radii over the risks that people choose among, and two on either side."""
    if path.sets.sizes_ambiguity:
        return path.sets.ambiguity_radii() or [np.nan]
    curve, rows = RiskCurve(path), path.study.fitting
    low, high = (curve.crossing(max(risk, 1 / len(rows))).radius for risk in _RISKS)
    if not low < high or path.study.settings.expired:  # the radius has no hold on the risk
        return list(dict.fromkeys(path.sets.covering(path.model, rows, _COVERAGES)))
    # Normal scores of the risk are nearly linear in the radius, so even steps spread it well.
    step = (high - low) / (_BETWEEN - 1)
    radii = low + step * np.array([-4, -2, *range(_BETWEEN), _BETWEEN + 1, _BETWEEN + 4])
    return list(dict.fromkeys(float(f"{max(radius, 0.0):.3g}") for radius in radii))


def _names(sets: FittedSets) -> dict[str, Any]:
    """The kind and the norm of the sets that the radius sizes."""
    first: Any = unwrap([*sets.sized, *sets.ambiguous][0])[0]
    shape = metric.shape if (metric := first._transport_metric()) else first
    recipe = getattr(shape, "_recipe", None)
    norm = as_norm(first.norm)._argument if hasattr(first, "norm") else np.nan
    return {"kind": recipe.kind if recipe else type(first).__name__.lower(), "norm": norm}


def _unsolved(sets: FittedSets, radius: Radii, status: str) -> _Line:
    unknown = np.full(len(sets.levels), np.nan)
    levels = dict.fromkeys(["radius", "violation", "violation_upper"], unknown)
    return _Line(_names(sets) | {"radius": radius, "status": status}, levels)


def _measured(study: Study, sets: FittedSets, radius: Radii, solved: AtRadius) -> _Line:
    """The line for the solution that the variables hold."""
    (outcome, model), test = solved, study.held_out
    cells, levels, _ = _unsolved(sets, radius, outcome.status)
    levels["radius"] = sets.levels
    if sets.plain:
        by_uncertain = sets.for_user(study.model)
        inside = [
            by_uncertain[u]._contains(test.tables[u].values) for u in plain_uncertains(study.model)
        ]
        cells["coverage"] = np.all(inside, axis=0).mean()
    if not outcome.has_point:
        return _Line(cells, levels)
    fared = solved.on(test)
    cells |= {"objective": float(outcome.value), "realized": fared.realized}
    shares = [(levels, fared.levels.mean(axis=0))]
    if can_fail(model) and any(expansion.breakable.any() for expansion in model.expansions):
        shares.append((cells, fared.failed.mean()))
    for columns, share in shares:
        columns |= {
            "violation": share,
            "violation_upper": _upper(share, len(test), study.confidence),
        }
    values = [_state(variable) for variable in study.model.variables]
    return _Line(cells, levels, _Solved(values, sets, replace(outcome, stats=None, units=None)))


def _state(variable: cp.Variable) -> State:
    """With a dense array for its value, which a sparse or scalar variable does not hold."""
    is_odd = variable.sparse_idx is not None or np.isscalar(variable.value)
    return State.of(variable)._replace(value=dense_value(variable) if is_odd else variable.value)
