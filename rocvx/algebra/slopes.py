"""The slopes of long sums of decision rules, kept as a product of two matrices.

The stock of period t adds up all that was made before it, and the flow on a line all that is
generated. Under a rule, so does their slope in each uncertain entry: T periods hold about T³ terms,
and 1,000 buses 30 million. The product has one key for each slope, whose value is cheap to compute,
and whose terms are written only for the rows that a solver is given.
"""

from __future__ import annotations

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from rocvx._cvxpy import Placeholder
from rocvx._cvxpy.affine import AffineMap, Terms
from rocvx.algebra.coefficients import Coefficients
from rocvx.algebra.rows import Rows, compress


class RowSlopes(Placeholder):
    """The entries of `mixing @ slopes` that can differ from zero, row by row.

    `slopes` has a row for each entry of some rules, and the argument is `slopes.y` for CVXPY.

    Attributes
    ----------
    row, col, lengths : ndarray
        Each entry's place in the product, and its number of terms once it is written out.
    """

    def __init__(self, y: cp.Expression, mixing: sp.csr_array, slopes: Coefficients) -> None:
        self.mixing, self.slopes, self._width = mixing, slopes, int(slopes.col.max()) + 1
        cells = (mixing != 0).astype(float) @ slopes.matrix(slopes.y.counts, self._width)
        cells.sort_indices()
        self.row, self.col = (each.astype(np.int64) for each in cells.nonzero())
        self.lengths = cells.data
        super().__init__(y)

    def get_data(self) -> list[Any]:
        return [self.mixing, self.slopes]

    def shape_from_args(self) -> tuple[int, ...]:
        return (len(self.row),)

    def name(self) -> str:
        return self.args[0].name()

    def numeric(self, values: list) -> np.ndarray:
        slopes = self.slopes.matrix(values[0], self._width)
        if self.mixing.shape[0] * self._width < 4 * self.size and slopes.size * 4 > np.prod(
            slopes.shape
        ):
            return (self.mixing @ slopes.toarray())[self.row, self.col]
        product = self.mixing @ slopes
        product.sum_duplicates()
        return product[self.row, self.col]

    def written_out(self, entries: np.ndarray, y: Rows | None = None) -> Rows:
        """Some of the entries, term by term. `y` takes the place of `slopes.y`."""
        rows, row = compress(self.row[entries])
        own = self.slopes
        slopes = Coefficients(own.size, own.row, own.col, own.y if y is None else y)
        wanted = np.zeros(self._width, dtype=bool)
        wanted[self.col[entries]] = True
        return (
            slopes.entries(wanted[own.col])
            .premultiply(self.mixing[rows])
            .at(row, self.col[entries])
        )

    def graph_implementation(self, arg_objs: list, shape: tuple, data: Any = None) -> tuple:
        whole = self.written_out(np.arange(self.size), Rows.of_keys(np.arange(self.args[0].size)))
        terms = Terms(whole.row, whole.key, whole.weight)
        return AffineMap(self.args, [terms], np.zeros(shape)).graph_implementation(arg_objs, shape)
