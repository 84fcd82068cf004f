"""The pictures of results: of `compare`, of a backtest, and of `sensitivity`."""

from __future__ import annotations

from itertools import cycle
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.ticker import PercentFormatter

from rocvx.errors import DataError
from rocvx.plotting.style import COLORS, canvas, finish, next_style

_AXIS_TITLES = {
    "violation": "violation on the test rows",
    "violation_upper": "upper bound on the violation",
    "coverage": "coverage of the test rows",
    "radius": "radius",
}
_WIDE = 50  # radii further apart than this ratio go on a logarithmic axis
_WINDOW_FAILURES = 10  # the rolling window is long enough to expect this many failures
_NAMED_ENTRIES = 4  # of a state; with more, the colours repeat and a legend would mislead
_CROWDED = 500  # rows; beyond this the marks are drawn smaller


def draw_comparison(table: pd.DataFrame, x: str, ax: Axes | None, realized: bool = False) -> Axes:
    """The objective over one column, with a line for each kind and norm, and its realized value."""
    ax = canvas(ax)
    series = table["kind"] + table["norm"].map(_norm_text)
    for number, (label, rows) in enumerate(table.groupby(series, sort=False)):
        style = next_style(ax)
        if pd.api.types.is_numeric_dtype(rows["radius"]):
            rows = rows.sort_values("radius")
        solved = rows[rows["objective"].notna()]
        name = f"{label}: promised" if realized else label
        ax.plot(solved[x], solved["objective"], label=name, markersize=5, **style)
        if realized:
            hollow: dict[str, Any] = style | {
                "gid": None,
                "markerfacecolor": "white",
                "linestyle": ":",
            }
            ax.plot(solved[x], solved["realized"], label=f"{label}: realized", ms=6, **hollow)
        _mark_unsolved(ax, rows, x, 1.025 + 0.035 * number, style["color"])
    if x != "radius":
        ax.xaxis.set_major_formatter(PercentFormatter(1.0))
    elif realized:
        _scale_to_ambiguity(ax, table)
    ax.grid(alpha=0.3)
    return finish(ax, _AXIS_TITLES[x], "objective")


def _mark_unsolved(ax: Axes, rows: pd.DataFrame, x: str, height: float, color: str) -> None:
    """These have no objective, so they stand above the axes; and on the left if they have no x."""
    unsolved = rows[rows["objective"].isna()]
    if unsolved.empty:
        return
    known = unsolved[x].notna().all()
    statuses = ", ".join(unsolved["status"].str.removesuffix("_inaccurate").unique())
    ax.plot(
        unsolved[x] if known else [0.0],
        np.full(len(unsolved) if known else 1, height),
        "x",
        color=color,
        transform=ax.get_xaxis_transform() if known else ax.transAxes,
        clip_on=False,
        label=f"{len(unsolved)} of {len(rows)} {statuses}",
    )


def _scale_to_ambiguity(ax: Axes, table: pd.DataFrame) -> None:
    """Radii in equal ratios get equal steps, and 0 keeps a place."""
    positive = table["radius"][table["radius"] > 0]
    if len(positive) and positive.max() > _WIDE * positive.min():
        least = 10 ** np.floor(np.log10(positive.min()))
        ax.set_xscale("symlog", linthresh=least, linscale=0.5)
        ax.set_xlim(-0.3 * least, 1.5 * positive.max())


def _norm_text(norm: Any) -> str:
    if isinstance(norm, float):
        return "" if np.isnan(norm) else f", norm {norm:g}"
    return f", norm {norm}"


class Rate(NamedTuple):
    """For each row, the share of some claims that failed; and their target, or NaN."""

    label: str
    failed: np.ndarray
    target: float


def draw_backtest(
    times: Any,
    title: str,
    plan: np.ndarray,
    outcome: np.ndarray,
    broken: np.ndarray,
    rates: list[Rate],
    states: dict[str, pd.DataFrame],
    axes: Any,
) -> tuple[Axes, ...]:
    """Outcome against plan over time, above the rolling failure rate and the states.

    `broken` marks the rows on which the drawn statement failed.
    """
    if axes is None:
        heights = [2, 1, *[1.3] * len(states)]
        size = 9, 1.83 * sum(heights)
        _, axes = plt.subplots(
            len(heights), sharex=True, figsize=size, height_ratios=heights, layout="constrained"
        )
    if np.shape(axes) not in ((2,), (2 + len(states),)):
        raise DataError(
            "ax must be a pair of axes, as plt.subplots(2, sharex=True)[1] gives, and may have one "
            "more for each Parameter of the state."
        )
    failed = np.any([np.zeros(len(times)), *(rate.failed for rate in rates)], axis=0)
    _draw_plan(axes[0], times, plan, outcome, broken, failed)
    axes[0].set_title(title, parse_math=False, fontsize="medium", wrap=True)
    _draw_rates(axes[1], times, rates)
    for ax, (name, table) in zip(axes[2:], states.items(), strict=False):
        _draw_state(ax, times, name, table, failed)
    if isinstance(times, pd.DatetimeIndex):
        axes[-1].xaxis.set_major_locator(locator := AutoDateLocator(tz=times.tz))
        axes[-1].xaxis.set_major_formatter(ConciseDateFormatter(locator, tz=times.tz))
    else:
        axes[-1].set_xlabel("row tested")
    return tuple(axes)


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


def _draw_rates(ax: Axes, times: Any, rates: list[Rate]) -> None:
    if not rates:
        return
    usual = max(np.nan_to_num(rate.target, nan=rate.failed.mean()) for rate in rates)
    window = max(1, min(round(_WINDOW_FAILURES / max(usual, 1 / len(times))), len(times) // 3))
    top = 0.01
    for rate, color in zip(rates, cycle(COLORS[1:]), strict=False):
        rolling = pd.Series(rate.failed).rolling(window).mean()
        label = rate.label or ("other rows" if len(rates) > 1 else f"over the last {window} rows")
        ax.plot(times, rolling, color=color, label=label)
        if not np.isnan(rate.target):
            shade, name = (color, None) if len(rates) > 1 else ("black", "target")
            ax.axhline(rate.target, linestyle="--", linewidth=1, color=shade, label=name)
        top = np.nanmax([top, rolling.max(), rate.target])
    ax.set_ylim(0, 1.6 * top)
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    finish(ax, "", "failure rate", "upper left")


def _draw_state(ax: Axes, times: Any, name: str, table: pd.DataFrame, failed: np.ndarray) -> None:
    for (label, values), color in zip(table.items(), cycle(COLORS[::2]), strict=False):
        ax.plot(times, values.to_numpy(), color=color, linewidth=1, label=str(label))
    for time in times[failed] if len(times) <= _CROWDED else ():
        ax.axvline(time, color=COLORS[1], linewidth=0.6, alpha=0.4)
    ax.set_ylabel(name, parse_math=False)
    if 1 < table.shape[1] <= _NAMED_ENTRIES:
        finish(ax, "", name, "upper left")


def draw_gains(gains: pd.Series, factor: float, top: int, ax: Axes | None) -> Axes:
    """A bar for each entry or group of `sensitivity`, with the largest gain on top.

    `gains` is indexed by the bars' names. A gain that is not finite has text, and no bar.
    """
    ax = canvas(ax)
    largest = np.argsort(-gains.abs().fillna(0).to_numpy(), kind="stable")[:top]
    shown = gains.iloc[np.sort(largest)].sort_values(ascending=False, kind="stable")
    widths, places = shown.where(np.isfinite(shown), 0.0), np.arange(len(shown))
    bars = ax.barh(places, widths, color=[COLORS[int(width < 0)] for width in widths])
    digits = 3 - int(np.log10(widths.abs().max() or 1.0) // 1)  # hides a solver's noise
    ax.bar_label(bars, [f"{round(gain, digits) + 0:g}" for gain in shown], padding=3, size="small")
    ax.set_yticks(places, list(shown.index), parse_math=False)
    ax.set_ylim(len(shown) - 0.4, -0.6)
    ax.axvline(0, color="black", lw=0.8)
    ax.margins(x=0.15)
    ax.set_xlabel(f"gain from scaling the deviation by {factor:g}")
    if len(shown) < len(gains):
        ax.set_title(f"The {len(shown)} largest of {len(gains)}")
    return ax
