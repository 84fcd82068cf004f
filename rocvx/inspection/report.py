"""`worst_case` and `report`: what the current solution is protected against."""

from __future__ import annotations

from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd

from rocvx.errors import RocvxError, UnsupportedError
from rocvx.labels import attach
from rocvx.modelling.model import Model
from rocvx.modelling.names import find_row, row_names
from rocvx.modelling.statement import Objective, describe
from rocvx.parsing.values import Evaluator
from rocvx.solving.provenance import statement_in_force

_COLUMNS = ["constraint", "row", "nominal_slack", "worst_case_slack", "dual"]


def worst_case(constraint: Any, row: Any = None) -> dict[Any, Any]:
    """`{uncertain: value}` that is worst for one row at the current solution.

    `row` is a label or a position; by default the tightest row. It takes an objective too.
    """
    if not isinstance(constraint, cp.Constraint | Objective):
        kind = type(constraint).__name__
        raise UnsupportedError(f"worst_case() takes one constraint or objective; got {kind}.")
    parts = [constraint] if isinstance(constraint, Objective) else [cp.Minimize(0), [constraint]]
    instance = Model(cp.Problem(*parts), statement_in_force).expand()
    if not instance.expansions:
        raise UnsupportedError(
            f"`{describe(constraint)}` holds no Uncertain, so it has no worst case."
        )
    [(group, expansion)], values = instance.parts(), instance.symbols.sources.values()
    place = (
        expansion.excess(values).argmax()
        if row is None
        else find_row(group.statements[0].expression, row)
    )
    found = expansion.scenario(values, int(place))
    if not all(np.isfinite(point).all() for point in found.values()):
        raise RocvxError(
            f"`{describe(constraint)}` has no worst case: it grows without limit over its set."
        )
    return {
        u: attach(point.reshape(u.shape), u._labels or group.sets[u]._labels)
        for u, point in found.items()
    }


def report(problem: cp.Problem) -> pd.DataFrame:
    """A line for each row of each uncertain constraint, at the current solution.

    A slack is negative where the row fails: at the sets' centres, or in its own worst case.
    """
    instance = Model(problem, statement_in_force).expand()
    values, constraints = instance.symbols.sources.values(), problem.constraints
    lines: dict[int, list[tuple]] = {}
    for group, expansion in instance.parts():
        if group.is_objective:
            continue
        centers = {u: own._center[None] for u, own in expansion.sets.items()}
        nominal = Evaluator(instance.symbols, centers, values).evaluate(group.form)[0]
        slacks = 0.0 - np.array(
            [np.abs(nominal) if group.is_equality else nominal, expansion.excess(values)]
        )
        for place, statement, own in zip(
            group.places, group.statements, group.split(slacks), strict=True
        ):
            constraint = constraints[place - 1]
            dual = (
                np.full(own.shape[1], np.nan)
                if constraint.dual_value is None
                else np.ravel(constraint.dual_value)
            )
            text = describe(constraint)
            lines[place] = [
                (text, *line)
                for line in zip(row_names(statement.expression), *own, dual, strict=True)
            ]
    return pd.DataFrame(
        [line for place in sorted(lines) for line in lines[place]], columns=_COLUMNS
    )
