"""The lines of `compare`'s table: one family of sets, solved and tested at several sizes."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from rocvx._cvxpy.trees import dense_value
from rocvx.cone.outcome import Outcome
from rocvx.counterpart.model import Model
from rocvx.errors import EmptySetError
from rocvx.fitting import guarantees
from rocvx.fitting.shape import Recipe
from rocvx.inspection.observations import Observations
from rocvx.inspection.risk import breakable, has_risk_terms
from rocvx.selection.certify import Uncertified, certify, plan
from rocvx.selection.radius_path import RadiusPath, Solved, Solving, portable
from rocvx.selection.refitting import FittedSets, Radius, plain_uncertains, sets_of
from rocvx.selection.risk_curve import RiskCurve
from rocvx.sets.ambiguity.base import unwrap
from rocvx.sets.ambiguity.wasserstein import Wasserstein
from rocvx.sets.norms import as_norm

_RISKS = 0.27, 0.008  # most of the default radii lie between these risks on the fitting rows
_BETWEEN = 10
_COVERAGES = [0.05, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 0.95, 0.99]


class Sweep(NamedTuple):
    """What all the lines share."""

    model: Model
    fitting: Observations
    test: Observations
    confidence: float
    split: str
    seed: int | None
    solving: Solving

    def sets(self, options: dict[str, Any], rows: Observations | None = None) -> FittedSets:
        """`options` are `fit`'s. They shape the sets of values, or else the Wasserstein sets."""
        transport = {} if plain_uncertains(self.model) else options
        return FittedSets.fit(self.model, rows or self.fitting, Recipe(**options), transport)


class Found(NamedTuple):
    """A solution, in a form that a worker can send back."""

    values: list[Any]
    sets: FittedSets
    outcome: Outcome


Line = tuple[dict[str, Any], Found | None]
Task = tuple[dict[str, Any], list[Any]]
"""`fit`'s options, and the sizes to try."""


def at_radii(sweep: Sweep, task: Task) -> Iterator[Line]:
    """A radius of None stands for the whole default sweep."""
    options, radii = task
    path = RadiusPath(sweep.model, sweep.sets(options), sweep.solving)
    for radius in _default_radii(path, sweep.fitting) if radii == [None] else radii:
        try:
            solved = path.solve(radius)
        except EmptySetError:
            yield _names(path.sets) | {"radius": radius, "status": "empty_set"}, None
        else:
            yield _measured(sweep, path.sets, radius, solved)


def at_risks(sweep: Sweep, task: Task) -> Iterator[Line]:
    """Each target is certified as `tune` would, on part of the fitting observations."""
    options, targets = task
    for target in targets:
        study = plan(
            sweep.model,
            sweep.fitting,
            target,
            sweep.confidence,
            sweep.split,
            sweep.seed,
            sweep.solving,
        )
        sets = sweep.sets(options, study.training)
        try:
            found = certify(study, study.path(sets))
        except Uncertified as refusal:
            yield _names(sets) | {"radius": np.nan, "status": refusal.status}, None
        else:
            solved = Solved(found.outcome, sets.at(found.radius).applied_to(sweep.model))
            line, solution = _measured(sweep, sets, found.radius, solved)
            yield line | ({} if found.finished else {"status": "user_limit"}), solution


def _default_radii(path: RadiusPath, rows: Observations) -> list[Any]:
    """Radii over the risks that people choose among, and two on either side."""
    if path.sets.sizes_ambiguity:
        return path.sets.ambiguity_radii() or [np.nan]
    curve = RiskCurve(path, rows)
    low, high = (curve.crossing(max(risk, 1 / len(rows))).radius for risk in _RISKS)
    if not low < high or path.solving.settings.expired:  # the radius has no hold on the risk
        return list(dict.fromkeys(path.sets.covering(path.model, rows, _COVERAGES)))
    # Normal scores of the risk are nearly linear in the radius, so even steps spread it well.
    step = (high - low) / (_BETWEEN - 1)
    radii = low + step * np.array([-4, -2, *range(_BETWEEN), _BETWEEN + 1, _BETWEEN + 4])
    return list(dict.fromkeys(float(f"{max(radius, 0.0):.3g}") for radius in radii))


def _names(sets: FittedSets) -> dict[str, Any]:
    """The kind and the norm of the sets that the radius sizes."""
    own: Any = unwrap([*sets.sized, *sets.ambiguous][0])[0]
    shape = own._given_shape if isinstance(own, Wasserstein) else own
    recipe = getattr(shape, "_recipe", None)
    norm = as_norm(own.norm)._argument if hasattr(own, "norm") else np.nan
    return {"kind": recipe.kind if recipe else type(own).__name__.lower(), "norm": norm}


def _measured(sweep: Sweep, sets: FittedSets, radius: Radius, solved: Solved) -> Line:
    outcome, model, test = *solved, sweep.test
    line = _names(sets) | {"radius": radius, "status": outcome.status}
    if sets.plain:
        own = sets_of(model)
        inside = [own[u]._contains(test.tables[u].values) for u in plain_uncertains(sweep.model)]
        line["coverage"] = np.all(inside, axis=0).mean()
    if not outcome.has_point:
        return line, None
    found = solved.on(test)
    line |= {"objective": float(outcome.value), "realized": found.realized}
    if any(not has_risk_terms(each) or breakable(each).any() for each in model.expansions):
        line["violation"] = found.total / len(test)
        line["violation_upper"] = guarantees.upper_bound(found.total, len(test), sweep.confidence)
    values = [_value(variable) for variable in sweep.model.variables]
    return line, Found(values, sets.at(radius), portable(outcome))


def _value(variable: cp.Variable) -> Any:
    """The array of a rule's variable carries the whole solved rule, which a copy would drop."""
    is_sparse = variable.sparse_idx is not None
    return dense_value(variable) if is_sparse or np.isscalar(variable.value) else variable.value
