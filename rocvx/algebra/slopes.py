"""The slopes of long sums of decision rules, kept as a product of two matrices.

The stock of period t adds up all that was made before it, and the flow on a line all that is
generated. Under a rule, so does their slope in each uncertain entry: T periods hold about T³ terms,
and 1,000 buses 30 million. The product has one key for each slope, whose value is cheap to compute,
and whose terms are written only for the rows that a solver is given.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from rocvx._cvxpy.affine import AffineMap, Terms
from rocvx._cvxpy.nodes import Placeholder
from rocvx.algebra.coefficients import Coefficients
from rocvx.algebra.rows import Rows, compress
from rocvx.cone.memory import require_room

_DENSE_SPEED = 20  # how many times faster than a sparse product BLAS is, for each term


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
        lengths = slopes.matrix(slopes.y.counts.astype(float), self._width)
        cells = sp.csr_array(_times((mixing != 0).astype(float), lengths))
        self.row, self.col = (index.astype(np.int64) for index in cells.nonzero())
        self.lengths = cells.data
        super().__init__(y)

    def get_data(self) -> Any:
        return [self.mixing, self.slopes]

    def shape_from_args(self) -> tuple[int, ...]:
        return (len(self.row),)

    def name(self) -> str:
        return self.args[0].name()

    def numeric(self, values: list) -> np.ndarray:
        return _times(self.mixing, self.slopes.matrix(values[0], self._width))[self.row, self.col]

    def written_out(self, entries: np.ndarray, y: Rows | None = None) -> Rows:
        """Some of the entries, term by term. `y` takes the place of `slopes.y`."""
        rows, row = compress(self.row[entries])
        slopes = self.slopes if y is None else replace(self.slopes, y=y)
        wanted = np.zeros(self._width, dtype=bool)
        wanted[self.col[entries]] = True
        product = slopes.entries(wanted[slopes.col]).premultiply(self.mixing[rows])
        return product.at(row, self.col[entries])

    def graph_implementation(self, arg_objs: list, shape: tuple, data: Any = None) -> tuple:
        whole = self.written_out(np.arange(self.size), Rows.of_keys(np.arange(self.args[0].size)))
        terms = Terms(whole.row, whole.key, whole.weight)
        return AffineMap(self.args, [terms], np.zeros(shape)).graph_implementation(arg_objs, shape)


def _times(left: sp.csr_array, right: sp.csr_array) -> np.ndarray | sp.csr_array:
    """The product, by whichever kind of array is the faster."""
    (height, inner), width = left.shape, right.shape[1]
    terms = int(np.diff(right.indptr)[left.indices].sum())
    require_room(min(height * width, terms))
    if _DENSE_SPEED * terms > height * inner * width:
        return left.toarray() @ right.toarray()
    product = left @ right
    product.sum_duplicates()
    return product
