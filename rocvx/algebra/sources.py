"""The certain CVXPY expressions that the keys of a `Rows` refer to."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Generic, TypeVar

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from rocvx._cvxpy.affine import AffineMap, Terms
from rocvx._cvxpy.nodes import rule_for
from rocvx._cvxpy.printing import quote
from rocvx._cvxpy.trees import children, dense_value, shield
from rocvx.algebra.rows import Rows, compress
from rocvx.algebra.slopes import RowSlopes
from rocvx.errors import RocvxError, UnsupportedError

Item = TypeVar("Item")

_FEW_SOURCES = 4  # more are stacked into one vector, since CVXPY pays for each product
_TINY = 64  # cells of a matrix; up to here, SciPy's overhead would be most of a row's cost
_KEEP_SIGNS = dict.fromkeys(
    ["multiply", "index", "special_index", "reshape", "promote", "wrap"], True
)
_UNSOLVED = "solve the model first, and if it is infeasible see rx.diagnose"


class Blocks(Generic[Item]):
    """Gives each item a run of numbers. Number 0 belongs to no item."""

    def __init__(self) -> None:
        self.items: list[Item] = []
        self.end = 1
        self._starts = np.zeros(8, dtype=np.int64)

    def append(self, item: Item, size: int) -> int:
        """Add an item, and return its first number."""
        if len(self.items) == len(self._starts):
            self._starts = np.resize(self._starts, 2 * len(self.items))
        start = self._starts[len(self.items)] = self.end
        self.items.append(item)
        self.end += size
        return start

    @property
    def starts(self) -> np.ndarray:
        return self._starts[: len(self.items)]

    def locate(self, numbers: np.ndarray) -> np.ndarray:
        """The position in `items` of each number's owner; -1 for number 0."""
        return np.searchsorted(self.starts, numbers, side="right") - 1

    def present(self, numbers: np.ndarray) -> list[Item]:
        """The items that own some of these numbers, in order."""
        return [self.items[i - 1] for i in compress(self.locate(numbers) + 1)[0] if i]

    def split(self, numbers: np.ndarray) -> Iterator[tuple[Item, np.ndarray, np.ndarray]]:
        """For each item present: the item, where its numbers stand, and their offsets within it."""
        where = np.flatnonzero(numbers)
        if not len(where):
            return
        present = numbers[where]
        first, last = self.locate(np.array([present.min(), present.max()]))
        if first == last:
            yield self.items[first], where, present - self.starts[first]
            return
        owner = self.locate(present)
        order = np.argsort(owner, kind="stable")
        owner, where = owner[order], where[order]
        offsets = present[order] - self._starts[owner]
        ends = np.flatnonzero(owner[1:] != owner[:-1]) + 1
        for start, end in pairwise([0, *ends.tolist(), len(owner)]):
            yield self.items[owner[start]], where[start:end], offsets[start:end]


@dataclass(eq=False)
class Source:
    """A variable, a parameter, or a certain sub-expression that is kept whole."""

    expression: cp.Expression
    start: int

    @cached_property
    def vector(self) -> cp.Expression:
        """The entries in key order, which is CVXPY's own column order."""
        safe = self.expression if self.is_affine else shield(self.expression)
        # An expression with labels would match them in our own arithmetic.
        is_plain = safe.ndim == 1 and not hasattr(safe, "_labels")
        return safe if is_plain else cp.reshape(safe, (safe.size,), order="F")

    @cached_property
    def is_affine(self) -> bool:
        return isinstance(self.expression, cp.Variable) or self.expression.is_affine()

    @cached_property
    def has_variables(self) -> bool:
        return bool(self.expression.variables())

    @cached_property
    def has_parameters(self) -> bool:
        return bool(self.expression.parameters())

    @cached_property
    def sign(self) -> int:
        """1 or -1 where every entry is known to keep that sign, else 0."""
        return _sign(self.expression)

    def value(self) -> np.ndarray:
        """The current value of the entries, in key order."""
        value = dense_value(self.expression)
        if value is None:
            remedy = _UNSOLVED if self.has_variables else "give it one"
            raise RocvxError(f"`{quote(self.expression)}` has no value: {remedy}.")
        return value.ravel(order="F")


def _sign(node: cp.Expression) -> int:
    """CVXPY's own sign overlooks a variable's bounds, also where they are picked or multiplied."""
    lower, upper = getattr(node, "bounds", None) or (None, None)
    if node.is_nonneg() or getattr(node, "attributes", {}).get("boolean") is True or _all(lower, 1):
        return 1
    if node.is_nonpos() or _all(upper, -1):
        return -1
    return math.prod(map(_sign, children(node))) if rule_for(node, _KEEP_SIGNS) else 0


def _all(bound: object, sign: int) -> bool:
    return isinstance(bound, np.ndarray | float | int) and bool(np.all(sign * bound >= 0))


class Sources(Blocks[Source]):
    """Gives a key to every entry of every source, and turns `Rows` back into CVXPY."""

    def __init__(self) -> None:
        super().__init__()
        self._known: dict[cp.Expression, Source] = {}
        self.has_nonlinear = self.has_products = False

    def fork(self) -> Sources:
        """A copy that can grow on its own."""
        other = Sources()
        other.items, other._known = list(self.items), dict(self._known)
        other.end, other._starts = self.end, self._starts.copy()
        other.has_nonlinear, other.has_products = self.has_nonlinear, self.has_products
        return other

    def register(self, expression: cp.Expression) -> Source:
        if expression not in self._known:
            self._known[expression] = Source(expression, self.end)
            self.append(self._known[expression], expression.size)
            self.has_nonlinear |= not self._known[expression].is_affine
            self.has_products |= isinstance(expression, RowSlopes)
        return self._known[expression]

    def rows(self, expression: cp.Expression) -> Rows:
        """The entries of `expression`, row by row, each as its own key."""
        start = self.register(expression).start
        keys = np.arange(start, start + expression.size)
        return Rows.of_keys(keys.reshape(expression.shape, order="F").ravel())

    def products(self, rows: Rows) -> Iterator[tuple[RowSlopes, np.ndarray, np.ndarray]]:
        """For each product in `rows`: the product, where it stands, and which of its entries."""
        for source, where, entries in list(self.split(rows.key)) if self.has_products else ():
            if isinstance(source.expression, RowSlopes):
                yield source.expression, where, entries

    def lengths(self, rows: Rows) -> np.ndarray:
        """About how many terms each row has once its products are written out."""
        terms = np.ones(len(rows.row))
        for product, where, entries in self.products(rows):
            terms[where] = product.lengths[entries]
        return np.bincount(rows.row, terms, rows.size)

    def describe(self, keys: np.ndarray, trait: Callable[[Source], int], one: int) -> np.ndarray:
        """A trait of each key's source; `one` is the answer for the number 1."""
        answer = np.full(len(keys), one, dtype=np.int8)
        for source, where, _ in self.split(keys):
            answer[where] = trait(source)
        return answer

    def signs(self, keys: np.ndarray) -> np.ndarray:
        return self.describe(keys, lambda source: source.sign, 1)

    def are_affine(self, keys: np.ndarray) -> np.ndarray:
        """Which keys are affine in the variables."""
        if not self.has_nonlinear:
            return np.ones(len(keys), dtype=bool)
        return self.describe(keys, lambda source: source.is_affine, 1) > 0

    def have_variables(self, keys: np.ndarray) -> np.ndarray:
        """Which keys depend on a variable."""
        return self.describe(keys, lambda source: source.has_variables, 0) > 0

    def values(self) -> np.ndarray:
        """The current value of every key."""
        return np.concatenate([np.ones(1), *(source.value() for source in self.items)])

    def require_convex(self, rows: Rows) -> None:
        """Refuse rows that are not convex in the variables."""
        for source, where, _ in self.split(rows.key) if self.has_nonlinear else ():
            term, weight = source.expression, rows.weight[where]
            if source.is_affine or (term.is_convex() and (weight > 0).all()):
                continue
            if not (term.is_concave() and (weight < 0).all()):
                raise UnsupportedError(
                    f"`{quote(term)}` is not convex in the variables where it stands, so the model "
                    "breaks CVXPY's DCP rules even without uncertainty. Rewrite that term."
                )

    def expression(self, rows: Rows) -> cp.Expression:
        """`rows` as a CVXPY vector: one node for the affine sources, and products for others."""
        constant = rows.constants
        vectors, maps, groups = [], [], defaultdict(list)
        for source, where, used in self.split(rows.key):
            if source.is_affine and not source.has_parameters:
                vectors.append(source.vector)
                maps.append(Terms(rows.row[where], used, rows.weight[where]))
            else:
                groups[source.expression.curvature].append((source, where, used))
        if len(vectors) > _FEW_SOURCES:
            vectors, maps = [cp.hstack(vectors)], [_joined(maps, vectors)]
        terms: list[cp.Expression] = [AffineMap(vectors, maps, constant)] if vectors else []
        for parts in groups.values():
            for batch in [[part] for part in parts] if len(parts) <= _FEW_SOURCES else [parts]:
                terms.append(_product(rows, batch))
        if not vectors and (constant.any() or not terms):
            terms.append(cp.Constant(constant))
        return sum(terms[1:], terms[0])


def _joined(maps: list[Terms], vectors: list[cp.Expression]) -> Terms:
    """The same terms, of the vectors stacked."""
    shifts = np.cumsum([0, *(vector.size for vector in vectors[:-1])])
    moved = (m._replace(column=m.column + by) for m, by in zip(maps, shifts, strict=True))
    return Terms(*map(np.concatenate, zip(*moved, strict=True)))


def _product(rows: Rows, parts: list[tuple[Source, np.ndarray, np.ndarray]]) -> cp.Expression:
    vectors, offsets = zip(*(_narrowed(source, used) for source, _, used in parts), strict=True)
    shifts = np.cumsum([0, *(vector.size for vector in vectors)])
    where = np.concatenate([part[1] for part in parts])
    column = np.concatenate([offset + by for offset, by in zip(offsets, shifts, strict=False)])
    row, weight = rows.row[where], rows.weight[where]
    vector = vectors[0] if len(vectors) == 1 else cp.hstack(vectors)
    if len(where) == rows.size == vector.size and (row == column).all():
        if (weight == 1).all():
            return vector
        if (weight == -1).all():
            return -vector
    if rows.size * vector.size <= _TINY:
        matrix = np.zeros((rows.size, vector.size))
        matrix[row, column] = weight
        return cp.Constant(matrix) @ vector
    return cp.Constant(sp.csc_array((weight, (row, column)), (rows.size, vector.size))) @ vector


def _narrowed(source: Source, used: np.ndarray) -> tuple[cp.Expression, np.ndarray]:
    """The run of a source that is in use. A sparse matrix costs memory for every column."""
    first, last = int(used.min()), int(used.max())
    if 4 * (last - first + 1) > source.vector.size or not source.is_affine:
        return source.vector, used
    return source.vector[first : last + 1], used - first
