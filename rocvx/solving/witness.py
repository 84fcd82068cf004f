"""The part of the check that does not trust the parser, the rules or the expansion.

The user's own expression is evaluated by CVXPY's atoms, with each rule's `.at`, at the points that
the expansion calls worst. It must come to what the expansion says.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from rocvx._cvxpy.trees import children, dense, find, postorder, value_from
from rocvx.algebra.rows import or_ones
from rocvx.counterpart.model import Group
from rocvx.counterpart.parser.symbols import Symbols
from rocvx.counterpart.parser.values import Evaluator
from rocvx.counterpart.parts import Expansion, Points
from rocvx.counterpart.statement import Statement
from rocvx.expressions.adjustable import Adjustable
from rocvx.expressions.deferred import Sets
from rocvx.expressions.nominal import Nominal
from rocvx.expressions.risk import RiskTerm, tail_terms
from rocvx.expressions.uncertain import Uncertain
from rocvx.sets.ambiguity.sample import observed
from rocvx.sets.base import UncertaintySet
from rocvx.sets.view import unwrap
from rocvx.tables.labels import align, attach

_MOST_STATEMENTS = 4  # of a loop of rows, which are all parsed by the same code
_MOST_TERMS = 1_000  # of a statement; a larger one has some of its rows compared, likewise
_MOST_POINTS = 32  # of a worst distribution: each costs a walk over the loss
_NUDGE = 1e-7  # of each number in an expression: small enough to stay on one side of most kinks

# Against the size of a row's terms.
_SAME_SUM = 1e-9  # where both sides add up the same numbers in another order
_SAME_CORNER = 1e-6  # where the worst case is that of a linear function
_SAME_SEARCH = 1e-4  # where it comes from a search or from a second solve

_Whole = Uncertain | Adjustable | Nominal | RiskTerm


def _some(count: int, most: int) -> np.ndarray:
    """At most `most` of `count` places, evenly spread."""
    return np.arange(count) if count <= most else np.linspace(0, count - 1, most).astype(int)


def _is_long(ambiguity: UncertaintySet) -> bool:
    sample = observed(ambiguity)
    return sample is not None and len(sample.points) > _MOST_POINTS


class Disagreement(NamedTuple):
    """A row of a group, as written and as expanded. `error` is against the size of its terms."""

    error: float
    row: int
    written: float
    expanded: float


@dataclass(frozen=True)
class _Reading:
    """Expressions as they were written, with each `Uncertain` at a point, or else at its centre."""

    sets: Sets
    points: Points
    distributions: Mapping[Any, Any] = field(default_factory=dict)
    nudges: np.random.Generator | None = None

    def rows(self, statement: Statement) -> np.ndarray:
        return statement.sign * self._value(statement.expression).ravel()

    def sizes(self, statement: Statement) -> np.ndarray:
        """The size of each row's terms, from how far it moves when every number moves a little."""
        start, nudged = self.rows(statement), replace(self, nudges=np.random.default_rng(0))
        return np.max([np.abs(nudged.rows(statement) - start) for _ in range(4)], axis=0) / _NUDGE

    def _value(self, root: cp.Expression) -> np.ndarray:
        values: dict[int, Any] = {}
        for node in postorder(root, lambda n: [] if isinstance(n, _Whole) else children(n)):
            if isinstance(node, _Whole):
                value = self._whole(node)
            elif (value := value_from(node, [values[id(a)] for a in children(node)])) is None:
                return np.full(root.shape, np.nan)
            if self.nudges and not sp.issparse(value):
                value = value * (1 + _NUDGE * self.nudges.normal(size=node.shape))
            values[id(node)] = value
        return dense(values[id(root)])

    def _whole(self, node: _Whole) -> np.ndarray:
        if isinstance(node, Nominal):
            return replace(self, points={}, distributions={})._value(node.written)
        if isinstance(node, Adjustable):
            return np.asarray(node.at({u: self._whole(u) for u in node._rule.inputs}))
        if isinstance(node, RiskTerm):
            return self._risk(node)
        point = self.points[node] if node in self.points else self.sets.get(node, node.set)._center
        return point.reshape(node.shape)

    def _risk(self, node: RiskTerm) -> np.ndarray:
        """Where there is no distribution, the point has all the probability."""
        [loss] = node.args
        held = next((u for u in find(node, Uncertain) if u in self.distributions), None)
        if held is None:
            return self._value(loss)
        points, chances = self.distributions[held]
        readings = (replace(self, points=self.points | {held: point}) for point in points)
        losses = np.array([reading._value(loss).ravel() for reading in readings])
        return (chances @ tail_terms(losses, node.level, chances)).reshape(node.shape)


@dataclass(frozen=True)
class Witness:
    """One group of rows, at the point that the variables hold.

    `values` are those of the symbols' keys. `excess` is each row's worst case by the expansion, and
    `floor` a size below which the errors of a solver could pass for a row's terms.
    """

    group: Group
    expansion: Expansion
    symbols: Symbols
    values: np.ndarray
    excess: np.ndarray
    floor: np.ndarray

    @property
    def _relative(self) -> np.ndarray:
        return self.excess / or_ones(self.floor)

    @cached_property
    def _row(self) -> int:
        return int(self._relative.argmax())

    @cached_property
    def _points(self) -> Points:
        return self.expansion.scenario(self.values, self._row)

    @property
    def tightness(self) -> float:
        """0 where a row binds, and less where all have slack. The objective comes first."""
        return np.inf if self.group.is_objective else self._relative.max(initial=-np.inf)

    def disagreements(self) -> Iterator[Disagreement]:
        """At the worst case of the tightest row, and at a point where no term vanishes."""
        if all(np.isfinite(point).all() for point in self._points.values()):
            yield from self._at_worst(self._row, self._points)
            yield from self._elsewhere(self._points)

    def strays(self) -> Iterator[cp.Expression]:
        """The `Uncertain`s over a reordered set with a worst entry outside its label's range."""
        for uncertain, reordered in self.expansion.sets.items():
            given = unwrap(reordered)[0]
            if given is reordered or not (given._labels and given._has_closed_form):
                continue  # no labels were reordered, or the ranges would take a solver
            labelled = attach(self._points[uncertain].reshape(reordered.shape), reordered._labels)
            point, (low, high) = np.ravel(align(labelled, given._labels, "point")), given._extent()
            error = _SAME_SEARCH * (high - low) + _SAME_CORNER * np.abs(point)
            if ((point < low - error) | (point > high + error))[high > low].any():
                yield uncertain

    def _is_readable(self, statement: Statement) -> bool:
        """One point has no event, and a sparse set is known by its nonzeros."""
        by_event = any(rule.by_event for rule in statement.rules)
        return not by_event and statement.sets.keys() <= self.expansion.sets.keys()

    def _at_worst(self, row: int, points: Points) -> Iterator[Disagreement]:
        group, expansion = self.group, self.expansion
        which = group.statement_at(row)
        statement, start = group.statements[which], group.starts[which]
        if not self._is_readable(statement):
            return
        if group.has_risk and any(map(_is_long, expansion.sets.values())):
            return
        distributions = expansion.distributions(self.values, row)
        listed = [each and len(each[0]) <= _MOST_POINTS for each in distributions.values()]
        if group.has_risk and listed != [True]:
            return
        reading = _Reading(expansion.sets, points, distributions)
        written = reading.rows(statement)
        written = np.abs(written) if group.is_equality else written
        expanded = self.excess[start : start + len(written)]
        if statement.rules and not group.is_objective:
            expanded = np.maximum(expanded, 0.0)  # `.at` may give another of the best responses
        gap = np.maximum(written - expanded, 0.0)
        if distributions:  # they are this row's alone
            gap *= np.arange(len(gap)) == row - start
        if not statement.rules:  # a split rule's worst case may rise and fall at once
            gap[row - start] = abs(written - expanded)[row - start]
        linear = expansion.is_linear and not statement.rules
        tolerance = _SAME_CORNER if linear else _SAME_SEARCH
        yield from self._beyond(tolerance, gap, reading, which, written, expanded)

    def _elsewhere(self, points: Points) -> Iterator[Disagreement]:
        """The parsed rows are the written ones as functions, so any point tests all their terms."""
        group, rng = self.group, np.random.default_rng(0)
        moved = {
            u: point + rng.uniform(0.1, 0.3, len(point)) * np.where(point, point, point.std() or 1)
            for u, point in points.items()
        }
        tables = {uncertain: point[None] for uncertain, point in moved.items()}
        reading = _Reading(self.expansion.sets, moved)
        evaluator = Evaluator(self.symbols, tables, self.values)
        for which in _some(len(group.statements), _MOST_STATEMENTS):
            statement = group.statements[which]
            if statement.rules or not self._is_readable(statement):
                continue
            form, written = group.form_of(which), reading.rows(statement)
            share = _MOST_TERMS / max(len(form.key), _MOST_TERMS)
            some, parsed = _some(form.size, 2 + int(share * form.size)), written.copy()
            parsed[some] = evaluator.evaluate(form.take(some))[0]
            gap = np.abs(written - parsed)
            yield from self._beyond(_SAME_SUM, gap, reading, which, written, parsed)

    def _beyond(
        self,
        tolerance: float,
        gap: np.ndarray,
        reading: _Reading,
        which: int,
        written: np.ndarray,
        expanded: np.ndarray,
    ) -> Iterator[Disagreement]:
        """The largest gap beyond the tolerance. A row has no value outside its terms' domain."""
        start = self.group.starts[which]
        gap, floor = np.where(np.isfinite(gap), gap, 0.0), self.floor[start : start + len(gap)]
        if (gap > tolerance * floor).any():
            sizes = floor + np.nan_to_num(reading.sizes(self.group.statements[which]), nan=np.inf)
            errors = np.where(gap > 0, gap / sizes, 0.0)
            if errors[row := int(errors.argmax())] > tolerance:
                yield Disagreement(errors[row], start + row, written[row], expanded[row])
