"""Replacing the sets of some statements, as `over=`, `norm=` and `radius=` ask."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from rocvx.counterpart.model.statement import Statement
from rocvx.errors import SetError
from rocvx.expressions.uncertain import Uncertain, by_uncertain
from rocvx.sets.base import UncertaintySet
from rocvx.sets.reordered import conform


def with_sets(statements: list[Statement], over: Any, norm: Any, radius: Any) -> list[Statement]:
    """The statements over `over`, under another norm or radius. None leaves each as it is."""
    present = {uncertain: None for statement in statements for uncertain in statement.sets}
    if over is not None and not isinstance(over, Mapping):
        if len(present) > 1:
            names = ", ".join(uncertain.name() for uncertain in present)
            raise SetError(
                f"over is one set, for several Uncertains ({names}). Pass {{uncertain: set}}."
            )
        over = dict.fromkeys(present, over)
    given = {}
    for uncertain, own in by_uncertain(over or {}, present, "over", SetError).items():
        if not isinstance(uncertain, Uncertain):
            raise SetError(f"The keys of over must be Uncertains; got {uncertain!r}.")
        given[uncertain] = conform(own, uncertain.shape, uncertain._labels, "over")
    if given and not present.keys() & given.keys():
        raise SetError("over names no Uncertain that the item holds.")
    chosen = [{u: given.get(u, own) for u, own in s.sets.items()} for s in statements]
    if norm is not None or radius is not None:
        distinct: set[UncertaintySet] = {own for sets in chosen for own in sets.values()}
        adjusted = {own: own._adjusted(norm, radius) for own in distinct}
        if not any(adjusted.values()):
            name = "norm" if norm is not None else "radius"
            raise SetError(f"{distinct.pop()._title()} has no {name}. Pass another set as over=.")
        chosen = [{u: adjusted[own] or own for u, own in sets.items()} for sets in chosen]
    return [statement.over(sets) for statement, sets in zip(statements, chosen, strict=True)]
