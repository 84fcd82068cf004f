"""Events with known probabilities, and a set for each."""

from __future__ import annotations

import copy
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd

from rocvx.algebra.coefficients import Coefficients, Pattern
from rocvx.algebra.program import Program
from rocvx.algebra.rows import Rows
from rocvx.errors import EmptySetError, SetError, UnsupportedError
from rocvx.sets import arguments
from rocvx.sets.ambiguity.base import AmbiguitySet, plain_set
from rocvx.sets.arguments import Numbers, Radius
from rocvx.sets.base import UncertaintySet, numbered
from rocvx.sets.convex import Polyhedron
from rocvx.sets.geometry import EntryMap, Listed
from rocvx.sets.intersection import intersect
from rocvx.sets.norms import NormLike
from rocvx.sets.view import conform, more_ambiguous, scaled, shrunk, stretched
from rocvx.tables.labels import attach

_SUM_TOLERANCE = 1e-6  # against the total probability of 1


class Mixture(AmbiguitySet):
    """Event k has probability `weights[k]`, and then any distribution that `parts[k]` allows.

    Outside a risk term, a constraint must hold over every part.

    Parameters
    ----------
    parts : list or dict of sets
        An ambiguity set, or a plain set, which allows any distribution on it. The keys of a dict
        name the events.
    weights : array, Series or set, optional
        The probabilities, which sum to 1, or a set that holds them. By default equal.

    Raises
    ------
    SetError
        If the parts differ in shape, or `weights` are not probabilities.

    Examples
    --------
    >>> import rocvx as rx
    >>> demand = rx.Uncertain(Mixture([rx.Box(0, 4), rx.Box(6, 10)], [0.3, 0.7]))
    >>> order = cp.Variable()
    >>> cost = cp.maximum(order - demand, 3 * (demand - order))
    >>> round(float(rx.solve(cp.Problem(cp.Minimize(rx.expectation(cost))))), 4)
    4.8
    """

    def __init__(
        self,
        parts: Sequence[UncertaintySet] | Mapping[Any, UncertaintySet],
        weights: Numbers | UncertaintySet | None = None,
    ) -> None:
        named = isinstance(parts, Mapping)
        if not (named or isinstance(parts, list | tuple)) or not parts:
            raise SetError("parts must be a list or dict of sets, with one for each event.")
        self._events = (pd.Index(list(parts), tupleize_cols=False),) if named else ()
        given = list(parts.values() if isinstance(parts, Mapping) else parts)
        sets = [part for part in given if isinstance(part, UncertaintySet)]
        self._shape = max((part.shape for part in sets), key=len, default=())
        self._labels = next((part._labels for part in sets if part._labels), ())
        self._possible: UncertaintySet | None = None  # where the weights are not one point
        if isinstance(weights, UncertaintySet):
            self._possible = self._probabilities_in(weights, len(given))
            self._weights = self._possible._center
        else:
            self._weights = self._probabilities(weights, len(given))
        self._hold(
            [conform(p, self._shape, self._labels, f"parts[{k}]") for k, p in enumerate(given)]
        )

    def _probabilities(self, weights: Numbers | None, count: int) -> np.ndarray:
        if weights is None:
            return np.full(count, 1 / count)
        weights = pd.Series(weights) if isinstance(weights, Mapping) else weights
        array = arguments.entrywise(weights, "weights", (count,), self._events)
        if (array < 0).any():
            raise SetError(f"weights must not be negative; the least is {array.min():g}.")
        if abs(array.sum() - 1) > _SUM_TOLERANCE:
            raise SetError(f"weights must sum to 1; they sum to {array.sum():g}.")
        return arguments.summing_to_one(array)

    def _probabilities_in(self, weights: UncertaintySet, count: int) -> UncertaintySet:
        simplex = Polyhedron(-np.eye(count), 0, np.ones((1, count)), 1)
        try:
            return intersect(plain_set(weights, (count,), self._events, "weights"), simplex)
        except EmptySetError:
            raise EmptySetError(
                "weights holds no probabilities: no member is nonnegative and sums to 1."
            ) from None

    def _hold(self, parts: list[UncertaintySet]) -> None:
        self._parts = parts
        self._center = self._weights @ np.array([part._center for part in parts])
        union = _Union(parts, self._center)
        self._stand_for(union)
        self._spread = union._widths()
        self._parameters += self._possible._parameters if self._possible else ()

    def _with_parts(self, parts: list[UncertaintySet]) -> Mixture:
        other = copy.copy(self)
        other._hold(parts)
        return other

    @property
    def parts(self) -> list[UncertaintySet] | dict[Hashable, UncertaintySet]:
        """The set of each event: a list, or a dict where the events have names."""
        if self._events:
            return dict(zip(self._events[0], self._parts, strict=True))
        return list(self._parts)

    @property
    def weights(self) -> np.ndarray | pd.Series:
        """The probability of each event; where they lie in a set, its centre."""
        return attach(self._weights, self._events)

    @property
    def _names(self) -> list[Hashable]:
        return list(self._events[0] if self._events else range(len(self._parts)))

    def _adjusted(self, norm: NormLike | None, radius: Radius | None) -> UncertaintySet | None:
        adjusted = [part._adjusted(norm, radius) for part in self._parts]
        if not any(adjusted):
            return None
        return self._with_parts(
            [new or old for new, old in zip(adjusted, self._parts, strict=True)]
        )

    def _stretched(self, by: EntryMap) -> Mixture:
        return self._with_parts([stretched(part, by.factor, by.about) for part in self._parts])

    def _why_fixed(self) -> str:
        return "" if self._possible is None else "its weights would cease to be probabilities"

    def _grown(self, factor: float) -> Mixture:
        self._require_growth()
        return self._with_parts([more_ambiguous(part, factor) for part in self._parts])

    def _event_sets(self) -> list[UncertaintySet]:
        return self._parts

    def _finite_points(self) -> np.ndarray | None:
        lists = [points for part in self._parts if (points := part._finite_points()) is not None]
        return np.vstack(lists) if len(lists) == len(self._parts) else None

    def _all_observations(self) -> np.ndarray | None:
        lists = [points for part in self._parts if (points := part._all_observations()) is not None]
        return np.vstack(lists) if lists else None

    def _times_ambiguity(self, factor: float) -> AmbiguitySet:
        other = self._with_parts([shrunk(part, factor) for part in self._parts])
        other._possible = scaled(self._possible, factor) if self._possible and factor else None
        return other

    def _details(self) -> dict[str, Any]:
        parts = {f"part {n}": repr(p) for n, p in zip(self._names, self._parts, strict=True)}
        return {**parts, "weights": self._possible._title() if self._possible else self.weights}

    def _title(self) -> str:
        return f"Mixture, {len(self._parts)} events"


class _Union(UncertaintySet):
    """The points of any of several sets. A convex row holds on them if it does on their hull."""

    def __init__(self, parts: list[UncertaintySet], center: np.ndarray) -> None:
        self._parts, self._center = parts, center
        self._shape, self._labels = parts[0].shape, ()
        self._built_on(*parts)

    def _maximize(self, pattern: Pattern, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return _best(pattern, [part._maximize(pattern, y) for part in self._parts])

    def _maximize_solved(self, pattern: Pattern, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return _best(pattern, [part._maximize_solved(pattern, y) for part in self._parts])

    def _dualize(self, program: Program, coefficients: Coefficients) -> Rows:
        # The variable is only the gain over the centre, so that a far centre cancels in each row.
        bound = program.variables(coefficients.size) + coefficients.dot(self._center)
        for part in self._parts:
            program.nonpositive(part._dualize(program, coefficients) - bound)
        return bound

    def _contains(self, points: np.ndarray) -> np.ndarray:
        return np.any([part._contains(points) for part in self._parts], axis=0)

    def _describe(self, z: cp.Expression) -> list[cp.Constraint]:
        raise UnsupportedError(
            "The support of a Mixture is not convex, so only rows that are convex in the "
            "uncertainty can hold over it. State the constraint over each part, with over=."
        )

    def _geometry(self) -> Listed | None:
        lists = [points for part in self._parts if (points := part._vertices()) is not None]
        return Listed(np.vstack(lists)) if len(lists) == len(self._parts) else None

    def _event_sets(self) -> list[UncertaintySet]:
        return self._parts

    def _widths(self) -> np.ndarray:
        centers = np.array([part._center for part in self._parts])
        widths = [w for part in self._parts if (w := part._widths()) is not None]
        return np.max([np.ptp(centers, axis=0), *widths], axis=0)

    def _details(self) -> dict[str, Any]:
        return numbered(self._parts)


def _best(
    pattern: Pattern, answers: list[tuple[np.ndarray, np.ndarray]]
) -> tuple[np.ndarray, np.ndarray]:
    values, points = (np.array(each) for each in zip(*answers, strict=True))
    part = values.argmax(axis=0)[pattern.row]
    return values.max(axis=0), points[part, np.arange(len(part))]
