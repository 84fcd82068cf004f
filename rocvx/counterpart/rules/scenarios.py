"""Rows with a rule over a finite set: a copy of each row for each scenario."""

from __future__ import annotations

from functools import partial

import numpy as np

from rocvx.algebra.rows import Rows
from rocvx.counterpart.parser.symbols import Symbols, uncertain_part
from rocvx.counterpart.parts import Expansion, Points, Sets
from rocvx.counterpart.rules.restated import Expand, Nested, Restated, nodes_of
from rocvx.counterpart.terms.corners import Copies
from rocvx.expressions.rules.exact import Decision
from rocvx.expressions.rules.split import Moves
from rocvx.expressions.rules.tree import combinations, finite_points
from rocvx.sets.ambiguity.base import is_ambiguous


def by_scenarios(
    symbols: Symbols, form: Rows, sets: Sets, equality: bool, expand: Expand
) -> Expansion | None:
    lists: Points = {}
    nodes: list[Decision | Moves] = [
        *nodes_of(symbols, form, Decision),
        *nodes_of(symbols, form, Moves),
    ]
    for node in nodes:
        for place, uncertain in enumerate(node.args):
            points = finite_points(sets[uncertain])
            if isinstance(node, Decision) and points is None:
                raise node.rule.refuse(
                    "and has decisions for some scenarios only, but a row that holds it is over "
                    f"{sets[uncertain]._title()}. Use one set throughout."
                )
            # Scenarios stands for its hull, where a split rule need not be worst at a corner.
            if points is not None and (
                isinstance(node, Decision) or len(points) == 1 or is_ambiguous(sets[uncertain])
            ):
                if isinstance(node, Moves):
                    more = node.centers
                else:
                    more = [node.policy.centers[place]] * node.policy.centered
                lists[uncertain] = np.unique(
                    np.vstack([lists.get(uncertain, points), *more]), axis=0
                )
    if not lists:
        return None
    joint = dict(zip(lists, combinations(list(lists.values())), strict=True))
    copies = Copies(symbols, joint).of(uncertain_part(form))
    restore = partial(_with_scenario, joint, form.size)
    inner = Nested(np.arange(copies.size), expand(symbols, copies, sets, equality), restore)
    return Restated.of(symbols, form, sets, [inner])


def _with_scenario(joint: Points, rows: int, found: Points, place: int) -> Points:
    return found | {u: points[place // rows] for u, points in joint.items()}
