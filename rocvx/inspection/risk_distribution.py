"""The worst distribution of a row with risk terms."""

from __future__ import annotations

from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd

from rocvx._cvxpy.printing import quote
from rocvx.counterpart.expansion import Expansion
from rocvx.counterpart.risk.distribution import Distribution
from rocvx.counterpart.risk.part import Risk
from rocvx.errors import RocvxError
from rocvx.inspection.risk import has_risk_terms, sample_terms
from rocvx.sets.ambiguity.base import unwrap
from rocvx.sets.ambiguity.sample import Sample, as_table

_SHORTFALL = 1e-5  # of the mean size of the loss under the distribution


def worst_distributions(
    expansion: Expansion, values: np.ndarray, row: int
) -> dict[cp.Expression, tuple[Any, Any]]:
    """`(points, probabilities)` for each `Uncertain` in the risk terms of one row."""
    if not has_risk_terms(expansion):
        return {}
    side = max(expansion.sides, key=lambda each: each.worst(values)[0][row])
    piece = side.worst(values)[1][row]
    return {
        risk.uncertain: _labelled(risk, _attained(risk, values, int(place)))
        for risk in side.risks
        for place in np.flatnonzero(risk.pieces == piece)
    }


def _attained(risk: Risk, values: np.ndarray, place: int) -> Distribution:
    """The first candidate that the losses at its points confirm to be the worst."""
    worst, name = risk.worst(values)[place], quote(risk.losses.origin.origin)
    if np.isinf(worst):
        raise RocvxError(f"`{name}` has no worst case: it grows without limit over its set.")
    for found in risk.distributions(values, place):
        terms = sample_terms(risk, found.points, values, found.probabilities)[:, place]
        size = max(found.probabilities @ np.abs(terms), risk.sizes(np.abs(values))[place])
        if found.probabilities @ terms >= worst - _SHORTFALL * size:
            return found
    raise RocvxError(
        f"The worst case of `{name}` is only approached: ever less probability moves ever further "
        f"out, and no distribution in {risk.own._title()} attains it. The solution is still exact. "
        "Give the set a bounded support= to see a worst distribution."
    )


def _labelled(risk: Risk, found: Distribution) -> tuple[Any, Any]:
    """Where the points are the observations themselves, they keep their index."""
    own, order = unwrap(risk.own)
    observed = isinstance(own, Sample) and np.array_equal(found.points, own._points[:, order])
    index = own._index if isinstance(own, Sample) and observed else None
    labels = risk.uncertain._labels or risk.own._labels
    points = as_table(found.points, risk.uncertain.shape, labels, index)
    if isinstance(points, np.ndarray):
        return points, found.probabilities
    return points, pd.Series(found.probabilities, points.index, name="probability")
