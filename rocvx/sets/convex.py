"""The sets that a user gives by constraints: as matrices, or in CVXPY."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.constraints import Inequality

from rocvx._cvxpy.nodes import Atom, rule_for
from rocvx._cvxpy.printing import as_written
from rocvx._cvxpy.trees import is_convex_class, nodes_within
from rocvx.algebra.spectral import square_root
from rocvx.errors import EmptySetError, SetError, warn
from rocvx.sets import arguments
from rocvx.sets.arguments import Numbers
from rocvx.sets.conic.base import ConicSet
from rocvx.sets.conic.form import ConicForm
from rocvx.tables.labels import Labels, listing

_UNSATISFIED = "no point satisfies all of its constraints"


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

    def __init__(
        self,
        A: Numbers | None = None,
        b: Numbers | None = None,
        A_eq: Numbers | None = None,
        b_eq: Numbers | None = None,
    ) -> None:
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


class ConvexSet(ConicSet):
    """The points z that satisfy a list of CVXPY constraints.

    Parameters
    ----------
    shape : int or tuple of int
        The shape of one member; `()` for a number.
    constraints : callable
        Takes a CVXPY variable z of that shape, and returns constraints that follow the DCP rules.
        They may use linear, second-order, exponential, power and semidefinite cones, and helper
        variables made inside the function. The nonlinear ones should leave the set an interior.

    Raises
    ------
    SetError
        If a constraint is not convex, or holds a Parameter, an `Uncertain` or an integer variable;
        or if no point satisfies them all.

    Warns
    -----
    UserWarning
        If the constraints use a variable that was made outside the function. It counts as a helper
        that takes any value, even if the model also uses it as a decision.

    Examples
    --------
    >>> lens = ConvexSet(2, lambda z: [cp.norm(z) <= 5, z[0] <= 3])
    >>> round(lens.support([1, 1]), 6)
    7.0
    """

    def __init__(
        self,
        shape: int | tuple[int, ...],
        constraints: Callable[[cp.Variable], cp.Constraint | Sequence[cp.Constraint]],
    ) -> None:
        self._shape, self._labels = _shape(shape), ()
        if not callable(constraints):
            raise SetError("constraints must be a function, such as lambda z: [cp.norm(z) <= 1].")
        z = cp.Variable(self._shape, name="z")
        given: Any = constraints(z)
        given = list(given) if isinstance(given, list | tuple) else [given]
        variables = {variable: None for each in given for variable in _checked_variables(each)}
        self._text = "; ".join(map(as_written, given))
        self._form = ConicForm.of(z, [_as_length(constraint) for constraint in given])
        self._hold(self._form, _UNSATISFIED)
        self._captured = tuple(variable for variable in variables if variable.id < z.id)
        if self._captured:
            warn(
                f"The ConvexSet uses {listing(v.name() for v in self._captured)}, made outside its "
                "function. A set cannot depend on decisions: within it, such a variable takes "
                "any value that the set's constraints allow, whatever the model gives it. If it is "
                "only a helper, make it inside the function."
            )

    @staticmethod
    def _of_form(shape: tuple[int, ...], form: ConicForm, text: str) -> ConvexSet:
        """The set from what its constraints compile to, and from how they read."""
        convex = ConvexSet.__new__(ConvexSet)
        convex._shape, convex._labels, convex._form, convex._text = shape, (), form, text
        convex._hold(form, _UNSATISFIED)
        return convex

    def _details(self) -> dict[str, Any]:
        return {"shape": self._shape, "constraints": self._text}


def _shape(shape: Any) -> tuple[int, ...]:
    try:
        sides = tuple(map(operator.index, shape if isinstance(shape, Iterable) else [shape]))
    except TypeError:
        sides = (0,)
    if min(sides, default=1) < 1:
        raise SetError(f"shape must be a positive integer or a tuple of them; got {shape!r}.")
    return sides


def _checked_variables(constraint: Any) -> list[cp.Variable]:
    """The variables of a constraint that can be part of a convex set."""
    if not isinstance(constraint, cp.Constraint):
        raise SetError(f"constraints(z) must return CVXPY constraints; got {constraint!r}.")
    nodes = list(nodes_within(constraint))
    for node in nodes:
        if fault := _fault(node):
            raise SetError(f"constraints: `{as_written(constraint)}` {fault}")
    if not constraint.is_dcp():
        raise SetError(f"constraints: `{as_written(constraint)}` is not convex by the DCP rules.")
    return [node for node in nodes if isinstance(node, cp.Variable)]


def _fault(node: Any) -> str | None:
    listed = "For a finite list of cases, use rx.Scenarios."
    if isinstance(node, cp.Constraint) and not is_convex_class(node):
        return f"is a {type(node).__name__} constraint, which is not known to be convex. {listed}"
    if isinstance(node, cp.Variable) and (node.attributes["boolean"] or node.attributes["integer"]):
        return f"holds the integer variable `{node.name()}`, so it is not convex. {listed}"
    if isinstance(node, cp.Parameter) and hasattr(type(node), "set"):
        return (
            f"holds the Uncertain `{node.name()}`. A set cannot depend on another; make one set "
            "for the entries of both, and index its Uncertain."
        )
    if isinstance(node, cp.Parameter):
        return f"holds a Parameter, `{node.name()}`. Use numbers in a set."
    return None


def _as_length(constraint: cp.Constraint) -> cp.Constraint:
    """`sum_squares(v) <= r**2` as `norm(v) <= r`. CVXPY's cone for it loses digits as r grows."""
    if not isinstance(constraint, Inequality) or constraint.size > 1:
        return constraint
    left, right = constraint.args
    if right.is_constant() and right.value >= 0 and (root := _root(left)) is not None:
        return cp.norm(root, 2) <= np.sqrt(right.value)
    return constraint


def _root(node: cp.Expression) -> cp.Expression | None:
    """`square_root`, which here also reads `cp.sum(cp.square(v))` and `cp.square(v[0])`."""
    term = node.args[0] if isinstance(node, Atom) and rule_for(node, {"sum": True}) else node
    is_power = rule_for(term, {"power": True})
    if isinstance(term, Atom) and is_power and term.p.value == 2 and term.args[0].is_affine():
        return cp.vec(term.args[0], order="F")
    return square_root(node)
