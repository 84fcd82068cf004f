"""Finding which term is to blame where no method takes a form."""

from __future__ import annotations

from rocvx.algebra.rows import Rows
from rocvx.counterpart import refusals
from rocvx.counterpart.curvature import concave_side, is_convex
from rocvx.counterpart.parser.products import NONLINEAR_FACTOR
from rocvx.counterpart.parser.symbols import Kind, Symbols, Term
from rocvx.errors import UnsupportedError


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
