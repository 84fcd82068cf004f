"""Why a term has no exact counterpart, and what to write instead."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import cvxpy as cp

from rocvx._cvxpy.printing import quote
from rocvx._cvxpy.trees import find
from rocvx.algebra.rows import Rows
from rocvx.counterpart.curvature import concave_side, is_convex
from rocvx.counterpart.parser import products
from rocvx.counterpart.parser.symbols import Kind, Symbols, Term
from rocvx.errors import UnsupportedError
from rocvx.expressions.adjustable import Adjustable

PIECE_LIMIT = 4096  # linear pieces or corners that one row may become

_CORNERS = f"Scenarios, or a polytope with at most {PIECE_LIMIT} corners"
_ARITHMETIC = (
    "If the row is DCP in the variables at every value, it is exact over rx.Scenarios; over a "
    "bounded rx.Box, where each uncertain entry occurs once in the row; and over polytopes with "
    f"a fixed radius and at most {PIECE_LIMIT} corners in all, where it is convex in each "
    "Uncertain alone."
)
_REMEDIES = {
    products.DIVISOR: (
        f"{_ARITHMETIC} Use such a set. Declare the ratio as an Uncertain of its own if you know "
        "its range. For a decision variable in the divisor, write cp.inv_pos."
    ),
    products.TWO_UNCERTAIN: (
        f"{_ARITHMETIC} Within one Uncertain it is also exact over an ellipsoid or an interval. "
        "Use such a set, or declare the product as an Uncertain of its own."
    ),
    products.NONLINEAR_FACTOR: "Bound the factor by a new variable t, and use t.",
}


def refuse(term: Term, reason: str) -> UnsupportedError:
    return UnsupportedError(f"`{quote(term.origin)}` {reason}")


@contextmanager
def in_product(term: Term) -> Iterator[None]:
    """Blame `term` if multiplying it out gives a product that is not bi-affine."""
    try:
        yield
    except products.NotBiaffine as fault:
        raise refuse(term, f"is used in a product that {fault}.") from None


def of_form(symbols: Symbols, form: Rows) -> UnsupportedError:
    """For a form that nothing takes, whose rows each hold one group of terms."""
    convex: list[Term] = []
    concave: list[Term] = []
    for term in symbols.under_curved(form):
        if term.kind is Kind.DEFERRED or (term.fault and term.fault != products.NONLINEAR_FACTOR):
            return unsupported(term)
    for term, where, _ in symbols.split(form):
        if term.kind is Kind.UNCERTAIN:
            continue
        signs = symbols.signs(form.terms(where))
        if is_convex(symbols, term, signs, {}):
            convex.append(term)
        elif not signs.all():
            return unknown_sign(term)
        elif (signs == concave_side(symbols, term)).all():
            concave.append(term)
        else:
            return wrong_side(term)
    if convex and concave:
        return convex_and_concave(convex[0], concave[0])
    return unsupported((convex or concave)[0])


def unsupported(term: Term) -> UnsupportedError:
    """For a term that no expander takes over its set."""
    if term.kind is Kind.DEFERRED:
        return refuse(
            term,
            "is a decision rule that rocvx has no exact method for in this row, over these sets. "
            'Use rule="affine".',
        )
    two = term.fault in (products.TWO_UNCERTAIN, products.TWO_VARIABLES)
    if two and find(term.origin, Adjustable):
        return refuse(
            term,
            "multiplies an Adjustable decision rule by an uncertain or variable coefficient, so "
            "the recourse is not fixed. An uncertain coefficient is exact for an affine rule over "
            'one ellipsoid, and for rule="exact" over rx.Scenarios. Otherwise use a plain '
            "cp.Variable there.",
        )
    if term.fault:
        remedy = _REMEDIES.get(
            term.fault, "Rewrite it as a sum of uncertain values times variables."
        )
        return refuse(term, f"{term.fault}, and rocvx has no exact method for it here. {remedy}")
    if term.kind in (Kind.SQUARE, Kind.LENGTH):
        return refuse(
            term,
            "has an exact method only if it is affine inside, has a number for its weight, "
            "and holds one Uncertain over an ellipsoid (a symmetric set with norm 2); or else over "
            f"{_CORNERS}. Use such a set, or norm1 or norm_inf, which suit any set.",
        )
    return refuse(
        term,
        "is convex in the uncertainty, and such a term has an exact method only over "
        f"{_CORNERS}. Use such a set, or make the term an Uncertain of its own.",
    )


def wrong_side(term: Term) -> UnsupportedError:
    return refuse(
        term,
        "is not convex in the uncertainty where it stands, by the DCP rules; nor is it concave in "
        "it and free of variables. So rocvx has no exact method for it over this set. A convex "
        "term belongs on the small side of <= or in Minimize. If the set fixes which case of it "
        "applies, such as the sign inside abs, write that case.",
    )


def unknown_sign(term: Term) -> UnsupportedError:
    return refuse(
        term,
        "has a weight of unknown sign, so it may be convex or concave in the uncertainty. Declare "
        "the variable or Parameter in that weight with nonneg=True or nonpos=True.",
    )


def convex_and_concave(convex: Term, concave: Term) -> UnsupportedError:
    return refuse(
        convex,
        f"is convex in the uncertainty and `{quote(concave.origin)}` is concave in the same "
        "entries, so rocvx has no exact method for their sum. To be safe, bound one of them by a "
        "new cp.Variable. Each then meets its own worst case, which may cost more than is needed.",
    )


def in_equality(term: Term) -> UnsupportedError:
    return refuse(
        term,
        "is not affine in the uncertainty, and an equality that holds such a term is exact only "
        "over rx.Scenarios. Use <= or >=.",
    )


def outside_domain(term: Term) -> UnsupportedError:
    return refuse(
        term,
        "may be undefined or infinite at some points of the set. Cut those off, as with "
        "`& rx.Box(1e-3, np.inf)` for a logarithm.",
    )


def zero_divisor(term: Term) -> UnsupportedError:
    return refuse(
        term,
        "has a divisor that may be zero, or come as near to it as rounding, somewhere in the set. "
        "Cut the set to one side of zero, as with `& rx.Box(1e-3, np.inf)`.",
    )


def too_wide(term: Term) -> UnsupportedError:
    return refuse(
        term,
        "varies by more than ten powers of ten over the set, and no solver keeps both ends of that "
        "in one row. Declare the variable that it multiplies with nonneg=True or nonpos=True, so "
        "that only one end matters.",
    )


def occurs_twice(term: Term, uncertain: cp.Expression) -> UnsupportedError:
    return refuse(
        term,
        f"stands in a row in which an entry of `{uncertain.name()}` occurs more than once, so "
        "interval arithmetic would overstate its worst case. Write the row so that the entry "
        "occurs once, as 1 / (1 + 1 / z) for z / (1 + z). Or give each occurrence an Uncertain of "
        "its own over the same set, which is safe. Or list the cases that matter in rx.Scenarios.",
    )


def not_dcp(term: Term) -> UnsupportedError:
    return refuse(
        term,
        "is not convex in the variables where it stands, so the model breaks CVXPY's DCP rules "
        "even without uncertainty. Rewrite that term.",
    )


def not_semidefinite(term: Term) -> UnsupportedError:
    return refuse(
        term,
        "is convex in the variables only if its matrix is positive semidefinite all over the set, "
        "and that could not be proved. Add the condition to the set, as with "
        "`& rx.ConvexSet(shape, lambda S: [S >> 0])`.",
    )


def weight_changes_sign(term: Term, function: cp.Expression, side: int) -> UnsupportedError:
    if not side:
        return not_dcp(term)
    bounds = "0, np.inf" if side > 0 else "-np.inf, 0"
    return refuse(
        term,
        f"is convex in the variables only if the weight of `{quote(function)}` is "
        f"{'nonnegative' if side > 0 else 'nonpositive'} all over the set, on the small side of "
        "<=, and that could not be proved. Cut the set to that sign, as with "
        f"`& rx.Box({bounds})`.",
    )


def length_in_a_sum(term: Term, leaf: Term) -> UnsupportedError:
    return refuse(
        term,
        f"shares `{leaf.expression.name()}` with another term of its row. Over an ellipsoid that "
        "is exact only for sums of squares; use sum_squares.",
    )


def too_many_pieces(term: Term, doublings: float) -> UnsupportedError:
    return refuse(
        term,
        f"expands to about 2^{doublings:.0f} linear pieces in a row; the limit is {PIECE_LIMIT}. "
        "Terms that hold one entry each are exact over a Box, or a Budget with a whole gamma. "
        "Otherwise bound each term by a t (t >= a, t >= b for a maximum) and sum those. A plain "
        "cp.Variable for t is safe, and exact if the terms can all be at their worst together. An "
        'Adjustable is safe and never dearer; with rule="exact", over a bounded polyhedral set, it '
        "is exact, and so shows what the others give away.",
    )
