"""The slopes of long sums of decision rules, kept as a product.

The stock of period t adds up all that was made before it. Under a rule, its slope in each period's
demand does too, so that T periods hold about T³ terms. As a product of two matrices they hold T².
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from rocvx._cvxpy import Placeholder
from rocvx._cvxpy.affine import AffineMap, Terms
from rocvx.algebra.coefficients import Coefficients
from rocvx.algebra.rows import Rows, compress


class RowSlopes(Placeholder):
    """The entries of `mixing @ S` that can differ from zero, row by row.

    S has a row for each entry of some rules, and holds their `slopes`, one after another, wherever
    `seen` is true. `mixing` says how much of each entry a row of the model adds up.
    """

    def __init__(self, mixing: sp.csr_array, seen: sp.csr_array, *slopes: cp.Expression) -> None:
        self.mixing, self.seen = mixing, seen
        cells = abs(mixing) @ seen.astype(float)
        cells.sort_indices()
        self.row, self.col = (each.astype(np.int64) for each in cells.nonzero())
        super().__init__(*slopes)

    def get_data(self) -> list[Any]:
        return [self.mixing, self.seen]

    def copy(self, args: list | None = None, id_objects: dict | None = None) -> RowSlopes:
        return RowSlopes(self.mixing, self.seen, *(args or self.args))

    def shape_from_args(self) -> tuple[int, ...]:
        return (len(self.row),)

    def name(self) -> str:
        return self.args[0].name()

    def numeric(self, values: list) -> np.ndarray:
        seen = self.seen
        slopes = sp.csr_array((np.concatenate(values), seen.indices, seen.indptr), seen.shape)
        product = self.mixing @ slopes
        product.sum_duplicates()
        return product[self.row, self.col]

    def has_slopes_of(self, other: RowSlopes) -> bool:
        return [*map(id, self.args)] == [*map(id, other.args)]

    @cached_property
    def _places(self) -> tuple[np.ndarray, ...]:
        return tuple(each.astype(np.int64) for each in self.seen.nonzero())

    def matrix(self, slopes: Rows) -> Coefficients:
        """S, given what stands for each slope."""
        return Coefficients(self.seen.shape[0], *self._places, slopes)

    def written_out(self, slopes: Rows, entries: np.ndarray) -> Rows:
        """Some of the entries, term by term."""
        rows, row = compress(self.row[entries])
        return self.matrix(slopes).premultiply(self.mixing[rows]).at(row, self.col[entries])

    def graph_implementation(self, arg_objs: list, shape: tuple, data: Any = None) -> tuple:
        numbered = Rows.of_keys(np.arange(self.seen.nnz))
        whole, terms, start = self.written_out(numbered, np.arange(self.size)), [], 0
        for arg in self.args:
            own = whole.terms((whole.key >= start) & (whole.key < start + arg.size))
            terms.append(Terms(own.row, own.key - start, own.weight))
            start += arg.size
        plain = AffineMap(self.args, terms, np.zeros(self.shape))
        return plain.graph_implementation(arg_objs, shape)
