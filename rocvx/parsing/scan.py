"""Finding where uncertainty enters an expression."""

from __future__ import annotations

from typing import Any

import cvxpy as cp

from rocvx._cvxpy import Atom, Guarded
from rocvx.algebra.trees import find, quote
from rocvx.errors import UnsupportedError
from rocvx.expressions.uncertain import Uncertain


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
    return [node for node in nodes if isinstance(node, Uncertain)]
