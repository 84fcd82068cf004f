"""The ellipsoid."""

from __future__ import annotations

from numbers import Real
from typing import Any

import cvxpy as cp
import numpy as np
from scipy.special import gammaincinv

from rocvx.algebra.spectral import principal
from rocvx.errors import SetError
from rocvx.sets import arguments
from rocvx.sets.norm_set import NormSet
from rocvx.sets.symmetric import Symmetric
from rocvx.tables.labels import attach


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
        self, center: Any, cov: Any, radius: Any = 1, *, coverage: float | None = None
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
    def cov(self) -> Any:
        """The covariance."""
        if not self._shape:
            return float(self._cov[0, 0])
        return attach(self._cov, self._labels * 2 if len(self._labels) == 1 else ())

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
