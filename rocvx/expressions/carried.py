"""Following labels through CVXPY's own nodes, which know only positions."""

from __future__ import annotations

from collections.abc import Callable
from functools import reduce

import cvxpy as cp

from rocvx._cvxpy.nodes import Atom, rule_for
from rocvx._cvxpy.printing import quote
from rocvx._cvxpy.private import Elementwise
from rocvx._cvxpy.trees import children, postorder, written_key
from rocvx.errors import DataError
from rocvx.expressions.deferred import Following
from rocvx.expressions.labelled import axes_of, reduced
from rocvx.expressions.matching import Axes, Axis, Extent, reshaped, select
from rocvx.expressions.risk import RiskTerm
from rocvx.tables.labels import Labels, listing


def carried_labels(expression: cp.Expression) -> Labels:
    """The labels that reach an expression through CVXPY's own nodes.

    In `x - a - b` and `cp.abs(a) @ b`, CVXPY's own operators run, and `a` meets `b` by position.
    That is refused here if their labels disagree. To align them instead would leave the model at
    odds with the `.value` of its own expressions.
    """
    carried: dict[cp.Expression, Axes] = {}
    for node in postorder(expression, _written):
        args = _written(node)
        axes: Axes = ()
        if any(carried[arg] for arg in args) and (node.ndim or not rule_for(node, _INDEXING)):
            arg_axes = [carried[arg] or tuple(map(Axis.plain, arg.shape)) for arg in args]
            is_entrywise = isinstance(node, Elementwise | RiskTerm)
            rule = _entrywise if is_entrywise else rule_for(node, _CARRIERS) or _along_axis
            assert isinstance(node, Atom)
            axes = rule(node, arg_axes, carried)
        fits = node.shape == tuple(len(axis.labels) for axis in axes)
        carried[node] = axes_of(node) or (axes if fits and any(a.extent for a in axes) else ())
    return tuple(axis.labels for axis in carried[expression])


def _written(node: cp.Expression) -> list[cp.Expression]:
    """The arguments that the user wrote. A rule's own formula is none of theirs."""
    if isinstance(node, Following):
        return [node.written] if hasattr(node, "written") else []
    return children(node)


def _meet(node: cp.Expression, axes: list[Axis]) -> Axis:
    """The one axis that several make, whose entries CVXPY pairs by position."""

    def met(a: Axis, b: Axis) -> Axis:
        if a.aligns_with(b) and not a.labels.equals(b.labels):
            raise DataError(
                f"In `{quote(node)}`, {listing(a.labels)} meet {listing(b.labels)} by position. "
                "Combine the labelled terms first, as in x - (a + b), or put them in one order, "
                "as in b.loc[a.labels]. If positions are meant, say so with b.iloc[0:]."
            )
        return a.met_by(b)

    # CVXPY flattens a sum, so a slice must count as if it came first.
    return reduce(met, sorted(axes, key=lambda axis: axis.extent is Extent.WHOLE))


def _loosely(axes: Axes) -> Axes:
    """CVXPY's functions promise no labels, so only the same ones in another order are a fault."""
    return tuple(axis.at_most(Extent.PART) for axis in axes)


AxesByNode = dict[cp.Expression, Axes]


def _entrywise(node: Atom, args: list[Axes], carried: AxesByNode) -> Axes:
    result = []
    for place in range(-node.ndim, 0):
        met = [axes[place] for axes in args if len(axes) >= -place]
        size = node.shape[place]
        result.append(_meet(node, [Axis.plain(size), *(a for a in met if len(a.labels) == size)]))
    return tuple(result)


def _broadcast(node: Atom, args: list[Axes], carried: AxesByNode) -> Axes:
    return _loosely(_entrywise(node, args, carried))


def _matmul(node: Atom, args: list[Axes], carried: AxesByNode) -> Axes:
    left, right = args
    if not (0 < len(left) <= 2 and 0 < len(right) <= 2):
        return ()
    _meet(node, [left[-1], right[0]])
    _require_stacked_alike(node.args[0], 1, carried)
    _require_stacked_alike(node.args[1], 0, carried)
    return _loosely(left[:-1] + right[1:])


def _quad_form(node: Atom, args: list[Axes], carried: AxesByNode) -> Axes:
    _meet(node, list(_loosely(args[0][:1] + args[1])))
    return ()


def _transpose(node: Atom, args: list[Axes], carried: AxesByNode) -> Axes:
    return _loosely(args[0][::-1]) if node.ndim <= 2 else ()


def _reshape(node: Atom, args: list[Axes], carried: AxesByNode) -> Axes:
    return _loosely(reshaped(args[0], node.shape, node.order)) if len(args[0]) <= 2 else ()


def _index(node: Atom, args: list[Axes], carried: AxesByNode) -> Axes:
    return _loosely(select(args[0], written_key(node), "position").axes)


def _along_axis(node: Atom, args: list[Axes], carried: AxesByNode) -> Axes:
    """Any other atom. One that has an axis keeps the labels of the other."""
    axis = getattr(node, "axis", None)
    if not isinstance(axis, int) or node.args[0].ndim != 2 or not node.ndim:
        return ()
    _require_stacked_alike(node.args[0], axis % 2, carried)
    return _loosely(reduced(args[0], axis, node.ndim))


def _stack(node: Atom, args: list[Axes], carried: AxesByNode) -> Axes:
    """Its blocks do not meet yet, so their labels may still disagree."""
    across = _across(node, carried)
    if not across:
        return ()
    if not all(axis.labels.equals(across[0].labels) for axis in across):
        across[0] = across[0].at_most(Extent.REARRANGED)
    along = rule_for(node, _STACKS)
    return tuple(Axis.plain(n) if i == along else across[0] for i, n in enumerate(node.shape))


def _across(node: Atom, carried: AxesByNode) -> list[Axis]:
    place = -1 if rule_for(node, _STACKS) == 0 else 0
    axes = [_loosely(carried[arg])[place] for arg in node.args if carried[arg] and node.ndim == 2]
    return [axis for axis in axes if axis.extent]


def _require_stacked_alike(node: cp.Expression, axis: int, carried: AxesByNode) -> None:
    """The blocks of a stack meet where it is summed or compared along `axis`."""
    if isinstance(node, Atom) and rule_for(node, _STACKS) == axis:
        _meet(node, [Axis.plain(1), *_across(node, carried)])


_INDEXING = {"index": True, "special_index": True}
_STACKS = {"vstack": 0, "hstack": 1}
_CARRIERS: dict[str, Callable[[Atom, list[Axes], AxesByNode], Axes]] = {
    **dict.fromkeys(["addexpression", "negexpression", "wrap"], _entrywise),
    **dict.fromkeys(["multiply", "divexpression"], _entrywise),
    **dict.fromkeys(["broadcast_to", "conj", "real", "cumsum", "cummax", "cumprod"], _broadcast),
    **dict.fromkeys(_INDEXING, _index),
    **dict.fromkeys(_STACKS, _stack),
    "mulexpression": _matmul,
    "quadform": _quad_form,
    "transpose": _transpose,
    "reshape": _reshape,
}
