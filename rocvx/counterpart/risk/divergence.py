"""Worst expectations over the reweightings of some observations, which take any loss.

The loss is stated at each observation. `Empirical` comes here too, with no reweighting, where its
loss is not piecewise linear or has too many pieces.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import cvxpy as cp
import numpy as np

from rocvx.algebra.program import Program
from rocvx.algebra.rows import Rows
from rocvx.counterpart.parser.symbols import Symbols
from rocvx.counterpart.risk.base import (
    Worst,
    WorstExpectation,
    affine_bound,
    product_at_least,
)
from rocvx.counterpart.risk.losses import Losses
from rocvx.counterpart.risk.piecewise import Change
from rocvx.counterpart.risk.primal import (
    MOST_THRESHOLDS,
    Blend,
    Distribution,
    Primal,
    Reader,
    minimize,
)
from rocvx.counterpart.terms.corners import Copies
from rocvx.expressions.risk import tail_terms
from rocvx.sets.ambiguity.divergence import Divergence
from rocvx.sets.ambiguity.sample import Sample
from rocvx.sets.arguments import Radius


@dataclass(frozen=True, eq=False)
class OverPoints(WorstExpectation):
    """The losses at every observation: all of them at the first, then all at the next.

    `tails[t]` belongs to row `owner[t]`, and has the threshold `threshold[t]`.
    """

    set: Sample
    order: np.ndarray
    means: Rows
    tails: Rows
    owner: np.ndarray
    levels: np.ndarray
    threshold: np.ndarray

    @staticmethod
    def of(symbols: Symbols, losses: Losses, sample: Sample, order: np.ndarray) -> OverPoints:
        points = {losses.leaf.expression: sample._points[:, order]}
        copies = Copies(symbols, points)
        means, tails = copies.of(losses.means), copies.of(losses.tails)
        for form in means, tails:
            symbols.sources.require_convex(form)
        threshold = np.arange(losses.tails.size)
        return OverPoints(sample, order, means, tails, losses.owner, losses.levels, threshold)

    @property
    def _count(self) -> int:
        return len(self.set._points)

    @property
    def _size(self) -> int:
        return self.means.size // self._count

    @property
    def _divergence(self) -> Divergence | None:
        sample = self.set
        return sample if isinstance(sample, Divergence) and not sample._is_nominal else None

    def _each(self, values: np.ndarray) -> np.ndarray:
        return np.tile(values, self._count)

    def changed(self, change: Change) -> Self:
        means = change(self.means, self._each(np.arange(self._size)))
        return replace(self, means=means, tails=change(self.tails, self._each(self.owner)))

    def amounts(self) -> Iterator[tuple[Rows, np.ndarray]]:
        yield self.means, self._each(np.arange(self._size))
        yield self.tails, self._each(self.owner)

    def only(self, row: int) -> Self:
        in_row = self.owner == row
        return replace(
            self,
            means=self.means.take(np.arange(row, self.means.size, self._size)),
            tails=self.tails.take(np.flatnonzero(self._each(in_row))),
            owner=0 * self.owner[in_row],
            levels=self.levels[in_row],
            threshold=self.threshold[in_row],
        )

    def bound(self, program: Program, thresholds: Rows) -> Rows:
        losses = self.means
        if self.tails.size:
            beyond = program.variables(self.tails.size, nonneg=True)
            program.nonpositive(self.tails - thresholds.take(self._each(self.threshold)) - beyond)
            factors = self._each(1 / (1 - self.levels))
            losses += beyond.scale(factors).collect(self._tail_places, losses.size)
        sample = _Layout(self.set._weights, self._size)
        if divergence := self._divergence:
            return _DUALS[divergence.kind](program, losses, sample, divergence.radius)
        return sample.mean(losses)

    @property
    def _tail_places(self) -> np.ndarray:
        """For each of `tails`, the one of `means` with its row and observation."""
        return (np.arange(self._count)[:, None] * self._size + self.owner).ravel()

    def primal(self, program: Primal, mass: Rows) -> Reader:
        sample, divergence = _Layout(self.set._weights, self._size), self._divergence
        shares = nominal = mass.take(sample.row).scale(sample.weight)
        if divergence and divergence._radius_now:
            shares = program.variables(nominal.size, nonneg=True).scale(1 / self._count)
            program.zero(shares.collect(sample.row, self._size) - mass)
            limit = mass.scale(divergence._radius_now)
            _DEFINITIONS[divergence.kind](program, shares, nominal, sample, limit)
        program.add(shares.scale(self.means.evaluate()).collect(sample.row, self._size))
        # A CVaR is the largest mean under probabilities of at most these, over 1 − level.
        tails = program.variables(self.tails.size, nonneg=True).scale(1 / self._count)
        most = shares.take(self._tail_places).scale(self._each(1 / (1 - self.levels)))
        program.nonpositive((tails - most).scale(self._count))
        means = tails.scale(self.tails.evaluate()).collect(self._each(self.owner), self._size)
        program.add(means, -tails, self._each(self.threshold))
        return lambda: self._under(program.read(shares))

    def _under(self, shares: np.ndarray) -> Distribution | None:
        """The observations with probabilities in proportion to `shares`, if the set allows."""
        shares = np.maximum(shares, 0.0) / np.maximum(shares, 0.0).sum()
        if (divergence := self._divergence) and not divergence._admits(shares):
            return None
        return Distribution(self.set._points, shares).ordered(self.order)

    def search(self, quantiles: Callable[[], np.ndarray]) -> Worst | None:
        if self._divergence:
            if np.bincount(self.owner).max(initial=0) > MOST_THRESHOLDS:
                return None
            values, shares = zip(*map(self._reweighted, range(self._size)), strict=True)
            return Worst(np.array(values), lambda: self._under(shares[0]))
        weights, (means, tails) = self.set._weights, self._numbers()
        total = weights @ means
        np.add.at(total, self.owner, weights @ tail_terms(tails, self.levels, weights))
        return Worst(total, lambda: self._under(weights))

    def _numbers(self) -> tuple[np.ndarray, np.ndarray]:
        means, tails = self.means.evaluate(), self.tails.evaluate()
        return means.reshape(self._count, -1), tails.reshape(self._count, len(self.owner))

    def _reweighted(self, row: int) -> tuple[float, np.ndarray]:
        """A row's value over a `Divergence`, and the probabilities that give it."""
        divergence, in_row = self._divergence, self.owner == row
        assert divergence
        means, tails = (self if self._size == 1 else self.only(row))._numbers()
        factors, middle = 1 / (1 - self.levels[in_row]), tails.mean(axis=0)
        tails = tails - middle

        def losses(thresholds: Sequence[float]) -> np.ndarray:
            return means[:, 0] + np.maximum(tails - thresholds, 0.0) @ factors

        def worst_at(*thresholds: float) -> Blend:
            worst = divergence._reweight(at_points := losses(thresholds))
            slopes = 1 - factors * (worst @ (tails > thresholds))
            return Blend.at(thresholds, sum(thresholds) + worst @ at_points, slopes)

        best = minimize(worst_at, [(-2 * far, 2 * far) for far in np.abs(tails).max(axis=0)])
        worst = best.shares @ [divergence._reweight(losses(place)) for place in best.places]
        return best.value + middle.sum(), worst


@dataclass(frozen=True, eq=False)
class _Layout:
    """`size` rows at each of some weighted observations."""

    weights: np.ndarray
    size: int

    @property
    def row(self) -> np.ndarray:
        return np.tile(np.arange(self.size), len(self.weights))

    @property
    def weight(self) -> np.ndarray:
        return np.repeat(self.weights, self.size)

    def mean(self, values: Rows) -> Rows:
        return values.scale(self.weight).collect(self.row, self.size)


def _kullback_leibler(program: Program, losses: Rows, sample: _Layout, radius: Radius) -> Rows:
    """The least λρ + λ log E exp(l / λ)."""
    losses, aside = _unless_nominal(program, losses, sample, radius)
    price, level = program.variables(sample.size, nonneg=True), program.variables(sample.size)
    growth = program.variables(losses.size)
    program.relative_entropy(price.take(sample.row), growth, level.take(sample.row) - losses)
    program.nonpositive(sample.mean(growth) - price)
    return aside + level + program.times(radius, price)


def _burg(program: Program, losses: Rows, sample: _Layout, radius: Radius) -> Rows:
    """The least λρ + η − λ + E λ log(λ / (η − l))."""
    losses, aside = _unless_nominal(program, losses, sample, radius)
    price, level = program.variables(sample.size, nonneg=True), program.variables(sample.size)
    room = level.take(sample.row) - affine_bound(program, losses)
    weighted = np.flatnonzero(sample.weight > 0)
    entropy = program.variables(len(weighted))
    program.relative_entropy(price.take(sample.row[weighted]), room.take(weighted), entropy)
    program.nonpositive(-room.take(np.flatnonzero(sample.weight == 0)))
    total = sample.mean(entropy.collect(weighted, losses.size))
    return aside + level - price + total + program.times(radius, price)


def _chi_squared(program: Program, losses: Rows, sample: _Layout, radius: Radius) -> Rows:
    """The least λρ + E u + Var(u) / 4λ, over u ≥ l."""
    losses, aside = _unless_nominal(program, losses, sample, radius)
    price, level, variance = (program.variables(sample.size) for _ in range(3))
    gaps = program.variables(losses.size)
    program.nonpositive(losses - level.take(sample.row) - gaps)
    by_row = np.argsort(sample.row, kind="stable")
    product_at_least(program, price, variance, gaps.scale(np.sqrt(sample.weight)).take(by_row))
    return Rows.total([aside, level, sample.mean(gaps), variance, program.times(radius, price)])


def _total_variation(program: Program, losses: Rows, sample: _Layout, radius: Radius) -> Rows:
    """The least E max(l, η) + ρ(max l − η): the probability ρ moves from the best to the worst."""
    level, span = program.variables(sample.size), program.variables(sample.size, nonneg=True)
    above = program.variables(losses.size, nonneg=True)
    program.nonpositive(losses - level.take(sample.row) - above)
    program.nonpositive(above - span.take(sample.row))
    return level + sample.mean(above) + program.times(radius, span)


def _unless_nominal(
    program: Program, losses: Rows, sample: _Layout, radius: Radius
) -> tuple[Rows, Rows]:
    """Losses for the dual, and a mean beside it which takes them all while a Parameter is 0.

    At radius 0 the least value of a dual is only approached, as λ grows, and solvers stop short.
    """
    if not isinstance(radius, cp.Parameter):
        return losses, Rows.zeros(sample.size)
    is_zero = cp.CallbackParam(partial(_is_zero, radius), nonneg=True, name=f"{radius.name()}==0")
    aside = program.times(is_zero, program.variables(losses.size))
    return losses - aside, sample.mean(aside)


def _is_zero(radius: cp.Parameter) -> float | None:
    return None if radius.value is None else float(radius.value == 0)


def _entropy_within(
    program: Program, left: Rows, right: Rows, row: np.ndarray, limit: Rows
) -> None:
    """Σ left·log(left / right) is at most each row's `limit`."""
    count, terms = left.size / limit.size, program.variables(left.size)
    program.relative_entropy(left.scale(count), right.scale(count), terms)
    program.nonpositive(terms.collect(row, limit.size).scale(1 / count) - limit)


def _within_kl(program: Program, p: Rows, nominal: Rows, sample: _Layout, limit: Rows) -> None:
    _entropy_within(program, p, nominal, sample.row, limit)


def _within_burg(program: Program, p: Rows, nominal: Rows, sample: _Layout, limit: Rows) -> None:
    weighted = np.flatnonzero(sample.weight > 0)
    _entropy_within(program, nominal.take(weighted), p.take(weighted), sample.row[weighted], limit)


def _within_chi2(program: Program, p: Rows, nominal: Rows, sample: _Layout, limit: Rows) -> None:
    gaps = (p - nominal).scale(2 / np.sqrt(sample.weight))
    mass = nominal.collect(sample.row, sample.size)
    product_at_least(program, mass, limit, gaps.take(np.argsort(sample.row, kind="stable")))


def _within_tv(program: Program, p: Rows, nominal: Rows, sample: _Layout, limit: Rows) -> None:
    gained = program.variables(p.size, nonneg=True)
    program.nonpositive(p - nominal - gained)
    program.nonpositive(gained.collect(sample.row, sample.size) - limit)


_DEFINITIONS = {"kl": _within_kl, "burg": _within_burg, "chi2": _within_chi2, "tv": _within_tv}
_DUALS: dict[str, Callable[[Program, Rows, _Layout, Radius], Rows]] = {
    "kl": _kullback_leibler,
    "burg": _burg,
    "chi2": _chi_squared,
    "tv": _total_variation,
}
