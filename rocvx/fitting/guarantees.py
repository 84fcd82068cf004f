"""Exact binomial statistics, the split of rows that they rest on, and signs of dependent rows."""

from __future__ import annotations

import math
from bisect import bisect
from contextlib import suppress
from numbers import Real
from typing import Any, Literal

import numpy as np
from scipy.special import bdtrc, betaincinv

from rocvx.errors import DataError, RocvxError, warn
from rocvx.tables.labels import entry_names
from rocvx.tables.table import Table

Split = Literal["random", "time"]

_ROWS_FOR_SHAPE = 10  # the fewest that are left to shape a set
_ROUNDING = 1e-12  # of a count of rows, which must not be rounded up past a whole number

_INSPECTED_ROWS = 20_000  # the earliest; more would take time and tell nothing new
_STRONG = 0.3  # a lag-1 correlation
_BY_CHANCE = 4.5  # standard errors of one: independent rows pass it in 1 column of 150,000
_LONGEST_LAG = 32  # rows, at which one column is looked for in another
_PROBED_COLUMNS = 20  # of a wider table, only about this many are looked for
_PROBES = 8  # changes of a column that are looked for
_REPEATED = 0.8  # of a column's changes: so many come again where it is repeated, gaps and all
_PAIRED_ROWS = 200  # of two columns, whose pairs show how often two cells are equal by chance
_FALSE_ALARM = 1e-10  # for one pair of columns at one lag, of which there may be a million


def as_share(
    value: Any, name: str, error: type[RocvxError] = DataError, one: bool = False
) -> float:
    """The argument `name`, which must lie between 0 and 1. With `one`, it may be 1."""
    valid = isinstance(value, Real) and not isinstance(value, bool)
    if not valid or not (0 < value < 1 or (one and value == 1)):
        top = "at most 1" if one else "below 1"
        raise error(
            f"{name} must be a share above 0 and {top}, such as 0.05 or 0.95; got {value!r}."
        )
    return float(value)


def upper_bound(failures: Any, trials: int, confidence: float) -> Any:
    """The one-sided Clopper–Pearson bound on a probability."""
    return np.where(
        failures < trials,
        betaincinv(failures + 1, np.maximum(trials - failures, 1), confidence),
        1.0,
    )[()]


def allowed_failures(trials: int, risk: float, confidence: float) -> int:
    """The most failures that still show a probability to be at most `risk`; -1 if none do."""
    return bisect(range(trials), risk, key=lambda count: upper_bound(count, trials, confidence)) - 1


def split_rows(
    table: Table, held_out: int, split: str, seed: int | None
) -> tuple[np.ndarray, np.ndarray]:
    """Rows to learn from and rows to test on: drawn at random, or the earlier and the later."""
    require_split(split)
    shuffled = split == "random"
    order = np.random.default_rng(seed).permutation(len(table)) if shuffled else table.time_order()
    return np.sort(order[: len(table) - held_out]), np.sort(order[len(table) - held_out :])


def require_split(split: str) -> None:
    if split not in ("random", "time"):
        raise DataError(f'split must be "random" or "time"; got {split!r}.')


def rows_to_certify(risk: float, confidence: float) -> int:
    """The fewest trials that can show a probability to be at most `risk`."""
    needed = math.ceil(math.log1p(-confidence) / math.log1p(-risk) - _ROUNDING)
    return needed + (allowed_failures(needed, risk, confidence) < 0)


def certifying_rows(
    count: int, share: float, risk: float, confidence: float, width: int = 0, claim: str = ""
) -> int:
    """How many of `count` rows to hold out so that `risk` can be shown at all.

    The other rows must outnumber the `width` columns whose correlations they are to show. `claim`
    is what an error calls the request.
    """
    needed, shaping = rows_to_certify(risk, confidence), max(_ROWS_FOR_SHAPE, width + 1)
    if count < needed + shaping:
        claim = claim or f"a risk of {risk:.4g} at confidence {confidence:.4g}"
        raise DataError(
            f"Too few rows: {claim} needs at least {needed + shaping} rows ({needed} to certify "
            f"and {shaping} to shape the set), and there are {count}. Get more data, or ask for "
            "less."
        )
    return min(max(needed, round(share * count)), count - shaping)


def _in_time(table: Table) -> np.ndarray:
    order = np.arange(len(table))
    with suppress(DataError):  # unclear dates need not stop a call that does not use them
        order = table.time_order()
    return table.values[order[:_INSPECTED_ROWS]]


def overlap_note(tables: list[Table]) -> str | None:
    """A sentence if a column repeats another some rows later, as windows of one series do."""
    values = np.hstack([_in_time(table) for table in tables])
    names = [name for table in tables for name in entry_names(table.shape, table.labels)]
    lags = min(_LONGEST_LAG, len(values) // 3)
    for column in range(len(names) - 1, -1, -max(1, len(names) // _PROBED_COLUMNS)):
        cells = values[:, column]
        # Where the column stands still, any other that does so would seem to repeat it.
        moves = np.flatnonzero(np.diff(cells[: len(cells) - lags])) + 1
        if len(moves) < _PROBES:
            continue
        probes = moves[np.linspace(0, len(moves) - 1, _PROBES).astype(int)]
        ahead = np.arange(1, lags + 1)
        hits = sum((values[row + ahead] == cells[row]).astype(int) for row in probes)
        for lag, other in np.argwhere(hits >= _PROBES - 2) + [1, 0]:  # a dropped row spoils some
            later, now = values[:, other], cells[moves]
            matches = np.count_nonzero(later[moves + lag] == now)
            paired = now[:_PAIRED_ROWS, None] == later[:_PAIRED_ROWS]
            chance = bdtrc(matches - 1, len(now), max(paired.mean(), np.mean(later[moves] == now)))
            if matches < _REPEATED * len(now) or chance > _FALSE_ALARM:
                continue
            # A column that repeats itself is a calendar.
            if max(np.mean(cells[moves + k] == now) for k in ahead) < _REPEATED:
                return (
                    f"The rows overlap: column {names[column]!r} holds what column "
                    f"{names[other]!r} is {lag} row{'s' * int(lag > 1)} later."
                )
    return None


def dependence_note(tables: list[Table]) -> str | None:
    """A sentence if the rows overlap, or on the most autocorrelated column if strongly so."""
    if overlap := overlap_note(tables):
        return f"{overlap} So a guarantee for independent rows does not apply as stated."
    for table in tables:
        values = _in_time(table)
        shifted = values - values.mean(axis=0)
        power = np.where(np.ptp(values, axis=0) > 0, (shifted**2).sum(axis=0), np.inf)
        lagged = (shifted[1:] * shifted[:-1]).sum(axis=0) / power
        worst = int(np.abs(lagged).argmax())
        if abs(lagged[worst]) > max(_STRONG, _BY_CHANCE / len(values) ** 0.5):
            name = entry_names(table.shape, table.labels)[worst]
            return (
                f"The rows are strongly autocorrelated (lag-1 correlation {lagged[worst]:.2f} in "
                f"column {name!r}), so a guarantee for independent rows does not apply as stated."
            )
    return None


def warn_if_dependent(tables: list[Table], split: str) -> None:
    if note := dependence_note(tables):
        advice = 'pass split="time" to test on later rows, and ' * (split != "time")
        warn(
            f"{note} rx.backtest holds a failure rate over time without that assumption. For a "
            f"fairer figure here, {advice}thin the rows or remove trend and season."
        )
