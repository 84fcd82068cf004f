"""A model's sets, fitted to other observations."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, cast

import cvxpy as cp
import numpy as np

from rocvx.counterpart.levels import at_level, level_key
from rocvx.counterpart.model import Model
from rocvx.counterpart.statement import Statement
from rocvx.errors import SetError
from rocvx.fitting.fit import covering_radii
from rocvx.fitting.shape import Recipe
from rocvx.inspection.observations import Observations
from rocvx.sets.base import UncertaintySet
from rocvx.sets.capabilities import Metric
from rocvx.sets.norm_set import NormSet
from rocvx.tables.labels import listing
from rocvx.tables.table import Table

Radii = float | tuple[float, ...]
"""One radius for every set that is resized, or one for each and then for each service level."""

Use = tuple[cp.Expression, UncertaintySet]
"""An `Uncertain`, and a set that some statement takes it over."""

if TYPE_CHECKING:
    from rocvx.fitting.fit import FittedSet

    class SetOrSets(FittedSet):
        """For editors: the set of a result, which is a dict of sets for several `Uncertain`s."""

        def __getitem__(self, uncertain: cp.Expression) -> FittedSet: ...
        def items(self) -> Iterable[tuple[cp.Expression, FittedSet]]: ...
        def keys(self) -> Iterable[cp.Expression]: ...
        def values(self) -> Iterable[FittedSet]: ...

else:
    SetOrSets = UncertaintySet | dict


def one_or_all(sets: dict[cp.Expression, UncertaintySet]) -> SetOrSets:
    """What a result holds as its `set`."""
    return cast(SetOrSets, sets if len(sets) > 1 else next(iter(sets.values())))


_GRID_SIZE = 10  # ambiguity radii to try: with 0, about three to a factor of ten


def uses(model: Model, *, ambiguous: bool) -> list[Use]:
    """The model's ambiguity sets, or else its sets of values. An `Uncertain` may have both."""
    pairs = dict.fromkeys(pair for group in model.groups for pair in group.sets.items())
    return [pair for pair in pairs if pair[1]._is_ambiguous == ambiguous]


def plain_uncertains(model: Model) -> list[cp.Expression]:
    """The `Uncertain`s that range over a set of values somewhere, in the model's order."""
    plain = {uncertain for uncertain, _ in uses(model, ambiguous=False)}
    return [uncertain for uncertain in model.sets if uncertain in plain]


def levels_by_set(model: Model) -> dict[UncertaintySet, int]:
    """The number of the service level that each set serves, for the sets that serve one."""
    numbers = {level: number for number, level in enumerate(model.levels)}
    return {
        declared: numbers[statement.level]
        for statement in model.statements
        if statement.level
        for declared in statement.sets.values()
    }


def main_sets(model: Model) -> dict[cp.Expression, UncertaintySet]:
    """Each `Uncertain` with its first set of values, or else with its ambiguity set."""
    return model.sets | dict(reversed(uses(model, ambiguous=False)))


def with_level_radii(fitted: NormSet, model: Model, radii: Iterable[float]) -> NormSet:
    """A copy that carries the radius of each service level, so that `over=` can repeat a solve."""
    if not model.levels:
        return fitted
    marked = fitted.replace()
    marked._level_radii = tuple(
        (*level_key(level), float(radius))
        for level, radius in zip(model.levels, radii, strict=False)
    )
    return marked


def restated(
    model: Model,
    change: Callable[[cp.Expression, Statement | None], cp.Expression],
    extra: list[cp.Constraint],
) -> Model:
    """The model with each side of each item changed, and with the constraints then in `extra`."""
    known = {p: s for g in model.groups for p, s in zip(g.places, g.statements, strict=True)}
    items, statements = [], []
    for place, item in enumerate(model.items):
        statement = known.get(place)
        item = statement.item if statement else item
        items.append(item.copy([change(arg, statement) for arg in item.args]))
        statements.append(statement and replace(statement, item=items[-1]))
    waiting = iter(statements)
    return Model(cp.Problem(items[0], items[1:] + extra), lambda _: next(waiting, None))


def require_transport(model: Model, options: Mapping[str, Any]) -> None:
    """Refuse `fit`'s options for a model with ambiguity sets alone, unless one can take them."""
    metrics = (ambiguity._transport_metric() for _, ambiguity in uses(model, ambiguous=True))
    if options and not any(metrics):
        raise SetError(
            f"The model's sets take no {listing(options)}: of the ambiguity sets, only Wasserstein "
            "has a norm and a shape."
        )


@dataclass(frozen=True, eq=False)
class FittedSets:
    """New sets for a model. They hold no part of it, so a worker can send them back.

    Attributes
    ----------
    plain : list
        A set of values for each of `plain_uncertains(model)`.
    ambiguous : list
        An ambiguity set for each of `uses(model, ambiguous=True)`.
    sizes_ambiguity : bool
        Whether a radius sizes the ambiguity sets that have one, and not the sets of values.
    levels : tuple
        The radius of `plain` under each service level.
    ray : tuple
        What one radius is multiplied by, for each of `sized` and of `levels`. By default 1.
    """

    plain: list[NormSet]
    ambiguous: list[UncertaintySet]
    sizes_ambiguity: bool
    levels: tuple[Any, ...] = ()
    ray: tuple[float, ...] = ()

    @staticmethod
    def fit(
        model: Model,
        rows: Observations,
        recipe: Recipe,
        transport: Mapping[str, Any],
        quiet: bool,
    ) -> FittedSets:
        """`recipe` shapes the sets of values. `transport` has `fit`'s options for Wasserstein."""
        plain = [
            recipe.of(place).shape(rows.tables[uncertain], quiet)
            for place, uncertain in enumerate(plain_uncertains(model))
        ]
        ambiguous = [
            _about(declared, rows.tables[u], transport)
            for u, declared in uses(model, ambiguous=True)
        ]
        return FittedSets(plain, ambiguous, not plain, (1.0,) * len(model.levels))

    @property
    def sized(self) -> list[Any]:
        """The sets that `at` resizes."""
        if self.sizes_ambiguity:
            return [ambiguity for ambiguity in self.ambiguous if ambiguity._has_ambiguity_radius]
        return self.plain

    def radii(self, radius: float | tuple[Any, ...]) -> tuple[Any, ...]:
        """The radius of each of `sized`, and then of each service level."""
        count = len(self.sized) + len(self.levels) * (not self.sizes_ambiguity)
        if isinstance(radius, tuple):
            return radius if len(radius) == count else (*radius, *[max(radius)] * len(self.levels))
        return tuple(radius * factor for factor in self.ray or [1.0] * count)

    def along(self, radii: np.ndarray) -> FittedSets:
        """The same, where the radius 1 stands for these: one for each of a study's claims."""
        levels = radii[: len(self.levels)].tolist()
        rest = float(radii[-1] if len(radii) > len(levels) else radii.max())
        return replace(self, ray=(*[rest] * len(self.plain), *levels))

    def at(self, radius: Radii | tuple[cp.Parameter, ...]) -> FittedSets:
        """The same at another radius. In a tuple, each may be a `cp.Parameter`."""
        radii, sized = self.radii(radius), self.sized
        new = {fitted: fitted._adjusted(None, r) for fitted, r in zip(sized, radii, strict=False)}
        return replace(
            self,
            plain=[new.get(fitted, fitted) for fitted in self.plain],
            ambiguous=[new.get(fitted, fitted) for fitted in self.ambiguous],
            levels=radii[len(sized) :] or self.levels,
        )

    def by_uncertain(self, model: Model) -> dict[cp.Expression, NormSet]:
        """Each of `plain`, by its `Uncertain`."""
        plain = self.plain
        if not any(isinstance(radius, cp.Parameter) for radius in self.levels):
            plain = [with_level_radii(fitted, model, self.levels) for fitted in plain]
        return dict(zip(plain_uncertains(model), plain, strict=True))

    def by_use(self, model: Model) -> dict[Use, UncertaintySet]:
        """Each of `ambiguous`, by the `Uncertain` and the set that it replaces."""
        return dict(zip(uses(model, ambiguous=True), self.ambiguous, strict=True))

    def applied_to(self, model: Model) -> Model:
        """The model over these sets."""
        shapes, numbers = self.by_uncertain(model), levels_by_set(model)
        others = self.by_use(model)

        def swap(uncertain: cp.Expression, declared: UncertaintySet) -> UncertaintySet:
            if declared._is_ambiguous:
                return others[uncertain, declared]
            radius = self.levels[numbers[declared]] if declared in numbers else None
            shape = shapes[uncertain]
            return declared._refitted(shape if radius is None else at_level(shape, radius))

        return model.over(swap)

    def for_user(self, model: Model) -> dict[cp.Expression, UncertaintySet]:
        """Each `Uncertain` with its set of values, or else with its ambiguity set."""
        shapes = self.by_uncertain(model)
        others = self.by_use(model)
        return {
            u: declared._refitted(shapes[u]) if u in shapes else others[u, declared]
            for u, declared in main_sets(model).items()
        }

    def covering(self, model: Model, rows: Observations, shares: list[float]) -> list[Radii]:
        """The radii at which each set of values holds these shares of `rows`."""
        tables = [rows.tables[uncertain] for uncertain in plain_uncertains(model)]
        pairs = zip(self.plain, tables, strict=True)
        return _joined([covering_radii(shape, table, shares) for shape, table in pairs])

    def ambiguity_radii(self) -> list[Radii]:
        """From 0 to radii that swamp the data, each set's in its own units."""
        sized = replace(self, sizes_ambiguity=True).sized
        return _joined([radius_grid(ambiguity) for ambiguity in sized])


def _joined(by_set: list[list[float]]) -> list[Radii]:
    """From a list of radii for each set, a list of radii for all the sets together."""
    return [radii[0] if len(radii) == 1 else radii for radii in zip(*by_set, strict=True)]


def radius_grid(ambiguity: UncertaintySet) -> list[float]:
    """0, and then radii in equal ratios, from too small to matter to one that swamps the data."""
    radii = np.geomspace(*ambiguity._useful_radii(), _GRID_SIZE - 1)
    return [0.0, *(float(f"{radius:.2g}") for radius in radii)]


def _about(ambiguity: UncertaintySet, table: Table, options: Mapping[str, Any]) -> UncertaintySet:
    """An ambiguity set about other observations. `options` are `fit`'s, for a Wasserstein set."""
    metric = ambiguity._transport_metric()
    metric = metric and _refitted_metric(metric, table, options)
    return ambiguity._with_observations(table.matched(ambiguity.shape, ambiguity._labels), metric)


def _refitted_metric(metric: Metric, table: Table, options: Mapping[str, Any]) -> Metric:
    """The norm and shape by which a Wasserstein set is to measure its moves.

    A shape that came from `fit` is fitted again, or it would keep what it learnt from the
    observations that are to test it.
    """
    norm, shape = options.get("norm", metric.norm), metric.shape
    recipe = None if shape is None else shape._recipe
    if recipe is None and options.keys() <= {"norm"}:
        return Metric(norm, None)
    # Rotated axes would tie together entries whose losses could be taken one by one.
    upright = shape is None or shape._coordinates.basis is None
    recipe = recipe or Recipe(axes="identity" if upright else "pca")
    return Metric(norm, replace(recipe, **options).shape(table, quiet=True))
