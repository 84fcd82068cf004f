"""A model's sets, fitted to other observations."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp

from rocvx.counterpart.model import Model
from rocvx.errors import SetError
from rocvx.fitting.fit import covering_radii
from rocvx.fitting.shape import Recipe
from rocvx.inspection.observations import Observations
from rocvx.sets.ambiguity import refit as ambiguity
from rocvx.sets.ambiguity.base import is_ambiguous, unwrap
from rocvx.sets.ambiguity.wasserstein import Wasserstein
from rocvx.sets.base import UncertaintySet
from rocvx.sets.norm_set import NormSet
from rocvx.tables import Table
from rocvx.tables.labels import listing

Radius = float | tuple[float, ...]
"""One radius for every set that is resized, or one for each."""

Use = tuple[cp.Expression, UncertaintySet]
"""An `Uncertain`, and a set that some statement takes it over."""


def uses(model: Model, *, ambiguous: bool) -> list[Use]:
    """The model's ambiguity sets, or else its sets of values. An `Uncertain` may have both."""
    pairs = dict.fromkeys(pair for group in model.groups for pair in group.sets.items())
    return [pair for pair in pairs if is_ambiguous(pair[1]) == ambiguous]


def plain_uncertains(model: Model) -> list[cp.Expression]:
    """The `Uncertain`s that range over a set of values somewhere, in the model's order."""
    plain = {uncertain for uncertain, _ in uses(model, ambiguous=False)}
    return [uncertain for uncertain in model.sets if uncertain in plain]


def refit(
    model: Model, fitted: Sequence[UncertaintySet], ambiguous: Sequence[UncertaintySet] = ()
) -> Model:
    """The model over new sets.

    `fitted` has a set for each of `plain_uncertains(model)`. `ambiguous` has one for each of
    `uses(model, ambiguous=True)`, or is empty to leave those as they are.
    """
    shapes = dict(zip(plain_uncertains(model), fitted, strict=True))
    others = dict(zip(uses(model, ambiguous=True), ambiguous, strict=bool(ambiguous)))
    return model.over(
        lambda u, own: others.get((u, own), own) if is_ambiguous(own) else own._refitted(shapes[u])
    )


def sets_of(model: Model) -> dict[cp.Expression, UncertaintySet]:
    """Each `Uncertain` with its set of values, or else with its ambiguity set."""
    found = model.sets
    for expansion in reversed(model.expansions):
        found |= {u: own for u, own in expansion.sets.items() if not is_ambiguous(own)}
    return found


def has_transport(model: Model) -> bool:
    """Whether the model has a Wasserstein set, the one ambiguity set with a norm and a shape."""
    return any(isinstance(unwrap(own)[0], Wasserstein) for _, own in uses(model, ambiguous=True))


def require_transport(model: Model, options: Mapping[str, Any]) -> None:
    """For a model with ambiguity sets alone."""
    if options and not has_transport(model):
        raise SetError(
            f"The model's sets take no {listing(options)}: of the ambiguity sets, only Wasserstein "
            "has a norm and a shape."
        )


@dataclass(frozen=True, eq=False)
class FittedSets:
    """The arguments of `refit`. They hold no part of the model, so a worker can send them back.

    A radius sizes the sets of values, or with `sizes_ambiguity` the ambiguity sets that have one.
    """

    plain: list[NormSet]
    ambiguous: list[UncertaintySet]
    sizes_ambiguity: bool

    @staticmethod
    def fit(
        model: Model,
        rows: Observations,
        recipe: Recipe,
        transport: Mapping[str, Any] | None = None,
        *,
        quiet: bool = False,
    ) -> FittedSets:
        """`recipe` shapes the sets of values. `transport` has `fit`'s options for Wasserstein."""
        plain = [
            recipe.of(place).shape(rows.tables[uncertain], quiet)
            for place, uncertain in enumerate(plain_uncertains(model))
        ]
        ambiguous = [
            ambiguity.refit(own, rows.tables[u], **_metric(own, rows.tables[u], transport or {}))
            for u, own in uses(model, ambiguous=True)
        ]
        return FittedSets(plain, ambiguous, not plain)

    @property
    def sized(self) -> list[Any]:
        """The sets that `at` resizes."""
        if self.sizes_ambiguity:
            return [own for own in self.ambiguous if ambiguity.has_radius(own)]
        return self.plain

    def at(self, radius: Any) -> FittedSets:
        """The same at another radius, which may be a `cp.Parameter` or a tuple."""
        radii = radius if isinstance(radius, tuple) else (radius,) * len(self.sized)
        new = {own: own._adjusted(None, r) for own, r in zip(self.sized, radii, strict=True)}
        return replace(
            self,
            plain=[new.get(own, own) for own in self.plain],
            ambiguous=[new.get(own, own) for own in self.ambiguous],
        )

    def applied_to(self, model: Model) -> Model:
        return refit(model, self.plain, self.ambiguous)

    def covering(self, model: Model, rows: Observations, shares: list[float]) -> list[Radius]:
        """The radii at which each set of values holds these shares of `rows`."""
        tables = [rows.tables[uncertain] for uncertain in plain_uncertains(model)]
        pairs = zip(self.plain, tables, strict=True)
        return _joined([covering_radii(shape, table, shares) for shape, table in pairs])

    def ambiguity_radii(self) -> list[Radius]:
        """From 0 to radii that swamp the data, each set's in its own units."""
        sized = replace(self, sizes_ambiguity=True).sized
        return _joined([ambiguity.radii(own) for own in sized])


def _joined(each: list[list[float]]) -> list[Radius]:
    return [radii[0] if len(radii) == 1 else radii for radii in zip(*each, strict=True)]


def _metric(own: UncertaintySet, table: Table, options: Mapping[str, Any]) -> dict[str, Any]:
    """The norm and shape by which a Wasserstein set is to measure its moves.

    A shape that came from `fit` is fitted again, or it would keep what it learnt from the
    observations that are to test it.
    """
    inner = unwrap(own)[0]
    if not isinstance(inner, Wasserstein):
        return {}
    given: Any = inner._given_shape
    metric = {"norm": options.get("norm", inner.norm)}
    recipe = getattr(given, "_recipe", None)
    if recipe is None and options.keys() <= {"norm"}:
        return metric
    # Rotated axes would tie together entries whose losses could be taken one by one.
    upright = given is None or given._coordinates.basis is None
    recipe = recipe or Recipe(axes="identity" if upright else "pca")
    return {**metric, "shape": replace(recipe, **options).shape(table, quiet=True)}
