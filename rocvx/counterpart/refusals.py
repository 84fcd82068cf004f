"""Why a term has no exact counterpart, and what to write instead."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from rocvx.algebra.trees import find, quote
from rocvx.errors import UnsupportedError
from rocvx.expressions.adjustable import Adjustable
from rocvx.parsing import products
from rocvx.parsing.symbols import Kind, Term

PIECE_LIMIT = 4096

_REMEDIES = {
    products.DIVISOR: "Declare the ratio as an Uncertain, or use cp.inv_pos over a finite set.",
    products.TWO_UNCERTAIN: "Declare the product as an Uncertain of its own.",
    products.NONLINEAR_FACTOR: (
        "If the coefficient keeps one sign, bound the factor by a new variable t, and use t."
    ),
}
_FINITE = f"Scenarios, or a bounded Box with at most {PIECE_LIMIT} corners in a row"


def refuse(term: Term, reason: str) -> UnsupportedError:
    return UnsupportedError(f"`{quote(term.origin)}` {reason}")


@contextmanager
def in_product(term: Term) -> Iterator[None]:
    """Blame `term` if multiplying it out gives a product that is not bi-affine."""
    try:
        yield
    except products.NotBiaffine as fault:
        raise refuse(term, f"is used in a product that {fault}.") from None


def unsupported(term: Term) -> UnsupportedError:
    """For a term that no method takes over its set."""
    if term.fault in (products.TWO_UNCERTAIN, products.TWO_VARIABLES) and find(
        term.origin, Adjustable
    ):
        return refuse(
            term,
            "multiplies an Adjustable decision rule by an uncertain or variable coefficient. The "
            "product is quadratic, not affine, in the uncertainty (the recourse is not fixed). Use "
            "a plain cp.Variable there, or make the coefficient certain.",
        )
    if term.fault:
        remedy = _REMEDIES.get(
            term.fault, "Rewrite it as a sum of uncertain values times variables."
        )
        return refuse(term, f"{term.fault}, which has no exact counterpart. {remedy}")
    if term.kind in (Kind.SQUARE, Kind.LENGTH):
        return refuse(
            term,
            "has an exact counterpart only if it is affine inside, has a number for its weight, "
            "and holds one Uncertain over an ellipsoid (a symmetric set with norm 2); or else over "
            f"{_FINITE}. Use such a set, or norm1 or norm_inf, which suit any set.",
        )
    return refuse(
        term,
        "is not affine in the uncertainty. A term that is convex in it has an exact counterpart "
        f"only over {_FINITE}. Use such a set, or make the term an Uncertain of its own.",
    )


def wrong_side(term: Term) -> UnsupportedError:
    return refuse(
        term,
        "is not convex in the uncertainty where it stands, by the DCP rules, so it has no exact "
        "counterpart. Convex terms belong on the small side of <= or in Minimize, concave ones on "
        "the other, with weights of known sign. Split the constraint into cases instead.",
    )


def too_many_pieces(term: Term, doublings: float) -> UnsupportedError:
    return refuse(
        term,
        f"expands to about 2^{doublings:.0f} linear pieces in a row; the limit is {PIECE_LIMIT}. "
        "Bound each term by an Adjustable (t >= a, t >= b for a maximum) and sum those instead. "
        "That is safe, and may be a little conservative.",
    )
