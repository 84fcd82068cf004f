"""A vector of sparse linear combinations, over integer keys."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from rocvx.cone.memory import require_room

ROUNDING = 1e-13  # of a sum, against the sum of the sizes of what was added

_MANY_TERMS = 5_000  # from here on, the work on the terms outweighs the cost of a call to SciPy
_KEY_LIMIT = 2**63 - 1
_ODD = np.uint64(0x9E3779B97F4A7C15)  # 2⁶⁴ over the golden ratio, which mixes the bits of a hash


def snapped(center: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """A computed centre, with 0 where only rounding keeps it from that, as in standardized data.

    What is left would reach the solver as coefficients, and mislead the choice of its units.
    """
    return np.where(np.abs(center) <= ROUNDING * spread, 0.0, center)


def or_ones(sizes: np.ndarray) -> np.ndarray:
    """Sizes to divide by: 1 wherever they are not positive."""
    return np.where(sizes > 0, sizes, 1.0)


def spans(starts: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The ranges `start, ..., start + count - 1`, one after another."""
    ends = np.cumsum(counts)
    require_room(ends[-1] if len(ends) else 0)
    return np.repeat(starts - ends + counts, counts) + np.arange(ends[-1] if len(ends) else 0)


def run_starts(*columns: np.ndarray) -> np.ndarray:
    """Marks each place where sorted `columns` change."""
    first = np.ones(len(columns[0]), dtype=bool)
    first[1:] = np.logical_or.reduce([column[1:] != column[:-1] for column in columns])
    return first


def compress(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct nonnegative `keys` in order, and each key's place among them."""
    if len(keys) and keys.max() < 4 * len(keys):
        present = np.zeros(keys.max() + 1, dtype=bool)
        present[keys] = True
        return np.flatnonzero(present), (np.cumsum(present) - 1)[keys]
    return np.unique(keys, return_inverse=True)


def look_up(codes: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A place in the sorted `codes` for each wanted code, and whether it stands there."""
    place = np.minimum(np.searchsorted(codes, wanted), len(codes) - 1)
    return place, codes[place] == wanted


def combinations(lists: list[np.ndarray]) -> list[np.ndarray]:
    """Every choice of a point from each list, as a table for each list."""
    choices = np.indices([len(points) for points in lists]).reshape(len(lists), -1)
    return [points[choice] for points, choice in zip(lists, choices, strict=True)]


def _cancelled(key: np.ndarray, sums: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Sums of weights, with 0 where only rounding keeps one from that. Constants stay as they are.

    A rule's slope cancels wherever its input is at the centre. If rounding were left of it, a
    solver would scale that up, and use it as a free decision.
    """
    return np.where((np.abs(sums) < ROUNDING * sizes) & (key != 0), 0.0, sums)


@dataclass(frozen=True, eq=False)
class Rows:
    """Entry `row[e]` of the vector holds `weight[e]` times whatever `key[e]` names.

    Key 0 is the number 1. Terms are sorted by row and key, with no repeats and no zero weights.
    Terms that cancel up to rounding are dropped. Memory is in proportion to the terms.
    """

    size: int
    row: np.ndarray
    key: np.ndarray
    weight: np.ndarray

    @staticmethod
    def build(size: int, row: np.ndarray, key: np.ndarray, weight: np.ndarray) -> Rows:
        """From terms in any order; repeats add up."""
        later = row[1:] > row[:-1]
        if not (later | ((row[1:] == row[:-1]) & (key[1:] > key[:-1]))).all():
            span = int(key.max()) + 1
            if size * span < 2**63:
                order = np.argsort(row * span + key, kind="stable")
            else:
                order = np.lexsort((key, row))
            row, key, weight = row[order], key[order], weight[order]
            first = run_starts(row, key)
            if not first.all():
                starts = np.flatnonzero(first)
                row, key, sizes = row[starts], key[starts], np.add.reduceat(np.abs(weight), starts)
                weight = _cancelled(key, np.add.reduceat(weight, starts), sizes)
        return Rows(size, row, key, weight)._pruned()

    @staticmethod
    def zeros(size: int) -> Rows:
        nothing = np.zeros(0, dtype=np.int64)
        return Rows(size, nothing, nothing, np.zeros(0))

    @staticmethod
    def constant(values: np.ndarray) -> Rows:
        flat = np.asarray(values, dtype=float).ravel()
        row = np.flatnonzero(flat)
        return Rows(flat.size, row, np.zeros_like(row), flat[row])

    @staticmethod
    def of_keys(keys: np.ndarray) -> Rows:
        """One key in each row, with weight 1."""
        return Rows(keys.size, np.arange(keys.size), keys.ravel(), np.ones(keys.size))

    @staticmethod
    def of_matrix(matrix: sp.sparray) -> Rows:
        """With a key for each column."""
        cells = sp.coo_array(matrix)
        row, key = np.array(cells.coords, dtype=np.int64)
        return Rows.build(cells.shape[0], row, key, cells.data)

    @staticmethod
    def stack(parts: Sequence[Rows]) -> Rows:
        if len(parts) == 1:
            return parts[0]
        starts = np.cumsum([0, *(part.size for part in parts)])
        return Rows(
            int(starts[-1]),
            np.concatenate([p.row + start for p, start in zip(parts, starts, strict=False)]),
            np.concatenate([p.key for p in parts]),
            np.concatenate([p.weight for p in parts]),
        )

    @staticmethod
    def total(parts: Sequence[Rows]) -> Rows:
        """The sum of vectors of one size."""
        first, *rest = [part for part in parts if len(part.row)] or parts[:1]
        if not rest:
            return first
        if all(np.array_equal(p.key, first.key) and np.array_equal(p.row, first.row) for p in rest):
            weight = sum((p.weight for p in rest), first.weight)
            sizes = sum((np.abs(p.weight) for p in rest), np.abs(first.weight))
            weight = _cancelled(first.key, weight, sizes)
            return Rows(first.size, first.row, first.key, weight)._pruned()
        if len(rest) <= 2 and sum(len(p.row) for p in parts) > max(_MANY_TERMS, first.size):
            # SciPy merges sorted rows in one pass, where sorting them anew takes several.
            merged = sum((part.matrix() for part in rest), first.matrix())
            rounding = ROUNDING * sum(part._largest for part in (first, *rest))
            if merged.nnz == sum(len(p.row) for p in parts) or (abs(merged.data) > rounding).all():
                row = np.repeat(np.arange(first.size), np.diff(merged.indptr))
                key = merged.indices.astype(np.int64, copy=False)
                return Rows(first.size, row, key, merged.data)
        return Rows.build(
            first.size,
            np.concatenate([p.row for p in parts]),
            np.concatenate([p.key for p in parts]),
            np.concatenate([p.weight for p in parts]),
        )

    @cached_property
    def counts(self) -> np.ndarray:
        """The number of terms in each row."""
        if len(self.row) > 32 * self.size:
            return np.diff(np.searchsorted(self.row, np.arange(self.size + 1)))
        return np.bincount(self.row, minlength=self.size)

    @cached_property
    def starts(self) -> np.ndarray:
        return np.cumsum(self.counts) - self.counts

    @property
    def largest(self) -> np.ndarray:
        """The largest magnitude among each row's weights."""
        sizes, filled = np.zeros(self.size), self.counts > 0
        sizes[filled] = np.maximum.reduceat(np.abs(self.weight), self.starts[filled])
        return sizes

    @cached_property
    def is_simple(self) -> bool:
        """Whether each row has exactly one term."""
        return len(self.row) == self.size and bool((self.row[1:] > self.row[:-1]).all())

    @property
    def is_sparse(self) -> bool:
        """Whether so many rows are empty that an array with an entry for each is worth avoiding."""
        return self.size > 4 * len(self.row) + _MANY_TERMS

    @property
    def is_constant(self) -> bool:
        return not self.key.any()

    @property
    def constants(self) -> np.ndarray:
        """Each row's multiple of the number 1."""
        return self.terms(self.key == 0).evaluate()

    def any_term(self, marked: np.ndarray) -> np.ndarray:
        """Which rows hold one of the marked terms."""
        holds = np.zeros(self.size, dtype=bool)
        holds[self.row[marked]] = True
        return holds

    def terms(self, keep: np.ndarray) -> Rows:
        """The same rows with only some of the terms."""
        return Rows(self.size, self.row[keep], self.key[keep], self.weight[keep])

    def take(self, rows: np.ndarray) -> Rows:
        """The rows at some positions, with repeats. Position -1 gives an empty row."""
        rows = rows.ravel()
        if self.size == 0:
            return Rows.zeros(len(rows))
        if len(rows) == self.size and np.array_equal(rows, np.arange(self.size)):
            return self
        if self.is_simple and rows.min(initial=0) >= 0:
            return Rows(len(rows), np.arange(len(rows)), self.key[rows], self.weight[rows])
        if self.is_sparse:
            starts = np.searchsorted(self.row, rows)
            counts = np.searchsorted(self.row, rows, side="right") - starts
        else:
            starts, counts = self.starts[rows], np.where(rows >= 0, self.counts[rows], 0)
        picked = spans(starts, counts)
        row = np.repeat(np.arange(len(rows)), counts)
        return Rows(len(rows), row, self.key[picked], self.weight[picked])

    def distinct(self) -> tuple[Rows, np.ndarray]:
        """The rows without repeats, and each row's place among those. No row may be empty."""
        key_bits, weight_bits = self.key.view(np.uint64), self.weight.view(np.uint64)
        mixed: np.ndarray = (key_bits + np.uint64(1)) * _ODD ^ weight_bits
        mixed = (mixed ^ mixed >> np.uint64(29)) * _ODD
        hashes = np.add.reduceat(mixed ^ mixed >> np.uint64(32), self.starts)
        _, first, place = np.unique(hashes, return_index=True, return_inverse=True)
        order = np.argsort(first)
        kept, place = self.take(first[order]), np.argsort(order)[place]
        same = self.equals(kept.take(place))
        return (kept, place) if same else (self, np.arange(self.size))  # else two hashes collided

    def equals(self, other: Rows) -> bool:
        pairs = (self.key, other.key), (self.row, other.row), (self.weight, other.weight)
        return self.size == other.size and all(np.array_equal(*pair) for pair in pairs)

    def collect(self, target: np.ndarray, size: int) -> Rows:
        """Add row `i` into row `target[i]` of a vector of `size` zeros."""
        return Rows.build(size, target[self.row], self.key, self.weight)

    def scale(self, factor: np.ndarray | float) -> Rows:
        """Times a number, or a number for each row."""
        factors = factor[self.row] if isinstance(factor, np.ndarray) and factor.ndim else factor
        return Rows(self.size, self.row, self.key, self.weight * factors)._pruned()

    def premultiply(self, matrix: sp.sparray) -> Rows:
        """`matrix @ self`."""
        keys, column = compress(self.key)
        pointers = np.append(self.starts, len(self.row))
        weights = sp.csr_array((self.weight, column, pointers), shape=(self.size, len(keys)))
        matrix = sp.csr_array(matrix)
        require_room(min(self.counts[matrix.indices].sum(), matrix.shape[0] * len(keys)))
        product = matrix @ weights
        product.sort_indices()
        size = product.shape[0]
        row = np.repeat(np.arange(size), np.diff(product.indptr))
        return Rows(size, row, keys[product.indices], product.data)._pruned()

    def matrix(self, width: int = _KEY_LIMIT) -> sp.csr_array:
        """With a column for each key."""
        pointers = np.searchsorted(self.row, np.arange(self.size + 1))
        return sp.csr_array((self.weight, self.key, pointers), (self.size, width))

    def evaluate(self, values: np.ndarray | None = None) -> np.ndarray:
        """The numbers, given each key's value. A constant vector needs none."""
        terms = self.weight if values is None else self.weight * values[self.key]
        return np.bincount(self.row, terms, minlength=self.size).astype(float, copy=False)

    def __add__(self, other: Rows) -> Rows:
        return Rows.total([self, other])

    def __neg__(self) -> Rows:
        return Rows(self.size, self.row, self.key, -self.weight)

    def __sub__(self, other: Rows) -> Rows:
        return self + -other

    @property
    def _largest(self) -> float:
        return max(self.weight.max(), -self.weight.min())

    def _pruned(self) -> Rows:
        return self if self.weight.all() else self.terms(self.weight != 0)
