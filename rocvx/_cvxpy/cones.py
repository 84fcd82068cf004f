"""Reading CVXPY constraints as cones."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from rocvx.errors import SetError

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
    seen, stack = set(), [constraint]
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


def cone_data(
    z: cp.Variable, constraints: list[cp.Constraint]
) -> tuple[sp.csr_array, np.ndarray, int, int, tuple]:
    """SCS's A and b, with the entries of `z` as the first columns, and its cones.

    The cones are the numbers of zero and nonnegative rows, and then the curved ones together.
    """
    # The costs 1, 2, ... mark which columns of the solver's matrix are the entries of z.
    marks = np.arange(1.0, z.size + 1)
    objective = cp.Minimize(marks @ cp.reshape(z, (z.size,), order="C"))
    always = cp.Variable() >= 0  # SCS wants at least one constraint
    data = cp.Problem(objective, constraints or [always]).get_problem_data(cp.SCS)[0]
    order = np.argsort(np.where(data["c"] > 0, data["c"], np.inf), kind="stable")
    A, dims = sp.csr_array(sp.csc_array(data["A"])[:, order]), data["dims"]
    A.eliminate_zeros()
    curved = tuple(dims.soc), tuple(dims.psd), dims.exp, tuple(dims.p3d)
    cells = sum(side * (side + 1) // 2 for side in dims.psd)
    known = dims.zero + dims.nonneg + sum(dims.soc) + cells + 3 * (dims.exp + len(dims.p3d))
    if known != A.shape[0]:
        raise SetError(
            "constraints need a cone other than the linear, second-order, semidefinite, "
            "exponential and three-dimensional power cones."
        )
    return A, data["b"], dims.zero, dims.nonneg, curved
