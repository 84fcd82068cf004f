"""What the keys of a parsed form mean, and which uncertain entries its rows depend on.

A form is a `Rows` whose key packs two numbers: an entry of a *term* (an uncertain array, or an
expression that is not affine in one) and an entry of a *source* (a certain expression). The key
stands for their product, and 0 in either half stands for the number 1.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from enum import Enum, auto

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from rocvx._cvxpy.nodes import Atom
from rocvx.algebra.coefficients import Coefficients
from rocvx.algebra.rows import Rows, compress, run_starts
from rocvx.algebra.sources import Blocks, Sources

SHIFT = 32
SOURCE = (1 << SHIFT) - 1


class Kind(Enum):
    UNCERTAIN = auto()
    EXTREME = auto()  # curvature * the largest piece
    SQUARE = auto()  # the square of the one piece
    LENGTH = auto()  # the Euclidean length of the pieces
    COVARIANCE = auto()  # vᵀSv, where the pieces are a certain v and then an uncertain S
    DEFERRED = auto()  # resolved once the sets are known
    RULE = auto()  # affine, and kept whole only until its form is finished
    OTHER = auto()


@dataclass(eq=False)
class Term:
    """An `Uncertain`, or a sub-expression that is not affine in one.

    Entry i depends on `width` consecutive rows of `pieces`. Width 0 means on all of them.
    `inputs` holds the forms of the expression's arguments, and `origin` is what the user wrote.
    `Symbols.add` gives it the number `start` of its first entry, and the `children` in its pieces.
    """

    expression: cp.Expression
    kind: Kind
    pieces: Rows = field(default_factory=lambda: Rows.zeros(0))
    width: int = 0
    inputs: list[Rows] = field(default_factory=list)
    origin: cp.Expression = None  # type: ignore[assignment]
    curvature: int = 1
    fault: str = ""
    start: int = 0
    children: Sequence[Term] = ()

    def __post_init__(self) -> None:
        if self.origin is None:
            self.origin = self.expression

    @property
    def atom(self) -> Atom:
        """The expression of a term that is not an `Uncertain` itself."""
        assert isinstance(self.expression, Atom)
        return self.expression

    def located(self, form: Rows) -> tuple[np.ndarray, np.ndarray]:
        """For each key of a form: whether it holds this term, and if so which entry."""
        entry = (form.key >> SHIFT) - self.start
        return (entry >= 0) & (entry < self.expression.size), entry


class Symbols:
    """The terms and sources of the forms from one parser."""

    def __init__(self) -> None:
        self.sources = Sources()
        self.terms: Blocks[Term] = Blocks()
        self.has_rules = False

    def fork(self) -> Symbols:
        """A copy whose sources can grow on their own."""
        other = Symbols()
        other.sources, other.terms = self.sources.fork(), self.terms
        other.has_rules = self.has_rules
        return other

    def add(self, term: Term) -> Term:
        self.has_rules |= term.kind is Kind.RULE
        term.children = self.outermost(term.pieces) if term.pieces.size else ()
        term.start = self.terms.append(term, term.expression.size)
        return term

    def split(self, form: Rows) -> Iterator[tuple[Term, np.ndarray, np.ndarray]]:
        """For each term in a form: the term, where it stands, and which of its entries."""
        return self.terms.split(form.key >> SHIFT)

    def outermost(self, form: Rows) -> list[Term]:
        """The terms that stand in a form itself."""
        return self.terms.present(form.key >> SHIFT)

    def curved(self, form: Rows) -> list[Term]:
        """The terms of a form that are not affine in the uncertainty."""
        affine = Kind.UNCERTAIN, Kind.RULE
        if len(form.key) > len(self.terms.items) and all(
            term.kind in affine for term in self.terms.items
        ):
            return []  # quicker to tell from the terms than from a long form
        return [term for term in self.outermost(form) if term.kind not in affine]

    def rules(self, form: Rows) -> list[tuple[Term, np.ndarray, np.ndarray]]:
        """`split`, for the whole rules alone."""
        uses = self.split(form) if self.has_rules else ()
        return [use for use in uses if use[0].kind is Kind.RULE]

    def beneath(self, terms: list[Term]) -> list[Term]:
        """These terms and all that they depend on, innermost first."""
        reached, waiting = set(terms), list(terms)
        while waiting:
            new = set(waiting.pop().children) - reached
            reached |= new
            waiting += new
        return sorted(reached, key=lambda term: term.start)

    def within(self, form: Rows) -> list[Term]:
        """The terms of a form, at any depth, innermost first."""
        return self.beneath(self.outermost(form))

    def under_curved(self, form: Rows) -> list[Term]:
        """The curved terms of a form, and all that they depend on, innermost first."""
        return self.beneath(self.curved(form))

    def uncertains(self, terms: list[Term]) -> list[cp.Expression]:
        return [term.expression for term in self.beneath(terms) if term.kind is Kind.UNCERTAIN]

    def leaves(self, form: Rows) -> list[Term]:
        """The terms of the `Uncertain`s that a form depends on, at any depth."""
        return [term for term in self.within(form) if term.kind is Kind.UNCERTAIN]

    def signs(self, form: Rows) -> np.ndarray:
        """The sign of each weight times its source; 0 where the source has no known sign."""
        return np.sign(form.weight) * self.sources.signs(form.key & SOURCE)

    def has_variables(self, form: Rows) -> bool:
        """Whether a form holds variables, outside its terms."""
        return bool(self.sources.have_variables(form.key & SOURCE).any())

    def has_inner_sources(self, form: Rows) -> bool:
        """Whether the arguments of a curved term hold variables or Parameters, at any depth."""
        return any((term.pieces.key & SOURCE).any() for term in self.under_curved(form))

    def coefficients(self, form: Rows) -> Iterator[tuple[Term, np.ndarray, Coefficients]]:
        """For each term in a form: the term, the rows that hold it, and its coefficients there."""
        for term, where, col in self.split(form):
            uses = form if len(where) == len(form.row) else form.terms(where)
            first = run_starts(uses.row, col)
            y = Rows(int(first.sum()), np.cumsum(first) - 1, uses.key & SOURCE, uses.weight)
            rows, row = compress(uses.row[first])
            yield term, rows, Coefficients(len(rows), row, col[first], y)


def entries(term: Term, places: np.ndarray | None = None) -> Rows:
    """The form of a term itself, or of some of its entries."""
    places = np.arange(term.expression.size) if places is None else places
    return Rows.of_keys((term.start + places) << SHIFT)


def vector_and_matrix(term: Term) -> tuple[Rows, Rows]:
    """v, and the symmetric part of S, of a term vᵀSv."""
    side = math.isqrt(term.pieces.size)
    cells = side + np.arange(side * side).reshape(side, side)
    matrix = (term.pieces.take(cells) + term.pieces.take(cells.T)).scale(0.5)
    return term.pieces.take(np.arange(side)), matrix


def certain_part(form: Rows) -> Rows:
    return form.terms(form.key <= SOURCE)


def uncertain_part(form: Rows) -> Rows:
    return form.terms(form.key > SOURCE)


def dependence(symbols: Symbols, form: Rows, target: Term) -> sp.csr_array:
    """Which entries of the `Uncertain` `target` each row of the form depends on."""
    size = target.expression.size
    return joint_dependence(symbols, form, {target: np.arange(size)}, size)


def joint_dependence(
    symbols: Symbols, form: Rows, columns: Mapping[Term, np.ndarray], width: int
) -> sp.csr_array:
    """`dependence` for several `Uncertain`s, with the column that stands for each entry."""
    known = {term: Rows.of_keys(column) for term, column in columns.items()}

    def held_by(rows: Rows) -> Rows:
        """With a key for each column."""
        cells = [np.zeros((2, 0), dtype=np.int64)]
        for term, where, entry in symbols.split(rows):
            if term in known:
                held = known[term].take(entry if term.width or term in columns else 0 * entry)
                cells.append(np.array([rows.row[where][held.row], held.key]))
        row, col = np.hstack(cells)
        return Rows.build(rows.size, row, col, np.ones(len(row)))

    for term in symbols.under_curved(form):
        if term.kind is not Kind.UNCERTAIN:
            pieces, run = term.pieces, term.width or max(term.pieces.size, 1)
            count = term.expression.size if term.width else 1
            known[term] = held_by(Rows(count, pieces.row // run, pieces.key, pieces.weight))
    marks = held_by(form).matrix(width)
    marks.data[:] = 1.0
    return marks


def group_terms(
    symbols: Symbols, form: Rows, columns: Mapping[Term, np.ndarray], width: int
) -> tuple[Rows, np.ndarray]:
    """Each row as a sum of groups of terms, so that no two groups depend on one column.

    `columns` is as in `joint_dependence`: entries that share a column never part. Returns a row
    for each group, and in rising order the row of `form` that it belongs to.
    """
    count = len(form.row)
    singly = Rows(count, np.arange(count), form.key, form.weight)
    held = joint_dependence(symbols, singly, columns, width).tocoo()
    cells, cell = compress(form.row[held.row] * width + held.col)
    side = count + len(cells)
    links = sp.csr_array((held.data, (held.row, count + cell)), (side, side))
    label = connected_components(links, directed=False)[1][:count]
    names, group = compress(form.row * side + label)
    return Rows.build(len(names), group, form.key, form.weight), names // side
