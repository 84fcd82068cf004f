"""What a method for one kind of term is given, and who is to blame where none applies."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from rocvx.algebra.rows import Rows
from rocvx.counterpart import refusals
from rocvx.counterpart.curvature import concave_side, is_convex
from rocvx.counterpart.parser.products import NONLINEAR_FACTOR
from rocvx.counterpart.parser.symbols import Kind, Symbols, Term, certain_part
from rocvx.counterpart.parts import Expansion, Part, Sets, affine
from rocvx.counterpart.refusals import not_dcp
from rocvx.errors import UnsupportedError

Method = Callable[["Context", Rows], Expansion | None]
"""The exact expansion of a form that has curved terms, or None if the method does not apply."""


@dataclass(frozen=True, eq=False)
class Context:
    """The symbols of some forms, their sets, and the methods to try in order.

    The `last_resorts` are tried wherever the `methods` end in a refusal.
    """

    symbols: Symbols
    sets: Sets
    methods: Sequence[Method]
    last_resorts: Sequence[Method] = ()

    def expand(self, form: Rows) -> Expansion:
        """By the first method that applies. Most methods call this for the terms they leave."""
        if not self.symbols.curved(form):
            return self._checked(affine(self.symbols, form, self.sets))
        try:
            return self._by_methods(form)
        except UnsupportedError as error:
            general, particular = error, None
        terms = self.symbols.beneath(self.symbols.curved(form))
        for method in () if any(t.kind is Kind.DEFERRED for t in terms) else self.last_resorts:
            try:
                if (found := method(self, form)) is not None:
                    return found
            except UnsupportedError as error:
                particular = particular or error
        raise particular or general

    def _by_methods(self, form: Rows) -> Expansion:
        for method in self.methods:
            if (found := method(self, form)) is not None:
                self.symbols.sources.require_convex(found.outer)
                try:
                    return self._checked(found)
                except UnsupportedError:  # it would quote what the method made of the term
                    raise not_dcp(self.symbols.curved(form)[0]) from None
        raise refusal(self.symbols, form)

    def _checked(self, expansion: Expansion) -> Expansion:
        self.symbols.sources.require_convex(expansion.outer)
        self.symbols.sources.require_convex(expansion.base)
        return expansion

    def of_parts(self, form: Rows, parts: Sequence[Part]) -> Expansion:
        """The certain terms of `form`, plus parts that account for all its other terms."""
        each, nothing = np.arange(form.size), Rows.zeros(form.size)
        return Expansion(self.sets, False, certain_part(form), each, nothing, [], list(parts))

    def of_pieces(self, form: Rows, pieces: Rows, owner: np.ndarray) -> Expansion:
        """The certain terms of `form`, plus for each row the largest of the `pieces` it owns."""
        inner = self.expand(pieces)
        base = inner.outer.take(inner.owner) + inner.base
        return replace(inner, outer=certain_part(form), owner=owner[inner.owner], base=base)


def refusal(symbols: Symbols, form: Rows) -> UnsupportedError:
    """The error for a form whose rows each hold one group of terms."""
    convex: list[Term] = []
    concave: list[Term] = []
    for term in symbols.beneath(symbols.curved(form)):
        if term.kind is Kind.DEFERRED or (term.fault and term.fault != NONLINEAR_FACTOR):
            return refusals.unsupported(term)
    for term, where, _ in symbols.split(form):
        if term.kind is Kind.UNCERTAIN:
            continue
        signs = symbols.signs(form.terms(where))
        if is_convex(symbols, term, signs, {}):
            convex.append(term)
        elif not signs.all():
            return refusals.unknown_sign(term)
        elif (signs == concave_side(symbols, term)).all():
            concave.append(term)
        else:
            return refusals.wrong_side(term)
    if convex and concave:
        return refusals.convex_and_concave(convex[0], concave[0])
    return refusals.unsupported((convex or concave)[0])
