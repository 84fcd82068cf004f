"""What `tune`, `compare` and `backtest` start from."""

from __future__ import annotations

from dataclasses import fields
from typing import Any

from rocvx.errors import SetError
from rocvx.fitting.shape import Recipe
from rocvx.tables.labels import listing

_SHAPE = [field.name for field in fields(Recipe)]


def sort_options(options: dict[str, Any], caller: str) -> tuple[dict[str, Any], dict[str, Any]]:
    """Those for `fit` and those for `solve`. None means left open."""
    given = {name: value for name, value in options.items() if value is not None}
    shape = {name: given.pop(name) for name in _SHAPE if name in given}
    solving: dict[str, Any] = {
        name: given.pop(name) for name in ("solver", "method", "time_limit") if name in given
    }
    solving |= given.pop("solver_options", {})
    if given:
        raise SetError(
            f"{caller}() does not take {listing(given)}. Its options for the set are "
            f"{listing(_SHAPE)}; those for the solver go in solver_options={{...}}."
        )
    Recipe(**shape)
    return shape, solving
