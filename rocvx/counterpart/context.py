"""What an expander is given. Each takes one kind of curved term out of a form."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from rocvx.algebra.rows import Rows
from rocvx.counterpart import refusals
from rocvx.counterpart.parser.symbols import Kind, Symbols, certain_part
from rocvx.counterpart.parts import Expansion, Part, affine
from rocvx.errors import UnsupportedError
from rocvx.expressions.deferred import Sets

Expander = Callable[["Context", Rows], Expansion | None]
"""The exact expansion of a form that has curved terms, or None if they are not its kind."""


@dataclass(frozen=True, eq=False)
class Context:
    """The symbols of some forms, their sets, and the expanders to try in order.

    The `last_resorts` are tried wherever the `expanders` end in a refusal.
    """

    symbols: Symbols
    sets: Sets
    expanders: Sequence[Expander]
    last_resorts: Sequence[Expander] = ()

    def expand(self, form: Rows) -> Expansion:
        """By the first expander that applies. Most call this for the terms they leave."""
        if not self.symbols.curved(form):
            return self._checked(affine(self.symbols, form, self.sets))
        try:
            return self._by_expanders(form)
        except UnsupportedError as error:
            general, particular = error, None
        terms = self.symbols.under_curved(form)
        for expander in () if any(t.kind is Kind.DEFERRED for t in terms) else self.last_resorts:
            try:
                if (expansion := expander(self, form)) is not None:
                    return expansion
            except UnsupportedError as error:
                particular = particular or error
        raise particular or general

    def _by_expanders(self, form: Rows) -> Expansion:
        for expander in self.expanders:
            if (expansion := expander(self, form)) is not None:
                self.symbols.sources.require_convex(expansion.outer)
                try:
                    return self._checked(expansion)
                except UnsupportedError:  # it would quote what the expander made of the term
                    raise refusals.not_dcp(self.symbols.curved(form)[0]) from None
        raise refusals.of_form(self.symbols, form)

    def _checked(self, expansion: Expansion) -> Expansion:
        self.symbols.sources.require_convex(expansion.outer)
        self.symbols.sources.require_convex(expansion.base)
        return expansion

    def of_parts(self, form: Rows, parts: Sequence[Part]) -> Expansion:
        """The certain terms of `form`, plus parts that account for all its other terms."""
        owner, nothing = np.arange(form.size), Rows.zeros(form.size)
        return Expansion(self.sets, False, certain_part(form), owner, nothing, [], list(parts))

    def of_pieces(self, form: Rows, pieces: Rows, owner: np.ndarray) -> Expansion:
        """The certain terms of `form`, plus for each row the largest of the `pieces` it owns."""
        nested = self.expand(pieces)
        base = nested.outer.take(nested.owner) + nested.base
        return replace(nested, outer=certain_part(form), owner=owner[nested.owner], base=base)
