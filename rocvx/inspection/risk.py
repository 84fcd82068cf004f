"""The tables of risk terms: what each promises at the current solution, and what it realizes."""

from __future__ import annotations

from collections.abc import Iterator
from typing import cast

import numpy as np
import pandas as pd

from rocvx._cvxpy.printing import quote
from rocvx.counterpart.model import Group, Model, reformulate
from rocvx.counterpart.parser.symbols import SOURCE, Symbols, Term, entries
from rocvx.counterpart.parts import Expansion, Points
from rocvx.counterpart.risk.expansion import RiskExpansion
from rocvx.counterpart.risk.losses import is_risk
from rocvx.counterpart.risk.part import Risk
from rocvx.counterpart.rules.two_stage import decisions_in
from rocvx.counterpart.statement import describe, row_names
from rocvx.display import brief
from rocvx.expressions.risk import RiskTerm
from rocvx.sets.ambiguity.sample import observed

_SHOWN = 6
_COLUMNS = ["constraint", "term", "row", "promised", "realized"]


def with_realized_excess(
    table: pd.DataFrame, model: Model, points: Points, promise: float | None
) -> pd.DataFrame:
    """`evaluate`'s table, in which the excess of a line with risk terms is the realized one.

    Where no observation can break that line, it has no violation rate.
    """
    table, values = table.copy(), model.symbols.sources.values()
    places = sorted(place for group in model.groups for place in group.places)
    for group, expansion in model.risk_parts().items():
        rows, line = expansion.realized_at(points, values), places.index(group.places[0])
        if group.is_objective:
            rows -= model.sense * (promise or 0.0)
        excess = np.abs(rows) if group.is_equality else np.maximum(rows, 0.0)
        table.loc[line, "largest_excess"] = excess.max()
        if not expansion.breakable.any():
            table.loc[line, ["violation", "violation_upper"]] = np.nan
    return table


def risk_table(model: Model, points: Points | None = None) -> pd.DataFrame:
    """A line for each entry of each risk term, in the order of the problem.

    Each term is promised its own worst case. Without `points` it is realized on the observations
    that its set was built on, if there are any.
    """
    lines: list[tuple] = []
    for group, expansion in sorted(model.risk_parts().items(), key=lambda part: part[0].places[0]):
        text, start = describe(group.statements[0].item), len(lines)
        for term, signs in _terms_and_sides(model.symbols, group):
            figures = _promised_and_realized(model.symbols, term, signs, expansion, points)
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


def with_risk_lines(report: pd.DataFrame, model: Model) -> pd.DataFrame:
    """`report`'s table, followed by the lines of `risk_table` if there are any."""
    risks = risk_table(model)
    if risks.empty:
        return report
    risks["note"] = np.where(risks["realized"].isna(), "", "realized on the set's observations")
    return pd.concat([report, risks], ignore_index=True).fillna({"term": ""})


def risk_facts(risks: pd.DataFrame) -> dict[str, str]:
    """The first lines of `risk_table`, to display."""
    if risks.empty:
        return {}
    several = risks.duplicated(["constraint", "term"], keep=False)
    names = risks["term"].where(~several, risks["term"] + "[" + risks["row"].map(str) + "]")
    facts = {
        name: f"promised {brief(promised)}, realized {brief(realized)}"
        for name, promised, realized in zip(
            names[:_SHOWN], risks["promised"], risks["realized"], strict=False
        )
    }
    more = f" `.risks` has all {len(risks)}." if len(risks) > len(facts) else ""
    return {
        **facts,
        "risk terms": f"No one observation breaks them, so they have no violation rate.{more}",
    }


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
            realized[risk.pieces] += risk.terms_at(points[risk.uncertain], values).mean(axis=0)
    return signs[used] * np.array([alone.excess(values), realized])


def _on_own_observations(risk: Risk, values: np.ndarray) -> np.ndarray | float:
    if not (sample := observed(risk.own)):
        return np.nan
    return sample.weights @ risk.terms_at(sample.points, values, sample.weights)
