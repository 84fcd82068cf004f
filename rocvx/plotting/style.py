"""The look that all pictures share. Series differ in dash and marker as well as in colour."""

from __future__ import annotations

from typing import Any

import matplotlib.pyplot as plt
from matplotlib.axes import Axes

# Okabe and Ito's palette for colour-blind readers, less its yellow.
COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
DATA_GREY = "#c8c8c8"
_DASHES = ("-", "--", "-.", ":")
_MARKERS = ("o", "s", "^", "D", "v", "P")


def canvas(ax: Axes | None) -> Axes:
    """The given axes, or those of a new figure."""
    return plt.subplots(layout="constrained")[1] if ax is None else ax


def next_style(ax: Axes) -> dict[str, Any]:
    """The look of the next series on these axes, as keywords of `ax.plot`."""
    count = sum(line.get_gid() == "rocvx-series" for line in ax.lines)
    return {
        "color": COLORS[count % len(COLORS)],
        "linestyle": _DASHES[count % len(_DASHES)],
        "marker": _MARKERS[count % len(_MARKERS)],
        "gid": "rocvx-series",
    }


def finish(ax: Axes, x: str, y: str, corner: Any = "best") -> Axes:
    """Name the axes and add the legend. A dollar sign in a label is not read as mathematics."""
    ax.set_xlabel(x, parse_math=False)
    ax.set_ylabel(y, parse_math=False)
    for text in ax.legend(fontsize="small", loc=corner).get_texts():
        text.set_parse_math(False)
    return ax
