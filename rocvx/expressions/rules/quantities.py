"""The quantities whose means a `Moments` set bounds, which a lifted rule is affine in.

Bertsimas, Sim and Zhang (2019) give each such convex quantity g(ξ) an entry u ≥ g(ξ) of its own,
with the same bound on its mean. A rule that is affine in (ξ, u), and safe for all such pairs, is
safe with u = g(ξ), which is how it is applied.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, lru_cache, reduce

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.constraints import Equality

from rocvx._cvxpy.nodes import Atom
from rocvx._cvxpy.private import Elementwise
from rocvx._cvxpy.trees import children, dense, postorder, substitute, value_at, value_from
from rocvx.algebra.coefficients import Coefficients, Pattern
from rocvx.algebra.program import Program
from rocvx.algebra.rows import Rows, or_ones
from rocvx.expressions.rules.affine import informative, only, span_of
from rocvx.expressions.rules.base import digest
from rocvx.sets.ambiguity.moments import Moments
from rocvx.sets.base import UncertaintySet
from rocvx.sets.box import Box
from rocvx.sets.conic.form import Unsettled
from rocvx.sets.convex import ConvexSet
from rocvx.sets.view import unwrap

_FAR = 1e3  # for quantities of a size near 1; a solver's error times this stays within tolerance


@dataclass(frozen=True, eq=False)
class Quantities:
    """η = (ξ − center) / unit, followed by convex functions of η whose means are at most 0.

    Each function is −1 at the centre if it is negative there, so all are of a size near 1.

    Attributes
    ----------
    point : cp.Variable
        Stands for η in the next two.
    bounded : list of cp.Expression
        The functions, as vectors.
    linear : list of cp.Expression
        Those of `on_average` that are affine. They bound the mean of η, and tell a rule nothing.
    """

    center: np.ndarray
    unit: np.ndarray
    point: cp.Variable
    bounded: list[cp.Expression]
    linear: list[cp.Expression]

    @staticmethod
    def of(given: UncertaintySet) -> Quantities | None:
        """None unless the set is `Moments`, and `on_average` has no helper variables."""
        moments, order = unwrap(given)
        if not isinstance(moments, Moments):
            return None
        center, unit = moments._origin[order], moments._units[order]
        point = cp.Variable(moments._size)
        informs, bounded = span_of([given]).widths > 0, list[cp.Expression]()
        mad = np.full(moments._size, np.inf) if moments._mad is None else moments._mad[order] / unit
        if moments._cov is not None:
            deviations = np.sqrt(np.diag(moments._cov))[order] / unit
            mad[deviations == 0] = 0.0  # the same bound, but one that a solver can meet
            if len(at := np.flatnonzero(informs & (deviations > 0))):
                bounded.append(cp.square(cp.multiply(1 / deviations[at], point[at])) - 1)
        if len(at := np.flatnonzero(informs & np.isfinite(mad))):
            sizes = or_ones(mad[at])
            bounded.append(cp.multiply(1 / sizes, cp.abs(point[at]) - mad[at]))

        linear: list[cp.Expression] = []
        for constraint, excess, _ in moments._excesses(point, order):
            if any(variable is not point for variable in excess.variables()):
                return None
            if excess.is_affine():
                linear += [excess, -excess] if isinstance(constraint, Equality) else [excess]
            else:
                bounded.append(excess)
        return Quantities(center, unit, point, bounded, linear)

    @property
    def size(self) -> int:
        return len(self.center) + sum(function.size for function in self.bounded)

    @property
    def inverse(self) -> sp.csr_array:
        """From ξ − center to η."""
        return sp.csr_array(sp.diags_array(1 / self.unit))

    @cached_property
    def key(self) -> bytes:
        """Two functions that agree at random points are the same."""
        moves = np.random.default_rng(0).normal(size=(2, self.point.size))
        return digest([self.center, self.unit, self.at(self.center + self.unit * moves)])

    def at(self, points: np.ndarray) -> np.ndarray:
        """A row of all the quantities for each point."""
        moves = (points - self.center) / self.unit
        values = ([value_at(f, self.point, move) for move in moves] for f in self.bounded)
        return np.hstack([moves, *values])

    def visible(self, seen: sp.csr_array, sets: list[UncertaintySet]) -> sp.csr_array:
        """For each row of a mask, the quantities that it shows: those with no hidden entry."""
        shown = np.ones((seen.shape[0], self.size - self.point.size), dtype=bool)
        if shown.size and seen.nnz < np.prod(seen.shape):
            held = np.vstack([_dependence(function, self.point) for function in self.bounded])
            shown = seen.astype(int) @ held.T.astype(int) == held.sum(axis=1)
        entries = only(seen, informative(seen, span_of(sets)))
        return sp.csr_array(sp.hstack([entries, sp.csr_array(shown)]))

    def lifted_moments(self, given: UncertaintySet, with_cov: bool) -> Moments:
        """The distributions of (η, u). A loss that is linear in them has no need of `cov`."""
        moments, order = unwrap(given)
        assert isinstance(moments, Moments)
        count, zeros = self.point.size, np.zeros(self.size)
        means: UncertaintySet = Box(np.where(np.arange(self.size) < count, 0, -np.inf), zeros)
        if (possible := moments._means) is not None:

            def constraints(both: cp.Variable) -> list[cp.Constraint]:
                mean = (self.center + cp.multiply(self.unit, both[:count]))[np.argsort(order)]
                rows = [substitute(f, {self.point: both[:count]}) <= 0 for f in self.linear]
                rows += possible._describe(mean)
                return rows + ([both[count:] <= 0] if self.bounded else [])

            means = ConvexSet(self.size, constraints)
        lifted = Moments(means, support=epigraph(self, given))
        lifted._origin, lifted._spread = zeros, np.ones(self.size)
        if moments._root is not None and (with_cov or possible is not None):
            root = moments._root[order][:, order] / self.unit[:, None]
            lifted._root = np.pad(root, (0, self.size - count))
            lifted._beyond_cov = np.arange(self.size) >= count
        return lifted


@lru_cache(maxsize=4)  # each row of a loop asks for it, and making it takes a solver
def epigraph(quantities: Quantities, uncertainty_set: UncertaintySet) -> UncertaintySet:
    """The (η, u) with ξ in a set, and u at least the functions."""
    center, unit, count = quantities.center, quantities.unit, quantities.point.size

    def constraints(both: cp.Variable) -> list[cp.Constraint]:
        inside = uncertainty_set._describe(center + cp.multiply(unit, both[:count]))
        functions = [substitute(f, {quantities.point: both[:count]}) for f in quantities.bounded]
        return [*inside, *([cp.hstack(functions) <= both[count:]] if functions else [])]

    return _Epigraph(quantities.size, constraints)


class _Epigraph(ConvexSet):
    """A set that is unbounded along curves, where a solver may not settle a row's worst case.

    That befalls a solved row whose coefficients on u are zero but for the solver's error.
    """

    def _bound(self, program: Program, coefficients: Coefficients) -> Rows:
        return self._dualize(program, coefficients)

    def _maximize(self, pattern: Pattern, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        try:
            return super()._maximize(pattern, y)
        except Unsettled:  # it is then asked again, without what is only the solver's error
            return np.full(pattern.size, np.inf), np.full(len(y), np.nan)

    def _maximize_solved(self, pattern: Pattern, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        try:
            return super()._maximize_solved(pattern, y)
        except Unsettled:
            return (self & Box(-_FAR, _FAR))._maximize(pattern, y)


def _dependence(function: cp.Expression, leaf: cp.Variable) -> np.ndarray:
    """For each entry of a vector, the entries of the leaf that it holds.

    It follows the atoms and not the values, since a maximum can be flat wherever one looks.
    """
    rng, held = np.random.default_rng(0), {id(leaf): np.eye(leaf.size, dtype=bool)}
    for node in postorder(function):
        marks = [held[id(arg)] for arg in children(node) if id(arg) in held]
        if not marks or not isinstance(node, Atom):
            continue
        if node.is_atom_affine():
            by_entry = [_moves_with(node, held, entry, rng) for entry in range(leaf.size)]
        elif isinstance(node, Elementwise):
            by_entry = [reduce(np.logical_or, mark) for mark in zip(*marks, strict=True)]
        elif getattr(node, "axis", None) is not None and node.size < node.args[0].size:
            by_entry = [mark.any(node.axis).reshape(node.shape) for mark in marks[0]]
        else:
            by_entry = [np.array(any(map(np.any, mark))) for mark in zip(*marks, strict=True)]
        held[id(node)] = np.array([np.broadcast_to(mark, node.shape) for mark in by_entry])
    return held[id(function)].T


def _moves_with(
    node: Atom, held: dict[int, np.ndarray], entry: int, rng: np.random.Generator
) -> np.ndarray:
    """Which entries of an affine atom change with those of its arguments that hold one entry."""
    values = []
    for size in 0.0, 1.0:
        args = [
            size * rng.uniform(1, 2, arg.shape) * held[id(arg)][entry]
            if id(arg) in held
            else arg.value
            for arg in node.args
        ]
        values.append(dense(value_from(node, args)))
    return values[0] != values[1]
