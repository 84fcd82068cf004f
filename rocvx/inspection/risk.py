"""The table of risk terms: what each promises at the current solution, and what it realizes."""

from __future__ import annotations

from collections.abc import Iterator
from typing import cast

import numpy as np
import pandas as pd

from rocvx._cvxpy.printing import quote
from rocvx.counterpart.model import Group, Model, reformulate
from rocvx.counterpart.parser.symbols import SOURCE, Symbols, Term, entries
from rocvx.counterpart.parts import Points
from rocvx.counterpart.risk.expansion import RiskExpansion
from rocvx.counterpart.risk.losses import is_risk
from rocvx.counterpart.risk.part import Risk
from rocvx.counterpart.rules.two_stage import decisions_in
from rocvx.counterpart.statement import describe, row_names
from rocvx.expressions.deferred import Sets
from rocvx.expressions.risk import RiskTerm
from rocvx.sets.ambiguity.sample import observed

_COLUMNS = ["constraint", "term", "row", "promised", "realized"]


def risk_table(model: Model, points: Points | None = None) -> pd.DataFrame:
    """A line for each entry of each risk term, in the order of the problem.

    Each term is promised its own worst case. Without `points` it is realized on the observations
    that its set was built on, if there are any.
    """
    lines: list[tuple] = []
    for group, expansion in sorted(model.risk_parts().items(), key=lambda part: part[0].places[0]):
        text, start = describe(group.statements[0].item), len(lines)
        for term, signs in _terms_and_sides(model.symbols, group):
            figures = _promised_and_realized(model.symbols, term, signs, expansion.sets, points)
            names = row_names(term.atom.args[0])
            lines += [
                (text, quote(term.origin), names[entry], *pair)
                for entry, pair in zip(np.flatnonzero(signs), figures.T, strict=True)
            ]
        searched = any(n.policy.points is None for n in decisions_in(model.symbols, group.form))
        if searched and (len(lines) > start + 1 or any(model.doubts(group))):
            # Only the whole objective's worst distribution is known.
            lines[start:] = [(*line[:3], np.nan, line[4]) for line in lines[start:]]
    return pd.DataFrame(lines, columns=_COLUMNS)


def _terms_and_sides(symbols: Symbols, group: Group) -> Iterator[tuple[Term, np.ndarray]]:
    """Each risk term, with 1 for an entry of which more is worse, -1 if less is, 0 if unused."""
    values, forms = symbols.sources.values(), [group.form]
    sides: dict[Term, np.ndarray] = {}
    while forms:
        form = forms.pop(0)
        for term, where, entry in symbols.split(form):
            if not is_risk(term):
                forms.append(term.pieces)
                continue
            signs = sides.setdefault(term, np.zeros(term.expression.size))
            falls = form.weight[where] * values[form.key[where] & SOURCE] < 0
            signs[entry] = np.where(falls & (not cast(RiskTerm, term.expression).level), -1, 1)
    yield from sides.items()


def _promised_and_realized(
    symbols: Symbols, term: Term, signs: np.ndarray, sets: Sets, points: Points | None
) -> np.ndarray:
    """Two lines, for the entries of the term that have a sign. Each is expanded alone."""
    used, symbols = np.flatnonzero(signs), symbols.fork()
    alone = reformulate(symbols, entries(term, used).scale(signs[used]), sets, False)
    assert isinstance(alone, RiskExpansion)
    values = symbols.sources.values()
    realized = alone.outer.evaluate(values) + alone.base.evaluate(values)
    for risk in alone.risks:
        if points is None:
            realized[risk.pieces] += _on_own_observations(risk, values)
        else:
            realized[risk.pieces] += risk.terms_at(points[risk.uncertain], values).mean(axis=0)
    return signs[used] * np.array([alone.excess(values), realized])


def _on_own_observations(risk: Risk, values: np.ndarray) -> np.ndarray | float:
    if not (sample := observed(risk.ambiguity)):
        return np.nan
    return sample.weights @ risk.terms_at(sample.points, values, sample.weights)
