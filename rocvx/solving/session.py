"""What `solve` keeps of a problem with Parameters, so that solving it again is cheap."""

from __future__ import annotations

import threading
from collections.abc import Mapping
from typing import Any
from weakref import WeakKeyDictionary

import cvxpy as cp

from rocvx.cone.settings import Settings
from rocvx.counterpart.model import Model
from rocvx.solving.record import parameters_of
from rocvx.solving.solver import Prepared

_FEW_PARAMETERS = 1_000  # entries; with more, compiling for reuse waits for a second solve

# Beside the problem and not in it, so that a copy or a pickle of the problem carries none of it.
_KEPT: WeakKeyDictionary[cp.Problem, Session] = WeakKeyDictionary()


class Session:
    """A problem, parsed and prepared for one method, one `over` and one set of compiler options.

    Attributes
    ----------
    lock : threading.RLock
        Held during a solve: threads that share a problem share its variables too.
    is_quick : bool
        Whether the latest solve was over before anyone could wonder about it.
    """

    def __init__(self, problem: cp.Problem, method: str, over: Any, settings: Settings) -> None:
        self._choices = _choices(method, over, settings)
        self.instance = Model(problem, over=over, compact=True).expand()
        self.parameters = parameters_of(problem, self.instance)
        again = 0 < sum(parameter.size for parameter in self.parameters) <= _FEW_PARAMETERS
        self.prepared = Prepared(self.instance, method, settings, again=again)
        self.lock, self.is_quick, self._again = threading.RLock(), False, again

    @staticmethod
    def of(problem: cp.Problem, method: str, over: Any, settings: Settings) -> Session:
        """The session of the latest solve if it was asked the same, or else a new one."""
        kept = _KEPT.get(problem) if isinstance(problem, cp.Problem) else None
        if kept is None or not kept._suits(_choices(method, over, settings)):
            kept = Session(problem, method, over, settings)
            if kept.parameters:
                _KEPT[problem] = kept
        elif not kept._again:
            kept.prepared, kept._again = Prepared(kept.instance, method, settings), True
        return kept

    def _suits(self, choices: tuple[Any, list[Any]]) -> bool:
        (options, objects), (own_options, own_objects) = choices, self._choices
        return options == own_options and [*map(id, objects)] == [*map(id, own_objects)]


def _choices(method: str, over: Any, settings: Settings) -> tuple[Any, list[Any]]:
    """What is compared by value, and what by identity. Sets never change, but a dict may."""
    objects = [*over, *over.values()] if isinstance(over, Mapping) else [over]
    return (method, settings.cvxpy, settings.relaxes), objects
