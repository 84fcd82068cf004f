"""What `fit` learnt, as JSON: the options that shaped a set, and the forecaster that moves it."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from rocvx.errors import UnsupportedError
from rocvx.fitting.conditional import Forecaster
from rocvx.fitting.features import Encoding
from rocvx.fitting.predictors import Basis, Default, Kernel, Ridge, Widths
from rocvx.fitting.shape import Factors, Recipe, ScaledSpread
from rocvx.sets.arguments import entrywise
from rocvx.sets.base import UncertaintySet
from rocvx.sets.norm_set import NormSet
from rocvx.sets.norms import BudgetNorm, DNorm, NormLike, as_norm
from rocvx.storage.values import (
    Fields,
    Json,
    number_type,
    read_number_type,
    record,
    write_array,
    write_index,
    write_labels,
    write_number,
)
from rocvx.tables.labels import attach
from rocvx.tables.table import Table

_NORMS = {"d_norm": DNorm, "budget_norm": BudgetNorm}


def write_norm(norm: NormLike) -> Json:
    argument: Any = as_norm(norm)._argument
    name = next((name for name, kind in _NORMS.items() if isinstance(argument, kind)), None)
    return {"kind": name, "gamma": float(argument.gamma)} if name else write_number(argument)


def read_norm(fields: Fields) -> NormLike:
    if not isinstance(fields.data.get("norm"), dict):
        return as_norm(fields.number("norm"))._argument
    norm = fields.child("norm")
    return _NORMS[norm.get("kind", str)](norm.number("gamma"))


def write_fit(fitted: UncertaintySet) -> Json:
    """How a set was fitted, which lets `tune` and `backtest` refit it. None for any other set."""
    if (recipe := fitted._recipe) is None:
        return None
    spread, center, factors = recipe.spread, recipe.center, None
    if isinstance(spread, ScaledSpread):
        factors, spread = [_write_factors(part) for part in spread.factors], spread.base
    if not isinstance(center, str):
        center = write_array(
            entrywise(center, "center", fitted.shape, fitted._labels), fitted.shape
        )
    least, largest = fitted._data_range or (None, None)
    return record(
        kind=recipe.kind,
        norm=write_norm(recipe.norm),
        center=center,
        axes=recipe.axes,
        spread=spread,
        factors=factors,
        least=write_array(least),
        largest=write_array(largest),
    )


def read_fit(whole: Fields, fitted: UncertaintySet) -> None:
    """Mark a set that has just been read with how it was fitted, if it was."""
    if "fit" not in whole:
        return
    fields = whole.child("fit")
    center: Any = fields.data.get("center")
    if not isinstance(center, str):
        center = attach(fields.array("center", fitted.shape), fitted._labels)
    spread: Any = fields.get("spread", str)
    if "factors" in fields:
        spread = ScaledSpread(spread, tuple(map(_read_factors, fields.children("factors"))))
    recipe = Recipe(
        fields.get("kind", str), read_norm(fields), center, fields.get("axes", str), spread
    )
    fitted._is_fitted, fitted._recipe = True, recipe
    if "least" in fields:
        fitted._data_range = (
            fields.array("least", (fitted._size,)),
            fields.array("largest", (fitted._size,)),
        )


def _write_factors(factors: Factors) -> Json:
    up, down = (write_array(side, factors.shape) for side in (factors.up, factors.down))
    return record(up=up, down=down, labels=write_labels(factors.labels))


def _read_factors(fields: Fields) -> Factors:
    up = fields.array("up")
    return Factors(
        up.ravel(), fields.array("down", up.shape).ravel(), up.shape, fields.labels(up.shape)
    )


def write_forecaster(forecaster: Forecaster) -> Json:
    """Only what predicts the next row. The past rows and their errors stay out of the file."""
    centers = None
    if forecaster._encoding is not None:
        if not isinstance(forecaster._predict, Default):
            raise UnsupportedError(
                "The set follows your own predictor, which is code and cannot be saved. Fit it to "
                "that predictor's past predictions instead, with forecast=; or leave predictor out."
            )
        predict = forecaster._predict
        centers = _write_regression(predict._basis, predict._ridge)
        centers |= {
            "logged": write_array(predict._logged),
            "ceiling": write_array(predict._ceiling),
        }
    return record(
        quantiles=write_array(forecaster.quantiles),
        symmetric=bool(forecaster._symmetric),
        windowed=bool(forecaster._is_windowed),
        features=forecaster._encoding and _write_encoding(forecaster._encoding),
        centers=centers,
        widths=None if forecaster.quantiles else _write_widths(forecaster._width),
    )


def read_forecaster(fields: Fields, errors: NormSet) -> Forecaster:
    forecaster, size, count = Forecaster.__new__(Forecaster), errors._size, None
    forecaster.errors = Table(np.zeros((1, size)), errors.shape, errors._labels, None)
    forecaster._symmetric = fields.get("symmetric", bool)
    forecaster._is_windowed = fields.get("windowed", bool)
    forecaster.quantiles, forecaster._encoding, forecaster.leak = None, None, None
    if "quantiles" in fields:
        forecaster.quantiles = tuple(fields.array("quantiles", (None,)).tolist())
        if 0.5 not in forecaster.quantiles:
            raise ValueError("the quantiles lack a median")
        return forecaster
    if "features" in fields:
        centers, predict = fields.child("centers"), Default.__new__(Default)
        forecaster._encoding = predict._encoding = _read_encoding(fields.child("features"))
        count = len(forecaster._encoding.names)
        predict._basis, predict._ridge = _read_regression(centers, count, size)
        predict._logged = centers.array("logged", (size,)) > 0
        predict._ceiling, forecaster._predict = centers.array("ceiling", (size,)), predict
    forecaster._width = _read_widths(fields.child("widths"), count, size)
    return forecaster


def _write_encoding(encoding: Encoding) -> Json:
    columns = [
        {"type": number_type(encoding._types[label])}
        if (shares := encoding._shares.get(label)) is None
        else {"categories": write_index(shares.index.astype(object)), "shares": write_array(shares)}
        for label in encoding._columns
    ]
    return {"names": write_index(encoding._columns), "columns": columns}


def _read_encoding(fields: Fields) -> Encoding:
    encoding, columns = Encoding.__new__(Encoding), fields.children("columns")
    encoding._columns = fields.index("names", len(columns))
    encoding._numeric, encoding._shares, types = [], {}, []
    for label, column in zip(encoding._columns, columns, strict=True):
        if "categories" in column:
            categories = column.index("categories")
            encoding._shares[label] = pd.Series(
                column.array("shares", (len(categories),)), categories
            )
            types.append(np.dtype(object))
        else:
            encoding._numeric.append(label)
            types.append(read_number_type(column.get("type", str)))
    encoding._types = pd.Series(types, encoding._columns)
    return encoding


def _write_regression(basis: Basis, ridge: Ridge) -> dict[str, Json]:
    kernel = basis._kernel
    return record(
        mean=write_array(basis._mean),
        per_unit=write_array(basis._per_unit),
        landmarks=kernel and write_array(kernel.landmarks),
        gamma=kernel and float(kernel.gamma),
        mixing=kernel and write_array(kernel.mixing),
        slopes=write_array(ridge._slopes),
        intercept=write_array(np.ravel(ridge._intercept)),
    )


def _read_regression(fields: Fields, count: int, size: int) -> tuple[Basis, Ridge]:
    """Of `size` entries on `count` features."""
    basis, ridge = Basis.__new__(Basis), Ridge.__new__(Ridge)
    basis._mean = fields.array("mean", (count,))
    basis._per_unit = fields.array("per_unit", (count,))
    basis._kernel = None
    if "landmarks" in fields:
        landmarks = fields.array("landmarks", (None, count))
        mixing = fields.array("mixing", (len(landmarks),) * 2)
        basis._kernel = Kernel(landmarks, fields.number("gamma"), mixing)
        count = count + len(mixing)
    ridge._slopes = fields.array("slopes", (size, count))
    ridge._intercept = fields.array("intercept", (size,))
    return basis, ridge


def _write_widths(widths: Widths) -> Json:
    arrays = {"typical": widths._typical, "power": widths._power, "size": widths._mean}
    regression = {}
    if widths._basis is not None:
        arrays |= {"least": widths._limits[0], "largest": widths._limits[1]}
        regression = _write_regression(widths._basis, widths._ridge)
    return {name: write_array(array) for name, array in arrays.items()} | regression


def _read_widths(fields: Fields, count: int | None, size: int) -> Widths:
    widths = Widths.__new__(Widths)
    widths._typical, widths._power, widths._mean = (
        fields.array(name, (size,)) for name in ("typical", "power", "size")
    )
    widths._basis = None
    if count is not None:
        widths._basis, widths._ridge = _read_regression(fields, count, size)
        widths._limits = fields.array("least", (size,)), fields.array("largest", (size,))
    return widths
