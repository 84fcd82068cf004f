"""Drawing the table of `compare`."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from rocvx.plotting.style import canvas, finish, next_style

_AXIS_TITLES = {
    "violation": "violation on the test rows",
    "violation_upper": "upper bound on the violation",
    "coverage": "coverage of the test rows",
    "radius": "radius",
}
_WIDE = 50  # radii further apart than this ratio go on a logarithmic axis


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
