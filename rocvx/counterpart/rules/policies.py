"""Choosing one policy for each rule of a model, and the slopes that an affine rule needs."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from rocvx._cvxpy.nodes import Guarded
from rocvx._cvxpy.trees import children, find, postorder
from rocvx.counterpart.statement import Item, Statement
from rocvx.expressions.adjustable import Adjustable, Policies, choose, waiting_rules
from rocvx.expressions.deferred import Following, Sets
from rocvx.expressions.nominal import Nominal
from rocvx.expressions.risk import RiskTerm
from rocvx.expressions.rules.affine import Affine, informative, span_of
from rocvx.expressions.rules.base import Rule


def policies_of(
    statements: Sequence[Statement], others: Sequence[Item], as_solved: bool = False
) -> Policies:
    """For a whole model, of these statements and the `others`, which hold no uncertainty.

    They suit the statements' sets; or with `as_solved`, they are those that the rules now hold.
    """
    policies = _chosen(statements, as_solved)
    if not as_solved:
        policies.narrowed = _narrowed(statements, others)
    return policies


def declared_policies(statements: Sequence[Statement]) -> Policies:
    """For a part of a model. The other parts are out of sight, and must use the same policies."""
    policies = _chosen(statements)
    for rule, policy in policies.items():
        if policy.key != choose(rule).key:
            raise rule.refuse(
                "whose form follows the sets and any nominal value, so robust() must see the whole "
                "model here. Pass it the cp.Problem, or use rx.solve; both take over=. For an "
                'average over other sets than those of the constraints, use rule="affine".'
            )
    return policies


def _chosen(statements: Sequence[Statement], as_solved: bool = False) -> Policies:
    policies = Policies()
    for statement in statements:
        if statement.rules:
            _require_apart(statement.item)
    for rule in dict.fromkeys(rule for statement in statements for rule in statement.rules):
        holders = [statement for statement in statements if rule in statement.rules]
        sets = [list(dict.fromkeys(s.sets[u] for s in holders)) for u in rule.inputs]
        if as_solved and rule.solved:
            policies[rule] = rule.solved.policy
        else:
            policies[rule] = choose(rule, sets, any(s.rules[rule] for s in holders))
    return policies


def _require_apart(item: Item) -> None:
    """An exact rule's best response would have to mind its nominal value, which is another one."""
    nodes = find(item, Following)
    inside = [r for n in nodes if isinstance(n, Nominal) for r in waiting_rules(n.written)]
    outside = [node._rule for node in nodes if isinstance(node, Adjustable)]
    exact = [[rule for rule in rules if rule.kind == "exact"] for rules in (inside, outside)]
    if all(exact):
        raise exact[0][0].refuse(
            "so one constraint or objective cannot hold exact rules both inside and outside "
            "rx.nominal. Use a cp.Variable m there, and add the constraint m == rx.nominal(...)."
        )


def _narrowed(statements: Sequence[Statement], others: Sequence[Item]) -> dict[Rule, Affine]:
    """See `Policies.narrowed`. A rule stays as it is if `others` in the model hold its slopes."""
    if not (needed := needed_slopes((s.item, s.following, s.sets) for s in statements)):
        return {}
    unread = [*others, *(node for s in statements for node in find(s.item, Guarded))]
    held = {variable for item in unread for variable in item.variables()}
    return {
        affine.rule: affine.narrowed(marks)
        for affine, marks in needed.items()
        if held.isdisjoint(affine.slopes.values())
    }


def needed_slopes(
    uses: Iterable[tuple[Item, Sequence[Following], Sets]],
) -> dict[Affine, dict[int, np.ndarray]]:
    """For each affine rule with slopes that could only follow rounding, marks on its others.

    `uses` has each constraint or objective of a whole model, its `Following` nodes, and its sets.
    """
    holders: dict[Affine, list[tuple[Item, Sets]]] = {}
    for item, nodes, sets in uses:
        for affine in _affine_rules(nodes):
            holders.setdefault(affine, []).append((item, sets))
    needed: dict[Affine, dict[int, np.ndarray]] = {}
    for affine, held in holders.items():
        for i, seen in affine.seen.items():
            uncertain = affine.rule.inputs[i]
            used = list(dict.fromkeys(sets.get(uncertain, uncertain.set) for _, sets in held))
            in_risk = all(given._is_ambiguous for given in used) and not any(
                _outside_risk_terms(affine, item) for item, _ in held
            )
            if not (marks := informative(seen, span_of(used, in_risk))).all():
                needed.setdefault(affine, {})[i] = marks
    return needed


def _affine_rules(nodes: Iterable[cp.Expression]) -> Iterator[Affine]:
    for node in nodes:
        if isinstance(node, Nominal):
            yield from _affine_rules(find(node.written, Following))
        elif isinstance(node, Adjustable) and node._affine:
            yield node._affine


def _outside_risk_terms(affine: Affine, item: Any) -> bool:
    def below(node: Any) -> list[cp.Expression]:
        return item.args if node is item else [] if isinstance(node, RiskTerm) else children(node)

    return any(node is affine.expression for node in postorder(item, below))
