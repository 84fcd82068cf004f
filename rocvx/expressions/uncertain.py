"""The uncertain leaf."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import cvxpy as cp
import numpy as np

from rocvx._cvxpy.nodes import Guarded, Placeholder
from rocvx._cvxpy.state import explain_failures, next_id
from rocvx._cvxpy.trees import find
from rocvx.display import card
from rocvx.errors import DataError, RocvxError, SetError, UnsupportedError
from rocvx.expressions.labelled import LabelledLeaf
from rocvx.sets.arguments import LabelledNumbers
from rocvx.sets.base import UncertaintySet
from rocvx.tables.labels import align, listing

_NOT_GEOMETRIC = (
    "gp=True does not go with an Uncertain, since a counterpart is no geometric program. Take the "
    "logarithms yourself: write cp.exp(u) for each positive variable, so that z * x * y <= 1 "
    "becomes z * cp.exp(u + v) <= 1, and leave gp out."
)


class NotRobustError(RocvxError, cp.error.ParameterError):
    """CVXPY was asked to solve a problem that still holds an `Uncertain`."""


class NotGeometricError(UnsupportedError, cp.error.DGPError):
    """`gp=True` was given for a problem that holds an `Uncertain`."""

    def __init__(self, message: str = _NOT_GEOMETRIC) -> None:
        super().__init__(message)


class Uncertain(LabelledLeaf, cp.Parameter):
    """A scalar, vector or matrix that may take any value in `set`.

    It is a `cp.Parameter`, so it can stand wherever a constant can. It has no value until you give
    it one, so a constraint that was not passed through `robust` cannot be solved by accident.
    Distinct `Uncertain`s vary independently. It takes the labels of its set, and its arithmetic
    matches them against those of a Series or a DataFrame.

    Parameters
    ----------
    set : UncertaintySet
        The values that it may take, or an ambiguity set of their distributions.
    name : str, optional
        What tables and messages call it. It also serves as a key for its data.

    Raises
    ------
    SetError
        If `set` is not a set.

    Examples
    --------
    >>> import rocvx as rx
    >>> demand = Uncertain(rx.Box(4, 6), name="demand")
    >>> demand.nominal, demand.value
    (5.0, None)
    """

    def __init__(self, set: UncertaintySet, name: str | None = None) -> None:
        if not isinstance(set, UncertaintySet):
            raise SetError(
                f"set must be a set, such as rx.Box(lower, upper) or rx.fit(data); got "
                f"{type(set).__name__}."
            )
        self._set, self._labels = set, set._labels
        cp.Parameter.__init__(self, set.shape, name=name or f"uncertain{next_id()}")

    @property
    def set(self) -> UncertaintySet:
        """The values that it may take."""
        return self._set

    @property
    def nominal(self) -> LabelledNumbers:
        """The centre of its set."""
        return self._set.center

    @property
    def value(self) -> Any:
        """None, or a value that you gave it to solve or evaluate one scenario."""
        return super().value

    @value.setter
    def value(self, value: Any) -> None:
        if value is not None:
            value = np.array(align(value, self._labels, "value"), dtype=float)
        cp.Parameter.value.fset(self, value)  # type: ignore[attr-defined]

    def is_hermitian(self) -> bool:
        # `cp.quad_form(x, S)` asks for it, and only the symmetric part of S counts there.
        # `is_symmetric` stays false, since `cp.lambda_max` relies on that one.
        return self.ndim == 2 and self.shape[0] == self.shape[1]

    def __repr__(self) -> str:
        return f"Uncertain({self.name()!r}, shape={self.shape}, set={type(self._set).__name__})"

    def _repr_html_(self) -> str:
        title = f"Uncertain {self.name()} in {self._set._title()}"
        return card(title, {"shape": self.shape, **self._set._arguments()})


def _explain(problem: cp.Problem, error: Exception) -> None:
    if isinstance(error, cp.error.DGPError):
        if any(
            find(item, Guarded | Uncertain) for item in [problem.objective, *problem.constraints]
        ):
            raise NotGeometricError from None
        return
    for parameter in problem.parameters():
        if isinstance(parameter, Uncertain) and parameter.value is None:
            raise NotRobustError(
                f"`{parameter.name()}` is an Uncertain, and a constraint or objective that holds "
                "it was not wrapped in rx.robust(). Call rx.solve(problem), or "
                "rx.robust(problem).solve()."
            ) from None


explain_failures(_explain)


def by_uncertain(
    given: Mapping, uncertains: Iterable[Any], what: str, error: type[RocvxError] = DataError
) -> dict[Any, Any]:
    """`given`, with each key that is the name of one of `uncertains` replaced by that one."""
    uncertains, keyed = list(uncertains), {}
    for key, value in given.items():
        if isinstance(key, str):
            named = [uncertain for uncertain in uncertains if uncertain.name() == key]
            if not named:
                names = listing(uncertain.name() for uncertain in uncertains)
                raise error(f"{what} has the key {key!r}, but the Uncertains are named {names}.")
            if len(named) > 1:
                raise error(
                    f"{what} has the key {key!r}, and {len(named)} Uncertains have that name. "
                    "Use the Uncertains themselves as keys."
                )
            key = named[0]
        if key in keyed:
            raise error(f"{what} gives `{key.name()}` twice, by itself and by its name.")
        keyed[key] = value
    return keyed


class Scattered(Placeholder):
    """The matrix with the entries of `vector` at the flat `places`, and zeros elsewhere."""

    def __init__(self, vector: Uncertain, places: np.ndarray, shape: tuple[int, ...]) -> None:
        self.places, self._whole = places, shape
        super().__init__(vector)

    def get_data(self) -> Any:
        return [self.places, self._whole]

    def shape_from_args(self) -> tuple[int, ...]:
        return self._whole

    def name(self) -> str:
        return self.args[0].name()

    def is_hermitian(self) -> bool:
        return self._whole[0] == self._whole[1]  # as for an Uncertain

    def numeric(self, values: list) -> np.ndarray:
        return np.bincount(self.places, values[0], self.size).reshape(self.shape)
