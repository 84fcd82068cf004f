"""The distributions with given moments."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Equality, Inequality

from rocvx._cvxpy.nodes import rule_for
from rocvx._cvxpy.trees import children, known_value, rewrite, substitute, value_at
from rocvx.algebra.rows import ROUNDING, or_ones, snapped
from rocvx.algebra.spectral import principal, square_root
from rocvx.cone.scaling import power_of_two
from rocvx.errors import EmptySetError, SetError, UnsupportedError
from rocvx.sets import arguments
from rocvx.sets.ambiguity.base import (
    LEEWAY,
    AmbiguitySet,
    is_whole_space,
    lie_in,
    plain_set,
    support_set,
)
from rocvx.sets.ambiguity.sample import Empirical, as_table
from rocvx.sets.arguments import LabelledNumbers, Numbers
from rocvx.sets.base import UncertaintySet
from rocvx.sets.box import Box
from rocvx.sets.capabilities import Metric
from rocvx.sets.conic.form import ConicForm
from rocvx.sets.conic.normalized import as_given
from rocvx.sets.convex import ConvexSet
from rocvx.sets.geometry import EntryMap, Intervals
from rocvx.sets.intersection import intersect
from rocvx.sets.symmetric import Ellipsoid, Symmetric
from rocvx.sets.view import box_of, scaled, scaled_about
from rocvx.tables.labels import Labels, attach
from rocvx.tables.table import Table

Conditions = Callable[[cp.Expression], cp.Constraint | Sequence[cp.Constraint]]

_EXPONENTS = 64.0  # a spread is sought between 2 to the power of minus and plus this
_NEAR_ENOUGH = 0.1  # in that exponent: a spread is only a unit, so 7% will do
_STEP = 1e-6  # of a unit: room that so short a step uses up may be only rounding


class Moments(AmbiguitySet):
    """Every distribution on the support with this mean, and with at most these spreads.

    Parameters
    ----------
    mean : number, array, Series or set
        The mean, or a set that holds it.
    cov : number or matrix, optional
        The second moment about the centre of `mean` is at most `cov`, as a matrix: no combination
        of the entries varies more than `cov` says. For a scalar it is the variance.
    mad : number, array or Series, optional
        The largest mean absolute deviation of each entry from the centre of `mean`.
    support : set, optional
        The values that are possible at all. By default any. Outside a risk term, a constraint must
        hold over the whole support.
    on_average : function, optional
        From a CVXPY variable z to a list of DCP constraints, written with <=, >= or ==. Each holds
        in expectation: `lambda z: [cp.norm(z, 1) <= 3]` says that the mean ℓ1 length is at most 3.

    Raises
    ------
    SetError
        If an argument is out of range, or no distribution has these moments.

    Examples
    --------
    Scarf's newsvendor knows only a mean of 100 and a standard deviation of 30.

    >>> import rocvx as rx
    >>> demand, order = rx.Uncertain(Moments(100, 30**2)), cp.Variable()
    >>> cost = cp.maximum(order - demand, 4 * (demand - order))
    >>> round(float(rx.solve(cp.Problem(cp.Minimize(rx.expectation(cost))))), 3)
    60.0
    """

    _beyond_cov: np.ndarray | None = None  # in a lifted set, the entries that `_root` leaves free

    def __init__(
        self,
        mean: Numbers | UncertaintySet,
        cov: Numbers | None = None,
        *,
        mad: Numbers | None = None,
        support: UncertaintySet | None = None,
        on_average: Conditions | None = None,
    ) -> None:
        self._shape = shape = (
            mean.shape
            if isinstance(mean, UncertaintySet)
            else arguments.numbers(mean, "mean").shape
        )
        self._labels = labels = _labels(shape, mean, cov, mad, support)
        self._means: UncertaintySet | None = None  # where the mean is not one point
        if isinstance(mean, UncertaintySet):
            self._means = plain_set(mean, shape, labels, "mean")
            self._origin = self._means._center
        else:
            self._origin = arguments.entrywise(mean, "mean", shape, labels)
        self._cov = (
            None if cov is None else arguments.square(cov, "cov", self._size, labels, (0, 1))
        )
        self._mad = None if mad is None else arguments.deviations(mad, "mad", shape, labels)
        self._root = None if self._cov is None else _root(self._cov)
        self._stand_for(_touching(support_set(support, shape, labels), self._origin))
        self._parameters += self._means._parameters if self._means else ()
        self._on_average = on_average
        stated = self._conditions(cp.Variable(self._shape, name="z"))
        self._text = "; ".join(map(str, stated))
        self._center = self._possible_mean(on_average if stated else None)
        self._spread = self._find_spread()
        self._averaged = self._lift() if stated else None

    def _excesses(
        self, point: cp.Variable, order: np.ndarray
    ) -> Iterator[tuple[cp.Constraint, cp.Expression, np.ndarray]]:
        """Each condition of `on_average`; its excess, divided to be near 1; and the divisor.

        `point` is (ξ − origin) / units, with the entries in this order.
        """
        z, moves = cp.Variable(self._shape), cp.multiply(self._units, point[np.argsort(order)])
        value = cp.reshape(self._origin + moves, z.shape, order="C")
        for condition in self._conditions(z):
            excess = cp.reshape(
                substitute(condition.expr, {z: value}), (condition.size,), order="C"
            )
            if any(variable is not point for variable in excess.variables()):
                yield condition, excess, np.ones(condition.size)  # with helpers it has no value
            else:
                sizes = _sizes(excess, point)
                even = rewrite(excess, partial(_in_own_units, point))
                yield condition, cp.multiply(1 / sizes, even), sizes

    def _lift(self) -> ConvexSet:
        """The (η, u) in which u bounds the `_excesses` at ξ = origin + units·η. u has mean 0."""
        count, sizes = self._size, []

        def lifted(both: cp.Variable) -> list[cp.Constraint]:
            point, at = cp.Variable(count), count
            constraints = [both[:count] == point]
            for condition, excess, size in self._excesses(point, np.arange(count)):
                constraints.append(type(condition)(excess, both[at : at + condition.size]))
                sizes.append(size)
                at += condition.size
            return constraints

        extra = sum(condition.size for condition in self._conditions(cp.Variable(self._shape)))
        averaged = _InOwnUnits(count + extra, lifted)
        self._excess_units = np.concatenate(sizes)
        self._captured += averaged._captured
        return averaged

    def _possible_mean(self, on_average: Conditions | None) -> np.ndarray:
        """A mean that meets every condition. By Jensen's inequality, any member's mean does."""
        origin = self._origin.reshape(self._shape)
        conditions: dict[str, UncertaintySet] = {"support": self._support}
        if on_average is not None:
            try:
                conditions["on_average"] = ConvexSet(self._shape, on_average)
            except EmptySetError:
                raise EmptySetError("No distribution satisfies on_average.") from None
            except SetError as error:
                raise SetError(f"on_average: {error}") from None
        failed = [
            n for n, allowed in conditions.items() if not allowed._contains(self._origin[None])[0]
        ]
        if not failed:
            return self._origin
        if self._means is not None:
            if self._mad is not None:
                mad = self._mad.reshape(self._shape)
                conditions["mad"] = Box(origin - mad, origin + mad)
            if self._cov is not None:
                conditions["cov"] = Ellipsoid(origin, self._cov)
            try:
                return intersect(self._means, *conditions.values())._center
            except EmptySetError:
                failed = [n for n, allowed in conditions.items() if not is_whole_space(allowed)]
        if failed == ["support"]:
            raise EmptySetError("mean lies outside support. Move the one, or widen the other.")
        raise EmptySetError(
            f"The moments are impossible: no distribution with this mean meets "
            f"{' and '.join(failed)}. Loosen one of them."
        )

    def _find_spread(self) -> np.ndarray:
        """The tightest of the sizes that the arguments give each entry, or 0 if there is none."""
        sizes = [np.zeros(self._size)]
        sizes += [] if self._cov is None else [np.sqrt(np.diag(self._cov))]
        sizes += [] if self._mad is None else [self._mad]
        if self._on_average is not None:
            sizes.append(self._room_on_average(np.flatnonzero(~np.any(sizes, axis=0))))
        to_side = np.zeros(self._size)
        if self._support._has_closed_form and (widths := self._support._widths()) is not None:
            if isinstance(sides := self._support._geometry(), Intervals):
                # The width of an endless interval is a guess, which knows nothing of the units.
                widths = np.where(np.isfinite(sides).all(axis=0), widths, 0.0)
                to_side = np.abs(np.array(sides) - self._center).min(axis=0)
            sizes.append(widths)
        if np.isfinite(least := _least_positive(sizes)).all():
            return least
        rough = (self._support if self._means is None else self._means)._widths()
        if self._means is None:
            least = np.where(np.isfinite(least), least, _least_positive([to_side]))
        return np.where(np.isfinite(least), least, 0.0 if rough is None else rough)

    def _room_on_average(self, entries: np.ndarray) -> np.ndarray:
        """How far `on_average` lets each of these entries go alone from the centre; 0 for others.

        It is the mean over the ways that have an end. An affine condition limits no spread.
        """
        z, room = cp.Variable(self._shape), np.zeros(self._size)
        curved = [each.expr for each in self._conditions(z) if not each.expr.is_affine()]

        def excess(move: np.ndarray | float) -> np.ndarray:
            z.value = (self._center + move).reshape(self._shape)
            with np.errstate(all="ignore"):
                return np.concatenate([[], *(known_value(each).ravel() for each in curved)])

        def reach(axis: np.ndarray) -> float:
            low, high = -_EXPONENTS, _EXPONENTS
            while high - low > _NEAR_ENOUGH:
                middle = (low + high) / 2
                is_met = (excess(2.0**middle * axis) <= allowed).all(where=np.isfinite(allowed))
                low, high = (middle, high) if is_met else (low, middle)
            return np.inf if high == _EXPONENTS else 0.0 if low == -_EXPONENTS else 2.0**low

        allowed = np.maximum(excess(0.0), 0.0)  # NaN for a condition with helper variables
        for entry in entries if np.isfinite(allowed).any() else ():
            axis = np.eye(1, self._size, entry)[0]
            ends = [end for way in (axis, -axis) if np.isfinite(end := reach(way))]
            room[entry] = np.mean(ends or 0.0)
        return np.where(room > ROUNDING * np.abs(self._center), room, 0.0)

    @property
    def _is_fixed(self) -> np.ndarray:
        """Which entries have a variance or a mean absolute deviation of 0."""
        limits = [self._mad, None if self._cov is None else np.diag(self._cov)]
        return np.any([np.zeros(self._size), *(x == 0 for x in limits if x is not None)], axis=0)

    @property
    def _has_only_cov(self) -> bool:
        """Whether the set is that of a mean and `cov`, with no further condition."""
        others = self._means, self._mad, self._averaged
        alone = all(other is None for other in others) and is_whole_space(self._support)
        return alone and self._cov is not None

    def _why_no_chance(self) -> str:
        return (
            "" if self._has_only_cov else "that takes a point for the mean, cov, and nothing else"
        )

    def _admits(self, points: np.ndarray, probabilities: np.ndarray) -> bool:
        """Whether the set holds a distribution, within `LEEWAY` of each entry's spread."""
        units = self._units
        shifts = (points - self._origin) / units
        mean = probabilities @ shifts
        if self._means is None:
            met = [np.abs(mean).max() <= 2 * LEEWAY]
        else:
            met = [lie_in(self._means, (self._origin + mean * units)[None], np.ones(1))]
        if self._mad is not None:
            met.append((probabilities @ np.abs(shifts) <= self._mad / units + LEEWAY).all())
        if self._cov is not None:
            room = self._cov / np.outer(units, units) - shifts.T * probabilities @ shifts
            met.append(np.linalg.eigvalsh(room)[0] >= -LEEWAY * self._size)
        if self._averaged is not None:
            met.append(self._holds_on_average(points, probabilities))
        return all(met) and lie_in(self._support, points, probabilities)

    def _conditions(self, z: cp.Variable) -> list[cp.Constraint]:
        """What `on_average` says of z."""
        return [] if self._on_average is None else _stated(self._on_average, z)

    def _holds_on_average(self, points: np.ndarray, probabilities: np.ndarray) -> bool:
        z = cp.Variable(self._shape)
        stated = self._conditions(z)
        sides = np.zeros((len(points), 2, sum(each.size for each in stated)))
        for both, z.value in zip(sides, points.reshape(-1, *self._shape), strict=True):
            for side in 0, 1:
                values = (np.broadcast_to(known_value(c.args[side]), c.shape) for c in stated)
                both[side] = np.concatenate([value.ravel() for value in values])
        excess = probabilities @ (sides[:, 0] - sides[:, 1])
        is_equality = np.repeat([isinstance(c, Equality) for c in stated], [c.size for c in stated])
        sizes = probabilities @ np.abs(sides).sum(axis=1) + self._excess_units
        # A condition with helper variables of its own has no value, and is not judged here.
        return not (np.where(is_equality, np.abs(excess), excess) > LEEWAY * sizes).any()

    @property
    def cov(self) -> LabelledNumbers | None:
        """The bound on the second moment, or None."""
        return None if self._cov is None else self._labelled_square(self._cov)

    @property
    def mad(self) -> LabelledNumbers | None:
        """The bound on each entry's mean absolute deviation, or None."""
        return None if self._mad is None else self._labelled(self._mad)

    def _with_observations(self, table: Table, metric: Metric | None = None) -> Moments:
        """With the sample's mean, and those of its spreads that this set limits."""
        if self._means is not None:
            raise SetError(
                "Moments whose mean is a set cannot be refitted to data, which does not say how "
                "large that set is. Give a point for the mean."
            )
        mean = snapped(table.values.mean(axis=0), np.ptp(table.values, axis=0))
        shifts = table.values - mean

        def laid_out(flat: np.ndarray) -> LabelledNumbers:
            return attach(flat.reshape(table.shape), table.labels)

        return Moments(
            laid_out(mean),
            None if self._cov is None else shifts.T @ shifts / len(table),
            mad=None if self._mad is None else laid_out(np.abs(shifts).mean(axis=0)),
            support=self._support,
            on_average=self._on_average,
        )

    def _stretched(self, by: EntryMap) -> AmbiguitySet:
        if not by.factor.any():
            return Empirical(as_table(by.about[None], self._shape, self._labels, None))
        if self._on_average and not by.factor.all():
            raise UnsupportedError(
                "With a factor of 0, an entry no longer shows the value that on_average of Moments "
                "speaks of. Use a small positive factor."
            )
        means, cov, mad = self._means, self._cov, self._mad
        mean = self._labelled(by.image(self._origin))
        return Moments(
            mean if means is None else scaled_about(means, by.factor, by.about),
            None if cov is None else cov * np.outer(by.factor, by.factor),
            mad=None if mad is None else by.lengths(mad).reshape(self.shape),
            support=scaled_about(self._support, by.factor, by.about),
            on_average=self._on_average and partial(_unscaled, self._on_average, by),
        )

    def _why_fixed(self) -> str:
        if not np.array_equal(self._center, self._origin):
            return "no distribution has the centre of `mean` as its mean"
        is_fixed = self._cov is None and self._mad is None and self._means is None
        return "it limits no spread" if is_fixed else ""

    def _reachable(self) -> UncertaintySet:
        if self._cov is not None:
            return Symmetric.from_covariance(self._origin, self._cov)
        if self._mad is not None:
            return Box(self._origin - self._mad, self._origin + self._mad)
        return self._values

    def _times_ambiguity(self, factor: float) -> AmbiguitySet:
        """Scales the spreads, and the set of means. The support and `on_average` are facts."""
        other = copy.copy(self)
        if not np.array_equal(self._center, self._origin):
            return other  # nearer to the centre of `mean`, no distribution may be possible
        if self._cov is not None and self._root is not None:
            other._cov, other._root = factor**2 * self._cov, factor * self._root
        other._mad = None if self._mad is None else factor * self._mad
        other._means = None if self._means is None or not factor else scaled(self._means, factor)
        return other

    def _details(self) -> dict[str, Any]:
        details = {
            "mean": self.center if self._means is None else repr(self._means),
            "cov": self.cov,
            "mad": self.mad,
            "support": None if is_whole_space(self._support) else repr(self._support),
            "on_average": self._text if self._averaged else None,
        }
        return {name: value for name, value in details.items() if value is not None}


def _touching(support: UncertaintySet, mean: np.ndarray) -> UncertaintySet:
    """A box whose side misses the mean by rounding alone, with that side at the mean."""
    if not isinstance(support, Box):
        return support
    sides = np.array([support._lower, support._upper])
    moved = np.where(np.abs(sides - mean) <= ROUNDING * np.abs(mean), mean, sides)
    if (moved == sides).all():
        return support
    return box_of(moved[0], moved[1], support.shape, support._labels)


class _InOwnUnits(ConvexSet):
    """A set whose numbers are of order one. Its tip lies at 0, where measuring finds only noise."""

    def _hold(self, form: ConicForm, why_empty: str) -> None:
        self._held_form, self._is_polyhedral = as_given(form), form.is_polyhedral


def _unscaled(conditions: Conditions, by: EntryMap, z: cp.Expression) -> Any:
    """Conditions on the values before they were scaled, stated of those after."""
    about, factor = by.about.reshape(z.shape), by.factor.reshape(z.shape)
    return conditions(about + cp.multiply(1 / factor, z - about))


def _labels(shape: tuple[int, ...], mean: Any, cov: Any, mad: Any, support: Any) -> Labels:
    of_sets = (each._labels for each in (mean, support) if isinstance(each, UncertaintySet))
    return (
        (mean._labels if isinstance(mean, UncertaintySet) else ())
        or arguments.first_labels(len(shape), mean=mean, mad=mad)
        or (arguments.axis_labels(cov, "cov", 0) if len(shape) == 1 else ())
        or next((each for each in of_sets if tuple(map(len, each)) == shape), ())
    )


def _in_own_units(leaf: cp.Variable, node: Any) -> cp.Expression | None:
    """A power of a large number, as that of a number near 1: CVXPY's cone for it holds a 1."""
    kind = rule_for(node, {"power": "power", "huber": "huber"})
    root = None if kind else square_root(node)
    if node.is_constant() or (kind is None and root is None):
        return None
    argument = rewrite(children(node)[0] if root is None else root, partial(_in_own_units, leaf))
    points = np.random.default_rng(0).uniform(-1, 1, (4, leaf.size))
    sizes = np.nan_to_num([np.abs(value_at(argument, leaf, point)) for point in points]).max(axis=0)
    if kind == "power":
        sizes, power = power_of_two(sizes), float(node.p.value)
        return cp.multiply(sizes**power, cp.power(cp.multiply(1 / sizes, argument), power))
    size = power_of_two(sizes.max())
    even = argument / size
    return size**2 * (cp.huber(even, node.M.value / size) if kind else cp.sum_squares(even))


def _sizes(function: cp.Expression, leaf: cp.Variable) -> np.ndarray:
    """How far below 0 each entry is at the centre; or else how far it rises within one unit."""
    way = np.random.default_rng(0).uniform(0.5, 1, leaf.size)  # unlike, so that none cancel
    with np.errstate(all="ignore"):
        at_center, *moved = (value_at(function, leaf, x * way) for x in (0.0, _STEP, 1.0, -1.0))
        near, *rises = np.nan_to_num(np.abs(np.array(moved) - at_center), posinf=0.0)
    rise = np.max(rises, axis=0)
    return np.where(-at_center > near, -at_center, or_ones(rise))


def _least_positive(sizes: list[np.ndarray]) -> np.ndarray:
    return np.where(np.array(sizes) > 0, sizes, np.inf).min(axis=0)


def is_diagonal(matrix: np.ndarray) -> bool:
    return bool(np.count_nonzero(matrix) == np.count_nonzero(np.diag(matrix)))


def _root(cov: np.ndarray) -> np.ndarray:
    """L with L Lᵀ = cov. It is diagonal where `cov` is, so that sums over the entries separate."""
    axes, spreads = principal(cov)
    if is_diagonal(cov):
        return np.diag(np.sqrt(np.diag(cov)))
    return axes * spreads


def _stated(on_average: Any, z: cp.Variable) -> list[cp.Constraint]:
    if not callable(on_average):
        raise SetError("on_average must be a function, such as lambda z: [cp.norm(z, 1) <= 3].")
    given = on_average(z)
    stated = list(given) if isinstance(given, list | tuple) else [given]
    for condition in stated:
        if not isinstance(condition, Inequality | Equality):
            raise SetError(
                "on_average(z) must return constraints written with <=, >= or ==; "
                f"got {condition!r}."
            )
        if not condition.is_dcp():
            raise SetError(f"on_average: `{condition}` is not convex by the DCP rules.")
    return stated
