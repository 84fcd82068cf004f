"""Sets that reach equally far each way, of which the ellipsoid is one."""

from __future__ import annotations

from numbers import Real
from typing import Any

import cvxpy as cp
import numpy as np
from scipy.special import gammaincinv

from rocvx.algebra.rows import ROUNDING
from rocvx.algebra.spectral import invert, principal
from rocvx.errors import SetError
from rocvx.sets import arguments
from rocvx.sets.arguments import LabelledNumbers, Numbers, Radius
from rocvx.sets.norm_set import Coordinates, NormSet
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
    def __init__(
        self, center: Numbers, scale: Numbers, *, norm: NormLike = 2, radius: Radius = 1
    ) -> None:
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
    def from_matrix(
        center: Numbers, M: Numbers, *, norm: NormLike = 2, radius: Radius = 1
    ) -> Symmetric:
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
    def from_covariance(
        center: Numbers, cov: Numbers, *, norm: NormLike = 2, radius: Radius = 1
    ) -> Symmetric:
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
        square = arguments.square(cov, "cov", point.size, labels, by=(0, 1))
        # The variance of a constant column is rounding, which the root would mix into every axis.
        variances = np.diag(square)
        real = (variances <= 0) | (variances > (ROUNDING * point.ravel()) ** 2)
        root = principal(square * np.outer(real, real)).root()
        return _with_basis(point, labels, root, norm, radius)

    @property
    def scale(self) -> LabelledNumbers:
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


def _center(center: Numbers, matrix: Numbers, name: str, axis: int) -> tuple[np.ndarray, Labels]:
    point = arguments.numbers(center, "center")
    labels = arguments.first_labels(point.ndim, center=center)
    return point, labels or (arguments.axis_labels(matrix, name, axis) if point.ndim == 1 else ())


def _with_basis(
    point: np.ndarray,
    labels: Labels,
    basis: np.ndarray,
    norm: NormLike,
    radius: Radius,
    inverse: np.ndarray | None = None,
) -> Symmetric:
    result = Symmetric.__new__(Symmetric)
    ones = np.ones(point.size)
    coordinates = Coordinates(point.ravel(), ones, ones, basis, inverse)
    NormSet.__init__(result, point.shape, labels, coordinates, norm, radius)
    return result


class Ellipsoid(Symmetric):
    """The points with (ξ − center)ᵀ cov⁻¹ (ξ − center) ≤ radius².

    Parameters
    ----------
    center : float, array_like, Series or DataFrame
        The centre, which gives the set its shape and labels.
    cov : float, array_like or DataFrame
        A positive semidefinite matrix, with a row and a column for each entry. A singular one gives
        a flat ellipsoid.
    radius : float or cvxpy.Parameter, default 1
        The size of the set, in standard deviations.
    coverage : float, optional
        In place of `radius`: the share of a normal distribution with this mean and covariance that
        the set is to hold. The radius is then the root of that quantile of χ², with the rank of
        `cov` as its degrees of freedom.

    Raises
    ------
    SetError
        If `cov` is not symmetric and positive semidefinite, or does not match `center`; if
        `coverage` is not between 0 and 1; or if it is given beside a radius.

    Examples
    --------
    >>> Ellipsoid(0, 4, radius=0.5).support(1)
    1.0
    >>> round(Ellipsoid(0, 4, coverage=0.95).radius, 2)
    1.96
    """

    def __init__(
        self, center: Numbers, cov: Numbers, radius: Radius = 1, *, coverage: float | None = None
    ) -> None:
        general = Symmetric.from_covariance(center, cov, radius=radius)
        self._cov = arguments.square(cov, "cov", general._size, general._labels, by=(0, 1))
        if coverage is not None:
            if isinstance(radius, cp.Parameter) or radius != 1:
                raise SetError("Give radius or coverage, not both: coverage sets the radius.")
            radius = _normal_radius(coverage, int(np.count_nonzero(principal(self._cov).spreads)))
        self._general = general
        NormSet.__init__(self, general.shape, general._labels, general._coordinates, 2, radius)

    @property
    def cov(self) -> LabelledNumbers:
        """The covariance."""
        return self._labelled_square(self._cov)

    def _under_any_norm(self) -> NormSet:
        return self._general._copy()

    def _details(self) -> dict[str, Any]:
        return {"center": self.center, "cov": self.cov, "radius": self.radius}

    def _title(self) -> str:
        return super()._title().replace(", norm 2", "")


def _normal_radius(coverage: Any, rank: int) -> float:
    if not isinstance(coverage, Real) or not 0 < float(coverage) < 1:
        raise SetError(
            f"coverage must be a number between 0 and 1, such as 0.95; got {coverage!r}."
        )
    return float(np.sqrt(2 * gammaincinv(rank / 2, coverage))) if rank else 0.0
