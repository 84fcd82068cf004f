"""The centre, axes and deviations of a set, from data."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Literal, get_args

import numpy as np
from numpy.typing import ArrayLike

from rocvx.algebra.rows import snapped
from rocvx.algebra.spectral import Principal, principal
from rocvx.errors import DataError, SetError, warn
from rocvx.fitting.spreads import SPREADS, ScaledSpread
from rocvx.sets.arguments import entrywise
from rocvx.sets.asymmetric import Asymmetric
from rocvx.sets.norm_set import NormSet, chunks
from rocvx.sets.norms import NormLike, as_norm
from rocvx.sets.symmetric import Symmetric
from rocvx.tables import Table
from rocvx.tables.labels import attach, entry_names, listing

_ASTRAY = 3.0  # standard deviations; a true median is within 1 of the mean

SetKind = Literal["symmetric", "asymmetric"]
AxesName = Literal["pca", "identity", "whitened"]
SpreadName = Literal["std", "range", "quantile", "deviation"]
Center = Literal["mean", "median"] | ArrayLike

CHOICES = {"kind": get_args(SetKind), "axes": get_args(AxesName), "spread": get_args(SpreadName)}


@dataclass(frozen=True, eq=False)
class Recipe:
    """The choices of `fit` that decide a set's shape, as opposed to its size."""

    kind: str = "asymmetric"
    norm: NormLike = 2
    center: Any = "mean"
    axes: str = "pca"
    spread: str | ScaledSpread = "std"

    def __post_init__(self) -> None:
        as_norm(self.norm)
        for name, allowed in CHOICES.items():
            value = self._measure if name == "spread" else getattr(self, name)
            if not isinstance(value, str) or value not in allowed:
                raise SetError(f"{name} must be one of {listing(allowed)}; got {value!r}.")
        if isinstance(self.center, str) and self.center not in ("mean", "median"):
            raise SetError(f"center must be 'mean', 'median' or a point; got {self.center!r}.")

    @property
    def _measure(self) -> str:
        return self.spread.base if isinstance(self.spread, ScaledSpread) else self.spread

    def of(self, place: int) -> Recipe:
        """The recipe for one of a model's several `Uncertain`s."""
        several = isinstance(self.spread, ScaledSpread) and len(self.spread.factors) > 1
        return replace(self, spread=self.spread[place]) if several else self

    def shape(self, table: Table, quiet: bool = False) -> NormSet:
        """The set of radius 1. `quiet` is for a set that may not be the one that is used."""
        count, width = table.values.shape
        if count < 2:
            raise DataError(f"Too few rows: a set needs at least 2 rows of data; got {count}.")
        correlated = self.axes != "identity" and width > 1
        mean, second = _moments(table.values, correlated)
        std = np.sqrt(np.diag(second) if correlated else second)
        found = principal(second) if correlated else None
        if correlated and count <= np.count_nonzero(std) and not quiet:
            warn(
                f"The data has {width} columns and only {count} rows, so the set is flat and "
                'new data will fall outside it. Get more rows, or pass axes="identity".'
            )
        center = self._center(table, mean, std, found)
        build = self._symmetric if self.kind == "symmetric" else self._asymmetric
        result = build(table, center, std, found)
        result._is_fitted, result._recipe = True, self
        result._data_range = table.values.min(axis=0), table.values.max(axis=0)
        return result

    def _factors(self, table: Table) -> tuple[Any, Any]:
        """What multiplies the deviation up, and down, along each axis."""
        return self.spread.on(table) if isinstance(self.spread, ScaledSpread) else (1.0, 1.0)

    def _center(
        self, table: Table, mean: np.ndarray, std: np.ndarray, found: Principal | None
    ) -> np.ndarray:
        given = not isinstance(self.center, str)
        if given:
            center = entrywise(self.center, "center", table.shape, table.labels)
        else:
            center = mean if self.center == "mean" else np.median(table.values, axis=0)
        # Flat or nearly flat data needs its centre in the same flat; column medians seldom are.
        move = np.where(std > 0, 0.0, mean - center)
        if found:
            astray = np.abs((mean - center) @ found.axes) > _ASTRAY * found.spreads
            thin = (found.spreads == 0) | (astray & (not given))
        if found and len(normals := found.axes[:, thin].T * std):
            gap = np.divide(mean - center, std, np.zeros(len(std)), where=std > 0)
            normals /= np.maximum(np.abs(normals).max(axis=1, keepdims=True), 1e-300)
            move += std * np.linalg.lstsq(normals, normals @ gap, rcond=None)[0]
        if given and (off := np.abs(move) > 1e-6 * std + 1e-12 * np.abs(mean)).any():
            names = entry_names(table.shape, table.labels)
            raise DataError(
                f"center is off the data: columns {listing(names[i] for i in off.nonzero()[0])} "
                'are constant or tied exactly, and center is not. Move it, or use center="mean".'
            )
        return snapped(center + move, std)

    def _symmetric(
        self, table: Table, center: np.ndarray, std: np.ndarray, found: Principal | None
    ) -> NormSet:
        scale = found.root() if found else std
        if self._measure != "std":
            mu = _coordinates(table, center, found.root(-1) if found else None)
            sizes = mu if self._measure == "deviation" else (np.abs(chunk) for chunk in mu)
            spread = np.maximum(*SPREADS[self._measure](sizes))
            scale = scale * spread if found else spread
        scale = scale * np.maximum(*self._factors(table))
        scale = scale.reshape(*table.shape, -1) if found else scale.reshape(table.shape)
        return Symmetric(_point(table, center), scale, norm=self.norm)

    def _asymmetric(
        self, table: Table, center: np.ndarray, std: np.ndarray, found: Principal | None
    ) -> NormSet:
        axes, moves = (found.axes, found.spreads > 0) if found else (None, std > 0)
        # Exactly tied columns have no Σ^(-1/2), and keep the principal axes.
        if found and self.axes == "whitened" and moves.sum() == np.count_nonzero(std):
            axes, moves = found.root(-1) + np.diag(std == 0), std > 0
        sides = SPREADS[self._measure](_coordinates(table, center, axes))
        up, down = (side * moves * by for side, by in zip(sides, self._factors(table), strict=True))
        if axes is None:
            up, down = up.reshape(table.shape), down.reshape(table.shape)
        return Asymmetric(_point(table, center), up, down, axes, norm=self.norm)


def _point(table: Table, flat: np.ndarray) -> Any:
    return attach(flat.reshape(table.shape), table.labels)


def _coordinates(table: Table, center: np.ndarray, axes: np.ndarray | None) -> Iterator[np.ndarray]:
    for chunk in chunks(table.values):
        yield chunk - center if axes is None else (chunk - center) @ axes


def _moments(values: np.ndarray, correlated: bool) -> tuple[np.ndarray, np.ndarray]:
    """The mean, and the covariance (ddof 1) or only its diagonal."""
    mean = np.ones(len(values)) @ values / len(values)
    shifted = (chunk - mean for chunk in chunks(values))
    second = sum(s.T @ s if correlated else np.einsum("ij,ij->j", s, s) for s in shifted)
    second = np.asarray(second / (len(values) - 1))
    # The mean of a constant column can be off by a rounding error, which would read as spread.
    variance = np.diag(second) if correlated else second
    for column in np.flatnonzero(variance <= (1e-9 * mean) ** 2):
        if (values[:, column] == values[0, column]).all():
            mean[column], second[column], second[..., column] = values[0, column], 0.0, 0.0
    return mean, second
