"""Sets that reach equally far each way."""

from __future__ import annotations

from typing import Any

import numpy as np

from rocvx.algebra.spectral import invert, principal
from rocvx.errors import SetError
from rocvx.sets import arguments
from rocvx.sets.coordinates import Coordinates
from rocvx.sets.norm_set import NormSet
from rocvx.sets.norms import NormLike
from rocvx.sets.sparse import keeps_sparse
from rocvx.tables.labels import Labels, attach


class Symmetric(NormSet):
    """ξ = center + scale·z, with ‖z‖ ≤ radius.

    Parameters
    ----------
    center : float, array_like, Series, DataFrame or sparse matrix
        The nominal value. It gives the set its shape and labels.
    scale : float or array_like
        A deviation for each entry or, for a centre with p entries, a (p, k) matrix of any rank. It
        is the paper's M⁻¹.
    norm : float, "inf", DNorm or BudgetNorm, default 2
        The norm: any p from 1, or one of the two budgeted norms.
    radius : float or cp.Parameter, default 1
        The size of the set. A Parameter must be a nonnegative scalar.

    Raises
    ------
    SetError
        If the arguments do not match in shape or labels, or one is out of range.

    Examples
    --------
    >>> Symmetric([10, 20], [3, 4]).support([1, 1])
    35.0
    """

    @keeps_sparse("center", "scale")
    def __init__(self, center: Any, scale: Any, *, norm: NormLike = 2, radius: Any = 1) -> None:
        point = arguments.numbers(center, "center")
        shape = point.shape
        labels = arguments.first_labels(len(shape), center=center, scale=scale)
        if shape and arguments.numbers(scale, "scale").ndim == len(shape) + 1:
            labels = labels or arguments.axis_labels(scale, "scale", 0)
            basis = arguments.matrix(scale, "scale", labels, by=(0,))
            if basis.shape[:-1] != shape:
                raise SetError(
                    f"scale has shape {basis.shape}, but a matrix needs a row for each entry of "
                    f"center, which has shape {shape}."
                )
            ones = np.ones(basis.shape[-1])
            coordinates = Coordinates(point.ravel(), ones, ones, basis.reshape(point.size, -1))
        else:
            spread = arguments.deviations(scale, "scale", shape, labels)
            coordinates = Coordinates(point.ravel(), spread, spread)
        super().__init__(shape, labels, coordinates, norm, radius)

    @staticmethod
    def from_matrix(center: Any, M: Any, *, norm: NormLike = 2, radius: Any = 1) -> Symmetric:
        """‖M(ξ − center)‖ ≤ radius, for an invertible M.

        Parameters
        ----------
        center : array_like or Series
            The nominal value.
        M : array_like or DataFrame
            The paper's M, with a column for each entry.
        norm, radius
            As for `Symmetric`.

        Returns
        -------
        Symmetric

        Raises
        ------
        SetError
            If `M` is not such a matrix.

        Examples
        --------
        >>> Symmetric.from_matrix([0, 0], [[5, 0], [0, 0.5]]).support([0, 1])
        2.0
        """
        point, labels = _center(center, M, "M", axis=1)
        square = arguments.square(M, "M", point.size, labels, by=(1,))
        return _with_basis(point, labels, invert(square, "M"), norm, radius, inverse=square)

    @staticmethod
    def from_covariance(center: Any, cov: Any, *, norm: NormLike = 2, radius: Any = 1) -> Symmetric:
        """The set whose scale is the symmetric square root of `cov`, which may be singular.

        Parameters
        ----------
        center : array_like or Series
            The nominal value.
        cov : array_like or DataFrame
            A positive semidefinite matrix.
        norm, radius
            As for `Symmetric`.

        Returns
        -------
        Symmetric

        Raises
        ------
        SetError
            If `cov` is not such a matrix.

        Examples
        --------
        >>> Symmetric.from_covariance([0, 0], [[4, 0], [0, 1]], radius=1.5).support([1, 0])
        3.0
        """
        point, labels = _center(center, cov, "cov", axis=0)
        root = principal(arguments.square(cov, "cov", point.size, labels, by=(0, 1))).root()
        return _with_basis(point, labels, root, norm, radius)

    @property
    def scale(self) -> Any:
        """The deviation of each entry, or the matrix."""
        basis = self._coordinates.basis
        if basis is None:
            return self._labelled(self._coordinates.up)
        if not self._shape:
            return float(basis[0, 0])
        return attach(
            basis.reshape(*self._shape, -1), self._labels if len(self._shape) == 1 else ()
        )

    def _details(self) -> dict[str, Any]:
        return {
            "center": self.center,
            "scale": self.scale,
            "norm": self.norm,
            "radius": self.radius,
        }


def _center(center: Any, matrix: Any, name: str, axis: int) -> tuple[np.ndarray, Labels]:
    point = arguments.numbers(center, "center")
    labels = arguments.first_labels(point.ndim, center=center)
    return point, labels or (arguments.axis_labels(matrix, name, axis) if point.ndim == 1 else ())


def _with_basis(
    point: np.ndarray,
    labels: Labels,
    basis: np.ndarray,
    norm: NormLike,
    radius: Any,
    inverse: np.ndarray | None = None,
) -> Symmetric:
    result = Symmetric.__new__(Symmetric)
    ones = np.ones(point.size)
    coordinates = Coordinates(point.ravel(), ones, ones, basis, inverse)
    NormSet.__init__(result, point.shape, labels, coordinates, norm, radius)
    return result
