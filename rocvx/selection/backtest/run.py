"""`backtest`: decisions made row by row from the past alone, at a radius that holds their risk."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from itertools import product
from typing import TYPE_CHECKING, Any, Unpack

import cvxpy as cp
import numpy as np
import pandas as pd

from rocvx._cvxpy.trees import known_value
from rocvx.counterpart.model import Model
from rocvx.errors import SetError, UnsupportedError, warn
from rocvx.fitting.conditional import FEWEST_ROWS, require_open_shape
from rocvx.fitting.history import Known, check_horizon
from rocvx.inspection.failures import can_fail, levels_table, nominal_note
from rocvx.selection.backtest.fits import Fits, Fitter, recipe_for
from rocvx.selection.backtest.journal import Journal
from rocvx.selection.backtest.planner import REDUCED
from rocvx.selection.backtest.result import Backtest, ByName, Sets
from rocvx.selection.backtest.timeline import Block, Tables, Timeline, read_timeline
from rocvx.selection.backtest.walk import Walk
from rocvx.selection.refitting import main_sets, one_or_all, plain_uncertains, require_transport
from rocvx.selection.study import TREE_ONLY, FitOptions, Study
from rocvx.sets.arguments import nonnegative
from rocvx.sets.base import UncertaintySet
from rocvx.solving.jobs import Jobs
from rocvx.solving.record import values_kept
from rocvx.tables import Data, Missing
from rocvx.tables.dates import shown
from rocvx.tables.labels import attach, listing

if TYPE_CHECKING:
    from sklearn.base import BaseEstimator

_FEWEST_PLAIN_ROWS = 10  # to shape the first set, where it follows no forecast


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
            new -= set(map(tuple, values[block.first : block.seen]))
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
