"""Every picture. Matplotlib is loaded only when one is drawn."""

from __future__ import annotations

from typing import Any

from rocvx.sets.base import PROVIDERS


def _plot(*arguments: Any) -> Any:
    from rocvx.plotting.sets import plot_set

    return plot_set(*arguments)


PROVIDERS["plot"] = _plot
