"""How far data deviates up and down along each axis."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar

from rocvx.errors import DataError, SetError
from rocvx.tables import Table
from rocvx.tables.labels import Labels, attach

Sides = tuple[np.ndarray, np.ndarray]

_QUANTILE = 0.95
_NEGLIGIBLE = 0.1


def _std(chunks: Iterable[np.ndarray]) -> Sides:
    """The standard deviations of the positive and the negative part, zeros included."""
    count, sums = 0, np.zeros(1)
    for mu in chunks:
        up = np.maximum(mu, 0.0)
        down = np.subtract(up, mu, out=mu)
        ones, count = np.ones(len(mu)), count + len(mu)
        sums = sums + np.array(
            [(ones @ side, np.einsum("ij,ij->j", side, side)) for side in (up, down)]
        )
    up, down = np.sqrt(np.maximum(sums[:, 1] - sums[:, 0] ** 2 / count, 0.0) / (count - 1))
    return up, down


def _range(chunks: Iterable[np.ndarray]) -> Sides:
    ends = [(mu.max(axis=0, initial=0.0), -mu.min(axis=0, initial=0.0)) for mu in chunks]
    up, down = np.max(ends, axis=0)
    return up, down + 0.0


def _each_column(measure: Callable[[np.ndarray], float]) -> Callable[[Iterable[np.ndarray]], Sides]:
    def spread(chunks: Iterable[np.ndarray]) -> Sides:
        columns = np.concatenate([mu.T for mu in chunks], axis=1)
        return np.array([measure(c) for c in columns]), np.array([measure(-c) for c in columns])

    return spread


def quantile(column: np.ndarray) -> float:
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
    grid = np.linspace(np.log(min(top, 1.0) / 200), np.log(2 * top), 24)
    best = int(np.argmin([loss(point) for point in grid]))
    found = minimize_scalar(loss, bounds=grid[[max(best - 1, 0), min(best + 1, len(grid) - 1)]])
    return float(scale * max(1.0, -found.fun) ** 0.5)


SPREADS: dict[str, Callable[[Iterable[np.ndarray]], Sides]] = {
    "std": _std,
    "range": _range,
    "quantile": _each_column(quantile),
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
        own = _only(self.factors)
        return attach(own.up.reshape(own.shape), own.labels)

    @property
    def down(self) -> Any:
        """The factors on the downward deviations."""
        own = _only(self.factors)
        return attach(own.down.reshape(own.shape), own.labels)

    def on(self, table: Table) -> Sides:
        """The factors, in the order of the table's columns."""
        matches = []
        for own in self.factors:
            both = Table(np.array([own.up, own.down]), own.shape, own.labels, None)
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
