"""`flexibility`: how far the sets may grow before a design can no longer meet its constraints."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd

from rocvx._cvxpy.trees import children, dense_value, known_value, postorder
from rocvx.cone.settings import ROW_TOLERANCE
from rocvx.counterpart.chance.expansion import probabilities_in
from rocvx.counterpart.model import Model
from rocvx.counterpart.parser.values import Evaluator
from rocvx.counterpart.parts import Points
from rocvx.display import Displayed
from rocvx.errors import RocvxError, UnsupportedError
from rocvx.expressions.adjustable import Adjustable
from rocvx.expressions.nominal import Nominal
from rocvx.expressions.uncertain import Uncertain
from rocvx.inspection.tolerances import Tolerances
from rocvx.inspection.trials import (
    Limits,
    Resizing,
    Statements,
    Trials,
    largest_scale,
    limits_table,
    model_of,
    read_options,
    rounded,
)
from rocvx.sets.base import widths_or_ones
from rocvx.sets.view import more_ambiguous
from rocvx.solving.progress import alive, note
from rocvx.solving.record import statement_in_force, value_is_current, values_kept

_STEPS = 1.0, 2.0, 8.0, 64.0, 4096.0, 1e6  # what holds at the last counts as infinite
_EXACT, _SOLVED = 1e-9, 1e-7  # of the index: its precision without a solver, and with one
_CONFIRMED = 1e-5  # of the index: nearer to it, a solver's tolerance may hide that a trial fails
_PAST = 100 * _EXACT  # of the index: so far beyond it, the first row is sure to fail
_TIE = 1e-4  # of the index: a constraint that fails within this much of it limits it too
_SOLVER_ERROR = 1e-6  # of the size of a certain constraint's sides and variables, or of 1
_LENIENCIES = 1e-9, 1e-8, 1e-7, ROW_TOLERANCE  # of the size of a row's terms
_ZERO = 1e-8  # of the largest plain variable, or of 1 if that is less


@dataclass(frozen=True, repr=False, eq=False)
class Flexibility(Displayed):
    """How much uncertainty a design can take. `flexibility` returns it.

    Attributes
    ----------
    index : float
        The largest factor by which all sets may grow about their centres. It is 0 also where the
        design fails at the centres, and infinite where it holds at a million times their size.
    critical : dict
        `{uncertain: point}`: values at which the design reaches its limit, on the edge of the sets
        at that size. There may be others. It is empty where the index is infinite.
    constraints : list
        The constraints that limit the index.
    """

    index: float
    critical: dict[Uncertain, Any]
    constraints: list[cp.Constraint]
    _finding: str
    _table: pd.DataFrame

    def _display(self) -> tuple[str, dict[str, Any], pd.DataFrame | None]:
        facts = {"index": self.index, "finding": self._finding}
        facts |= {f"critical {u.name()}": point for u, point in self.critical.items()}
        return "Flexibility", facts, self._table if self.constraints else None


def flexibility(problem: cp.Problem, **cvxpy_options: Any) -> Flexibility:
    """The factor by which all sets may grow before the constraints can no longer be met.

    This is the flexibility index of Swaney and Grossmann (1985). Plain variables are the design,
    and keep their present values. Each `Adjustable` is a control, and is chosen anew within its
    kind of rule. The objective is ignored, and the problem and its variables are left as they were.

    A set grows about its centre. If a constraint takes a risk term or a probability over an
    ambiguity set, that set grows in its radius or its spreads instead, and has no critical point.

    Parameters
    ----------
    problem : cp.Problem
        Its parts may be wrapped in `robust` or not. It need not have been solved, if its plain
        variables have values. The sets of `over=` or `tune` count while their solution stands.
    **cvxpy_options
        The solver and its options, as for `solve`. A time limit covers the whole call.

    Returns
    -------
    Flexibility
        With `index`, `critical` and `constraints`.

    Raises
    ------
    UnsupportedError
        If an ambiguity set has nothing that can grow, or if the sets reach values at which a term
        has no exact method, such as a divisor of zero, while the constraints still hold.
    RocvxError
        If a plain variable has no value, or the solver fails or reaches a limit.

    Examples
    --------
    >>> import rocvx as rx
    >>> use, x = rx.Uncertain(rx.Budget([2, 3], 1, gamma=1)), cp.Variable(2, value=[2, 1])
    >>> found = flexibility(cp.Problem(cp.Minimize(0), [use @ x <= 12]))
    >>> found.index, found.critical[use]
    (2.5, array([4.5, 3. ]))
    """
    if not isinstance(problem, cp.Problem):
        raise UnsupportedError(f"problem must be a cp.Problem; got {type(problem).__name__}.")
    statements = {item: statement_in_force(item) for item in problem.constraints}
    if not any(statements.values()):
        raise UnsupportedError(
            "No constraint holds an Uncertain, and flexibility() ignores the objective. To ask how "
            "long the objective stays within a limit, state that limit as a constraint."
        )
    resizing = Resizing(statements, more_ambiguous)
    settings = read_options(cvxpy_options, "flexibility")
    leaves = {item: _decisions(s.item if s else item) for item, s in statements.items()}
    ruled = {item: statements[item] for item, (_, has_rule) in leaves.items() if has_rule}
    settled = {item: s for item, s in statements.items() if item not in ruled}
    design = list(dict.fromkeys(v for item in ruled for v in leaves[item][0]))
    _require_values([v for item, s in statements.items() if s for v in leaves[item][0]])
    fixed = _SettledRows(settled, resizing, value_is_current(problem))
    with values_kept(model_of(statements)), alive(not settings.verbose):
        trials = Trials(ruled, resizing, settings, _pins(design)) if ruled else None
        index, rows, critical = _search(fixed, trials)
    rows = {item: rows[item] for item in statements if item in rows}  # in the problem's order
    constraints = [item for item in statements if item in rows]
    shown, table = resizing.labelled(critical), limits_table(rows, statements)
    return Flexibility(index or 0.0, shown, constraints, _explain(index), table)


def _search(fixed: _SettledRows, trials: Trials | None) -> tuple[float | None, Limits, Points]:
    """The index, the rows that limit it, and the critical point. None fails at the centres."""
    centers = fixed.centers | (trials.critical(0.0) if trials else {})
    if rows := fixed.broken(0.0):
        return None, rows, centers
    if trials and not trials.holds(0):
        return None, trials.conflict(0.0), centers
    of_fixed, refusal = _limit(lambda scale: not fixed.broken(scale), fixed.steps(), _EXACT)
    index = of_fixed
    if trials:
        steps = [step for step in _STEPS if step < index] + [index] * (0 < index < math.inf)
        of_rules, their_refusal = _limit(trials.holds, steps, _SOLVED, trials.estimate)
        if of_rules < of_fixed:
            index, refusal = of_rules, their_refusal
    if refusal:
        raise UnsupportedError(
            f"The constraints hold with the sets at {index:.6g} times their size, so the index is "
            f"at least that. Beyond it, rocvx cannot tell: {refusal}"
        )
    if math.isinf(index):
        return index, {}, {}
    beyond = index + _TIE * max(index, math.sqrt(_TIE))
    rows = fixed.broken(beyond)
    if trials and not trials.holds(beyond):
        rows |= trials.conflict(beyond)
    if trials and index < of_fixed:
        critical = trials.critical(index)
        return index, rows, centers | critical if critical else {}
    return index, rows, centers | fixed.critical(index)


def _limit(
    holds: Callable[[float], bool],
    steps: list[float],
    precision: float,
    estimate: Callable[[float], float | None] | None = None,
) -> tuple[float, UnsupportedError | None]:
    """The largest scale that holds, or inf if all `steps` do; and the refusal there, if any."""
    refusals: dict[float, UnsupportedError] = {}

    def known_to_hold(scale: float) -> bool:
        note(f"sets at {scale:.6g} times their size")
        try:
            return holds(scale)
        except UnsupportedError as error:
            if scale == 1:  # the model as it was written
                raise
            refusals[scale] = error
            return False

    low = 0.0
    for step in steps:
        if not known_to_hold(step):
            low, high = largest_scale(known_to_hold, low, step, precision, estimate, _CONFIRMED)
            return rounded(low), refusals.get(high)
        low = step
    return math.inf, None


class _SettledRows:
    """The constraints that hold no rule. The design settles them, so they need no solver."""

    def __init__(self, statements: Statements, resizing: Resizing, optimal: bool) -> None:
        self._uncertain = {item: s for item, s in statements.items() if s}
        self._broken: Limits = {c: None for c, s in statements.items() if not s and _fails(c)}
        self._model, self._resizing, self._optimal = model_of(self._uncertain), resizing, optimal
        self.centers: Points = {u: s._center for u, s in self._model.sets.items()}
        self._leniency = self._least_leniency()
        self._nominal = _excess(self._at(0.0), self._leniency)

    def _least_leniency(self) -> float:
        """How far the rows of a probability may be broken: what the design needs, and no more.

        Any more would count as room for the radius to grow.
        """
        if not self._model.has_chance:
            return ROW_TOLERANCE
        models = self._at(0.0), self._at(1.0)

        def failing(leniency: float) -> int:
            return sum(int((_excess(model, leniency) > _EXACT).sum()) for model in models)

        fewest = failing(ROW_TOLERANCE)
        return next(leniency for leniency in _LENIENCIES if failing(leniency) <= fewest)

    def _at(self, scale: float) -> Model:
        return self._resizing.model_at(self._model, scale)

    def steps(self) -> list[float]:
        """Scales to try in turn. Two lie on either side of the index, if the rows are linear."""
        slack, moves = -self._nominal, _excess(self._at(1.0), self._leniency) - self._nominal
        usable = (slack > 0) & (moves > 0) & np.isfinite(slack)
        guess = float((slack[usable] / moves[usable]).min(initial=math.inf))
        near = [guess * (1 + way * _EXACT / 4) for way in (-1, 1)] if guess < _STEPS[-1] else []
        return sorted({*_STEPS, *near} - {0.0})

    def _failing(self, scale: float) -> np.ndarray:
        """Which rows fail by more than the error of a solver that chose the design can explain."""
        if not self._uncertain:
            return np.zeros(0, dtype=bool)
        model, far = self._at(scale), {}
        for uncertain, original in self._model.sets.items():
            reach = 2 * scale * widths_or_ones(original)  # a width is only a rough extent
            far[uncertain] = (original._center + np.copysign(reach, original._center))[None]
        tolerances = Tolerances(model, self._optimal)
        edge = Evaluator(model.symbols, far, model.symbols.sources.values())
        at_center, on_the_way = np.hstack([tolerances.errors(g.form, edge) for g in model.groups])
        if not scale:
            return self._nominal > at_center
        excess = _excess(model, self._leniency)
        return (excess > 0) & (excess > self._nominal + on_the_way)

    def broken(self, scale: float) -> Limits:
        """The constraints that fail at this scale, each with the rows that do."""
        failing, items, start = self._failing(scale), list(self._uncertain), 0
        limits = dict(self._broken)
        for group in self._model.groups:
            parts = group.split(failing[start : (start := start + group.form.size)])
            for place, statement, rows in zip(group.places, group.statements, parts, strict=True):
                if rows.any():  # the rows of a service level stand elsewhere than it does
                    limits[items[(statement.level.place if statement.level else place) - 1]] = rows
        return limits

    def critical(self, index: float) -> Points:
        """The worst point of the row that fails first."""
        failing = self._failing(index * (1 + _PAST) + _PAST)
        if not (index and failing.any()):
            return {}
        model, row = self._at(index), int(failing.argmax())
        for group, expansion in model.expanded():
            if row < group.form.size:
                return expansion.scenario(model.symbols.sources.values(), row)
            row -= group.form.size
        return {}


def _excess(model: Model, leniency: float) -> np.ndarray:
    """Each row's worst case. A row that is undefined there fails."""
    values = model.symbols.sources.values()
    rows = [
        part.levels.evaluate(values) - part.least(values, tolerance=leniency)
        if (part := probabilities_in(expansion))
        else expansion.excess(values)
        for expansion in model.expansions
    ]
    excess = np.hstack([np.zeros(0), *rows])
    return np.where(np.isnan(excess), np.inf, excess)


def _decisions(item: Any) -> tuple[list[cp.Variable], bool]:
    """The plain variables of a constraint, and whether it holds a rule."""

    def below(node: Any) -> list[cp.Expression]:
        if isinstance(node, Nominal):
            return [node.written]
        if isinstance(node, Adjustable):
            return []
        return node.args if node is item else children(node)

    nodes = list(postorder(item, below))
    plain = [node for node in nodes if isinstance(node, cp.Variable)]
    return plain, any(isinstance(node, Adjustable) for node in nodes)


def _require_values(variables: list[cp.Variable]) -> None:
    for variable in variables:
        if dense_value(variable) is None:
            raise RocvxError(
                f"`{variable.name()}` has no value, and flexibility() judges a given design. Solve "
                "the problem first, or set the value; or if it is a control that may follow the "
                "uncertainty, make it an rx.Adjustable."
            )


def _pins(variables: list[cp.Variable]) -> list[cp.Constraint]:
    """Constraints that hold the variables at their values, less a solver's noise."""
    _require_values(variables)
    values = [known_value(variable) for variable in variables]
    zero = _ZERO * min(1.0, max((np.abs(value).max() for value in values), default=0.0))
    pins: list[cp.Constraint] = []
    for variable, value in zip(variables, values, strict=True):
        if variable.attributes["integer"] is True or variable.attributes["boolean"] is True:
            value = value.round()
        pins.append(variable == np.where(np.abs(value) <= zero, 0.0, value))
    return pins


def _fails(constraint: cp.Constraint) -> bool:
    """Whether the design breaks a constraint without uncertainty."""
    values = [dense_value(part) for part in (*constraint.args, *constraint.variables())]
    known = [np.abs(value) for value in values if value is not None]
    if len(known) < len(values):
        return False  # a variable without a value is no part of the design
    size = max(1.0, *(value[np.isfinite(value)].max(initial=0.0) for value in known))
    return bool(np.max(constraint.violation()) > _SOLVER_ERROR * size)


def _explain(index: float | None) -> str:
    if index is None:
        return "The design fails even at the centres of its sets."
    if math.isinf(index):
        return "The design holds however far its sets grow."
    if index == 0:
        return "The design holds at the centres of its sets, and has no room beyond them."
    return f"The design holds until its sets reach {index:.1%} of their size."
