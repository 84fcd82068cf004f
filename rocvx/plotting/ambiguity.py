"""Drawing an ambiguity set: its observations, its support, and how far it lets the mean move."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from rocvx.plotting.sets import _unit_vectors, choose_entries, draw_data, plot_set
from rocvx.plotting.style import canvas
from rocvx.sets.ambiguity.base import AmbiguitySet, is_whole_space
from rocvx.sets.ambiguity.divergence import Divergence
from rocvx.sets.ambiguity.mixture import Mixture
from rocvx.sets.ambiguity.moments import Moments
from rocvx.sets.ambiguity.sample import as_table
from rocvx.sets.ambiguity.wasserstein import Wasserstein
from rocvx.sets.base import Dims, UncertaintySet
from rocvx.sets.box import Box
from rocvx.sets.norm_set import PlainNormSet
from rocvx.sets.scenarios import Scenarios
from rocvx.sets.symmetric import Ellipsoid
from rocvx.sets.view import reordered, unwrap
from rocvx.tables.labels import entry_names
from rocvx.tables.reading import Data

_Regions = dict[str, UncertaintySet]
_DIRECTIONS = 96  # along which possible means are found: enough for an outline to look smooth


def plot_ambiguity(
    ambiguity: UncertaintySet, data: Data, dims: Dims, ax: Axes | None, label: str | None
) -> Axes:
    """The regions that describe the set, over `data` or else over its own observations."""
    original, order = unwrap(ambiguity)
    assert isinstance(original, AmbiguitySet)
    table = None if data is None else ambiguity._read(data)
    labels, points = (
        (table.labels, table.values)
        if table
        else (ambiguity._labels, ambiguity._all_observations())
    )
    chosen = choose_entries(dims, entry_names(ambiguity.shape, labels))
    dims = [entry_names(ambiguity.shape, labels)[entry] for entry in chosen]
    ax = canvas(ax)
    regions = _regions(original, order[chosen])
    if points is not None and "support" not in regions:
        draw_data(ax, points[:, chosen], "rocvx-observations")
    for name, region in regions.items():
        # Drawn with the observations, an unbounded support is cut off just beyond them.
        shown = None
        if name == "support" and points is not None:
            shown = as_table(points, ambiguity.shape, labels, None)
        text = name if label is None else f"{label}: {name}"
        plot_set(reordered(region, order, labels), shown, dims, ax, text)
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
    moves = PlainNormSet(ball.shape, (), about_mean, ball.norm, ball._radius_now)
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
