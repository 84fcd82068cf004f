"""The picture of `sensitivity`: a bar for each entry or group, the largest gain on top."""

from __future__ import annotations

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from rocvx.plotting.style import COLORS, canvas


def draw_gains(gains: pd.Series, factor: float, top: int, ax: Axes | None) -> Axes:
    """`gains` is indexed by the bars' names. A gain that is not finite has text, and no bar."""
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
    ax.set_xlabel(f"gain in the objective, with the distance from the centre scaled by {factor:g}")
    if len(shown) < len(gains):
        ax.set_title(f"The {len(shown)} largest of {len(gains)}")
    return ax
