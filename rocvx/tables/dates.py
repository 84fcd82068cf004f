"""Reading the dates in a row index, however they are spelled."""

from __future__ import annotations

import datetime
import re
from typing import Any

import numpy as np
import pandas as pd

from rocvx.errors import DataError

_YEARS = (1700, 2200)  # a number outside these is taken for no year
_UNIX_SECONDS = (1e8, 1e10)  # from 1973 to 2286
_SERIALS = (20_000, 60_000)  # a spreadsheet's day numbers, from 1954 to 2064
_UNEVEN = 5  # evenly spaced dates have no gap above this many times their median gap
_DAYS = [
    "%m/%d/%Y",
    "%d/%m/%Y",
    "%m/%d/%y",
    "%d/%m/%y",
    "%Y/%m/%d",
    "%y/%m/%d",
    "%d/%b/%Y",
    "%d/%b/%y",
    "%b/%d/%Y",
    "%Y/%b/%d",
    "%m/%Y",
    "%Y/%m",
    "%b/%Y",
    "%b/%y",
    "%Y/%b",
]
_TIMES = ("", "/%H:%M", "/%H:%M:%S", "/%I:%M/%p", "/%I:%M:%S/%p", "/%H")
_MONTH = re.compile(r"(?<![a-z])(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*")
_ORNAMENT = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=\d)(st|nd|rd|th)\b")
_PERIOD = re.compile(r"(?:(\d{4})/?([qwm])(\d\d?)|([qwm])(\d\d?)/(\d{4}))")
_DATE_TYPES = datetime.date | np.datetime64 | pd.Period


def dates_of(index: pd.Index | None) -> pd.DatetimeIndex | None:
    """The date of each row, or None if the index does not hold dates.

    It reads timestamps, periods, `datetime.date`s, text, numbers such as 2020 or 20200131, and a
    MultiIndex such as (year, month) or (date, hour). Under a name such as "date" it also reads Unix
    times and a spreadsheet's day numbers. Text that could have the day or the month first is a
    `DataError`, where that would change the order of the rows.
    """
    if index is None or not len(index):
        return None
    dates = _from_levels(index) if isinstance(index, pd.MultiIndex) else _from_index(index)
    if dates is not None and dates.hasnans:
        raise DataError(
            f"Row {int(dates.isna().argmax())} (counting from 0) has no date in its index, so its "
            "place in time is unknown. Give it a date, or drop it."
        )
    return dates


def require_consecutive(index: pd.Index | None) -> None:
    """Refuse an index, in time order, that repeats a period or leaves one out."""
    if index is None or len(index) < 2:
        return
    if index.has_duplicates:
        raise DataError(
            f"data has repeated row labels, such as {shown(index[index.duplicated()][0])}. With a "
            "horizon or a state it needs one row for each period."
        )
    if (dates := dates_of(index)) is not None:
        local = dates.tz_localize(None)  # a day has 23 or 25 hours when the clocks change
        counts = [local.asi8, dates.asi8, 12 * local.year.to_numpy() + local.month.to_numpy()]
        days = local.to_numpy().astype("datetime64[D]")
        if np.is_busday(days).all():
            counts.append(np.busday_count(days[0], days))
        rising = [steps for steps in map(np.diff, counts) if steps.min() > 0]
        steps = min(rising, key=lambda gaps: np.count_nonzero(gaps > gaps.min()))
    elif index.dtype.kind in "iu":
        steps = np.abs(np.diff(index.to_numpy(dtype=np.int64)))
    else:
        return
    if (longer := steps > steps.min()).any():
        at = int(steps.argmax())
        raise DataError(
            f"data has {longer.sum()} gap{'s' * int(longer.sum() > 1)} in its index, such as "
            f"between {shown(index[at])} and {shown(index[at + 1])}. With a horizon or a state it "
            "needs a row for each period. Fill them, as `data.asfreq('D').interpolate()` does for "
            "days. If the rows do follow each other, like trading days, give data and the tables "
            "beside it a plain counter, with `.reset_index(drop=True)`."
        )


def shown(label: Any) -> Any:
    """A row's label for a message: a date without its midnight, and anything else as it is."""
    return str(label).removesuffix(" 00:00:00") if hasattr(label, "year") else label


def holds_dates(cells: pd.Series | pd.Index) -> bool:
    """Whether the first cell is a date or spells one. Numbers do not count."""
    first = next(iter(cells.dropna()[:1]), None)
    if isinstance(first, str):
        return not re.fullmatch(r"[\d\s]*[.,]?\d*", first) and bool(_readings(pd.Index([first])))
    return isinstance(first, _DATE_TYPES)


def _from_index(index: pd.Index) -> pd.DatetimeIndex | None:
    if isinstance(index, pd.DatetimeIndex):
        return index
    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp()
    codes, cells = index.factorize()
    if cells.empty:
        return None
    if all(isinstance(cell, _DATE_TYPES) for cell in cells):
        stamps = [cell.to_timestamp() if isinstance(cell, pd.Period) else cell for cell in cells]
        dates = pd.to_datetime(stamps, utc=getattr(stamps[0], "tzinfo", None) is not None)
    elif np.asarray(cells[:1].tolist()).dtype.kind in "iuf":
        dates = _from_numbers(
            pd.to_numeric(pd.Index(np.asarray(cells)), errors="coerce"), index.name
        )
    else:
        dates = _from_text(pd.Index([str(cell).strip() for cell in cells]))
    return None if dates is None else dates.take(codes, allow_fill=True, fill_value=pd.NaT)


def _from_numbers(numbers: pd.Index, name: object) -> pd.DatetimeIndex | None:
    named = re.search("time|date|epoch", str(name).lower()) is not None
    if named and _SERIALS[0] < numbers.min() and numbers.max() < _SERIALS[1]:
        return pd.to_datetime(numbers, unit="D", origin="1899-12-30").round("s")
    if (np.asarray(numbers) % 1 != 0).any():
        return None
    for layout, unit in ("%Y", 1), ("%Y%m", 10**2), ("%Y%m%d", 10**4), ("%Y%m%d%H", 10**6):
        if _YEARS[0] * unit <= numbers.min() and numbers.max() < _YEARS[1] * unit:
            return _parsed(numbers.astype("int64").astype(str), layout)
    if named:
        first, last = _UNIX_SECONDS
        for unit_name, per_second in ("s", 1), ("ms", 10**3):
            if first * per_second < numbers.min() and numbers.max() < last * per_second:
                return pd.to_datetime(numbers, unit=unit_name)
    return None


def _from_text(text: pd.Index) -> pd.DatetimeIndex | None:
    if text.str.fullmatch(r"\d+").all():
        return _from_numbers(pd.to_numeric(text), None)
    readings = _readings(text)
    if not readings:
        if holds_dates(text) and holds_dates(text[len(text) // 2 :]):
            return _from_mixed_text(text)
        return None
    even = [dates for dates in readings if _is_even(dates)]
    first, *others = even or readings
    if any((first.argsort() != other.argsort()).any() for other in others):
        example = text[int((first != others[0]).argmax())]
        raise DataError(
            f"The dates in the index, such as {example!r}, could have the day or the month first. "
            "Say which: `data.index = pd.to_datetime(data.index, dayfirst=True)`, or False."
        )
    return first


def _from_mixed_text(text: pd.Index) -> pd.DatetimeIndex:
    """Dates in several spellings. Each must then be unambiguous by itself."""
    first, second = (
        pd.to_datetime(text, format="mixed", dayfirst=day, utc=True, errors="coerce")
        for day in (False, True)
    )
    unclear = first.isna() | ((first != second) & ~text.str.match(r"\d{4}"))
    if unclear.any():
        raise DataError(
            f"The index holds dates, but {text[int(unclear.argmax())]!r} cannot be read as one "
            "like the others. Correct or drop that row, or convert the index with pd.to_datetime."
        )
    return first.tz_localize(None)


def _readings(text: pd.Index) -> list[pd.DatetimeIndex]:
    """The dates under each layout that fits all of the text."""
    if re.match(r"\d{4}-\d\d", text[0]) and (dates := _parsed(text, "ISO8601")) is not None:
        return [dates]
    if not re.search(r"\d", text[0]):
        return []
    plain = pd.Index([_plain(cell) for cell in text])
    periods = [_PERIOD.fullmatch(cell) for cell in plain]
    if all(periods):
        starts = pd.Index([_period_start(match) for match in periods if match])
        readings = [_parsed(starts, "%G/%V/%u" if "w" in plain[0] else "%Y/%m")]
    else:
        layouts = [day + time for day in _DAYS for time in _TIMES if "%d" in day or not time]
        readings = [_parsed(plain, layout) for layout in layouts if _fits(plain[0], layout)]
    return [dates for dates in readings if dates is not None]


def _plain(cell: str) -> str:
    """One separator, months in three letters, and no weekday."""
    cell = _MONTH.sub(r"/\1/", _ORNAMENT.sub("", cell.lower()))
    return re.sub(r"[\s,./_-]+", "/", cell).strip("/")


def _period_start(match: re.Match) -> str:
    year, unit, number = match.group(1, 2, 3) if match[1] else match.group(6, 4, 5)
    if unit == "w":
        return f"{year}/{number}/1"
    return f"{year}/{3 * int(number) - 2 if unit == 'q' else number}"


def _fits(cell: str, layout: str) -> bool:
    try:
        return _YEARS[0] <= datetime.datetime.strptime(cell, layout).year < _YEARS[1]
    except ValueError:
        return False


def _parsed(text: pd.Index, layout: str) -> pd.DatetimeIndex | None:
    # Offsets from UTC change with daylight saving, and only UTC can hold a mixture of them.
    zoned = layout == "ISO8601" and re.search(r":\d\d.*([+-]\d\d:?\d\d|Z)$", text[0]) is not None
    dates = pd.to_datetime(text, format=layout, utc=zoned, errors="coerce")
    return None if dates.hasnans else dates


def _is_even(dates: pd.DatetimeIndex) -> bool:
    gaps = np.diff(np.sort(dates.asi8))
    return len(gaps) > 1 and gaps.max() <= _UNEVEN * np.median(gaps)


def _from_levels(index: pd.MultiIndex) -> pd.DatetimeIndex | None:
    levels = [index.get_level_values(i) for i in range(index.nlevels)]
    by_level = [_from_index(level) for level in levels]
    place = next((i for i, dates in enumerate(by_level) if dates is not None), None)
    if place is None:
        return None
    dates: Any = by_level[place]
    yearly = (dates.day_of_year == 1).all()
    units = ["month", "day", "hour", "minute"] if yearly else ["hour", "minute"]
    finer = [level for i, level in enumerate(levels) if i != place]
    for unit, level in zip(units, finer, strict=False):
        if (later := _advanced(dates, level, unit)) is None:
            break
        dates = later
    return dates


def _advanced(dates: pd.DatetimeIndex, level: pd.Index, unit: str) -> pd.DatetimeIndex | None:
    """The dates moved on by a finer level of a MultiIndex, or None if it is no part of a date."""
    if level.dtype.kind not in "iu":
        text = level.astype(str)
        if unit == "hour" and (times := _parsed(text.str[:5], "%H:%M")) is not None:
            return dates + (times - times.normalize())
        if unit != "month" or (months := _parsed(text.str[:3], "%b")) is None:
            return None
        level = months.month
    counts = np.asarray(level)
    if unit == "month" and counts.min() >= 1 and counts.max() <= 12:
        return pd.DatetimeIndex(pd.to_datetime({"year": dates.year, "month": counts, "day": 1}))
    if unit == "month":  # a week of the year, or else a day of it
        counts, unit = (counts - 1) * (7 if counts.max() <= 53 else 1) + 1, "day"
    if counts.max() > {"day": 366, "hour": 24, "minute": 59}[unit]:
        return None
    return dates + pd.to_timedelta(counts - (unit == "day"), unit=unit)
