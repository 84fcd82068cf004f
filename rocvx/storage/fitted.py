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
from rocvx.tables import Table
from rocvx.tables.labels import attach

_NORMS = {"d_norm": DNorm, "budget_norm": BudgetNorm}


def write_norm(norm: NormLike) -> Json:
    own: Any = as_norm(norm)._argument
    name = next((name for name, kind in _NORMS.items() if isinstance(own, kind)), None)
    return {"kind": name, "gamma": float(own.gamma)} if name else write_number(own)


def read_norm(own: Fields) -> NormLike:
    if not isinstance(own.data.get("norm"), dict):
        return as_norm(own.number("norm"))._argument
    norm = own.inner("norm")
    return _NORMS[norm.get("kind", str)](norm.number("gamma"))


def write_fit(given: UncertaintySet) -> Json:
    """How a set was fitted, which lets `tune` and `backtest` refit it. None for any other set."""
    if (recipe := given._recipe) is None:
        return None
    spread, center, factors = recipe.spread, recipe.center, None
    if isinstance(spread, ScaledSpread):
        factors, spread = [_write_factors(each) for each in spread.factors], spread.base
    if not isinstance(center, str):
        center = write_array(entrywise(center, "center", given.shape, given._labels), given.shape)
    least, largest = given._data_range or (None, None)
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


def read_fit(whole: Fields, found: UncertaintySet) -> None:
    if "fit" not in whole:
        return
    own = whole.inner("fit")
    center: Any = own.data.get("center")
    if not isinstance(center, str):
        center = attach(own.array("center", found.shape), found._labels)
    spread: Any = own.get("spread", str)
    if "factors" in own:
        spread = ScaledSpread(spread, tuple(map(_read_factors, own.each("factors"))))
    recipe = Recipe(own.get("kind", str), read_norm(own), center, own.get("axes", str), spread)
    found._is_fitted, found._recipe = True, recipe
    if "least" in own:
        found._data_range = own.array("least", (found._size,)), own.array("largest", (found._size,))


def _write_factors(factors: Factors) -> Json:
    up, down = (write_array(side, factors.shape) for side in (factors.up, factors.down))
    return record(up=up, down=down, labels=write_labels(factors.labels))


def _read_factors(own: Fields) -> Factors:
    up = own.array("up")
    return Factors(up.ravel(), own.array("down", up.shape).ravel(), up.shape, own.labels(up.shape))


def write_forecaster(given: Forecaster) -> Json:
    """Only what predicts the next row. The past rows and their errors stay out of the file."""
    centers = None
    if given._encoding is not None:
        if not isinstance(given._predict, Default):
            raise UnsupportedError(
                "The set follows your own predictor, which is code and cannot be saved. Fit it to "
                "that predictor's past predictions instead, with forecast=; or leave predictor out."
            )
        own = given._predict
        centers = _write_regression(own._basis, own._ridge)
        centers |= {"logged": write_array(own._logged), "ceiling": write_array(own._ceiling)}
    return record(
        quantiles=write_array(given.quantiles),
        symmetric=bool(given._symmetric),
        windowed=bool(given._is_windowed),
        features=given._encoding and _write_encoding(given._encoding),
        centers=centers,
        widths=None if given.quantiles else _write_widths(given._width),
    )


def read_forecaster(own: Fields, errors: NormSet) -> Forecaster:
    found, size, count = Forecaster.__new__(Forecaster), errors._size, None
    found.errors = Table(np.zeros((1, size)), errors.shape, errors._labels, None)
    found._symmetric, found._is_windowed = own.get("symmetric", bool), own.get("windowed", bool)
    found.quantiles, found._encoding, found.leak = None, None, None
    if "quantiles" in own:
        found.quantiles = tuple(own.array("quantiles", (None,)).tolist())
        if 0.5 not in found.quantiles:
            raise ValueError("the quantiles lack a median")
        return found
    if "features" in own:
        centers, predict = own.inner("centers"), Default.__new__(Default)
        found._encoding = predict._encoding = _read_encoding(own.inner("features"))
        count = len(found._encoding.names)
        predict._basis, predict._ridge = _read_regression(centers, count, size)
        predict._logged = centers.array("logged", (size,)) > 0
        predict._ceiling, found._predict = centers.array("ceiling", (size,)), predict
    found._width = _read_widths(own.inner("widths"), count, size)
    return found


def _write_encoding(given: Encoding) -> Json:
    columns = [
        {"type": number_type(given._types[label])}
        if (shares := given._shares.get(label)) is None
        else {"categories": write_index(shares.index.astype(object)), "shares": write_array(shares)}
        for label in given._columns
    ]
    return {"names": write_index(given._columns), "columns": columns}


def _read_encoding(own: Fields) -> Encoding:
    found, columns = Encoding.__new__(Encoding), own.each("columns")
    found._columns, found._numeric, found._shares, types = (
        own.index("names", len(columns)),
        [],
        {},
        [],
    )
    for label, column in zip(found._columns, columns, strict=True):
        if "categories" in column:
            categories = column.index("categories")
            found._shares[label] = pd.Series(column.array("shares", (len(categories),)), categories)
            types.append(np.dtype(object))
        else:
            found._numeric.append(label)
            types.append(read_number_type(column.get("type", str)))
    found._types = pd.Series(types, found._columns)
    return found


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


def _read_regression(own: Fields, count: int, size: int) -> tuple[Basis, Ridge]:
    """Of `size` entries on `count` features."""
    basis, ridge = Basis.__new__(Basis), Ridge.__new__(Ridge)
    basis._mean, basis._per_unit = own.array("mean", (count,)), own.array("per_unit", (count,))
    basis._kernel = None
    if "landmarks" in own:
        landmarks = own.array("landmarks", (None, count))
        mixing = own.array("mixing", (len(landmarks),) * 2)
        basis._kernel, count = Kernel(landmarks, own.number("gamma"), mixing), count + len(mixing)
    ridge._slopes, ridge._intercept = (
        own.array("slopes", (size, count)),
        own.array("intercept", (size,)),
    )
    return basis, ridge


def _write_widths(given: Widths) -> Json:
    arrays = {"typical": given._typical, "power": given._power, "size": given._mean}
    if given._basis is None:
        return {name: write_array(array) for name, array in arrays.items()}
    arrays |= {"least": given._limits[0], "largest": given._limits[1]}
    fields = {name: write_array(array) for name, array in arrays.items()}
    return fields | _write_regression(given._basis, given._ridge)


def _read_widths(own: Fields, count: int | None, size: int) -> Widths:
    found = Widths.__new__(Widths)
    found._typical, found._power, found._mean = (
        own.array(name, (size,)) for name in ("typical", "power", "size")
    )
    found._basis = None
    if count is not None:
        found._basis, found._ridge = _read_regression(own, count, size)
        found._limits = own.array("least", (size,)), own.array("largest", (size,))
    return found
