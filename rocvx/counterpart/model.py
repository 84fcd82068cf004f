"""A whole problem, parsed once, so that it can be solved over many sets."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Inequality

from rocvx._cvxpy.state import holder_of
from rocvx._cvxpy.trees import dense_value, rewrite, shield_item
from rocvx.algebra.program import Program
from rocvx.algebra.rows import Rows
from rocvx.cone.memory import within_memory
from rocvx.counterpart.chance.expansion import expand_chance, has_chance, probabilities_in
from rocvx.counterpart.expansion import expand
from rocvx.counterpart.levels import LevelSets, tuned_sets, with_level_rows
from rocvx.counterpart.parser.parser import Parser
from rocvx.counterpart.parser.symbols import Symbols, uncertain_part
from rocvx.counterpart.parser.whole import written
from rocvx.counterpart.parts import Expansion
from rocvx.counterpart.risk.expansion import RiskExpansion, expand_risk, has_risk
from rocvx.counterpart.rules.policies import needed_slopes, policies_of
from rocvx.counterpart.rules.two_stage import doubts, keep_apart
from rocvx.counterpart.statement import (
    Over,
    Statement,
    open_statement,
    require_readable,
    statement_of,
    with_sets,
)
from rocvx.errors import UnsupportedError
from rocvx.expressions.adjustable import Policies
from rocvx.expressions.deferred import Sets, resolve
from rocvx.expressions.nominal import Nominal
from rocvx.expressions.rules.exact import Exact
from rocvx.expressions.uncertain import Scattered, Uncertain
from rocvx.sets.base import UncertaintySet

_OPEN_GROUPS = 8  # a statement looks for its group among the latest only, to keep loops linear

Swap = Callable[[cp.Expression, UncertaintySet], UncertaintySet]
"""Gives the set to use for an `Uncertain` in place of the one that a statement has."""


@dataclass(eq=False)
class Group:
    """Statements of one sense whose sets agree, stacked: a loop of rows becomes one batch."""

    statements: list[Statement] = field(default_factory=list)
    places: list[int] = field(default_factory=list)  # in [objective, *constraints]
    forms: list[Rows] = field(default_factory=list)  # each statement's form, with whole rules
    form: Rows = field(default_factory=lambda: Rows.zeros(0))  # all of them, without
    sets: dict[cp.Expression, UncertaintySet] = field(default_factory=dict)
    is_affine: bool = True
    has_risk: bool = False
    _expansion: Expansion | None = None

    @property
    def is_objective(self) -> bool:
        return self.statements[0].is_objective

    @property
    def is_equality(self) -> bool:
        return self.statements[0].is_equality

    def form_of(self, which: int) -> Rows:
        """The rows of one statement."""
        return self.form.take(self.starts[which] + np.arange(self.forms[which].size))

    @property
    def varies(self) -> list[np.ndarray]:
        """For each statement, which rows hold uncertainty. A nominal value is none."""
        return self.split(uncertain_part(self.form).counts > 0)

    def accepts(self, statement: Statement) -> bool:
        same = statement.is_equality == self.is_equality
        return same and all(self.sets.get(u, used) is used for u, used in statement.sets.items())

    @cached_property
    def starts(self) -> np.ndarray:
        """The first row of each statement."""
        return np.cumsum([0, *(form.size for form in self.forms[:-1])])

    def statement_at(self, row: int) -> int:
        """The place in `statements` of the one that a row belongs to."""
        return int(np.searchsorted(self.starts, row, side="right")) - 1

    def split(self, values: np.ndarray) -> list[np.ndarray]:
        """Values along the last axis, for each statement."""
        return [values[..., start:end] for start, end in pairwise([*self.starts, None])]

    def duals(self, values: np.ndarray, owner: np.ndarray | None = None) -> dict[int, list[Any]]:
        """Each statement's dual by its place, from those of the rows that stood for the group."""
        if owner is not None:
            values = np.bincount(owner, values, minlength=self.form.size)
        parts = zip(self.places, self.statements, self.split(values), strict=True)
        return {
            place: [flat.reshape(statement.expression.shape)[()]]
            for place, statement, flat in parts
            if not statement.is_cone
        }

    def expand(self, symbols: Symbols, sets: dict[cp.Expression, UncertaintySet]) -> Expansion:
        if self._expansion is not None:
            return replace(self._expansion, sets=sets)
        expansion = reformulate(symbols, self.form, sets, self.is_equality)
        if self.is_affine:  # how a curved term is taken out depends on the set
            self._expansion = expansion
        return expansion


class Model:
    """A problem over one choice of sets.

    Attributes
    ----------
    groups : list of Group
        The uncertain statements, parsed. `expanded` pairs each group with its expansion.
    certain : dict
        The other constraints, and at place 0 the objective if it is certain, as they were written.
    variables : list of cp.Variable
        Those that hold a solution. A rule counts as one.
    levels : list of Level
        The service levels that are stated as robust rows. Their rows may lengthen `items`.
    sense : int
        1 to minimize, -1 to maximize.
    """

    @within_memory()
    def __init__(
        self,
        problem: cp.Problem,
        read: Callable[[Any], Statement | None] = statement_of,
        *,
        over: Over | None = None,
        as_solved: bool = False,
        compact: bool = False,
        level_sets: LevelSets = tuned_sets,
        written_out: bool = False,
    ) -> None:
        """`read` finds the statement in a constraint or objective. `over` is as in `robust`.

        With `as_solved`, each rule keeps the policy that its present values belong to. With
        `compact`, the groups know a sparse set by its nonzeros alone, so it cannot be swapped.
        `level_sets` says which service levels become robust rows, and over which sets.
        With `written_out`, every scenario of a finite set has variables, however many they are.
        """
        if not isinstance(problem, cp.Problem):
            raise UnsupportedError(f"problem must be a cp.Problem; got {type(problem).__name__}.")
        require_readable(items := [problem.objective, *problem.constraints])
        items, statements = with_level_rows(items, _statements(items, read, over), level_sets)
        self.items, self._statements = items, statements
        self.statements = [statement for statement in statements if statement]
        self.certain: dict[int, Any] = {i: items[i] for i, s in enumerate(statements) if not s}
        self.sense = 1 if isinstance(problem.objective, cp.Minimize) else -1
        levels = dict.fromkeys(s.level for s in self.statements if s.level)
        self.levels = sorted(levels, key=lambda level: level.place)

        self.policies = policies_of(self.statements, list(self.certain.values()), as_solved)
        if self.policies and not written_out:
            sets = [s.sets for s in self.statements if any(r.kind == "exact" for r in s.rules)]
            keep_apart(self.policies, sets, as_solved)
        self.follows_sets = any(statement.follows_sets for statement in self.statements)
        self._has_rules = any(statement.following for statement in self.statements)

        self.parsed, self.groups = _grouped(statements, self.policies, compact)
        self._sets = [group.sets for group in self.groups]
        self._expansions: tuple[Symbols, list[Expansion]] | None = None

        pairs = zip(items, statements, strict=True)
        variables = {v: None for item, s in pairs for v in (s.variables if s else item.variables())}
        self.variables = list(dict.fromkeys(map(holder_of, variables)))
        self._has_integers = any(_is_integer(variable) for variable in variables)
        if self.policies:
            parameters = [p for statement in self.statements for p in statement.item.parameters()]
            self.policies.leaves = self.variables + parameters
        for statement in self.statements:
            statement.require_separate(self.variables)

    @property
    def sets(self) -> dict[cp.Expression, UncertaintySet]:
        """Each `Uncertain`, with the first set that it is used over."""
        first: dict[cp.Expression, UncertaintySet] = {}
        for sets in self._sets:
            first |= {u: its_set for u, its_set in sets.items() if u not in first}
        return first

    @property
    def is_mixed_integer(self) -> bool:
        if self._has_integers or any(rule.attributes for rule in self.policies):
            return True
        if not (self.has_chance and any(used._is_ambiguous for used in self.sets.values())):
            return False
        return any(
            part.method.has_booleans
            for part in filter(None, map(probabilities_in, self.expansions))
        )

    @cached_property
    def has_chance(self) -> bool:
        """Whether it has a chance constraint, whose counterpart follows the Parameters' values."""
        return any(statement.chance for statement in self.statements)

    @property
    def has_probability(self) -> bool:
        """Whether it holds a `probability`: as a chance constraint, or as a service level."""
        return self.has_chance or bool(self.levels)

    @cached_property
    def actual_objective(self) -> tuple[Symbols, Rows] | None:
        """Where the objective is uncertain only through nominal values: what those are of."""
        goal = self._statements[0]
        if not goal or not goal.nominals or uncertain_part(self.groups[0].form).counts.any():
            return None
        actual = rewrite(goal.expression, lambda n: n.written if isinstance(n, Nominal) else None)
        parser = Parser()
        return parser.symbols, parser.parse(resolve(actual, goal.sets, self.policies))

    @cached_property
    def signs(self) -> dict[cp.Expression, int]:
        """The variables whose sign a constraint such as `x >= 0` fixes."""
        signs: dict[cp.Expression, int] = {}
        for item in self.certain.values():
            if isinstance(item, Inequality):
                for sign, (limit, variable) in (1, item.args), (-1, item.args[::-1]):
                    if isinstance(variable, cp.Variable) and _has_sign(limit, sign):
                        signs[variable] = sign
        return signs

    def over(self, swap: Swap) -> Model:
        """The same model over other sets. It is parsed again only if its rows follow the sets."""
        pairs = dict.fromkeys(pair for sets in self._sets for pair in sets.items())
        swapped = {pair: swap(*pair) for pair in pairs}

        def changed(sets: Sets) -> dict[cp.Expression, UncertaintySet]:
            return {uncertain: swapped[uncertain, its_set] for uncertain, its_set in sets.items()}

        if self.follows_sets or self._has_rules:
            moved = [s and s.over(changed(s.sets)) for s in self._statements]
            uses = zip(self.statements, filter(None, moved), strict=True)
            flat = needed_slopes((old.item, old.following, new.sets) for old, new in uses)
            if self.follows_sets or self.policies.narrowed or flat:
                return self._parsed_again(moved)
        other = copy(self)
        other._sets, other._expansions = [changed(sets) for sets in self._sets], None
        return other

    @property
    def keeps_apart(self) -> bool:
        """Whether the scenarios of a finite set are left out of the counterpart."""
        return any(isinstance(policy, Exact) and policy.apart for policy in self.policies.values())

    def doubts(self, group: Group) -> list[str]:
        """For each row of a group, why its worst case may not be the true one; or nothing."""
        return doubts(self.symbols, group.form, group.statements[0].name, group.is_objective)

    def written_out(self) -> Model:
        """The same model with those scenarios written out."""
        return self._parsed_again(self._statements, written_out=True)

    def _parsed_again(self, statements: list[Statement | None], written_out: bool = False) -> Model:
        items: list[Any] = self.items
        waiting = iter(statements)
        return Model(
            cp.Problem(items[0], items[1:]), lambda _: next(waiting), written_out=written_out
        )

    def _expand(self) -> tuple[Symbols, list[Expansion]]:
        """On demand: a model that is to get other sets need have no counterpart over its own."""
        if self._expansions is None:
            symbols, pairs = self.parsed.fork(), zip(self.groups, self._sets, strict=True)
            self._expansions = symbols, [group.expand(symbols, sets) for group, sets in pairs]
            for part in filter(None, map(probabilities_in, self._expansions[1])):
                part.others = self._without_chances
        return self._expansions

    def _without_chances(self) -> list[cp.Constraint]:
        """The constraints that can bound the decisions of a chance constraint."""
        certain = [shield_item(item) for place, item in self.certain.items() if place]
        program = Program(self.symbols.sources, self.signs)
        for group, expansion in self.expanded():
            if group.is_objective or probabilities_in(expansion) or not expansion.has_counterpart:
                continue
            impose = program.zero if group.is_equality else program.nonpositive
            impose(expansion.bound(program))
        return certain + program.constraints()

    @property
    def symbols(self) -> Symbols:
        """What the keys of the forms and of the expansions stand for."""
        return self._expand()[0]

    @property
    def expansions(self) -> list[Expansion]:
        """One for each group."""
        return self._expand()[1]

    def expanded(self) -> list[tuple[Group, Expansion]]:
        """Each group, with its expansion."""
        return list(zip(self.groups, self.expansions, strict=True))

    def risk_parts(self) -> dict[Group, RiskExpansion]:
        """Those of `parts` that hold an expectation or a CVaR."""
        return {g: e for g, e in self.expanded() if isinstance(e, RiskExpansion) and e.risks}

    def parameters(self) -> list[cp.Parameter]:
        """Those that the optimum depends on: the model's own, and those of its sets."""
        holders = [*self.certain.values(), *(s.expression for s in self.parsed.sources.items)]
        parameters = [p for holder in holders for p in holder.parameters()]
        sets = [used for expansion in self.expansions for used in expansion.sets.values()]
        parameters += [p for used in sets for p in used._parameters]
        return [p for p in dict.fromkeys(parameters) if not isinstance(p, Uncertain)]

    def worst_objective(self) -> float | None:
        """The objective's worst case at the current solution, if it is uncertain."""
        for group, expansion in self.expanded():
            if group.is_objective:
                return self.sense * expansion.worst(self.symbols.sources.values())[0][0]
        return None


def _grouped(
    statements: Sequence[Statement | None], policies: Policies, compact: bool
) -> tuple[Symbols, list[Group]]:
    """Parse the statements. Only affine constraints share a group."""
    parser, groups = Parser(), []
    scattered: dict[tuple[cp.Expression, UncertaintySet], Scattered] = {}
    recent: deque[Group] = deque(maxlen=_OPEN_GROUPS)
    for place, statement in enumerate(statements):
        if statement is None:
            continue
        parsed = statement.compact(scattered) if compact else statement
        form = parser.with_whole_rules(parsed.resolved(policies)).scale(statement.sign)
        affine = not parser.symbols.curved(form)
        shareable = affine and not statement.is_objective
        group = next((g for g in recent if shareable and g.accepts(parsed)), None)
        if group is None:
            risky = not affine and has_risk(parser.symbols, form)
            groups.append(group := Group(is_affine=affine, has_risk=risky))
            if shareable:
                recent.appendleft(group)
        group.statements.append(statement)
        group.places.append(place)
        group.forms.append(form)
        group.sets |= parsed.sets
    for group in groups:
        group.form = written(parser.symbols, Rows.stack(group.forms))
    return parser.symbols, groups


def _has_sign(limit: cp.Expression, sign: int) -> bool:
    """Whether it holds numbers alone, each of this sign or zero."""
    is_fixed = not (limit.variables() or limit.parameters())
    return is_fixed and bool(np.all(sign * np.asarray(dense_value(limit)) >= 0))


def _is_integer(variable: cp.Variable) -> bool:
    return bool(variable.attributes["boolean"] or variable.attributes["integer"])


def _statements(
    items: list[Any], read: Callable[[Any], Statement | None], over: Over | None
) -> list[Statement | None]:
    if over is None:
        return [read(item) for item in items]
    opened = [open_statement(item) for item in items]
    changed = iter(with_sets([statement for statement in opened if statement], over, None, None))
    return [statement and next(changed) for statement in opened]


def reformulate(symbols: Symbols, form: Rows, sets: Sets, equality: bool) -> Expansion:
    """The one way from a form to its expansion, for `robust` and for a whole model alike."""
    if has_chance(symbols, form):
        return expand_chance(symbols, form, sets)
    if has_risk(symbols, form):
        return expand_risk(symbols, form, sets, equality)
    return expand(symbols, form, sets, equality)
