"""The centre, axes and deviations of a set, from data."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple, get_args

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import minimize_scalar

from rocvx.algebra.rows import snapped
from rocvx.algebra.spectral import Principal, principal
from rocvx.errors import DataError, SetError, warn
from rocvx.sets.arguments import entrywise
from rocvx.sets.asymmetric import Asymmetric
from rocvx.sets.norm_set import NormSet, chunks
from rocvx.sets.norms import NormLike, as_norm
from rocvx.sets.symmetric import Symmetric
from rocvx.tables.labels import Labels, attach, entry_names, listing
from rocvx.tables.table import Table

Sides = tuple[np.ndarray, np.ndarray]

_QUANTILE = 0.95  # the one that spread="quantile" measures
_NEGLIGIBLE = 0.1  # of the standard deviation of the rises
_ASTRAY = 3.0  # standard deviations; a true median is within 1 of the mean
_OFF_THE_DATA = 1e-6  # of a column's standard deviation: a given centre may miss a tie by this much
_ROUNDING = 1e-12  # of a column's mean, which it may miss by this much more
_NEARLY_CONSTANT = 1e-9  # of a column's mean: with a smaller deviation, its cells are compared
_THETAS = 24  # in equal ratios, among which the best is looked for before it is refined
_THETA_DIVISOR = 200  # gives the least of them, at which the ratio is as good as its limit of 1

SetKind = Literal["symmetric", "asymmetric"]
AxesName = Literal["pca", "identity", "whitened"]
SpreadName = Literal["std", "range", "quantile", "deviation"]
Center = Literal["mean", "median"] | ArrayLike

CHOICES = {"kind": get_args(SetKind), "axes": get_args(AxesName), "spread": get_args(SpreadName)}


def _std(blocks: Iterable[np.ndarray]) -> Sides:
    """The standard deviations of the positive and the negative part, zeros included."""
    count, sums = 0, np.zeros(1)
    for mu in blocks:
        up = np.maximum(mu, 0.0)
        down = np.subtract(up, mu, out=mu)
        ones, count = np.ones(len(mu)), count + len(mu)
        sums = sums + np.array(
            [(ones @ side, np.einsum("ij,ij->j", side, side)) for side in (up, down)]
        )
    up, down = np.sqrt(np.maximum(sums[:, 1] - sums[:, 0] ** 2 / count, 0.0) / (count - 1))
    return up, down


def _range(blocks: Iterable[np.ndarray]) -> Sides:
    ends = [(mu.max(axis=0, initial=0.0), -mu.min(axis=0, initial=0.0)) for mu in blocks]
    up, down = np.max(ends, axis=0)
    return up, down + 0.0


def _each_column(measure: Callable[[np.ndarray], float]) -> Callable[[Iterable[np.ndarray]], Sides]:
    def spread(blocks: Iterable[np.ndarray]) -> Sides:
        columns = np.concatenate([mu.T for mu in blocks], axis=1)
        return np.array([measure(c) for c in columns]), np.array([measure(-c) for c in columns])

    return spread


def _quantile(column: np.ndarray) -> float:
    """The 95th percentile of the positive part; of the rises alone where that is next to 0."""
    rises = np.maximum(column, 0.0)
    level = np.quantile(rises, _QUANTILE)
    if level < _NEGLIGIBLE * rises.std():
        level = np.quantile(column[column > 0], _QUANTILE)
    return float(level)


def forward_deviation(column: np.ndarray) -> float:
    """The supremum over θ > 0 of sqrt(2 log E exp(θz)) / θ, for z the column less its mean."""
    scale = column.std()
    if scale == 0 or column.max() <= 0:
        return 0.0
    z = (column - column.mean()) / scale
    top = z.max()

    def loss(log_theta: float) -> float:
        theta = np.exp(log_theta)
        return -2 * (theta * top + np.log(np.exp(theta * (z - top)).mean())) / theta**2

    # The ratio tends to 1 as θ falls to 0, and is below 1 beyond θ = 2·top.
    grid = np.linspace(np.log(min(top, 1.0) / _THETA_DIVISOR), np.log(2 * top), _THETAS)
    best = int(np.argmin([loss(point) for point in grid]))
    least = minimize_scalar(loss, bounds=grid[[max(best - 1, 0), min(best + 1, len(grid) - 1)]])
    return float(scale * max(1.0, -least.fun) ** 0.5)


SPREADS: dict[str, Callable[[Iterable[np.ndarray]], Sides]] = {
    "std": _std,
    "range": _range,
    "quantile": _each_column(_quantile),
    "deviation": _each_column(forward_deviation),
}


class Factors(NamedTuple):
    """For each flattened entry of one `Uncertain`, what multiplies its two deviations."""

    up: np.ndarray
    down: np.ndarray
    shape: tuple[int, ...]
    labels: Labels


@dataclass(frozen=True, eq=False, repr=False)
class ScaledSpread:
    """A spread times a factor for each column and direction, which `tune` fitted to a decision.

    `tune` returns it as `options["spread"]`, and `fit` takes it as `spread`. For a model with
    several `Uncertain`s, `spread[i]` is the part for the i-th key of `tune`'s `set`; `fit` finds
    the part itself where the columns tell which it is.

    Attributes
    ----------
    base : str
        The spread that is measured on the data, such as "std".
    up, down : Series, DataFrame, array or float
        The factors on the upward and the downward deviations.
    """

    base: str
    factors: tuple[Factors, ...]

    def __getitem__(self, place: int) -> ScaledSpread:
        return ScaledSpread(self.base, (self.factors[place],))

    @property
    def up(self) -> Any:
        """The factors on the upward deviations."""
        factors = _only(self.factors)
        return attach(factors.up.reshape(factors.shape), factors.labels)

    @property
    def down(self) -> Any:
        """The factors on the downward deviations."""
        factors = _only(self.factors)
        return attach(factors.down.reshape(factors.shape), factors.labels)

    def on(self, table: Table) -> Sides:
        """The factors, in the order of the table's columns."""
        matches = []
        for factors in self.factors:
            both = Table(np.array([factors.up, factors.down]), factors.shape, factors.labels, None)
            try:
                matches.append(both.matched(table.shape, table.labels, "spread").values)
            except DataError:
                continue
        if not matches:
            raise DataError(
                "spread was learned by tune() for other columns than those of data. Pass the same "
                f"columns, or spread={self.base!r}."
            )
        up, down = _only(matches)
        return up, down

    def __repr__(self) -> str:
        return f"{self.base}, scaled to suit the decision"


def _only(parts: Any) -> Any:
    if len(parts) > 1:
        raise SetError(
            "spread holds factors for several Uncertains. Pick one by its place among the keys "
            "of tune's set, as in spread[0]."
        )
    return parts[0]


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
        pca = principal(second) if correlated else None
        if correlated and count <= np.count_nonzero(std) and not quiet:
            warn(
                f"The data has {width} columns and only {count} rows, so the set is flat and "
                'new data will fall outside it. Get more rows, or pass axes="identity".'
            )
        center = self._center(table, mean, std, pca)
        build = self._symmetric if self.kind == "symmetric" else self._asymmetric
        result = build(table, center, std, pca)
        result._is_fitted, result._recipe, result._is_windowed = True, self, table.is_windowed
        result._data_range = table.values.min(axis=0), table.values.max(axis=0)
        return result

    def _factors(self, table: Table) -> tuple[Any, Any]:
        """What multiplies the deviation up, and down, along each axis."""
        return self.spread.on(table) if isinstance(self.spread, ScaledSpread) else (1.0, 1.0)

    def _center(
        self, table: Table, mean: np.ndarray, std: np.ndarray, pca: Principal | None
    ) -> np.ndarray:
        given = not isinstance(self.center, str)
        if given:
            center = entrywise(self.center, "center", table.shape, table.labels)
        else:
            center = mean if self.center == "mean" else np.median(table.values, axis=0)
        # Flat or nearly flat data needs its centre in the same flat; column medians seldom are.
        move = np.where(std > 0, 0.0, mean - center)
        if pca:
            astray = np.abs((mean - center) @ pca.axes) > _ASTRAY * pca.spreads
            thin = (pca.spreads == 0) | (astray & (not given))
        if pca and len(normals := pca.axes[:, thin].T * std):
            gap = np.divide(mean - center, std, np.zeros(len(std)), where=std > 0)
            normals /= np.maximum(np.abs(normals).max(axis=1, keepdims=True), 1e-300)  # not by 0
            move += std * np.linalg.lstsq(normals, normals @ gap, rcond=None)[0]
        if given and (off := np.abs(move) > _OFF_THE_DATA * std + _ROUNDING * np.abs(mean)).any():
            names = entry_names(table.shape, table.labels)
            raise DataError(
                f"center is off the data: columns {listing(names[i] for i in off.nonzero()[0])} "
                'are constant or tied exactly, and center is not. Move it, or use center="mean".'
            )
        return snapped(center + move, std)

    def _symmetric(
        self, table: Table, center: np.ndarray, std: np.ndarray, pca: Principal | None
    ) -> NormSet:
        scale = pca.root() if pca else std
        if self._measure != "std":
            mu = _coordinates(table, center, pca.root(-1) if pca else None)
            sizes = mu if self._measure == "deviation" else (np.abs(chunk) for chunk in mu)
            spread = np.maximum(*SPREADS[self._measure](sizes))
            scale = scale * spread if pca else spread
        scale = scale * np.maximum(*self._factors(table))
        scale = scale.reshape(*table.shape, -1) if pca else scale.reshape(table.shape)
        return Symmetric(_point(table, center), scale, norm=self.norm)

    def _asymmetric(
        self, table: Table, center: np.ndarray, std: np.ndarray, pca: Principal | None
    ) -> NormSet:
        axes, moves = (pca.axes, pca.spreads > 0) if pca else (None, std > 0)
        # Exactly tied columns have no Σ^(-1/2), and keep the principal axes.
        if pca and self.axes == "whitened" and moves.sum() == np.count_nonzero(std):
            axes, moves = pca.root(-1) + np.diag(std == 0), std > 0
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
    for column in np.flatnonzero(variance <= (_NEARLY_CONSTANT * mean) ** 2):
        if (values[:, column] == values[0, column]).all():
            mean[column], second[column], second[..., column] = values[0, column], 0.0, 0.0
    return mean, second
