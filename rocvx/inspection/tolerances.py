"""Telling a real failure from a solver's own error.

A tolerance in proportion to a row's own size would let a big-M or an offset hide real failures. So
an observation is forgiven two things only: an error in proportion to how far it moves the row, and
the amount by which the solver in fact left the row broken over its own set.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from rocvx.algebra.rows import Rows
from rocvx.algebra.sources import Sources
from rocvx.counterpart.model import Model
from rocvx.counterpart.parser.values import Evaluator
from rocvx.sets.base import widths_or_ones

_ROUNDING = 1e-14  # of the sum of the sizes of a row's terms
_VARIABLE_ERROR = 1e-6  # of a continuous variable's value
_MOVE_ERROR = 1e-6  # of the distance that an observation moves a row from its value at the centre
_ZERO = 1e-6  # of a variable's largest entry: below this, an entry may stand for zero
_ALL_ZERO = 1e-7  # of the model's largest variable, or of 1 if that is less: likewise
_LARGEST_ZERO = 1e-3  # absolute: a larger entry is more likely in other units than its neighbours
_NEGLIGIBLE = 1e-4  # of the quantity that each use names
_SOLVED_ERROR = 1e-5  # of the model's largest variable: more is a failure even if called optimal


class Tolerances:
    """How far each row may be broken, at the values now in the model's variables.

    `optimal` says that a solver found them to be robust over the rows' own sets. `center` evaluates
    rows at the centres of those.
    """

    def __init__(self, model: Model, optimal: bool) -> None:
        sources = model.symbols.sources
        values, centers = sources.values(), {u: s._center[None] for u, s in model.sets.items()}
        self.center, self._sizes = Evaluator(model.symbols, centers, values), np.abs(values)
        continuous, integer, largest = _variables(sources, self._sizes)
        usual = {u: (np.abs(s._center) + widths_or_ones(s))[None] for u, s in model.sets.items()}
        typical = Evaluator(model.symbols, usual, values)
        forms = [group.form for group in model.groups if group.is_affine]

        def row_sizes(of_keys: np.ndarray) -> np.ndarray:
            return np.hstack([np.zeros(0), *(typical.sizes(form, of_keys)[0] for form in forms)])

        overall = largest[continuous].max(initial=0.0)
        unit = overall if _ALL_ZERO < overall < 1 else 1.0
        small = self._sizes <= np.minimum(_ZERO * largest, _LARGEST_ZERO)
        zero = continuous & (small | (largest <= _ALL_ZERO * unit))
        for source in sources.items if optimal else ():
            keys = np.arange(source.start, source.start + source.expression.size)
            tiny = largest[keys[0]] <= min(_ZERO * overall, _LARGEST_ZERO)
            if tiny and continuous[keys[0]] and not zero[keys].all():
                # It may just be in small units, unless it is lost in some row that holds it.
                added = row_sizes(self._sizes * np.isin(np.arange(len(values)), keys))
                zero[keys] |= ((added > 0) & (added <= _ZERO * row_sizes(self._sizes))).any()
        self._continuous, self._zero = self._sizes * continuous, self._sizes * zero
        self._solver_errors = optimal * (
            _SOLVED_ERROR * max(overall, 1.0) * continuous
            + integer * np.abs(values - values.round())
        )

    def errors(self, form: Rows, edge: Evaluator) -> tuple[np.ndarray, np.ndarray]:
        """What a solver's error can add to each row: at the centre, and on the way to `edge`."""
        center, size = self.center, self.center.sizes(form, self._sizes)
        noise = _ROUNDING * size + self._noise(form, edge, size)
        at_center = center.sizes(form, _VARIABLE_ERROR * self._continuous + self._solver_errors)
        on_the_way = _VARIABLE_ERROR * edge.sizes(form, self._continuous, center)
        return np.nan_to_num(noise + at_center)[0], np.nan_to_num(noise + on_the_way)[0]

    @np.errstate(invalid="ignore")
    def forgiven(
        self,
        form: Rows,
        observed: Evaluator,
        excess: np.ndarray,
        nominal: np.ndarray,
        worst: Callable[[], np.ndarray],
        has_responses: bool = False,
    ) -> np.ndarray:
        """Which cells of `excess` (an observation to a line) a solver's error explains.

        `nominal` is each row's excess at the centre, and `worst()` its largest over the sets. That
        may take a solver, so it is asked for only where it can change the verdict. A row that
        `has_responses` holds terms that a solver chose, and is forgiven the error in them.
        """
        center, change = self.center, np.abs(excess - nominal)
        moves = observed.sizes(form, self._continuous, center)
        size = center.sizes(form, self._sizes)
        noise = _ROUNDING * size + self._noise(form, observed, size)
        if has_responses:
            noise = noise + _VARIABLE_ERROR * (size + observed.sizes(form, self._sizes))
        beyond = excess - (noise + _VARIABLE_ERROR * moves + _MOVE_ERROR * change)
        # The solver's error is credible if it is small beside the row's slack at the centre; or,
        # where the solution cancels the uncertainty and leaves no slack, beside the variables.
        cancelled = change <= _NEGLIGIBLE * moves + noise
        credible = cancelled * _VARIABLE_ERROR * (center.sizes(form, self._continuous) + moves)
        credible += _NEGLIGIBLE * np.abs(nominal) + noise
        if self._solver_errors.any():
            credible += center.sizes(form, self._solver_errors)
            credible += observed.sizes(form, self._solver_errors, center)
        if ((beyond > 0) & (beyond <= credible)).any():
            left = worst()
            beyond -= np.where((left > 0) & (left <= credible), left, 0.0)
        return np.isfinite(excess) & (beyond <= 0)

    def _noise(self, form: Rows, observed: Evaluator, size: np.ndarray) -> np.ndarray | float:
        """What the entries that stand for zero add to each row, as in a riskless portfolio."""
        if not self._zero.any():
            return 0.0
        noise = observed.sizes(form, self._zero)
        solid = self.center.sizes(form, self._sizes - self._zero)
        # Where they are not negligible beside the row's other terms, they are just in small units.
        return np.where(solid > 0, np.minimum(noise, _NEGLIGIBLE * size), noise)


def _variables(sources: Sources, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each key: whether it is continuous, whether integer, and its variable's largest entry."""
    continuous, integer = np.zeros((2, len(sizes)), dtype=bool)
    largest = np.zeros(len(sizes))
    for source in sources.items:
        if source.has_variables:
            keys = slice(source.start, source.start + source.expression.size)
            attributes = getattr(source.expression, "attributes", {})
            whole = attributes.get("boolean") is True or attributes.get("integer") is True
            (integer if whole else continuous)[keys] = True
            largest[keys] = sizes[keys].max(initial=0.0)
    return continuous, integer, largest
