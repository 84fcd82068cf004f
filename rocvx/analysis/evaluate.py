"""`evaluate`: how often the current solution fails on rows of data."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd

from rocvx.analysis.observations import Observations, observe
from rocvx.analysis.tuned import statement_in_force
from rocvx.counterpart.statement import describe
from rocvx.data.guarantees import dependence_note, probability, upper_bound
from rocvx.display.text import Displayed
from rocvx.parsing.values import Scenes
from rocvx.solving.model import Instance, Model

_CHUNK_CELLS = 2_000_000


@dataclass(frozen=True, repr=False, eq=False)
class Evaluation(Displayed):
    """`violation` is the share of rows that fail; `violation_upper` is its binomial bound."""

    violation: float
    violation_upper: float
    table: pd.DataFrame
    _facts: dict[str, Any]

    def _display(self) -> tuple[str, dict[str, Any], pd.DataFrame]:
        shares = {
            "violation": f"{self.violation:.2%}",
            "violation_upper": f"{self.violation_upper:.2%}",
        }
        return "Evaluation", {**shares, **self._facts}, self.table


def evaluate(
    problem: cp.Problem, data: Any, confidence: float = 0.95, *, missing: str = "raise"
) -> Evaluation:
    """Test the values now in the variables against each row of `data`.

    A row fails if it breaks any uncertain constraint, or makes an uncertain objective worse than
    its promised worst case. The bound holds for independent rows that the solution has not seen.
    """
    confidence = probability(confidence, "confidence")
    model = Model(problem, statement_in_force)
    rows = observe(model, data, missing)
    total, counts, excess = count_failures(model.expand(), rows)
    statements = {p: s for g in model.groups for p, s in zip(g.places, g.statements, strict=True)}
    order = np.argsort(list(statements))
    table = pd.DataFrame(
        {
            "constraint": [describe(statements[place].item) for place in sorted(statements)],
            "violation": counts[order] / len(rows),
            "violation_upper": upper_bound(counts[order], len(rows), confidence),
            "largest_excess": excess[order],
        }
    )
    facts: dict[str, Any] = {"confidence": confidence, "rows": len(rows)}
    if note := dependence_note(list(rows.tables.values())):
        facts["note"] = note
    return Evaluation(
        total / len(rows), float(upper_bound(total, len(rows), confidence)), table, facts
    )


def count_failures(instance: Instance, rows: Observations) -> tuple[int, np.ndarray, np.ndarray]:
    """The rows that fail at all; and for each statement, its failures and its largest excess."""
    model, symbols = instance.model, instance.symbols
    values = symbols.sources.values()
    promises = [
        each.worst(values)[0] if group.is_objective else 0.0 for group, each in instance.parts()
    ]
    centers = {u: own._center[None] for each in instance.expansions for u, own in each.sets.items()}
    nominal = Scenes(symbols, centers, values)
    width = sum(g.form.size for g in model.groups) + sum(
        max(t.pieces.size, t.expression.size) for t in symbols.terms.items
    )
    step = max(1, _CHUNK_CELLS // width)
    total, counts, largest = 0, [], []
    for start in range(0, len(rows), step):
        points = {u: table.values[start : start + step] for u, table in rows.tables.items()}
        scenes, failed, excesses = Scenes(symbols, points, values), [], []
        for group, promise in zip(model.groups, promises, strict=True):
            excess = scenes.evaluate(group.form) - promise
            excess = np.abs(excess) if group.is_equality else excess
            # NaN, where a term is undefined, fails too. Few rows need the costlier second look.
            broken = ~(excess <= 0)
            if (suspect := broken.any(axis=1)).any():
                closer = Scenes(symbols, {u: p[suspect] for u, p in points.items()}, values)
                broken[suspect] = ~(excess[suspect] <= closer.solver_error(group.form, nominal))
            starts = np.cumsum([0, *(form.size for form in group.forms[:-1])])
            failed.append(np.logical_or.reduceat(broken, starts, axis=1))
            worst = np.where(broken, np.nan_to_num(excess, nan=np.inf), 0.0).max(axis=0)
            excesses.append(np.maximum.reduceat(worst, starts))
        every = np.hstack(failed)
        total += int(every.any(axis=1).sum())
        counts.append(every.sum(axis=0))
        largest.append(np.concatenate(excesses))
    return total, np.sum(counts, axis=0), np.max(largest, axis=0)
