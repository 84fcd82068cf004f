"""Drawing an ambiguity set: its observations, its support, and how far it lets the mean move."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from rocvx.plotting.sets import choose_entries, draw_data, plot_set
from rocvx.plotting.style import canvas
from rocvx.sets.ambiguity.base import AmbiguitySet, is_whole_space
from rocvx.sets.ambiguity.divergence import Divergence
from rocvx.sets.ambiguity.mixture import Mixture
from rocvx.sets.ambiguity.moments import Moments
from rocvx.sets.ambiguity.sample import as_table
from rocvx.sets.ambiguity.wasserstein import Wasserstein
from rocvx.sets.base import UncertaintySet
from rocvx.sets.box import Box
from rocvx.sets.norm_set import PlainNormSet
from rocvx.sets.scenarios import Scenarios
from rocvx.sets.symmetric import Ellipsoid
from rocvx.sets.view import reordered, unwrap
from rocvx.tables.labels import entry_names

_Regions = dict[str, UncertaintySet]
_DIRECTIONS = 96


def plot_ambiguity(
    own: UncertaintySet, data: Any, dims: Any, ax: Axes | None, label: str | None
) -> Axes:
    """The regions that describe the set, over `data` or else over its own observations."""
    inner, order = unwrap(own)
    assert isinstance(inner, AmbiguitySet)
    table = None if data is None else own._read(data)
    labels, points = (
        (table.labels, table.values) if table else (own._labels, own._all_observations())
    )
    chosen = choose_entries(dims, entry_names(own.shape, labels))
    dims = [entry_names(own.shape, labels)[entry] for entry in chosen]
    ax = canvas(ax)
    regions = _regions(inner, order[chosen])
    if points is not None and "support" not in regions:
        draw_data(ax, points[:, chosen], "rocvx-observations")
    for name, region in regions.items():
        # Drawn with the observations, an unbounded support is cut off just beyond them.
        shown = None
        if name == "support" and points is not None:
            shown = as_table(points, own.shape, labels, None)
        text = name if label is None else f"{label}: {name}"
        plot_set(reordered(region, order, labels), shown, dims, ax, text)
    if label is None:
        ax.set_title(inner._title(), parse_math=False)
    return ax


def _regions(own: AmbiguitySet, chosen: np.ndarray) -> _Regions:
    mean = own._center.reshape(own.shape)
    special = _REGIONS.get(type(own))
    return {"mean": Box(mean, mean), **(special(own, chosen) if special else {})}


def _support(own: AmbiguitySet) -> _Regions:
    return {} if is_whole_space(own._support) else {"support": own._support}


def _of_wasserstein(own: Wasserstein, chosen: np.ndarray) -> _Regions:
    about_mean = replace(own._moves._coordinates, center=own._center)
    moves = PlainNormSet(own.shape, (), about_mean, own.norm, own._radius_now)
    return {"one radius from the mean": moves, **_support(own)}


def _of_divergence(own: Divergence, chosen: np.ndarray) -> _Regions:
    angles = np.linspace(0, 2 * np.pi, _DIRECTIONS if len(chosen) == 2 else 2, endpoint=False)
    directions = np.column_stack([np.cos(angles), np.sin(angles)])[:, : len(chosen)]
    losses = (directions / own._units[chosen]) @ own._points[:, chosen].T
    means = np.array([own._reweight(each) for each in losses]) @ own._points
    return {"possible means": Scenarios(means.reshape(-1, *own.shape))}


def _of_moments(own: Moments, chosen: np.ndarray) -> _Regions:
    mean, regions = own._origin.reshape(own.shape), {}
    if own._means is not None:
        regions["possible means"] = own._means
    if own._cov is not None:
        regions["one standard deviation"] = Ellipsoid(mean, own._cov)
    if own._mad is not None:
        mad = own._mad.reshape(own.shape)
        regions["one mean absolute deviation"] = Box(mean - mad, mean + mad)
    return regions | _support(own)


def _of_mixture(own: Mixture, chosen: np.ndarray) -> _Regions:
    regions: _Regions = {}
    for name, part, weight in zip(own._names, own._parts, own._weights, strict=True):
        inner, order = unwrap(part)
        event = f"event {name}, {weight:.0%}"
        if isinstance(inner, AmbiguitySet):
            for each, region in _regions(inner, order[chosen]).items():
                regions[f"{event}: {each}"] = reordered(region, order, ())
        else:
            regions[event] = part
    return regions


_REGIONS: dict[type, Callable[[Any, np.ndarray], _Regions]] = {
    Wasserstein: _of_wasserstein,
    Divergence: _of_divergence,
    Moments: _of_moments,
    Mixture: _of_mixture,
}
