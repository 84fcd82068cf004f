"""Trying constraints over larger or smaller sets: what `diagnose` and `flexibility` share."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cached_property, partial
from itertools import islice
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd

from rocvx._cvxpy.trees import find
from rocvx.cone.outcome import Outcome, SolveError
from rocvx.cone.settings import Settings
from rocvx.counterpart.model import Model
from rocvx.counterpart.parts import Points
from rocvx.counterpart.statement import Objective, Statement, describe, row_names
from rocvx.errors import RocvxError, UnsupportedError
from rocvx.expressions.carried import carried_labels
from rocvx.expressions.probability import Probability
from rocvx.expressions.risk import RiskTerm
from rocvx.expressions.uncertain import Uncertain
from rocvx.sets.base import UncertaintySet
from rocvx.sets.scenarios import Scenarios
from rocvx.sets.view import box_of, stretched
from rocvx.solving.solver import solve_once
from rocvx.tables.labels import attach, listing

Item = cp.Constraint | Objective

Statements = Mapping[Any, Statement | None]
"""Items as the user wrote them, each with what it says if it is uncertain."""

Limits = dict[Item, np.ndarray | None]
"""The items that cannot all hold, each with marks on the rows that take part, if known."""

_NEAR_THE_EDGE = 1e-3  # of a scale of 1 or more: so near infeasibility, a solver may give up
_USED = 1e-4  # of the largest multiplier: a row with less plays no part in a proof
_SECANT_STEPS = 6  # each costs a solve, and a bisection costs about twenty
_SECANT_START = 1.25  # times a scale that fails: the secant's other point
_NO_EXCESS = 1e-7  # of the excess at the first scale that was tried
_MOST_CANDIDATES = 50  # each takes a solve at one point


class _KeywordError(UnsupportedError, TypeError):
    """A keyword that only `solve` takes."""


class Resizing:
    """Scales a set's values about its centre; or where its distributions matter, its ambiguity.

    `averaged` are the `Uncertain`s of the second kind. No one point stands for their sets.
    """

    def __init__(
        self,
        statements: Statements,
        scale_ambiguity: Callable[[UncertaintySet, float], UncertaintySet],
    ) -> None:
        self._scale_ambiguity = scale_ambiguity
        self._statements = [statement for statement in statements.values() if statement]
        self.averaged: set[cp.Expression] = {
            uncertain
            for statement in self._statements
            for term in find(statement.item, RiskTerm | Probability)
            for uncertain in find(term, Uncertain)
            if statement.sets[uncertain]._is_ambiguous  # over a tuned set, a level is a robust row
        }

    def set_at(
        self, uncertain: cp.Expression, original: UncertaintySet, scale: float
    ) -> UncertaintySet:
        return (self._scale_ambiguity if uncertain in self.averaged else stretched)(original, scale)

    def model_at(self, model: Model, scale: float) -> Model:
        return model.over(partial(self.set_at, scale=scale))

    def labelled(self, points: Points) -> dict[Any, Any]:
        """Flattened points as users see them."""
        sets = dict(pair for statement in self._statements for pair in statement.sets.items())
        return {
            u: attach(point.reshape(u.shape), carried_labels(u) or sets[u]._labels)
            for u, point in points.items()
            if u not in self.averaged
        }


class Trials:
    """Solves for feasibility alone, with some of the items and with the sets resized.

    The constraints in `pinned` are part of every trial, and of no conflict.
    """

    def __init__(
        self,
        statements: Statements,
        resizing: Resizing,
        settings: Settings,
        pinned: Sequence[cp.Constraint] = (),
    ) -> None:
        self._resizing, self._settings, self._pinned = resizing, settings, pinned
        self._tests, self.statements = {item: item for item in statements}, dict(statements)
        for item, goal in statements.items():
            if isinstance(item, Objective):
                # It must be defined, and finite in its worst case: a constraint of its own.
                sign = 1 if isinstance(item, cp.Minimize) else -1
                test = sign * (goal.expression if goal else item.expr) <= cp.Variable()
                self._tests[item], self.statements[item] = test, goal and Statement(test, goal.sets)

    def _model(self, items: Iterable[Item]) -> Model:
        return model_of({self._tests[item]: self.statements[item] for item in items}, self._pinned)

    @cached_property
    def _whole(self) -> Model:
        return self._model(self.statements)

    def _solve(self, model: Model, scale: float) -> Outcome:
        outcome = solve_once(model, "auto", self._settings)
        if outcome.hit_limit:
            raise RocvxError(
                "The solver reached its limit on time or iterations, which says nothing of whether "
                "the model is feasible. Raise that limit."
            )
        if outcome.failed:
            raise SolveError(f"With the sets at {scale:.1%} of their size: {outcome.reason}")
        return outcome

    def holds(self, scale: float, items: Iterable[Item] | None = None) -> bool:
        """Whether these items, or all, can hold together."""
        model = self._whole if items is None else self._model(items)
        return not self._solve(self._resizing.model_at(model, scale), scale).infeasible

    def conflict(self, scale: float) -> Limits:
        """Items that cannot hold together, though any fewer can; and which rows prove it, if known.

        Whatever the conflict survives without is dropped: in long runs first, then one at a time.
        """
        items = list(self.statements)
        run = len(items)
        while run > 1:
            run, start = (run + 1) // 2, 0
            while start < len(items):
                rest = items[:start] + items[start + run :]
                if rest and not self.holds(scale, rest):
                    items = rest
                else:
                    start += run
        proof = self._solve(self._resizing.model_at(self._model(items), scale), scale).duals
        return {item: _used_rows(proof.get(place)) for place, item in enumerate(items, 1)}

    def critical(self, scale: float) -> Points:
        """The values that keep the sets from growing beyond `scale`, on their edge at that size.

        A little beyond it, the rows are broken as little as can be, and the worst points of those
        that bind are the candidates, and last all their moves at once. The first that is infeasible
        by itself is chosen. Where only several points together are, as for a decision that is made
        beforehand, it is the first.
        """
        centers = {u: s._center for u, s in self._whole.sets.items()}
        if not scale:
            return centers
        beyond = scale + _NEAR_THE_EDGE * max(scale, _NEAR_THE_EDGE)
        try:
            candidates = list(islice(_distinct(self._candidates(beyond)), _MOST_CANDIDATES))
        except (SolveError, UnsupportedError):
            return {}  # the scale is known, and is worth having without them
        tried = [*candidates, *self._together(candidates, beyond)]
        tables = ({u: point[None] for u, point in points.items()} for points in tried)
        alone = next((table for table in tables if self._fails_over(table, beyond)), None)
        if alone := alone or self._listed_culprit(beyond):
            point = {u: table[0] for u, table in alone.items()}
        elif candidates:
            point = candidates[0]
        else:
            return {}
        return {u: c + (point.get(u, c) - c) * (scale / beyond) for u, c in centers.items()}

    def _together(self, candidates: list[Points], scale: float) -> list[Points]:
        """The point that makes the moves of all the candidates at once, if the sets hold it.

        A row's worst point leaves the entries that are not in that row at their centres.
        """
        point = {}
        for uncertain, original in self._whole.sets.items():
            if listed := [points[uncertain] for points in candidates if uncertain in points]:
                first = (np.array(listed) != original._center).argmax(axis=0)
                point[uncertain] = np.array(listed)[first, np.arange(uncertain.size)]
                resized = self._resizing.set_at(uncertain, original, scale)
                if not resized._contains(point[uncertain][None]).all():
                    return []
        return [point] if len(candidates) > 1 else []

    @cached_property
    def _relaxed(self) -> Model:
        """The model that breaks its uncertain inequalities by as little as it can."""
        excess, relaxed = cp.Variable(nonneg=True), {}
        whole = self._whole  # in which a tuned service level has become its rows
        for item, statement in zip(whole.items[1:], whole._statements[1:], strict=True):
            if statement is None or statement.is_equality or statement.chance:
                relaxed[item] = statement
            else:
                row = statement.sign * statement.expression <= excess
                relaxed[row] = Statement(row, statement.sets)
        return model_of(relaxed, cost=excess)

    def estimate(self, beyond: float) -> float | None:
        """Where the least excess falls to 0, by the secant method from a scale that fails.

        For linear rows the excess is piecewise linear, so that this ends at the very edge.
        """

        def excess(scale: float) -> float:
            outcome = self._solve(self._resizing.model_at(self._relaxed, scale), scale)
            return float(outcome.value) if outcome.solved and outcome.value else 0.0

        with suppress(RocvxError):  # it is only a guess
            far, near = _SECANT_START * beyond, beyond
            first = far_excess = excess(far)
            for _ in range(_SECANT_STEPS):
                if (near_excess := excess(near)) <= _NO_EXCESS * first:
                    return near
                if not far_excess > near_excess:
                    break
                step = near_excess * (far - near) / (far_excess - near_excess)
                far, far_excess, near = near, near_excess, max(near - step, 0.0)
        return None

    def _candidates(self, scale: float) -> Iterator[Points]:
        """The rows' worst points where they are broken least: the highest priced come first."""
        model = self._resizing.model_at(self._relaxed, scale)
        if not (outcome := self._solve(model, scale)).has_point:
            return
        values, ranked = model.symbols.sources.values(), []
        for group, expansion in model.expanded():
            if group.is_equality:
                continue
            duals = [_flat_dual(outcome.duals.get(place)) for place in group.places]
            known = [dual for dual in duals if dual is not None]
            weights = np.hstack(known) if len(known) == len(duals) else np.zeros(group.form.size)
            ranks = zip(-weights, -expansion.excess(values), strict=True)
            ranked += [(rank, row, expansion) for row, rank in enumerate(ranks)]
        ranked.sort(key=lambda entry: entry[0])
        for _, row, expansion in ranked[:_MOST_CANDIDATES]:
            yield expansion.scenario(values, row)
        # A response that costs nothing may leave a row tight in any scenario, so all are tried.
        for expansion in model.expansions:
            tables = expansion.scenarios()
            for points in reversed(list(zip(*tables.values(), strict=True))):
                yield dict(zip(tables, points, strict=True))

    def _listed_culprit(self, scale: float) -> Points | None:
        """A table of one listed point for each set, where that is infeasible by itself.

        A rule may leave its rows tight at many listed points, so their lists are halved instead.
        """
        tables = {}
        for uncertain, original in self._whole.sets.items():
            if uncertain not in self._resizing.averaged:
                resized = self._resizing.set_at(uncertain, original, scale)
                if (points := resized._finite_points()) is None:
                    return None
                tables[uncertain] = points
        for uncertain in list(tables):
            while len(tables[uncertain]) > 1:
                halves = [tables | {uncertain: h} for h in np.array_split(tables[uncertain], 2)]
                if not (tables := next((h for h in halves if self._fails_over(h, scale)), {})):
                    return None
        return tables

    def _fails_over(self, tables: Points, scale: float) -> bool:
        """Whether the items fail with these points, one to a row, in place of the sets."""

        def swap(uncertain: cp.Expression, original: UncertaintySet) -> UncertaintySet:
            if uncertain in self._resizing.averaged:
                return self._resizing.set_at(uncertain, original, scale)
            points = tables.get(uncertain, original._center[None])
            if len(points) > 1:
                return Scenarios(points.reshape(-1, *original.shape))
            return box_of(points[0], points[0], original.shape, original._labels)

        try:
            return self._solve(self._whole.over(swap), scale).infeasible
        except (SolveError, UnsupportedError):  # a rule by event has no meaning at one point
            return False


def read_options(options: Mapping[str, Any], tool: str) -> Settings:
    """The solver's options. A tool that needs no solver would silently drop `solve`'s own."""
    if taken := [name for name in ("over", "method", "pareto") if name in options]:
        remedy = " For other sets, pass rx.robust(problem, over=...)." * ("over" in taken)
        raise _KeywordError(
            f"{tool}() takes the solver's options, and not {listing(taken)}.{remedy}"
        )
    return Settings.read(options)


def model_of(
    statements: Statements, more: Sequence[cp.Constraint] = (), cost: cp.Expression | float = 0
) -> Model:
    """The model with these constraints, each over the sets of its statement."""
    return Model(cp.Problem(cp.Minimize(cost), [*statements, *more]), statements.get)


def largest_scale(
    holds: Callable[[float], bool],
    low: float,
    high: float,
    precision: float,
    estimate: Callable[[float], float | None] | None = None,
    margin: float = 0.0,
) -> tuple[float, float]:
    """A scale that holds and one that does not, from two such, `precision` times the size apart.

    An `estimate` from `high` spares the bisection, if a trial just below it holds, and one fails
    that is larger by the share `margin`.
    """
    if estimate and 0 < (edge := rounded(estimate(high) or 0.0)) < high:
        with suppress(SolveError, UnsupportedError):
            if holds(edge * (1 - precision)) and not holds(above := edge * (1 + margin)):
                return edge, above
    while high - low > precision * max(high, 1.0):
        middle = math.sqrt(low * high) if high > 2 * low > 0 else (low + high) / 2
        try:
            low, high = (middle, high) if holds(middle) else (low, middle)
        except SolveError:
            if high - low > _NEAR_THE_EDGE * max(high, 1.0):
                raise
            break
    return low, high


def rounded(scale: float) -> float:
    """Without the digits that no search here can vouch for."""
    return float(f"{scale:.8g}")


def limits_table(rows: Limits, statements: Statements) -> pd.DataFrame:
    """A line for each item, with its marked rows and its `Uncertain`s."""
    lines = []
    for item, marked in rows.items():
        statement, shown = statements[item], ""
        if marked is not None and marked.size > 1 and not (statement and statement.chance):
            names = row_names(statement.expression if statement else item.expr)
            shown = listing(names[i] for i in np.flatnonzero(marked))
        over = ", ".join(u.name() for u in statement.sets) if statement else ""
        lines.append((describe(item), shown, over))
    return pd.DataFrame(lines, columns=["constraint", "rows", "over"])


def _flat_dual(duals: list[Any] | None) -> np.ndarray | None:
    return None if not duals or len(duals) > 1 or duals[0] is None else np.abs(np.ravel(duals[0]))


def _used_rows(duals: list[Any] | None) -> np.ndarray | None:
    weight = _flat_dual(duals)
    return None if weight is None else weight > _USED * weight.max()


def _distinct(candidates: Iterable[Points]) -> Iterator[Points]:
    seen = set()
    for points in candidates:
        key = frozenset((id(u), point.tobytes()) for u, point in points.items())
        if key not in seen and all(np.isfinite(point).all() for point in points.values()):
            seen.add(key)
            yield points
