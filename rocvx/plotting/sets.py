"""The exact outline of a set's projection on one or two of its entries, drawn over its data.

An ambiguity set is drawn as several such outlines: its support, and how far it lets the mean move.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from scipy.ndimage import gaussian_filter

from rocvx.algebra.coefficients import Pattern
from rocvx.errors import SetError
from rocvx.plotting.style import DATA_GREY, canvas, finish, next_style
from rocvx.sets.ambiguity.base import AmbiguitySet, is_whole_space
from rocvx.sets.ambiguity.divergence import Divergence
from rocvx.sets.ambiguity.mixture import Mixture
from rocvx.sets.ambiguity.moments import Moments
from rocvx.sets.ambiguity.sample import as_table
from rocvx.sets.ambiguity.wasserstein import Wasserstein
from rocvx.sets.base import Dims, UncertaintySet
from rocvx.sets.box import Box
from rocvx.sets.norm_set import NormSet
from rocvx.sets.scenarios import Scenarios
from rocvx.sets.symmetric import Ellipsoid
from rocvx.sets.view import reordered, unwrap
from rocvx.tables.labels import entry_names, listing
from rocvx.tables.reading import Data

_GAP = 2e-4  # of the set's width: well under a pixel
_GREYS = LinearSegmentedColormap.from_list("density", [DATA_GREY, "#303030"])
_DRAWN_POINTS = 20_000  # of the data: more would only slow the drawing
_AT_WINDOW = 1e-5  # of the set's width: a point that a solver put on the window's edge
_MOST_ROUNDS = 30  # of pushing edges outwards; only a guard, since each round halves their angles
_DIRECTIONS = 96  # along which possible means are found: enough for an outline to look smooth

_Regions = dict[str, UncertaintySet]


def plot_set(
    given: UncertaintySet, data: Data, dims: Dims, ax: Axes | None, label: str | None
) -> Axes:
    """What `UncertaintySet.plot` does."""
    return (_plot_ambiguity if given._is_ambiguous else _plot_values)(given, data, dims, ax, label)


def _plot_values(
    region: UncertaintySet, data: Data, dims: Dims, ax: Axes | None, label: str | None
) -> Axes:
    table = None if data is None else region._read(data)
    labels = table.labels if table else region._labels
    names = entry_names(region.shape, labels)
    chosen = _choose_entries(dims, names)
    titles = [str(names[i]) if labels else f"entry {names[i]}" for i in chosen]
    if not region.shape:
        titles = [str(getattr(data, "name", None) or "value")]
    text = region._title() if label is None else label
    points = None
    if table:
        text += f": covers {region._contains(table.values).mean():.1%}"
        points = table.values[:, chosen]
    low, high = _window(region, chosen, points)
    if np.isinf([low, high]).all():
        return _draw_set(outline(region, chosen), None, points, titles, text, ax)
    lower, upper = np.full(region._size, -np.inf), np.full(region._size, np.inf)
    lower[chosen], upper[chosen] = low, high
    ring = outline(region & Box(lower.reshape(region.shape), upper.reshape(region.shape)), chosen)
    near = _AT_WINDOW * np.ptp(ring, axis=0)
    at_window = np.hstack([ring <= low + near, ring >= high - near])
    return _draw_set(ring, at_window, points, titles, f"{text} (unbounded)", ax)


def _choose_entries(dims: Any, names: list[Any]) -> np.ndarray:
    if dims is None:
        return np.arange(min(len(names), 2))
    single = not isinstance(dims, list | tuple | np.ndarray) or (
        isinstance(dims, tuple) and dims in names
    )
    chosen = []
    for dim in [dims] if single else dims:
        if dim in names:
            chosen.append(names.index(dim))
        elif isinstance(dim, int | np.integer) and -len(names) <= dim < len(names):
            chosen.append(int(dim) % len(names))
        else:
            raise SetError(f"dims has {dim!r}, but the set's entries are {listing(names)}.")
    if len(chosen) not in (1, 2) or len(set(chosen)) < len(chosen):
        raise SetError(f"dims must name one entry or two different ones; got {dims!r}.")
    return np.array(chosen)


def _unit_vectors(angles: np.ndarray) -> np.ndarray:
    return np.column_stack([np.cos(angles), np.sin(angles)])


def _extremes(
    region: UncertaintySet, chosen: np.ndarray, directions: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    pattern = Pattern.full(len(directions), len(chosen)).renumbered(chosen)
    values, points = region._maximize(pattern, directions.ravel())
    return values, points.reshape(directions.shape)


def _extent(region: UncertaintySet, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    axes = np.eye(len(chosen))
    return -_extremes(region, chosen, -axes)[0], _extremes(region, chosen, axes)[0]


def _window(
    region: UncertaintySet, chosen: np.ndarray, points: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """Where to cut off the sides that have no end: beyond the data, and the set's corners."""
    low, high = _extent(region, chosen)
    if np.isfinite([low, high]).all():
        return np.full(len(low), -np.inf), np.full(len(low), np.inf)
    seen = [low, high, region._center[chosen], *([] if points is None else [points])]
    if len(chosen) == 2:
        angles = (np.arange(72) + 0.5) * np.pi / 36
        seen.append(_extremes(region, chosen, _unit_vectors(angles))[1])
    finite = np.ma.masked_invalid(np.vstack(seen))
    first, last = finite.min(axis=0).data, finite.max(axis=0).data
    margin = (last - first) / 4 if points is not None else 2 * (last - first).max() or 1.0
    lower = np.where(np.isinf(low), first - margin, -np.inf)
    return lower, np.where(np.isinf(high), last + margin, np.inf)


def outline(region: UncertaintySet, chosen: np.ndarray) -> np.ndarray:
    """The ends of an interval, or boundary points in turn, with every corner among them.

    Each edge is pushed outwards along its normal until the set has nothing more beyond it.
    """
    low, high = _extent(region, chosen)
    if len(chosen) == 1:
        return np.array([low, high])
    unit = np.where(high > low, high - low, 1.0)
    angles = 0.1 + np.arange(4) * np.pi / 2
    ring = _extremes(region, chosen, _unit_vectors(angles) / unit)[1] / unit
    unsettled = np.ones(len(ring), dtype=bool)
    for _ in range(_MOST_ROUNDS):
        edges = np.roll(ring, -1, axis=0) - ring
        lengths = np.linalg.norm(edges, axis=1)
        which = np.flatnonzero(unsettled & (lengths > _GAP))
        if not len(which):
            break
        normals = edges[which, ::-1] * [1, -1] / lengths[which, None]
        furthest = _extremes(region, chosen, normals / unit)[1] / unit
        gains = ((furthest - ring[which]) * normals).sum(axis=1) > _GAP
        unsettled[:] = False
        unsettled[which[gains]] = True
        ring = np.insert(ring, which[gains] + 1, furthest[gains], axis=0)
        unsettled = np.insert(unsettled, which[gains] + 1, True)
    return ring * unit


def _draw_set(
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


def _draw_data(ax: Axes, points: np.ndarray, mark: str) -> None:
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


def _plot_ambiguity(
    ambiguity: UncertaintySet, data: Data, dims: Dims, ax: Axes | None, label: str | None
) -> Axes:
    """The regions that describe the set, over `data` or else over its own observations."""
    original, order = unwrap(ambiguity)
    assert isinstance(original, AmbiguitySet)
    table = None if data is None else ambiguity._read(data)
    labels = table.labels if table else ambiguity._labels
    points = table.values if table else ambiguity._all_observations()
    chosen = _choose_entries(dims, entry_names(ambiguity.shape, labels))
    dims = [entry_names(ambiguity.shape, labels)[entry] for entry in chosen]
    ax = canvas(ax)
    regions = _regions(original, order[chosen])
    if points is not None and "support" not in regions:
        _draw_data(ax, points[:, chosen], "rocvx-observations")
    for name, region in regions.items():
        # Drawn with the observations, an unbounded support is cut off just beyond them.
        shown = None
        if name == "support" and points is not None:
            shown = as_table(points, ambiguity.shape, labels, None)
        text = name if label is None else f"{label}: {name}"
        _plot_values(reordered(region, order, labels), shown, dims, ax, text)
    if label is None:
        ax.set_title(original._title(), parse_math=False)
    return ax


def _regions(ambiguity: AmbiguitySet, chosen: np.ndarray) -> _Regions:
    mean = ambiguity._center.reshape(ambiguity.shape)
    special = _REGIONS.get(type(ambiguity))
    return {"mean": Box(mean, mean), **(special(ambiguity, chosen) if special else {})}


def _support(ambiguity: AmbiguitySet) -> _Regions:
    return {} if is_whole_space(ambiguity._support) else {"support": ambiguity._support}


def _of_wasserstein(ball: Wasserstein, chosen: np.ndarray) -> _Regions:
    about_mean = replace(ball._moves._coordinates, center=ball._center)
    moves = NormSet(ball.shape, (), about_mean, ball.norm, ball._radius_now)
    return {"one radius from the mean": moves, **_support(ball)}


def _of_divergence(ball: Divergence, chosen: np.ndarray) -> _Regions:
    angles = np.linspace(0, 2 * np.pi, _DIRECTIONS if len(chosen) == 2 else 2, endpoint=False)
    directions = _unit_vectors(angles)[:, : len(chosen)]
    losses = (directions / ball._units[chosen]) @ ball._points[:, chosen].T
    means = np.array([ball._reweight(each) for each in losses]) @ ball._points
    return {"possible means": Scenarios(means.reshape(-1, *ball.shape))}


def _of_moments(moments: Moments, chosen: np.ndarray) -> _Regions:
    mean, regions = moments._origin.reshape(moments.shape), {}
    if moments._means is not None:
        regions["possible means"] = moments._means
    if moments._cov is not None:
        regions["one standard deviation"] = Ellipsoid(mean, moments._cov)
    if moments._mad is not None:
        mad = moments._mad.reshape(moments.shape)
        regions["one mean absolute deviation"] = Box(mean - mad, mean + mad)
    return regions | _support(moments)


def _of_mixture(mixture: Mixture, chosen: np.ndarray) -> _Regions:
    regions: _Regions = {}
    for name, part, weight in zip(mixture._names, mixture._parts, mixture._weights, strict=True):
        original, order = unwrap(part)
        event = f"event {name}, {weight:.0%}"
        if isinstance(original, AmbiguitySet):
            for text, region in _regions(original, order[chosen]).items():
                regions[f"{event}: {text}"] = reordered(region, order, ())
        else:
            regions[event] = part
    return regions


_REGIONS: dict[type, Callable[[Any, np.ndarray], _Regions]] = {
    Wasserstein: _of_wasserstein,
    Divergence: _of_divergence,
    Moments: _of_moments,
    Mixture: _of_mixture,
}
