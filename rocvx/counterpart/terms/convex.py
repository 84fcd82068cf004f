"""Terms that are convex in the uncertainty, over a polytope: some corner is a worst case."""

from __future__ import annotations

import numpy as np

from rocvx.algebra.rows import Rows
from rocvx.counterpart.context import Context
from rocvx.counterpart.corners import Copies, list_corners
from rocvx.counterpart.curvature import is_convex
from rocvx.counterpart.parser.symbols import Symbols, certain_part, uncertain_part
from rocvx.counterpart.parts import Expansion, Points


def at_corners(context: Context, form: Rows) -> Expansion | None:
    """A piece for each row at each corner."""
    symbols, inner = context.symbols, uncertain_part(form)
    points = list_corners(symbols, inner, symbols.curved(inner), context.sets)
    if points is None or not is_all_convex(symbols, inner, points):
        return None
    copies = Copies(symbols, points, convex=False)
    owner = np.tile(np.arange(form.size), copies.count)
    corner = np.repeat(np.arange(copies.count), form.size)
    base = copies.of(inner)
    return Expansion(context.sets, False, certain_part(form), owner, base, [], [], points, corner)


def is_all_convex(symbols: Symbols, form: Rows, points: Points) -> bool:
    return all(
        is_convex(symbols, term, symbols.signs(form.terms(where)), points)
        for term, where, _ in symbols.split(form)
    )
