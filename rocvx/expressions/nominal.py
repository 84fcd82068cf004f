"""`nominal`: a part of a model at the centres of its sets."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Real
from typing import Any, TypeVar, overload

import cvxpy as cp
import numpy as np

from rocvx._cvxpy.nodes import Guarded
from rocvx._cvxpy.printing import quote
from rocvx._cvxpy.state import Snapshot
from rocvx._cvxpy.trees import find, rewrite
from rocvx.errors import UnsupportedError
from rocvx.expressions.deferred import Following, Sets
from rocvx.expressions.labelled import Labelled, axes_of
from rocvx.expressions.probability import Probability, chance_of, misplaced
from rocvx.expressions.risk import RiskTerm
from rocvx.expressions.uncertain import Uncertain

_Kind = TypeVar("_Kind", cp.Problem, cp.Constraint, cp.Minimize, cp.Maximize, float, np.ndarray)


class Nominal(Following):
    """`written` at the centres. To CVXPY itself, those are the centres of the declared sets."""

    def __init__(self, written: cp.Expression) -> None:
        self.written = written
        self._solved: tuple[Snapshot, cp.Expression] | None = None
        super().__init__(at_center(written, {}, None))

    def name(self) -> str:
        return f"nominal({quote(self.written)})"

    def _over(self, sets: Sets, policies: Any) -> cp.Expression:
        return at_center(self.written, sets, policies)

    _at_center = _over

    def remember(self, solution: Snapshot, resolved: cp.Expression) -> None:
        """Give the value of `resolved` for as long as `solution` stands."""
        self._solved = solution, resolved

    def _value_impl(self) -> Any:
        if self._solved and self._solved[0].is_current():
            return self._solved[1].value
        return self.args[0].value

    @property
    def value(self) -> Any:
        return self._value_impl()


def at_center(root: cp.Expression, sets: Sets, policies: Any) -> cp.Expression:
    """`root` without uncertainty. An `Uncertain` that is not in `sets` keeps its declared set."""

    def replace(node: cp.Expression) -> cp.Expression | None:
        if isinstance(node, Uncertain):
            return cp.Constant(sets.get(node, node.set)._center.reshape(node.shape))
        if isinstance(node, RiskTerm):
            return at_center(node.args[0], sets, policies)
        return node._at_center(sets, policies) if isinstance(node, Following) else None

    return rewrite(root, replace)


@overload
def nominal(item: cp.Expression) -> cp.Expression: ...
@overload
def nominal(item: _Kind) -> _Kind: ...
@overload
def nominal(item: Sequence[cp.Constraint]) -> list[cp.Constraint]: ...
@overload
def nominal(item: Sequence[Any]) -> list[Any]: ...
def nominal(item: Any) -> Any:
    """`item` with every `Uncertain` at its centre, and every rule at its value there.

    The centre of an ambiguity set is its nominal mean, and a risk term becomes its argument at
    that mean. A chance constraint becomes the rows inside it. When `over=`, `tune` or `compare`
    replaces a set, the centre is that of the new set.

    Parameters
    ----------
    item : expression, constraint, objective or problem, or a list of them
        Anything that is DCP once the uncertain values are numbers, such as a quadratic cost of
        decision rules.

    Returns
    -------
    The same kind of thing as `item`
        An expression keeps its labels. What holds no uncertainty comes back unchanged. The result
        needs no `robust` around it, unless it holds an exact rule.

    Raises
    ------
    UnsupportedError
        If `item` is of another kind, or is built from the result of `robust`.

    Examples
    --------
    The cheapest order on a usual day, among those that cover every day:

    >>> import rocvx as rx
    >>> demand = rx.Uncertain(rx.Box(4, 8))
    >>> order = rx.Adjustable((), demand)
    >>> problem = cp.Problem(cp.Minimize(nominal(3 * order)), [order >= demand])
    >>> round(float(rx.solve(problem)), 4), round(float(rx.solve(problem, over=rx.Box(0, 2))), 4)
    (18.0, 3.0)
    """
    if isinstance(item, list | tuple):
        return [nominal(part) for part in item]
    if isinstance(item, cp.Problem):
        return cp.Problem(nominal(item.objective), nominal(item.constraints))
    if isinstance(item, cp.Constraint | cp.Minimize | cp.Maximize):
        return _of_statement(_unwrapped(item))
    if isinstance(item, cp.Expression):
        return _of_expression(item)
    if isinstance(item, Real | np.ndarray):
        return item
    raise UnsupportedError(
        "nominal() takes a CVXPY expression, constraint, objective or problem, or a list of them; "
        f"got {type(item).__name__}. For the centre of a set, use its .center."
    )


def _of_expression(expression: cp.Expression) -> cp.Expression:
    if find(expression, Guarded):
        raise UnsupportedError(
            f"`{quote(expression)}` is built from the result of robust(), so it has no nominal "
            "value. Give nominal() the plain expression, constraint or objective."
        )
    if not find(expression, Uncertain | Following):
        return expression
    return Labelled.around(Nominal(expression), axes_of(expression))


def _of_statement(item: Any) -> Any:
    if chance := chance_of(item):
        rows = chance.rows
        stacked = rows[0] if len(rows) == 1 else cp.hstack([cp.vec(row, "C") for row in rows])
        plain = _of_expression(stacked) <= 0
        if label := getattr(item, "label", None):
            plain.label = label
        return plain
    if find(item, Probability):
        raise misplaced(item)
    args = [_of_expression(arg) for arg in item.args]
    if all(new is old for new, old in zip(args, item.args, strict=True)):
        return item
    # A constraint's last setting is its id, which the new one must not share.
    result = type(item)(*args, *(item.get_data()[:-1] if isinstance(item, cp.Constraint) else ()))
    if label := getattr(item, "label", None):
        result.label = label
    return result


def _unwrapped(item: Any) -> Any:
    """What `robust` was given, if `item` is its result over the declared sets."""
    first, *rest = item.args
    statement = getattr(first, "statement", None)
    if statement is None or not all(arg.is_constant() and arg.is_zero() for arg in rest):
        return item
    same_kind = statement.is_objective != isinstance(item, cp.Constraint)
    declared = all(used is uncertain.set for uncertain, used in statement.sets.items())
    return statement.item if same_kind and declared else item
