"""Which rows of data break a solution, beyond a solver's own error."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rocvx.algebra.sources import Source
from rocvx.inspection.observations import Observations
from rocvx.modelling.model import Group, Instance
from rocvx.parsing.values import Evaluator

_CHUNK_CELLS = 2_000_000
_ROUNDING = 1e-14
_VARIABLE_ERROR = 1e-7
_ROW_ERROR = 1e-6


class Failures(NamedTuple):
    """`total` rows fail at all. The arrays have an entry for each statement, group by group."""

    total: int
    counts: np.ndarray
    largest: np.ndarray


def count_failures(instance: Instance, rows: Observations, promise: float | None) -> Failures:
    """`promise` is the value that an uncertain objective must not be worse than."""
    model, symbols = instance.model, instance.symbols
    judge = _Judge(instance, promise)
    width = sum(group.form.size for group in model.groups)
    width += sum(max(term.pieces.size, term.expression.size) for term in symbols.terms.items)
    step = max(1, _CHUNK_CELLS // width)
    total, counts, largest = 0, [], []
    for start in range(0, len(rows), step):
        points = {u: table.values[start : start + step] for u, table in rows.tables.items()}
        excess = np.hstack([judge.by_statement(group, points) for group in model.groups])
        total += int(excess.any(axis=1).sum())
        counts.append(np.count_nonzero(excess, axis=0))
        largest.append(excess.max(axis=0))
    return Failures(total, np.sum(counts, axis=0), np.max(largest, axis=0))


class _Judge:
    """Forgives a solver's error, in proportion to how far a scenario lies from the centre.

    A tolerance in proportion to a row's own size would let a big-M or an offset hide real failures.
    """

    def __init__(self, instance: Instance, promise: float | None) -> None:
        self._symbols = symbols = instance.symbols
        self._values = values = symbols.sources.values()
        self._limit = instance.model.sense * (promise or 0.0)
        centers = {u: own._center[None] for e in instance.expansions for u, own in e.sets.items()}
        self._nominal = Evaluator(symbols, centers, values)
        inexact = symbols.sources.describe(np.arange(len(values)), _is_continuous, 0)
        largest = np.abs(values * inexact).max()
        floor = largest if _VARIABLE_ERROR < largest < 1 else 1.0
        self._least = _VARIABLE_ERROR * floor
        self._errors = _VARIABLE_ERROR * inexact * np.maximum(np.abs(values), floor)

    def by_statement(self, group: Group, points: dict) -> np.ndarray:
        """For each scenario and statement, the largest excess of a broken row, or 0."""
        excess = self._excess(group, Evaluator(self._symbols, points, self._values))
        excess[excess <= 0] = 0.0
        if (suspect := excess.any(axis=1)).any():
            few = {uncertain: values[suspect] for uncertain, values in points.items()}
            forgiven = self._forgives(
                group, excess[suspect], Evaluator(self._symbols, few, self._values)
            )
            excess[suspect] = np.where(forgiven, 0.0, excess[suspect])
        return np.maximum.reduceat(excess, group.starts, axis=1)

    def _excess(self, group: Group, evaluator: Evaluator) -> np.ndarray:
        excess = evaluator.evaluate(group.form) - (self._limit if group.is_objective else 0.0)
        excess[np.isnan(excess)] = np.inf  # a term is undefined there
        return np.abs(excess) if group.is_equality else excess

    @np.errstate(invalid="ignore")
    def _forgives(self, group: Group, excess: np.ndarray, evaluator: Evaluator) -> np.ndarray:
        form, nominal = group.form, self._excess(group, self._nominal)
        size = self._nominal.sizes(form, np.abs(self._values))
        noise = evaluator.sizes(form, self._errors, self._nominal) + _ROUNDING * size
        change = np.abs(excess - nominal)
        # A row that the data does not move may be off by the solver's error at the centre.
        unmoved = (change <= noise) & (
            nominal <= self._nominal.sizes(form, self._errors) + self._least
        )
        return np.isfinite(excess) & (unmoved | (excess <= noise + _ROW_ERROR * change))


def _is_continuous(source: Source) -> bool:
    attributes = getattr(source.expression, "attributes", {})
    return source.has_variables and True not in (
        attributes.get("boolean"),
        attributes.get("integer"),
    )
