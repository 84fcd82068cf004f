"""`worst_case`: the uncertain values that press hardest on one row."""

from __future__ import annotations

from typing import Any

import cvxpy as cp
import numpy as np

from rocvx.counterpart.model import Model
from rocvx.counterpart.statement import Objective, describe, find_row
from rocvx.errors import RocvxError, UnsupportedError
from rocvx.inspection.risk_distribution import worst_distributions
from rocvx.solving.record import statement_in_force
from rocvx.tables.labels import attach


def worst_case(constraint: Any, row: Any = None) -> dict[Any, Any]:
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
        of the row, the value is its worst distribution: `(points, probabilities)`.

    Raises
    ------
    UnsupportedError
        If `constraint` holds no `Uncertain`.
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
    [(group, expansion)], values = model.parts(), model.symbols.sources.values()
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
    } | worst_distributions(expansion, values, int(place))
