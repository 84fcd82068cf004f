"""Factors of matrices and of sums of squares, accurate where columns differ hugely in size."""

from __future__ import annotations

from typing import NamedTuple

import cvxpy as cp
import numpy as np
from scipy.linalg import lapack

from rocvx._cvxpy.nodes import rule_for
from rocvx._cvxpy.trees import children, dense_value
from rocvx.algebra.rows import or_ones
from rocvx.errors import SetError

_SINGULAR = 1e-14  # of the largest eigenvalue or singular value: about 50 roundings of it
_FLAT_SINGULAR_VALUE = 1e-11  # of the largest, in a basis that may come from a decomposition
_CORRELATION_ERROR = 1e-8  # in an entry of size 1, which may have been typed or saved with 8 digits
_GRADED = 1e3  # the largest deviation over the least; beyond it, a plain SVD loses the small ones


class Principal(NamedTuple):
    """cov = axes @ diag(spreads**2) @ axes.T, with orthogonal axes. Flat axes have spread 0."""

    axes: np.ndarray
    spreads: np.ndarray

    def root(self, power: int = 1) -> np.ndarray:
        """The symmetric square root of the covariance, or with power -1 its pseudo-inverse."""
        live = self.spreads > 0
        return (self.axes[:, live] * self.spreads[live] ** power) @ self.axes[:, live].T


def principal(cov: np.ndarray) -> Principal:
    """Principal axes. Rank is judged on the correlations, so a small column is not noise."""
    size = len(cov)
    scale = np.sqrt(np.abs(np.diag(cov)))
    live = np.flatnonzero(scale)
    axes, spreads = np.eye(size), np.zeros(size)
    unit = or_ones(scale)
    correlation = cov / unit / unit[:, None]
    if not np.allclose(correlation, correlation.T, rtol=0, atol=_CORRELATION_ERROR):
        raise SetError("cov must be symmetric.")
    values, vectors = np.linalg.eigh(correlation[np.ix_(live, live)])
    if values.min(initial=0) < -_CORRELATION_ERROR * size or cov[scale == 0].any():
        raise SetError("cov must be positive semidefinite; it has a negative eigenvalue.")
    if len(live):
        keep = values > _SINGULAR * values[-1]
        factor = scale[live, None] * vectors[:, keep] * np.sqrt(values[keep])
        if scale[live].max() > _GRADED * scale[live].min():
            # Jacobi's method gets small singular values to full relative accuracy.
            singular, left, _, work, _, _ = lapack.dgejsv(
                factor, joba=2, jobu=1, jobv=3, jobr=0, jobp=0
            )
            singular = singular * (work[0] / work[1])
        else:
            left, singular, _ = np.linalg.svd(factor)
        largest = left[np.abs(left).argmax(axis=0), np.arange(len(live))]
        axes[np.ix_(live, live)] = left * np.sign(largest)
        spreads[live[: len(singular)]] = singular
    return Principal(axes, spreads)


class Subspaces(NamedTuple):
    """For x = B z: `inverse @ x` is the shortest z, and `normals @ x` is 0 where a z exists."""

    inverse: np.ndarray
    normals: np.ndarray
    span: np.ndarray
    kernel: np.ndarray


def subspaces(basis: np.ndarray) -> Subspaces:
    size, width = basis.shape
    unit = _row_scales(basis)
    live = np.flatnonzero(basis.any(axis=0))
    left, singular, right = np.linalg.svd(basis[:, live] / unit[:, None])
    rank = int((singular > _FLAT_SINGULAR_VALUE * singular.max(initial=0)).sum())
    inverse, kernel = np.zeros((width, size)), np.zeros((width, len(right) - rank))
    inverse[live] = (right[:rank].T / singular[:rank]) @ left[:, :rank].T / unit
    kernel[live] = right[rank:].T
    return Subspaces(inverse, left[:, rank:].T / unit, left[:, :rank] * unit[:, None], kernel)


def invert(matrix: np.ndarray, name: str) -> np.ndarray:
    """The inverse of a square matrix, or a `SetError` that names it."""
    if np.allclose(matrix.T @ matrix, np.eye(len(matrix)), rtol=0, atol=_SINGULAR):
        return matrix.T
    rows = _row_scales(matrix)
    columns = _row_scales((matrix / rows[:, None]).T)
    balanced = matrix / rows[:, None] / columns
    singular = np.linalg.svd(balanced, compute_uv=False)
    if singular[-1] <= _SINGULAR * singular[0]:
        raise SetError(
            f"{name} is singular, and must be invertible. For a flat set, give zero deviations or "
            "use Symmetric(center, scale) with a scale matrix of lower rank."
        )
    return np.linalg.inv(balanced) / rows / columns[:, None]


def _row_scales(matrix: np.ndarray) -> np.ndarray:
    return or_ones(np.abs(matrix).max(axis=1, initial=0.0))


def square_root(node: cp.Expression) -> cp.Expression | None:
    """A vector whose squared length is `node`, if that is a sum of squares or a quadratic form."""
    kind = rule_for(node, {"quad_over_lin": "sum", "quadform": "matrix"})
    if kind is None or node.size > 1 or not children(node)[0].is_affine():
        return None
    vector, other = children(node)
    if other.variables() or other.parameters():
        return None
    value = np.asarray(dense_value(other))
    if kind == "matrix":
        sign, root = signed_root(value) or (0, value)
        return root @ cp.vec(vector, order="F") if sign > 0 else None
    return cp.vec(vector, order="F") / np.sqrt(value.item()) if value > 0 else None


def signed_root(matrix: np.ndarray) -> tuple[int, np.ndarray] | None:
    """A sign and a square R with vᵀ matrix v = sign·‖Rv‖², or None if the matrix is indefinite."""
    matrix = np.atleast_2d(matrix)
    sign = -1 if np.trace(matrix) < 0 else 1
    try:
        axes, spreads = principal(sign * (matrix + matrix.T) / 2)
    except SetError:
        return None
    return sign, (axes * spreads).T
