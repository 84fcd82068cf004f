"""Giving each rule one form across all the statements that hold it."""

from __future__ import annotations

from collections.abc import Sequence

from rocvx.counterpart.model.statement import Statement
from rocvx.expressions.adjustable import require_apart
from rocvx.expressions.rules.policies import Policies, choose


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
