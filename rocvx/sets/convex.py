"""A set given by CVXPY constraints."""

from __future__ import annotations

import operator
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Inequality

from rocvx._cvxpy import reserve_ids
from rocvx.algebra.coefficients import Coefficients
from rocvx.algebra.program import Program
from rocvx.algebra.rows import Rows
from rocvx.algebra.squares import square_root
from rocvx.errors import SetError
from rocvx.geometry.conic_form import ConicForm
from rocvx.geometry.conic_set import ConicSet


class ConvexSet(ConicSet):
    """The points z that satisfy `constraints(z)`, a list of DCP constraints.

    They may use linear, second-order, exponential, power and semidefinite cones, and helper
    variables of their own. The nonlinear ones should leave the set an interior.

    >>> lens = ConvexSet(2, lambda z: [cp.norm(z) <= 5, z[0] <= 3])
    >>> round(lens.support([1, 1]), 6)
    7.0
    """

    def __init__(
        self, shape: int | tuple[int, ...], constraints: Callable[[cp.Variable], Any]
    ) -> None:
        self._shape, self._labels = _shape(shape), ()
        if not callable(constraints):
            raise SetError("constraints must be a function, such as lambda z: [cp.norm(z) <= 1].")
        self._z = cp.Variable(self._shape, name="z")
        self._constraints = _checked(constraints(self._z))
        self._helpers = [v for c in self._constraints for v in c.variables() if v is not self._z]
        self._captured = tuple(v for v in self._helpers if v.id < self._z.id)
        self._form = ConicForm.of(self._z, self._constraints)
        self._is_polyhedral = self._form.is_polyhedral
        self._require_members("no point satisfies all of its constraints")

    def _dualize(self, program: Program, coefficients: Coefficients) -> Rows:
        return self._form.dualize(program, coefficients)

    def _describe(self, z: cp.Expression) -> list[cp.Constraint]:
        return [*self._constraints, cp.reshape(self._z, (self._size,), order="C") == z]

    def _contains(self, points: np.ndarray) -> np.ndarray:
        return np.array([self._holds(point) for point in points], dtype=bool)

    def _holds(self, point: np.ndarray) -> bool:
        if not self._helpers:
            self._z.value = point.reshape(self._shape)
            domain = [d for c in self._constraints for arg in c.args for d in arg.domain]
            with np.errstate(all="ignore"), warnings.catch_warnings():
                warnings.simplefilter("ignore")
                excess = np.max([0.0, *(np.max(c.violation()) for c in domain + self._constraints)])
            # Only a point close to the boundary needs the solver.
            if excess == 0 or 1e-3 * max(1.0, np.abs(point).max()) < excess < np.inf:
                return bool(excess == 0)
        return self._oracle.contains(point)

    def __setstate__(self, state: dict[str, Any]) -> None:
        reserve_ids(
            1 + max(each.id for each in (state["_z"], *state["_helpers"], *state["_constraints"]))
        )
        self.__dict__.update(state)

    def __deepcopy__(self, memo: dict) -> ConvexSet:
        return self  # immutable, and CVXPY's deep copies of constraints do not solve

    def _details(self) -> dict[str, Any]:
        return {"shape": self._shape, "constraints": "; ".join(map(str, self._constraints))}


def _shape(shape: Any) -> tuple[int, ...]:
    try:
        sides = tuple(map(operator.index, shape if isinstance(shape, Iterable) else [shape]))
    except TypeError:
        sides = (0,)
    if min(sides, default=1) < 1:
        raise SetError(f"shape must be a positive integer or a tuple of them; got {shape!r}.")
    return sides


def _checked(given: Any) -> list[cp.Constraint]:
    constraints = list(given) if isinstance(given, list | tuple) else [given]
    for constraint in constraints:
        if not isinstance(constraint, cp.Constraint):
            raise SetError(f"constraints(z) must return CVXPY constraints; got {constraint!r}.")
        if constraint.parameters():
            raise SetError(f"constraints: `{constraint}` holds a Parameter. Use numbers in a set.")
        if not constraint.is_dcp() or cp.Problem(cp.Minimize(0), [constraint]).is_mixed_integer():
            raise SetError(f"constraints: `{constraint}` is not convex by the DCP rules.")
    return [_as_length(constraint) for constraint in constraints]


def _as_length(constraint: cp.Constraint) -> cp.Constraint:
    """`sum_squares(v) <= r**2` as `norm(v) <= r`. CVXPY's cone for it loses digits as r grows."""
    if not isinstance(constraint, Inequality) or constraint.size > 1:
        return constraint
    left, right = constraint.args
    if right.is_constant() and right.value >= 0 and (root := square_root(left)) is not None:
        return cp.norm(root, 2) <= np.sqrt(right.value)
    return constraint
