"""Finding rows that are a combination of a few earlier rows, plus a few terms of their own.

The stock of period t is that of period t − 1 plus one period's flows, and a state obeys
x⁺ = Ax + Bu + w. The search reads only the numbers, so it does not matter how the user wrote the
sum. It looks at a sample of the terms and may miss a recurrence, but `remainders` looks at them
all, so a wrong guess costs time and never changes a row.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from rocvx.algebra.coefficients import Coefficients
from rocvx.algebra.rows import ROUNDING, Rows, compress, look_up, or_ones, spans

TERMS_PER_VARIABLE = 4  # a new variable and its equality cost a solver about as much as these

_ORDERS = 1, 2, 3, 4, 5, 6, 8, 10, 12, 16, 20, 24, 32  # how many earlier rows a row may combine
_SUBSET_SAMPLES = 12  # terms of one row that another must hold, to count as holding them all
_SPARE_SAMPLES = 8  # equations beyond twice the unknowns, so that a fit is no accident
_SEARCH_WORK = 40  # comparisons, for each term of the rows
_AMPLIFICATION = 1e3  # growth of an error along a recurrence, against each row's largest weight


class Carried(NamedTuple):
    """The entries of a matrix as multiples of some unknowns z = ties @ z + steps.

    `cells` has one term for each entry, whose key is its place in z.
    """

    cells: Coefficients
    ties: sp.csr_array
    steps: Rows

    @property
    def terms(self) -> int:
        """About what the unknowns cost a solver."""
        return TERMS_PER_VARIABLE * self.steps.size + self.ties.nnz + len(self.steps.row)

    def of(self, z: Rows) -> Coefficients:
        """The matrix, given the unknowns."""
        cells = self.cells
        return Coefficients(
            cells.size, cells.row, cells.col, z.take(cells.y.key).scale(cells.y.weight)
        )


class Recurrence:
    """The rows of a matrix, none of them empty, as `rows = links @ rows + steps`.

    Row i of the given matrix is `sign[i]` times row `place[i]` of `rows`, so that a lower and an
    upper limit on one sum are one row.
    """

    def __init__(self, matrix: sp.csr_array) -> None:
        given, width = Rows.of_matrix(matrix), matrix.shape[1]
        order = np.argsort(given.counts, kind="stable")
        self.sign = np.sign(given.weight[given.starts])
        rows, place = given.scale(self.sign).take(order).distinct()
        self.place, self.rows = place[np.argsort(order)], rows.matrix(width)
        self.links = find_links(rows)
        self.steps = (remainders(rows, self.links) if self.links.nnz else rows).matrix(width)

    @property
    def linked(self) -> np.ndarray:
        """Which of `rows` follow from others, or lead to others."""
        marks = np.diff(self.links.indptr) > 0
        marks[self.links.indices] = True
        return marks

    def times(self, other: Coefficients, wanted: np.ndarray) -> Carried:
        """`rows @ other`, in the `wanted` rows. Those must include all that they follow from."""
        width = int(other.col.max()) + 1
        only = sp.diags_array(wanted.astype(float))
        rows, present = sp.csr_array(only @ self.rows), other.matrix(np.ones(len(other.row)), width)
        sizes, counts = abs(rows) @ present, (rows != 0).astype(float) @ present
        sizes.sort_indices()
        counts.sort_indices()
        row, col = (index.astype(np.int64) for index in sizes.nonzero())
        steps = other.premultiply(only @ self.steps).at(row, col)

        links, places = self.links, np.arange(len(row))
        fan = np.diff(links.indptr)[row]
        cell, picked = np.repeat(places, fan), spans(links.indptr[row], fan)
        earlier, is_filled = look_up(
            row * width + col, links.indices[picked] * np.int64(width) + col[cell]
        )
        cell, earlier, weight = cell[is_filled], earlier[is_filled], links.data[picked[is_filled]]

        # An entry that gains nothing in a step is a multiple of the one before, and needs no
        # unknown. Each pass halves the way back to one that does.
        repeats = (np.bincount(cell, minlength=len(row)) == 1) & (steps.counts == 0)
        root, factor, copied = places.copy(), np.ones(len(row)), repeats[cell]
        root[cell[copied]], factor[cell[copied]] = earlier[copied], weight[copied]
        while repeats[root].any():
            root, factor = root[root], factor * factor[root]

        # In units of its mean weight, an unknown is about as large as the keys that it adds up.
        kept, unit = np.flatnonzero(~repeats), sizes.data / counts.data
        number, factor = (np.cumsum(~repeats) - 1)[root], factor * unit[root]
        cell, earlier, weight = cell[~copied], earlier[~copied], weight[~copied]
        ties = weight * factor[earlier] / unit[cell], (number[cell], number[earlier])
        return Carried(
            Coefficients(len(wanted), row, col, Rows(len(row), places, number, factor)),
            sp.csr_array(ties, (len(kept), len(kept))),
            steps.take(kept).scale(1 / unit[kept]),
        )

    def saving(self, other: Coefficients, carried: Carried, wanted: np.ndarray) -> int:
        """How many terms fewer than the product written out."""
        lengths = other.sum(other.y.counts)
        return int(lengths[self.rows[wanted].indices].sum()) - carried.terms


def find_links(rows: Rows) -> sp.csr_array:
    """A strictly lower triangular matrix L for which `rows − L @ rows` has few terms.

    The rows must be distinct, not empty, and in order of their number of terms.
    """
    earlier = _contained_rows(rows)
    available = np.diff(earlier.indptr)
    codes = rows.row * (span := int(rows.key.max()) + 1) + rows.key
    waiting, links = np.arange(rows.size), [(rows.row[:0], rows.row[:0], np.zeros(0))]
    for order in _ORDERS:
        waiting = waiting[available[waiting] >= order]
        window = earlier.indices[earlier.indptr[waiting + 1, None] - np.arange(order, 0, -1)]
        samples, shared = 2 * order + _SPARE_SAMPLES, rows.counts[window[:, 0]]
        promising = (shared >= samples) & (2 * shared >= rows.counts[waiting])
        waiting, window = waiting[promising], window[promising]
        if not len(waiting):
            break
        keys = _sample(rows, window[:, 0], samples)
        wanted = np.column_stack([window, waiting])[:, None, :] * span + keys[:, :, None]
        place, present = look_up(codes, wanted)
        weights, fits = _fit(rows.weight[place] * present)
        links.append((np.repeat(waiting[fits], order), window[fits].ravel(), weights[fits].ravel()))
        waiting = waiting[~fits]
    row, col, weight = map(np.concatenate, zip(*links, strict=True))
    return _stable(sp.csr_array((weight, (row, col)), (rows.size, rows.size)), rows.largest)


def remainders(rows: Rows, links: sp.csr_array) -> Rows:
    """`rows − links @ rows`, without the terms that only rounding leaves."""
    matrix = rows.matrix(int(rows.key.max()) + 1)
    difference = sp.eye_array(rows.size, format="csr") - links
    left = difference @ matrix
    if (links.data != 1).any() or (np.diff(links.indptr) > 1).any() or 4 * left.nnz > matrix.nnz:
        left = left.multiply(abs(left) > ROUNDING * (abs(difference) @ abs(matrix)))
    return Rows.of_matrix(left)


def _sample(rows: Rows, which: np.ndarray, count: int) -> np.ndarray:
    """The keys of `count` terms of each chosen row, from its first to its last."""
    # Uneven steps, since even ones could meet the same input or factory every time.
    shares = np.append(np.arange(count - 1) * (5**0.5 - 1) / 2 % 1, 1.0)
    offsets = np.rint((rows.counts[which, None] - 1) * shares).astype(np.int64)
    return rows.key[rows.starts[which, None] + offsets]


def _contained_rows(rows: Rows) -> sp.csr_array:
    """Marks, for each row, the shorter rows whose keys it seems to hold."""
    size = rows.size
    keys, column = compress(_sample(rows, np.arange(size), _SUBSET_SAMPLES).ravel())
    place, sampled = look_up(keys, rows.key)
    holders = rows.row[sampled], place[sampled]
    if np.bincount(holders[1])[column].sum() > _SEARCH_WORK * len(rows.row):
        return sp.csr_array((size, size))
    held = sp.csr_array((np.ones(len(holders[0])), holders), (size, len(keys)))
    owners = np.repeat(np.arange(size), _SUBSET_SAMPLES)
    asked = sp.csr_array((np.ones(len(column)), (column, owners)), (len(keys), size))
    met = sp.coo_array(held @ asked)
    whole = (met.data == _SUBSET_SAMPLES) & (rows.counts[met.col] < rows.counts[met.row])
    marks = sp.csr_array((met.data[whole], (met.row[whole], met.col[whole])), (size, size))
    marks.sort_indices()
    return marks


def _fit(tables: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each table, the mix of its other columns nearest its last, and whether that is exact."""
    units = or_ones(np.abs(tables).max(axis=1, keepdims=True))
    tables = tables / units
    tables /= or_ones(np.abs(tables).max(axis=2, keepdims=True))
    given, target = tables[..., :-1], tables[..., -1:]
    inverse = np.linalg.pinv(given, rcond=ROUNDING)
    mix = inverse @ target
    mix += inverse @ (target - given @ mix)
    mix[np.abs(mix) < ROUNDING] = 0.0
    sizes = np.abs(given) @ np.abs(mix) + np.abs(target)
    fits = (np.abs(target - given @ mix) <= ROUNDING * sizes).all(axis=(1, 2))
    weights = mix[..., 0] * units[:, 0, -1:] / units[:, 0, :-1]
    whole = np.rint(weights)  # a plain sum then cancels to the last bit
    return np.where(np.abs(weights - whole) <= ROUNDING / 10 * np.abs(whole), whole, weights), fits


def _stable(links: sp.csr_array, units: np.ndarray) -> sp.csr_array:
    """`links`, cut wherever they would blow up a solver's small error in each equation."""
    errors = np.random.default_rng(0).choice([-1.0, 1.0], (len(units), 4))
    errors[:, 0] = 1.0
    errors *= units[:, None]
    for row in np.flatnonzero(np.diff(links.indptr)):
        span = slice(links.indptr[row], links.indptr[row + 1])
        inherited = links.data[span] @ errors[links.indices[span]]
        if np.abs(inherited).max() > _AMPLIFICATION * units[row]:
            links.data[span] = 0.0
        else:
            errors[row] += inherited
    links.eliminate_zeros()
    return links
