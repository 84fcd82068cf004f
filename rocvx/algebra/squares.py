"""Recognizing sums of squares."""

from __future__ import annotations

import cvxpy as cp
import numpy as np

from rocvx._cvxpy import rule_for
from rocvx._cvxpy.trees import children, dense_value
from rocvx.algebra.spectral import principal
from rocvx.errors import SetError


def square_root(node: cp.Expression) -> cp.Expression | None:
    """A vector whose squared length is `node`, if that is a sum of squares or a quadratic form."""
    kind = rule_for(node, {"quad_over_lin": "sum", "quadform": "form"})
    if kind is None or node.size > 1 or not children(node)[0].is_affine():
        return None
    inner, other = children(node)
    if other.variables() or other.parameters():
        return None
    value = np.asarray(dense_value(other))
    if kind == "form":
        sign, root = signed_root(value) or (0, value)
        return root @ cp.vec(inner, order="F") if sign > 0 else None
    return cp.vec(inner, order="F") / np.sqrt(value.item()) if value > 0 else None


def signed_root(matrix: np.ndarray) -> tuple[int, np.ndarray] | None:
    """A sign and a square R with vᵀ matrix v = sign·‖Rv‖², or None if the matrix is indefinite."""
    matrix = np.atleast_2d(matrix)
    sign = -1 if np.trace(matrix) < 0 else 1
    try:
        axes, spreads = principal(sign * (matrix + matrix.T) / 2)
    except SetError:
        return None
    return sign, (axes * spreads).T
