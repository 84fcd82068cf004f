"""Service levels over fitted sets: each is some robust rows, over its own copy of the sets.

`tune` and `backtest` choose a radius for each level, and leave those radii on the set that they
return. A chance constraint over such a set is replaced by its rows before the model is parsed.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from typing import Any, cast

import cvxpy as cp

from rocvx._cvxpy.printing import as_written
from rocvx.counterpart.statement import Level, Statement
from rocvx.errors import SetError, UnsupportedError
from rocvx.expressions.deferred import Sets
from rocvx.sets.base import UncertaintySet
from rocvx.sets.norm_set import LevelRadius, NormSet
from rocvx.tables.labels import listing

LevelSets = Callable[[list[Level]], dict[Level, Sets]]
"""Gives the sets for each of those levels that are to become robust rows."""


def levels_of(statements: Sequence[Statement | None]) -> list[Level]:
    """Those of a problem, whose statements are in the order [objective, *constraints]."""
    levels = []
    for place, statement in enumerate(statements):
        if statement and (chance := statement.chance):
            text = getattr(statement.item, "label", None)
            text = str(text or ", ".join(map(as_written, chance.constraints)))
            rows = chance.names if chance.each and chance.probability.shape else [None]
            pairs = zip(rows, chance.levels, strict=True)
            levels += [Level(statement, place, text, row, float(value)) for row, value in pairs]
    return levels


def with_level_rows(
    items: list[Any], statements: list[Statement | None], choose: LevelSets
) -> tuple[list[Any], list[Statement | None]]:
    """The problem with rows in place of the chance constraints whose levels get sets.

    The first row of such a constraint takes its place, and the others go to the end.
    """
    if not (levels := levels_of(statements)):
        return items, statements
    pieces: dict[int, list[Statement]] = defaultdict(list)
    for level, sets in choose(levels).items():
        chance, stated = level.statement.chance, pieces[level.place]
        assert chance is not None
        rows = chance.rows
        if level.row is not None:
            rows = [cp.reshape(rows[0], (rows[0].size,), order="C")[len(stated)]]
        for expression in rows:
            item = expression <= 0
            item.label = level.name
            stated.append(Statement(item, sets, level))
    later = [statement for stated in pieces.values() for statement in stated[1:]]
    items = [pieces[i][0].item if i in pieces else item for i, item in enumerate(items)]
    statements = [pieces[i][0] if i in pieces else old for i, old in enumerate(statements)]
    return items + [statement.item for statement in later], [*statements, *later]


def tuned_sets(levels: list[Level]) -> dict[Level, Sets]:
    """For the levels whose sets all carry radii, those sets at the level's own radius."""
    tuned: dict[Level, Sets] = {}
    radii: dict[int, dict[Level, float]] = {}
    for level in levels:
        sets = level.statement.sets
        if all(carried := [_carried(its_set) for its_set in sets.values()]):
            if id(carried[0]) not in radii:
                radii[id(carried[0])] = _matched(levels, carried[0])
            radius = radii[id(carried[0])][level]
            tuned[level] = {u: sets[u]._refitted(at_level(sets[u], radius)) for u in sets}
    return tuned


def present_sets(levels: list[Level]) -> dict[Level, Sets]:
    """For measuring every level on data: its tuned sets, or else those that it is written over."""
    return {level: level.statement.sets for level in levels} | tuned_sets(levels)


def at_level(tuned: UncertaintySet, radius: float | cp.Parameter) -> NormSet:
    """A tuned set's fitted part at one level's radius.

    It still carries all the radii, since the record of a solve keeps only one level's sets.
    """
    sized = cast(NormSet, tuned._refittable()).replace(radius=radius)
    sized._level_radii = _carried(tuned)
    return sized


def level_key(level: Level) -> tuple[str, str, Any, float]:
    """What a set keeps of a level, to know it again."""
    chance = level.statement.chance
    assert chance is not None
    return level.text, chance.fingerprint, level.row, level.value


def _carried(tuned: UncertaintySet) -> tuple[LevelRadius, ...]:
    """A set that follows a forecast only hands its radii on: they are in the forecast's widths."""
    try:
        main = tuned._refittable()
    except UnsupportedError:  # an intersection without one fitted part
        return ()
    return () if hasattr(main, "given") else getattr(main, "_level_radii", ())


def _matched(levels: list[Level], radii: tuple[LevelRadius, ...]) -> dict[Level, float]:
    """By `level_key`; or without the text, which holds the default names of one process.

    Levels that differ in those names alone go by their order, so all of them must be there.
    """
    for first in 0, 1:
        waiting = defaultdict(list)
        for *key, radius in reversed(radii):
            waiting[tuple(key[first:])].append(radius)
        keys = [level_key(level)[first:] for level in levels]
        spare = [len(waiting[key]) - count for key, count in Counter(keys).items()]
        if min(spare) >= 0 and not (first and any(spare)):
            return {level: waiting[key].pop() for level, key in zip(levels, keys, strict=True)}
    had = listing(f"{t}{'' if row is None else f' [{row}]'}: {p:g}" for t, _, row, p, _ in radii)
    raise SetError(
        f"The set has radii for other service levels ({had}) than those of this problem "
        f"({listing(f'{level.name}: {level.value:g}' for level in levels)}). Each must be written "
        "as it was, with the same names, shapes, labels and numbers. Call rx.tune again."
    )
