"""`backtest`: decisions made row by row from the past alone, at a radius that holds their risk."""

from __future__ import annotations

from typing import Any

import cvxpy as cp
import pandas as pd

from rocvx.counterpart.model import Model
from rocvx.counterpart.statement import open_statement
from rocvx.errors import warn
from rocvx.fitting.conditional import FEWEST_ROWS
from rocvx.fitting.guarantees import probability
from rocvx.fitting.history import Known
from rocvx.selection.backtest.journal import Journal
from rocvx.selection.backtest.planner import REDUCED
from rocvx.selection.backtest.refits import Learning, fit_block, recipe_for
from rocvx.selection.backtest.result import Backtest, Decisions, Sets
from rocvx.selection.backtest.timeline import blocks, own_sets, read_timeline
from rocvx.selection.backtest.walk import Walk
from rocvx.selection.parallel import Jobs
from rocvx.selection.refitting import plain_uncertains, require_transport
from rocvx.selection.study import sort_options
from rocvx.solving.record import values_kept
from rocvx.tables.dates import shown
from rocvx.tables.labels import listing

_FEWEST_PLAIN_ROWS = 10


def backtest(
    problem: cp.Problem,
    data: Any,
    violation: float = 0.05,
    *,
    start: Any = None,
    refit: Any = None,
    window: int | None = None,
    adapt: bool = True,
    features: Any = None,
    forecast: Any = None,
    predictor: Any = None,
    inputs: Any = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    missing: str = "raise",
    **options: Any,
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
        The share of the decisions that may fail.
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
        In place of `features`, your own past forecasts, laid out as `data` is.
    predictor : scikit-learn regressor, optional
        As in `fit`.
    inputs : {cp.Parameter: table}, optional
        Values that are known ahead, such as prices, for each row. The rows align by index, and the
        columns go to the Parameter's entries in order.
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
        The `table` of rows, `violation`, `realized`, `decisions`, the next `set`, and `plot()`.

    Raises
    ------
    DataError
        If the tables do not align, have gaps or repeated dates, or start too soon.
    SetError
        If an option is invalid.

    Warns
    -----
    UserWarning
        If rows were infeasible at the wanted radius or had no decision, or if the outcome seems to
        have leaked into the features.

    Examples
    --------
    >>> import numpy as np, rocvx as rx
    >>> history = np.linspace(100, 120, 300) + np.random.default_rng(0).normal(0, 5, 300)
    >>> demand, stock = rx.Uncertain(rx.fit(history)), cp.Variable()
    >>> past = backtest(cp.Problem(cp.Minimize(stock), [stock >= demand]), history, 0.1)
    >>> len(past.table), round(past.violation, 1)
    (200, 0.1)
    """
    target = probability(violation, "violation")
    fixed, solver_options = sort_options(options, "backtest")
    Known(features, forecast, predictor)
    model = Model(problem, open_statement)
    timeline = read_timeline(model, data, features, forecast, inputs, missing)
    fewest = FEWEST_ROWS if timeline.is_conditional else _FEWEST_PLAIN_ROWS
    schedule = blocks(timeline.index, start, refit, window, fewest)
    index = timeline.index[schedule[0].start :]

    sets = own_sets(model)
    recipes = {u: recipe_for(sets[u], fixed).of(i) for i, u in enumerate(plain_uncertains(model))}
    transport = {} if recipes else fixed
    require_transport(model, transport)
    histories = [timeline.histories[u] for u in recipes]
    learning = Learning(histories, list(recipes.values()), predictor, not adapt)
    with Jobs(learning, n_jobs, progress, len(schedule)) as jobs:
        fits = jobs.run(fit_block, [(block, block is schedule[0]) for block in schedule])
    for leak in dict.fromkeys(own.leak for own in fits[-1] if own.leak):
        warn(leak)

    journal = Journal(model, len(index))
    walk = Walk(model, timeline, journal, target, adapt, solver_options, transport)
    tasks = [
        (block, dict(zip(recipes, own, strict=True)))
        for block, own in zip(schedule, fits, strict=True)
    ]
    with values_kept(model), timeline.inputs_kept(), Jobs(walk, None, progress, len(index)) as jobs:
        jobs.run(Walk.through, tasks)
    return _result(walk, index, len(schedule) - 1)


def _result(walk: Walk, index: pd.Index, fits: int) -> Backtest:
    journal = walk.journal
    table = pd.DataFrame(journal.lines, index)
    facts = {"rows": f"{len(index)}, from {shown(index[0])} to {shown(index[-1])}", "fits": fits}
    counts = table["status"].value_counts().drop(cp.OPTIMAL, errors="ignore")
    facts |= {f"rows with status {status}": count for status, count in counts.items()}
    _warn_of_statuses(table)
    return Backtest(
        table,
        float(table["failed"].mean()),
        journal.realized,
        Decisions(journal.decisions(index)),
        Sets(walk.sets) if len(walk.sets) > 1 else next(iter(walk.sets.values())),
        float(table["objective"].mean()),
        journal.coverage,
        walk.radius,
        walk.target,
        journal.traces(),
        facts,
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
