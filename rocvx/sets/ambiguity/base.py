"""What every ambiguity set shares: outside a risk term, it stands for its support."""

from __future__ import annotations

import copy
from functools import cached_property
from typing import Any

import numpy as np

from rocvx.algebra.coefficients import Coefficients
from rocvx.algebra.program import Program
from rocvx.algebra.rows import Rows
from rocvx.errors import SetError, UnsupportedError, warn
from rocvx.sets.base import UncertaintySet
from rocvx.sets.box import Box
from rocvx.sets.capabilities import Metric
from rocvx.sets.geometry import Intervals
from rocvx.sets.view import Proxy, box_of, conform, scaled
from rocvx.tables.labels import Labels
from rocvx.tables.table import Table

LEEWAY = 1e-4
"""By how much of a limit a distribution that a solver found may pass it, and count as a member."""


class AmbiguitySet(Proxy):
    """A set of distributions, whose centre is their nominal mean. Immutable.

    A risk term takes its worst case over the distributions. Every other question is about the
    values that they may take, and `_values` answers it.
    """

    _support: UncertaintySet
    _values: UncertaintySet  # the support, unless `shrunk` has made it smaller
    _spread: np.ndarray  # how far each entry usually lies from the centre
    _is_ambiguous = True

    def _stand_for(self, support: UncertaintySet) -> None:
        self._support = self._values = support
        self._built_on(support)

    def _value_set(self) -> UncertaintySet:
        return self._values

    def _finite_points(self) -> np.ndarray | None:
        return self._support._vertices()

    def _usual_distances(self) -> np.ndarray | None:
        return self._spread if self._spread.any() else None

    def _times_ambiguity(self, factor: float) -> AmbiguitySet:
        """The set with its radius or its spreads multiplied, and its support as it is."""
        return self

    def _shrunk(self, factor: float) -> AmbiguitySet:
        smaller = copy.copy(self._times_ambiguity(factor))
        smaller._values = scaled(self, factor)
        return smaller

    def _grown(self, factor: float) -> AmbiguitySet:
        self._require_growth()
        return self._times_ambiguity(factor)

    def _require_growth(self) -> None:
        if cause := self._why_fixed():
            raise UnsupportedError(
                f"A constraint takes a risk term or a probability over {self._title()}, which "
                f"cannot grow: {cause}. Use rx.Wasserstein or rx.Divergence, which grow in their "
                "radius, or rx.Moments with a cov or mad about one mean."
            )

    def _why_fixed(self) -> str:
        """What keeps the set from growing, if anything does."""
        return "it is one distribution"

    @property
    def _reaches_new_values(self) -> bool:
        """Whether its distributions may hold other values than some observations."""
        return True

    def _why_no_chance(self) -> str:
        """What keeps a chance constraint over the set from being exact, if anything does."""
        return "that takes rx.Empirical, rx.Divergence, rx.Wasserstein or rx.Moments"

    def _with_observations(self, table: Table, metric: Metric | None = None) -> AmbiguitySet:
        raise SetError(
            f"A {type(self).__name__} cannot be refitted to data, whose rows do not say which part "
            "they belong to. Use Wasserstein, Divergence, Empirical or Moments."
        )

    @property
    def _units(self) -> np.ndarray:
        """A positive size for each entry, to measure its moves in."""
        fallback = np.where(self._center != 0, np.abs(self._center), self._spread.max() or 1.0)
        return np.where(self._spread > 0, self._spread, fallback)

    def _bound(self, program: Program, coefficients: Coefficients) -> Rows:
        self._warn_if_forced(program, coefficients)
        return self._values._bound(program, coefficients)

    @cached_property
    def _endless(self) -> tuple[np.ndarray, np.ndarray]:
        """Which entries of the support have no upper limit, and which no lower."""
        lower, upper = self._extent()
        return np.isinf(upper), np.isinf(lower)

    def _warn_if_forced(self, program: Program, coefficients: Coefficients) -> None:
        """Where the only way to hold over an unbounded support is a coefficient of zero."""
        if self._has_closed_form:
            return
        rises, falls = (side[coefficients.col] for side in self._endless)
        sign = program.signs(coefficients.y)
        if ((rises & falls) | (rises & (sign > 0)) | (falls & (sign < 0))).any():
            warn(
                f"Outside a risk term, an Uncertain must be met over the whole support of its set "
                f"({self._title()}). That is unbounded, which forces its coefficient to zero or "
                "makes the model infeasible. Put it in rx.expectation or rx.cvar, or give the set "
                "a bounded support."
            )

    def _known_center(self) -> np.ndarray:
        return self._center

    def _widths(self) -> np.ndarray:
        bounded = self._values._widths() if self._has_closed_form else None
        return self._units if bounded is None else bounded

    def __and__(self, other: object) -> UncertaintySet:
        raise SetError(
            f"{type(self).__name__} is a set of distributions, and cannot be intersected. To limit "
            "the values, give Wasserstein or Moments a support=, or drop rows from the data."
        )


def plain_set(given: Any, shape: tuple[int, ...], labels: Labels, name: str) -> UncertaintySet:
    """The argument `name` as a set of values of this shape. None is the whole space."""
    values = conform(Box(-np.inf, np.inf) if given is None else given, shape, labels, name)
    if values._is_ambiguous:
        raise SetError(f"{name} must be a set of values, such as rx.Box, not of distributions.")
    return values


def support_set(given: Any, shape: tuple[int, ...], labels: Labels) -> UncertaintySet:
    """The argument `support`. A box becomes a `Box`, since its centre plays no part."""
    support = plain_set(given, shape, labels, "support")
    if not isinstance(support, Box) and isinstance(box := support._geometry(), Intervals):
        return box_of(*box, shape, support._labels)
    return support


def lie_in(support: UncertaintySet, points: np.ndarray, probabilities: np.ndarray) -> bool:
    """Whether a distribution that a solver found lies on a set of values, within `LEEWAY`."""
    if is_whole_space(support):
        return True
    outside = np.flatnonzero(~support._contains(points))
    nearer = points[outside] + LEEWAY * (support._center - points[outside])
    return not len(outside) or probabilities[outside] @ ~support._contains(nearer) <= LEEWAY


def is_whole_space(values: UncertaintySet) -> bool:
    return isinstance(values, Box) and bool(np.isinf([values._lower, values._upper]).all())
