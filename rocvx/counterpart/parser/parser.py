"""One walk over an expression tree, into a form."""

from __future__ import annotations

import math
from enum import IntEnum
from functools import lru_cache
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from rocvx._cvxpy.nodes import Atom, Guarded, rule_for
from rocvx._cvxpy.printing import quote
from rocvx._cvxpy.trees import children, dense_value, postorder, settings
from rocvx.algebra.rows import Rows
from rocvx.cone.memory import require_room
from rocvx.counterpart.parser.curved import curved, opaque, quadratic_form
from rocvx.counterpart.parser.linear import INDEXING, LINEAR
from rocvx.counterpart.parser.products import (
    DIVISOR,
    PRODUCTS,
    Factor,
    NotBiaffine,
    factors_of,
    is_repeated,
    join,
)
from rocvx.counterpart.parser.symbols import SOURCE, Kind, Symbols, Term, entries
from rocvx.counterpart.parser.whole import is_rule_by_hand, keep_whole, written
from rocvx.errors import UnsupportedError
from rocvx.expressions.deferred import Deferred
from rocvx.expressions.rules.affine import AffineRule
from rocvx.expressions.uncertain import Scattered, Uncertain

_DIVISION = {"divexpression": True}
_CUMSUM = {"cumsum": True}
_MIXING = {"multiply": False, "mulexpression": True, "cumsum": True}
_LONG_CUMSUM = 500  # entries; written out, a running sum has half their square in terms


class _Holds(IntEnum):
    NUMBERS = 0
    SYMBOLS = 1
    UNCERTAINTY = 2


class _Written(dict[cp.Expression, Rows]):
    """The forms of a parser's nodes without whole rules, made on demand."""

    def __init__(self, symbols: Symbols, forms: dict[cp.Expression, Rows]) -> None:
        self._symbols, self._forms = symbols, forms

    def __missing__(self, node: cp.Expression) -> Rows:
        return self.setdefault(node, written(self._symbols, self._forms[node]))

    def __contains__(self, node: object) -> bool:
        return node in self._forms


class Parser:
    """Parses expressions into forms that share one table of symbols.

    Affine atoms are multiplied out down to the leaves. A certain sub-expression that is not affine
    in its leaves becomes a source, untouched; an uncertain one becomes a term.
    """

    def __init__(self, symbols: Symbols | None = None) -> None:
        """Given `symbols`, it adds to them, and knows the `Uncertain`s that they hold."""
        self.symbols = symbols or Symbols()
        self._holds: dict[cp.Expression, _Holds] = {}
        self._forms: dict[cp.Expression, Rows] = {}  # they may hold whole rules
        self._written = _Written(self.symbols, self._forms)
        self._uncertain = {
            t.expression: t for t in self.symbols.terms.items if t.kind is Kind.UNCERTAIN
        }

    def parse(self, expression: cp.Expression) -> Rows:
        self.with_whole_rules(expression)
        return self._written[expression]

    def with_whole_rules(self, expression: cp.Expression) -> Rows:
        """The form, with a term for each affine rule that enters linearly. See `written`."""
        require_room(expression.size)
        for node in postorder(expression, lambda n: [] if n in self._holds else children(n)):
            if node not in self._holds:
                self._holds[node] = self._classify(node)
        for node in postorder(expression, self._operands):
            if node not in self._forms:
                self._forms[node] = self._form(node)
        form = self._forms[expression]
        # An infinite limit, as in `... <= np.inf`, is CVXPY's to handle.
        odd = ~np.isfinite(form.weight)
        if np.isnan(form.weight[odd]).any() or form.key[odd].any():
            raise UnsupportedError(f"`{quote(expression)}` has NaN or infinite coefficients.")
        return form

    def _classify(self, node: cp.Expression) -> _Holds:
        args = children(node)
        if not args and node.is_complex():
            raise UnsupportedError(f"`{quote(node)}` is complex. Use its real and imaginary parts.")
        if isinstance(node, Uncertain):
            return _Holds.UNCERTAINTY
        if isinstance(node, cp.Variable):
            require_room(node.size, f"`{node.name()}`")
        if not args:
            return _Holds.NUMBERS if isinstance(node, cp.Constant) else _Holds.SYMBOLS
        holds = max(self._holds[arg] for arg in args)
        return holds or _Holds(bool(hidden_parameters(node)))

    def _opens(self, node: cp.Expression) -> bool:
        """Whether the node's form is built from those of its arguments."""
        holds, args = self._holds[node], children(node)
        indexes = rule_for(node, INDEXING)
        if not args or (holds and indexes and not children(args[0])):
            return False
        if holds is _Holds.UNCERTAINTY:
            return True
        if rule_for(node, PRODUCTS):
            factors = args[1:] if rule_for(node, _DIVISION) else args
            return not all(self._holds[factor] for factor in factors)
        if rule_for(node, _CUMSUM) and node.size > _LONG_CUMSUM:
            return False  # CVXPY's own form of it is linear in size
        return rule_for(node, LINEAR) is not None

    def _operands(self, node: cp.Expression) -> list[cp.Expression]:
        return children(node) if node not in self._forms and self._opens(node) else []

    def _form(self, node: cp.Expression) -> Rows:
        if node.size == 0:
            return Rows.zeros(0)
        if self._opens(node) and isinstance(node, Atom):
            if (form := self._linear(node)) is not None:
                return form
            forms = [self._written[arg] for arg in node.args]
            if isinstance(node, Deferred):
                term = Term(node, Kind.DEFERRED, Rows.stack(forms), 0, forms)
                return entries(self.symbols.add(term))
            if isinstance(node, Scattered):
                return forms[0].collect(node.places, node.size)
            if self._holds[node] is _Holds.UNCERTAINTY:
                form = quadratic_form(self.symbols, node, self._written, self.parse)
                if form is not None:
                    return form
            if rule_for(node, PRODUCTS):
                return self._product(node, forms)
            return curved(self.symbols, node, forms)
        if not self._holds[node]:
            return _constant(node)
        if rule_for(node, INDEXING) and isinstance(node, Atom):
            return self._entries_of_leaf(node)
        if isinstance(node, Uncertain):
            require_room(node.size, f"`{node.name()}`")
            return entries(self._term(node))
        return self.symbols.sources.rows(node)

    def _linear(self, node: Atom) -> Rows | None:
        """The form of a node that is linear in its uncertain arguments. Rules stay whole in it."""
        linear, args = rule_for(node, LINEAR), children(node)
        if not linear and not (self._holds[node] is _Holds.UNCERTAINTY and self._scales(node)):
            return None
        for arg in args if rule_for(node, _MIXING) else ():
            if is_rule_by_hand(self._forms[arg], node.size):
                self._forms[arg] = keep_whole(self.symbols, arg, self._forms[arg])
        forms = [self._forms[arg] for arg in args]
        if isinstance(node, AffineRule):
            return keep_whole(self.symbols, node, forms[0])
        if linear:
            return linear(node, forms)
        return self._product(node, forms) if any(map(self.symbols.rules, forms)) else None

    def _scales(self, node: cp.Expression) -> bool:
        """Whether it is a product with numbers or Parameters."""
        factors = children(node)[1:] if rule_for(node, _DIVISION) else children(node)
        return rule_for(node, PRODUCTS) is not None and any(
            self._holds[factor] is not _Holds.UNCERTAINTY and factor.is_constant()
            for factor in factors
        )

    def _term(self, uncertain: Uncertain) -> Term:
        if uncertain not in self._uncertain:
            self._uncertain[uncertain] = self.symbols.add(Term(uncertain, Kind.UNCERTAIN))
        return self._uncertain[uncertain]

    def _entries_of_leaf(self, node: Atom) -> Rows:
        """`leaf[key]` at the cost of the result, so that a loop over a big array stays linear."""
        leaf = node.args[0]
        uncertain = isinstance(leaf, Uncertain)
        numbered = _numbered(leaf.shape, "C" if uncertain else "F")
        picked = np.asarray(node.numeric([numbered])).astype(np.int64)
        if uncertain:
            return entries(self._term(leaf), picked)
        return Rows.of_keys(self.symbols.sources.register(leaf).start + picked)

    def _product(self, node: Atom, forms: list[Rows]) -> Rows:
        sources = self.symbols.sources
        operands, whole = list(forms), list(node.args)
        try:
            if rule_for(node, _DIVISION):
                operands[1], whole[1] = self._reciprocal(node, forms[1]), None
            factors = factors_of(node, *operands)
            for side in 0, 1:
                if whole[side] is not None and self._is_better_whole(
                    whole[side], factors[side], factors[1 - side]
                ):
                    operands[side] = sources.rows(whole[side])
                    factors = factors_of(node, *operands)
            return join(sources, *factors, node.size)
        except NotBiaffine as fault:
            return opaque(self.symbols, node, forms, str(fault))

    def _is_better_whole(self, arg: cp.Expression, factor: Factor, other: Factor) -> bool:
        """In `Xi @ (M @ x)`, keeping `M @ x` whole saves a factor of its length."""
        if self._holds[arg] is not _Holds.SYMBOLS or factor.form.counts.max() <= 1:
            return False
        return not (other.form.key & SOURCE).any() and is_repeated(factor, other)

    def _reciprocal(self, node: Atom, form: Rows) -> Rows:
        divisor = node.args[1]
        if form.is_constant:
            if not form.is_simple:
                raise UnsupportedError(f"`{quote(node)}` divides by zero.")
            return Rows.constant(1 / form.weight)
        if self._holds[divisor] is _Holds.UNCERTAINTY or divisor.variables():
            raise NotBiaffine(DIVISOR)
        return self.symbols.sources.rows(1 / divisor)


def hidden_parameters(node: cp.Expression | cp.Constraint) -> list[cp.Parameter]:
    """Parameters that a node holds outside its arguments: an exponent, a bound, a subproblem."""
    if isinstance(node, cp.Constant | cp.Parameter | Guarded):
        return []
    if not isinstance(node, Atom | cp.Constraint):
        return node.parameters()
    inside = [part for setting in settings(node) for part in postorder(setting)]
    parameters = [part for part in inside if isinstance(part, cp.Parameter)]
    return parameters + [parameter for part in inside for parameter in hidden_parameters(part)]


@lru_cache(maxsize=8)
def _numbered(shape: tuple[int, ...], order: str) -> np.ndarray:
    return np.arange(math.prod(shape), dtype=float).reshape(shape, order=order)  # type: ignore[call-overload]


def _constant(node: cp.Expression) -> Rows:
    value: Any = dense_value(node) if children(node) else node.value
    if not sp.issparse(value):
        return Rows.constant(value)
    cells = sp.coo_array(value)
    row = np.ravel_multi_index(cells.coords, cells.shape).astype(np.int64)
    return Rows.build(node.size, row, np.zeros_like(row), cells.data.astype(float))
