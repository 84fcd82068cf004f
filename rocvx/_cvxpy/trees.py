"""Walking and rebuilding CVXPY expression trees, without recursion."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from functools import cache
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from rocvx._cvxpy.nodes import Atom, Guarded, rule_for
from rocvx._cvxpy.private import MulExpression, Wrap

_PRODUCTS = dict.fromkeys(["mulexpression", "divexpression"], True)
_HERMITIAN = dict.fromkeys(["von_neumann_entr", "quantum_rel_entr"], True)
_ATTRIBUTES = {"perspective": ("f", "f_recession")}  # what `get_data` leaves out
_CONVEX_CLASSES = {
    *("Equality", "Zero", "Inequality", "NonNeg", "NonPos", "SOC", "PSD", "SvecPSD", "ExpCone"),
    *("PowCone3D", "PowCone3DApprox", "PowConeND", "RelEntrConeQuad", "OpRelEntrConeQuad"),
}


def children(node: Any) -> list[cp.Expression]:
    """The arguments of an ordinary atom. Leaves and carriers of constraints have none."""
    return node.args if _has_children(node.__class__) else []


@cache
def _has_children(kind: type) -> bool:
    """CVXPY's classes are abstract ones, for which `isinstance` is most of the time of a walk."""
    return issubclass(kind, Atom) and not issubclass(kind, Guarded)


def settings(item: Any) -> list[cp.Expression]:
    """The expressions that an atom or a constraint holds outside its arguments."""
    held = [getattr(item, name) for name in rule_for(item, _ATTRIBUTES) or ()]
    return [each for each in (*held, *(item.get_data() or ())) if isinstance(each, cp.Expression)]


def written_key(node: Atom) -> Any:
    """The key of an indexing node, as it stood between the brackets."""
    return getattr(node, "_orig_key", node.key)


def postorder(
    root: cp.Expression, below: Callable[[Any], list] = children
) -> Iterator[cp.Expression]:
    """Each distinct node once, arguments first."""
    seen = {id(root)}
    stack = [(root, iter(below(root)))]
    while stack:
        for child in stack[-1][1]:
            if id(child) not in seen:
                seen.add(id(child))
                stack.append((child, iter(below(child))))
                break
        else:
            yield stack.pop()[0]


def find(root: Any, kind: Any) -> list[Any]:
    """The nodes of one class under an expression, constraint or objective, in order."""
    nodes = list(postorder(root, lambda node: node.args if node is root else children(node)))
    wanted = {each for each in set(map(type, nodes)) if issubclass(each, kind)}
    return [node for node in nodes if type(node) in wanted]


def substitute(
    root: cp.Expression, replacements: Mapping[cp.Expression, cp.Expression]
) -> cp.Expression:
    """A copy of `root` with some leaves replaced."""
    by_id = {id(leaf): value for leaf, value in replacements.items()}
    return rewrite(root, lambda node: by_id.get(id(node)))


def rewrite(
    root: cp.Expression, replace: Callable[[cp.Expression], cp.Expression | None]
) -> cp.Expression:
    """A copy of `root` with the outermost nodes replaced for which `replace` has an answer."""
    new: dict[int, cp.Expression] = {}

    def below(node: cp.Expression) -> list[cp.Expression]:
        if (replacement := replace(node)) is None:
            return children(node)
        new[id(node)] = replacement
        return []

    for node in postorder(root, below):
        if id(node) not in new:
            args = [new.get(id(arg), arg) for arg in children(node)]
            if any(a is not b for a, b in zip(args, children(node), strict=True)):
                new[id(node)] = rebuilt(node, args)
    return new.get(id(root), root)


def rebuilt(node: cp.Expression, args: list[cp.Expression]) -> cp.Expression:
    """`node.copy(args)`, also for the atoms whose own `copy` loses what they were built with."""
    if rule_for(node, {"suppfuncatom": True}):
        return vars(node)["_parent"](*args)
    if rule_for(node, _HERMITIAN):
        args = [cp.hermitian_wrap(arg) for arg in args]
    return node.copy(args)


def shield(root: cp.Expression, depth: int = 1) -> cp.Expression:
    """`root`, with products hidden from the bounds that CVXPY infers for nonlinear atoms.

    CVXPY 1.9 bounds `M @ x` by NaN, with a warning, and `multiply(d, M @ x)` by [0, 0]. It passes
    that to HiGHS as the range of an enclosing `abs` or `maximum`, and the optimum is silently
    wrong. A `Wrap` has no bounds. `depth=2` wraps only the nested products, which do the harm.
    """
    new: dict[int, cp.Expression] = {}
    products: dict[int, int] = {}
    for node in postorder(root):
        args, is_product = children(node), bool(rule_for(node, _PRODUCTS))
        below = max((products[id(arg)] for arg in args), default=0)
        products[id(node)] = below + is_product
        changed = [new.get(id(arg), arg) for arg in args]
        if isinstance(node, Atom) and below >= depth and not (is_product or node.is_atom_affine()):
            # CVXPY cannot take a complex `Wrap` apart.
            changed = [
                arg if arg.is_constant() or not children(arg) or arg.is_complex() else Wrap(arg)
                for arg in changed
            ]
        if any(a is not b for a, b in zip(args, changed, strict=True)):
            new[id(node)] = rebuilt(node, changed)
    return new.get(id(root), root)


def shield_item(item: Any, depth: int = 1) -> Any:
    """A constraint or objective with `shield` applied. A copy shares the original's duals."""
    args = [arg if arg.is_affine() else shield(arg, depth) for arg in item.args]
    if all(a is b for a, b in zip(args, item.args, strict=True)):
        return item
    safe = item.copy(args)
    if isinstance(item, cp.Constraint):
        safe.dual_variables = item.dual_variables
    return safe


def dense_value(expression: cp.Expression) -> np.ndarray | None:
    """The current value as a float array of the expression's shape, or None."""
    value = _value(expression, {})
    return None if value is None else dense(value).astype(float, copy=False)


def value_from(node: Any, args: list[Any]) -> Any:
    """A node's value from those of its `children`. It may be sparse, or None."""
    # Most atoms mishandle sparse arguments in CVXPY's own `.value`, so only products get them.
    if args and hasattr(node, "numeric"):
        value = node.numeric(args if type(node) is MulExpression else [dense(a) for a in args])
    elif args:  # a support function
        value = rebuilt(node, [cp.Constant(arg) for arg in args]).value
    else:
        value = node.value if getattr(node, "sparse_idx", None) is None else node.value_sparse
    if type(value) is np.ndarray:  # the usual case, and far quicker to ask than `issparse`
        return value.reshape(node.shape)
    return value if value is None or sp.issparse(value) else np.reshape(value, node.shape)


def value_at(function: cp.Expression, leaf: cp.Variable, point: np.ndarray) -> np.ndarray:
    """The value with this point for the leaf, whose own value stays as it is."""
    return dense(_value(function, {id(leaf): point}))


def _value(root: cp.Expression, values: dict[int, Any]) -> Any:
    """None if a leaf has no value. `values` holds some by their ids, in place of their own."""
    for node in postorder(root):
        if id(node) not in values:
            if (value := value_from(node, [values[id(arg)] for arg in children(node)])) is None:
                return None
            values[id(node)] = value
    return values[id(root)]


def known_value(expression: cp.Expression) -> np.ndarray:
    """`dense_value`, where NaN stands for a missing value."""
    value = dense_value(expression)
    return np.full(expression.shape, np.nan) if value is None else value


def dense(value: Any) -> np.ndarray:
    if type(value) is np.ndarray:
        return value
    return value.toarray() if sp.issparse(value) else np.asarray(value)


def is_convex_class(constraint: cp.Constraint) -> bool:
    """Whether CVXPY compiles this class without relaxing it, as it does a `FiniteSet`."""
    kind = type(constraint)
    return kind.__name__ in _CONVEX_CLASSES and kind.__module__.startswith("cvxpy.")


def nodes_within(constraint: cp.Constraint) -> Iterator[Any]:
    """Every expression and constraint in a constraint, also those that `args` leaves out."""
    seen: set[int] = set()
    stack: list[Any] = [constraint]
    while stack:
        node = stack.pop()
        if id(node) not in seen:
            seen.add(id(node))
            yield node
            stack += node.args
            stack += [node.f] if isinstance(node, cp.perspective) else []
            stack += node.constraints if isinstance(node, cp.Problem) else []
            stack += [
                s for s in getattr(node, "bounds", None) or () if isinstance(s, cp.Expression)
            ]
