"""Sets of matrices whose arguments are sparse. Dense arrays are made only if something asks."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from functools import wraps
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np
import scipy.sparse as sp

from rocvx.cone.memory import require_room
from rocvx.errors import SetError

Init = TypeVar("Init", bound=Callable[..., None])

_SHARED = "_norm", "_radius", "_gamma", "_parameters", "_is_polyhedral", "_has_closed_form"


class Nonzeros(NamedTuple):
    """The flat `places` of the entries that can be other than zero, and the set of their values."""

    places: np.ndarray
    values: Any
    arguments: dict[str, Any]


class MaybeSparse:
    """For a set whose `__init__` is marked with `keeps_sparse`."""

    def _made_dense(self, name: str) -> Any:
        state = vars(self)
        if name.startswith("__") or not state.get("_is_waiting"):
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        require_room(np.prod(state["_shape"], dtype=float), "As dense arrays, the set")
        state["_is_waiting"] = False
        inspect.unwrap(type(self).__init__)(self, **state["_nonzeros"].arguments)
        return getattr(self, name)

    # Under its own name, a type checker would take any attribute of a set to exist.
    locals()["__getattr__"] = _made_dense


def keeps_sparse(*names: str) -> Callable[[Init], Init]:
    """Where these arguments are sparse matrices of one shape, build the set of their nonzeros."""

    def decorate(init: Init) -> Init:
        signature = inspect.signature(init)

        @wraps(init)
        def build(self: Any, *args: Any, **kwargs: Any) -> None:
            if any(map(sp.issparse, (*args, *kwargs.values()))) and type(self).__init__ is build:
                given = dict(list(signature.bind(self, *args, **kwargs).arguments.items())[1:])
                if nonzeros := _nonzeros(type(self), given, names):
                    shared = {k: v for k, v in vars(nonzeros.values).items() if k in _SHARED}
                    state = {"_shape": given[names[0]].shape, "_labels": (), "_is_waiting": True}
                    vars(self).update(shared, **state, _nonzeros=nonzeros)
                    return
            init(self, *args, **kwargs)

        return cast(Init, build)

    return decorate


def _nonzeros(kind: type, given: dict[str, Any], names: tuple[str, ...]) -> Nonzeros | None:
    matrices = {name: given[name] for name in names if given.get(name) is not None}
    if not all(map(sp.issparse, matrices.values())) or given.get("axes") is not None:
        return None
    matrices = {name: sp.csr_array(each, copy=True) for name, each in matrices.items()}
    if len(shapes := {each.shape for each in matrices.values()}) > 1 or len(min(shapes)) != 2:
        return None
    cells = [each.tocoo() for each in matrices.values()]
    places = np.unique(np.concatenate([np.ravel_multi_index(c.coords, c.shape) for c in cells]))
    if not len(places):
        return None
    at = np.unravel_index(places, min(shapes))
    try:
        values = kind(**given | {name: np.ravel(each[at]) for name, each in matrices.items()})
    except SetError:
        return None  # the dense set names the entry, or has room for a larger gamma
    return Nonzeros(places, values, given | matrices)
