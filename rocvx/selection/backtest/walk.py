"""`backtest`: decisions made row by row from the past alone, at a radius that holds their risk."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from itertools import product
from typing import TYPE_CHECKING, Any, Unpack

import cvxpy as cp
import numpy as np
import pandas as pd

from rocvx._cvxpy.trees import known_value
from rocvx.counterpart.model import Model
from rocvx.errors import SetError, UnsupportedError, warn
from rocvx.fitting.conditional import FEWEST_ROWS, Conditional, require_open_shape
from rocvx.fitting.fit import sized_to_data
from rocvx.fitting.history import Known, check_horizon
from rocvx.fitting.shape import Recipe
from rocvx.inspection.failures import can_fail, levels_table, nominal_note, outcomes
from rocvx.inspection.observations import Observations
from rocvx.selection.backtest.fits import Fits, Fitter, recipe_for
from rocvx.selection.backtest.journal import Journal
from rocvx.selection.backtest.planner import REDUCED, Planned, Planner
from rocvx.selection.backtest.result import Backtest, ByName, Sets
from rocvx.selection.backtest.timeline import Block, Tables, Timeline, read_timeline
from rocvx.selection.radius import search
from rocvx.selection.refitting import (
    Use,
    main_sets,
    one_or_all,
    plain_uncertains,
    require_transport,
    uses,
    with_level_radii,
)
from rocvx.selection.study import TREE_ONLY, FitOptions, Study
from rocvx.sets.arguments import nonnegative
from rocvx.sets.base import UncertaintySet
from rocvx.sets.view import unwrap
from rocvx.solving.jobs import Jobs
from rocvx.solving.record import values_kept
from rocvx.tables.dates import shown
from rocvx.tables.labels import attach, listing
from rocvx.tables.reading import Data, Missing

if TYPE_CHECKING:
    from sklearn.base import BaseEstimator

_FEWEST_PLAIN_ROWS = 10  # to shape the first set, where it follows no forecast
_STEP = 0.1  # how far one failure moves the logarithm of (radius + unit)
_HEADROOM = 1.0  # on that logarithm, above the largest radius that a solution has had
_SITUATIONS = 4  # past rows whose decisions are tried when the radius is calibrated
_EXPECTED_FAILURES = 25  # the past errors that each is tried on are enough to hold this many
_REHEARSED_FAILURES = 10  # with a state, the past rows that are walked first hold about this many
_REHEARSED = 300  # the most such rows
_DOUBLINGS = 10  # of a first radius of two units
_BISECTIONS = 7  # which leave under 1% of the bracket, less than one failure moves a radius
_LEAST_RADIUS = 1e-6  # of a quantile's width: at 0, the set of the data alone would be a point


def backtest(
    problem: cp.Problem,
    data: Data,
    violation: float = 0.05,
    *,
    start: Hashable | None = None,
    refit: int | str | None = None,
    window: int | None = None,
    adapt: bool = True,
    features: Data | None = None,
    forecast: Data | None = None,
    predictor: BaseEstimator | None = None,
    inputs: Mapping[Any, Data] | None = None,
    horizon: int | None = None,
    step: int = 1,
    state: Mapping[Any, cp.Expression] | None = None,
    cost: cp.Expression | None = None,
    radius: float | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    missing: Missing = "raise",
    **options: Unpack[FitOptions],
) -> Backtest:
    """Walk through the rows in time order: fit to earlier rows, solve, and then see the outcome.

    No decision depends on its own observation or on a later row. The problem, its variables and
    its Parameters are left as they were.

    Parameters
    ----------
    problem : cp.Problem
        The model for one row. Its sets are refitted; in an intersection, the other parts are kept.
        An ambiguity set gets the earlier rows as they are, and keeps its radius.
    data : table or {uncertain: table}
        One observation to a row. The rows are ordered by date if the index holds dates.
    violation : float
        The share of the decisions that may fail. Each service level, `probability(...) >= level`,
        is left out of this, and has a radius of its own that is tracked to its level.
    start : label, date or int, optional
        The first row to test; by default a third of the way in. A whole number is a position,
        unless the index holds it as a label.
    refit : int or str, optional
        How often the sets are refitted: a number of rows, or a pandas frequency such as "MS". By
        default, after a tenth as many rows as the last fit used.
    window : int, optional
        How many of the latest rows a fit uses; by default all.
    adapt : bool
        Whether the radius rises after a failure and falls after a success. The failure rate then
        meets `violation` in the long run, on any sequence for which some feasible radius is safe.
        Otherwise each refit takes the radius at which past decisions held often enough.
    features : table or {uncertain: table}, optional
        What is known before each row is, as in `fit`.
    forecast : table or {uncertain: table}, optional
        In place of `features`, your own past forecasts, laid out as `data` is; or their quantiles,
        as in `fit`.
    predictor : scikit-learn regressor, optional
        As in `fit`.
    inputs : {cp.Parameter: table}, optional
        Values that are known ahead, such as prices, for each row. The rows align by index, and the
        columns go to the Parameter's entries in order.
    horizon : int, optional
        `data` has a row for each period, and each `Uncertain` covers this many, along its first
        axis. A fit sees only the windows that are wholly past, and the last decision is on the last
        whole window. A table in `forecast` or `inputs` has a row for each period too, or else a
        whole window in the row of its first period.
    step : int
        The periods between decisions. A decision fails if it breaks a row that depends on no later
        period than those.
    state : {cp.Parameter: expression}, optional
        After each step, the Parameter takes the value that the expression turned out to have. It
        starts from its present value, and stays where a step has no plan.
    cost : expression, optional
        What one step costs, which is then what is `realized`. Like the state it is only evaluated,
        so it need not be DCP, and it must not depend on a period after the step.
    radius : float, optional
        A fixed radius, in place of `violation`. With 0, the plan is the nominal one.
    n_jobs : int, optional
        How many processes share the refits. The result does not depend on it.
    progress : bool, optional
        Whether to show a progress bar; by default, if someone is watching a slow run.
    missing : {"raise", "drop"}
        Whether a row with a gap in any of the tables is an error or is left out.
    **options
        As in `tune`: `kind`, `norm`, `axes`, `spread` and `center` for `fit`, which by default
        follow the model's own sets; `method`, `solver`, `time_limit` and `solver_options`, each
        for one solve.

    Returns
    -------
    Backtest
        The `table` of rows, `violation`, `realized`, `decisions`, the next `set`, `states`,
        `state`, `levels` and `plot()`.

    Raises
    ------
    DataError
        If the tables do not align, have gaps or repeated dates, or start too soon; or if a state
        has the wrong shape.
    UnsupportedError
        If the state or the cost depends on a later period, or no row is settled by a step.
    SetError
        If an option is invalid.

    Warns
    -----
    UserWarning
        If rows were infeasible at the wanted radius or had no decision, or if the outcome seems to
        have leaked into the features or into an earlier row.

    Examples
    --------
    >>> import numpy as np, rocvx as rx
    >>> history = np.linspace(100, 120, 300) + np.random.default_rng(0).normal(0, 5, 300)
    >>> demand, stock = rx.Uncertain(rx.fit(history)), cp.Variable()
    >>> past = backtest(cp.Problem(cp.Minimize(stock), [stock >= demand]), history, 0.1)
    >>> len(past.table), round(past.violation, 1)
    (200, 0.1)

    A store that plans three days, carries out the first, and starts the next where it ended:

    >>> level, make = cp.Parameter(value=20.0), cp.Variable(3, nonneg=True)
    >>> store = level + cp.cumsum(make - rx.Uncertain(rx.fit(history, horizon=3)))
    >>> problem = cp.Problem(cp.Minimize(cp.sum_squares(make)), [store >= 0])
    >>> left = {level: cp.pos(store[0])}
    >>> past = backtest(problem, history, 0.1, horizon=3, start=250, state=left, cost=make[0])
    >>> len(past.table), float(past.states[level].iloc[0, 0])
    (48, 20.0)
    """
    study = Study.of("backtest", problem, violation, options, n_jobs, progress)
    check_horizon(horizon, step)
    radius = None if radius is None else nonnegative(radius, "radius")
    known = Known(features, forecast, predictor)
    model, sets = study.model, main_sets(study.model) | dict(reversed(study.declared))
    tables = Tables(data, known, inputs, missing, start, horizon, step)
    timeline = read_timeline(model, sets, tables, state, cost)
    fewest = FEWEST_ROWS if timeline.is_conditional else _FEWEST_PLAIN_ROWS
    schedule = timeline.blocks(refit, window, fewest)
    _require_known_scenarios(model, timeline, schedule)
    index = timeline.index[schedule[0].start :]
    walk = Walk(study, timeline, Journal(study, timeline, len(index)), adapt, radius)
    fits = _fit_blocks(walk, sets, schedule, predictor)
    with values_kept(model), timeline.parameters_kept():
        with Jobs(walk, None, progress, len(index)) as jobs:
            jobs.run(Walk.through, list(zip(schedule, fits, strict=True)))
        return _result(walk, index, len(schedule) - 1)


def _fit_blocks(
    walk: Walk, sets: dict[cp.Expression, UncertaintySet], schedule: list[Block], predictor: Any
) -> list[Fits]:
    """The fits for each block, once the options are known to suit the declared `sets`."""
    study, model, is_tracked = walk.study, walk.study.model, walk.fixed is None
    uncertains = plain_uncertains(model)
    recipes = [recipe_for(sets[u], study.options).of(i) for i, u in enumerate(uncertains)]
    if not uncertains:
        require_transport(model, study.options)
        if not (is_tracked or any(declared._has_ambiguity_radius for declared in sets.values())):
            raise SetError("None of the model's sets has a radius, so leave radius out.")
    elif is_tracked and not walk.journal.measured.any() and (can_fail(model) or model.levels):
        raise UnsupportedError(
            f"Every uncertain row depends on a period after the first {walk.timeline.periods.step},"
            " so no step can fail, and there is no risk to track. Constrain the periods that are "
            "carried out, raise step, or fix the radius with radius=."
        )
    histories = [walk.timeline.histories[u] for u in uncertains]
    if any(history.quantiles for history in histories):
        require_open_shape(study.options)
    tasks = [(block, walk.calibrates(block is schedule[0])) for block in schedule]
    fitter = Fitter(histories, recipes, predictor)
    with Jobs(fitter, study.n_jobs, study.progress, len(schedule)) as jobs:
        by_block = jobs.run(Fitter.fit, tasks)
    leaks = [fit.leak for fit in by_block[-1]]
    for note in dict.fromkeys(filter(None, [nominal_note(model), *leaks])):
        warn(note)
    return [dict(zip(uncertains, fits, strict=True)) for fits in by_block]


def _require_known_scenarios(model: Model, timeline: Timeline, schedule: list[Block]) -> None:
    """A scenario tree over the past can carry out only a whole observation that it has seen."""
    for rule in (rule for rule in model.policies if rule.needs_tree):
        for uncertain, block in product(rule.inputs, schedule):
            values = timeline.histories[uncertain].table.values
            new = set(map(tuple, values[block.start : block.stop]))
            new -= set(map(tuple, values[block.past]))
            if new or timeline.later[uncertain].any():
                raise rule.refuse(TREE_ONLY)


def _result(walk: Walk, index: pd.Index, fits: int) -> Backtest:
    journal, claims = walk.journal, walk.study.claims
    table = pd.DataFrame(journal.lines, index)
    table.insert(0, "radius", [claims.radius(radii) for radii in journal.radii])
    table["failed"] = claims.rest(journal.failed.T)
    if table["failed"].notna().all():
        table["failed"] = table["failed"].astype(bool)
    facts = {"rows": f"{len(index)}, from {shown(index[0])} to {shown(index[-1])}", "fits": fits}
    counts = table["status"].value_counts().drop(cp.OPTIMAL, errors="ignore")
    facts |= {f"rows with status {status}": count for status, count in counts.items()}
    _warn_of_statuses(table.assign(failed=(journal.failed == 1).any(axis=1)))
    names = [level.name for level in claims.levels]
    return Backtest(
        table=table,
        violation=float(table["failed"].mean()),
        realized=journal.realized,
        decisions=ByName(journal.decisions(index)),
        set=one_or_all(Sets(walk.sets)),
        objective=float(table["objective"].mean()),
        coverage=journal.coverage,
        radius=claims.radius(walk.radii),
        states=ByName(journal.states(index)),
        state=ByName({p: attach(known_value(p), ()) for p in walk.timeline.operation.state}),
        levels=levels_table(
            walk.study.model, radius=walk.radii, violation=journal.failed.mean(axis=0)
        ),
        level_radii=pd.DataFrame(journal.radii[:, : len(names)], index, names),
        level_failed=pd.DataFrame(journal.failed[:, : len(names)], index, names),
        _target=claims.rest(claims.targets) if walk.fixed is None else np.nan,
        _traces=journal.traces(),
        _facts=facts,
    )


def _warn_of_statuses(table: pd.DataFrame) -> None:
    if len(rows := table[table["status"] == REDUCED]):
        warn(
            f"The model was infeasible at the wanted radius on {len(rows)} of {len(table)} rows, "
            f"first at {shown(rows.index[0])}. Those took the largest feasible radius, and "
            f"{rows['failed'].sum()} of them failed. See table.status, and relax the model if the "
            "target is missed."
        )
    if len(rows := table[table["objective"].isna()]):
        warn(
            f"{len(rows)} of {len(table)} rows, first at {shown(rows.index[0])}, have no decision "
            f"(status {listing(rows['status'].unique())}). They count as failed, and are left out "
            "of the mean objective. rx.diagnose explains an infeasible model."
        )


class Tracker:
    """Quantile tracking (Angelopoulos, Candès and Tibshirani 2023) on q = log(1 + radius / unit).

    Each row adds step * (failed - target) to q. Summing shows that the failures exceed their target
    by at most (last q - first q) / step, and q cannot pass a level at which decisions are safe by
    more than one step. The logarithm meets a large shift in few failures, and needs no step size in
    the data's units. Each claim has a q of its own.
    """

    def __init__(self, radii: np.ndarray, unit: float, targets: np.ndarray) -> None:
        self._unit, self._targets = unit, targets
        self._logs, self._highest = np.log1p(radii / unit), np.zeros(len(radii))

    @property
    def radii(self) -> np.ndarray:
        return self._unit * np.expm1(self._logs)

    def update(self, failed: np.ndarray, decision: Planned) -> None:
        """`failed` is NaN for a claim that no step settles, which keeps its radius."""
        if decision.outcome.has_point:
            self._highest = np.maximum(self._highest, np.log1p(decision.radii / self._unit))
        # Failures that no feasible radius prevents must not drive the radius up without end.
        ceiling = np.maximum(self._highest + _HEADROOM, self._logs)
        self._logs = np.clip(self._logs + _STEP * np.nan_to_num(failed - self._targets), 0, ceiling)


@dataclass(eq=False)
class Walk:
    """Decides on each row, sees its outcome, and moves the radii.

    After the last block, which is empty, `sets` and `radii` are those for the next row.
    """

    study: Study
    timeline: Timeline
    journal: Journal
    adapt: bool
    fixed: float | None  # the radius, if the user gave one
    sets: dict[cp.Expression, UncertaintySet] = field(default_factory=dict)
    _tracker: Tracker | None = None

    def through(self, task: tuple[Block, Fits]) -> Iterator[None]:
        """Walk through one block, and yield after each row."""
        (block, fits), timeline = task, self.timeline
        ambiguous = self._ambiguity_sets(block, sized=not fits)
        planner = Planner(self.study, fits, ambiguous)
        if fits and self.calibrates(is_first=self._tracker is None):
            radii = self._calibrated(planner, block.seen)
            self._tracker = Tracker(radii, planner.unit, self.study.claims.targets)
            if timeline.operation.state:
                self._rehearse(planner, self._tracker, block.seen)
        tracker = self._tracker if self.adapt else None
        varies = timeline.varies or timeline.operation.state or tracker
        decision: Planned | None = None
        for row in range(block.start, block.stop):
            if decision is None or varies:
                timeline.set_inputs(row)
                decision = planner.decide(row, self.radii)
            failed = self.journal.record(decision, row)
            if tracker:
                tracker.update(failed, decision)
            yield None
        if block.start == block.stop:
            self._next_sets(block, fits, ambiguous)

    def calibrates(self, is_first: bool) -> bool:
        """Whether a block takes its radii from past errors, and not from the block before."""
        return self.fixed is None and (is_first or not self.adapt)

    @property
    def radii(self) -> np.ndarray:
        """Each claim's radius for the next row; that of the ambiguity set, if none is fitted."""
        if self._tracker:
            return self._tracker.radii
        if self.fixed is not None:
            return np.full(len(self.study.claims.targets), self.fixed)
        sets = [unwrap(declared)[0] for declared in self.study.model.sets.values()]
        radii = {getattr(ambiguity, "_radius_now", np.nan) for ambiguity in sets}
        return np.array([radii.pop() if len(radii) == 1 else np.nan])

    def _calibrated(self, planner: Planner, seen: int) -> np.ndarray:
        """The smallest radii at which the decisions before `seen` would have met their targets.

        To spare a solve for each past row, a few rows' decisions each meet all the recent errors.
        """
        timeline, targets = self.timeline, self.study.claims.targets
        wanted = math.ceil(_EXPECTED_FAILURES / targets.min())
        count = min(wanted, *(len(fit.errors) for fit in planner.fits.values()))
        rows = np.linspace(seen - 1, seen - count, _SITUATIONS if timeline.varies else 1)
        points = {r: self._as_on(planner, r, seen, count) for r in set(rows.round().astype(int))}

        def rates(row: int, radii: np.ndarray) -> np.ndarray:
            timeline.set_inputs(row)
            planned = planner.solve(row, radii)
            if planned.model is None or not planned.outcome.has_point:
                # A larger radius mends a set that is too small, and nothing else.
                return np.full(len(radii), float(planned.is_too_small))
            judged = self.journal.calibrating
            fared = outcomes(planned.model, points[row], planned.outcome.value, judged=judged)
            return self.study.claims.failures(fared).mean(axis=0)

        def is_enough(radii: np.ndarray) -> np.ndarray:
            return np.mean([rates(row, radii) for row in sorted(points)], axis=0) <= targets

        low, high = np.zeros(len(targets)), np.full(len(targets), 2 * planner.unit)
        return search(is_enough, low, high, doublings=_DOUBLINGS, steps=_BISECTIONS)

    def _rehearse(self, planner: Planner, tracker: Tracker, seen: int) -> None:
        """Track the radii through the rows before `seen`, and then put the state back.

        The risk of a step depends on where earlier steps left the state, which one solve from the
        present state cannot show: from half full, a store seldom fails at any radius.
        """
        wanted = math.ceil(_REHEARSED_FAILURES / self.study.claims.targets.max())
        count = min(wanted, _REHEARSED, *(len(fit.errors) for fit in planner.fits.values()))
        journal = Journal(self.study, self.timeline, count)
        with self.timeline.parameters_kept():
            for row in range(seen - count, seen):
                self.timeline.set_inputs(row)
                decision = planner.decide(row, tracker.radii)
                tracker.update(journal.record(decision, row), decision)

    def _as_on(
        self, planner: Planner, row: int, seen: int, count: int
    ) -> dict[cp.Expression, np.ndarray]:
        """The `count` observations before `seen`, as their errors would have come out on `row`."""
        histories = self.timeline.histories
        points = {u: history.table.values[seen - count : seen] for u, history in histories.items()}
        for uncertain, fitted in planner.fits.items():
            if histories[uncertain].is_conditional:
                (center, widths), errors = fitted.at(row), fitted.errors[-count:]
                points[uncertain] = center + np.where(errors > 0, *widths) * errors
                sides = main_sets(self.study.model)[uncertain]._kept_bounds()
                for lower, upper in zip(sides[::2], sides[1::2], strict=True):
                    points[uncertain] = points[uncertain].clip(lower, upper)
        return points

    def _ambiguity_sets(self, block: Block, sized: bool) -> dict[Use, UncertaintySet]:
        """About the block's past. If they are the sets that are `sized`, at any fixed radius."""
        if not uses(self.study.model, ambiguous=True):
            return {}
        tables = {u: history.table for u, history in self.timeline.histories.items()}
        study = replace(self.study, fitting=Observations(tables).take(block.past))
        sets = study.fit(Recipe(), quiet=True)
        if sized and self.fixed is not None:
            sets = sets.at(self.fixed)
        return sets.by_use(self.study.model)

    def _next_sets(self, block: Block, fits: Fits, ambiguous: dict[Use, UncertaintySet]) -> None:
        model, claims, radii = self.study.model, self.study.claims, self.radii
        for uncertain, declared in main_sets(model).items():
            if fit := fits.get(uncertain):
                whole = (fit.conditional or fit.shape).replace(radius=claims.radius(radii))
                if isinstance(whole, Conditional) and fit.is_two_sided:
                    whole = self._sized_to_data(whole, uncertain, block)
                self.sets[uncertain] = declared._refitted(with_level_radii(whole, model, radii))
            else:
                self.sets[uncertain] = ambiguous[uncertain, declared]

    def _sized_to_data(
        self, whole: Conditional, uncertain: cp.Expression, block: Block
    ) -> Conditional:
        """For a forecast of quantiles: the set that meets the target without `given` too."""
        table = self.timeline.histories[uncertain].table.take(block.past)
        if self.fixed is not None:
            return sized_to_data(whole, table, self.fixed)
        share = 1 - (self.study.claims.violation or self.study.claims.targets.min())
        return sized_to_data(whole, table, max(whole.radius, _LEAST_RADIUS), share)
