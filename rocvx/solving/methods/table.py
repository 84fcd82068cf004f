"""What a solving method provides, and the methods that exist."""

from __future__ import annotations

from collections.abc import Callable
from typing import Literal, NamedTuple

from rocvx.cone.outcome import Outcome
from rocvx.cone.settings import Settings
from rocvx.counterpart.model import Model
from rocvx.solving.methods.cuts import prefers_cuts, solve_by_cuts
from rocvx.solving.methods.lazy import prefers_lazy, solve_lazily
from rocvx.solving.methods.slopes import prefers_slopes, solve_by_slopes
from rocvx.solving.methods.thresholds import prefers_thresholds, solve_by_thresholds
from rocvx.solving.two_stage.method import needs_generation, solve_in_two_stages

MethodName = Literal[
    "auto", "counterpart", "slopes", "lazy", "cuts", "thresholds", "generation", "decomposition"
]


def _never(model: Model) -> bool:
    return False


class Method(NamedTuple):
    """A way to solve a model, other than by its counterpart.

    Attributes
    ----------
    solve : callable
        `solve(model, settings, insist)` leaves its point in the variables and gives the outcome,
        which is then checked. It gives None where it cannot settle the model and the counterpart
        must; and unless it is told to `insist`, as soon as the counterpart looks faster. It passes
        its settings to each `Master.solve`, and stops when an outcome has `hit_limit`.
    pays : callable
        Whether "auto" should try it. "auto" never insists.
    needed : callable
        Whether the model has no counterpart, so that only this method can solve it.
    """

    solve: Callable[[Model, Settings, bool], Outcome | None]
    pays: Callable[[Model], bool] = _never
    needed: Callable[[Model], bool] = _never


METHODS: dict[str, Method] = {
    "generation": Method(solve_in_two_stages, needed=needs_generation),
    "decomposition": Method(solve_in_two_stages),
    "slopes": Method(solve_by_slopes, pays=prefers_slopes),
    "cuts": Method(solve_by_cuts, pays=prefers_cuts),
    "lazy": Method(solve_lazily, pays=prefers_lazy),
    "thresholds": Method(solve_by_thresholds, pays=prefers_thresholds),
}
"""In the order in which "auto" considers them."""


def choose(model: Model, name: str) -> Method | None:
    """The method that the model needs, or else the one asked for. None is the counterpart."""
    if needed := next((m for m in METHODS.values() if m.needed(model)), None):
        return needed
    if name != "auto":
        return METHODS.get(name)
    return next((m for m in METHODS.values() if m.pays(model)), None)
