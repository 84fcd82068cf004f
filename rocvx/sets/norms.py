"""The norms that shape a set: the ℓp norms, the D-norm, and its dual, the budget norm."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from numbers import Real
from typing import Any, Literal

import cvxpy as cp
import numpy as np

from rocvx.algebra.coefficients import Coefficients, Pattern
from rocvx.algebra.program import Program, bound_by_mean
from rocvx.algebra.rows import Rows, or_ones
from rocvx.errors import SetError
from rocvx.sets.exposure import Exposure, exposure_of

_TINY = 1e-290  # near the least number that floating point can divide by


class Norm(ABC):
    """A norm that ignores signs, order and extra zeros. Arrays hold one vector per row."""

    _is_polyhedral = True

    @abstractmethod
    def _length(self, z: np.ndarray) -> np.ndarray:
        """The norm of each nonnegative row. May overwrite `z`."""

    @abstractmethod
    def _align(self, t: np.ndarray) -> np.ndarray:
        """For each nonnegative row t, a nonnegative z in the unit ball with the largest z·t."""

    @abstractmethod
    def _dual(self, exposure: Exposure) -> Rows:
        """An upper bound on the dual norm of each row's exposure that the solver can make tight."""

    @abstractmethod
    def _expression(self, z: cp.Expression) -> cp.Expression:
        """The sum of the norms of a CVXPY matrix's rows, to minimize or to bound above."""

    def _unit_ball(self, z: cp.Expression) -> list[cp.Constraint]:
        """That the vector `z` has norm at most 1. For a polyhedral norm, `z` is nonnegative."""
        if (gamma := self._budget(z.size)) is not None:
            return [z <= 1] * (gamma > 1 or z.size == 1) + [cp.sum(z) <= gamma] * (gamma < z.size)
        return [self._expression(cp.reshape(z, (1, z.size), order="C")) <= 1]

    def _budget(self, dimension: int) -> float | None:
        """Γ, if in this dimension the unit ball is ‖z‖∞ <= 1 with ‖z‖₁ <= Γ."""
        return None

    def _corners(self, rises: np.ndarray, falls: np.ndarray, limit: int) -> np.ndarray | None:
        """The unit ball's vertices, up to `limit`, where entries only rise or fall as marked."""
        gamma = self._budget(int((rises | falls).sum()))
        return None if gamma is None else budget_corners(rises, falls, gamma, limit)

    def _align_below(self, t: np.ndarray, caps: np.ndarray) -> np.ndarray | None:
        """`_align` with z <= caps <= 1, if that has a closed form."""
        gamma = self._budget(t.shape[1])
        return None if gamma is None else caps * cheapest_shares(-t, caps, np.full(len(t), gamma))

    def _check(self, dimension: int) -> None:  # noqa: B027 (most norms suit any dimension)
        """Raise `SetError` if the norm makes no sense in this dimension."""

    @property
    def _argument(self) -> float | Norm:
        """The norm as users write it."""
        return self

    def _align_entries(self, pattern: Pattern, t: np.ndarray) -> np.ndarray:
        """`_align` for ragged rows."""
        z, padded = np.zeros(len(t) + 1), np.append(t, 0.0)
        for _, table in pattern.buckets:
            z[table] = self._align(padded[table])
        return z[:-1]

    def _align_entries_below(
        self, pattern: Pattern, t: np.ndarray, caps: np.ndarray
    ) -> np.ndarray | None:
        """`_align_below` for ragged rows."""
        z, t, caps = np.zeros(len(t) + 1), np.append(t, 0.0), np.append(caps, 0.0)
        for _, table in pattern.buckets:
            if (aligned := self._align_below(t[table], caps[table])) is None:
                return None
            z[table] = aligned
        return z[:-1]

    def _bound(self, exposure: Exposure) -> Rows:
        """`_dual`, with no cone for a row that is numbers, or has one entry or one decision."""
        coefficients = exposure.coefficients
        size, fixed = coefficients.size, coefficients.is_constant
        lone = ~fixed & (coefficients.counts == 1)
        parts = [Rows.zeros(size)]
        if fixed.any():
            numbers = exposure.only(fixed)
            dual = self._dual_at(numbers, numbers.coefficients.y.evaluate())
            parts.append(Rows.constant(dual).collect(np.flatnonzero(fixed), size))
        if lone.any():
            unit = float(self._align(np.ones((1, 1)))[0, 0])
            parts.append(
                exposure.only(lone).total().scale(unit).collect(np.flatnonzero(lone), size)
            )
        if (multiples := ~fixed & ~lone & _is_multiple(coefficients)).any():
            # The worst case is then linear in that decision, on either side of zero.
            single = exposure.only(multiples)
            y, counts = single.coefficients.y, single.coefficients.counts
            up, down = (self._dual_at(single, way * y.weight) for way in (1, -1))
            place, keys = np.arange(len(counts)), Rows.of_keys(y.key[np.cumsum(counts) - 1])
            short = Exposure(single.program, Coefficients(len(place), place, place, keys), up, down)
            parts.append(short.total().collect(np.flatnonzero(multiples), size))
        if (rest := ~fixed & ~lone & ~multiples).any():
            parts.append(self._dual(exposure.only(rest)).collect(np.flatnonzero(rest), size))
        return Rows.total(parts)

    def _dual_at(self, exposure: Exposure, y: np.ndarray) -> np.ndarray:
        """Each row's dual norm, with numbers for its coefficients."""
        pattern = exposure.coefficients
        t = exposure_of(y, exposure.up[pattern.col], exposure.down[pattern.col])
        return pattern.sum(t * self._align_entries(pattern, t))


def _is_multiple(coefficients: Coefficients) -> np.ndarray:
    """Marks the rows in which each coefficient is a number times one and the same key."""
    y, row = coefficients.y, coefficients.row
    marks = coefficients.sum(y.counts != 1) == 0
    differs = (y.key[1:] != y.key[:-1]) & (np.diff(row[y.row]) == 0)
    marks[row[y.row[1:][differs]]] = False
    return marks


def cheapest_shares(prices: np.ndarray, amounts: np.ndarray, totals: np.ndarray) -> np.ndarray:
    """In each row, the share to take of each amount, cheapest first, to make up the total."""
    order = np.argsort(prices, axis=1)
    amounts = np.take_along_axis(amounts, order, axis=1)
    taken = np.clip(totals[:, None] - (np.cumsum(amounts, axis=1) - amounts), 0.0, amounts)
    shares = np.empty(prices.shape)
    np.put_along_axis(shares, order, taken / or_ones(amounts), axis=1)
    return shares


@dataclass(frozen=True, repr=False)
class Lp(Norm):
    """(Σ|z|^p)^(1/p). Its dual is ℓq, with 1/p + 1/q = 1."""

    p: float

    @property
    def _is_polyhedral(self) -> bool:  # type: ignore[override]
        return self.p in (1, np.inf)

    @property
    def _argument(self) -> float:
        return int(self.p) if self.p.is_integer() else self.p

    def __repr__(self) -> str:
        return str(self._argument)

    def _length(self, z: np.ndarray) -> np.ndarray:
        if self.p == 2:
            return np.sqrt(np.einsum("ij,ij->i", z, z))
        if self.p == 1:
            return z.sum(axis=1)
        top = z.max(axis=1, initial=0.0)
        if self.p == np.inf:
            return top
        return top * (_ratio(z, top) ** self.p).sum(axis=1) ** (1 / self.p)

    def _align(self, t: np.ndarray) -> np.ndarray:
        if self.p == np.inf:
            return np.ones_like(t)
        if self.p == 1:
            return (np.arange(t.shape[1]) == t.argmax(axis=1)[:, None]).astype(float)
        z = _ratio(t, t.max(axis=1)) ** (1 / (self.p - 1))
        return _ratio(z, self._length(z))

    def _budget(self, dimension: int) -> float | None:
        return {1.0: 1, np.inf: max(dimension, 1)}.get(self.p)

    def _align_below(self, t: np.ndarray, caps: np.ndarray) -> np.ndarray | None:
        if self._is_polyhedral:
            return super()._align_below(t, caps)
        # Below the caps z keeps its proportions, so the entries meet their caps in a known order.
        free = np.where(caps > 0, self._align(t) ** self.p, 0.0)
        if ((free < _TINY) & (t * caps > 0)).any():
            return None
        full = np.where(free > 0, caps**self.p, 0.0)
        levels = np.divide(full, free, np.zeros(t.shape), where=free > 0)
        order = np.argsort(levels, axis=1)
        capped, rest = (np.take_along_axis(each, order, axis=1) for each in (full, free))
        left, rest = (
            1 - np.cumsum(capped, axis=1) + capped,
            np.cumsum(rest[:, ::-1], axis=1)[:, ::-1],
        )
        level = np.divide(left, rest, np.zeros(t.shape), where=rest > 0).max(axis=1, keepdims=True)
        return np.minimum(full, level * free) ** (1 / self.p)

    def _dual(self, exposure: Exposure) -> Rows:
        if self.p == np.inf:
            return exposure.total()
        program, pattern = exposure.program, exposure.coefficients
        if self.p == 2:
            t = exposure.signed()
            return Rows.total(
                [
                    _lengths(program, t.take(table), len(rows)).collect(rows, pattern.size)
                    for rows, table in pattern.buckets
                ]
            )
        bound = program.variables(pattern.size)
        if self.p == 1:
            exposure.at_most(bound.take(pattern.row))
        else:
            # Σ t^q <= bound^q holds when each t^q <= share * bound^(q - 1) and Σ share = bound.
            shares = program.variables(len(pattern.row))
            program.nonpositive(shares.collect(pattern.row, pattern.size) - bound)
            bound_by_mean(
                program, exposure.value(), shares, bound.take(pattern.row), 1 - 1 / self.p
            )
        return bound

    def _expression(self, z: cp.Expression) -> cp.Expression:
        p: Any = self._argument  # CVXPY takes any number, though its annotation says int
        if p in (1, 2, np.inf):
            return cp.sum(cp.norm(z, p, axis=1))
        return cp.sum([cp.pnorm(z[i], p, max_denom=2**20) for i in range(z.shape[0])])


def _lengths(program: Program, vectors: Rows, count: int) -> Rows:
    """`program.lengths`, with one cone for an upper and a lower limit on the same expression."""
    width, span = vectors.size // count, int(vectors.key.max(initial=0)) + 1
    row, place = np.divmod(vectors.row, width)
    whole = Rows(count, row, place * span + vectors.key, vectors.weight)
    if not whole.counts.all():
        return program.lengths(vectors, count)
    distinct, same = whole.scale(np.sign(whole.weight[whole.starts])).distinct()
    place, key = np.divmod(distinct.key, span)
    fewer = Rows(distinct.size * width, distinct.row * width + place, key, distinct.weight)
    return program.lengths(fewer, distinct.size).take(same)


def _ratio(z: np.ndarray, divisor: np.ndarray) -> np.ndarray:
    return z / or_ones(divisor)[:, None]


@dataclass(frozen=True, repr=False)
class _GammaNorm(Norm):
    gamma: float

    def __post_init__(self) -> None:
        gamma = self.gamma
        if isinstance(gamma, bool) or not isinstance(gamma, Real) or not 1 <= gamma < np.inf:
            raise SetError(
                f"gamma of {type(self).__name__} must be a number from 1 to the dimension; got "
                f"{gamma!r}. The Budget set takes any gamma from 0."
            )

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.gamma:g})"

    def _check(self, dimension: int) -> None:
        if self.gamma > dimension:
            raise SetError(f"gamma of {self!r} must not exceed the set's dimension, {dimension}.")

    def _weights(self, width: int) -> np.ndarray:
        """1, ..., 1, the fraction of gamma, 0, ..., 0."""
        return np.clip(self.gamma - np.arange(width), 0.0, 1.0)


class DNorm(_GammaNorm):
    """The ⌊Γ⌋ largest magnitudes, plus (Γ − ⌊Γ⌋) of the next. A larger Γ gives a *smaller* ball.

    Parameters
    ----------
    gamma : float
        Γ, from 1 (the ℓ∞ norm) to the dimension (the ℓ1 norm). It may be fractional.

    Raises
    ------
    SetError
        If `gamma` is below 1. A set raises it if `gamma` exceeds the set's dimension.

    Examples
    --------
    >>> import rocvx as rx
    >>> rx.Symmetric([0, 0], 1, norm=rx.DNorm(1.25)).support([1, 1])
    1.6
    """

    def _length(self, z: np.ndarray) -> np.ndarray:
        z.sort(axis=1)
        return z @ self._weights(z.shape[1])[::-1].copy()

    def _align(self, t: np.ndarray) -> np.ndarray:
        # The ball's corners are the unit vectors and the all-ones vector over gamma.
        spread = t.sum(axis=1) / self.gamma > t.max(axis=1)
        return np.where(
            spread[:, None], 1 / self.gamma, np.arange(t.shape[1]) == t.argmax(axis=1)[:, None]
        )

    def _budget(self, dimension: int) -> float | None:
        return 1 if self.gamma >= dimension else dimension if self.gamma == 1 else None

    def _corners(self, rises: np.ndarray, falls: np.ndarray, limit: int) -> np.ndarray | None:
        if self._budget(int((rises | falls).sum())) is not None:
            return super()._corners(rises, falls, limit)
        box, axes = (budget_corners(rises, falls, gamma, limit) for gamma in (np.inf, 1))
        if box is None or axes is None:
            return None
        corners = np.vstack([axes, box[np.abs(box).sum(axis=1) > self.gamma] / self.gamma])
        return corners if len(corners) <= limit else None

    def _dual(self, exposure: Exposure) -> Rows:
        if self.gamma == 1:
            return exposure.total()
        program, pattern = exposure.program, exposure.coefficients
        t, bound = exposure.value(), program.variables(pattern.size)
        program.nonpositive(t - bound.take(pattern.row))
        program.nonpositive(t.collect(pattern.row, pattern.size).scale(1 / self.gamma) - bound)
        return bound

    def _expression(self, z: cp.Expression) -> cp.Expression:
        level = cp.Variable((z.shape[0], 1), nonneg=True)
        excess = cp.pos(cp.abs(z) - level @ np.ones((1, z.shape[1])))
        return self.gamma * cp.sum(level) + cp.sum(excess)


class BudgetNorm(_GammaNorm):
    """max(‖z‖∞, ‖z‖₁/Γ). Its unit ball is the Bertsimas–Sim set, and *grows* with Γ.

    Parameters
    ----------
    gamma : float
        Γ, from 1 (the ℓ1 norm) to the dimension (the ℓ∞ norm). It may be fractional.

    Raises
    ------
    SetError
        If `gamma` is below 1. A set raises it if `gamma` exceeds the set's dimension.

    Examples
    --------
    >>> import rocvx as rx
    >>> rx.Symmetric([0, 0], 1, norm=rx.BudgetNorm(1.25)).support([1, 1])
    1.25
    """

    def _length(self, z: np.ndarray) -> np.ndarray:
        return np.maximum(z.max(axis=1, initial=0.0), z.sum(axis=1) / self.gamma)

    def _align(self, t: np.ndarray) -> np.ndarray:
        z = np.empty_like(t)
        np.put_along_axis(z, np.argsort(-t, axis=1), self._weights(t.shape[1])[None], axis=1)
        return z

    def _budget(self, dimension: int) -> float:
        return min(self.gamma, max(dimension, 1))

    def _dual(self, exposure: Exposure) -> Rows:
        program, size = exposure.program, exposure.coefficients.size
        binding = exposure.coefficients.counts > self.gamma
        loose = exposure.only(~binding).total().collect(np.flatnonzero(~binding), size)
        exposure = exposure.only(binding)
        pattern = exposure.coefficients
        level = program.variables(pattern.size, nonneg=True)
        excess = program.variables(len(pattern.row), nonneg=True)
        exposure.at_most(excess + level.take(pattern.row))
        bound = level.scale(self.gamma) + excess.collect(pattern.row, pattern.size)
        return loose + bound.collect(np.flatnonzero(binding), size)

    def _expression(self, z: cp.Expression) -> cp.Expression:
        return cp.sum(cp.maximum(cp.norm(z, "inf", axis=1), cp.norm(z, 1, axis=1) / self.gamma))


NormLike = float | Literal["inf"] | Norm


def as_norm(norm: NormLike) -> Norm:
    """The `norm=` argument as an object."""
    if isinstance(norm, Norm):
        return norm
    if isinstance(norm, str) and norm.lower() == "inf":
        return Lp(float("inf"))
    if isinstance(norm, Real) and not isinstance(norm, bool) and float(norm) >= 1:
        return Lp(float(norm))
    raise SetError(
        f'norm must be a number of at least 1, "inf", DNorm(gamma) or BudgetNorm(gamma); '
        f"got {norm!r}."
    )


def budget_corners(
    rises: np.ndarray, falls: np.ndarray, gamma: float, limit: int
) -> np.ndarray | None:
    """The vertices of ‖z‖∞ <= 1, ‖z‖₁ <= Γ, where an entry may only rise or fall as marked.

    A vertex spends the whole budget, or has every entry at an end of its range. The entries are
    chosen in turn, and only choices that lead to a vertex are kept, so the count never falls.
    """
    live, both = np.flatnonzero(rises | falls), rises & falls
    whole, part = divmod(min(gamma, len(live)), 1)
    two_sided_left = both.sum() - np.cumsum(both)
    full, has_part, at_ends = np.zeros(1, int), np.zeros(1, int), np.ones(1, bool)
    steps = []
    for done, entry in enumerate(live, 1):
        ways = [way for way, allowed in ((1, rises), (-1, falls)) if allowed[entry]]
        values = np.array([0.0, *ways, *(part * way for way in ways if part)])
        is_full = np.abs(values) == 1
        full = full[:, None] + is_full
        has_part = has_part[:, None] + ((values != 0) & ~is_full)
        at_ends = at_ends[:, None] & (is_full | ((values == 0) & ~both[entry]))
        can_spend = (has_part <= 1) & (full + has_part + len(live) - done >= whole + (part > 0))
        can_end = at_ends & (full + two_sided_left[entry] <= whole)
        parent, choice = kept = np.nonzero((can_spend & (full <= whole)) | can_end)
        if len(parent) > limit:
            return None
        full, has_part, at_ends = full[kept], has_part[kept], at_ends[kept]
        steps.append((entry, parent, values[choice]))
    corners, place = np.zeros((len(full), len(rises))), np.arange(len(full))
    for entry, parent, values in reversed(steps):
        corners[:, entry], place = values[place], parent[place]
    return corners
