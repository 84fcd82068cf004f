"""The ellipsoid."""

from __future__ import annotations

from typing import Any

from rocvx.geometry import arguments
from rocvx.geometry.norm_set import NormSet
from rocvx.labels import attach
from rocvx.sets.symmetric import Symmetric


class Ellipsoid(Symmetric):
    """(ξ − center)ᵀ cov⁻¹ (ξ − center) ≤ radius². A singular `cov` gives a flat ellipsoid.

    >>> Ellipsoid(0, 4, radius=0.5).support(1)
    1.0
    """

    def __init__(self, center: Any, cov: Any, radius: Any = 1) -> None:
        self._general = Symmetric.from_covariance(center, cov, radius=radius)
        general = self._general
        NormSet.__init__(self, general.shape, general._labels, general._coordinates, 2, radius)
        self._cov = arguments.square(cov, "cov", self._size, self._labels, by=(0, 1))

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
