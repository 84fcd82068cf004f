"""The picture of a backtest: outcome against plan over time, above the rolling failure rate."""

from __future__ import annotations

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.ticker import PercentFormatter

from rocvx.errors import DataError
from rocvx.plotting.style import COLORS, finish

_WINDOW_FAILURES = 10  # the rolling window is long enough to expect this many failures
_CROWDED = 500  # rows; beyond this the marks are drawn smaller


def draw_backtest(
    times: Any,
    title: str,
    plan: np.ndarray,
    outcome: np.ndarray,
    broken: np.ndarray,
    failed: np.ndarray,
    target: float,
    axes: Any,
) -> tuple[Axes, Axes]:
    """`broken` marks the rows on which the drawn statement failed, and `failed` any failure."""
    if axes is None:
        _, axes = plt.subplots(
            2, sharex=True, figsize=(9, 5.5), height_ratios=(2, 1), layout="constrained"
        )
    if np.shape(axes) != (2,):
        raise DataError("ax must be a pair of axes, as plt.subplots(2, sharex=True)[1] gives.")
    upper, lower = axes
    _draw_plan(upper, times, plan, outcome, broken, failed)
    upper.set_title(title, parse_math=False, fontsize="medium", wrap=True)
    _draw_rate(lower, times, failed, target)
    if isinstance(times, pd.DatetimeIndex):
        lower.xaxis.set_major_locator(locator := AutoDateLocator(tz=times.tz))
        lower.xaxis.set_major_formatter(ConciseDateFormatter(locator, tz=times.tz))
    else:
        lower.set_xlabel("row tested")
    return upper, lower


def _draw_plan(
    ax: Axes,
    times: Any,
    plan: np.ndarray,
    outcome: np.ndarray,
    broken: np.ndarray,
    failed: np.ndarray,
) -> None:
    size = 1.0 if len(times) <= _CROWDED else 0.5
    ax.plot(times, plan, color=COLORS[0], linewidth=size**2, label="plan")
    ax.plot(times, outcome, ".", color="#606060", markersize=4 * size, label="outcome")
    for rows, marker, label in (broken, "x", "failed"), (failed & ~broken, "+", "failed elsewhere"):
        if (rows := rows & ~np.isnan(outcome)).any():
            look: dict[str, Any] = {"color": COLORS[1], "markersize": 4 + 3 * size}
            ax.plot(times[rows], outcome[rows], marker, label=label, **look)
    if (undecided := np.isnan(plan)).any():
        foot: dict[str, Any] = {"transform": ax.get_xaxis_transform(), "color": COLORS[1]}
        ax.plot(times[undecided], np.full(undecided.sum(), 0.03), "^", label="no decision", **foot)
    ax.set_ymargin(0.15)
    ax.legend(fontsize="small", loc="upper left", ncols=5)


def _draw_rate(ax: Axes, times: Any, failed: np.ndarray, target: float) -> None:
    window = max(1, min(round(_WINDOW_FAILURES / target), len(failed) // 3))
    rate = pd.Series(failed, dtype=float).rolling(window).mean()
    ax.plot(times, rate, color=COLORS[1], label=f"over the last {window} rows")
    ax.axhline(target, color="black", linestyle="--", linewidth=1, label="target")
    ax.set_ylim(0, 1.6 * max(rate.max(), target))
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    finish(ax, "", "failure rate", "upper left")
