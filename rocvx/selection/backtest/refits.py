"""Fitting the sets for one block of rows, to earlier rows alone."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from rocvx.fitting.conditional import Forecaster, conditional, overall_recipe
from rocvx.fitting.history import History
from rocvx.fitting.shape import Recipe
from rocvx.selection.backtest.timeline import Block
from rocvx.sets.base import UncertaintySet
from rocvx.sets.box import Box
from rocvx.sets.norm_set import NormSet
from rocvx.sets.symmetric import Symmetric


class Learning(NamedTuple):
    """What a worker needs to fit any block. The lists run over the `Uncertain`s to be fitted."""

    histories: list[History]
    recipes: list[Recipe]
    predictor: Any
    recalibrate: bool


@dataclass(frozen=True, eq=False)
class Fitted:
    """One `Uncertain` in one block: it is center + width * e, for e in `shape` at some radius.

    `centers` and `widths` start at the row `offset`. Where the radius is to be calibrated, they
    also cover the latest past rows, whose e are `errors`.
    """

    shape: NormSet
    unit: float  # the radius at which the set is about one standard deviation wide
    offset: int
    centers: np.ndarray
    widths: np.ndarray
    errors: np.ndarray
    leak: str | None
    whole: NormSet | None  # in the last block: the set for the user, of radius 1

    def at(self, row: int) -> tuple[np.ndarray, np.ndarray]:
        return self.centers[row - self.offset], self.widths[row - self.offset]


def recipe_for(own: UncertaintySet, fixed: dict[str, Any]) -> Recipe:
    """The options that the user fixed, and otherwise the form of the model's own set."""
    main = own._refittable()
    form: dict[str, Any] = {}
    if isinstance(main, NormSet):
        form = {"kind": "symmetric" if isinstance(main, Symmetric) else "asymmetric"}
        form |= {"norm": main.norm, "axes": "pca"}
        if (earlier := getattr(main, "_recipe", None)) is not None:
            # Numbers in a recipe may have been learned from the rows that are to be tested.
            named = ("center", "axes", "spread")
            form |= {k: v for k in named if isinstance(v := getattr(earlier, k), str)}
        elif main._coordinates.basis is None:
            form["axes"] = "identity"
    elif isinstance(main, Box):
        form = {"norm": np.inf, "axes": "identity"}
    return Recipe(**(form | fixed))


def fit_block(learning: Learning, task: tuple[Block, bool]) -> Iterator[list[Fitted]]:
    """The fits for a block. The task also says whether it is the first."""
    block, is_first = task
    pairs = zip(learning.histories, learning.recipes, strict=True)
    calibrates = is_first or learning.recalibrate
    yield [
        _fit(history, recipe, learning.predictor, block, calibrates) for history, recipe in pairs
    ]


def _fit(
    history: History, recipe: Recipe, predictor: Any, block: Block, calibrates: bool
) -> Fitted:
    past, ahead = history.take(np.arange(block.first, block.start)), block.stop - block.start
    forecaster = Forecaster(past, predictor) if history.is_conditional else None
    errors = forecaster.errors if forecaster else past.table
    shape, kept = recipe.shape(errors), len(errors) * calibrates
    if forecaster is None:
        size = (kept + ahead, shape._size)
        centers, widths = np.broadcast_to(0.0, size), np.broadcast_to(1.0, size)
    else:
        centers, widths = forecaster.centers[:kept], forecaster.widths[:kept]
        if ahead:
            later = forecaster.predict(history.take(np.arange(block.start, block.stop)))
            centers, widths = np.vstack([centers, later[0]]), np.vstack([widths, later[1]])
        widths = widths[:, 0]
    found = Fitted(
        shape,
        _unit(shape, errors.values),
        block.start - kept,
        centers,
        widths,
        errors.values[:kept].copy(),
        forecaster.leak if forecaster else None,
        None if ahead else shape,
    )
    if forecaster is None or ahead:
        return found
    overall = overall_recipe(recipe, forecaster).shape(past.table, quiet=True)
    return replace(found, whole=conditional(overall, shape, forecaster))


def _unit(shape: NormSet, errors: np.ndarray) -> float:
    widths = shape._coordinates.widths
    moves = widths > 0
    return float(np.median(errors.std(axis=0)[moves] / widths[moves])) if moves.any() else 1.0
