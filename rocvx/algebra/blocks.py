"""Numbering the entries of several arrays in one sequence."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Generic, TypeVar

import numpy as np

Item = TypeVar("Item")


class Blocks(Generic[Item]):
    """Gives each item a run of numbers. Number 0 belongs to no item."""

    def __init__(self) -> None:
        self.items: list[Item] = []
        self.end = 1
        self._starts = np.zeros(8, dtype=np.int64)

    def append(self, item: Item, size: int) -> int:
        """Add an item, and return its first number."""
        if len(self.items) == len(self._starts):
            self._starts = np.resize(self._starts, 2 * len(self.items))
        start = self._starts[len(self.items)] = self.end
        self.items.append(item)
        self.end += size
        return start

    @property
    def starts(self) -> np.ndarray:
        return self._starts[: len(self.items)]

    def locate(self, numbers: np.ndarray) -> np.ndarray:
        """The position in `items` of each number's owner; -1 for number 0."""
        return np.searchsorted(self.starts, numbers, side="right") - 1

    def split(self, numbers: np.ndarray) -> Iterator[tuple[Item, np.ndarray, np.ndarray]]:
        """For each item present: the item, where its numbers stand, and their offsets within it."""
        where = np.flatnonzero(numbers)
        if not len(where):
            return
        present = numbers[where]
        first, last = self.locate(np.array([present.min(), present.max()]))
        if first == last:
            yield self.items[first], where, present - self.starts[first]
            return
        owner = self.locate(present)
        order = np.argsort(owner, kind="stable")
        for group in np.split(order, np.flatnonzero(np.diff(owner[order])) + 1):
            block = owner[group[0]]
            yield self.items[block], where[group], present[group] - self.starts[block]
