"""The base of the sets that only a solver can optimize over."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from rocvx._cvxpy import next_id, reserve_ids
from rocvx.algebra.coefficients import Pattern
from rocvx.errors import EmptySetError
from rocvx.sets.base import UncertaintySet
from rocvx.sets.oracle import Oracle


class DescribedSet(UncertaintySet):
    """Answers numerical questions by optimizing over `_describe`."""

    _has_closed_form = False

    @cached_property
    def _oracle(self) -> Oracle:
        return Oracle(self._describe, np.zeros(self._size), np.ones(self._size))

    @cached_property
    def _center(self) -> np.ndarray:  # type: ignore[override]
        return self._oracle.middle()

    def _maximize(self, pattern: Pattern, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._oracle.maximize(pattern, y)

    def _maximize_solved(self, pattern: Pattern, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, points = self._maximize(pattern, y)
        return (
            self._oracle.maximize(pattern, y, True) if np.isinf(values).any() else (values, points)
        )

    def _require_members(self, reason: str) -> None:
        if self._oracle.member() is None:
            raise EmptySetError(f"The set is empty: {reason}.")

    def __getstate__(self) -> dict[str, Any]:
        # A solved CVXPY problem cannot be pickled.
        state = {name: value for name, value in vars(self).items() if name != "_oracle"}
        return {**state, "_next_id": next_id()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        reserve_ids(state.pop("_next_id"))
        vars(self).update(state)
