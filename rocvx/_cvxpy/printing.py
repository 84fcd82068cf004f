"""An expression on one short line, in the words that its author used.

CVXPY prints its own classes (`PowerApprox(x, 2.0)`) and every entry of an array. A node of rocvx's
is printed by its `name()`, or by `_spell(*texts)` if it has arguments to show. Those are its own,
unless it lists others in `_quoted`.
"""

from __future__ import annotations

from collections.abc import Callable
from enum import IntEnum
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.constraints import PSD, Equality, Inequality

from rocvx._cvxpy.nodes import Atom, rule_for
from rocvx._cvxpy.trees import children, find, postorder, written_key

_LENGTH = 100  # characters
_NODES = 300
_INLINE_ENTRIES = 4
_POWERS = {2: "square", 0.5: "sqrt", -1: "inv_pos"}
_NAMES = {
    "quadform": "quad_form",
    "geomean": "geo_mean",
    "matrixfrac": "matrix_frac",
    "normnuc": "normNuc",
    "diag_vec": "diag",
    "diag_mat": "diag",
    "suppfuncatom": "suppfunc",
}


class _Binds(IntEnum):
    SUM = 0
    PRODUCT = 1
    WHOLE = 2


class _Text(NamedTuple):
    text: str
    binds: _Binds = _Binds.WHOLE

    def within(self, operator: _Binds) -> str:
        return self.text if self.binds >= operator else f"({self.text})"


def quote(expression: cp.Expression) -> str:
    """The expression for a table or a message. Larger arrays are shown by their shape."""
    text, half = spelled_out(expression), _LENGTH // 2
    return text if len(text) <= _LENGTH else f"{text[:half]} ... {text[-half:]}"


def spelled_out(expression: cp.Expression) -> str:
    """`quote`, with no part of a long line left out."""
    texts: dict[int, _Text] = {}
    for node in postorder(expression, _shown):
        if len(texts) > _NODES:
            return _by_leaves(expression)
        texts[id(node)] = _spell(node, [texts[id(arg)] for arg in _shown(node)])
    return texts[id(expression)].text


def as_written(item: Any) -> str:
    """A plain constraint or objective on one line."""
    args = [quote(arg) for arg in item.args]
    if isinstance(item, cp.Minimize | cp.Maximize):
        return f"{item.NAME} {args[0]}"
    if isinstance(item, Inequality | Equality):
        return f"{args[0]} {'<=' if isinstance(item, Inequality) else '=='} {args[1]}"
    if isinstance(item, PSD):
        return f"{args[0]} >> 0"
    return f"{type(item).__name__}({', '.join(args)})"


def _by_leaves(expression: cp.Expression) -> str:
    names = list(dict.fromkeys(x.name() for x in find(expression, cp.Variable | cp.Parameter)))
    return f"a long expression in {', '.join(names[:4])}" + ", ..." * (len(names) > 4)


def _is_named(node: cp.Expression) -> bool:
    ours = not type(node).__module__.startswith("cvxpy.") and not hasattr(node, "_spell")
    return ours or bool(getattr(node, "label", None))


def _shown(node: cp.Expression) -> list[cp.Expression]:
    if _is_named(node):
        return []
    if hasattr(node, "_quoted"):
        return node._quoted
    return [node.f, node.args[0]] if isinstance(node, cp.perspective) else children(node)


def _spell(node: cp.Expression, args: list[_Text]) -> _Text:
    if _is_named(node):
        return _Text(str(getattr(node, "label", None) or node.name()))
    if hasattr(node, "_spell"):
        text = node._spell(*(arg.text for arg in args))
        return next((arg for arg in args if arg.text == text), _Text(text))
    if isinstance(node, cp.Constant):
        return _Text(getattr(node, "_name", None) or _array(node.value))
    if not (args and isinstance(node, Atom)):
        return _Text(" ".join(node.name().split()))
    return (rule_for(node, _RULES) or _function)(node, args)


def _array(value: Any) -> str:
    if np.prod(np.shape(value)) > _INLINE_ENTRIES:
        return f"<{'×'.join(map(str, np.shape(value)))} values>"
    value = value.toarray() if sp.issparse(value) else np.asarray(value)
    return f"[{', '.join(map(_array, value))}]" if value.ndim else f"{value.item():.6g}"


def _call(name: str, node: Atom, args: list[_Text], *more: Any) -> _Text:
    axis = getattr(node, "axis", None)
    named = [] if axis is None or node.args[0].ndim < 2 else [f"axis={axis}"]
    return _Text(f"{name}({', '.join([*(arg.text for arg in args), *map(str, more), *named])})")


def _function(node: Atom, args: list[_Text]) -> _Text:
    name = rule_for(node, _NAMES) or type(node).__name__.lower()
    return _call(name, node, args, *([f"{node.k:g}"] if getattr(node, "k", 0) else []))


def _same(node: Atom, args: list[_Text]) -> _Text:
    return args[0]


def _sum(node: Atom, args: list[_Text]) -> _Text:
    rest = (f" - {arg.text[1:]}" if arg.text[0] == "-" else f" + {arg.text}" for arg in args[1:])
    return _Text(args[0].text + "".join(rest), _Binds.SUM)


def _negation(node: Atom, args: list[_Text]) -> _Text:
    text = args[0].within(_Binds.PRODUCT)
    return _Text(text[1:] if text[0] == "-" else f"-{text}", _Binds.PRODUCT)


def _product(sign: str) -> Callable[[Atom, list[_Text]], _Text]:
    def spell(node: Atom, args: list[_Text]) -> _Text:
        left, right = args[0].within(_Binds.PRODUCT), args[1].within(_Binds.WHOLE)
        return _Text(f"{left} {sign} {right}", _Binds.PRODUCT)

    return spell


def _key(key: Any) -> str:
    if isinstance(key, tuple):
        return ", ".join(map(_key, key))
    if isinstance(key, slice):
        ends = (key.start, key.stop, key.step)[: 2 if key.step is None else 3]
        return ":".join("" if end is None else str(end) for end in ends)
    return "..." if key is Ellipsis else _array(key) if np.ndim(key) else str(key)


def _index(node: Atom, args: list[_Text]) -> _Text:
    return _Text(f"{args[0].within(_Binds.WHOLE)}[{_key(written_key(node))}]")


def _transpose(node: Atom, args: list[_Text]) -> _Text:
    return _Text(f"{args[0].within(_Binds.WHOLE)}.T")


def _reshape(node: Atom, args: list[_Text]) -> _Text:
    """CVXPY adds and drops axes of length 1 by itself, as in `cp.hstack` and `cp.norm`."""
    before, after = ([n for n in each.shape if n > 1] for each in (node.args[0], node))
    return args[0] if before == after else _call("reshape", node, args, node.shape)


def _power(node: Atom, args: list[_Text]) -> _Text:
    if not node.p.parameters() and (name := _POWERS.get(float(node.p.value))):
        return _call(name, node, args)
    return _call("power", node, args, quote(node.p))


def _norm(node: Atom, args: list[_Text]) -> _Text:
    return _call("norm", node, args, *([] if node.p == 2 else [f"{float(node.p):g}"]))


def _quad_over_lin(node: Atom, args: list[_Text]) -> _Text:
    return _call("sum_squares", node, args[:1]) if args[1].text == "1" else _function(node, args)


_RULES: dict[str, Callable[[Atom, list[_Text]], _Text]] = {
    **dict.fromkeys(["wrap", "promote", "broadcast_to", "conj"], _same),
    "addexpression": _sum,
    "negexpression": _negation,
    "multiply": _product("*"),
    "mulexpression": _product("@"),
    "divexpression": _product("/"),
    "index": _index,
    "special_index": _index,
    "transpose": _transpose,
    "reshape": _reshape,
    "power": _power,
    "pnorm": _norm,
    "quad_over_lin": _quad_over_lin,
}
