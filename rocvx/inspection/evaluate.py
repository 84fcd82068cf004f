"""`evaluate`: how often the current solution fails on rows of data."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd

from rocvx.display import Displayed, percentages
from rocvx.fitting.guarantees import dependence_note, probability, upper_bound
from rocvx.inspection.failures import outcomes
from rocvx.inspection.observations import observe
from rocvx.modelling.model import Instance, Model
from rocvx.modelling.statement import describe
from rocvx.solving.outcome import SOLVED
from rocvx.solving.provenance import statement_in_force


@dataclass(frozen=True, repr=False, eq=False)
class Evaluation(Displayed):
    """`violation` is the share of rows that fail; `violation_upper` is its binomial bound."""

    violation: float
    violation_upper: float
    table: pd.DataFrame
    realized: float
    _facts: dict[str, Any]

    def _display(self) -> tuple[str, dict[str, Any], pd.DataFrame]:
        risk = percentages(violation=self.violation, violation_upper=self.violation_upper)
        return "Evaluation", {**risk, **self._facts}, self.table


def evaluate(
    problem: cp.Problem, data: Any, confidence: float = 0.95, *, missing: str = "raise"
) -> Evaluation:
    """Test the values now in the variables against each row of `data`.

    A row fails if it breaks any uncertain constraint, or makes an uncertain objective worse than
    promised: than `problem.value`, or if the values came from elsewhere, than their worst case.
    The bound holds for independent rows that the solution has not seen.
    """
    confidence = probability(confidence, "confidence")
    model = Model(problem, statement_in_force)
    rows = observe(model, data, missing)
    instance = model.expand()
    promise = _promise(problem, instance)
    found = outcomes(instance, rows, promise, optimal=False)
    total, counts, excess = found.total, found.counts, found.largest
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
    if promise is not None:
        facts["promised objective"] = promise
    if note := dependence_note(list(rows.tables.values())):
        facts["note"] = note
    return Evaluation(
        total / len(rows),
        float(upper_bound(total, len(rows), confidence)),
        table,
        found.realized,
        facts,
    )


def _promise(problem: cp.Problem, instance: Instance) -> float | None:
    """The optimal value, if the variables hold this problem's solution; else the worst case."""
    if 0 in instance.model.certain:
        return None
    solved = problem.solution.primal_vars if problem.status in SOLVED else {}
    variables = instance.model.variables
    if solved and all(np.array_equal(solved.get(v.id, ()), v.value) for v in variables):
        return float(problem.value)
    return instance.worst_objective()
