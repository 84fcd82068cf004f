"""Recognizing sums of squares."""

from __future__ import annotations

import cvxpy as cp
import numpy as np

from rocvx._cvxpy import rule_for
from rocvx.algebra.spectral import principal
from rocvx.algebra.trees import dense_value
from rocvx.errors import SetError


def square_root(node: cp.Expression) -> cp.Expression | None:
    """A vector whose squared length is `node`, if that is a sum of squares or a quadratic form."""
    kind = rule_for(node, {"quad_over_lin": "sum", "quadform": "form"})
    if kind is None or node.size > 1 or not node.args[0].is_affine():
        return None
    inner, other = node.args
    if other.variables() or other.parameters():
        return None
    value = np.asarray(dense_value(other))
    if kind == "form":
        return weighted(inner, value)
    return cp.vec(inner, order="F") / np.sqrt(value.item()) if value > 0 else None


def weighted(vector: cp.Expression, matrix: np.ndarray) -> cp.Expression | None:
    """A vector whose squared length is vectorᵀ matrix vector, if the matrix allows one."""
    try:
        axes, spreads = principal(np.atleast_2d(matrix + matrix.T) / 2)
    except SetError:
        return None
    return (axes * spreads).T @ cp.vec(vector, order="F")
