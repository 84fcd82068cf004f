"""The worst expectation of some losses over one set, and the steps that its forms share."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Generic, NamedTuple, Self, TypeVar

import numpy as np

from rocvx.algebra.coefficients import Coefficients
from rocvx.algebra.program import Program
from rocvx.algebra.rows import Rows
from rocvx.counterpart.risk.piecewise import Change, Piecewise
from rocvx.counterpart.risk.primal import Primal, Reader
from rocvx.sets.base import UncertaintySet
from rocvx.sets.box import Box

Set = TypeVar("Set", bound=UncertaintySet)


class Worst(NamedTuple):
    """Each row's worst case. For a single row, `read` gives a distribution that may attain it."""

    values: np.ndarray
    read: Reader


class WorstExpectation(ABC):
    """For each row, the largest expectation over a set of a loss that depends on thresholds τ.

    `bound` is the dual, for the counterpart. `search` and `primal` share no step with it: they take
    rows of numbers, and work from the set's own definition, so that they can check a solution.
    """

    @abstractmethod
    def bound(self, program: Program, thresholds: Rows) -> Rows:
        """An upper bound that the solver can make tight."""

    @abstractmethod
    def primal(self, program: Primal, mass: Rows) -> Reader:
        """State a distribution in the set for each row, times that row's `mass`."""

    def search(self, quantiles: Callable[[], np.ndarray]) -> Worst | None:
        """The least Στ + worst expectation, where that needs no solver.

        Over observations, `quantiles` gives the τ that are best while none of them moves.
        """
        return None

    @abstractmethod
    def changed(self, change: Change) -> Self:
        """The same with every coefficient of the loss changed."""

    @abstractmethod
    def only(self, row: int) -> Self:
        """One of the rows."""

    @abstractmethod
    def amounts(self) -> Iterator[tuple[Rows, np.ndarray]]:
        """Amounts in the units of the loss, each with its row, to tell the size of a row by."""

    def confined(self) -> Self:
        """The same over a bounded support, where that helps to find a worst distribution."""
        return self


@dataclass(frozen=True, eq=False)
class OfPieces(WorstExpectation, Generic[Set]):
    """A piecewise-linear loss. Entry i of the `Uncertain` is entry `order[i]` of the set."""

    set: Set
    order: np.ndarray
    loss: Piecewise

    def changed(self, change: Change) -> Self:
        return replace(self, loss=self.loss.changed(change))

    def only(self, row: int) -> Self:
        return replace(self, loss=self.loss.only(row))

    def amounts(self) -> Iterator[tuple[Rows, np.ndarray]]:
        slopes, row = self.loss.slopes, self.loss.piece_row
        share = self.loss.shares
        yield slopes.y.scale(self.spread[slopes.col] * share[slopes.row]), row[slopes.row]
        yield self.loss.constant.scale(share), row

    @property
    @abstractmethod
    def spread(self) -> np.ndarray:
        """How far each entry usually lies from the centre; 0 only where that cannot count."""


def term_sizes(rows: Rows, extents: np.ndarray) -> np.ndarray:
    """The sum of the sizes of each row's terms, where the keys have these sizes."""
    return np.bincount(rows.row, np.abs(rows.weight) * extents[rows.key], rows.size)


def bound_over(
    region: UncertaintySet, program: Program, slopes: Coefficients, origin: np.ndarray | None = None
) -> Rows:
    """Each row's largest value over a set, less that at `origin`. Some rows may be empty."""
    used = slopes.counts > 0
    if not used.any():
        return Rows.zeros(slopes.size)
    bound = region._bound(program, slopes.only(used)).collect(np.flatnonzero(used), slopes.size)
    return bound if origin is None else bound - slopes.dot(origin)


def slope_variables(
    program: Program, units: np.ndarray, where: np.ndarray | None = None, nonneg: bool = False
) -> Rows:
    """New slopes at the marked entries. Each variable is the change of the loss over one unit."""
    places = np.arange(len(units)) if where is None else np.flatnonzero(where)
    return (
        program.variables(len(places), nonneg).scale(1 / units[places]).collect(places, len(units))
    )


def as_variables(program: Program, rows: Rows, marked: np.ndarray) -> Rows:
    """`rows`, with a variable that bounds it from above in the place of each marked one."""
    if not marked.any():
        return rows
    places = np.flatnonzero(marked)
    bound = program.variables(len(places))
    program.nonpositive(rows.take(places) - bound)
    return rows.terms(~marked[rows.row]) + bound.collect(places, rows.size)


def affine_bound(program: Program, rows: Rows) -> Rows:
    """A bound on convex rows that is affine and free of Parameters, for a product or a cone."""
    plain = program.sources.describe(rows.key, lambda s: s.is_affine and not s.has_parameters, 1)
    return as_variables(program, rows, rows.any_term(plain == 0))


def product_at_least(program: Program, left: Rows, right: Rows, roots: Rows) -> None:
    """4·left·right is at least the squared length of each of the equal runs of `roots`."""
    count, width = left.size, roots.size // left.size
    places = np.column_stack([np.arange(count), count + np.arange(roots.size).reshape(-1, width)])
    program.second_order(left + right, Rows.stack([left - right, roots]).take(places))


def split_off_support(
    program: Program,
    support: UncertaintySet,
    slopes: Coefficients,
    origin: np.ndarray,
    units: np.ndarray,
    by_sign: bool = False,
) -> tuple[Coefficients, Rows]:
    """Slopes z and offsets b with a·δ ≤ z·δ + b all over the support, for the solver to choose.

    δ is ξ − `origin`. With `by_sign`, a side of a box is left out where the slope a is known to
    lead away from it.
    """
    units = units[slopes.col]
    if not isinstance(support, Box):
        rest = slope_variables(program, units)
        offsets = bound_over(support, program, replace(slopes, y=slopes.y - rest), origin)
        return replace(slopes, y=rest), offsets
    sign = program.signs(slopes.y) if by_sign else np.zeros(slopes.y.size)
    rest, offsets = slopes.y, Rows.zeros(slopes.size)
    for way, limit in (1, support._upper), (-1, support._lower):
        side = (limit - origin)[slopes.col]
        reached = np.isfinite(side) & (way * sign >= 0)
        taken = slope_variables(program, units, reached, nonneg=True).scale(way)
        rest -= taken
        offsets += taken.scale(np.where(reached, side, 0.0)).collect(slopes.row, slopes.size)
    return replace(slopes, y=rest), offsets
