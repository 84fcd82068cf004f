"""Chance constraints, as rows that the counterpart can bound."""

from __future__ import annotations

from rocvx.algebra.rows import Rows
from rocvx.counterpart.parser.symbols import Symbols
from rocvx.counterpart.parts import Expansion, Sets
from rocvx.counterpart.refusals import refuse
from rocvx.expressions.probability import Probability


def has_chance(symbols: Symbols, form: Rows) -> bool:
    """Whether a form is that of a chance constraint: levels less probabilities."""
    return any(isinstance(term.expression, Probability) for term in symbols.curved(form))


def expand_chance(symbols: Symbols, form: Rows, sets: Sets) -> Expansion:
    [term] = symbols.curved(form)
    raise refuse(term, "needs data. Call rx.tune(problem, data), which certifies its level.")
