"""`sensitivity`: what it would be worth to know one entry, or one group of them, better."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import cvxpy as cp
import numpy as np
import pandas as pd

from rocvx.algebra.coefficients import Coefficients
from rocvx.algebra.program import Program
from rocvx.algebra.rows import Rows
from rocvx.cone.outcome import Outcome, SolveError
from rocvx.cone.settings import Settings
from rocvx.counterpart.model import Model
from rocvx.display import Displayed
from rocvx.errors import DataError, RocvxError, UnsupportedError, warn
from rocvx.expressions.uncertain import Uncertain, by_uncertain
from rocvx.inspection.trials import read_options
from rocvx.sets.base import UncertaintySet
from rocvx.sets.exposure import entry_units
from rocvx.sets.view import Proxy, scaled, stretched
from rocvx.solving.jobs import Jobs
from rocvx.solving.record import statement_in_force, values_kept
from rocvx.solving.solver import Solver, solve_once
from rocvx.tables.labels import entry_names, listing

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Groups: TypeAlias = Mapping[Any, Any] | pd.Series | Iterable[Hashable]

_BATCH = 256  # groups to one compiled model; each factor in it is an entry of a Parameter


@dataclass(frozen=True, repr=False, eq=False)
class Sensitivity(Displayed):
    """The optimum with each entry's uncertainty scaled in turn. `sensitivity` returns it.

    Attributes
    ----------
    table : DataFrame
        A line for each entry or group: the name of its `uncertain`, the `entry`'s label or the
        group's name, the optimal `objective`, and the `gain`, by which that is better than before.
    objective : float
        The optimum over the sets as they are.
    factor : float
        What the distances from the centre were scaled by.
    """

    table: pd.DataFrame
    objective: float
    factor: float

    def _display(self) -> tuple[str, dict[str, Any], pd.DataFrame | None]:
        return "Sensitivity", {"objective": self.objective, "factor": self.factor}, self.table

    def plot(self, ax: Axes | None = None, *, top: int = 20) -> Axes:
        """Draw the gains as sorted bars.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default in a new figure.
        top : int, default 20
            The most bars to draw. Those of the largest size are kept.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> import rocvx as rx
        >>> cost = cp.sum(rx.Uncertain(rx.Box([0, 0], [2, 8])))
        >>> ax = sensitivity(cp.Problem(cp.Minimize(cost))).plot()
        >>> [label.get_text() for label in ax.get_yticklabels()]
        ['1', '0']
        """
        from rocvx.plotting.results import draw_gains

        table = self.table
        names = table["entry"].map(
            lambda e: ", ".join(map(str, e)) if isinstance(e, tuple) else str(e)
        )
        if table["uncertain"].nunique() > 1:
            alone = ~table["uncertain"].duplicated(keep=False) & (names == "0")
            names = table["uncertain"].where(alone, table["uncertain"] + ": " + names)
        return draw_gains(pd.Series(table["gain"].to_numpy(), names), self.factor, top, ax)


def sensitivity(
    problem: cp.Problem,
    factor: float = 0.5,
    *,
    groups: Groups | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    **cvxpy_options: Any,
) -> Sensitivity:
    """The optimum with one entry's distance from the centre scaled, for each entry in turn.

    All decisions are chosen anew each time, so a gain is what a better measurement would be worth.
    It can be negative, where one entry offsets another. Over an ambiguity set, the entry is scaled
    about its mean in every distribution. The problem keeps its solution.

    Parameters
    ----------
    problem : cp.Problem
        Its parts may be wrapped in `robust` or not, and it need not have been solved. The sets of
        `over=` or `tune` count while their solution stands.
    factor : float, default 0.5
        From 0, which makes the entry certain. Above 1 it becomes less certain.
    groups : dict, Series or list, optional
        `{name: entries}` scales the entries of each group together, and a Series gives each entry's
        group. A list tries only those entries. Entries are labels or positions. With several
        `Uncertain`s, a group may be `{uncertain: entries}`, or one or more whole `Uncertain`s.
    n_jobs : int, optional
        The number of processes, as in joblib.
    progress : bool, optional
        Whether to show a bar; by default in a notebook or a terminal, after two seconds.
    **cvxpy_options
        The solver and its options, as for `solve`. A time limit covers the whole call.

    Returns
    -------
    Sensitivity
        With `table` and `plot()`. Where the model is infeasible or unbounded, the objective is
        infinite, as in `solve`.

    Raises
    ------
    DataError
        If `factor` is negative, or `groups` names no entry of the model.
    UnsupportedError
        If the model has no exact counterpart over one of the scaled sets.
    RocvxError
        If the solver fails or reaches a limit.

    Examples
    --------
    >>> import rocvx as rx
    >>> use = rx.Uncertain(rx.Budget([2, 3, 4], [1, 0.5, 2], gamma=1.5), "use")
    >>> x = cp.Variable(3, bounds=[0, 15])
    >>> problem = cp.Problem(cp.Maximize(np.array([4, 5, 9]) @ x), [use @ x <= 100])
    >>> sensitivity(problem).table["objective"].round(2).tolist()
    [166.67, 160.0, 176.18]
    """
    is_number = isinstance(factor, Real) and not isinstance(factor, bool)
    if not (is_number and 0 <= float(factor) < math.inf):
        raise DataError(f"factor must be a finite number, 0 or more; got {factor!r}.")
    model = Model(problem, statement_in_force)
    if not model.sets:
        raise UnsupportedError("The problem holds no Uncertain, so nothing can be scaled.")
    # The model as it is comes first, so that a gain holds no difference between two solvers.
    changes = [_Change(None, {}), *_read_groups(groups, model.sets)]
    moves = {uncertain: _moving(model, uncertain) for uncertain in model.sets}
    needed = [0] + [
        i for i, c in enumerate(changes) if any(moves[u][e].any() for u, e in c.entries.items())
    ]
    task = _Task(model, changes, float(factor), read_options(cvxpy_options, "sensitivity"))
    with values_kept(model), Jobs(task, n_jobs, progress, len(needed)) as jobs:
        count = max(min(jobs.workers, len(needed)), math.ceil(len(needed) / _BATCH))
        solved = jobs.run(_solve_each, np.array_split(needed, count))
    if doubts := [text for _, text in solved if text]:
        warn(f"{len(doubts)} of the {len(solved)} solves were inaccurate. {doubts[0]}")
    objective = np.full(len(changes), before := solved[0][0])
    objective[needed] = [value for value, _ in solved]
    with np.errstate(invalid="ignore"):  # between two infinite objectives there is no gain to give
        gain = model.sense * (before - objective) + 0.0
    table = {
        "uncertain": [change.owners for change in changes],
        "entry": [change.name for change in changes],
        "objective": objective,
        "gain": gain,
    }
    return Sensitivity(pd.DataFrame({k: v[1:] for k, v in table.items()}), before, float(factor))


class _Change(NamedTuple):
    """The flat entries of each `Uncertain` that are scaled together."""

    name: Hashable
    entries: dict[cp.Expression, np.ndarray]

    @property
    def owners(self) -> str:
        return ", ".join(uncertain.name() for uncertain in self.entries)

    def factors(self, uncertain: cp.Expression, factor: float) -> np.ndarray:
        factors = np.ones(uncertain.size)
        factors[self.entries.get(uncertain, [])] = factor
        return factors


class _Task(NamedTuple):
    """What all the workers share."""

    model: Model
    changes: list[_Change]
    factor: float
    settings: Settings


def _solve_each(task: _Task, places: np.ndarray) -> Iterator[tuple[float, str]]:
    """`_value` for the changes at these places."""
    changes = [task.changes[place] for place in places]
    solves = _compiled_once if len(changes) > 1 and _can_compile_once(task.model) else _afresh
    outcomes = solves(task, changes)
    for change in changes:
        where = f"With {change.name!r} of `{change.owners}` scaled by {task.factor:g}"
        try:
            outcome = next(outcomes)
        except UnsupportedError as error:
            raise UnsupportedError(f"{where}: {error}") if change.entries else error from None
        yield _value(outcome, where if change.entries else "Over its own sets")


def _afresh(task: _Task, changes: list[_Change]) -> Iterator[Outcome]:
    for change in changes:
        factors = {u: change.factors(u, task.factor) for u in task.model.sets}
        model = task.model.over(lambda u, s: stretched(s, factors[u]))  # noqa: B023
        yield solve_once(model, "auto", task.settings)


def _can_compile_once(model: Model) -> bool:
    """Whether the counterpart keeps its form as entries are scaled, and is the way to solve it."""
    return (
        not (model.is_mixed_integer or model.policies)
        and all(group.is_affine and not group.is_equality for group in model.groups)
        and not any(s._is_ambiguous for group in model.groups for s in group.sets.values())
    )


def _compiled_once(task: _Task, changes: list[_Change]) -> Iterator[Outcome]:
    tunable: list[tuple[cp.Expression, _Tunable]] = []

    def swap(uncertain: cp.Expression, original: UncertaintySet) -> UncertaintySet:
        entries = [change.entries[uncertain] for change in changes if uncertain in change.entries]
        if not entries:
            return original
        tunable.append((uncertain, _Tunable(original, np.unique(np.concatenate(entries)))))
        return tunable[-1][1]

    solver = Solver(task.model.over(swap), "counterpart", replace(task.settings, warm=True))
    for change in changes:
        for uncertain, wrapper in tunable:
            wrapper.scale(change.factors(uncertain, task.factor))
        yield solver.solve()


class _Tunable(Proxy):
    """A scaled set whose counterpart stays compiled: some entries' factors are a Parameter."""

    def __init__(self, inner: UncertaintySet, entries: np.ndarray) -> None:
        self._inner = self._values = inner
        self._shape, self._labels, self._center = inner.shape, inner._labels, inner._center
        self._has_closed_form, self._is_polyhedral = inner._has_closed_form, inner._is_polyhedral
        self._entries = entries
        self._factors = cp.Parameter(len(entries), nonneg=True, value=np.ones(len(entries)))
        self._parameters = (*inner._parameters, self._factors)

    def scale(self, factors: np.ndarray) -> None:
        self._values = scaled(self._inner, factors)
        self._factors.save_value(factors[self._entries])

    def _dualize(self, program: Program, coefficients: Coefficients) -> Rows:
        """The largest ξᵀy is that of the inner set at f·y, plus the centre's share of the rest."""
        y, is_scaled = coefficients.y, np.isin(coefficients.col, self._entries)
        if len(where := np.flatnonzero(is_scaled)):
            factors = self._factors[np.searchsorted(self._entries, coefficients.col[where])]
            units = entry_units(some := y.take(where))
            product = cp.multiply(factors, program.expression(some.scale(1 / units)))
            moved = program.sources.rows(product).scale(units).collect(where, y.size)
            y = y.terms(~is_scaled[y.row]) + moved
        rest = replace(coefficients, y=coefficients.y - y).dot(self._center)
        return Rows.total([rest, self._inner._bound(program, replace(coefficients, y=y))])

    _bound = _dualize

    def _details(self) -> dict[str, Any]:
        return self._inner._details()

    def _title(self) -> str:
        return self._inner._title()


def _value(outcome: Outcome, where: str) -> tuple[float, str]:
    """The optimum, and the reason to doubt it, if any."""
    if outcome.failed:
        raise SolveError(f"{where}, the model could not be solved. {outcome.reason}")
    if outcome.hit_limit or outcome.value is None:
        raise RocvxError(
            f"{where}, the model was left as {outcome.status}. If that is a limit on time or "
            "iterations, raise it, or try fewer entries with groups=."
        )
    return float(outcome.value), outcome.reason


def _moving(model: Model, uncertain: cp.Expression) -> np.ndarray:
    """Which entries vary in any of their sets. To scale another changes nothing."""
    sets = {group.sets[uncertain] for group in model.groups if uncertain in group.sets}
    widths = [None if s._is_ambiguous else s._widths() for s in sets]
    return np.any([np.ones(uncertain.size) if w is None else w for w in widths], axis=0)


def _read_groups(groups: Groups | None, sets: Mapping[Any, UncertaintySet]) -> list[_Change]:
    names = {u: entry_names(u.shape, u._labels or s._labels) for u, s in sets.items()}
    if groups is None:
        return [
            _Change(name, {uncertain: np.array([place])})
            for uncertain, known in names.items()
            for place, name in enumerate(known)
        ]
    finder = _Finder(names)
    if isinstance(groups, pd.Series):
        groups = {
            name: list(g.index) for name, g in groups.groupby(groups, sort=False, observed=True)
        }
    if isinstance(groups, str) or not isinstance(groups, Iterable):
        raise DataError(f"groups must be {{name: entries}}, or a list of entries; got {groups!r}.")
    if not isinstance(groups, Mapping):
        listed = [(entry, finder.group([entry])) for entry in groups]
        changes = [_Change(e.name() if isinstance(e, Uncertain) else e, at) for e, at in listed]
    elif any(isinstance(name, Uncertain) for name in groups):
        changes = [
            change
            for uncertain, of_one in finder.by_uncertain(groups).items()
            for change in _read_groups(of_one, {uncertain: sets[uncertain]})
        ]
    else:
        changes = [_Change(name, finder.group(entries)) for name, entries in groups.items()]
    if not changes:
        raise DataError("groups is empty. Leave it out to try every entry.")
    return changes


class _Finder:
    """Reads the entries of a group: by label, or else by position."""

    def __init__(self, names: Mapping[Any, list[Any]]) -> None:
        self._places = {u: {name: i for i, name in enumerate(known)} for u, known in names.items()}

    def by_uncertain(self, given: Mapping[Any, Any]) -> dict[Any, Any]:
        keyed = by_uncertain(given, self._places, "groups")
        for key in keyed:
            if key not in self._places:
                shown = f"`{key.name()}`" if isinstance(key, Uncertain) else repr(key)
                raise DataError(f"groups names {shown}, which is no Uncertain of the problem.")
        return keyed

    def group(self, entries: Any) -> dict[Any, np.ndarray]:
        parts = self.by_uncertain(entries) if isinstance(entries, Mapping) else {None: entries}
        chosen: dict[Any, list[int]] = {}
        for only, given in parts.items():
            among = list(self._places) if only is None else [only]
            for entry in self._listed(given, among):
                uncertain, places = self._find(entry, among)
                chosen.setdefault(uncertain, []).extend(places)
        if not chosen:
            raise DataError("A group in groups has no entries.")
        return {uncertain: np.unique(places) for uncertain, places in chosen.items()}

    def _listed(self, given: Any, among: list[Any]) -> Iterable[Any]:
        if isinstance(given, tuple) and any(given in self._places[u] for u in among):
            return [given]
        if isinstance(given, pd.Series) and given.dtype == bool:
            return given.index[given]
        is_one = isinstance(given, str | cp.Expression) or not isinstance(given, Iterable)
        return [given] if is_one else given

    def _find(self, entry: Any, among: list[Any]) -> tuple[Any, Iterable[int]]:
        if isinstance(entry, Uncertain):
            self.by_uncertain({entry: None})
            return entry, range(entry.size)
        if isinstance(entry, bool | np.bool_ | cp.Expression) or not isinstance(entry, Hashable):
            raise DataError(f"groups must give entries by label or position; got {entry!r}.")
        matches = [(u, [self._places[u][entry]]) for u in among if entry in self._places[u]]
        matches = matches or [(u, list(range(u.size))) for u in among if entry == u.name()]
        if not matches and isinstance(entry, int | np.integer):
            matches = [(u, [int(entry) % u.size]) for u in among if -u.size <= entry < u.size]
        if len(matches) > 1:
            names = listing(uncertain.name() for uncertain, _ in matches)
            raise DataError(
                f"groups has the entry {entry!r}, which each of {names} has. Write that group as "
                "{uncertain: entries}."
            )
        if not matches:
            known = listing(name for u in among for name in self._places[u])
            raise DataError(f"groups has the entry {entry!r}, but the entries are {known}.")
        return matches[0]
