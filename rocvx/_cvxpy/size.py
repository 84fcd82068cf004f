"""How large CVXPY's compiler will make a problem, told from its trees alone."""

from __future__ import annotations

from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.constraints import Equality, Inequality

from rocvx._cvxpy.affine import AffineMap
from rocvx._cvxpy.nodes import rule_for
from rocvx._cvxpy.private import Atom
from rocvx._cvxpy.trees import children, postorder

# In any other affine atom, such as a sum or a stack, each term of an argument appears once.
_KINDS = {
    "multiply": "entrywise",
    "mulexpression": "product",
    **dict.fromkeys(["index", "special_index", "promote", "broadcast_to", "kron"], "picks"),
    "addexpression": "picks",
}


class _Map(NamedTuple):
    """The nonzeros of an expression as an affine map, and the variable entries that they are of."""

    terms: float
    width: float


def compiled_size(problem: cp.Problem) -> tuple[float, float]:
    """About how many nonzeros the compiler holds at once, and how many rows and columns it makes.

    The entries of an expression are taken to be alike in their numbers of terms.
    """
    maps: dict[int, _Map] = {}
    terms = largest = lines = 0.0
    for item in problem.objective, *problem.constraints:
        # The two sides of a row are broadcast only in its `expr`.
        roots = [item.expr] if isinstance(item, Inequality | Equality) else item.args
        for root in roots:
            for node in postorder(
                root, lambda node: [a for a in children(node) if id(a) not in maps]
            ):
                args = [maps[id(arg)] for arg in children(node)]
                if isinstance(node, cp.Variable):
                    lines += node.size
                elif (
                    isinstance(node, Atom)
                    and any(a.width for a in args)
                    and not node.is_atom_affine()
                ):
                    # It becomes a variable of its own, with rows that hold its arguments.
                    terms += node.size + sum(arg.terms for arg in args)
                    lines += node.size + max(arg.size for arg in children(node))
                    args = []
                maps[id(node)] = own = _map(node, args)
                largest = max(largest, own.terms if own.width else 0.0)
        terms += sum(maps[id(root)].terms for root in roots)
        lines += max((root.size for root in roots), default=0)
    return max(terms, largest), lines


def _map(node: cp.Expression, args: list[_Map]) -> _Map:
    size = float(node.size)
    if isinstance(node, cp.Constant):
        value = node.value
        return _Map(float(value.nnz if sp.issparse(value) else np.count_nonzero(value)), 0.0)
    if not args:
        return _Map(size, 0.0 if isinstance(node, cp.Parameter) else size)
    kind, parts = rule_for(node, _KINDS), children(node)
    each = [arg.terms / max(part.size, 1) for arg, part in zip(args, parts, strict=True)]
    if isinstance(node, AffineMap):
        terms = float(np.dot(node.counts, each))
    elif kind in ("entrywise", "product"):
        inner = parts[0].shape[-1] if kind == "product" and parts[0].ndim else 1
        terms = size * inner * each[0] * each[1]
    elif kind == "picks":
        terms = size * sum(each)
    else:
        terms = sum(arg.terms for arg in args)
    width = sum(arg.width for arg in args)
    return _Map(min(terms, size * (width + 1)), min(width, terms))
