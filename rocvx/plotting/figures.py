"""Drawing a comparison."""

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


def draw_comparison(table: pd.DataFrame, x: str, ax: Axes | None) -> Axes:
    """The objective over one column of a comparison, with a line for each kind and norm."""
    ax = canvas(ax)
    series = table["kind"] + ", norm " + table["norm"].map(_norm_text)
    for number, (label, rows) in enumerate(table.groupby(series, sort=False)):
        style = next_style(ax)
        if pd.api.types.is_numeric_dtype(rows["radius"]):
            rows = rows.sort_values("radius")
        solved, failed = rows[rows["objective"].notna()], rows[rows["objective"].isna()]
        ax.plot(solved[x], solved["objective"], label=label, markersize=5, **style)
        if len(failed):
            # These have no objective, so they stand above the axes; and on the left if no x.
            known = failed[x].notna().all()
            statuses = ", ".join(failed["status"].str.removesuffix("_inaccurate").unique())
            ax.plot(
                failed[x] if known else [0.0],
                np.full(len(failed) if known else 1, 1.025 + 0.035 * number),
                "x",
                color=style["color"],
                transform=ax.get_xaxis_transform() if known else ax.transAxes,
                clip_on=False,
                label=f"{len(failed)} of {len(rows)} {statuses}",
            )
    if x != "radius":
        ax.xaxis.set_major_formatter(PercentFormatter(1.0))
    ax.grid(alpha=0.3)
    return finish(ax, _AXIS_TITLES[x], "objective")


def _norm_text(norm: Any) -> str:
    return f"{norm:g}" if isinstance(norm, float) else str(norm)
