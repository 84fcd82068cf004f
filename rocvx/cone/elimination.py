"""Taking out of a program the variables that only restate others.

Over a rotated set a rule's slopes S are tied to W = S B, its slopes along the set's axes, and only
W stands in the cones. With S and those dense equalities, an interior-point method takes up to
seven times as long. So it is given the program in W alone, and S follows from its answer.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from rocvx.cone.program import Answer, ConeProgram

_LEAST_SAVING = 2_000  # entries of the matrix; fewer are not worth the search
_LARGEST_BLOCK = 256  # variables that are tied together; a longer equality sums over many blocks
_WORST_CONDITION = 1e6  # of a block, by which it may magnify the solver's error
_CANCELLED = 1e-11  # of the sum of the sizes of what was added


@dataclass(frozen=True, eq=False)
class Elimination:
    """A smaller `program`, and the way back from its answers to those of the whole one.

    Attributes
    ----------
    rows, columns : ndarray
        The places of the equalities and of the variables that were taken out.
    inverse, ties, b
        Those variables are `inverse @ (b - ties @ x)`, at the smaller program's point x.
    shares : sparse array
        How much of each of those equalities was taken from each row that is left.
    """

    program: ConeProgram
    rows: np.ndarray
    columns: np.ndarray
    inverse: sp.csr_array
    ties: sp.csr_array
    b: np.ndarray
    shares: sp.csr_array

    def restore(self, answer: Answer) -> Answer:
        x, z, slack = answer.x, answer.z, answer.slack
        if x is not None:
            x = _inserted(x, self.columns, self.inverse @ (self.b - self.ties @ x))
        if z is not None:
            z = _inserted(z, self.rows, -(self.shares.T @ z))
        if slack is not None:
            slack = _inserted(slack, self.rows, 0.0)
        return replace(answer, x=x, z=z, slack=slack)


def eliminate(program: ConeProgram) -> Elimination | None:
    """None where there is nothing to take out, or too little would be saved."""
    if (blocks := _blocks(program)) is None:
        return None
    rows, columns, inverse = blocks
    A, b = sp.csr_array(program.A), program.b
    other_rows = np.delete(np.arange(A.shape[0]), rows)
    other_columns = np.delete(np.arange(A.shape[1]), columns)
    ties, rest = A[rows][:, other_columns], A[other_rows]
    uses, kept = rest[:, columns], rest[:, other_columns]
    shares = _pruned(uses @ inverse, abs(uses) @ abs(inverse))
    matrix = _pruned(kept - shares @ ties, abs(kept) + abs(shares) @ abs(ties))
    if matrix.nnz > A.nnz - _LEAST_SAVING:
        return None
    smaller = replace(
        program,
        c=program.c[other_columns],
        A=sp.csc_array(matrix),
        b=b[other_rows] - shares @ b[rows],
        cones=replace(program.cones, zero=program.cones.zero - len(rows)),
        integer=program.integer[other_columns],
        boolean=program.boolean[other_columns],
        P=None if program.P is None else sp.csc_array(program.P[other_columns][:, other_columns]),
    )
    return Elimination(smaller, rows, columns, inverse, ties, b[rows], shares)


def _blocks(program: ConeProgram) -> tuple[np.ndarray, np.ndarray, sp.csr_array] | None:
    """Equalities that fix as many variables with no cost or cone, and the inverse of that part."""
    A, zero = program.A, program.cones.zero
    if zero < 2 or A.nnz < _LEAST_SAVING:
        return None
    is_used = np.bincount(program.column[A.indices >= zero], minlength=A.shape[1]) > 0
    is_used |= (program.c != 0) | program.integer
    if program.P is not None:
        is_used |= np.diff(program.P.indptr) > 0
    columns = np.flatnonzero(~is_used)
    equalities = sp.csr_array(A[:, columns])[:zero]
    if equalities.nnz < _LEAST_SAVING:
        return None
    counts, total = (
        np.diff(equalities.indptr),
        np.bincount(A.indices, minlength=len(program.b))[:zero],
    )
    rows = np.flatnonzero((counts > 0) & (counts < total) & (counts <= _LARGEST_BLOCK))
    equalities = equalities[rows]
    graph = sp.block_array([[None, equalities], [equalities.T, None]])
    count, block = connected_components(graph, directed=False)
    of_row, of_column = block[: len(rows)], block[len(rows) :]
    sides = np.bincount(of_row, minlength=count)
    sides[(sides != np.bincount(of_column, minlength=count)) | (sides > _LARGEST_BLOCK)] = 0
    blocks = []
    for side in np.unique(sides[sides > 1]):
        i, j = (_members(each, sides[each] == side, side) for each in (of_row, of_column))
        cells = equalities[i.ravel()][:, j.ravel()].tocoo()
        squares = np.zeros((len(i), side, side))
        squares[cells.row // side, cells.row % side, cells.col % side] = cells.data
        if (sound := np.linalg.cond(squares) <= _WORST_CONDITION).any():
            each = np.arange(sound.sum() + 1)
            inverse = sp.bsr_array((np.linalg.inv(squares[sound]), each[:-1], each))
            blocks.append((rows[i[sound].ravel()], columns[j[sound].ravel()], inverse))
    if not blocks:
        return None
    all_rows, all_columns, inverses = zip(*blocks, strict=True)
    inverse = sp.csr_array(sp.block_diag(inverses, format="csr"))
    return np.concatenate(all_rows), np.concatenate(all_columns), inverse


def _members(block: np.ndarray, chosen: np.ndarray, side: int) -> np.ndarray:
    """The chosen places, with a line for each block."""
    places = np.flatnonzero(chosen)
    return places[np.argsort(block[places], kind="stable")].reshape(-1, side)


def _pruned(sums: sp.csr_array, sizes: sp.csr_array) -> sp.csr_array:
    """Without the entries that only rounding keeps from zero."""
    return sp.csr_array(sums.multiply(abs(sums) > _CANCELLED * sizes))


def _inserted(values: np.ndarray, places: np.ndarray, more: np.ndarray | float) -> np.ndarray:
    """The vector that has `more` at `places`, and `values` at all others in order."""
    whole = np.empty(len(values) + len(places))
    whole[np.delete(np.arange(len(whole)), places)], whole[places] = values, more
    return whole
