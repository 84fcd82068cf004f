"""Rows with a rule for each event: a row must hold in every event, over that event's set."""

from __future__ import annotations

import cvxpy as cp
import numpy as np

from rocvx.algebra.rows import Rows
from rocvx.counterpart.parser.symbols import Symbols, uncertain_part
from rocvx.counterpart.parts import Expansion, Sets
from rocvx.counterpart.rules.restated import Expand, Nested, Restated, rewritten, terms_of
from rocvx.expressions.rules.events import InSomeEvent, parts_of


def in_event(
    symbols: Symbols, form: Rows, uncertain: cp.Expression, event: int, count: int
) -> Rows:
    """`form` with the rules that it has in one of the `count` events of `uncertain`."""
    nodes = [term.expression for term in terms_of(symbols, form, InSomeEvent)]
    nodes = [node for node in nodes if node.uncertain is uncertain]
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
    if not (terms := terms_of(symbols, form, InSomeEvent)):
        return None
    uncertain, parts = terms[0].expression.uncertain, []
    events = parts_of(sets[uncertain]) or []
    for event, own in enumerate(events or [sets[uncertain]]):
        there = in_event(symbols, uncertain_part(form), uncertain, event, len(events))
        inner = expand(symbols, there, {**sets, uncertain: own}, equality)
        parts.append(Nested(event * form.size + np.arange(form.size), inner))
    return Restated.of(symbols, form, sets, parts)
