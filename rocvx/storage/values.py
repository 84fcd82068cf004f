"""Numbers and labels as JSON, with every digit and every type."""

from __future__ import annotations

import contextlib
import datetime
import math
import re
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import scipy.sparse as sp

from rocvx.errors import UnsupportedError
from rocvx.tables.labels import Labels

Json = Any
Shape = tuple[int | None, ...]
"""None stands for a side of any length."""

T = TypeVar("T")

_NUMBER_TYPE = re.compile(r"bool|boolean|(u?int|U?Int)(8|16|32|64)|(float|Float)(32|64)")
_TIME_UNITS = "s", "ms", "us", "ns"
_ZONE = re.compile(r"(?!dateutil)[A-Za-z][\w+:/-]*")  # a name, and never the path of a file


class Fields:
    """One object of a file. Each getter raises a `ValueError` unless the field is what it asks for.

    Nothing is allocated from a size that the file only states: an array holds all its numbers.
    """

    def __init__(self, data: Json) -> None:
        if not isinstance(data, dict):
            raise ValueError(f"an object was expected, and {type(data).__name__} was found")
        self.data = data

    def __contains__(self, name: str) -> bool:
        return self.data.get(name) is not None

    def get(self, name: str, kind: type[T]) -> T:
        if type(value := self.data.get(name)) is not kind:
            raise ValueError(f"{name} is missing, or is no {kind.__name__}")
        return value

    def child(self, name: str) -> Fields:
        return Fields(self.get(name, dict))

    def children(self, name: str) -> list[Fields]:
        return [Fields(item) for item in self.get(name, list)]

    def number(self, name: str) -> float:
        return _floats([self.data.get(name)], name).item()

    def counts(self, name: str) -> tuple[int, ...]:
        values = self.get(name, list)
        if not all(type(value) is int and value >= 0 for value in values):
            raise ValueError(f"{name} must hold whole numbers from 0")
        return tuple(values)

    def array(self, name: str, shape: Shape | None = None, infinite: bool = False) -> np.ndarray:
        fields = self.child(name)
        values, sides = _floats(fields.get("values", list), name), fields.counts("shape")
        if math.prod(sides) != len(values) or not (infinite or np.isfinite(values).all()):
            raise ValueError(f"{name} does not hold a finite number for each of its entries")
        _require_shape(sides, shape, name)
        return values.reshape(sides)

    def sparse(self, name: str, shape: Shape = (None, None)) -> sp.csr_array:
        fields = self.child(name)
        values, sides = _floats(fields.get("values", list), name), fields.counts("shape")
        columns, starts = (
            np.array(fields.counts(field), np.int64) for field in ("columns", "starts")
        )
        _require_shape(sides, shape, name)
        if len(starts) != sides[0] + 1 or starts[-1] != len(values) or (np.diff(starts) < 0).any():
            raise ValueError(f"the rows of {name} do not match its values")
        matrix = sp.csr_array((values, columns, starts), sides)
        matrix.check_format(full_check=True)
        return matrix

    def index(self, name: str, length: int | None = None) -> pd.Index:
        index = _read_index(self.child(name))
        _require_shape((len(index),), (length,), name)
        return index

    def labels(self, shape: tuple[int, ...]) -> Labels:
        """The field `labels`, which an array without them lacks."""
        if "labels" not in self:
            return ()
        axes = tuple(map(_read_index, self.children("labels")))
        _require_shape(tuple(map(len, axes)), shape, "labels")
        if not all(axis.is_unique for axis in axes):
            raise ValueError("a label is repeated")
        return axes


def _require_shape(sides: tuple[int, ...], wanted: Shape | None, name: str) -> None:
    if wanted is not None and (
        len(sides) != len(wanted)
        or any(b not in (a, None) for a, b in zip(sides, wanted, strict=True))
    ):
        raise ValueError(f"{name} has shape {sides}, which does not fit the rest")


def _floats(values: list[Json], name: str) -> np.ndarray:
    if not all(type(value) in (float, int) or value in ("inf", "-inf") for value in values):
        raise ValueError(f"{name} holds something that is no number")
    return np.array([float(value) for value in values])


def write_number(value: float) -> Json:
    """JSON has no infinity, so that is text."""
    return float(value) if math.isfinite(value) else str(float(value))


def _write_numbers(values: np.ndarray) -> list[Json]:
    flat = np.ravel(values).astype(float)
    return flat.tolist() if np.isfinite(flat).all() else [write_number(value) for value in flat]


def write_array(values: Any, shape: tuple[int, ...] | None = None) -> Json:
    """The numbers row by row, of their own shape or of another. None stays None."""
    if values is None:
        return None
    sides = np.shape(values) if shape is None else shape
    return {"shape": list(sides), "values": _write_numbers(np.asarray(values))}


def write_sparse(matrix: Any) -> Json:
    rows = sp.csr_array(matrix)
    places = {"starts": rows.indptr.tolist(), "columns": rows.indices.tolist()}
    return {
        "shape": [int(side) for side in rows.shape],
        **places,
        "values": _write_numbers(rows.data),
    }


def write_labels(labels: Labels) -> Json:
    return [write_index(axis) for axis in labels] or None


def write_index(index: pd.Index) -> Json:
    if isinstance(index, pd.MultiIndex):
        levels = [write_index(index.get_level_values(i)) for i in range(index.nlevels)]
        return {"type": "levels", "levels": levels}
    return {**_write_values(index), "name": write_label(index.name)}


def _write_values(index: pd.Index) -> dict[str, Json]:
    if isinstance(index, pd.RangeIndex):
        return {"type": "range", "values": index.tolist()}
    if isinstance(index, pd.CategoricalIndex):
        order = {"categories": write_index(index.categories), "ordered": bool(index.ordered)}
        return {"type": "category", **order, "values": index.codes.tolist()}
    if isinstance(index, pd.IntervalIndex):
        ends = {"left": write_index(index.left), "right": write_index(index.right)}
        return {"type": "interval", **ends, "closed": index.closed}
    if isinstance(index, pd.PeriodIndex):
        return {"type": "period", "frequency": index.freqstr, "values": index.asi8.tolist()}
    if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
        times = {"unit": index.unit, "frequency": index.freqstr, "values": index.asi8.tolist()}
        if isinstance(index, pd.TimedeltaIndex):
            return {"type": "duration", **times}
        return {"type": "instant", "zone": _zone(index.tz), **times}
    name = str(index.dtype)
    kind = name if name in ("str", "string") or _NUMBER_TYPE.fullmatch(name) else "object"
    return {"type": kind, "values": [write_label(label) for label in index]}


def _zone(zone: Any) -> str | None:
    if zone is None:
        return None
    if (offset := zone.utcoffset(None)) is not None:
        return str(datetime.timezone(offset))
    name = str(getattr(zone, "_filename", zone)).rpartition("zoneinfo/")[2]  # dateutil has a path
    if not _ZONE.fullmatch(name):
        raise UnsupportedError(
            f"The time zone {zone!r} has no name, so it cannot be saved. Convert the dates to one "
            'that has, as with .tz_convert("Europe/Berlin").'
        )
    return name


def _read_index(fields: Fields) -> pd.Index:
    if fields.get("type", str) == "levels":
        return pd.MultiIndex.from_arrays(
            [_read_index(level) for level in fields.children("levels")]
        )
    index = _read_values(fields, fields.get("type", str))
    index.name = read_label(fields.data.get("name"))
    return index


def _read_values(fields: Fields, kind: str) -> pd.Index:
    if kind == "interval":
        return pd.IntervalIndex.from_arrays(
            fields.index("left"), fields.index("right"), fields.get("closed", str)
        )
    if kind in ("object", "str", "string") or _NUMBER_TYPE.fullmatch(kind):
        labels = [read_label(label) for label in fields.get("values", list)]
        return pd.Index(labels, dtype=kind, tupleize_cols=False)
    if not all(type(value) is int for value in fields.get("values", list)):
        raise ValueError(f"labels of the type {kind!r} must be whole numbers")
    whole = np.array(fields.get("values", list), np.int64)
    if kind == "range":
        start, step = int(whole[0]), int(whole[1] - whole[0]) if len(whole) > 1 else 1
        return pd.RangeIndex(start, start + step * len(whole), step)
    if kind == "category":
        codes = pd.Categorical.from_codes(
            whole, fields.index("categories"), fields.get("ordered", bool)
        )
        return pd.CategoricalIndex(codes)
    if kind == "period":
        return pd.PeriodIndex(
            pd.arrays.PeriodArray(whole, dtype=pd.PeriodDtype(fields.get("frequency", str)))
        )
    if kind not in ("instant", "duration") or fields.get("unit", str) not in _TIME_UNITS:
        raise ValueError(f"labels have the type {kind!r} or a unit that is not known")
    index = pd.Index(whole.view(f"{'M' if kind == 'instant' else 'm'}8[{fields.get('unit', str)}]"))
    if "zone" in fields:
        if not _ZONE.fullmatch(zone := fields.get("zone", str)):
            raise ValueError(f"{zone!r} is no time zone")
        index = index.tz_localize("UTC").tz_convert(zone)
    if "frequency" in fields:
        with contextlib.suppress(ValueError):  # pandas renames them, and no label depends on one
            index.freq = fields.get("frequency", str)
    return index


def write_label(label: Any) -> Json:
    """One label, key or name."""
    if isinstance(label, np.number | np.bool_ | np.str_) and not isinstance(label, np.timedelta64):
        label = label.item()
    if label is None or type(label) in (str, int, bool):
        return label
    if type(label) is float:
        return label if math.isfinite(label) else {"type": "float", "value": str(label)}
    if isinstance(label, tuple):
        return {"type": "tuple", "value": [write_label(part) for part in label]}
    if label is pd.NA or label is pd.NaT:
        return {"type": "float", "value": "nan"}
    if type(label) is datetime.date or (type(label) is datetime.time and label.tzinfo is None):
        return {"type": type(label).__name__, "value": label.isoformat()}
    times = datetime.datetime | datetime.timedelta | np.datetime64 | np.timedelta64
    if isinstance(label, times | pd.Period | pd.Interval):
        return {"type": "single", "value": write_index(pd.Index([label]))}
    raise UnsupportedError(
        f"The label {label!r} is a {type(label).__name__}, which cannot be saved. Use text, "
        "numbers, dates, or tuples of those."
    )


def read_label(data: Json) -> Any:
    if data is None or type(data) in (str, int, bool, float):
        return data
    fields = Fields(data)
    match fields.get("type", str):
        case "float":
            return float(fields.get("value", str))
        case "tuple":
            return tuple(map(read_label, fields.get("value", list)))
        case "date":
            return datetime.date.fromisoformat(fields.get("value", str))
        case "time":
            return datetime.time.fromisoformat(fields.get("value", str))
        case "single":
            return fields.index("value", 1)[0]
        case kind:
            raise ValueError(f"a label has the type {kind!r}, which is not known")


def number_type(dtype: Any) -> str:
    """The name under which a numeric type of pandas or NumPy is saved."""
    name = np.dtype(getattr(dtype, "numpy_dtype", dtype)).name
    return name if _NUMBER_TYPE.fullmatch(name) else "float64"


def read_number_type(name: str) -> np.dtype:
    if not _NUMBER_TYPE.fullmatch(name):
        raise ValueError(f"{name!r} is no type of number")
    return np.dtype(name)


def record(**fields: Json) -> dict[str, Json]:
    """An object of the file. A field without a value is left out."""
    return {name: value for name, value in fields.items() if value is not None}
