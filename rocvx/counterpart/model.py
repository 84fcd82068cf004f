"""A whole problem, parsed once, so that it can be solved over many sets."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Inequality

from rocvx._cvxpy.linked import holder_of
from rocvx._cvxpy.trees import dense_value, find
from rocvx.algebra.rows import Rows
from rocvx.counterpart.expansion import Expansion, Sets, expand
from rocvx.counterpart.parser.parser import Parser
from rocvx.counterpart.parser.symbols import Symbols, uncertain_part
from rocvx.counterpart.risk.expansion import expand_risk, has_risk
from rocvx.counterpart.statement import Statement, open_statement, statement_of, with_sets
from rocvx.errors import UnsupportedError
from rocvx.expressions.adjustable import require_apart
from rocvx.expressions.deferred import resolve, rewrite
from rocvx.expressions.nominal import Nominal
from rocvx.expressions.rules.policies import Policies, choose
from rocvx.expressions.scattered import Scattered
from rocvx.sets.base import UncertaintySet

_OPEN_GROUPS = 8  # a statement looks for its group among the latest only, to keep loops linear

Swap = Callable[[cp.Expression, UncertaintySet], UncertaintySet]
"""Gives the set to use for an `Uncertain` in place of the one that a statement has."""


@dataclass(eq=False)
class Group:
    """Statements of one sense whose sets agree, stacked: a loop of rows becomes one batch."""

    statements: list[Statement] = field(default_factory=list)
    places: list[int] = field(default_factory=list)  # in [objective, *constraints]
    forms: list[Rows] = field(default_factory=list)
    sets: dict[cp.Expression, UncertaintySet] = field(default_factory=dict)
    is_affine: bool = True
    _expansion: Expansion | None = None

    @property
    def is_objective(self) -> bool:
        return self.statements[0].is_objective

    @property
    def is_equality(self) -> bool:
        return self.statements[0].is_equality

    @cached_property
    def form(self) -> Rows:
        return Rows.stack(self.forms)

    def accepts(self, statement: Statement) -> bool:
        same = statement.is_equality == self.is_equality
        return same and all(self.sets.get(u, own) is own for u, own in statement.sets.items())

    @cached_property
    def starts(self) -> np.ndarray:
        """The first row of each statement."""
        return np.cumsum([0, *(form.size for form in self.forms[:-1])])

    def split(self, values: np.ndarray) -> list[np.ndarray]:
        """Values along the last axis, for each statement."""
        return np.split(values, self.starts[1:], axis=-1)

    def expand(self, symbols: Symbols, sets: dict[cp.Expression, UncertaintySet]) -> Expansion:
        if self._expansion is not None:
            return replace(self._expansion, sets=sets)
        expansion = reformulate(symbols, self.form, sets, self.is_equality)
        if self.is_affine:  # the method for a curved term depends on the set
            self._expansion = expansion
        return expansion


class Model:
    """The uncertain statements of a problem as forms, and its certain parts as they are."""

    def __init__(
        self,
        problem: cp.Problem,
        read: Callable[[Any], Statement | None] = statement_of,
        *,
        over: Any = None,
        as_solved: bool = False,
        compact: bool = False,
    ) -> None:
        """`read` finds the statement in a constraint or objective. `over` is as in `robust`.

        With `as_solved`, each rule keeps the form that its present values belong to. With
        `compact`, the groups know a sparse set by its nonzeros alone, so it cannot be swapped.
        """
        if not isinstance(problem, cp.Problem):
            raise UnsupportedError(f"problem must be a cp.Problem; got {type(problem).__name__}.")
        parser = Parser()
        self.symbols = parser.symbols
        self.groups: list[Group] = []
        self.certain: dict[int, Any] = {}
        variables: dict[cp.Variable, None] = {}
        scattered: dict[Any, Scattered] = {}
        recent: deque[Group] = deque(maxlen=_OPEN_GROUPS)
        items = [problem.objective, *problem.constraints]
        self._items, self._statements = items, (statements := _statements(items, read, over))
        self.statements = [statement for statement in statements if statement]
        self.policies = policies_of(self.statements, as_solved)
        self.follows_sets = any(statement.follows_sets for statement in self.statements)
        for place, (item, statement) in enumerate(zip(items, statements, strict=True)):
            if statement is None:
                self.certain[place] = item
                variables |= dict.fromkeys(item.variables())
                continue
            variables |= dict.fromkeys(find(statement.item, cp.Variable))
            parsed = statement.compact(scattered) if compact else statement
            form = parser.parse(parsed.resolved(self.policies)).scale(statement.sign)
            affine = not self.symbols.curved(form)
            shareable = affine and not statement.is_objective
            group = next((g for g in recent if shareable and g.accepts(parsed)), None)
            if group is None:
                self.groups.append(group := Group(is_affine=affine))
                if shareable:
                    recent.appendleft(group)
            group.statements.append(statement)
            group.places.append(place)
            group.forms.append(form)
            group.sets |= parsed.sets
        self.variables = list(dict.fromkeys(map(holder_of, variables)))
        self._has_integers = any(_is_integer(variable) for variable in variables)
        if self.policies:
            parameters = [p for statement in self.statements for p in statement.item.parameters()]
            self.policies.leaves = self.variables + parameters
        for group in self.groups:
            for statement in group.statements:
                statement.require_separate(self.variables)
        self.sense = 1 if isinstance(problem.objective, cp.Minimize) else -1

    @cached_property
    def sets(self) -> dict[cp.Expression, UncertaintySet]:
        """Each `Uncertain`, with the first set that it is used over."""
        return _first_sets(self.groups)

    @property
    def is_mixed_integer(self) -> bool:
        return self._has_integers or any(rule.attributes for rule in self.policies)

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
        signs = {}
        for item in self.certain.values():
            if isinstance(item, Inequality):
                for sign, (limit, variable) in (1, item.args), (-1, item.args[::-1]):
                    fixed = not (limit.variables() or limit.parameters())
                    if (
                        isinstance(variable, cp.Variable)
                        and fixed
                        and np.all(sign * np.asarray(dense_value(limit)) >= 0)
                    ):
                        signs[variable] = sign
        return signs

    def expand(self, swap: Swap | None = None) -> Instance:
        pairs = dict.fromkeys(pair for group in self.groups for pair in group.sets.items())
        swapped = {pair: swap(*pair) if swap else pair[1] for pair in pairs}

        def sets_of(holder: Group | Statement) -> dict[cp.Expression, UncertaintySet]:
            return {pair[0]: swapped[pair] for pair in holder.sets.items()}

        if swap and self.follows_sets:
            statements = iter([each and each.over(sets_of(each)) for each in self._statements])
            problem = cp.Problem(self._items[0], self._items[1:])
            return Model(problem, lambda _: next(statements)).expand()
        symbols = self.symbols.fork()
        return Instance(self, symbols, [g.expand(symbols, sets_of(g)) for g in self.groups])


@dataclass(frozen=True, eq=False)
class Instance:
    """A model over one choice of sets."""

    model: Model
    symbols: Symbols
    expansions: list[Expansion]

    def parts(self) -> list[tuple[Group, Expansion]]:
        return list(zip(self.model.groups, self.expansions, strict=True))

    def sets(self) -> dict[cp.Expression, UncertaintySet]:
        """Each `Uncertain`, with the first set that it is used over."""
        return _first_sets(self.expansions)

    def worst_objective(self) -> float | None:
        """The objective's worst case at the current solution, if it is uncertain."""
        for group, expansion in self.parts():
            if group.is_objective:
                return self.model.sense * expansion.worst(self.symbols.sources.values())[0][0]
        return None


def _is_integer(variable: cp.Variable) -> bool:
    return bool(variable.attributes["boolean"] or variable.attributes["integer"])


def _statements(
    items: list[Any], read: Callable[[Any], Statement | None], over: Any
) -> list[Statement | None]:
    if over is None:
        return [read(item) for item in items]
    found = [open_statement(item) for item in items]
    changed = iter(with_sets([each for each in found if each], over, None, None))
    return [each and next(changed) for each in found]


def _first_sets(holders: Sequence[Group | Expansion]) -> dict[cp.Expression, UncertaintySet]:
    found: dict[cp.Expression, UncertaintySet] = {}
    for holder in holders:
        found |= {u: own for u, own in holder.sets.items() if u not in found}
    return found


def policies_of(statements: Sequence[Statement], as_solved: bool = False) -> Policies:
    """The form that suits the statements' sets; with `as_solved`, the one that a rule now holds."""
    policies = Policies()
    for statement in statements:
        if statement.rules:
            require_apart(statement.item)
    for rule in dict.fromkeys(rule for statement in statements for rule in statement.rules):
        holders = [statement for statement in statements if rule in statement.rules]
        sets = [list(dict.fromkeys(each.sets[u] for each in holders)) for u in rule.inputs]
        if as_solved and rule.solved:
            policies[rule] = rule.solved.policy
        else:
            policies[rule] = choose(rule, sets, any(each.rules[rule] for each in holders))
    return policies


def declared_policies(statements: Sequence[Statement]) -> Policies:
    """For a part of a model. The other parts are out of sight, and must use the same forms."""
    policies = policies_of(statements)
    for rule, policy in policies.items():
        if policy.key != choose(rule).key:
            raise rule.refuse(
                "whose form follows the sets and any nominal value, so robust() must see the whole "
                "model here. Pass it the cp.Problem, or use rx.solve; both take over=. For an "
                'average over other sets than those of the constraints, use rule="affine".'
            )
    return policies


def reformulate(symbols: Symbols, form: Rows, sets: Sets, equality: bool) -> Expansion:
    """The one way from a form to its expansion, for `robust` and for a whole model alike."""
    if has_risk(symbols, form):
        return expand_risk(symbols, form, sets, equality)
    return expand(symbols, form, sets, equality)
