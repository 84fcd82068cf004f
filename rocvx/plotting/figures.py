"""Drawing with Matplotlib. Series differ in dash and marker as well as in colour."""

from __future__ import annotations

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.ticker import PercentFormatter
from scipy.ndimage import gaussian_filter

# Okabe and Ito's palette for colour-blind readers, less its yellow.
_COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_DASHES = ("-", "--", "-.", ":")
_MARKERS = ("o", "s", "^", "D", "v", "P")
_GREYS = LinearSegmentedColormap.from_list("density", ["#c8c8c8", "#303030"])
_DRAWN_POINTS = 20_000
_AXIS_TITLES = {
    "violation": "violation on the test rows",
    "violation_upper": "upper bound on the violation",
    "coverage": "coverage of the test rows",
    "radius": "radius",
}


def _canvas(ax: Axes | None) -> Axes:
    return plt.subplots(layout="constrained")[1] if ax is None else ax


def _style(ax: Axes) -> dict[str, Any]:
    """The look of the next series on these axes."""
    count = sum(line.get_gid() == "rocvx-series" for line in ax.lines)
    return {
        "color": _COLORS[count % len(_COLORS)],
        "linestyle": _DASHES[count % len(_DASHES)],
        "marker": _MARKERS[count % len(_MARKERS)],
        "gid": "rocvx-series",
    }


def _finish(ax: Axes, x: str, y: str, corner: Any = "best") -> Axes:
    ax.set_xlabel(x, parse_math=False)
    ax.set_ylabel(y, parse_math=False)
    for text in ax.legend(fontsize="small", loc=corner).get_texts():
        text.set_parse_math(False)
    return ax


def draw_set(
    outline: np.ndarray,
    cut: np.ndarray | None,
    points: np.ndarray | None,
    titles: list[str],
    label: str,
    ax: Axes | None,
) -> Axes:
    """An outline in one or two dimensions, over the data.

    `cut` marks the points that lie on each side of the window that an unbounded set was cut to.
    """
    ax = _canvas(ax)
    style = _style(ax)
    if points is not None:
        mark = f"rocvx-data-{hash(points[:100].tobytes())}"
        if not any(artist.get_gid() == mark for artist in ax.get_children()):
            _draw_data(ax, points, mark)
    if len(titles) == 1:
        # Intervals stack up from the foot of the axes, so that they never hide each other.
        height = 0.06 * (1 + sum(line.get_gid() == style["gid"] for line in ax.lines))
        open_ends = np.zeros(2, dtype=bool) if cut is None else cut.any(axis=1)
        along: dict[str, Any] = {"transform": ax.get_xaxis_transform(), "lw": 2.5}
        ax.plot(
            outline[:, 0],
            [height] * 2,
            markevery=np.flatnonzero(~open_ends).tolist(),
            label=label,
            **along,
            **style,
        )
        for end in np.flatnonzero(open_ends):
            ax.plot(outline[end], height, "<>"[end], markersize=11, color=style["color"], **along)
        if points is None and not ax.patches:
            ax.set_yticks([])
        return _finish(ax, titles[0], "density of the data" if ax.patches else "", "upper right")
    ring = np.vstack([outline, outline[:1]])
    if np.ptp(outline, axis=0).any():
        style["marker"] = None
    if cut is not None:  # shade the set, and leave out the edges that are only the window's
        ax.fill(*ring.T, color=style["color"], alpha=0.12, linewidth=0)
        false = np.flatnonzero((cut & np.roll(cut, -1, axis=0)).any(axis=1))
        ring = np.insert(ring, false + 1, np.nan, axis=0)
    ax.plot(*ring.T, lw=2, label=label, zorder=3, **style)
    return _finish(ax, *titles)


def _draw_data(ax: Axes, points: np.ndarray, mark: str) -> None:
    if points.shape[1] == 1:
        bins = int(np.clip(len(points) ** 0.5, 5, 60))
        ax.hist(points[:, 0], bins, density=True, histtype="stepfilled", color="#c8c8c8", gid=mark)
        return
    counts, edges = np.histogramdd(points, bins=64)
    points = points[:: -(-len(points) // _DRAWN_POINTS)]
    cells = tuple(
        np.searchsorted(e[1:-1], column, "right") for e, column in zip(edges, points.T, strict=True)
    )
    density = gaussian_filter(counts, 2.5)[cells]
    order = np.argsort(density)
    size = float(np.clip(6000 / len(points), 4, 20))
    x, y = points[order].T
    ax.scatter(x, y, c=density[order], cmap=_GREYS, s=size, linewidths=0, gid=mark)


def draw_comparison(table: pd.DataFrame, x: str, ax: Axes | None) -> Axes:
    """The objective over one column of a comparison, with a line for each kind and norm."""
    ax = _canvas(ax)
    series = table["kind"] + ", norm " + table["norm"].map(_norm_text)
    for number, (label, rows) in enumerate(table.groupby(series, sort=False)):
        style = _style(ax)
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
    return _finish(ax, _AXIS_TITLES[x], "objective")


def _norm_text(norm: Any) -> str:
    return f"{norm:g}" if isinstance(norm, float) else str(norm)
