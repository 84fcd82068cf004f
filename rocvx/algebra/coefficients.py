"""The coefficients of one uncertain array in a batch of rows."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import scipy.sparse as sp

from rocvx.algebra.rows import Rows, compress, look_up, spans


@dataclass(frozen=True, eq=False)
class Pattern:
    """Entry `e` says that row `row[e]` involves uncertain entry `col[e]`. Sorted by row."""

    size: int
    row: np.ndarray
    col: np.ndarray

    @staticmethod
    def full(size: int, width: int) -> Pattern:
        return Pattern(size, np.repeat(np.arange(size), width), np.tile(np.arange(width), size))

    @cached_property
    def counts(self) -> np.ndarray:
        return np.bincount(self.row, minlength=self.size)

    def sum(self, values: np.ndarray) -> np.ndarray:
        """Add up a number per entry into a number per row."""
        return np.bincount(self.row, values, minlength=self.size).astype(float, copy=False)

    def matrix(self, values: np.ndarray, width: int) -> sp.csr_array:
        """From the entries' values. On a small pattern, going through COO takes twice as long."""
        order, pointers = np.argsort(self.row, kind="stable"), np.append(0, np.cumsum(self.counts))
        matrix = sp.csr_array((values[order], self.col[order], pointers), (self.size, width))
        matrix.sum_duplicates()  # it also sorts each row's columns
        return matrix

    @cached_property
    def buckets(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """Nonempty rows of like length, with a table of their entries padded by -1.

        Padding never doubles the entries, so ragged rows get dense kernels at linear cost.
        """
        starts = np.cumsum(self.counts) - self.counts
        classes, buckets = np.frexp(self.counts)[1], []
        for value in np.unique(classes[self.counts > 0]):
            rows = np.flatnonzero(classes == value)
            steps = np.arange(self.counts[rows].max())
            table = np.where(steps < self.counts[rows, None], starts[rows, None] + steps, -1)
            buckets.append((rows, table))
        return buckets

    def renumbered(self, columns: np.ndarray) -> Self:
        return replace(self, col=columns[self.col])


@dataclass(frozen=True, eq=False)
class Coefficients(Pattern):
    """A pattern with the coefficient of each entry: `y`, affine in the decisions."""

    y: Rows

    @staticmethod
    def of_cells(size: int, cells: np.ndarray, width: int, y: Rows) -> Coefficients:
        """From the rising numbers `row * width + col` of the entries. Empty ones are dropped."""
        return Coefficients(size, cells // width, cells % width, y).entries(y.counts > 0)

    @property
    def is_constant(self) -> np.ndarray:
        """Which rows have numbers for coefficients."""
        return self.sum(self.y.any_term(self.y.key != 0)) == 0

    def entries(self, keep: np.ndarray) -> Coefficients:
        """The same rows with only the marked entries."""
        if keep.all():
            return self
        return Coefficients(
            self.size, self.row[keep], self.col[keep], self.y.take(keep.nonzero()[0])
        )

    def only(self, rows: np.ndarray) -> Coefficients:
        """Only the marked rows, renumbered."""
        if rows.all():
            return self
        kept = self.entries(rows[self.row])
        return replace(kept, size=int(rows.sum()), row=(np.cumsum(rows) - 1)[kept.row])

    def dot(self, point: np.ndarray) -> Rows:
        """Each row's value at one point."""
        return self.y.scale(point[self.col]).collect(self.row, self.size)

    def dense(self, width: int) -> Rows:
        """All `size * width` coefficients, zeros included, row by row."""
        return self.y.collect(self.row * width + self.col, self.size * width)

    def through(self, basis: sp.csr_array) -> Coefficients:
        """The coefficients of z, where the uncertain vector is `basis @ z`."""
        width = basis.shape[1]
        counts = np.diff(basis.indptr)[self.col]
        picked = spans(basis.indptr[self.col], counts)
        cells, target = compress(np.repeat(self.row, counts) * width + basis.indices[picked])
        pointers = np.append(0, np.cumsum(counts))
        mixing = sp.csc_array((basis.data[picked], target, pointers), (len(cells), len(self.col)))
        return Coefficients.of_cells(self.size, cells, width, self.y.premultiply(mixing))

    def premultiply(self, matrix: sp.sparray) -> Coefficients:
        """The coefficients of `matrix @ rows`."""
        matrix, width = sp.csc_array(matrix), int(self.col.max(initial=0)) + 1
        uses = np.diff(matrix.indptr)[self.row]
        picked = spans(matrix.indptr[self.row], uses)
        entry = np.repeat(np.arange(len(self.row)), uses)
        cells, target = compress(matrix.indices[picked] * np.int64(width) + self.col[entry])
        mixing = sp.csr_array((matrix.data[picked], (target, entry)), (len(cells), len(self.row)))
        return Coefficients.of_cells(matrix.shape[0], cells, width, self.y.premultiply(mixing))

    def at(self, row: np.ndarray, col: np.ndarray) -> Rows:
        """The coefficients in some places, which must be sorted within each row here."""
        if not len(self.row):
            return Rows.zeros(len(row))
        width = int(max(self.col.max(), col.max(initial=0))) + 1
        place, present = look_up(self.row * width + self.col, row * width + col)
        return self.y.take(np.where(present, place, -1))

    def __add__(self, other: Coefficients) -> Coefficients:
        row, col = np.append(self.row, other.row), np.append(self.col, other.col)
        width = int(col.max(initial=0)) + 1
        cells, cell = compress(row * width + col)
        y = Rows.stack([self.y, other.y]).collect(cell, len(cells))
        return Coefficients.of_cells(self.size, cells, width, y)

    def __neg__(self) -> Coefficients:
        return replace(self, y=-self.y)
