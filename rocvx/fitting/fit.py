"""`fit`: an uncertainty set from a table of past data."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from rocvx.errors import DataError, SetError, warn
from rocvx.fitting import guarantees
from rocvx.fitting.conditional import FEWEST_ROWS, Forecaster, conditional, overall_recipe
from rocvx.fitting.history import History, check_sources, histories
from rocvx.fitting.shape import Recipe
from rocvx.sets.norm_set import NormSet
from rocvx.sets.norms import NormLike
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
    spread: Any = "std",
    missing: str = "raise",
    seed: int | None = 0,
    split: str = "random",
    features: Any = None,
    forecast: Any = None,
    predictor: Any = None,
) -> Any:
    """Fit a `Symmetric` or `Asymmetric` set to the rows of `data`.

    With `features` or `forecast`, the set follows a prediction: its `given(row)` is the set whose
    centre and width suit one row. The shape, the radius and a point given as `center` then belong
    to the errors of past predictions, each divided by its predicted width.

    Parameters
    ----------
    data : DataFrame, Series, array, dict of columns, or Polars or Arrow table
        One observation to a row.
    kind : {"asymmetric", "symmetric"}
        Whether each axis gets one deviation up and another down.
    norm : float, DNorm or BudgetNorm
        The norm that measures a move from the centre. A number p is the ℓp norm.
    radius : float or cp.Parameter, optional
        The radius. Give this or `coverage`.
    coverage : float, optional
        The radius is the smallest that holds this share of the observations; by default 0.95.
    confidence : float, optional
        With this probability, the set holds the share `coverage` of *future* independent
        observations. Half of the rows then give the shape, and the others the radius.
    center : {"mean", "median"} or a point
        The centre.
    axes : {"pca", "identity", "whitened"}
        The directions along which deviations are measured: the principal axes, the columns
        themselves, or the columns with their correlations removed.
    spread : {"std", "range", "quantile", "deviation"}
        How a deviation is measured. It also takes `options["spread"]` from `tune`.
    missing : {"raise", "drop"}
        Whether a row with a gap, in `data` or beside it, is an error or is left out.
    seed : int or None
        Chooses the halves for `confidence`.
    split : {"random", "time"}
        Whether those halves are drawn at random, or are the earlier and the later rows.
    features : table, optional
        What is known before each row of `data` is, aligned with it by index. Columns of text,
        booleans and categories are fine.
    forecast : table, optional
        In place of `features`: your own past forecasts, with the index and columns of `data`.
    predictor : scikit-learn regressor, optional
        Predicts the centre from `features`; it is cloned. The default is a ridge regression that
        decides by its errors on later rows whether to take logarithms and add smooth terms.

    Returns
    -------
    Symmetric or Asymmetric
        With `features` or `forecast` it also has `given`. Until that is called, it is the set
        fitted to `data` alone, which serves to declare an `Uncertain`.

    Raises
    ------
    DataError
        If a table cannot be read, the tables do not align, or there are too few rows.
    SetError
        If an option is invalid.

    Warns
    -----
    UserWarning
        If the data looks faulty, if `confidence` is asked of dependent rows, or if the predictions
        are so good that the outcome must have leaked into them.

    Examples
    --------
    >>> fit([1, 2, 3, 10], spread="range", coverage=1)
    Asymmetric(center=4, up=6, down=3, norm=2, radius=1)

    >>> import numpy as np, pandas as pd
    >>> days = pd.DataFrame({"weekend": np.arange(700) % 7 > 4})
    >>> load = 100 - 30 * days.weekend + np.random.default_rng(0).normal(0, 2, 700)
    >>> round(fit(load, features=days).given({"weekend": True}).center)
    70
    """
    recipe = Recipe(kind, norm, center, axes, spread)
    if radius is not None and (coverage is not None or confidence is not None):
        raise SetError("Give either radius, or coverage (with confidence if you like); not both.")
    share = guarantees.probability(
        0.95 if coverage is None else coverage, "coverage", SetError, one=confidence is None
    )
    if confidence is not None:
        confidence = guarantees.probability(confidence, "confidence", SetError)
    guarantees.require_split(split)
    check_sources(features, forecast, predictor)
    size = _Size(radius, share, confidence, split, seed)
    table = read_table(data, missing)
    if features is not None or forecast is not None:
        [history], _ = histories([table], [features], [forecast], missing)
        return _fit_conditional(history, recipe, size, predictor)
    shaping, sizing = size.parts(table, recipe)
    if confidence is not None:
        guarantees.warn_if_dependent([table], split)
    return size.apply(recipe.shape(_part(table, shaping)), _part(table, sizing))


class _Size(NamedTuple):
    """The choices of `fit` that decide the radius."""

    radius: Any
    share: float
    confidence: float | None
    split: str
    seed: int | None

    def parts(self, table: Table, recipe: Recipe) -> tuple[Any, Any]:
        """The rows that give the shape and those that give the radius; None for all of them."""
        if self.confidence is None:
            return None, None
        width = 0 if recipe.axes == "identity" else table.values.shape[1]
        held = guarantees.certifying_rows(len(table), 0.5, 1 - self.share, self.confidence, width)
        return guarantees.split_rows(table, held, self.split, self.seed)

    def apply(self, shape: NormSet, table: Table) -> NormSet:
        if self.radius is not None:
            return shape.replace(radius=self.radius)
        share = self.share
        if self.confidence is not None:
            outside = guarantees.allowed_failures(len(table), 1 - share, self.confidence)
            share = 1 - outside / len(table)
        return shape.replace(radius=covering_radii(shape, table, [share])[0])


def _part(rows: Any, places: np.ndarray | None) -> Any:
    return rows if places is None else rows.take(places)


def _fit_conditional(history: History, recipe: Recipe, size: _Size, predictor: Any) -> NormSet:
    shaping, sizing = size.parts(history.table, recipe)
    if shaping is not None and len(shaping) < FEWEST_ROWS:
        raise DataError(
            f"Too short a history: {len(sizing)} rows must certify the coverage, which leaves "
            f"{len(shaping)} to learn from, and that takes {FEWEST_ROWS}. Get more data, or leave "
            "out confidence."
        )
    forecaster = Forecaster(_part(history, shaping), predictor)
    if forecaster.leak:
        warn(forecaster.leak)
    errors = forecaster.errors
    if sizing is not None:
        errors = forecaster.standardized(history.take(sizing))
        guarantees.warn_if_dependent([forecaster.standardized(history)], size.split)
    overall = overall_recipe(recipe).shape(_part(history.table, shaping), quiet=True)
    return conditional(
        size.apply(overall, _part(history.table, sizing)),
        size.apply(recipe.shape(forecaster.errors), errors),
        forecaster,
    )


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
