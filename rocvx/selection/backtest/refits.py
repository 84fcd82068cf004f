"""Fitting the sets for one block of rows, to earlier rows alone."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

import numpy as np

from rocvx.fitting.conditional import OUT_OF_REACH, Forecaster, conditional, overall_recipe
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
    calibrations: Literal["none", "first", "all"]  # the blocks that calibrate the radius


@dataclass(frozen=True, eq=False)
class Fitted:
    """One `Uncertain` in one block: it is center + width * e, for e in `shape` at some radius.

    `centers` and `widths`, which has a width for each side, start at the row `offset`. Where the
    radius is to be calibrated, they also cover the latest past rows, whose e are `errors`.
    """

    shape: NormSet
    unit: float  # the radius at which the set is about one standard deviation wide
    offset: int
    centers: np.ndarray
    widths: np.ndarray
    errors: np.ndarray
    leak: str | None
    whole: NormSet | None  # in the last block: the set for the user, of radius 1
    is_two_sided: bool  # whether the widths of the two sides may differ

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
    calibrates = learning.calibrations == "all" or (is_first and learning.calibrations == "first")
    yield [
        _fit(history, recipe, learning.predictor, block, calibrates) for history, recipe in pairs
    ]


def _fit(
    history: History, recipe: Recipe, predictor: Any, block: Block, calibrates: bool
) -> Fitted:
    past, ahead = history.take(np.arange(block.first, block.seen)), block.stop - block.seen
    forecaster = None
    if history.is_conditional:
        forecaster = Forecaster(past, predictor, recipe.kind == "symmetric")
    errors = forecaster.errors if forecaster else past.table
    shape, kept = (
        forecaster.shape(recipe) if forecaster else recipe.shape(errors),
        len(errors) * calibrates,
    )
    if forecaster is None:
        centers = np.broadcast_to(0.0, (kept + ahead, shape._size))
        widths = np.broadcast_to(1.0, (kept + ahead, 2, shape._size))
    else:
        centers, widths = forecaster.centers[:kept], forecaster.widths[:kept]
        if ahead:
            later = forecaster.predict(history.take(np.arange(block.seen, block.stop)))
            centers, widths = np.vstack([centers, later[0]]), np.vstack([widths, later[1]])
    found = Fitted(
        shape,
        _unit(shape, errors.values),
        block.seen - kept,
        centers,
        widths,
        errors.values[:kept].copy(),
        forecaster.leak if forecaster else None,
        None if ahead else shape,
        bool(history.quantiles),
    )
    if forecaster is None or ahead:
        return found
    overall = overall_recipe(recipe, forecaster).shape(past.table, quiet=True)
    return replace(found, whole=conditional(overall, shape, forecaster))


def _unit(shape: NormSet, errors: np.ndarray) -> float:
    widths = shape._coordinates.widths
    spreads = np.where(np.abs(errors) == OUT_OF_REACH, 0.0, errors).std(axis=0)
    moves = (widths > 0) & (spreads > 0)
    return float(np.median(spreads[moves] / widths[moves])) if moves.any() else 1.0
