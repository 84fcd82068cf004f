"""The auxiliary variables and side constraints of a counterpart under construction."""

from __future__ import annotations

import hashlib
from fractions import Fraction
from typing import Literal
from weakref import WeakValueDictionary

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from rocvx.algebra.coefficients import Coefficients
from rocvx.algebra.recurrence import Recurrence
from rocvx.algebra.rows import Rows, compress, or_ones
from rocvx.algebra.slopes import RowSlopes
from rocvx.algebra.sources import Source, Sources

# A lower and an upper limit on one expression need the same magnitudes. Each constraint restates
# u >= |y|, so it stands alone, but they share u. That is exact because a smaller u is never worse.
# They share the variables of a running sum too, whose equalities leave those only one value.
_SHARED: WeakValueDictionary[bytes, cp.Variable] = WeakValueDictionary()

LEAST_SAVING = 1_000  # terms; a counterpart that is no larger is solved in milliseconds either way
_LEAST_PERIODS = 6  # different lengths of row, below which no running sum is looked for
_EXPONENT_ERROR = 1e-12  # between an exponent of at most 1 and the fraction that stands for it


class Program:
    """Collects side constraints as sparse rows, and hands CVXPY one constraint of each kind.

    Nothing here calls `cp.abs` or `cp.maximum`, whose inferred bounds can be wrong (see `shield`).
    """

    def __init__(self, sources: Sources, signs: dict[cp.Expression, int] | None = None) -> None:
        self.sources = sources.fork()
        self._given = list(sources.items)
        self._signs = signs or {}
        self._used: set[Source] = set()
        self._left_out: set[cp.Variable] = set()
        self._nonpositive: list[Rows] = []
        self._zero: list[Rows] = []
        self._conic: list[cp.Constraint] = []
        self._stated: set[bytes] = set()
        self.given_keys = sources.end  # the keys below are the model's, and the rest auxiliary
        self.has_recurrences = False
        self._carried: dict[RowSlopes, Rows] = {}

    def variables(self, size: int, nonneg: bool = False) -> Rows:
        return self.sources.rows(cp.Variable(size, nonneg=nonneg)) if size else Rows.zeros(0)

    def nonpositive(self, rows: Rows) -> None:
        self._nonpositive.append(self.written(rows))

    def zero(self, rows: Rows) -> None:
        self._zero.append(self.written(rows))

    def lengths(self, vectors: Rows, count: int) -> Rows:
        """The Euclidean lengths of `count` equal runs of `vectors`. They are convex."""
        columns = self.expression(vectors, (vectors.size // count, count), order="F")
        return self.sources.rows(cp.norm(columns, 2, axis=0))

    def second_order(self, bound: Rows, vectors: Rows) -> None:
        """Each entry of `bound` is at least the length of its own equal run of `vectors`."""
        self.nonpositive(self.lengths(vectors, bound.size) - bound)

    def squared(self, rows: Rows) -> Rows:
        """The squares of rows that are affine, or convex and nonnegative."""
        return self.sources.rows(cp.square(self.expression(rows)))

    def semidefinite(self, matrix: Rows) -> None:
        side = round(matrix.size**0.5)
        self._conic.append(cp.lambda_max(self.expression(-matrix, (side, side), order="F")) <= 0)

    def relative_entropy(self, x: Rows, y: Rows, bound: Rows) -> None:
        """x log(x / y) <= bound."""
        entropy = cp.rel_entr(self.expression(x), self.expression(y))
        self._conic.append(entropy <= self.expression(bound))

    def times(self, factor: float | cp.Parameter, rows: Rows) -> Rows:
        if isinstance(factor, cp.Expression):
            return self.sources.rows(factor * self.expression(rows)) if len(rows.row) else rows
        return rows.scale(factor)

    def signs(self, rows: Rows) -> np.ndarray:
        """1 or -1 for rows whose terms all keep that sign, else 0."""
        known = self.sources.describe(
            rows.key, lambda source: source.sign or self._signs.get(source.expression, 0), 1
        )
        sign = known * np.sign(rows.weight)
        if rows.is_simple:
            return sign
        return np.where(~rows.any_term(sign <= 0), 1, np.where(~rows.any_term(sign >= 0), -1, 0))

    def magnitude(self, rows: Rows) -> Rows:
        """An upper bound on each |row| that the solver can make tight. No row may be empty."""
        single = rows.counts == 1
        parts = []
        if single.any():
            # |d x| needs a variable for each x, not for each product.
            lone = rows.terms(single[rows.row])
            keys, place = compress(lone.key)
            shared = self._magnitude(Rows.of_keys(keys))
            parts.append(shared.take(place).scale(np.abs(lone.weight)).collect(lone.row, rows.size))
        if not single.all():
            where = np.flatnonzero(~single)
            longer = rows.take(where)
            upright = longer.scale(np.sign(longer.weight[longer.starts]))
            distinct, place = upright.distinct()
            parts.append(self._magnitude(distinct).take(place).collect(where, rows.size))
        return Rows.total(parts or [rows])

    def _magnitude(self, rows: Rows) -> Rows:
        if self.has_recurrences:
            # Beside those equalities, HiGHS is several times faster with rows = rise - fall.
            unit = or_ones(rows.terms(rows.key > 0).largest)
            rows = rows.scale(1 / unit)
            parts, is_new = self._shared(b"parts", rows, 2 * rows.size, nonneg=True)
            rise, fall = (parts.take(np.arange(rows.size) + shift) for shift in (0, rows.size))
            if is_new:
                self.zero(Rows.total([rows, -rise, fall]))
            return (rise + fall).scale(unit)
        bound, is_new = self._shared(b"bound", rows, rows.size)
        if is_new:
            self.nonpositive(rows - bound)
            self.nonpositive(-rows - bound)
        return bound

    def named(self, rows: Rows) -> Rows:
        """New variables that equal `rows`, to stand for them wherever they are used."""
        z, is_new = self._shared(b"named", rows, rows.size)
        if is_new:
            self.zero(z - rows)
        return z

    def carried(
        self, matrix: sp.csr_array, other: Coefficients, row: np.ndarray, col: np.ndarray
    ) -> Rows:
        """Some entries of `matrix @ other`, each as one variable that carries a running sum.

        An entry is empty where it is shorter written out. No row of the matrix may be empty.
        """
        if len(np.unique(np.diff(matrix.indptr))) >= _LEAST_PERIODS:
            recurrence = Recurrence(matrix)
            if (linked := recurrence.linked).any():
                sums = recurrence.times(other, linked)
                if recurrence.saving(other, sums, linked) >= LEAST_SAVING:
                    cells = sums.of(self.recurrence(sums.ties, sums.steps))
                    return cells.at(recurrence.place[row], col).scale(recurrence.sign[row])
        return Rows.zeros(len(row))

    def written(self, rows: Rows) -> Rows:
        """`rows` without `RowSlopes`, whose entries are carried or else written out."""
        if not self.sources.has_products:
            return rows
        plain, parts = np.ones(len(rows.row), dtype=bool), []
        for product, where, entries in self.sources.products(rows):
            if product not in self._carried:
                # Slopes of known sign need no magnitudes, and new variables would hide that sign.
                self._carried[product] = (
                    Rows.zeros(product.size)
                    if self.signs(product.slopes.y).all()
                    else self.carried(product.mixing, product.slopes, product.row, product.col)
                )
            slopes = self._carried[product].take(entries)
            if len(rest := np.flatnonzero(slopes.counts == 0)):
                slopes += product.written_out(entries[rest]).collect(rest, slopes.size)
            parts.append(slopes.scale(rows.weight[where]).collect(rows.row[where], rows.size))
            plain[where] = False
        return Rows.total([rows.terms(plain), *parts]) if parts else rows

    def recurrence(self, links: sp.csr_array, steps: Rows) -> Rows:
        """New variables z = links @ z + steps. The links must form no circle."""
        self.has_recurrences = True
        purpose = b"".join(part.tobytes() for part in (links.indptr, links.indices, links.data))
        z, is_new = self._shared(purpose, steps, steps.size)
        if is_new:
            self.zero(Rows.total([z, -z.premultiply(links), -steps]))
        return z

    def _shared(
        self, purpose: bytes, rows: Rows, size: int, nonneg: bool = False
    ) -> tuple[Rows, bool]:
        """The variables that all programs use for these rows, and whether they are new here."""
        digest = hashlib.blake2b(purpose + rows.row.tobytes() + rows.weight.tobytes())
        expressions = []
        for source, where, offsets in self.sources.split(rows.key):
            expressions.append(source.expression)
            digest.update(b"%d:" % id(source.expression) + where.tobytes() + offsets.tobytes())
        name = digest.digest()
        variable = _SHARED.get(name)
        if variable is None:
            variable = _SHARED[name] = cp.Variable(size, nonneg=nonneg)
            vars(variable)["_sources"] = expressions  # keeps the ids in `name` from being reused
        is_new = name not in self._stated
        self._stated.add(name)
        return self.sources.rows(variable), is_new

    def expression(
        self, rows: Rows, shape: tuple[int, ...] | None = None, order: Literal["C", "F"] = "C"
    ) -> cp.Expression:
        rows = self.written(rows)
        self._used.update(self.sources.present(compress(rows.key)[0]))
        vector = self.sources.expression(rows)
        return vector if shape in (None, vector.shape) else cp.reshape(vector, shape, order=order)

    def constraints(self) -> list[cp.Constraint]:
        """The side constraints so far."""
        constraints = list(self._conic)
        for parts, equal in (self._nonpositive, False), (self._zero, True):
            rows = Rows.stack([Rows.zeros(0), *parts])
            if len(rows.row):
                # The classes themselves spare CVXPY the forming of `expression - 0`.
                expression = self.expression(-rows.take(np.flatnonzero(rows.counts)))
                constraints.append(cp.Zero(expression) if equal else cp.NonNeg(expression))
        return constraints

    def leave_out(self, variables: set[cp.Variable]) -> None:
        """The caller gives these their values, so the solver need not know of them."""
        self._left_out = variables

    def values_for(self, *rows: Rows) -> np.ndarray:
        """The solved value of each key in these rows. A variable that nothing holds is 0."""
        values = np.append(1.0, np.zeros(self.sources.end - 1))
        for source in self.sources.present(np.concatenate([vector.key for vector in rows])):
            node = source.expression
            if not isinstance(node, cp.Variable) or node.value is not None:
                values[source.start : source.start + node.size] = source.value()
        return values

    def placeholder(self) -> cp.Expression | None:
        """A zero that mentions the variables which dropped out, so that they still get values."""
        unused = [source.expression for source in self._given if source not in self._used]
        unused = [node for node in unused if not isinstance(node, RowSlopes)]
        lost = {v: None for node in unused for v in node.variables() if v not in self._left_out}
        if not lost:
            return None
        stacked = cp.hstack(
            [cp.reshape(variable, (variable.size,), order="F") for variable in lost]
        )
        return cp.reshape(cp.Constant(sp.csc_array((1, stacked.size))) @ stacked, (), order="F")


def bound_by_mean(program: Program, t: Rows, a: Rows, b: Rows, share: float) -> None:
    """Require `t <= a**share * b**(1 - share)` with `a, b >= 0`, entry by entry.

    With share = i/n and n <= 2**k, this is t**(2**k) <= a**i * b**(n - i) * t**(2**k - n). Each
    round takes the square root of one pair with odd powers, and halves all the powers.
    """
    ratio = _ratio(share)
    total = 1 << (ratio.denominator - 1).bit_length()
    powers = [
        (a, ratio.numerator),
        (b, ratio.denominator - ratio.numerator),
        (t, total - ratio.denominator),
    ]
    while total > 1:
        odd = [rows for rows, power in powers if power % 2]
        powers = [(rows, power // 2) for rows, power in powers if power > 1]
        for left, right in zip(odd[::2], odd[1::2], strict=True):
            root = t if total == 2 else program.variables(t.size)
            pairs = np.arange(2 * t.size).reshape(2, -1).T
            program.second_order(
                left + right, Rows.stack([root.scale(2), left - right]).take(pairs)
            )
            powers.append((root, 1))
        total //= 2
    if ratio.denominator == 1:
        program.nonpositive(t - (a if ratio else b))


def _ratio(share: float) -> Fraction:
    """The simplest fraction that double precision can hardly tell from `share`."""
    limit = 2
    while abs((ratio := Fraction(share).limit_denominator(limit)) - share) > _EXPONENT_ERROR:
        limit *= 2
    return ratio
