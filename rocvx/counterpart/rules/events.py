"""Rows that must hold in every event of a `Mixture`, over that event's set.

Those are the rows with a rule for each event, and the curved ones. A linear row holds on the parts
if it does on their hull, but a concave one may be worst between them.
"""

from __future__ import annotations

import cvxpy as cp
import numpy as np

from rocvx.algebra.rows import Rows
from rocvx.counterpart.parser.symbols import Symbols, uncertain_part
from rocvx.counterpart.parts import Expansion, Sets
from rocvx.counterpart.rules.restated import Expand, Nested, Restated, nodes_of, rewritten, terms_of
from rocvx.expressions.rules.base import Feature
from rocvx.expressions.rules.events import InSomeEvent, parts_of
from rocvx.expressions.uncertain import Uncertain
from rocvx.sets.ambiguity.mixture import Mixture
from rocvx.sets.view import unwrap


def in_event(
    symbols: Symbols, form: Rows, uncertain: cp.Expression, event: int, count: int
) -> Rows:
    """`form` with the rules that it has in one of the `count` events of `uncertain`."""
    nodes = [node for node in nodes_of(symbols, form, InSomeEvent) if node.uncertain is uncertain]
    for node in nodes:
        if len(node.policy.parts) != count:
            raise node.rule.refuse(
                f"but a row that holds it is not over the same events of `{uncertain.name()}` as "
                "the others. Use one Mixture for them all."
            )
    return rewritten(symbols, form, {n: n.in_event(event) for n in nodes}) if nodes else form


def by_events(
    symbols: Symbols, form: Rows, sets: Sets, equality: bool, expand: Expand
) -> Expansion | None:
    uncertain: cp.Expression | None
    if nodes := nodes_of(symbols, form, InSomeEvent):
        uncertain = nodes[0].uncertain
    elif equality or (uncertain := _curved_mixture(symbols, form, sets)) is None:
        return None
    parts = []
    events = parts_of(sets[uncertain]) or []
    for event, own in enumerate(events or [sets[uncertain]]):
        there = in_event(symbols, uncertain_part(form), uncertain, event, len(events))
        inner = expand(symbols, there, {**sets, uncertain: own}, equality)
        parts.append(Nested(event * form.size + np.arange(form.size), inner))
    return Restated.of(symbols, form, sets, parts)


def _curved_mixture(symbols: Symbols, form: Rows, sets: Sets) -> cp.Expression | None:
    """An `Uncertain` in a `Mixture` that a curved term holds, once no rule is left to restate."""
    if terms_of(symbols, form, Feature):
        return None
    for term in terms_of(symbols, form, Uncertain):
        found = unwrap(sets[term.expression])[0]
        if isinstance(found, Mixture) and found._values is found._support:  # and so not shrunk
            return term.expression
    return None
