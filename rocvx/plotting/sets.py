"""Drawing a set's outline over its data."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from scipy.ndimage import gaussian_filter

from rocvx.plotting.style import DATA_GREY, canvas, finish, next_style

_GREYS = LinearSegmentedColormap.from_list("density", [DATA_GREY, "#303030"])
_DRAWN_POINTS = 20_000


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
    ax = canvas(ax)
    style = next_style(ax)
    if points is not None:
        mark = f"rocvx-data-{hash(points[:100].tobytes())}"
        if not any(artist.get_gid() == mark for artist in ax.get_children()):
            draw_data(ax, points, mark)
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
        return finish(ax, titles[0], "density of the data" if ax.patches else "", "upper right")
    ring = np.vstack([outline, outline[:1]])
    if np.ptp(outline, axis=0).any():
        style["marker"] = None
    if cut is not None:  # shade the set, and leave out the edges that are only the window's
        ax.fill(*ring.T, color=style["color"], alpha=0.12, linewidth=0)
        false = np.flatnonzero((cut & np.roll(cut, -1, axis=0)).any(axis=1))
        ring = np.insert(ring, false + 1, np.nan, axis=0)
    ax.plot(*ring.T, lw=2, label=label, zorder=3, **style)
    return finish(ax, *titles)


def draw_data(ax: Axes, points: np.ndarray, mark: str) -> None:
    if points.shape[1] == 1:
        bins = int(np.clip(len(points) ** 0.5, 5, 60))
        ax.hist(points[:, 0], bins, density=True, histtype="stepfilled", color=DATA_GREY, gid=mark)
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
