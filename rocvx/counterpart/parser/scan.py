"""Reading a statement before it is parsed: where uncertainty enters, and what is amiss."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import cvxpy as cp
from cvxpy.constraints import Equality, Inequality

from rocvx._cvxpy import Atom, Guarded, reserve_ids
from rocvx._cvxpy.printing import as_written, quote
from rocvx._cvxpy.private import require_known_cvxpy
from rocvx._cvxpy.trees import find, postorder, settings
from rocvx.errors import UnsupportedError
from rocvx.expressions.carried import carried_labels
from rocvx.expressions.nominal import Nominal
from rocvx.expressions.uncertain import Uncertain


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
    if sum(isinstance(n, Nominal) + bool(getattr(n, "_labels", ())) for n in nodes) > 1:
        whole = item.expr if isinstance(item, Inequality | Equality) else item
        for side in [whole] if isinstance(whole, cp.Expression) else item.args:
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


def require_readable(items: Iterable[Any]) -> None:
    """Refuse a CVXPY that rocvx does not know, and a model in which CVXPY would mix things up.

    CVXPY tells variables, Parameters and constraints apart by ids, which restart in each process.
    """
    require_known_cvxpy()
    owners: dict[int, Any] = {}
    for item in items:
        own = find(item, cp.Variable | cp.Parameter)
        for part in [*own, item] if isinstance(item, cp.Constraint) else own:
            # A copy of a constraint that shares its duals is the same constraint.
            mark = part.dual_variables[0] if part is item else part
            if owners.setdefault(part.id, mark) is not mark:
                what = f"`{quote(part) if isinstance(part, cp.Expression) else as_written(part)}`"
                raise UnsupportedError(
                    f"{what} has the same id as another part of this model, so CVXPY would take "
                    "the two for one. One of them was unpickled. Give the loaded model new ids "
                    "with copy.deepcopy(pickle.load(file)), or load it before you make any other."
                )
    reserve_ids(max(owners, default=0) + 1)
