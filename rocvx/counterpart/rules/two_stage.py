"""Rows with an exact rule whose second stage is kept apart from the counterpart.

Over an infinite set they have no counterpart of modest size, and over a large finite one it is not
built unless it is wanted. Either way, such a row's value is that of the best response.
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from rocvx.algebra.program import Program
from rocvx.algebra.rows import Rows, combinations
from rocvx.counterpart.parser.symbols import Symbols
from rocvx.counterpart.parser.values import Evaluator
from rocvx.counterpart.parts import Expansion, Points
from rocvx.counterpart.rules.restated import Expand, nodes_of
from rocvx.errors import RocvxError, UnsupportedError
from rocvx.expressions.adjustable import Policies
from rocvx.expressions.deferred import Sets
from rocvx.expressions.rules.base import Rule
from rocvx.expressions.rules.exact import Decision, Exact, Generated

_FEW_DECISIONS = 5_000  # in all scenarios together; the whole model is then quick to solve
_BINDING = 1e-6  # of a row's largest slack: with less than this, it binds
_ROUNDING = 1e-13  # the same, of the sum of the sizes of its terms

_AMONG_GENERATED = (
    "not proved to be the worst case: it is the worst of the scenarios that were generated"
)
_HOLDS = f"{_AMONG_GENERATED}; the row holds in all others, but perhaps with less slack"


def decisions_in(symbols: Symbols, form: Rows) -> list[Decision]:
    """The exact rules in a form, at any depth."""
    return nodes_of(symbols, form, Decision)


def keep_apart(policies: Policies, sets: Sequence[Sets], as_solved: bool) -> None:
    """Mark a model's exact rules over finite sets, if their scenarios are not to be written out.

    That is so for a large model of two stages; and `as_solved`, wherever it was so in the solve.
    `sets` are those of each statement that holds such a rule.
    """
    exact = {r: p for r, p in policies.items() if isinstance(p, Exact) and len(p.later)}
    if not exact or not all(p.points and p.has_two_stages for p in exact.values()):
        return
    if as_solved and all(rule.solved for rule in exact):
        apart = any("later" not in rule.require_solved().values for rule in exact)
    else:
        size = sum(math.prod(map(len, p.points or [])) * len(p.later) for p in exact.values())
        apart = (
            size > _FEW_DECISIONS
            and all(others == sets[0] for others in sets)
            and all(set(rule.inputs) == sets[0].keys() for rule in exact)
            and not any(policy.centered for policy in exact.values())
            and not any(given._event_sets() for given in sets[0].values())
        )
    policies.update({rule: replace(policy, apart=apart) for rule, policy in exact.items()})


def in_two_stages(
    symbols: Symbols, form: Rows, sets: Sets, equality: bool, expand: Expand
) -> Expansion | None:
    if not (nodes := [node for node in decisions_in(symbols, form) if node.is_apart]):
        return None
    owner, nothing = np.arange(form.size), Rows.zeros(form.size)
    return TwoStage(
        sets, equality, nothing, owner, nothing, [], symbols=symbols, form=form, node=nodes[0]
    )


def no_counterpart(rule: Rule) -> UnsupportedError:
    return rule.refuse(
        "which over an infinite set is solved by generating scenarios, so robust() has no "
        "counterpart to give. Pass the problem, without robust(), to rx.solve."
    )


def generated_for(rule: Rule) -> Generated:
    """What the solve of a rule over infinite sets has generated."""
    response = rule.require_solved().response
    if response is None or response.generated is None:
        raise RocvxError(f"`{rule.title}` was solved over other sets: solve it again.")
    return response.generated


def doubts(symbols: Symbols, form: Rows, name: Hashable, is_objective: bool) -> list[str]:
    """For each row of the statement with this `name`, why its worst case may not be the true one.

    A solve proves the objective's worst case, and that no constraint is ever broken. So the worst
    case of a constraint is known only if it binds in some scenario.
    """
    nodes = [node for node in decisions_in(symbols, form) if node.policy.points is None]
    if not nodes:
        return [""] * form.size
    generated = generated_for(nodes[0].rule)
    if name not in generated.proved or is_objective:
        return ["" if name in generated.proved else _AMONG_GENERATED] * form.size
    values = symbols.sources.values()
    evaluator = Evaluator(symbols, generated.of(nodes[0].rule), values)
    rows, sizes = evaluator.evaluate(form), evaluator.sizes(form, np.abs(values))
    slack = -rows.max(axis=0) - _BINDING * np.abs(rows).max(axis=0) - _ROUNDING * sizes.max(axis=0)
    return [_HOLDS if least > 0 else "" for least in slack]


@dataclass(eq=False, kw_only=True)
class TwoStage(Expansion):
    """Rows that the best response meets.

    Over infinite sets their worst case is taken over the scenarios that the solve generated.
    `doubts` says where that is the true one.
    """

    symbols: Symbols
    form: Rows
    node: Decision

    @property
    def is_linear(self) -> bool:
        return False

    @property
    def has_counterpart(self) -> bool:
        return False

    def bound(self, program: Program) -> Rows:
        raise no_counterpart(self.node.rule)

    def scenarios(self) -> Points:
        rule, lists = self.node.rule, self.node.policy.points
        if lists is None:
            return generated_for(rule).of(rule)
        return dict(zip(rule.inputs, combinations(lists), strict=True))

    def _values(self, values: np.ndarray) -> np.ndarray:
        return Evaluator(self.symbols, self.scenarios(), values).evaluate(self.form)

    def worst_pieces(
        self, values: np.ndarray, sign: int = 1
    ) -> tuple[np.ndarray, list[np.ndarray]]:
        return (sign * self._values(values)).max(axis=0), []

    def point(self, values: np.ndarray, piece: int, sign: int = 1) -> Points:
        worst = (sign * self._values(values))[:, piece].argmax()
        return {uncertain: points[worst] for uncertain, points in self.scenarios().items()}
