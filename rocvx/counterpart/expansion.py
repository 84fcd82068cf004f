"""Robust rows, reduced to parts that the sets can bound."""

from __future__ import annotations

from rocvx.algebra.rows import Rows
from rocvx.counterpart import refusals
from rocvx.counterpart.context import Context, Method
from rocvx.counterpart.parser.symbols import Symbols
from rocvx.counterpart.parts import Expansion, Linear, Part, Points, Sets
from rocvx.counterpart.rules.events import by_events
from rocvx.counterpart.rules.scenarios import by_scenarios
from rocvx.counterpart.rules.split import by_lifting
from rocvx.counterpart.rules.two_stage import in_two_stages
from rocvx.counterpart.terms.budgeted import over_budget
from rocvx.counterpart.terms.concave import concave
from rocvx.counterpart.terms.corners import at_corners
from rocvx.counterpart.terms.piecewise import few_pieces, many_pieces
from rocvx.counterpart.terms.quadratic import over_ellipsoid
from rocvx.counterpart.terms.separable import separate
from rocvx.counterpart.terms.stand_ins import covariance, weighted

__all__ = ["Expansion", "Linear", "Part", "Points", "Sets", "expand"]

# Each is exact. Where several apply, the earlier gives the smaller or the simpler counterpart.
# Those after `separate` see one group of terms in each row, of the same kinds in every row.
METHODS: tuple[Method, ...] = (
    few_pieces,
    weighted,
    separate,
    over_budget,
    concave,
    at_corners,
    covariance,
    over_ellipsoid,
    many_pieces,
)

# Each takes one kind of rule out of a form, and expands what is left.
RULES = in_two_stages, by_events, by_scenarios, by_lifting


def expand(symbols: Symbols, form: Rows, sets: Sets, equality: bool = False) -> Expansion:
    """Choose an exact method for each curved term of a form, or refuse it."""
    for restate in RULES if symbols.curved(form) else ():
        if (found := restate(symbols, form, sets, equality, expand)) is not None:
            return found
    if equality and (curved := symbols.curved(form)):
        raise refusals.in_equality(curved[0])
    expansion = Context(symbols, sets, METHODS).expand(form)
    if equality:
        symbols.sources.require_convex(-expansion.outer)
        expansion.equality = True
    return expansion
