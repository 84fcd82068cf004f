"""Checking an answer against the model as it was written.

The backend confirms that a point solves the program that it was given. This asks whether that was
the right program: each robust row is recomputed from its sets, with no dual and no cut.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Equality, Inequality, NonNeg, Zero

from rocvx._cvxpy.trees import known_value
from rocvx.cone.outcome import Outcome
from rocvx.cone.settings import GROSS_ERROR
from rocvx.counterpart.expansion import Expansion
from rocvx.counterpart.model import Group, Model
from rocvx.counterpart.rules.two_stage import TwoStage
from rocvx.counterpart.statement import describe, row_names
from rocvx.errors import RocvxError
from rocvx.solving.sizes import Sizes

_EXCESS: dict[type, Callable[[np.ndarray], np.ndarray]] = {
    Inequality: np.positive,
    NonNeg: np.negative,
    Equality: np.abs,
    Zero: np.abs,
}


class Miss(NamedTuple):
    """What a check found: an error against the size of the row's terms, and a sentence."""

    error: float
    text: str


def check(model: Model, outcome: Outcome, tolerance: float) -> tuple[Outcome, Miss | None]:
    """The outcome with the objective's true value at the variables' point, and the worst miss."""
    return _Check(model, outcome, tolerance).run()


class _Check:
    """One point, which the variables hold, against one model."""

    def __init__(self, model: Model, outcome: Outcome, tolerance: float) -> None:
        self._model, self._outcome, self._tolerance = model, outcome, tolerance
        self._sizes = Sizes(model.symbols.sources, outcome.units)
        self._value = outcome.value

    @np.errstate(all="ignore")
    def run(self) -> tuple[Outcome, Miss | None]:
        worst = max(filter(None, self._misses()), default=None)
        return replace(self._outcome, value=self._value), worst

    def _misses(self) -> Iterator[Miss | None]:
        for group, expansion in self._model.parts():
            if isinstance(expansion, TwoStage):
                continue  # its method has solved each scenario's second stage afresh
            try:
                yield self._robust(group, expansion)
            except RocvxError as error:
                name = describe(group.statements[0].item)
                yield Miss(self._tolerance, f"`{name}` could not be checked. {error}")
        trusted = self._outcome.verified and self._outcome.optimal
        for place, item in self._model.certain.items():
            if not place:
                yield self._certain_objective(item)
            elif type(item) in _EXCESS and not (trusted and item.expr.is_affine()):
                yield None if item.expr.is_complex() else self._certain(item)

    def _robust(self, group: Group, expansion: Expansion) -> Miss | None:
        sizes, sources = self._sizes, self._model.symbols.sources
        excess, known = expansion.excess(sizes.values), sizes.of_rows(expansion)
        probe = partial(sizes.probed, lambda: expansion.excess(sources.values()), sizes.variables)
        if group.is_objective:
            return self._objective(self._model.sense * excess[0], known, probe)
        if found := self._worst(excess, known, probe):
            error, row = found
            which = int(np.searchsorted(group.starts, row, side="right")) - 1
            statement = group.statements[which]
            name = _name(statement.item, statement.expression, row - group.starts[which])
            return _broken(f"{name} is broken in its worst case", excess[row], error)
        return None

    def _certain(self, item: Any) -> Miss | None:
        def excess() -> np.ndarray:
            return _EXCESS[type(item)](np.ravel(known_value(item.expr)))

        # A point that is a hair outside the domain of log or sqrt has no value there.
        found = np.nan_to_num(excess(), nan=0.0, posinf=0.0)
        if not (found > 0).any():
            return None
        side = np.abs(np.broadcast_to(known_value(item.args[-1]), item.shape)).ravel()
        if worst := self._worst(found, side, partial(self._sizes.probed, excess, item.variables)):
            error, row = worst
            return _broken(f"{_name(item, item.expr, row)} is broken", found[row], error)
        return None

    def _certain_objective(self, item: Any) -> Miss | None:
        if self._outcome.verified and item.expr.is_affine():
            return None

        def value() -> np.ndarray:
            return np.ravel(known_value(item.expr))

        if not np.isfinite(found := value()[0]):
            return None
        return self._objective(found, 0.0, partial(self._sizes.probed, value, item.variables))

    def _objective(self, value: float, size: Any, probe: Callable[[], np.ndarray]) -> Miss | None:
        claimed, model = self._outcome.value, self._model
        if np.isfinite(value):
            self._value = np.float64(value)
            if self._outcome.hit_limit:
                return None
        # Short of the optimum, a search over integers may leave a bound on the objective slack.
        loss = model.sense * (value - claimed)
        loss = loss if model.is_mixed_integer else abs(loss)
        if found := self._worst(np.array([loss]), size + abs(claimed), probe):
            text = f"The objective is {value:.8g} at the solution; the solver said {claimed:.8g}."
            return Miss(found[0], text)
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


def _name(item: Any, expression: cp.Expression, row: int) -> str:
    text = f"`{describe(item)}`"
    return text if expression.size == 1 else f"Row {row_names(expression)[row]!r} of {text}"


def _broken(what: str, excess: float, error: float) -> Miss:
    if not np.isfinite(excess):
        return Miss(error, f"{what}, far out along a direction in which its set is unbounded.")
    return Miss(error, f"{what} by {excess:.3g}, which is {error:.1e} of the size of its terms.")
