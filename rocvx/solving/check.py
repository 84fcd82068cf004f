"""Checking an answer against the model as it was written.

`cone/` confirms that a point solves the program that it was given. This asks whether that was the
right program: each robust row is recomputed from its sets, with no dual and no cut, and a `Witness`
holds the tightest rows against the user's own expressions.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache, cached_property, partial
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Equality, Inequality, NonNeg, Zero

from rocvx._cvxpy.state import Snapshot
from rocvx._cvxpy.trees import known_value
from rocvx.algebra.coefficients import Coefficients
from rocvx.algebra.rows import Rows
from rocvx.algebra.sources import Sources
from rocvx.cone.accuracy import UNIT
from rocvx.cone.outcome import Outcome, Units
from rocvx.cone.program import ROUNDED_ZERO
from rocvx.cone.settings import GROSS_ERROR
from rocvx.counterpart.chance.expansion import Probabilities, probabilities_in
from rocvx.counterpart.model import Group, Model
from rocvx.counterpart.parts import Expansion, has_far_center
from rocvx.counterpart.risk.part import Risk
from rocvx.counterpart.statement import describe, row_names
from rocvx.errors import DataError, RocvxError
from rocvx.solving.witness import Witness

_MOST_WITNESSES = 6  # groups of rows: one costs about as much as parsing its group did
_MOST_CONFIRMED = 50  # certain linear constraints: a wrong scaling shows in a few of them
_CONFIRMED_MARGIN = 100  # tolerances: `cone/` measures the size of their terms in another way

_EXCESS: dict[type, Callable[[np.ndarray], np.ndarray]] = {
    Inequality: np.positive,
    NonNeg: np.negative,
    Equality: np.abs,
    Zero: np.abs,
}
_STEP = 1e-6  # of each variable: small enough to stay on one side of most kinks
_PROBES = 4  # random moves: the terms of a row are unlikely to cancel in all
_CANCELLED = 1e-7  # of a row's terms: with the check's tolerance, what rounding leaves of them


class Miss(NamedTuple):
    """What a check found: an error against the size of the row's terms, and a sentence."""

    error: float
    text: str

    @property
    def is_misreading(self) -> bool:
        """Whether the counterpart is not the model, which no further solve can mend."""
        return self.error == np.inf


def check(
    model: Model, outcome: Outcome, tolerance: float, as_written: bool = True
) -> tuple[Outcome, Miss | None]:
    """The outcome with the objective's true value at the variables' point, and the worst miss."""
    return _Check(model, outcome, tolerance).run(as_written)


class _Check:
    """One point, which the variables hold, against one model."""

    def __init__(self, model: Model, outcome: Outcome, tolerance: float) -> None:
        self._model, self._outcome, self._tolerance = model, outcome, tolerance
        self._sizes = Sizes(model.symbols.sources, outcome.units)
        self._value = outcome.value
        self._witnesses: list[Witness] = []

    @np.errstate(all="ignore")
    def run(self, as_written: bool) -> tuple[Outcome, Miss | None]:
        worst = max(filter(None, self._misses(as_written)), default=None)
        if as_written and worst is None:
            tightest = sorted(self._witnesses, key=lambda each: -each.tightness)[:_MOST_WITNESSES]
            worst = max(filter(None, map(_misread, tightest)), default=None)
        return replace(self._outcome, value=self._value), worst

    def _misses(self, as_written: bool) -> Iterator[Miss | None]:
        for group, expansion in self._model.expanded():
            if not expansion.has_counterpart:
                continue  # its method has solved each scenario's second stage afresh
            if self._outcome.hit_limit and group.is_objective and any(self._model.doubts(group)):
                continue  # its value is a proved bound, which the scenarios so far may not reach
            try:
                yield self._robust(group, expansion)
            except RocvxError as error:
                name = describe(group.statements[0].item)
                yield Miss(self._tolerance, f"`{name}` could not be checked. {error}")
        trusted = self._outcome.verified and self._outcome.optimal
        for number, (place, item) in enumerate(self._model.certain.items()):
            if place and (type(item) not in _EXCESS or item.expr.is_complex()):
                continue
            is_confirmed = trusted and item.expr.is_affine()  # by `cone/`, in scaled units
            if is_confirmed and not (as_written and number < _MOST_CONFIRMED):
                continue
            miss = self._certain(item) if place else self._certain_objective(item)
            if miss and miss.error > is_confirmed * _CONFIRMED_MARGIN * self._tolerance:
                yield miss

    def _robust(self, group: Group, expansion: Expansion) -> Miss | None:
        sizes, sources = self._sizes, self._model.symbols.sources
        if chance := probabilities_in(expansion):
            return self._chance(group, chance)
        excess, known = expansion.excess(sizes.values), sizes.of_rows(expansion)
        probe = partial(sizes.probed, lambda: expansion.excess(sources.values()), sizes.variables)
        witness = Witness(group, expansion, self._model.symbols, sizes.values, excess, known)
        self._witnesses.append(witness)
        if not group.is_objective and (excess <= self._tolerance * _CANCELLED * known).all():
            return None  # however far the centres are
        sets = (expansion.sets[part.uncertain] for part in expansion.linear)
        if expansion.is_linear and any(map(has_far_center, sets)):
            known = np.clip(sizes.about_centers(expansion), _CANCELLED * known, known)
        if group.is_objective:
            return self._objective(self._model.sense * excess[0], known, probe)
        if worst := self._worst(excess, known, probe):
            error, row = worst
            return _broken(
                f"{_name_in(group, row)} is broken in its worst case", excess[row], error
            )
        return None

    def _chance(self, group: Group, part: Probabilities) -> Miss | None:
        values = self._sizes.values
        least = part.least(values, self._sizes.extents, self._tolerance)
        short = part.levels.evaluate(values) - least
        if short[row := int(short.argmax())] <= self._tolerance:
            return None
        return Miss(
            short[row], f"{_name_in(group, row)} has a probability of only {least[row]:.6g}."
        )

    def _certain(self, item: Any) -> Miss | None:
        def excess() -> np.ndarray:
            return _EXCESS[type(item)](np.ravel(known_value(item.expr)))

        # A point that is a hair outside the domain of log or sqrt has no value there.
        excesses = np.where(np.isfinite(excesses := excess()), excesses, 0.0)
        if not (excesses > 0).any():
            return None
        side = np.abs(np.broadcast_to(known_value(item.args[-1]), item.shape)).ravel()
        probe = cache(partial(self._sizes.probed, excess, item.variables))
        if (rounded := (excesses > self._tolerance * side) & (excesses <= ROUNDED_ZERO)).any():
            excesses[rounded & (probe() == 0)] = 0.0  # no variable is in the row: see `settled`
        if worst := self._worst(excesses, side, probe):
            error, row = worst
            return _broken(f"{_name(item, item.expr, row)} is broken", excesses[row], error)
        return None

    def _certain_objective(self, item: Any) -> Miss | None:
        def value() -> np.ndarray:
            return np.ravel(known_value(item.expr))

        if not np.isfinite(objective := value()[0]):
            return None
        return self._objective(objective, 0.0, partial(self._sizes.probed, value, item.variables))

    def _objective(self, value: float, size: Any, probe: Callable[[], np.ndarray]) -> Miss | None:
        claimed, model = self._outcome.value, self._model
        if np.isfinite(value):
            self._value = np.float64(value)
            if self._outcome.hit_limit:
                return None
        # Short of the optimum, a search over integers may leave a bound on the objective slack.
        loss = model.sense * (value - claimed)
        loss = loss if model.is_mixed_integer else abs(loss)
        if worst := self._worst(np.array([loss]), size + abs(claimed), probe):
            # A Parameter of 0 may leave no term to measure against. But where a convex function
            # is flat it is least, whatever the solver made of the bounds on it.
            if value == 0 and not probe().any():
                return None
            text = f"The objective is {value:.8g} at the solution; the solver said {claimed:.8g}."
            return Miss(worst[0], text)
        return None

    def _worst(
        self, excess: np.ndarray, sizes: np.ndarray, probe: Callable[[], np.ndarray]
    ) -> tuple[float, int] | None:
        """The largest relative excess beyond the tolerance, and its row. Probing is dear."""
        if (excess <= self._tolerance * sizes).all():
            return None
        # Over an unbounded set the least error is infinite, but shows only far from the centre.
        relative = np.where(excess <= 0, 0.0, excess / np.fmax(sizes, probe()))
        relative[~np.isfinite(excess) & ~(excess < 0)] = GROSS_ERROR
        row = int(relative.argmax())
        return (float(relative[row]), row) if relative[row] > self._tolerance else None


def _misread(witness: Witness) -> Miss | None:
    group = witness.group
    try:
        if (stray := next(witness.strays(), None)) is not None:
            text = f"The worst `{stray.name()}` for {_name_in(group, 0)} lies outside its set."
        elif worst := max(witness.disagreements(), default=None):
            text = (
                f"{_name_in(group, worst.row)} comes to {worst.written:.8g} as it is written, but "
                f"to {worst.expanded:.8g} as rocvx has read it."
            )
        else:
            return None
    except DataError:
        return None  # a row that no scenario changes is worst at the centre, which a tree may lack
    return Miss(np.inf, f"{text} This is a fault in rocvx, and the solution cannot be trusted.")


def _name_in(group: Group, row: int) -> str:
    which = group.statement_at(row)
    statement = group.statements[which]
    return _name(statement.item, statement.expression, row - group.starts[which])


def _name(item: Any, expression: cp.Expression, row: int) -> str:
    text = f"`{describe(item)}`"
    return text if expression.size == 1 else f"Row {row_names(expression)[row]!r} of {text}"


def _broken(what: str, excess: float, error: float) -> Miss:
    if not np.isfinite(excess):
        return Miss(error, f"{what}, far out along a direction in which its set is unbounded.")
    return Miss(error, f"{what} by {excess:.3g}, which is {error:.1e} of the size of its terms.")


# The size of a row at a solution: the sum of the sizes of its terms.


class Sizes:
    """Measures rows at the point that the variables hold.

    A variable near zero counts as one of its `units`, since a solver's error in it is that large.
    """

    def __init__(self, sources: Sources, units: Units | None) -> None:
        self._sources, self._units = sources, units() if units else {}

    @cached_property
    def values(self) -> np.ndarray:
        """The value of each key."""
        return self._sources.values()

    @cached_property
    def extents(self) -> np.ndarray:
        extents = np.abs(self.values)
        for source in self._sources.items:
            if isinstance(variable := source.expression, cp.Variable):
                extents[source.start : source.start + variable.size] += self._unit(variable)
        return extents

    def _unit(self, variable: cp.Variable) -> np.ndarray | float:
        """In CVXPY's column order."""
        if (units := self._units.get(variable.id)) is None:
            return UNIT
        return units if len(units) == variable.size else units.max()

    def variables(self) -> list[cp.Variable]:
        """Those that the keys depend on."""
        return list({v: None for each in self._sources.items for v in each.expression.variables()})

    def of_rows(self, expansion: Expansion) -> np.ndarray:
        """The terms that are cheap to add up: the certain ones, and the linear ones' centres."""
        pieces = self._sum(expansion.base)
        for uncertain, where, coefficients in expansion.linear:
            if (center := expansion.sets[uncertain]._known_center()) is not None:
                pieces[where] += self._weighted(coefficients, np.abs(center))
        for part in expansion.nonlinear:
            if isinstance(part, Risk):
                pieces[part.pieces] += part.sizes(self.extents)
        return self._sum(expansion.outer) + _least(pieces, expansion)

    def about_centers(self, expansion: Expansion) -> np.ndarray:
        """A far centre that cancels against the row's own constants is no measure of its errors."""
        size, sets = expansion.base.size, expansion.sets
        moves = (y.dot(sets[u]._center).collect(where, size) for u, where, y in expansion.linear)
        outer = expansion.outer.take(expansion.owner)
        pieces = self._sum(Rows.total([outer, expansion.base, *moves]))
        for uncertain, where, coefficients in expansion.linear:
            if (widths := sets[uncertain]._widths()) is not None:
                pieces[where] += self._weighted(coefficients, widths)
        return _least(pieces, expansion)

    def _weighted(self, coefficients: Coefficients, sizes: np.ndarray) -> np.ndarray:
        """The size of the terms, where the uncertain entries have these sizes."""
        return coefficients.sum(sizes[coefficients.col] * self._sum(coefficients.y))

    def _sum(self, rows: Rows) -> np.ndarray:
        if not len(rows.row):
            return np.zeros(rows.size)
        return np.bincount(rows.row, np.abs(rows.weight) * self.extents[rows.key], rows.size)

    def probed(
        self, rows: Callable[[], np.ndarray], variables: Callable[[], list[cp.Variable]]
    ) -> np.ndarray:
        """The size of rows of any kind, from how far they move when each variable moves a little.

        The moves are random, so that terms of opposite sign do not cancel in them.
        """
        dense = [v for v in variables() if isinstance(v._value, np.ndarray | np.floating)]
        start, point, rng = rows(), Snapshot(dense), np.random.default_rng(0)
        sizes = np.zeros(len(start))
        for _ in range(_PROBES):
            try:
                for variable in dense:
                    variable._value = variable._value + _STEP * self._move(variable, rng)
                moved = np.abs(rows() - start) / _STEP
            finally:
                point.restore()
            sizes = np.maximum(sizes, np.where(np.isfinite(moved), moved, 0.0))
        return sizes

    def _move(self, variable: cp.Variable, rng: np.random.Generator) -> np.ndarray:
        """It keeps each entry's sign, and a symmetric matrix symmetric."""
        value = np.asarray(variable._value)
        factor = np.asarray(rng.normal(size=value.shape))
        if variable.ndim == 2 and variable.is_symmetric():
            factor = (factor + factor.T) / 2
        unit = self._unit(variable)
        if np.size(unit) == np.size(value):
            unit = np.reshape(unit, np.shape(value), order="F")
        away = -1.0 if variable.is_nonpos() else np.where(np.real(value) < 0, -1.0, 1.0)
        return value * factor + away * unit * np.abs(factor)


def _least(pieces: np.ndarray, expansion: Expansion) -> np.ndarray:
    """For each row, the least size of its pieces, since it is not known which one binds."""
    if len(pieces) == expansion.outer.size:
        return pieces
    least = np.full(expansion.outer.size, np.inf)
    np.minimum.at(least, expansion.owner, pieces)
    return least
