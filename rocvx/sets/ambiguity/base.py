"""What every ambiguity set shares: outside a risk term, it stands for its support."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from rocvx.algebra.coefficients import Coefficients
from rocvx.algebra.program import Program
from rocvx.algebra.rows import Rows
from rocvx.errors import SetError, warn
from rocvx.sets.base import UncertaintySet
from rocvx.sets.box import Box
from rocvx.sets.geometry import EntryMap, Intervals
from rocvx.sets.view import Proxy, box_of, conform, unwrap
from rocvx.tables import Table
from rocvx.tables.labels import Labels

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
    _has_radius = False

    def _stand_for(self, support: UncertaintySet) -> None:
        self._support, self._values, self._parameters = support, support, support._parameters
        self._has_closed_form, self._captured = support._has_closed_form, support._captured
        self._is_polyhedral = support._is_polyhedral

    def _shrunk(self, factor: float) -> AmbiguitySet:
        """The set with `factor` of its ambiguity: at 0 only the nominal distribution is left."""
        return self

    def _grown(self, factor: float) -> AmbiguitySet:
        """The set with its radius or its spreads multiplied, unless `_why_fixed` has a reason."""
        return self._shrunk(factor)

    def _why_fixed(self) -> str:
        return "it is one distribution"

    def _stretched(self, by: EntryMap) -> AmbiguitySet:
        """The distributions of the values after they are scaled."""
        raise NotImplementedError

    def _remeasured(self, radius: Any, shape: Any, norm: Any) -> AmbiguitySet:
        """The set under another radius, shape or norm. None leaves each as it is."""
        if shape is not None or norm is not None:
            raise SetError(f"{self._title()} has no shape or norm; only Wasserstein has them.")
        if radius is not None:
            raise no_radius(self)
        return self

    def _useful_radii(self) -> tuple[float, float]:
        """A radius that hardly changes a decision, and one that leaves little of the data."""
        raise no_radius(self)

    def _seen(self) -> np.ndarray | None:
        """The observations that it holds, flattened and one to a row."""
        return None

    def _reachable(self) -> UncertaintySet:
        """A set that spans the values which can have any probability."""
        return self._values

    @property
    def _reaches_new_values(self) -> bool:
        """Whether its distributions may hold other values than some observations."""
        return True

    def _why_no_chance(self) -> str:
        """What keeps a chance constraint over the set from being exact, if anything does."""
        return "that takes rx.Empirical, rx.Divergence, rx.Wasserstein or rx.Moments"

    def _with_observations(self, table: Table) -> AmbiguitySet:
        """The same kind of set, estimated from other observations, which are laid out as it is."""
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


def no_radius(own: UncertaintySet) -> SetError:
    return SetError(f"{own._title()} has no radius. Use Wasserstein or Divergence.")


def is_ambiguous(own: UncertaintySet) -> bool:
    return isinstance(unwrap(own)[0], AmbiguitySet)


def seen(given: UncertaintySet) -> np.ndarray | None:
    """All the observations that a set holds, with their entries in its order."""
    own, order = unwrap(given)
    points = own._seen() if isinstance(own, AmbiguitySet) else None
    return None if points is None else points[:, order]


def plain_set(given: Any, shape: tuple[int, ...], labels: Labels, name: str) -> UncertaintySet:
    """The argument `name` as a set of values of this shape. None is the whole space."""
    own = conform(Box(-np.inf, np.inf) if given is None else given, shape, labels, name)
    if is_ambiguous(own):
        raise SetError(f"{name} must be a set of values, such as rx.Box, not of distributions.")
    return own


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


def is_whole_space(own: UncertaintySet) -> bool:
    return isinstance(own, Box) and bool(np.isinf([own._lower, own._upper]).all())
