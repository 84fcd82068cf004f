"""The scenario tree that a mask makes of a finite set."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from rocvx.expressions.masks import distinct_rows

# Against an entry's size: values that differ by less are the same value, computed in two ways. To
# tell them apart would let a decision see the future through rounding.
_SAME = 1e-13


def combinations(lists: list[np.ndarray]) -> list[np.ndarray]:
    """Every choice of a point from each list, as a table for each list."""
    choices = np.indices([len(points) for points in lists]).reshape(len(lists), -1)
    return [points[choice] for points, choice in zip(lists, choices, strict=True)]


class Tree:
    """Numbers the decisions: one for each entry of a rule, and each history that it can see."""

    def __init__(self, points: np.ndarray, seen: sp.csr_array) -> None:
        self._slack = _SAME * np.abs(points).max(axis=0)
        self._levels = [
            _levels(column, slack) for column, slack in zip(points.T, self._slack, strict=True)
        ]
        codes = self._codes(points)
        self._visible, self._stage = distinct_rows(seen)
        self._nodes = [
            {row.tobytes(): i for i, row in enumerate(np.unique(codes[:, entries], axis=0))}
            for entries in self._visible
        ]
        counts = np.array([len(nodes) for nodes in self._nodes])[self._stage]
        self.starts, self.size = np.cumsum(counts) - counts, int(counts.sum())

    def _codes(self, points: np.ndarray) -> np.ndarray:
        """Each value's place among the levels of its entry, or -1."""
        codes = np.zeros(points.shape, dtype=np.int64)
        for j, (low, high) in enumerate(self._levels):
            place = np.searchsorted(low - self._slack[j], points[:, j], side="right") - 1
            codes[:, j] = np.where(points[:, j] <= high[place] + self._slack[j], place, -1)
        return codes

    def places(self, points: np.ndarray) -> np.ndarray:
        """For each point and entry, its decision's number; -1 where the point leaves the tree."""
        codes = self._codes(points)
        found = [
            [nodes.get(row.tobytes(), -1) for row in codes[:, entries]]
            for entries, nodes in zip(self._visible, self._nodes, strict=True)
        ]
        node = np.array(found).T[:, self._stage]
        return np.where(node < 0, -1, self.starts + node)


def _levels(values: np.ndarray, slack: float) -> tuple[np.ndarray, np.ndarray]:
    """The least and the largest value of each run of values that count as the same."""
    ordered = np.unique(values)
    gaps = np.diff(ordered) > slack
    return ordered[np.append(True, gaps)], ordered[np.append(gaps, True)]
