"""How a solution fares on each observation: whether it fails, and what the objective comes to."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from rocvx._cvxpy.trees import dense_value
from rocvx.counterpart.model import Group, Model
from rocvx.counterpart.parser.values import Evaluator
from rocvx.counterpart.parts import Expansion, Points
from rocvx.counterpart.risk.losses import is_risk
from rocvx.counterpart.statement import Level, describe
from rocvx.inspection.tolerances import Tolerances
from rocvx.solving.two_stage.response import attach

_CHUNK_CELLS = 2_000_000  # observations times values of rows and terms, held in memory at once


class Outcomes(NamedTuple):
    """The first three arrays have an entry for each observation.

    `broken` is true where a constraint fails, and `missed` where the objective is worse than
    promised. `objectives` holds the objective as it turned out. `counts` and `largest` have an
    entry for each statement, group by group: how many observations fail it, and by how much.
    For an objective with risk terms, `objectives` holds terms whose mean is its sample value.

    The rows of service levels are not in `broken`. `levels` has a column for each level, and a line
    for each observation.
    """

    broken: np.ndarray
    missed: np.ndarray
    objectives: np.ndarray
    counts: np.ndarray
    largest: np.ndarray
    levels: np.ndarray

    @staticmethod
    def join(runs: list[Outcomes]) -> Outcomes:
        """Those of several runs of observations, as one."""
        broken, missed, objectives, counts, largest, levels = zip(*runs, strict=True)
        marks = map(np.concatenate, (broken, missed, objectives))
        return Outcomes._make([*marks, np.sum(counts, 0), np.max(largest, 0), np.vstack(levels)])

    @property
    def failed(self) -> np.ndarray:
        return self.broken | self.missed

    @property
    def total(self) -> int:
        return int(self.failed.sum())

    @property
    def realized(self) -> float:
        """The objective over all the observations."""
        return float(self.objectives.mean())


def outcomes(
    model: Model,
    points: Points,
    promise: float | None,
    optimal: bool = True,
    judged: Mapping[int, np.ndarray] | None = None,
) -> Outcomes:
    """Judge the values now in the variables on each observation, which is a row of `points`.

    `promise` is the objective's value as the solver gave it, which an uncertain objective must not
    be worse than. `optimal` says that the values are a solution over the model's own sets.
    `judged` marks the rows that count, by each statement's place; by default all do.
    """
    count, groups = len(next(iter(points.values()))), model.groups
    attach(model)  # CVXPY itself may have solved the counterpart
    judge = _Judge(model, promise, optimal, judged)
    width = sum(group.form.size for group in groups)
    width += sum(max(t.pieces.size, t.expression.size) for t in model.symbols.terms.items)
    step = max(1, _CHUNK_CELLS // width)
    chunks = [
        judge.outcomes({u: values[start : start + step] for u, values in points.items()})
        for start in range(0, count, step)
    ]
    whole = Outcomes.join(chunks)
    for group, expansion in model.risk_parts().items():
        if group.is_objective:
            losses = expansion.losses_at(points, model.symbols.sources.values())
            return whole._replace(objectives=model.sense * expansion.pooled(losses))
    return whole


def exposed(model: Model) -> list[Group]:
    """The groups with a row that one observation may break: none that is nominal or a risk term."""
    return [
        group
        for group in model.groups
        if not all(is_risk(term) for term in model.parsed.outermost(group.form))
    ]


def can_fail(model: Model) -> bool:
    """Whether the rows outside the service levels have a violation to report.

    Without levels, a model of risk terms alone has one too, which is 0.
    """
    return any(
        statement.level is None and rows.any()
        for group in (exposed(model) if model.levels else model.groups)
        for statement, rows in zip(group.statements, group.varies, strict=True)
    )


def nominal_note(model: Model) -> str:
    """A sentence on the inequalities that hold at the centre alone, and so never fail."""
    exempt = [
        f"`{describe(statement.item)}`"
        for group in model.groups
        for statement, rows in zip(group.statements, group.varies, strict=True)
        if statement.nominals and not rows.any()
        if not (statement.is_objective or statement.is_equality)
    ]
    if not exempt:
        if can_fail(model) or model.levels:
            return ""
        return "No observation can break this model, so no violation was measured."
    return (
        f"The violation says nothing of {', '.join(exempt[:3])}{' and others' * (len(exempt) > 3)}"
        ": a constraint whose uncertainty is all inside rx.nominal never counts as broken. To "
        "measure a nominal plan, call rx.evaluate on the problem without rx.nominal, or "
        "rx.backtest with radius=0."
    )


def levels_table(model: Model, **columns: Sequence[float] | np.ndarray) -> pd.DataFrame:
    """A line for each service level. Each of `columns` starts with a value for each of them."""
    levels = model.levels
    return pd.DataFrame(
        {
            "constraint": pd.Series([level.name for level in levels], dtype=object),
            "level": np.array([level.value for level in levels]),
            **{name: np.array(column[: len(levels)], float) for name, column in columns.items()},
            "row": pd.Series([level.row for level in levels], dtype=object),
        }
    )


class _Judge:
    """One solution, to be judged on one run of observations after another. See `outcomes`."""

    def __init__(
        self,
        model: Model,
        promise: float | None,
        optimal: bool,
        judged: Mapping[int, np.ndarray] | None,
    ) -> None:
        self._judged = judged
        self._numbers: dict[Level | None, int] = {level: i for i, level in enumerate(model.levels)}
        self._model, self._promise, self._optimal = model, promise, optimal
        self._values, self._risk_parts = model.symbols.sources.values(), model.risk_parts()

    def outcomes(self, points: Points) -> Outcomes:
        evaluator, model = self._evaluator(points), self._model
        count = len(next(iter(points.values())))
        broken, missed = np.zeros((2, count), dtype=bool)
        objectives, by_statement = None, []
        levels = np.zeros((count, len(model.levels)), dtype=bool)
        for group, expansion in model.expanded():
            if with_risk := self._risk_parts.get(group):
                values = with_risk.promised_at(points, self._values, self._limit(group))
            else:
                values = evaluator.evaluate(group.form)
            if group.is_objective:
                objectives = model.sense * values[:, 0]
            excess = self._excess(group, values)
            if self._judged is not None:
                excess[:, ~np.concatenate([self._judged[place] for place in group.places])] = 0.0
            excess = self._unforgiven(group, expansion, excess, points)
            by_statement.append(largest := np.maximum.reduceat(excess, group.starts, axis=1))
            numbers = np.array([self._numbers.get(s.level, -1) for s in group.statements])
            np.logical_or.at(levels.T, numbers[numbers >= 0], largest.T[numbers >= 0] > 0)
            failed = missed if group.is_objective else broken
            failed |= largest[:, numbers < 0].any(axis=1)
        if model.actual_objective:
            symbols, form = model.actual_objective
            objectives = Evaluator(symbols, points, symbols.sources.values()).evaluate(form)[:, 0]
        if objectives is None:
            objectives = np.full(count, self._certain_objective)
        excess = np.hstack(by_statement)
        counts = (excess > 0).sum(axis=0)
        return Outcomes(broken, missed, objectives, counts, excess.max(axis=0), levels)

    @cached_property
    def _certain_objective(self) -> float:
        if self._promise is not None:
            return self._promise
        value = dense_value(self._model.certain[0].expr)
        return np.nan if value is None else value.item()

    def _evaluator(self, points: Points) -> Evaluator:
        return Evaluator(self._model.symbols, points, self._values)

    def _limit(self, group: Group) -> float:
        return self._model.sense * (self._promise or 0.0) if group.is_objective else 0.0

    def _excess(self, group: Group, values: np.ndarray) -> np.ndarray:
        excess = values - self._limit(group)
        excess[np.isnan(excess)] = np.inf  # a term is undefined there
        return np.abs(excess) if group.is_equality else excess

    def _unforgiven(
        self, group: Group, expansion: Expansion, excess: np.ndarray, points: Points
    ) -> np.ndarray:
        """The excess of each broken row, and 0 elsewhere."""
        excess[excess <= 0] = 0.0
        if (suspect := excess.any(axis=1)).any():
            forgiven = self._tolerances.forgiven(
                group.form,
                self._evaluator({u: values[suspect] for u, values in points.items()}),
                excess[suspect],
                self._excess(group, self._tolerances.center.evaluate(group.form)),
                lambda: expansion.excess(self._values) - self._limit(group),
                any(rule.kind not in ("split", "lifted") for rule in group.statements[0].rules),
            )
            excess[suspect] = np.where(forgiven, 0.0, excess[suspect])
        return excess

    @cached_property
    def _tolerances(self) -> Tolerances:
        return Tolerances(self._model, self._optimal)
