"""Every picture. Matplotlib is loaded only when one is drawn."""

from __future__ import annotations

from typing import Any

from rocvx.sets.base import PROVIDERS, UncertaintySet


def _plot(uncertainty_set: UncertaintySet, *options: Any) -> Any:
    from rocvx.plotting.ambiguity import plot_ambiguity
    from rocvx.plotting.sets import plot_set

    return (plot_ambiguity if uncertainty_set._is_ambiguous else plot_set)(
        uncertainty_set, *options
    )


PROVIDERS["plot"] = _plot
