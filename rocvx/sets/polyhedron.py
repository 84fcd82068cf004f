"""A set given by linear constraints."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from rocvx.errors import EmptySetError, SetError
from rocvx.sets import arguments
from rocvx.sets.conic.base import ConicSet
from rocvx.sets.conic.form import ConicForm
from rocvx.tables.labels import Labels


class Polyhedron(ConicSet):
    """The vectors ξ with A ξ ≤ b and A_eq ξ = b_eq. The set may be unbounded.

    Parameters
    ----------
    A : array_like, DataFrame or sparse matrix, optional
        A row for each inequality, and a column for each entry. A DataFrame's columns label the set.
    b : float, array_like or Series, optional
        The limit of each inequality. A limit of 1e20 or more, or `inf`, counts as none.
    A_eq, b_eq : optional
        The same for equalities. Either pair may be left out.

    Raises
    ------
    SetError
        If the arguments do not match in shape or labels, or no point meets them all.

    Examples
    --------
    >>> simplex = Polyhedron(-np.eye(3), 0, np.ones((1, 3)), 1)
    >>> round(simplex.support([3, 2, 1]), 6)
    3.0
    """

    def __init__(self, A: Any = None, b: Any = None, A_eq: Any = None, b_eq: Any = None) -> None:
        labels = arguments.axis_labels(A, "A", 1) or arguments.axis_labels(A_eq, "A_eq", 1)
        below, equal = _pair(A, b, "A", "b", labels), _pair(A_eq, b_eq, "A_eq", "b_eq", labels)
        widths = {pair[0].shape[1] for pair in (below, equal) if pair}
        if len(widths) != 1:
            raise SetError("Give A, or A_eq, or both with the same number of columns.")
        self._shape, self._labels = (widths.pop(),), labels
        nothing: tuple[np.ndarray, np.ndarray] = np.zeros((0, self._size)), np.zeros(0)
        (self._A, self._b), (self._A_eq, self._b_eq) = below or nothing, equal or nothing
        matrix, limits = np.vstack([self._A_eq, self._A]), np.append(self._b_eq, self._b)
        form = ConicForm.linear(
            sp.csr_array(matrix), limits, np.arange(len(limits)) < len(self._b_eq)
        )
        self._hold(form, "no point satisfies A ξ <= b and A_eq ξ = b_eq together")

    def _details(self) -> dict[str, Any]:
        pairs = {"A": self._A, "b": self._b, "A_eq": self._A_eq, "b_eq": self._b_eq}
        return {name: value for name, value in pairs.items() if value.size}


def _pair(
    matrix: Any, limits: Any, name: str, limits_name: str, labels: Labels
) -> tuple[np.ndarray, np.ndarray] | None:
    if matrix is None and limits is None:
        return None
    if matrix is None or limits is None:
        raise SetError(f"{name} and {limits_name} must be given together.")
    if np.ndim(matrix) == 1 and hasattr(matrix, "to_frame"):
        matrix = matrix.to_frame().T
    if np.ndim(matrix) == 2 and np.shape(matrix)[0] == 0 == np.size(limits):
        return np.zeros(np.shape(matrix)), np.zeros(0)
    array = np.atleast_2d(arguments.matrix(matrix, name, labels, by=(1,)))
    if array.ndim != 2:
        raise SetError(f"{name} must be a matrix; it has shape {array.shape}.")
    rows = arguments.axis_labels(matrix, name, 0) if hasattr(limits, "axes") else ()
    sides = arguments.entrywise(limits, limits_name, (len(array),), rows, infinite=name == "A")
    if np.isneginf(sides).any():
        raise EmptySetError(f"The set is empty: {limits_name} holds -inf.")
    return array[np.isfinite(sides)], sides[np.isfinite(sides)]
