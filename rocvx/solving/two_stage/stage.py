"""The rows that hold exact rules, as a linear program in those rules."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from rocvx._cvxpy.printing import quote
from rocvx.algebra.rows import Rows, compress
from rocvx.algebra.sources import Sources
from rocvx.counterpart import refusals
from rocvx.counterpart.model import Group, Model
from rocvx.counterpart.parser.products import substituted
from rocvx.counterpart.parser.symbols import (
    SOURCE,
    Kind,
    Symbols,
    Term,
    certain_part,
    entries,
    uncertain_part,
)
from rocvx.counterpart.rules.restated import terms_of
from rocvx.counterpart.rules.two_stage import decisions_in
from rocvx.errors import UnsupportedError
from rocvx.expressions.deferred import Sets
from rocvx.expressions.risk import RiskTerm
from rocvx.expressions.rules.base import Rule
from rocvx.expressions.rules.exact import Decision
from rocvx.sets.base import UncertaintySet, widths_or_ones
from rocvx.solving.two_stage.recourse import Recourse

_SAME_WEIGHT = 1e-12  # of a weight: what rounding leaves between multiples of one row

_OTHERWISE = 'Use rule="affine", or a finite set such as rx.Scenarios or rx.Empirical.'
ONE_EXPECTATION = (
    "so over a Wasserstein ball its only risk term can be an expectation in the objective, with no "
    "uncertainty or nominal value of it beside that. For a CVaR at level a, minimize t + "
    "rx.expectation(excess) / (1 - a), where t is a variable, and excess is an exact rule with "
    'excess >= loss - t and excess >= 0. Otherwise use rule="affine", or rx.Divergence.'
)


class Goal(NamedTuple):
    """An objective as `certain`, plus weights times statistics of one `loss`.

    These are its `worst` case, its `mean`, and for each (weight, level) of `tails` a CVaR.
    """

    certain: Rows
    loss: Rows
    worst: float = 1.0
    mean: float = 0.0
    tails: tuple[tuple[float, float], ...] = ()

    @staticmethod
    def of(symbols: Symbols, form: Rows) -> Goal | None:
        """At the Parameters' present values. None if the objective has several losses."""
        factors, outside = _parameter_values(symbols.sources), np.ones(len(form.row), dtype=bool)
        means, tails, levels = [Rows.zeros(1)], list[Rows](), []
        for term, where, entry in symbols.split(form):
            if isinstance(node := term.expression, RiskTerm):
                outside[where] = False
                weights = form.weight[where] * factors[form.key[where] & SOURCE]
                if not np.isfinite(weights).all():
                    return None
                loss = term.inputs[0].take(entry).scale(weights).collect(0 * entry, 1)
                (tails if node.level else means).append(loss)
                levels += [node.level] * bool(node.level)
        parts = [form.terms(outside), Rows.total(means), *tails]
        losses = [uncertain_part(part) for part in parts]
        present = [part for part in losses if len(part.row)]
        if not present or not all(is_multiple(part, present[0]) for part in present):
            return None
        loss = present[0]
        worst, mean, *others = (float(part.largest[0] / loss.largest[0]) for part in losses)
        used = tuple(pair for pair in zip(others, levels, strict=True) if pair[0])
        return Goal(Rows.total([certain_part(part) for part in parts]), loss, worst, mean, used)

    @property
    def has_risk(self) -> bool:
        return bool(self.mean or self.tails)

    @property
    def weight(self) -> float:
        """By how much the objective rises where the loss rises by 1 in every scenario."""
        return self.worst + self.mean + sum(weight for weight, _ in self.tails)


def is_multiple(row: Rows, other: Rows) -> bool:
    """Whether one row is a positive multiple of another. Neither is empty."""
    return np.array_equal(row.key, other.key) and np.allclose(
        row.weight / row.largest, other.weight / other.largest, rtol=_SAME_WEIGHT, atol=0
    )


class Cells(NamedTuple):
    """The matrix that multiplies (1, ξ), by its nonzeros. Each is a function of the first stage."""

    row: np.ndarray
    column: np.ndarray
    coefficients: Rows


@dataclass(frozen=True, eq=False)
class Stage:
    """Row 0 of `rows` is the cost, and the others are at most 0, or 0 where `equal`.

    They are linear in `columns`: the rules, and then the maxima, each of which bounds its pieces in
    the last rows. `leaves` are the `Uncertain`s, in the order of the first rule's inputs.
    """

    symbols: Symbols
    rows: Rows
    equal: np.ndarray
    columns: list[Term]
    leaves: list[Term]

    @staticmethod
    def of(symbols: Symbols, cost: Rows, constraints: Sequence[tuple[Rows, bool]]) -> Stage:
        """Each constraint comes with whether it is an equality. Refuses what is not linear."""
        rows = Rows.stack([cost, *(form for form, _ in constraints)])
        decisions = terms_of(symbols, rows, Decision)
        rules = [node.rule for node in decisions_in(symbols, rows)]
        leaves = {term.expression: term for term in symbols.leaves(rows)}
        require_sight(rules, list(leaves))
        maxima = [t for t in symbols.under_curved(rows) if t not in decisions]
        maxima = [term for term in maxima if term.kind is not Kind.UNCERTAIN]
        for term in maxima:
            if term.kind is not Kind.EXTREME:
                raise rules[0].refuse(
                    "which over an infinite set needs linear or piecewise-linear rows, with "
                    f"certain coefficients on the rule. `{quote(term.origin)}` is neither. "
                    + _OTHERWISE
                )
        bounds = [
            t.pieces - entries(t, np.arange(t.pieces.size) // t.width).scale(t.curvature)
            for t in maxima
        ]
        written, rows = rows, Rows.stack([rows, *bounds])
        equal = np.zeros(rows.size, dtype=bool)
        marks = [np.full(form.size, is_equality) for form, is_equality in constraints]
        equal[1 : 1 + sum(map(len, marks))] = np.concatenate([equal[:0], *marks])
        inputs = [leaves[uncertain] for uncertain in rules[0].inputs]
        stage = Stage(symbols, rows, equal, decisions + maxima, inputs)
        stage._require_linear(written, maxima)
        return stage

    def _require_linear(self, written: Rows, maxima: list[Term]) -> None:
        symbols, sources, rows, rule = self.symbols, self.symbols.sources, self.rows, self.rules[0]
        for term, where, _ in symbols.split(rows):
            if term in self.columns and sources.have_variables(rows.key[where] & SOURCE).any():
                raise rule.refuse(f"and `{quote(term.origin)}` is multiplied by a variable.")
        for form in [written, *(term.pieces for term in maxima)]:
            for term, where, _ in symbols.split(form):
                if term.kind is not Kind.EXTREME:
                    continue
                if form is written and self.equal[form.row[where]].any():
                    raise refusals.in_equality(term)
                if (term.curvature * symbols.signs(form.terms(where)) <= 0).any():
                    raise refusals.wrong_side(term)
        certain = certain_part(rows)
        sources.require_convex(certain)
        sources.require_convex(-certain.terms(self.equal[certain.row]))

    @property
    def decisions(self) -> list[Decision]:
        return [t.expression for t in self.columns if isinstance(t.expression, Decision)]

    @property
    def rules(self) -> list[Rule]:
        return [node.rule for node in self.decisions]

    @property
    def inputs(self) -> list[cp.Expression]:
        return [term.expression for term in self.leaves]

    def split(self, points: np.ndarray) -> dict[cp.Expression, np.ndarray]:
        """Joint points, as a table for each input."""
        ends = np.cumsum([uncertain.size for uncertain in self.inputs])
        return dict(zip(self.inputs, np.split(points, ends[:-1], axis=-1), strict=True))

    def at_center(self, symbols: Symbols, center: np.ndarray) -> Rows:
        """The rows at the joint centre, where the response is the one that `nominal` means."""
        fixed = zip(self.leaves, self.split(center).values(), strict=True)
        given = {term: Rows.constant(point) for term, point in fixed}
        for term, node in zip(self.columns, self.decisions, strict=False):
            given[term] = symbols.sources.rows(node.policy.center(node.rule))
        return self.responding(symbols, given)

    def responding(self, symbols: Symbols, given: Mapping[Term, Rows]) -> Rows:
        """The rows with these forms for some terms, and new variables for the other columns."""
        rows = self.rows
        for term in dict.fromkeys([*self.columns, *given]):
            form = given.get(term) or symbols.sources.rows(cp.Variable(term.expression.size))
            rows = substituted(symbols, rows, term, form)
        return rows

    def _places(self, terms: list[Term]) -> np.ndarray:
        """For each term of `rows`, its place among the entries of `terms`, or -1."""
        starts = np.cumsum([0, *(term.expression.size for term in terms)])
        places = np.full(len(self.rows.row), -1)
        for term, where, entry in self.symbols.split(self.rows):
            if term in terms:
                places[where] = starts[terms.index(term)] + entry
        return places

    @cached_property
    def cells(self) -> Cells:
        """All of the rows but the terms in `columns`."""
        kept, width = self._places(self.columns) < 0, 1 + sum(u.size for u in self.inputs)
        rest, column = self.rows.terms(kept), 1 + self._places(self.leaves)[kept]
        codes, cell = compress(rest.row * width + column)
        coefficients = Rows.build(len(codes), cell, rest.key & SOURCE, rest.weight)
        return Cells(codes // width, codes % width, coefficients)

    @property
    def pattern(self) -> sp.csr_array:
        """Marks the entries of ξ in each row."""
        row, column, _ = self.cells
        shape = self.rows.size, 1 + sum(uncertain.size for uncertain in self.inputs)
        return sp.csr_array((np.ones(len(row)), (row, column)), shape)[:, 1:]

    def entries(self, term: Term) -> slice:
        """Those of one of the `columns`, in a response."""
        start = sum(earlier.expression.size for earlier in self.columns[: self.columns.index(term)])
        return slice(start, start + term.expression.size)

    def recourse(self, sets: Sets) -> Recourse:
        """The program at the Parameters' values. It is yet to be told the first stage."""
        rows, column, sources = self.rows, self._places(self.columns), self.symbols.sources
        on_columns, column = rows.terms(column >= 0), column[column >= 0]
        weight = on_columns.weight * _parameter_values(sources)[on_columns.key & SOURCE]
        sizes = [term.expression.size for term in self.columns]
        attributes = [rule.attributes for rule in self.rules]
        attributes += [{}] * (len(self.columns) - len(attributes))
        cells = self.cells
        varies = cells.coefficients.any_term(sources.have_variables(cells.coefficients.key))
        return Recourse(
            sp.csr_array((weight, (on_columns.row, column)), (rows.size, sum(sizes))),
            (cells.row, cells.column),
            np.bincount(cells.row, varies | (cells.column > 0), rows.size) > 0,
            self.equal,
            np.concatenate([sets[u]._center for u in self.inputs]),
            np.concatenate([_widths(sets[u]) for u in self.inputs]),
            np.repeat([bool(given) for given in attributes], sizes),
            np.repeat(["boolean" in given for given in attributes], sizes),
        )

    def present_coefficients(self) -> np.ndarray:
        """What `Recourse.fix` takes, at the values now in the first-stage variables."""
        sources = self.symbols.sources
        values = np.ones(sources.end)
        # Only the keys in these rows are read: a decision for each scenario may have no value.
        for source in sources.present(self.rows.key & SOURCE):
            values[source.start : source.start + source.expression.size] = source.value()
        return self.cells.coefficients.evaluate(values)


@dataclass(frozen=True, eq=False)
class TwoStages:
    """A model, read as a first stage and the `groups` that make up its second.

    `sets` are those of the stage's inputs. `is_centered` says that the model holds the nominal
    value of a rule.
    """

    model: Model
    groups: list[Group]
    stage: Stage
    goal: Goal
    sets: dict[cp.Expression, UncertaintySet]
    is_centered: bool

    @staticmethod
    def of(model: Model, chosen: Callable[[Decision], bool]) -> TwoStages:
        """At the Parameters' present values. The second stage is that of the `chosen` rules."""
        symbols, goal = model.symbols, Goal(Rows.zeros(1), Rows.zeros(1))
        held = {g: [n for n in decisions_in(symbols, g.form) if chosen(n)] for g in model.groups}
        parts = [(group, expansion) for group, expansion in model.expanded() if held[group]]
        if not parts:
            raise UnsupportedError("The model has no second stage.")
        rule, constraints = held[parts[0][0]][0].rule, []
        for group, _ in parts:
            if group.is_objective and (objective := Goal.of(symbols, group.form)):
                goal = objective
            elif group.has_risk:
                raise rule.refuse(ONE_EXPECTATION)
            else:
                constraints.append((group.form, group.is_equality))
        stage = Stage.of(symbols, goal.loss, constraints)
        sets = {u: {e.sets[u] for _, e in parts if u in e.sets} for u in stage.inputs}
        if any(len(options) > 1 for options in sets.values()):
            raise rule.refuse("but its rows are over different sets. Use one set for them all.")
        is_centered = any(any(statement.rules.values()) for statement in model.statements)
        first = {uncertain: options.pop() for uncertain, options in sets.items()}
        return TwoStages(model, [group for group, _ in parts], stage, goal, first, is_centered)

    @cached_property
    def value_sets(self) -> dict[cp.Expression, UncertaintySet]:
        """The sets of the values that the inputs may take, at the present value of any radius."""
        return {u: _at_present_radius(s._value_set()) for u, s in self.sets.items()}


def _at_present_radius(value_set: UncertaintySet) -> UncertaintySet:
    if len(value_set._parameters) != 1:
        return value_set
    radius = float(np.asarray(value_set._parameters[0].value))
    return value_set._adjusted(None, radius) or value_set


def require_sight(rules: Sequence[Rule], uncertains: Sequence[cp.Expression]) -> None:
    """There are two stages only if each rule sees all the uncertainty in the rules' rows."""
    for rule in rules:
        if unseen := [u.name() for u in uncertains if not any(u is seen for seen in rule.inputs)]:
            raise rule.refuse(
                f"which over an infinite set has two stages, but it does not see `{unseen[0]}`, "
                f"and the second stage holds that. Add it to depends_on. Otherwise: {_OTHERWISE}"
            )


def _parameter_values(sources: Sources) -> np.ndarray:
    """The value of each key, or NaN where that depends on a variable."""
    values = [
        np.full(source.expression.size, np.nan) if source.has_variables else source.value()
        for source in sources.items
    ]
    return np.concatenate([np.ones(1), *values])


def _widths(uncertainty_set: UncertaintySet) -> np.ndarray:
    """A generous support says less of how far the values usually lie apart than the data do."""
    distances = uncertainty_set._usual_distances()
    return widths_or_ones(uncertainty_set) if distances is None else distances
