"""`robust`: the exact counterpart of a constraint, an objective, a list or a problem."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from typing import Any, TypeVar, overload

import cvxpy as cp

from rocvx._cvxpy.nodes import caption
from rocvx._cvxpy.trees import shield_item
from rocvx.algebra.program import Program
from rocvx.cone.memory import within_memory
from rocvx.counterpart.chance.expansion import probabilities_in
from rocvx.counterpart.levels import tuned_sets, with_level_rows
from rocvx.counterpart.model import reformulate
from rocvx.counterpart.parser.parser import Parser
from rocvx.counterpart.rules.policies import declared_policies, policies_of
from rocvx.counterpart.statement import (
    Objective,
    Over,
    Statement,
    WorstCase,
    is_wrapped,
    open_statement,
    require_readable,
    statement_of,
    with_sets,
)
from rocvx.errors import UnsupportedError
from rocvx.expressions.adjustable import Policies
from rocvx.sets.arguments import Radius
from rocvx.sets.norms import NormLike

_Kind = TypeVar("_Kind", cp.Problem, cp.Constraint, cp.Minimize, cp.Maximize)


@overload
def robust(
    item: _Kind,
    over: Over | None = ...,
    *,
    norm: NormLike | None = ...,
    radius: Radius | None = ...,
) -> _Kind: ...
@overload
def robust(
    item: Iterable[cp.Constraint],
    over: Over | None = ...,
    *,
    norm: NormLike | None = ...,
    radius: Radius | None = ...,
) -> list[cp.Constraint]: ...
@overload
def robust(
    item: Iterable[Any],
    over: Over | None = ...,
    *,
    norm: NormLike | None = ...,
    radius: Radius | None = ...,
) -> list[Any]: ...
@within_memory()
def robust(
    item: Any,
    over: Over | None = None,
    *,
    norm: NormLike | None = None,
    radius: Radius | None = None,
) -> Any:
    """Make `item` hold for every value of its `Uncertain`s. Each row meets its own worst case.

    The result is the exact counterpart, in plain CVXPY: any solver takes it, it has duals, and it
    stays DPP in the model's Parameters. To have the model scaled and its answer checked as well,
    pass the problem to `solve`.

    Parameters
    ----------
    item : constraint, objective, cp.Problem, or a list of them
        What holds no uncertainty comes back unchanged.
    over : set or dict, optional
        A set to use in place of the `Uncertain`'s own, or `{uncertain: set}`, where a name serves
        as a key too. It applies to this call alone, as do `norm` and `radius`.
    norm : float, "inf", DNorm or BudgetNorm, optional
        Another norm for each set in `item` that has one.
    radius : float or cp.Parameter, optional
        Another radius for each set in `item` that has one.

    Returns
    -------
    constraint, objective, cp.Problem or list
        Of the same kind as `item`. An objective becomes its worst case.

    Raises
    ------
    UnsupportedError
        If a term has no exact counterpart. The message says what to write instead.
    SetError
        If `over`, `norm` or `radius` does not fit.

    Examples
    --------
    >>> import rocvx as rx
    >>> a, x = rx.Uncertain(rx.Box(1, 3)), cp.Variable()
    >>> round(float(cp.Problem(cp.Minimize(x), [robust(a * x >= -6)]).solve()), 6)
    -2.0
    """
    if isinstance(item, Iterator):
        item = list(item)
    require_readable(leaves := list(_leaves(item)))
    as_given = over is None and norm is None and radius is None
    read = statement_of if as_given else open_statement
    statements = {id(leaf): s for leaf in leaves if (s := read(leaf))}
    is_whole = isinstance(item, cp.Problem)
    if as_given:
        # In a whole problem, the parts that were wrapped before must give a rule the same policy.
        again = {key for key, statement in statements.items() if is_whole and statement.rules}
        wanted = again | {id(leaf) for leaf in leaves if not is_wrapped(leaf)}
        statements = {key: s for key, s in statements.items() if key in wanted}
    elif statements:
        changed = with_sets(list(statements.values()), over, norm, radius)
        statements = dict(zip(statements, changed, strict=True))
        if is_whole:
            given = [statements.get(id(leaf)) for leaf in leaves]
            leaves, stated = with_level_rows(leaves, given, tuned_sets)
            item = cp.Problem(leaves[0], leaves[1:])
            statements = {id(leaf): s for leaf, s in zip(leaves, stated, strict=True) if s}
    for statement in statements.values():
        statement.require_separate(v for leaf in leaves for v in leaf.variables())
    if is_whole:
        others = [leaf for leaf in leaves if id(leaf) not in statements]
        policies = policies_of(list(statements.values()), others)
    else:
        policies = declared_policies(list(statements.values()))
    wrapped = {key: _wrap(s, policies) for key, s in statements.items() if not s.chance}
    if chances := {key: s for key, s in statements.items() if s.chance}:
        rest = [
            leaf for leaf in leaves if isinstance(leaf, cp.Constraint) and id(leaf) not in chances
        ]
        others = [wrapped[id(leaf)] if id(leaf) in wrapped else shield_item(leaf) for leaf in rest]
        wrapped |= {key: _wrap(s, policies, others) for key, s in chances.items()}
    return _rebuild(item, wrapped)


def _leaves(item: Any) -> Iterator[Any]:
    if isinstance(item, cp.Problem):
        yield from (item.objective, *item.constraints)
    elif isinstance(item, list | tuple):
        for part in item:
            yield from _leaves(part)
    elif isinstance(item, cp.Constraint | Objective):
        yield item
    elif not isinstance(item, bool):  # cp.Problem takes True and False among its constraints
        hint = " Wrap the whole constraint, or cp.Minimize(...)." * isinstance(item, cp.Expression)
        raise UnsupportedError(
            "robust() takes a CVXPY constraint, objective or problem, or a list of them; got "
            f"{type(item).__name__}.{hint}"
        )


def _rebuild(item: Any, wrapped: dict[int, Any]) -> Any:
    if isinstance(item, list | tuple):
        return [_rebuild(member, wrapped) for member in item]
    if isinstance(item, cp.Problem) and wrapped:
        parts = [item.objective, *item.constraints]
        goal, *constraints = (
            wrapped[id(part)] if id(part) in wrapped else shield_item(part, depth=2)
            for part in parts
        )
        return cp.Problem(goal, constraints)
    return wrapped.get(id(item), item)


def _wrap(statement: Statement, policies: Policies, others: Sequence[cp.Constraint] = ()) -> Any:
    """`others` are the constraints that may bound the decisions of a chance constraint."""
    parser, compact = Parser(), statement.compact({})
    form = parser.parse(compact.resolved(policies)).scale(statement.sign)
    sources = parser.symbols.sources
    expansion = reformulate(parser.symbols, form, compact.sets, statement.is_equality)
    program = Program(sources)
    if chance := probabilities_in(expansion):
        chance.others = partial(list, others)
    rows = expansion.bound(program).scale(statement.sign if statement.is_objective else 1)
    body = program.expression(rows, statement.expression.shape)
    side = program.constraints()
    if chance:
        body = body + chance.guard()
        chance.warn_if_thin()
    if (placeholder := program.placeholder()) is not None:
        body = body + placeholder
    worst = WorstCase(statement, expansion, sources, body, side)
    if statement.is_objective:
        result = type(statement.item)(worst)
    else:
        result = worst == 0 if statement.is_equality else worst <= 0
        caption(result, statement.text)
    if label := getattr(statement.item, "label", None):
        result.label = label
    return result
