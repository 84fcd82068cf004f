"""The rows that hold exact rules, as a linear program in those rules."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from rocvx._cvxpy.printing import quote
from rocvx.algebra.rows import Rows
from rocvx.counterpart import refusals
from rocvx.counterpart.parser.products import substituted
from rocvx.counterpart.parser.symbols import SOURCE, Kind, Symbols, Term, certain_part, entries
from rocvx.counterpart.parts import Sets
from rocvx.counterpart.rules.restated import terms_of
from rocvx.expressions.rules.base import Rule
from rocvx.expressions.rules.exact import Decision
from rocvx.sets.base import widths_or_ones
from rocvx.solving.two_stage.linear import LinearStage

_OTHERWISE = 'Use rule="affine", or a finite set such as rx.Scenarios.'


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
        rule = decisions[0].expression.rule
        leaves = {term.expression: term for term in symbols.leaves(rows)}
        require_sight([term.expression.rule for term in decisions], list(leaves))
        maxima = [t for t in symbols.beneath(symbols.curved(rows)) if t not in decisions]
        maxima = [term for term in maxima if term.kind is not Kind.UNCERTAIN]
        for term in maxima:
            if term.kind is not Kind.EXTREME:
                raise rule.refuse(
                    "which over a polyhedral set needs linear or piecewise-linear rows, with "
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
        stage = Stage(symbols, rows, equal, decisions + maxima, [leaves[u] for u in rule.inputs])
        stage._require_linear(written, maxima)
        return stage

    def _require_linear(self, written: Rows, maxima: list[Term]) -> None:
        symbols, rows, rule = self.symbols, self.rows, self.rules[0]
        for term, where, _ in symbols.split(rows):
            keys = rows.key[where] & SOURCE
            if (
                term in self.columns
                and symbols.sources.describe(keys, lambda s: s.has_variables, 0).any()
            ):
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
        symbols.sources.require_convex(certain)
        symbols.sources.require_convex(-certain.terms(self.equal[certain.row]))

    @property
    def rules(self) -> list[Rule]:
        return [t.expression.rule for t in self.columns if isinstance(t.expression, Decision)]

    @property
    def inputs(self) -> list[cp.Expression]:
        return [term.expression for term in self.leaves]

    def split(self, points: np.ndarray) -> dict[cp.Expression, np.ndarray]:
        """Joint points, as a table for each input."""
        ends = np.cumsum([uncertain.size for uncertain in self.inputs])
        return dict(zip(self.inputs, np.split(points, ends[:-1], axis=-1), strict=True))

    def at(self, symbols: Symbols, point: np.ndarray, columns: Mapping[Term, Rows]) -> Rows:
        """The rows in one scenario. A column that is not given gets new variables."""
        fixed = zip(self.leaves, self.split(point).values(), strict=True)
        return self.responding(symbols, {**columns, **{t: Rows.constant(p) for t, p in fixed}})

    def responding(self, symbols: Symbols, given: Mapping[Term, Rows]) -> Rows:
        """The rows with these forms for some terms, and new variables for the other columns."""
        rows = self.rows
        for term in dict.fromkeys([*self.columns, *given]):
            form = given.get(term) or symbols.sources.rows(cp.Variable(term.expression.size))
            rows = substituted(symbols, rows, term, form)
        return rows

    def numbers(self, sets: Sets) -> LinearStage:
        """The program at the values now in the first-stage variables and the Parameters."""
        values, rows = self.symbols.sources.values(), self.rows
        terms = [*self.columns, *self.leaves]
        ends = np.cumsum([term.expression.size for term in terms])
        column = np.full(len(rows.row), -1)
        for term, where, entry in self.symbols.split(rows):
            column[where] = ends[terms.index(term)] - term.expression.size + entry
        weight, held = rows.weight * values[rows.key & SOURCE], column >= 0
        matrix = sp.csc_array((weight[held], (rows.row[held], column[held])), (rows.size, ends[-1]))
        width, attributes = ends[len(self.columns) - 1], [rule.attributes for rule in self.rules]
        attributes += [{}] * (len(self.columns) - len(attributes))
        sizes = [term.expression.size for term in self.columns]
        return LinearStage(
            matrix[:, :width],
            matrix[:, width:],
            certain_part(rows).evaluate(values),
            rows.terms(rows.key == 0).evaluate(),
            self.equal,
            np.concatenate([sets[u]._center for u in self.inputs]),
            np.concatenate([widths_or_ones(sets[u]) for u in self.inputs]),
            np.repeat([bool(each) for each in attributes], sizes),
            np.repeat(["boolean" in each for each in attributes], sizes),
        )


def require_sight(rules: Sequence[Rule], uncertains: Sequence[cp.Expression]) -> None:
    """There are two stages only if each rule sees all the uncertainty in the rules' rows."""
    for rule in rules:
        if unseen := [u.name() for u in uncertains if not any(u is own for own in rule.inputs)]:
            raise rule.refuse(
                f"which over a polyhedral set has two stages, but it does not see `{unseen[0]}`, "
                f"and the second stage holds that. Add it to depends_on. Otherwise: {_OTHERWISE}"
            )
