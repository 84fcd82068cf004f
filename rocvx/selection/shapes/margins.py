"""What a solution's margins cost and how well they protect, as the set's deviations change.

A row's margin is how far it may move from its value at the centre before it fails. Around one
solution, each margin follows the set's support in the row's direction, and its dual value prices
it. That gives cost and risk for other deviations with no further solve.
"""

from __future__ import annotations

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from rocvx.counterpart.model import Group
from rocvx.counterpart.parser.values import Evaluator
from rocvx.inspection.observations import Observations
from rocvx.inspection.risk import has_risk_terms
from rocvx.selection.radius_path import Solved
from rocvx.sets.norm_set import NormSet
from rocvx.sets.norms import Norm

_BINDING = 1e-4  # of the cost of all margins: a row with a smaller share does not bind
_MOST_CELLS = 20_000_000  # of an array with a column for each row of the model
_MOST_ROWS = 400
_MOST_OBSERVATIONS = 5_000


@dataclass(frozen=True, eq=False)
class Margins:
    """The rows that matter at one solution, with the binding ones first.

    Attributes
    ----------
    costs : ndarray
        For each binding row, its dual value times its margin.
    used : ndarray
        For each observation and row, the share of the margin that the observation takes up.
    exposures : list of ndarray
        For each set, by direction (up, down), binding row and axis: how far a move along that
        axis pushes that row.
    norm : Norm
        The sets' norm.
    """

    costs: np.ndarray
    used: np.ndarray
    exposures: list[np.ndarray]
    norm: Norm

    def supports(self, factors: list[np.ndarray]) -> tuple[np.ndarray, list[np.ndarray]]:
        """The binding rows' supports under scaled deviations, and each exposure's part in them."""
        parts = []
        for exposure, factor in zip(self.exposures, factors, strict=True):
            scaled = exposure * factor[:, None, :]
            larger = scaled.max(axis=0)
            part, rises = larger * self.norm._align(larger), scaled[0] >= scaled[1]
            parts.append(np.array([part * rises, part * ~rises]))
        return np.sum([part.sum(axis=(0, 2)) for part in parts], axis=0), parts


def margins(
    solved: Solved, shapes: dict[cp.Expression, NormSet], rows: Observations
) -> Margins | None:
    """For the solution in the variables. None unless at least two priced rows share the risk."""
    groups = [g for g, e in solved.model.parts() if not (g.is_equality or has_risk_terms(e))]
    width = sum(group.form.size for group in groups)
    entries = sum(table.values.shape[1] for table in rows.tables.values())
    if width < 2 or 2 * entries * max(width, entries) > _MOST_CELLS:
        return None
    center = {u: own._center[None] for u, own in solved.model.sets.items()}
    center |= {u: shape._center[None] for u, shape in shapes.items()}
    nominal = _values(solved, groups, center)[0]
    count = min(_MOST_OBSERVATIONS, _MOST_CELLS // width)
    observed = {u: table.values[:count] for u, table in rows.tables.items()}
    moves = _values(solved, groups, observed) - nominal
    exposures = [
        np.maximum(_values(solved, groups, _along_axes(center, u, shape)) - nominal, 0.0)
        for u, shape in shapes.items()
    ]
    exposed = np.sum([exposure.sum(axis=0) for exposure in exposures], axis=0)
    # A row that the solution shields from the uncertainty has only rounding errors for a margin.
    usable = np.isfinite(moves.sum(axis=0) + exposed) & (nominal < 0) & (exposed > -1e-6 * nominal)
    costs = np.where(usable, -nominal * np.concatenate([_prices(solved, g) for g in groups]), 0.0)
    used = np.divide(np.maximum(moves, 0.0), -nominal, np.zeros(moves.shape), where=usable)
    binds = costs > _BINDING * costs.sum()
    kept = np.lexsort((-used.max(axis=0), -costs * binds))[:_MOST_ROWS]
    binding = kept[binds[kept]]
    if len(binding) < 2:
        return None
    by_side = [e[:, binding].reshape(2, -1, len(binding)).transpose(0, 2, 1) for e in exposures]
    return Margins(costs[binding], used[:, kept], by_side, next(iter(shapes.values()))._norm)


def _values(
    solved: Solved, groups: list[Group], points: dict[cp.Expression, np.ndarray]
) -> np.ndarray:
    """By how much each row fails at each point; an objective, against its promise."""
    symbols, promise = solved.model.symbols, solved.model.sense * solved.outcome.value
    evaluator = Evaluator(symbols, points, symbols.sources.values())
    return np.hstack([evaluator.evaluate(g.form) - g.is_objective * promise for g in groups])


def _along_axes(
    center: dict[cp.Expression, np.ndarray], uncertain: cp.Expression, shape: NormSet
) -> dict[cp.Expression, np.ndarray]:
    """The ends of one set's axes, upward and then downward, with the others at their centres."""
    own = shape._coordinates
    axes = np.eye(len(own.up)) if own.basis is None else own.basis.T
    moves = shape.radius * np.vstack([own.up[:, None] * axes, -own.down[:, None] * axes])
    points = {u: np.repeat(point, len(moves), axis=0) for u, point in center.items()}
    return points | {uncertain: own.center + moves}


def _prices(solved: Solved, group: Group) -> np.ndarray:
    if group.is_objective:
        return np.ones(1)
    duals = [(solved.outcome.duals.get(place) or [None])[0] for place in group.places]
    if any(dual is None for dual in duals):
        return np.zeros(group.form.size)
    return np.abs(np.concatenate([np.ravel(dual) for dual in duals]))
