"""Robust rows, reduced to parts that the sets can bound."""

from __future__ import annotations

import numpy as np

from rocvx.algebra.rows import Rows
from rocvx.counterpart import refusals
from rocvx.counterpart.corners import Copies, list_corners
from rocvx.counterpart.parts import Expansion, Linear, Part, Points, Sets, linear_parts
from rocvx.counterpart.pieces import doublings, expand_pieces
from rocvx.counterpart.quadratic import extract_quadratics, is_quadratic
from rocvx.parsing.symbols import Kind, Symbols, certain_part, uncertain_part

__all__ = ["Expansion", "Linear", "Part", "Points", "Sets", "expand"]

_FEW_DOUBLINGS = 4


def expand(symbols: Symbols, form: Rows, sets: Sets, equality: bool = False) -> Expansion:
    """Choose an exact method for each curved term of a form, or refuse it."""
    outer, inner, owner = certain_part(form), uncertain_part(form), np.arange(form.size)
    symbols.sources.require_convex(outer)
    curved = symbols.curved(inner)
    if equality:
        symbols.sources.require_convex(-outer)
        if curved:
            reason = "is not affine in the uncertainty, so it cannot stand in an equality."
            raise (
                refusals.unsupported(curved[0])
                if curved[0].fault
                else refusals.refuse(curved[0], reason)
            )
    points: Points | None = None
    quadratics: list[Part] = []
    corner = 0 * owner
    if curved:
        linear = all(t.kind in (Kind.UNCERTAIN, Kind.EXTREME) for t in symbols.beneath(curved))
        if not linear or doublings(symbols, inner) > _FEW_DOUBLINGS:
            points = list_corners(symbols, inner, curved, sets)
        if points is None:
            inner, owner = expand_pieces(symbols, inner)
            rest = [t for t in symbols.curved(inner) if not is_quadratic(symbols, t, sets)]
            points = list_corners(symbols, inner, rest, sets)
        if points:
            copies = Copies(symbols, points)
            corner = np.repeat(np.arange(copies.count), inner.size)
            inner, owner = copies.of(inner), np.tile(owner, copies.count)
        inner, quadratics = extract_quadratics(symbols, inner, sets)
    base = certain_part(inner)
    symbols.sources.require_convex(base)
    parts = linear_parts(symbols, inner)
    return Expansion(sets, equality, outer, owner, base, parts, quadratics, points or {}, corner)
