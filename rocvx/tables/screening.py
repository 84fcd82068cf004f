"""Numbers in a table that are not observations: totals, codes for a gap, and wild cells."""

from __future__ import annotations

import re

import numpy as np

from rocvx.errors import DataError, warn
from rocvx.tables.labels import entry_names, listing
from rocvx.tables.table import Table

_SUM_ROUNDING = 1e-3  # of the total: it may have been taken before its terms were rounded
_SUM_EXACT = 1e-9  # of the total
_TOTAL_STANDS_OUT = 2.5  # times the largest other cell; less could be chance, as in 1, 2, 3
_TOTAL_NAME = re.compile(r"\b(totals?|sum|all)\b", re.IGNORECASE)
_SENTINEL = re.compile(r"-?(9{2,}(\.9+)?|8{3,}|7{3,}|3276[78]|65535|214748364[78])|-[19]")
_ROUND_UNIT = 20  # a number of twentieths, such as a price, is as round as a whole one
_FEWEST_ROWS = 12  # with fewer, one cell may stand apart from the rest by chance
_WILD_RATIO = 8  # times as far from the median as any ordinary cell
_WILD_CELLS = 10  # the most in one column that are taken for slips and not for a regime
_TAIL_CELLS = 30  # the next largest, which show how heavy the tail is
_LIGHTEST_TAIL = 0.2  # Hill's index of a normal sample's upper tenth is about 0.25
_FALSE_ALARM = 1e-3  # the chance of a warning on a whole table whose tails follow a power law
_SAMPLED_ROWS = 1000  # enough for the quartiles of the quick look


def screen(table: Table, what: str) -> None:
    """Refuse a row of totals, and warn of cells that look like no measurement. Gaps may be in."""
    if len(table) < 3 or _found_totals(table, what) or len(table) < _FEWEST_ROWS:
        return
    faults = {}
    for column in _suspects(table.values):
        rows = np.flatnonzero(np.isfinite(table.values[:, column]))
        cells = table.values[rows, column]
        if len(cells) < _FEWEST_ROWS:
            continue
        odd = _sentinels(cells)
        odd[~odd] = _wild(cells[~odd], _FALSE_ALARM / table.values.shape[1])
        if odd.any():
            faults[column] = rows[odd], cells[~odd]
    if faults:
        warn(_description(table, faults, what))


def _description(table: Table, faults: dict[int, tuple[np.ndarray, np.ndarray]], what: str) -> str:
    names = entry_names(table.shape, table.labels)
    column, *others = faults
    rows, rest = faults[column]
    values = [float(f"{value:.7g}") for value in np.unique(table.values[rows, column])]
    where = f"Column {listing([names[column]])} of {what}" if table.shape else what
    more = f" So it is in {listing(names[i] for i in others)}." if others else ""
    return (
        f"{where} holds {listing(values)} in row{'s' * (len(rows) > 1)} "
        f"{listing(table.row_name(row) for row in rows)}, while its other values lie between "
        f"{rest.min():.4g} and {rest.max():.4g}.{more} If that is a code for a missing value, or a "
        'slip, replace it by NaN and pass missing="drop". It is used as it stands.'
    )


@np.errstate(all="ignore")
def _found_totals(table: Table, what: str) -> bool:
    """A row of totals is half of each column's sum."""
    values = table.values
    sums = np.ones(len(values)) @ values
    if not np.isfinite(sums).all():
        values = np.where(np.isfinite(values), values, 0.0)
        sums = values.sum(axis=0)
    widest = values[:, np.abs(sums).argmax()]
    for row in dict.fromkeys([len(values) - 1, 0, int(np.abs(widest).argmax())]):
        total, label = values[row], table.row_name(row)
        named = isinstance(label, str) and _TOTAL_NAME.search(label) is not None
        miss = np.abs(sums - 2 * total) / np.abs(total)
        summed, filled = miss <= _SUM_ROUNDING, np.count_nonzero(total)
        if not filled or not (named or 2 * summed.sum() >= filled):
            continue
        apart = np.abs(total) > _TOTAL_STANDS_OUT * np.abs(np.delete(values, row, 0)).max(axis=0)
        # Whole numbers add up by chance; the digits of measurements do not.
        exact = (
            len(values) >= _FEWEST_ROWS
            and ((miss <= _SUM_EXACT) & (total * _ROUND_UNIT % 1 != 0)).any()
        )
        # A total may outlive some of its rows, so beside its name its size is enough.
        if named and 2 * (summed | apart).sum() >= filled:
            sure = True
        elif exact or (summed & apart).sum() >= (1 if len(values) >= _FEWEST_ROWS else 2):
            sure = table.index is not None and (summed.sum() > 1 or isinstance(label, str))
        else:
            continue
        message = (
            f"Row {listing([label])} of {what} is the total of the other rows, not an observation. "
            f"Drop it: it is at position {row}."
        )
        if sure:
            raise DataError(message)
        warn(message.replace(" is the total", " looks like the total", 1))
        return True
    return False


@np.errstate(all="ignore")
def _suspects(values: np.ndarray) -> list[int]:
    """The columns worth sorting: a quick look spares a large, clean table the rest."""
    low, high = np.fmin.reduce(values), np.fmax.reduce(values)
    sample = np.sort(values[:: max(1, len(values) // _SAMPLED_ROWS)], axis=0)  # NaN goes last
    last = np.maximum(np.count_nonzero(~np.isnan(sample), axis=0) - 1, 0)
    lower, middle, upper = (
        np.take_along_axis(sample, last[None] * k // 4, 0)[0] for k in (1, 2, 3)
    )
    far = ~(high - low <= _WILD_RATIO / 2 * (upper - lower))
    if far.any() and len(values) > 10 * _SAMPLED_ROWS:
        # In a heavy tail the farthest cell has company, which a wild one lacks.
        near = np.maximum(high - middle, middle - low) / (_WILD_RATIO - 1)
        company = (values > middle + near) | (values < middle - near)
        far &= np.count_nonzero(company, axis=0) <= _WILD_CELLS
    return [i for i in range(len(low)) if far[i] or _is_code(low[i]) or _is_code(high[i])]


def _is_code(value: float) -> bool:
    return _SENTINEL.fullmatch(f"{value:.10g}") is not None


def _sentinels(cells: np.ndarray) -> np.ndarray:
    """Cells at a customary code for a gap, such as -999, that stand apart from all the others."""
    coded = np.zeros(len(cells), dtype=bool)
    for code in filter(_is_code, (cells.min(), cells.max())):
        rest = cells[(cells != code) & ~coded]
        if not len(rest) or rest.min() == rest.max():
            continue
        gap = np.abs(rest - code).min()
        impossible = code <= -99 and rest.min() >= 0
        repeated = (cells == code).sum() >= 3 and abs(code) >= 999 and gap > np.ptp(rest) / 4
        if impossible or repeated or gap > np.ptp(rest):
            coded |= cells == code
    return coded


def _wild(cells: np.ndarray, false_alarm: float) -> np.ndarray:
    """The few cells, if any, that lie farther out than even the column's own tail explains.

    Under a power-law tail, k times the logarithm of the ratio between the kth and the next largest
    distance is exponential, and its mean is Hill's index. So the heavier the tail of the other
    cells, the larger the gap that is let pass.
    """
    distance = np.abs(cells - np.median(cells))
    largest = np.sort(distance[distance > 0])[::-1]
    most = min(_WILD_CELLS, len(largest) // 10)
    ratios = largest[:-1] / largest[1:]
    for count in range(most, 0, -1):
        if ratios[count - 1] < _WILD_RATIO:
            continue
        tail = ratios[count : count + min(_TAIL_CELLS, 2 * len(largest) // 3)]
        index = max(np.mean(np.arange(1, len(tail) + 1) * np.log(tail)), _LIGHTEST_TAIL)
        surprise = count * np.log(ratios[count - 1]) / index
        # The tests share the false alarms, and the one for a single cell gets the most.
        if (1 + surprise / len(tail)) ** -len(tail) < false_alarm / count**2:
            return distance >= largest[count - 1]
    return np.zeros(len(cells), dtype=bool)
