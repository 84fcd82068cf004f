"""Each of CVXPY's kinds of constraint, as rows that must not be positive."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Equality, Inequality, NonNeg, NonPos, Zero

from rocvx._cvxpy import rule_for
from rocvx._cvxpy.printing import as_written
from rocvx.errors import UnsupportedError

_PLAIN = Inequality | NonPos | NonNeg | Equality | Zero | cp.Minimize | cp.Maximize
_REMEDIES = {
    "expcone": "Write ExpCone(x, y, z) as x + cp.rel_entr(y, z) <= 0.",
    "powcone3d": (
        "Write PowCone3D(x, y, z, a) as cp.abs(z) <= cp.geo_mean(cp.hstack([x, y]), [a, 1 - a])."
    ),
    "finiteset": "A value cannot stay in a finite set while it varies. Put a variable in it.",
}


def _largest_eigenvalues(constraint: cp.Constraint) -> cp.Expression:
    """CVXPY's `M >> 0` speaks of the symmetric part of M, or of each matrix in a stack."""
    matrix = constraint.expr
    each = [matrix[place] if place else matrix for place in np.ndindex(matrix.shape[:-2])]
    largest = [cp.lambda_max((one + one.T) / -2) for one in each]
    return cp.hstack(largest) if matrix.ndim > 2 else largest[0]


def _lengths(constraint: cp.Constraint) -> cp.Expression:
    limit, vectors = constraint.args
    if vectors.ndim < 2:
        return cp.norm(cp.vec(vectors, order="F"), 2) - cp.reshape(limit, (), order="F")
    return cp.norm(vectors, 2, axis=constraint.axis) - limit


_CONES: dict[str, Callable[[cp.Constraint], cp.Expression]] = {
    "psd": _largest_eigenvalues,
    "soc": _lengths,
}


def is_cone(item: Any) -> bool:
    return rule_for(item, _CONES) is not None


def as_rows(item: Any) -> cp.Expression:
    """The expression that an objective optimizes, or that a constraint compares with zero."""
    if isinstance(item, _PLAIN):
        return item.expr
    if rows := rule_for(item, _CONES):
        return rows(item)
    remedy = rule_for(item, _REMEDIES) or "Write it with <= and CVXPY's atoms."
    raise UnsupportedError(
        f"`{as_written(item)}` has uncertainty in it, and robust() takes only <=, >=, ==, >>, << "
        f"and cp.SOC. {remedy}"
    )
