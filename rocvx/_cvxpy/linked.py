"""A variable whose value is kept elsewhere."""

from __future__ import annotations

from typing import Any, Protocol

import cvxpy as cp


class Store(Protocol):
    """Keeps the values of some variables, each in its own slot."""

    @property
    def holder(self) -> cp.Variable:
        """The variable whose own value carries all the slots."""

    def read(self, slot: Any) -> Any:
        """The value, or None."""

    def write(self, slot: Any, value: Any) -> None:
        """Take a solver's value, or None where there is no solution."""


class Linked(cp.Variable):
    """A variable that reads and writes a `Store`, whoever solves the problem that it is in."""

    def __init__(self, shape: Any, store: Store, slot: Any, **attributes: Any) -> None:
        super().__init__(shape, **attributes)
        self._link = store, slot

    @property
    def _value(self) -> Any:
        store, slot = self._link
        return store.read(slot)

    @_value.setter
    def _value(self, value: Any) -> None:
        if "_link" in vars(self):  # CVXPY's constructor assigns None
            store, slot = self._link
            store.write(slot, value)


def holder_of(variable: cp.Variable) -> cp.Variable:
    """The variable to save and restore in order to save and restore this one."""
    return variable._link[0].holder if isinstance(variable, Linked) else variable
