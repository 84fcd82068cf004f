"""The `Study` behind `tune`, `compare` and `backtest`: a model, its claims on risk, and options."""

from __future__ import annotations

from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, NamedTuple, TypedDict

import cvxpy as cp
import numpy as np

from rocvx.cone.settings import Settings
from rocvx.counterpart.model import Model
from rocvx.counterpart.statement import Level, Statement, open_statement
from rocvx.errors import DataError, SetError, UnsupportedError
from rocvx.expressions.deferred import Sets
from rocvx.fitting import guarantees
from rocvx.fitting.guarantees import Split
from rocvx.fitting.shape import AxesName, Center, Recipe, ScaledSpread, SetKind, SpreadName
from rocvx.inspection.failures import Outcomes, can_fail
from rocvx.inspection.observations import Observations, observe
from rocvx.selection.refitting import FittedSets, Use, plain_uncertains
from rocvx.sets.base import UncertaintySet, widths_or_ones
from rocvx.sets.norms import NormLike
from rocvx.sets.symmetric import Symmetric
from rocvx.solving.jobs import Jobs
from rocvx.solving.methods.table import MethodName
from rocvx.tables.labels import listing
from rocvx.tables.reading import Data, Missing

_SHAPE = [field.name for field in fields(Recipe)]
_NO_ROWS = Observations({})

TREE_ONLY = (
    "and with its mask it has decisions for listed scenarios only, so it cannot answer a new "
    'observation. Use rule="affine".'
)


class ShapeOptions(TypedDict, total=False):
    """The keywords that go to `fit` and to `solve`, but for those that `compare` names itself."""

    kind: SetKind | None
    center: Center | None
    axes: AxesName | None
    spread: SpreadName | ScaledSpread | None
    method: MethodName | None
    time_limit: float | None
    solver_options: Mapping[str, Any] | None


class FitOptions(ShapeOptions, total=False):
    """The keywords that `tune` and `backtest` pass to `fit` and to `solve`."""

    norm: NormLike | None
    solver: str | None


def _sort_options(options: Mapping[str, Any], caller: str) -> tuple[dict[str, Any], dict[str, Any]]:
    """The keywords for `fit` and those for `solve`. One that is None is left open."""
    given = {name: value for name, value in options.items() if value is not None}
    shape = {name: given.pop(name) for name in _SHAPE if name in given}
    solving: dict[str, Any] = {
        name: given.pop(name) for name in ("solver", "method", "time_limit") if name in given
    }
    solving |= given.pop("solver_options", {})
    if given:
        raise SetError(
            f"{caller}() does not take {listing(given)}. Its options for the set are "
            f"{listing(_SHAPE)}; those for the solver go in solver_options={{...}}."
        )
    Recipe(**shape)  # refuses a bad value
    return shape, solving


def _open_model(problem: cp.Problem) -> tuple[Model, list[Use]]:
    """A model whose sets are to be replaced, and the sets of values that it was declared with.

    Each service level has sets of its own. Only the fitted sets need suit the model's rules.
    """
    declared: dict[Use, None] = {}

    def read(item: Any) -> Statement | None:
        statement = open_statement(item)
        declared.update(dict.fromkeys(statement.sets.items() if statement else ()))
        return statement

    if isinstance(problem, cp.Problem):  # anything else is for `Model` to refuse
        statements = map(read, [problem.objective, *problem.constraints])
        _refuse_unservable_rules(list(filter(None, statements)))
    try:
        model = Model(problem, read, level_sets=_sets_of_levels)
    except UnsupportedError:
        if not declared:
            raise
        # Every kind of rule takes a box, which stands in for the part that is to be fitted.
        boxes = {s: s._refitted(_box_about(s)) for _, s in declared if not s._is_ambiguous}

        def over_boxes(item: Any) -> Statement | None:
            if (statement := open_statement(item)) is None:
                return None
            return statement.over({u: boxes.get(s, s) for u, s in statement.sets.items()})

        model = Model(problem, over_boxes, level_sets=_sets_of_levels)
    return model, [(u, written) for u, written in declared if not written._is_ambiguous]


def _refuse_unservable_rules(statements: list[Statement]) -> None:
    """Refuse the exact rules that no fitted set can serve."""
    for statement in statements:
        for rule in (rule for rule in statement.rules if rule.kind == "exact"):
            chance = statement.chance
            if rule.needs_tree and (
                chance or not all(statement.sets[u]._is_ambiguous for u in rule.inputs)
            ):
                raise rule.refuse(TREE_ONLY)
            if chance and (
                chance.probability.size > 1 or sum(rule in other.rules for other in statements) > 1
            ):
                raise rule.refuse(
                    "which needs one set for all its rows, and each service level has its own. Put "
                    'all its rows into one joint rx.probability, or use rule="affine".'
                )


def _sets_of_levels(levels: list[Level]) -> dict[Level, Sets]:
    """Sets that belong to one level alone, so that each can later get its own radius."""
    for level in levels:
        if level.value == 1:
            raise DataError(
                f"No number of observations can show that `{level.name}` always holds. Give it a "
                "level below 1, or make it a robust constraint over limits that you know."
            )
    return {
        level: {
            uncertain: _box_about(declared) if declared._is_ambiguous else copy(declared)
            for uncertain, declared in level.statement.sets.items()
        }
        for level in levels
    }


def _box_about(declared: UncertaintySet) -> UncertaintySet:
    return Symmetric(declared.center, widths_or_ones(declared).reshape(declared.shape), norm=np.inf)


class Claims(NamedTuple):
    """The risks that a call is to hold: one for each service level, and last one for the rest.

    `violation` is the target of the rest, or None where no other row can fail.
    """

    levels: list[Level]
    violation: float | None

    @staticmethod
    def of(model: Model, violation: float) -> Claims:
        refuse_labelled(violation, "violation")
        target = guarantees.as_share(violation, "violation")
        return Claims(model.levels, target if can_fail(model) or not model.levels else None)

    @property
    def targets(self) -> np.ndarray:
        rest = [] if self.violation is None else [self.violation]
        return np.array([1 - level.value for level in self.levels] + rest)

    def number(self, statement: Statement) -> int:
        """The claim that a statement belongs to."""
        return self.levels.index(statement.level) if statement.level else len(self.levels)

    def name(self, number: int) -> str:
        """What a message calls a claim."""
        if number < len(self.levels):
            return f"the level {self.levels[number].value:g} of `{self.levels[number].name}`"
        return f"a violation of {self.violation:.4g}"

    def failures(self, fared: Outcomes) -> np.ndarray:
        """For each observation, which claims' rows it breaks."""
        return fared.levels if self.violation is None else np.c_[fared.levels, fared.failed]

    def rest(self, values: Any) -> Any:
        """Of a value for each claim, that of the rest."""
        return np.nan if self.violation is None else values[-1]

    def radius(self, radii: np.ndarray) -> float:
        """The radius of the rows outside any level. If none can fail, the largest of all."""
        return float(max(radii) if self.violation is None else radii[-1])


def refuse_labelled(value: Any, name: str) -> None:
    """A value for each label would otherwise be read as a list to sweep, or as no number."""
    keys = value.keys() if hasattr(value, "keys") else ()
    if isinstance(value, Mapping) or any(isinstance(key, str | tuple) for key in keys):
        raise DataError(
            f"{name} is one number for the whole model, and got one for each of {listing(keys)}. "
            "For a service level on each row, write the constraint as `rx.probability(stock >= "
            "demand, each=True) >= levels`, where a level is 1 less its risk. For compare to try "
            "each value in turn, pass a list."
        )


@dataclass(frozen=True, eq=False)
class Study:
    """One call of `tune`, `compare` or `backtest`, or one stage of it.

    Attributes
    ----------
    declared : list
        The sets of values that the user wrote the model over. Those of `model` may be stand-ins.
    options : dict
        The keywords of `fit` that the user fixed.
    settings : Settings
        The solver's options, with a deadline that all the solves share. A backtest restarts it for
        each one.
    fitting, held_out : Observations
        Those that shape the sets, and those that test the solutions. Nothing that shapes a
        candidate may look at the second. `on` supplies them; a backtest has a `Timeline` instead.
    """

    model: Model
    declared: list[Use]
    claims: Claims
    options: dict[str, Any]
    method: str
    settings: Settings
    n_jobs: int | None
    progress: bool | None
    fitting: Observations = _NO_ROWS
    held_out: Observations = _NO_ROWS
    confidence: float = np.nan
    split: Split = "time"
    seed: int | None = None

    @staticmethod
    def of(
        caller: str,
        problem: cp.Problem,
        violation: float,
        options: Mapping[str, Any],
        n_jobs: int | None,
        progress: bool | None,
    ) -> Study:
        """From the arguments of the function named `caller`. This starts the clock."""
        shape, solving = _sort_options(options, caller)
        method = solving.pop("method", "auto")
        settings = Settings.read(solving)
        model, declared = _open_model(problem)
        claims = Claims.of(model, violation)
        return Study(model, declared, claims, shape, method, settings, n_jobs, progress)

    def on(
        self, data: Data, missing: Missing, confidence: float, split: Split, seed: int | None
    ) -> Study:
        """The same with observations, which both fit and test until some are `set_aside`."""
        rows = observe(self.model, data, missing)
        confidence = guarantees.as_share(confidence, "confidence")
        return replace(
            self, fitting=rows, held_out=rows, confidence=confidence, split=split, seed=seed
        )

    def jobs(self, total: int | None = None) -> Jobs:
        """Runs functions of this study and a task. `total` is the number of results, if known."""
        return Jobs(self, self.n_jobs, self.progress, total)

    @cached_property
    def target(self) -> float:
        """The strictest of the claims' targets."""
        return float(self.claims.targets.min())

    def allowed_failures(self, confidence: float | None = None) -> np.ndarray:
        """For each claim, the most held-out observations that may fail it."""
        count, confidence = len(self.held_out), confidence or self.confidence
        targets = self.claims.targets
        return np.array([guarantees.allowed_failures(count, risk, confidence) for risk in targets])

    def set_aside(self, count: int) -> Study:
        """The same, with this many of the fitting observations held out."""
        fitting, held_out = self.fitting.split(count, self.split, self.seed)
        return replace(self, fitting=fitting, held_out=held_out)

    def within(self, share: float) -> Study:
        """The same, for a stage that may take this share of the time that is left."""
        return replace(self, settings=self.settings.within(share * self.settings.remaining))

    def fit(self, recipe: Recipe | None = None, quiet: bool = False) -> FittedSets:
        """The model's sets on the fitting observations.

        `options` shape the sets of values, unless `recipe` does; or else the Wasserstein sets.
        """
        transport = {} if plain_uncertains(self.model) else self.options
        recipe = recipe or Recipe(**self.options)
        return FittedSets.fit(self.model, self.fitting, recipe, transport, quiet)
