"""The kinds of node that rocvx adds to CVXPY's trees, and looking up CVXPY's own."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import cache, partial
from typing import TYPE_CHECKING, Any, TypeVar

import cvxpy as cp
import numpy as np

from rocvx._cvxpy.private import AffAtom, Wrap, indicator
from rocvx._cvxpy.private import Atom as _Atom

Rule = TypeVar("Rule")

if TYPE_CHECKING:

    class Atom(_Atom):
        """A node that has arguments, with the settings that some of CVXPY's classes add to it.

        Atoms are told apart by `rule_for`, which a type checker cannot follow.
        """

        axis: Any
        axes: Any
        order: Any
        key: Any
        p: Any
        k: Any
        f: cp.Expression
        numeric: Callable[[list], Any]

else:
    Atom = _Atom


def rule_for(node: cp.Expression, table: Mapping[str, Rule]) -> Rule | None:
    """Look an atom up by the lower-case name of its class, which outlives moves between modules."""
    for name in _class_names(node.__class__):
        if name in table:
            return table[name]
    return None


@cache
def _class_names(kind: type) -> list[str]:
    return [c.__name__.lower() for c in kind.__mro__ if c.__module__.startswith("cvxpy.")]


class Transparent(Wrap):
    """Stands for its argument, and vanishes when CVXPY rewrites the tree."""

    def name(self) -> str:
        return self.args[0].name()

    def copy(self, args: list | None = None, id_objects: dict | None = None) -> cp.Expression:
        return (args or self.args)[0]


class Placeholder(AffAtom):
    """An atom that CVXPY can build expressions from, but that rocvx must replace before a solve."""

    def shape_from_args(self) -> tuple[int, ...]:
        return self.args[0].shape

    def sign_from_args(self) -> tuple[bool, bool]:
        return False, False

    def numeric(self, values: list) -> Any:
        return values[0]


class Guarded(AffAtom):
    """An expression that brings side constraints into any problem that uses it.

    The constraints ride in a `cp.transforms.indicator`. That atom tells the DCP, DPP and LP checks
    nothing of what it holds, so this one answers for it. CVXPY picks a solver from the atoms in a
    tree and overlooks the classes of nested constraints: state cones with atoms.
    """

    def __init__(self, body: cp.Expression, side: list[cp.Constraint], curvature: int) -> None:
        """`curvature` is 1 for convex, -1 for concave, and 0 if it may count as affine."""
        self._curvature = curvature
        if side and not any(constraint.variables() for constraint in side):
            side = [*side, cp.Variable() == 0]  # CVXPY would skip a constant indicator
        super().__init__(body, *([_indicator(side)] if side else []))

    @property
    def _side(self) -> list[cp.Constraint]:
        return self.args[1].args if len(self.args) > 1 else []

    def shape_from_args(self) -> tuple[int, ...]:
        return self.args[0].shape

    def sign_from_args(self) -> tuple[bool, bool]:
        return False, False

    def is_convex(self) -> bool:
        return self._allows(1) and self.args[0].is_convex()

    def is_concave(self) -> bool:
        return self._allows(-1) and self.args[0].is_concave()

    def _allows(self, curvature: int) -> bool:
        return not self._side or (
            self._curvature != -curvature and all(c.is_dcp() for c in self._side)
        )

    def is_pwl(self) -> bool:
        return self.args[0].is_pwl() and all(c.expr.is_pwl() for c in self._side)

    def is_qpwa(self) -> bool:
        return self.args[0].is_qpwa() and all(c.expr.is_pwl() for c in self._side)

    def is_quadratic(self) -> bool:
        return self.args[0].is_quadratic() and not self._side

    def has_quadratic_term(self) -> bool:
        return self.args[0].has_quadratic_term()

    def numeric(self, values: list) -> Any:
        return values[0]

    def current_value(self) -> Any:
        """What `.value` reports."""
        return self.args[0].value

    def _value_impl(self) -> Any:
        return self.current_value()

    @property
    def value(self) -> Any:
        return self.current_value()

    def copy(self, args: list | None = None, id_objects: dict | None = None) -> cp.Expression:
        body, *rest = args or self.args
        # Canonicalization has lifted the constraints out once the indicator is gone.
        if rest and isinstance(rest[0], indicator):
            return Guarded(body, rest[0].args, self._curvature)
        return body


def _indicator(
    args: list[cp.Constraint] | None = None, id_objects: dict | None = None
) -> cp.Expression:
    guard: Any = indicator(args or [], err_tol=np.inf)
    # The stock copy() spreads the constraints over the constructor's arguments and fails, and
    # CVXPY copies every node of a problem that is not DPP. A subclass would not be canonicalized.
    guard.copy = _indicator
    return guard


def caption(constraint: cp.Constraint, text: Callable[[], str]) -> None:
    """Make one constraint print as `text()`. A subclass would stop `Problem.is_lp` from holding."""
    vars(constraint).update(name=text, _repr_mimebundle_=partial(_plain_bundle, text))


def _plain_bundle(text: Callable[[], str], **_: Any) -> dict[str, str]:
    return {"text/plain": text()}
