"""`fit`: an uncertainty set from a table of past data."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from rocvx.errors import DataError, SetError
from rocvx.fitting import guarantees
from rocvx.fitting.shape import Recipe
from rocvx.geometry.norm_set import NormSet
from rocvx.norms import NormLike
from rocvx.tables import Table, read_table


def fit(
    data: Any,
    kind: str = "asymmetric",
    *,
    norm: NormLike = 2,
    radius: Any = None,
    coverage: float | None = None,
    confidence: float | None = None,
    center: Any = "mean",
    axes: str = "pca",
    spread: str = "std",
    missing: str = "raise",
    seed: int | None = 0,
    split: str = "random",
) -> NormSet:
    """Fit a `Symmetric` or `Asymmetric` set to the rows of `data`.

    Give `radius` or `coverage`; with neither, `coverage` is 0.95. `coverage` alone gives the
    smallest radius that holds that share of the rows. With `confidence`, half of the rows give the
    shape and the others the radius, so that the set holds that share of *future* independent rows
    with that probability. `seed` and `split` ("random" or "time") choose the halves.

    `center` is "mean", "median" or a point. `axes` is "pca", "identity" or "whitened". `spread` is
    "std", "range", "quantile" or "deviation". `missing="drop"` skips rows with gaps.

    >>> fit([1, 2, 3, 10], spread="range", coverage=1)
    Asymmetric(center=4, up=6, down=3, norm=2, radius=1)
    """
    recipe = Recipe(kind, norm, center, axes, spread)
    if radius is not None and (coverage is not None or confidence is not None):
        raise SetError("Give either radius, or coverage (with confidence if you like); not both.")
    share = guarantees.probability(
        0.95 if coverage is None else coverage, "coverage", SetError, one=confidence is None
    )
    guarantees.require_split(split)
    table = read_table(data, missing)
    if confidence is None:
        shape = recipe.shape(table)
        return shape.replace(
            radius=covering_radii(shape, table, [share])[0] if radius is None else radius
        )
    confidence = guarantees.probability(confidence, "confidence", SetError)
    width = 0 if axes == "identity" else table.values.shape[1]
    held_out = guarantees.certifying_rows(len(table), 0.5, 1 - share, confidence, width)
    first, second = guarantees.split_rows(table, held_out, split, seed)
    guarantees.warn_if_dependent([table], split)
    shape = recipe.shape(table.take(first))
    inside = held_out - guarantees.allowed_failures(held_out, 1 - share, confidence)
    return shape.replace(radius=covering_radii(shape, table.take(second), [inside / held_out])[0])


def covering_radii(shape: NormSet, table: Table, shares: list[float]) -> list[float]:
    """For each share, the smallest radius at which `shape` holds that share of the rows."""
    ranks = [max(math.ceil(share * len(table) - 1e-7), 1) - 1 for share in shares]
    radii = np.partition(shape._coordinates.gauge(table.values, shape._norm), ranks)[ranks]
    if np.isinf(radii).any():
        raise DataError(
            "No radius reaches that coverage: too many rows move in a direction in which the rows "
            'that shaped the set never did. Get more rows, pass axes="identity", or ask for less.'
        )
    return radii.tolist()
