"""A whole affine map as one node.

Written with CVXPY's operators, `A @ x + B @ y + b` is eight nodes. Building and checking them is
most of the cost of a short robust row, and CVXPY copies each of them again when it compiles.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from rocvx._cvxpy.private import AffAtom, lin_utils, relies_on

_DENSE_CELLS = 64  # up to here SciPy's overhead outweighs the zeros


class Terms(NamedTuple):
    """Entry `row[e]` holds `weight[e]` times entry `column[e]` of one vector."""

    row: np.ndarray
    column: np.ndarray
    weight: np.ndarray


class AffineMap(AffAtom):
    """`offset`, plus some terms of each of several affine vectors, in the shape of `offset`."""

    def __init__(
        self, vectors: list[cp.Expression], terms: list[Terms], offset: np.ndarray
    ) -> None:
        self._terms, self._offset = terms, offset
        super().__init__(*vectors)

    @property
    def counts(self) -> list[int]:
        """The number of terms of each vector."""
        return [len(terms.row) for terms in self._terms]

    def get_data(self) -> Any:
        # CVXPY takes two nodes to be the same if their arguments and their data are.
        return [self._terms, self._offset]

    def name(self) -> str:
        return f"affine({', '.join(arg.name() for arg in self.args)})"

    def copy(self, args: list | None = None, id_objects: dict | None = None) -> AffineMap:
        return AffineMap(args or self.args, self._terms, self._offset)

    def shape_from_args(self) -> tuple[int, ...]:
        return self._offset.shape

    def sign_from_args(self) -> tuple[bool, bool]:
        nonneg, nonpos = bool((self._offset >= 0).all()), bool((self._offset <= 0).all())
        for i, arg in enumerate(self.args):
            if not (nonneg or nonpos):
                break
            rises, falls, above, below = (
                self.is_incr(i),
                self.is_decr(i),
                arg.is_nonneg(),
                arg.is_nonpos(),
            )
            nonneg &= (rises and above) or (falls and below)
            nonpos &= (rises and below) or (falls and above)
        return nonneg, nonpos

    def is_incr(self, idx: int) -> bool:
        return bool((self._terms[idx].weight >= 0).all())

    def is_decr(self, idx: int) -> bool:
        return bool((self._terms[idx].weight <= 0).all())

    def is_complex(self) -> bool:
        return False

    def numeric(self, values: list) -> np.ndarray:
        total = self._offset.flatten()
        for (row, column, weight), value in zip(self._terms, values, strict=True):
            total += np.bincount(row, weight * np.ravel(value)[column], minlength=total.size)
        return total.reshape(self.shape)

    def graph_implementation(self, arg_objs: list, shape: tuple, data: Any = None) -> tuple:
        size, pairs = self._offset.size, zip(self._terms, arg_objs, strict=True)
        parts = [_product(terms, vector, size) for terms, vector in pairs]
        if self._offset.any():
            parts.append(lin_utils.create_const(self._offset.ravel(), (size,)))
        total = lin_utils.sum_expr(parts) if len(parts) > 1 else parts[0]
        return (total if shape else lin_utils.reshape(total, shape)), []


def _product(terms: Terms, vector: Any, size: int) -> Any:
    row, column, weight = terms
    first, width = int(column.min()), int(np.ptp(column)) + 1
    if 4 * width <= vector.shape[0]:  # a sparse matrix costs memory for every column
        vector = lin_utils.index(vector, (width,), (slice(first, first + width, 1),))
        column = column - first
    shape = size, vector.shape[0]
    if size * shape[1] > _DENSE_CELLS:
        matrix = lin_utils.create_const(sp.csc_array((weight, (row, column)), shape), shape, True)
    else:
        cells = np.zeros(shape)
        cells[row, column] = weight
        matrix = lin_utils.create_const(cells, shape)
    return lin_utils.mul_expr(matrix, vector, (size,))


@relies_on("the functions of lin_utils")
def _builds() -> bool:
    terms = Terms(np.array([0]), np.array([5]), np.array([2.0]))
    return AffineMap([cp.Variable(8)], [terms], np.ones(())).canonical_form[0].shape == ()
