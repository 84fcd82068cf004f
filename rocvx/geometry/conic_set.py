"""The base of the sets that only a solver can optimize over."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from rocvx.algebra.coefficients import Pattern
from rocvx.errors import EmptySetError
from rocvx.geometry.base import UncertaintySet
from rocvx.geometry.conic_form import ConicForm
from rocvx.geometry.oracle import Oracle


class ConicSet(UncertaintySet):
    """Answers numerical questions by optimizing over its conic form."""

    _has_closed_form = False

    _form: ConicForm

    @cached_property
    def _oracle(self) -> Oracle:
        return Oracle(self._form, np.zeros(self._size), np.ones(self._size))

    @cached_property
    def _center(self) -> np.ndarray:  # type: ignore[override]
        return self._oracle.middle()

    def _maximize(self, pattern: Pattern, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._oracle.maximize(pattern, y)

    def _maximize_solved(self, pattern: Pattern, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._oracle.maximize(pattern, y, lenient=True)

    def _require_members(self, reason: str) -> None:
        if self._oracle.member() is None:
            raise EmptySetError(f"The set is empty: {reason}.")
