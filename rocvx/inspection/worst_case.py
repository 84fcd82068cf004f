"""`worst_case`: the uncertain values that press hardest on one row."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd

from rocvx.counterpart.model import Model
from rocvx.counterpart.risk.part import Risk
from rocvx.counterpart.risk.primal import Distribution
from rocvx.counterpart.statement import Objective, describe, find_row
from rocvx.errors import RocvxError, UnsupportedError
from rocvx.expressions.carried import carried_labels
from rocvx.sets.ambiguity.base import AmbiguitySet
from rocvx.sets.ambiguity.sample import as_table, observed
from rocvx.sets.view import unwrap
from rocvx.solving.record import statement_in_force
from rocvx.tables.labels import attach


class WorstValues(dict[cp.Expression, Any]):
    """`{uncertain: value}`, as `worst_case` returns it.

    Attributes
    ----------
    note : str
        Empty, unless the row holds an exact rule and these values are not proved to be its worst.
    """

    note = ""

    def __repr__(self) -> str:
        return super().__repr__() + f"\n{self.note.capitalize()}." * bool(self.note)


def worst_case(constraint: cp.Constraint | Objective, row: Hashable | None = None) -> WorstValues:
    """The uncertain values that are worst for one row, at the values now in the variables.

    Parameters
    ----------
    constraint : cp.Constraint, cp.Minimize or cp.Maximize
        Wrapped in `robust` or not.
    row : label or position, optional
        By default the row with the least slack.

    Returns
    -------
    dict
        `{uncertain: value}`, with the labels of each set. For an `Uncertain` inside a risk term
        of the row, the value is its worst distribution: `(points, probabilities)`. Where the values
        are not proved to be the worst, its `note` says so, and it prints that too.

    Raises
    ------
    UnsupportedError
        If `constraint` holds no `Uncertain`, or is a chance constraint.
    DataError
        If there is no such `row`.
    RocvxError
        If a variable has no value, the row grows without limit over its set, or no distribution
        attains its worst case, which is then only approached.

    Examples
    --------
    >>> import rocvx as rx
    >>> use, x = rx.Uncertain(rx.Budget([2, 3], 1, gamma=1)), cp.Variable(2, value=[1, 2])
    >>> worst_case(use @ x <= 12)[use]
    array([2., 4.])
    """
    if not isinstance(constraint, cp.Constraint | Objective):
        kind = type(constraint).__name__
        raise UnsupportedError(f"worst_case() takes one constraint or objective; got {kind}.")
    parts = [constraint] if isinstance(constraint, Objective) else [cp.Minimize(0), [constraint]]
    model = Model(cp.Problem(*parts), statement_in_force, as_solved=True)
    if not model.expansions:
        raise UnsupportedError(
            f"`{describe(constraint)}` holds no Uncertain, so it has no worst case."
        )
    if model.has_probability:
        raise UnsupportedError(
            f"`{describe(constraint)}` lets its rows fail, so no one value is worst. rx.report "
            "gives its least probability."
        )
    [(group, expansion)], values = model.expanded(), model.symbols.sources.values()
    if row is None:
        place = int(expansion.excess(values).argmax())
    else:
        place = find_row(group.statements[0].expression, row)
    points = expansion.scenario(values, place)
    if not all(np.isfinite(point).all() for point in points.values()):
        raise RocvxError(
            f"`{describe(constraint)}` has no worst case: it grows without limit over its set."
        )
    result = WorstValues(
        (u, attach(point.reshape(u.shape), carried_labels(u) or group.sets[u]._labels))
        for u, point in points.items()
    )
    if with_risk := model.risk_parts().get(group):
        for risk, piece in with_risk.binding(values, place):
            result[risk.uncertain] = _labelled(risk, _attained(risk, values, piece))
    result.note = model.doubts(group)[place]
    return result


def _attained(risk: Risk, values: np.ndarray, place: int) -> Distribution:
    worst, name = risk.worst(values)[place], risk.name
    if np.isinf(worst):
        raise RocvxError(f"`{name}` has no worst case: it grows without limit over its set.")
    if distribution := risk.distribution(values, place):
        return distribution
    raise RocvxError(
        f"The worst case of `{name}` is only approached: ever less probability moves ever further "
        f"out, and no distribution in {risk.ambiguity._title()} attains it. The solution is "
        "still exact. Give the set a bounded support= to see a worst distribution."
    )


def _labelled(risk: Risk, worst: Distribution) -> tuple[Any, Any]:
    """Where the points are the observations themselves, they keep their index."""
    sample = observed(risk.ambiguity)
    if sample and np.array_equal(worst.points, sample.points):
        index = sample.names
    else:
        ambiguity, order = unwrap(risk.ambiguity)
        assert isinstance(ambiguity, AmbiguitySet)
        worst, index = worst.merged(ambiguity._units[order]), None
    labels = carried_labels(risk.uncertain) or risk.ambiguity._labels
    points = as_table(worst.points, risk.uncertain.shape, labels, index)
    if isinstance(points, np.ndarray):
        return points, worst.probabilities
    return points, pd.Series(worst.probabilities, points.index, name="probability")
