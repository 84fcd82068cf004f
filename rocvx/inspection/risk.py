"""What rows with risk terms promise at the current solution, and what they come to on data.

One observation cannot break an expectation or a CVaR. So a risk term has two values: the
*promised* one is its worst case over the ambiguity set, and the *realized* one is its sample value
over all the observations together.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import TypeGuard, cast

import cvxpy as cp
import numpy as np
import pandas as pd

from rocvx._cvxpy.printing import quote
from rocvx.algebra.rows import run_starts
from rocvx.counterpart.expansion import Expansion
from rocvx.counterpart.model import Group, Model, reformulate
from rocvx.counterpart.parser.symbols import SOURCE, Symbols, Term, entries
from rocvx.counterpart.risk.expansion import RiskExpansion
from rocvx.counterpart.risk.losses import is_risk
from rocvx.counterpart.risk.part import Risk, evaluate_in_runs
from rocvx.counterpart.rules.two_stage import decisions_in
from rocvx.counterpart.statement import describe, row_names
from rocvx.display import brief
from rocvx.expressions.risk import RiskTerm, tail_terms
from rocvx.sets.ambiguity.sample import observed

Points = Mapping[cp.Expression, np.ndarray]
"""For each `Uncertain`, a flattened observation to a row."""

_SHOWN = 6
_COLUMNS = ["constraint", "term", "row", "promised", "realized"]


def has_risk_terms(expansion: Expansion) -> TypeGuard[RiskExpansion]:
    return isinstance(expansion, RiskExpansion) and bool(expansion.risks)


def breakable(expansion: RiskExpansion) -> np.ndarray:
    """Which rows one observation can break: those with uncertainty outside their risk terms."""
    rows = np.zeros(expansion.outer.size, dtype=bool)
    rows[expansion.owner[expansion.outside.counts > 0]] = True
    return rows


def judged_rows(
    expansion: RiskExpansion, points: Points, values: np.ndarray, limit: float
) -> np.ndarray:
    """Each row at each observation, with its risk terms as promised.

    A row that no observation can break stands exactly at its `limit`.
    """
    pieces, judged = _outside(expansion, points, values), breakable(expansion)
    for risk in expansion.risks if judged.any() else []:
        pieces[:, risk.pieces] += risk.worst(values)
    return np.where(judged, _rows(expansion, pieces, values), limit)


def realized_rows(expansion: RiskExpansion, points: Points, values: np.ndarray) -> np.ndarray:
    """Each row at each observation, with its risk terms at their sample value."""
    pieces = _outside(expansion, points, values)
    for risk in expansion.risks:
        pieces[:, risk.pieces] += risk.terms_at(points[risk.uncertain], values).mean(axis=0)
    return _rows(expansion, pieces, values)


def with_realized_excess(
    table: pd.DataFrame, model: Model, points: Points, promise: float | None
) -> pd.DataFrame:
    """`evaluate`'s table, in which the excess of a line with risk terms is the realized one.

    Where no observation can break that line, it has no violation rate.
    """
    table, values = table.copy(), model.symbols.sources.values()
    places = sorted(place for group in model.groups for place in group.places)
    for group, expansion in model.parts():
        if has_risk_terms(expansion):
            rows, line = realized_rows(expansion, points, values), places.index(group.places[0])
            if group.is_objective:
                rows -= model.sense * (promise or 0.0)
            excess = np.abs(rows) if group.is_equality else np.maximum(rows, 0.0)
            table.loc[line, "largest_excess"] = excess.max()
            if not breakable(expansion).any():
                table.loc[line, ["violation", "violation_upper"]] = np.nan
    return table


def objective_terms(model: Model, points: Points) -> np.ndarray:
    """For an objective with risk terms, a line of losses for each observation.

    Lines that come from different decisions can be stacked, and given to `pooled_objective`.
    """
    expansion, values = _objective(model), model.symbols.sources.values()
    pieces, tails = _outside(expansion, points, values) + expansion.outer.evaluate(values), []
    for risk in expansion.risks:
        means, own = risk.losses_at(points[risk.uncertain], values)
        pieces[:, risk.pieces] += means
        tails.append(own)
    return np.hstack([pieces, *tails])


def pooled_terms(model: Model, lines: np.ndarray) -> np.ndarray:
    """What each line of `objective_terms` adds to the objective's sample value, their mean."""
    expansion = _objective(model)
    pieces, tails = np.split(np.array(lines), [expansion.base.size], axis=1)
    owner = np.concatenate([risk.pieces[risk.losses.owner] for risk in expansion.risks])
    levels = np.concatenate([risk.losses.levels for risk in expansion.risks])
    np.add.at(pieces.T, owner, tail_terms(tails, levels).T)
    return model.sense * pieces[:, pieces.mean(axis=0).argmax()]


def pooled_objective(model: Model, lines: np.ndarray) -> float:
    """The objective's sample value over some lines of `objective_terms`."""
    return float(pooled_terms(model, lines).mean())


def risk_table(model: Model, points: Points | None = None) -> pd.DataFrame:
    """A line for each entry of each risk term, in the order of the problem.

    Each term is promised its own worst case. Without `points` it is realized on the observations
    that its set was built on, if there are any.
    """
    lines: list[tuple] = []
    for group, expansion in sorted(model.parts(), key=lambda part: part[0].places[0]):
        if has_risk_terms(expansion):
            text, start = describe(group.statements[0].item), len(lines)
            for term, signs in _terms_and_sides(model.symbols, group):
                found = _promised_and_realized(model.symbols, term, signs, expansion, points)
                names = row_names(term.atom.args[0])
                lines += [
                    (text, quote(term.origin), names[entry], *pair)
                    for entry, pair in zip(np.flatnonzero(signs), found.T, strict=True)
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


def _objective(model: Model) -> RiskExpansion:
    [expansion] = [each for group, each in model.parts() if group.is_objective]
    assert has_risk_terms(expansion)
    return expansion


def _outside(expansion: RiskExpansion, points: Points, values: np.ndarray) -> np.ndarray:
    """Each piece at each observation, without its risk terms."""
    return evaluate_in_runs(expansion.symbols, expansion.base + expansion.outside, points, values)


def _rows(expansion: Expansion, pieces: np.ndarray, values: np.ndarray) -> np.ndarray:
    starts = np.flatnonzero(run_starts(expansion.owner))
    return expansion.outer.evaluate(values) + np.maximum.reduceat(pieces, starts, axis=1)
