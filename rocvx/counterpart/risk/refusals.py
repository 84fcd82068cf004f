"""Why a risk term has no exact counterpart, and what to write instead."""

from __future__ import annotations

from rocvx._cvxpy.printing import quote
from rocvx._cvxpy.trees import find
from rocvx.counterpart.parser.symbols import Term
from rocvx.counterpart.refusals import PIECE_LIMIT, refuse
from rocvx.errors import UnsupportedError
from rocvx.expressions.rules.base import Feature
from rocvx.sets.base import UncertaintySet
from rocvx.tables.labels import listing

_FINITE = "rx.Empirical or rx.Divergence"


def over_plain_set(term: Term, name: str, plain: UncertaintySet) -> UnsupportedError:
    return refuse(
        term,
        f"needs probabilities, but the set of `{name}` ({plain._title()}) only says which values "
        "are possible. Use an ambiguity set, such as rx.Empirical(data) or rx.Wasserstein(data, "
        "radius). For an average cost under robust constraints, keep the set and wrap the "
        "objective: rx.robust(cp.Minimize(rx.expectation(cost)), over=rx.Empirical(data)).",
    )


def wrong_side(term: Term) -> UnsupportedError:
    return refuse(
        term,
        "is convex, so it belongs in Minimize or on the small side of <=, with a weight that is "
        "known to be nonnegative. For the mean of the worst gains, write -rx.cvar(-gain, level).",
    )


def nested(term: Term) -> UnsupportedError:
    return refuse(
        term,
        "holds a risk term inside a term that is not a sum or a maximum. Put a variable m in the "
        "place of the inner one, and add `inner <= m`; or over rx.Empirical, `inner == m`.",
    )


def several(term: Term, leaves: list[Term]) -> UnsupportedError:
    names = listing(leaf.expression.name() for leaf in leaves)
    return refuse(
        term,
        f"depends on how several Uncertains ({names}) vary together, which their sets do not say. "
        "Make them one Uncertain, over a table with all their columns, and index it.",
    )


def not_piecewise_linear(term: Term, ambiguity: UncertaintySet) -> UnsupportedError:
    if features := find(term.expression, Feature):
        return features[0].rule.refuse(
            f'so a risk term over {ambiguity._title()} cannot hold it. Use rule="affine", '
            f"or {_FINITE}."
        )
    return refuse(
        term,
        f"is not piecewise linear in the uncertainty, so its worst expectation over "
        f"{ambiguity._title()} has no exact method. Write it with maximum, abs, pos, norm1 or "
        f"norm_inf, or use {_FINITE}, which take any loss that is DCP in the variables.",
    )


def not_convex(term: Term, ambiguity: UncertaintySet) -> UnsupportedError:
    return refuse(
        term,
        f"is not convex in the uncertainty where it stands, so its worst expectation over "
        f"{ambiguity._title()} has no exact method. Minimize maxima and maximize minima, with "
        f"weights of known sign, or use {_FINITE} if it is DCP in the variables.",
    )


def too_many_pieces(term: Term, ambiguity: UncertaintySet, needs: str) -> UnsupportedError:
    return refuse(
        term,
        f"expands to more than {PIECE_LIMIT} linear pieces over {ambiguity._title()}. A sum of "
        f"many terms is exact where they hold different entries of the Uncertain, and {needs}. "
        f"Choose such a set, or {_FINITE}.",
    )


def too_extreme(term: Term, ambiguity: UncertaintySet, tail: float) -> UnsupportedError:
    return refuse(
        term,
        f"has a tail of less than {tail:g} over {ambiguity._title()}, which is lost in a solver's "
        "tolerances. Lower the level. For the worst case itself, write the loss without rx.cvar.",
    )


def too_large(term: Term, ambiguity: UncertaintySet, count: int) -> UnsupportedError:
    return UnsupportedError(
        f"`{quote(term.origin)}` would take about {count:.1e} coefficients over "
        f"{ambiguity._title()}. Use fewer observations, or norm=1 and order=1 with a Box for the "
        "support."
    )
