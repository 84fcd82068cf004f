"""What the constraints of a set hold."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import cvxpy as cp

_CONVEX_CLASSES = {
    *("Equality", "Zero", "Inequality", "NonNeg", "NonPos", "SOC", "PSD", "SvecPSD", "ExpCone"),
    *("PowCone3D", "PowCone3DApprox", "PowConeND", "RelEntrConeQuad", "OpRelEntrConeQuad"),
}


def is_convex_class(constraint: cp.Constraint) -> bool:
    """Whether CVXPY compiles this class without relaxing it, as it does a `FiniteSet`."""
    kind = type(constraint)
    return kind.__name__ in _CONVEX_CLASSES and kind.__module__.startswith("cvxpy.")


def nodes_within(constraint: cp.Constraint) -> Iterator[Any]:
    """Every expression and constraint in a constraint, also those that `args` leaves out."""
    seen: set[int] = set()
    stack: list[Any] = [constraint]
    while stack:
        node = stack.pop()
        if id(node) not in seen:
            seen.add(id(node))
            yield node
            stack += node.args
            stack += [node.f] if isinstance(node, cp.perspective) else []
            stack += node.constraints if isinstance(node, cp.Problem) else []
            stack += [
                s for s in getattr(node, "bounds", None) or () if isinstance(s, cp.Expression)
            ]
