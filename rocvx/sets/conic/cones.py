"""The curved cones of a conic form."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from rocvx.algebra.rows import spans


def triangle(side: int) -> tuple[np.ndarray, np.ndarray]:
    """Each entry's place in SCS's scaled triangle of a symmetric matrix, and its weight."""
    place = np.zeros((side, side), dtype=int)
    upper = np.triu_indices(side)
    place[upper] = place.T[upper] = np.arange(len(upper[0]))
    return place.ravel(), np.where(np.eye(side), 1.0, 0.5**0.5).ravel()


@dataclass(frozen=True)
class Cones:
    """A product of cones, in SCS's order. The first row of a second-order cone is its head."""

    second_order: tuple[int, ...] = ()
    semidefinite: tuple[int, ...] = ()
    exponential: int = 0
    power: tuple[float, ...] = ()

    def __add__(self, other: Cones) -> Cones:
        return Cones(
            self.second_order + other.second_order,
            self.semidefinite + other.semidefinite,
            self.exponential + other.exponential,
            self.power + other.power,
        )

    @cached_property
    def kinds(self) -> np.ndarray:
        """For each row, 0 to 3 in the order of the fields."""
        cells = sum(side * (side + 1) // 2 for side in self.semidefinite)
        counts = sum(self.second_order), cells, 3 * self.exponential, 3 * len(self.power)
        return np.repeat(np.arange(4), counts)

    @cached_property
    def heads(self) -> np.ndarray:
        sizes = np.array(self.second_order, dtype=np.int64)
        return np.cumsum(sizes) - sizes

    def triples(self, kind: int) -> np.ndarray:
        """The three rows of each exponential (2) or power (3) cone, a cone to a column."""
        return np.flatnonzero(self.kinds == kind).reshape(-1, 3).T

    def matrices(self) -> list[np.ndarray]:
        """For each semidefinite cone, the row of each entry of its matrix."""
        at, found = sum(self.second_order), []
        for side in self.semidefinite:
            found.append(at + triangle(side)[0].reshape(side, side))
            at += side * (side + 1) // 2
        return found

    @cached_property
    def means(self) -> sp.csr_array:
        """Row i of a member is at most about the geometric mean of the rows, weighted by row i.

        Dividing each row by such a mean of any positive numbers maps the cones onto themselves.
        """
        sizes = np.array(self.second_order, dtype=np.int64)
        parts = [(spans(self.heads, sizes), np.repeat(self.heads, sizes), 1.0)]
        for rows in self.matrices():
            upper = np.triu_indices(len(rows))
            parts += [(rows[upper], np.diag(rows)[end], 0.5) for end in upper]
        triples = self.triples(2)
        parts += [(own, triples[lead], 0.5) for own in triples for lead in (1, 2)]
        (x, y, z), share = self.triples(3), np.array(self.power)
        parts += [(x, x, 1.0), (y, y, 1.0), (z, x, share), (z, y, 1 - share)]  # type: ignore[list-item]
        weight = np.concatenate([np.broadcast_to(part[2], len(part[0])) for part in parts])
        row, column = (np.concatenate([part[i] for part in parts]) for i in (0, 1))
        return sp.csr_array((weight, (row, column)), shape=(len(self.kinds),) * 2)

    def sizes(self, own: np.ndarray) -> np.ndarray:
        """The size of each row, from the positive (or unknown, NaN) size of each on its own."""
        return np.exp(self.means @ np.log(own))

    @cached_property
    def relaxation(self) -> sp.csr_array:
        """A matrix R with R s >= 0 for every member s."""
        identity = sp.eye_array(len(self.kinds), format="csr")
        x, y, z = (identity[rows] for rows in self.triples(2))
        others = self.kinds != 2
        slack = sp.diags_array(np.where(self.kinds == 1, 2**0.5, 1.0)) @ self.means
        leads = identity[others & (self.means.diagonal() == 1)]
        rest = others & (self.means.diagonal() < 1)
        parts = leads, (slack - identity)[rest], (slack + identity)[rest], y, z, z - y - x
        return sp.csr_array(sp.vstack(parts))
