"""A conic form in coordinates of its own size."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from rocvx.sets.conic.form import ConicForm, largest, row_of_entries
from rocvx.sets.conic.presolve import simplified


@dataclass(frozen=True, eq=False)
class Normalized:
    """`form`, with w = origin + unit * v for a v of order one. A fixed column has unit 0.

    Every w of the form lies between `low` and `high`, which may be infinite.
    """

    form: ConicForm
    origin: np.ndarray
    unit: np.ndarray
    low: np.ndarray
    high: np.ndarray

    @cached_property
    def row_sizes(self) -> np.ndarray:
        """What to divide each row of `form.matrix` by, so that it is of order one in v."""
        form, matrix, count = self.form, self.form.matrix, len(self.form.b)
        terms = np.abs(matrix.data) * self.unit[matrix.indices]
        sizes, slack = largest(row_of_entries(matrix), terms, matrix.shape[0]), np.abs(self._slack)
        sizes = np.where((sizes == 0) | (np.arange(len(sizes)) >= count), sizes + slack, sizes)
        sizes[sizes == 0] = 1.0
        return (
            sizes
            if form.is_polyhedral
            else np.append(sizes[:count], form.cones.sizes(sizes[count:]))
        )

    @cached_property
    def _slack(self) -> np.ndarray:
        return self.form.slack(self.origin)

    @cached_property
    def scaled(self) -> ConicForm:
        """The form that v meets."""
        matrix = self.form.matrix
        weights = matrix.data * self.unit[matrix.indices] / self.row_sizes[row_of_entries(matrix)]
        matrix = sp.csr_array((weights, matrix.indices, matrix.indptr), matrix.shape, copy=True)
        matrix.eliminate_zeros()
        moved = self.form.with_matrix(matrix, self._slack / self.row_sizes)
        return replace(
            moved, lower=self.inward(self.form.lower), upper=self.inward(self.form.upper)
        )

    def inward(self, w: np.ndarray) -> np.ndarray:
        """The v of a point w, or of its first entries; 0 for a fixed column."""
        origin, unit = self.origin[: w.shape[-1]], self.unit[: w.shape[-1]]
        return np.divide(w - origin, unit, np.zeros(w.shape), where=unit > 0)

    def outward(self, v: np.ndarray) -> np.ndarray:
        """The set's own entries at v. A solver may overstep a bound by a hair, which is undone."""
        own = slice(self.form.size)
        point = self.origin[own] + self.unit[own] * v[..., own]
        return point.clip(self.form.lower[own], self.form.upper[own])


def as_given(form: ConicForm) -> Normalized:
    """A form whose numbers are of order one already."""
    form = simplified(form)
    return Normalized(form, np.zeros(form.width), np.ones(form.width), form.lower, form.upper)
