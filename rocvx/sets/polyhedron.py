"""A set given by linear constraints."""

from __future__ import annotations

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from rocvx.algebra.coefficients import Coefficients
from rocvx.algebra.program import Program
from rocvx.algebra.rows import Rows
from rocvx.errors import SetError
from rocvx.geometry import arguments
from rocvx.geometry.conic_form import ConicForm
from rocvx.geometry.conic_set import ConicSet
from rocvx.labels import Labels


class Polyhedron(ConicSet):
    """A ξ ≤ b and A_eq ξ = b_eq. It may be unbounded. Give None for a pair that is not needed.

    >>> simplex = Polyhedron(-np.eye(3), 0, np.ones((1, 3)), 1)
    >>> round(simplex.support([3, 2, 1]), 6)
    3.0
    """

    def __init__(self, A: Any, b: Any, A_eq: Any = None, b_eq: Any = None) -> None:
        labels = arguments.axis_labels(A, "A", 1) or arguments.axis_labels(A_eq, "A_eq", 1)
        below, equal = _pair(A, b, "A", "b", labels), _pair(A_eq, b_eq, "A_eq", "b_eq", labels)
        widths = {pair[0].shape[1] for pair in (below, equal) if pair}
        if len(widths) != 1:
            raise SetError("Give A, or A_eq, or both with the same number of columns.")
        self._shape, self._labels = (widths.pop(),), labels
        nothing: tuple[np.ndarray, np.ndarray] = np.zeros((0, self._size)), np.zeros(0)
        (self._A, self._b), (self._A_eq, self._b_eq) = below or nothing, equal or nothing
        matrix, limits = np.vstack([self._A_eq, self._A]), np.append(self._b_eq, self._b)
        self._form = ConicForm(
            sp.csr_array(matrix), limits, len(self._b_eq), len(self._b)
        ).balanced()
        self._require_members("no point satisfies A ξ <= b and A_eq ξ = b_eq together")

    def _dualize(self, program: Program, coefficients: Coefficients) -> Rows:
        return self._form.dualize(program, coefficients)

    def _contains(self, points: np.ndarray) -> np.ndarray:
        form = self._form
        excess = points @ form.A.T - form.b
        excess[:, : form.zero] = np.abs(excess[:, : form.zero])
        floor = 1e-10 * min(1.0, np.abs(form.b).max() or 1.0)
        slack = 1e-9 * (np.abs(points) @ abs(form.A).T + np.abs(form.b)) + floor
        return (excess <= slack).all(axis=1)

    def _describe(self, z: cp.Expression) -> list[cp.Constraint]:
        form = self._form
        equal = [form.A[: form.zero] @ z == form.b[: form.zero]] if form.zero else []
        return equal + ([form.A[form.zero :] @ z <= form.b[form.zero :]] if form.nonneg else [])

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
    return array, arguments.entrywise(limits, limits_name, (len(array),), rows)
