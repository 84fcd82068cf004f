"""`fit`: an uncertainty set from a table of past data."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar, cast

import cvxpy as cp
import numpy as np

from rocvx.errors import DataError, SetError, warn
from rocvx.fitting import guarantees
from rocvx.fitting.conditional import (
    FEWEST_ROWS,
    OUT_OF_REACH,
    Conditional,
    ConditionalAsymmetric,
    ConditionalSymmetric,
    Forecaster,
    conditional,
    require_open_shape,
)
from rocvx.fitting.guarantees import Split
from rocvx.fitting.history import History, Known, Periods, check_horizon, histories
from rocvx.fitting.shape import AxesName, Center, Recipe, ScaledSpread, SetKind, SpreadName
from rocvx.sets.norm_set import NormSet
from rocvx.sets.norms import NormLike
from rocvx.tables.reading import Data, Missing, read_table, read_unchecked
from rocvx.tables.table import Table

_COVERAGE = 0.95  # unless the user gives one, or a radius
_CERTIFYING_SHARE = 0.5  # of the rows, with `confidence`; the others give the shape
_ROUNDING = 1e-7  # of a count of rows, which must not be rounded up past a whole number

_Rows = TypeVar("_Rows", Table, History)

if TYPE_CHECKING:
    from sklearn.base import BaseEstimator

    class FittedSet(ConditionalAsymmetric, ConditionalSymmetric):
        """For editors: all that the result of `fit` may have, whichever its options select."""

else:
    FittedSet = NormSet


def fit(
    data: Data,
    kind: SetKind = "asymmetric",
    *,
    norm: NormLike = 2,
    radius: float | cp.Parameter | None = None,
    coverage: float | None = None,
    confidence: float | None = None,
    center: Center = "mean",
    axes: AxesName = "pca",
    spread: SpreadName | ScaledSpread = "std",
    missing: Missing = "raise",
    seed: int | None = 0,
    split: Split = "random",
    features: Data | None = None,
    forecast: Data | None = None,
    predictor: BaseEstimator | None = None,
    horizon: int | None = None,
    step: int = 1,
) -> FittedSet:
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
    forecast : table or dict, optional
        In place of `features`: your own past forecasts, with the index and columns of `data`. For
        quantiles, `{0.1: table, 0.5: table, 0.9: table}`: the median is the centre, the distances
        to the outer two are each entry's deviations, and only the radius is fitted.
    predictor : scikit-learn regressor, optional
        Predicts the centre from `features`; it is cloned. The default is a ridge regression that
        decides by its errors on later rows whether to take logarithms and add smooth terms.
    horizon : int, optional
        `data` has a row for each period, and the set covers this many in a row: its shape is
        `(horizon,)` or `(horizon, columns)`. Features belong to the first of them.
    step : int
        With `horizon`, the periods between the starts of the windows that are fitted, counted from
        the first row: 24 for hourly data and a plan that is made once a day.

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

    A set for three days in a row, and one from a forecaster's quantiles:

    >>> fit(load, horizon=3).shape
    (3,)
    >>> usual = 100 - 30 * days.weekend
    >>> band = fit(load, forecast={0.1: usual - 1, 0.5: usual, 0.9: usual + 2}, coverage=0.8)
    >>> tomorrow = band.given({0.1: 68, 0.5: 70, 0.9: 75})
    >>> tomorrow.center, tomorrow.up, tomorrow.down, round(tomorrow.radius, 1)
    (70.0, 5.0, 2.0, 1.9)
    """
    recipe = Recipe(kind, norm, center, axes, spread)
    if radius is not None and (coverage is not None or confidence is not None):
        raise SetError("Give either radius, or coverage (with confidence if you like); not both.")
    share = guarantees.as_share(
        _COVERAGE if coverage is None else coverage, "coverage", SetError, one=confidence is None
    )
    if confidence is not None:
        confidence = guarantees.as_share(confidence, "confidence", SetError)
    guarantees.require_split(split)
    check_horizon(horizon, step)
    known = Known(features, forecast, predictor)
    size = _Size(radius, share, confidence, split, seed)
    table = read_table(data, missing) if horizon is None else read_unchecked(data)
    if not (features is None and forecast is None and horizon is None):
        [history], _ = histories(Periods.of([table], horizon, step), [table], [known], missing)
        if history.is_conditional:
            return cast(FittedSet, _fit_conditional(history, recipe, size, predictor))
        table = history.table
    shaping, sizing = size.parts(table, recipe)
    if confidence is not None:
        guarantees.warn_if_dependent([table], split)
    return cast(FittedSet, size.apply(recipe.shape(_part(table, shaping)), _part(table, sizing)))


class _Size(NamedTuple):
    """The choices of `fit` that decide the radius."""

    radius: float | cp.Parameter | None
    share: float
    confidence: float | None
    split: Split
    seed: int | None

    def parts(self, table: Table, recipe: Recipe) -> tuple[Any, Any]:
        """The rows that give the shape and those that give the radius; None for all of them."""
        if self.confidence is None:
            return None, None
        width = 0 if recipe.axes == "identity" else table.values.shape[1]
        risk = 1 - self.share
        held = guarantees.certifying_rows(
            len(table), _CERTIFYING_SHARE, risk, self.confidence, width
        )
        return guarantees.split_rows(table, held, self.split, self.seed)

    def apply(self, shape: NormSet, table: Table) -> NormSet:
        """`shape` at the given radius, or else at the one that these rows call for."""
        if self.radius is not None:
            return shape.replace(radius=self.radius)
        share = self.share
        if self.confidence is not None:
            outside = guarantees.allowed_failures(len(table), 1 - share, self.confidence)
            share = 1 - outside / len(table)
        return shape.replace(radius=covering_radii(shape, table, [share])[0])


def _part(rows: _Rows, places: np.ndarray | None) -> _Rows:
    return rows if places is None else rows.take(places)


def _fit_conditional(history: History, recipe: Recipe, size: _Size, predictor: Any) -> NormSet:
    shaping, sizing = size.parts(history.table, recipe)
    if shaping is not None and len(shaping) < FEWEST_ROWS:
        raise DataError(
            f"Too short a history: {len(sizing)} rows must certify the coverage, which leaves "
            f"{len(shaping)} to learn from, and that takes {FEWEST_ROWS}. Get more data, or leave "
            "out confidence."
        )
    if history.quantiles:
        require_open_shape(vars(recipe))
    forecaster = Forecaster(_part(history, shaping), predictor, recipe.kind == "symmetric")
    if forecaster.leak:
        warn(forecaster.leak)
    errors = forecaster.errors
    if sizing is not None:
        errors = forecaster.standardized(history.take(sizing))
        guarantees.warn_if_dependent([forecaster.standardized(history)], size.split)
    sized = size.apply(forecaster.shape(recipe), errors)
    if size.radius is None and sized.radius >= OUT_OF_REACH / errors.values.size:
        raise DataError(
            "No radius reaches that coverage: too many outcomes lie on a side where the outer "
            "quantile equals the median. Widen those quantiles, or ask for less."
        )
    overall = forecaster.overall_shape(recipe, _part(history.table, shaping))
    following = conditional(size.apply(overall, _part(history.table, sizing)), sized, forecaster)
    if history.quantiles and size.radius is not None:
        return sized_to_data(following, history.table, sized.radius)
    return following


def sized_to_data(
    following: Conditional, table: Table, radius: Any, share: float | None = None
) -> Conditional:
    """The set at `radius`, which without `given` then holds this share of `table`.

    By default that is the share of the past errors that the radius holds. A radius in a
    forecaster's widths says nothing of the data's own spread: wide quantiles make it small.
    """
    usual = 1.0 if isinstance(radius, cp.Parameter) or not radius else radius
    errors, forecaster = following._errors.replace(radius=usual), following._forecaster
    if share is None:
        share = float(errors._contains(forecaster.errors.values).mean())
    overall = following.replace(radius=covering_radii(following, table, [share])[0] or usual)
    return cast(Conditional, conditional(overall, errors, forecaster).replace(radius=radius))


def covering_radii(shape: NormSet, table: Table, shares: list[float]) -> list[float]:
    """For each share, the smallest radius at which `shape` holds that share of the rows."""
    ranks = [max(math.ceil(share * len(table) - _ROUNDING), 1) - 1 for share in shares]
    radii = np.partition(shape._coordinates.gauge(table.values, shape._norm), ranks)[ranks]
    if np.isinf(radii).any():
        raise DataError(
            "No radius reaches that coverage: too many rows move in a direction in which the rows "
            'that shaped the set never did. Get more rows, pass axes="identity", or ask for less.'
        )
    return radii.tolist()
