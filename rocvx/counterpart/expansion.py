"""From a form to its `Expansion`: the ways to take out curved terms and rules, in order."""

from __future__ import annotations

import numpy as np

from rocvx.algebra.rows import Rows
from rocvx.counterpart import refusals
from rocvx.counterpart.context import Context, Expander
from rocvx.counterpart.parser.symbols import SOURCE, Symbols, uncertain_part
from rocvx.counterpart.parts import Expansion, has_far_center, linear_parts
from rocvx.counterpart.rules.lifted import by_lifting
from rocvx.counterpart.rules.restated import by_events, by_scenarios
from rocvx.counterpart.rules.two_stage import in_two_stages
from rocvx.counterpart.terms.arithmetic import (
    at_points,
    by_convex_reciprocals,
    by_corners,
    by_factors,
    by_ranges,
)
from rocvx.counterpart.terms.concave import concave
from rocvx.counterpart.terms.corners import at_corners, without_cancelled
from rocvx.counterpart.terms.piecewise import few_pieces, many_pieces
from rocvx.counterpart.terms.quadratic import over_ellipsoid
from rocvx.counterpart.terms.separable import over_budget, separate
from rocvx.counterpart.terms.stand_ins import covariance, weighted
from rocvx.expressions.deferred import Sets

# A term is cancelled beforehand if it is this many times what would be left: that saves a digit.
_CANCELS = 10

# Each is exact. Where several apply, the earlier gives the smaller or the simpler counterpart.
# Those after `separate` see one group of terms in each row, of the same kinds in every row.
EXPANDERS: tuple[Expander, ...] = (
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

# Where those refuse. Over listed points, the expanders above hold for the hull of the points too,
# and `at_points` for the points alone.
LAST_RESORTS: tuple[Expander, ...] = (
    without_cancelled,
    at_points,
    by_ranges,
    by_factors,
    by_convex_reciprocals,
    by_corners,
)

# Each takes one kind of rule out of a form, and expands what is left.
RULES = in_two_stages, by_events, by_scenarios, by_lifting


def expand(symbols: Symbols, form: Rows, sets: Sets, equality: bool = False) -> Expansion:
    """Take each curved term out of a form in an exact way, or refuse it."""
    expansion = _by_first_that_applies(symbols, form, sets, equality)
    if expansion.base.size > form.size or form.size == 1:  # a variable may bound the pieces
        _cancel_centers(expansion, symbols, form)
    return expansion


def _cancel_centers(expansion: Expansion, symbols: Symbols, form: Rows) -> None:
    """Move what a row's linear terms are worth at far centres out of its pieces.

    In (ξ − c)·x, that then cancels against −c·x before a solver sees either. Where the form is
    part of a larger row, which may hold the −c·x, the set's own width tells what is far.

    This serves the variable that bounds the pieces. A set that bounds several rows by a variable,
    as a `Mixture` does, must cancel the centre there itself: no change to the form reaches inside.
    """
    has_pieces = expansion.base.size > form.size
    if not (has_pieces or np.isin(uncertain_part(form).key & SOURCE, expansion.outer.key).any()):
        return  # there is nothing to cancel against
    worth, is_far = Rows.zeros(form.size), False
    for uncertain, rows, coefficients in linear_parts(symbols, form):
        uncertainty_set = expansion.sets.get(uncertain)
        if uncertainty_set is not None and (center := uncertainty_set._known_center()) is not None:
            worth += coefficients.dot(center).collect(rows, form.size)
            is_far |= has_pieces and has_far_center(uncertainty_set)
    if len(worth.row):
        left = np.abs((expansion.outer + worth).matrix()[worth.row, worth.key])
        is_affine = symbols.sources.are_affine(worth.key)
        worth = worth.terms(is_affine & (is_far | (_CANCELS * left < np.abs(worth.weight))))
        expansion.outer += worth
        expansion.base -= worth.take(expansion.owner)


def _by_first_that_applies(symbols: Symbols, form: Rows, sets: Sets, equality: bool) -> Expansion:
    for restate in RULES if symbols.curved(form) else ():
        if (restated := restate(symbols, form, sets, equality, expand)) is not None:
            return restated
    context = Context(symbols, sets, EXPANDERS, LAST_RESORTS)
    if equality and (curved := symbols.curved(form)):
        restated = at_points(context, form, lambda rows: expand(symbols, rows, sets, equality))
        if restated is None:
            raise refusals.in_equality(curved[0])
        return restated
    expansion = context.expand(form)
    if equality:
        symbols.sources.require_convex(-expansion.outer)
        expansion.equality = True
    return expansion
