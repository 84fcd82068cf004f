"""What rows with risk terms promise at the current solution, and what they come to on data.

One observation cannot break an expectation or a CVaR. So a risk term has two values: the
*promised* one is its worst case over the ambiguity set, and the *realized* one is its sample value
over all the observations together.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import TypeGuard

import cvxpy as cp
import numpy as np
import pandas as pd

from rocvx.algebra.rows import Rows, run_starts
from rocvx.algebra.trees import quote
from rocvx.ambiguity.base import unwrap
from rocvx.ambiguity.sample import Sample
from rocvx.counterpart.expansion import Expansion
from rocvx.expressions.risk import tail_terms
from rocvx.modelling.model import Group, Instance
from rocvx.modelling.names import row_names
from rocvx.modelling.reformulate import reformulate
from rocvx.modelling.statement import describe
from rocvx.parsing.symbols import SOURCE, Symbols, Term, entries
from rocvx.parsing.values import Evaluator
from rocvx.risk.expansion import RiskExpansion
from rocvx.risk.losses import is_risk
from rocvx.risk.part import Risk

Points = Mapping[cp.Expression, np.ndarray]
"""For each `Uncertain`, a flattened observation to a row."""

_CHUNK_CELLS = 2_000_000
_COLUMNS = ["constraint", "term", "row", "promised", "realized"]


def has_risk_terms(expansion: Expansion) -> TypeGuard[RiskExpansion]:
    return isinstance(expansion, RiskExpansion) and bool(expansion.risks)


def breakable(expansion: RiskExpansion) -> np.ndarray:
    """Which rows one observation can break: those with uncertainty outside their risk terms."""
    rows = np.zeros(expansion.outer.size, dtype=bool)
    rows[expansion.owner[expansion.outside.counts > 0]] = True
    return rows


def promised_rows(expansion: RiskExpansion, points: Points, values: np.ndarray) -> np.ndarray:
    """Each row at each observation, with its risk terms at their worst case."""
    pieces = _outside(expansion, points, values)
    for risk in expansion.risks:
        pieces[:, risk.pieces] += risk.worst(values)
    return _rows(expansion, pieces, values)


def realized_rows(expansion: RiskExpansion, points: Points, values: np.ndarray) -> np.ndarray:
    """Each row at each observation, with its risk terms at their sample value."""
    pieces = _outside(expansion, points, values)
    for risk in expansion.risks:
        pieces[:, risk.pieces] += sample_terms(risk, points[risk.uncertain], values).mean(axis=0)
    return _rows(expansion, pieces, values)


def realized_terms(expansion: RiskExpansion, points: Points, values: np.ndarray) -> np.ndarray:
    """For a single row, what each observation adds to its sample value, which is their mean."""
    pieces = _outside(expansion, points, values)
    for risk in expansion.risks:
        pieces[:, risk.pieces] += sample_terms(risk, points[risk.uncertain], values)
    return expansion.outer.evaluate(values) + pieces[:, pieces.mean(axis=0).argmax()]


def sample_terms(
    risk: Risk, points: np.ndarray, values: np.ndarray, probabilities: np.ndarray | None = None
) -> np.ndarray:
    """A column for each piece, whose mean over the points is the value of its risk terms."""
    losses = risk.losses
    both = _evaluate(risk.symbols, losses.form, {risk.uncertain: points}, values)
    terms, tails = np.split(both, [losses.means.size], axis=1)
    np.add.at(terms.T, losses.owner, tail_terms(tails, losses.levels, probabilities).T)
    return terms


def risk_table(instance: Instance, points: Points | None = None) -> pd.DataFrame:
    """A line for each entry of each risk term, in the order of the problem.

    Each term is promised its own worst case. Without `points` it is realized on the observations
    that its set was built on, if there are any.
    """
    lines = []
    for group, expansion in sorted(instance.parts(), key=lambda part: part[0].places[0]):
        if has_risk_terms(expansion):
            text = describe(group.statements[0].item)
            for term, signs in _terms_and_sides(instance.symbols, group):
                found = _promised_and_realized(instance.symbols, term, signs, expansion, points)
                names = row_names(term.expression.args[0])
                lines += [
                    (text, quote(term.origin), names[entry], *pair)
                    for entry, pair in zip(np.flatnonzero(signs), found.T, strict=True)
                ]
    return pd.DataFrame(lines, columns=_COLUMNS)


def _terms_and_sides(symbols: Symbols, group: Group) -> Iterator[tuple[Term, np.ndarray]]:
    """Each risk term, with 1 for an entry of which more is worse, -1 if less is, 0 if unused."""
    values, sides, forms = symbols.sources.values(), {}, [group.form]
    while forms:
        form = forms.pop(0)
        for term, where, entry in symbols.split(form):
            if not is_risk(term):
                forms.append(term.pieces)
                continue
            signs = sides.setdefault(term, np.zeros(term.expression.size))
            falls = form.weight[where] * values[form.key[where] & SOURCE] < 0
            signs[entry] = np.where(falls & (signs[entry] <= 0) & (not term.expression.level), -1, 1)
    yield from sides.items()


def _promised_and_realized(
    symbols: Symbols, term: Term, signs: np.ndarray, whole: Expansion, points: Points | None
) -> np.ndarray:
    used, symbols = np.flatnonzero(signs), symbols.fork()
    alone = reformulate(symbols, entries(term, used).scale(signs[used]), whole.sets, False)
    assert isinstance(alone, RiskExpansion)
    values = symbols.sources.values()
    realized = alone.outer.evaluate(values) + alone.base.evaluate(values)
    for risk in alone.risks:
        if points is None:
            realized[risk.pieces] += _on_own_observations(risk, values)
        else:
            realized[risk.pieces] += sample_terms(risk, points[risk.uncertain], values).mean(axis=0)
    return signs[used] * np.array([alone.excess(values), realized])


def _on_own_observations(risk: Risk, values: np.ndarray) -> np.ndarray | float:
    own, order = unwrap(risk.own)
    if not isinstance(own, Sample):
        return np.nan
    return own._weights @ sample_terms(risk, own._points[:, order], values, own._weights)


def _outside(expansion: RiskExpansion, points: Points, values: np.ndarray) -> np.ndarray:
    """Each piece at each observation, without its risk terms."""
    return _evaluate(expansion.symbols, expansion.base + expansion.outside, points, values)


def _rows(expansion: Expansion, pieces: np.ndarray, values: np.ndarray) -> np.ndarray:
    starts = np.flatnonzero(run_starts(expansion.owner))
    return expansion.outer.evaluate(values) + np.maximum.reduceat(pieces, starts, axis=1)


def _evaluate(symbols: Symbols, form: Rows, points: Points, values: np.ndarray) -> np.ndarray:
    """A form at each observation, in runs short enough for its inner terms to fit in memory."""
    terms = symbols.beneath([term for term, _, _ in symbols.split(form)])
    width = 1 + sum(max(term.pieces.size, term.expression.size) for term in terms)
    step, count = max(1, _CHUNK_CELLS // width), len(next(iter(points.values())))
    runs = ({u: p[at : at + step] for u, p in points.items()} for at in range(0, count, step))
    return np.vstack([Evaluator(symbols, run, values).evaluate(form) for run in runs])
