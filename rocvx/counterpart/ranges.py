"""What the sets allow a form without variables to be."""

from __future__ import annotations

from dataclasses import replace

import cvxpy as cp
import numpy as np

from rocvx.algebra.coefficients import Pattern
from rocvx.algebra.rows import Rows, compress
from rocvx.counterpart.context import Context
from rocvx.counterpart.parser.symbols import SOURCE, Kind
from rocvx.errors import UnsupportedError
from rocvx.sets.base import UncertaintySet
from rocvx.sets.box import Box

NUMBERS = np.ones(1)
"""The values of the sources, for a form that has none."""

_ROUNDING = 1e-12  # of a row's constant
_SEARCH_ERROR = 1e-8  # of how far the set moves a row, where a solver finds its least value


def widths(own: UncertaintySet) -> np.ndarray:
    """A positive unit for each entry: its rough extent, or else its size."""
    extent = own._widths()
    extent = np.zeros(own._size) if extent is None else np.where(np.isfinite(extent), extent, 0.0)
    size = np.abs(own._center)
    return np.where(extent > 0, extent, np.where(size > 0, size, 1.0))


def entry_ranges(own: UncertaintySet, entry: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The least and the largest value of some entries."""
    used, place = compress(entry)
    pattern = Pattern(len(used), np.arange(len(used)), used)
    lower, upper = (s * own._maximize(pattern, np.full(len(used), s))[0] for s in (-1.0, 1.0))
    return lower[place], upper[place]


def stays_nonnegative(context: Context, form: Rows) -> bool:
    """Whether every row is proved nonnegative all over the sets, whatever the Parameters are."""
    sets = {u: _at_any_radius(own) for u, own in context.sets.items()}
    context, signed = replace(context, sets=sets), _term_signs(context, form) > 0
    has_source = (form.key & SOURCE) > 0
    if (has_source & ~signed).any():
        return False
    # Where the least value has no exact method, the terms of known sign may be left out.
    for kept in ~has_source, ~signed | (form.key == 0):
        if not _has_inner_sources(context, rest := form.terms(kept)):
            try:
                return _is_nonnegative(context, rest)
            except UnsupportedError:
                continue
    return False


def _is_nonnegative(context: Context, form: Rows) -> bool:
    deficit = context.expand(-form).worst(NUMBERS)[0]
    error = _ROUNDING * np.abs(form.terms(form.key == 0).evaluate())
    for term, where, entry in context.symbols.split(form):
        if term.kind is Kind.UNCERTAIN and not isinstance(
            own := context.sets[term.expression], Box
        ):
            share = _ROUNDING if own._has_closed_form else _SEARCH_ERROR
            moves = np.abs(form.weight[where]) * widths(own)[entry]
            error += share * np.bincount(form.row[where], moves, minlength=form.size)
    return bool((deficit <= error).all())


def _term_signs(context: Context, form: Rows) -> np.ndarray:
    signs = context.symbols.signs(form)
    for term, where, _ in context.symbols.split(form):
        node: cp.Expression = term.expression
        signs[where] *= 1 if node.is_nonneg() else -int(node.is_nonpos())
    return signs


def _has_inner_sources(context: Context, form: Rows) -> bool:
    terms = context.symbols.beneath(context.symbols.curved(form))
    return any((term.pieces.key & SOURCE).any() for term in terms)


def _at_any_radius(own: UncertaintySet) -> UncertaintySet:
    """A radius that is a Parameter may change after the proof, so only fixed bounds count."""
    if not own._parameters:
        return own
    endless = np.full(own._size, np.inf)
    bounds = own._kept_bounds()
    return Box(np.max([-endless, *bounds[::2]], axis=0), np.min([endless, *bounds[1::2]], axis=0))
