"""Exact binomial statistics, and the split of rows that they rest on."""

from __future__ import annotations

import math
from contextlib import suppress
from numbers import Real
from typing import Any

import numpy as np
from scipy.special import betaincinv

from rocvx.errors import DataError, RocvxError, warn
from rocvx.tables import Table
from rocvx.tables.labels import entry_names

_STRONG = 0.3
_INSPECTED_ROWS = 20_000
_ROWS_FOR_SHAPE = 10


def probability(
    value: Any, name: str, error: type[RocvxError] = DataError, one: bool = False
) -> float:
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
    low, high = -1, trials
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (
            (middle, high) if upper_bound(middle, trials, confidence) <= risk else (low, middle)
        )
    return low


def split_rows(table: Table, held_out: int, split: str, seed: Any) -> tuple[np.ndarray, np.ndarray]:
    """Rows to learn from and rows to test on: drawn at random, or the earlier and the later."""
    require_split(split)
    shuffled = split == "random"
    order = np.random.default_rng(seed).permutation(len(table)) if shuffled else table.time_order()
    return np.sort(order[: len(table) - held_out]), np.sort(order[len(table) - held_out :])


def require_split(split: str) -> None:
    if split not in ("random", "time"):
        raise DataError(f'split must be "random" or "time"; got {split!r}.')


def certifying_rows(
    count: int, share: float, risk: float, confidence: float, width: int = 0
) -> int:
    """How many of `count` rows to hold out so that `risk` can be shown at all.

    The other rows must outnumber the `width` columns whose correlations they are to show.
    """
    needed = math.ceil(math.log1p(-confidence) / math.log1p(-risk) - 1e-12)
    needed += allowed_failures(needed, risk, confidence) < 0
    shaping = max(_ROWS_FOR_SHAPE, width + 1)
    if count < needed + shaping:
        raise DataError(
            f"Too few rows: a risk of {risk:.4g} at confidence {confidence:.4g} needs at least "
            f"{needed + shaping} rows ({needed} to certify and {shaping} to shape the set), and "
            f"there are {count}. Get more data, or ask for less."
        )
    return min(max(needed, round(share * count)), count - shaping)


def dependence_note(tables: list[Table]) -> str | None:
    """A sentence on the most autocorrelated column, if it is strongly so."""
    for table in tables:
        order = np.arange(len(table))
        with suppress(DataError):  # unclear dates need not stop a call that does not use them
            order = table.time_order()
        values = table.values[order[:_INSPECTED_ROWS]]
        shifted = values - values.mean(axis=0)
        power = np.where(np.ptp(values, axis=0) > 0, (shifted**2).sum(axis=0), np.inf)
        lagged = (shifted[1:] * shifted[:-1]).sum(axis=0) / power
        worst = int(np.abs(lagged).argmax())
        if abs(lagged[worst]) > max(_STRONG, 4.5 / len(values) ** 0.5):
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
