"""Finding where uncertainty enters an expression."""

from __future__ import annotations

from typing import Any

import cvxpy as cp
from cvxpy.constraints import Equality, Inequality

from rocvx._cvxpy import Atom, Guarded, rule_for
from rocvx.algebra.trees import children, find, postorder, quote
from rocvx.errors import DataError, UnsupportedError
from rocvx.expressions.uncertain import Uncertain
from rocvx.labels import Labels, listing
from rocvx.parsing.curved import is_entrywise

_IN_PLACE = dict.fromkeys(["addexpression", "negexpression", "wrap"], True)


def hidden_parameters(node: cp.Expression) -> list[cp.Parameter]:
    """Parameters that a node holds outside its arguments: an exponent, a bound, a subproblem."""
    if isinstance(node, cp.Constant | cp.Parameter | Guarded):
        return []
    if not isinstance(node, Atom):
        return node.parameters()
    data = [item for item in node.get_data() or [] if isinstance(item, cp.Expression)]
    return [parameter for item in data for parameter in item.parameters()]


def find_uncertain(item: Any) -> list[Uncertain]:
    """The `Uncertain`s of a constraint or objective, in order of appearance."""
    nodes = find(item, cp.Expression)
    for node in nodes:
        for parameter in hidden_parameters(node):
            if isinstance(parameter, Uncertain):
                raise UnsupportedError(
                    f"`{quote(node)}` holds `{parameter.name()}` as an exponent, bound or other "
                    "setting, where no exact counterpart exists. State it in a constraint instead."
                )
    uncertains = [node for node in nodes if isinstance(node, Uncertain)]
    if sum(bool(uncertain._labels) for uncertain in uncertains) > 1:
        carried_labels(item.expr if isinstance(item, Inequality | Equality) else item.args[0])
    return uncertains


def carried_labels(expression: cp.Expression) -> Labels:
    """The labels that reach an expression entry by entry.

    In `x - a - b`, CVXPY's own operators run, and `a` meets `b` by position. That is refused here
    if their labels disagree.
    """
    carried: dict[cp.Expression, Labels] = {}
    for node in postorder(expression):
        in_place = is_entrywise(node) or rule_for(node, _IN_PLACE)
        met = [
            carried[arg]
            for arg in children(node)
            if in_place and carried[arg] and arg.shape == node.shape
        ]
        for other in met[1:]:
            if not all(a.equals(b) for a, b in zip(met[0], other, strict=True)):
                raise DataError(
                    f"In `{quote(node)}`, {listing(met[0][-1])} meet {listing(other[-1])} "
                    "by position. Combine the labelled terms first, as in x - (a + b), or put them "
                    "in one order, as in b.loc[a.set.labels]."
                )
        own = getattr(node, "_labels", ()) or (met[0] if met else ())
        carried[node] = () if getattr(node, "_by_position", False) else own
    return carried[expression]
