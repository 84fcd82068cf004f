"""`tune`: the cheapest solution whose risk the data can certify."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import cvxpy as cp

from rocvx.display import Displayed, percentages
from rocvx.fitting import guarantees
from rocvx.inspection.observations import observe
from rocvx.modelling.model import Model
from rocvx.modelling.statement import open_statement
from rocvx.norms import as_norm
from rocvx.selection.certify import certify, plan
from rocvx.selection.options import sort_options
from rocvx.selection.parallel import Jobs
from rocvx.selection.shape_search import choose_recipe
from rocvx.solving.provenance import adopt, values_kept


@dataclass(frozen=True, repr=False, eq=False)
class Tuning(Displayed):
    """`violation` is measured on the certifying rows; `violation_upper` is the certified bound.

    `set` is a dict where there are several `Uncertain`s. `options` holds the choices for `fit`.
    """

    set: Any
    radius: float
    objective: float
    violation: float
    violation_upper: float
    options: dict[str, Any]
    _facts: dict[str, Any]

    def _display(self) -> tuple[str, dict[str, Any], None]:
        risk = percentages(violation=self.violation, violation_upper=self.violation_upper)
        facts = {"objective": self.objective, **risk, "radius": self.radius}
        return "Tuning", {**facts, **self.options, **self._facts}, None


def tune(
    problem: cp.Problem,
    data: Any,
    violation: float = 0.05,
    confidence: float = 0.95,
    *,
    seed: int | None = 0,
    split: str = "random",
    missing: str = "raise",
    n_jobs: int | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Tuning:
    """Solve over the cheapest fitted set whose solution fails at most `violation` of the time.

    For independent rows the claim holds with probability `confidence`, however many shapes were
    tried: 40% of the rows choose the shape and the order of radii, and the others only test them.
    Other parts of the model, such as a box that the set is cut to, must not come from `data`.
    The solution is left in the variables. If none can be certified, `DataError` says so.

    `options` fix `fit`'s `kind`, `norm`, `axes`, `spread` or `center`; the first four are chosen
    where left open. `method`, `solver` and `solver_options` go to `solve`.
    """
    fixed, solver_options = sort_options(options, "tune")
    model = Model(problem, open_statement)
    rows = observe(model, data, missing)
    study = plan(model, rows, violation, confidence, split, seed, solver_options)
    rows.warn_if_unfit_to_certify(model, split)
    with values_kept(model), Jobs(study, n_jobs, progress, None) as jobs:
        recipe = choose_recipe(study, fixed, jobs)
        found = certify(study, recipe)
    found.solution.restore()
    instance = found.path.instance(found.radius)
    adopt(problem, instance, found.outcome)
    sets, count = instance.sets(), len(study.held_out)
    return Tuning(
        sets if len(sets) > 1 else sets.popitem()[1],
        found.radius,
        float(found.outcome.value),
        found.failures / count,
        # The bound at the observed count would flatter a candidate that was picked for that count.
        float(guarantees.upper_bound(study.allowed_failures, count, study.confidence)),
        {**vars(recipe), "norm": as_norm(recipe.norm)._argument},
        {
            "confidence": study.confidence,
            "rows": f"{len(study.training)} to choose, {count} to certify",
        },
    )
