"""The sets of a backtest, fitted anew for each block of rows from the rows before it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from rocvx.fitting.conditional import OUT_OF_REACH, Conditional, Forecaster, conditional
from rocvx.fitting.history import History
from rocvx.fitting.shape import Recipe
from rocvx.selection.backtest.timeline import Block
from rocvx.sets.base import UncertaintySet
from rocvx.sets.box import Box
from rocvx.sets.norm_set import NormSet
from rocvx.sets.symmetric import Symmetric


@dataclass(frozen=True, eq=False)
class BlockFit:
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
    is_two_sided: bool  # whether the widths of the two sides may differ
    leak: str | None
    conditional: Conditional | None  # in the last block, the set with `given`, of radius 1

    def at(self, row: int) -> tuple[np.ndarray, np.ndarray]:
        return self.centers[row - self.offset], self.widths[row - self.offset]


Fits = dict[cp.Expression, BlockFit]


class Fitter(NamedTuple):
    """What a worker needs to fit any block. The lists run over the `Uncertain`s to be fitted."""

    histories: list[History]
    recipes: list[Recipe]
    predictor: Any

    def fit(self, task: tuple[Block, bool]) -> Iterator[list[BlockFit]]:
        """The fits for a block. The task also says whether its radius is to be calibrated."""
        pairs = zip(self.histories, self.recipes, strict=True)
        yield [_fit(history, recipe, self.predictor, *task) for history, recipe in pairs]


def recipe_for(declared: UncertaintySet, fixed: dict[str, Any]) -> Recipe:
    """The options that the user fixed, and otherwise those that describe the model's own set."""
    main = declared._refittable()
    options: dict[str, Any] = {}
    if isinstance(main, NormSet):
        options = {"kind": "symmetric" if isinstance(main, Symmetric) else "asymmetric"}
        options |= {"norm": main.norm, "axes": "pca"}
        if (earlier := main._recipe) is not None:
            # Numbers in a recipe may have been learned from the rows that are to be tested.
            named = ("center", "axes", "spread")
            options |= {k: v for k in named if isinstance(v := getattr(earlier, k), str)}
        elif main._coordinates.basis is None:
            options["axes"] = "identity"
    elif isinstance(main, Box):
        options = {"norm": np.inf, "axes": "identity"}
    return Recipe(**(options | fixed))


def _fit(
    history: History, recipe: Recipe, predictor: Any, block: Block, calibrates: bool
) -> BlockFit:
    past, ahead = history.take(block.past), block.stop - block.seen
    following = None
    if history.is_conditional:
        forecaster = Forecaster(past, predictor, recipe.kind == "symmetric")
        shape, errors, leak = forecaster.shape(recipe), forecaster.errors.values, forecaster.leak
        kept = len(errors) * calibrates
        centers, widths = forecaster.centers[:kept], forecaster.widths[:kept]
        if ahead:
            later = forecaster.predict(history.take(np.arange(block.seen, block.stop)))
            centers, widths = np.vstack([centers, later[0]]), np.vstack([widths, later[1]])
        else:
            following = conditional(forecaster.overall_shape(recipe, past.table), shape, forecaster)
    else:  # the observations are their own errors
        shape, errors, leak = recipe.shape(past.table), past.table.values, None
        kept = len(errors) * calibrates
        centers = np.broadcast_to(0.0, (kept + ahead, shape._size))
        widths = np.broadcast_to(1.0, (kept + ahead, 2, shape._size))
    return BlockFit(
        shape=shape,
        unit=_unit(shape, errors),
        offset=block.seen - kept,
        centers=centers,
        widths=widths,
        errors=errors[:kept].copy(),
        is_two_sided=bool(history.quantiles),
        leak=leak,
        conditional=following,
    )


def _unit(shape: NormSet, errors: np.ndarray) -> float:
    widths = shape._coordinates.widths
    spreads = np.where(np.abs(errors) == OUT_OF_REACH, 0.0, errors).std(axis=0)
    moves = (widths > 0) & (spreads > 0)
    return float(np.median(spreads[moves] / widths[moves])) if moves.any() else 1.0
