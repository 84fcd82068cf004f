"""Finding where uncertainty enters an expression."""

from __future__ import annotations

from typing import Any

import cvxpy as cp
from cvxpy.constraints import Equality, Inequality

from rocvx._cvxpy import Atom, Guarded, MulExpression, rule_for
from rocvx._cvxpy.printing import quote
from rocvx._cvxpy.trees import children, find, postorder, settings
from rocvx.counterpart.parser.curved import is_entrywise
from rocvx.errors import DataError, UnsupportedError
from rocvx.expressions.nominal import Nominal
from rocvx.expressions.uncertain import Uncertain
from rocvx.tables.labels import Labels, is_unnamed, listing

_IN_PLACE = dict.fromkeys(["addexpression", "negexpression", "wrap"], True)


def hidden_parameters(node: cp.Expression | cp.Constraint) -> list[cp.Parameter]:
    """Parameters that a node holds outside its arguments: an exponent, a bound, a subproblem."""
    if isinstance(node, cp.Constant | cp.Parameter | Guarded):
        return []
    if not isinstance(node, Atom | cp.Constraint):
        return node.parameters()
    inside = [part for setting in settings(node) for part in postorder(setting)]
    found = [part for part in inside if isinstance(part, cp.Parameter)]
    return found + [parameter for part in inside for parameter in hidden_parameters(part)]


def find_uncertain(item: Any) -> list[Uncertain]:
    """The `Uncertain`s of a constraint or objective, in order of appearance."""
    nodes = find(item, cp.Expression)
    for node in [item, *nodes] if isinstance(item, cp.Constraint) else nodes:
        for parameter in hidden_parameters(node):
            if isinstance(parameter, Uncertain):
                raise _hidden(node, parameter)
    if sum(bool(getattr(node, "_labels", ())) for node in nodes if not node.args) > 1:
        for side in [item.expr] if isinstance(item, Inequality | Equality) else item.args:
            carried_labels(side)
    found = [node for node in nodes if isinstance(node, Uncertain)]
    centered = [u for n in nodes if isinstance(n, Nominal) for u in find_uncertain(n.written)]
    return list(dict.fromkeys(found + centered)) if centered else found


def _hidden(node: Any, uncertain: Uncertain) -> UnsupportedError:
    name = uncertain.name()
    if isinstance(node, cp.Variable):
        return UnsupportedError(
            f"`{quote(node)}` has `{name}` in its bounds, where rocvx cannot take a worst case. "
            f"Write that bound as a constraint, such as {quote(node)} <= {name}."
        )
    text = quote(node) if isinstance(node, cp.Expression) else type(node).__name__
    return UnsupportedError(
        f"`{text}` holds `{name}` as an exponent, an inner function or another setting, where "
        "rocvx cannot take a worst case. If you know which values of it are worst, write the "
        "constraint once for each of those numbers."
    )


def carried_labels(expression: cp.Expression) -> Labels:
    """The labels that reach an expression entry by entry.

    In `x - a - b` and `cp.abs(a) @ b`, CVXPY's own operators run, and `a` meets `b` by position.
    That is refused here if their labels disagree.
    """
    carried: dict[cp.Expression, Labels] = {}
    for node in postorder(expression):
        own, args = getattr(node, "_labels", ()), children(node)
        if is_entrywise(node) or rule_for(node, _IN_PLACE):
            met = [carried[arg] for arg in args if carried[arg] and arg.shape == node.shape]
            for other in met[1:]:
                _require_same(node, met[0], other)
            own = own or (met[0] if met else ())
        elif type(node) is MulExpression and carried[args[0]] and carried[args[1]]:
            _require_same(node, carried[args[0]][-1:], carried[args[1]][:1])
        carried[node] = () if getattr(node, "_by_position", False) else own
    return carried[expression]


def _require_same(node: cp.Expression, first: Labels, second: Labels) -> None:
    for a, b in zip(first, second, strict=True):
        if not (a.equals(b) or is_unnamed(a) or is_unnamed(b)):
            raise DataError(
                f"In `{quote(node)}`, {listing(a)} meet {listing(b)} by position. Combine the "
                "labelled terms first, as in x - (a + b), or put them in one order, as in "
                "b.loc[a.set.labels]. If positions are meant, say so with b.iloc[0:]."
            )
