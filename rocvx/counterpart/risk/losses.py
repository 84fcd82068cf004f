"""What stands inside the risk terms of a form, sorted by `Uncertain`."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from rocvx._cvxpy.trees import find
from rocvx.algebra.rows import Rows, compress
from rocvx.counterpart.parser.products import multiply_keys
from rocvx.counterpart.parser.symbols import (
    SOURCE,
    Kind,
    Symbols,
    Term,
    certain_part,
    uncertain_part,
)
from rocvx.counterpart.refusals import in_product
from rocvx.counterpart.risk import refusals
from rocvx.counterpart.rules.restated import rewritten
from rocvx.expressions.risk import RiskTerm
from rocvx.expressions.rules.events import InSomeEvent
from rocvx.expressions.uncertain import Uncertain


@dataclass(frozen=True, eq=False)
class Losses:
    """The risk terms in one `Uncertain`, which stand in `rows` of a form.

    Row i adds the expectation of `means[i]`, and the CVaR of each of the `tails` that it owns.
    A term's weight is inside its loss, since w·CVaR(l) = CVaR(w·l) for w ≥ 0.
    """

    leaf: Term
    origin: Term  # one of the risk terms, to name in a refusal
    rows: np.ndarray
    means: Rows
    tails: Rows
    owner: np.ndarray
    levels: np.ndarray

    @property
    def form(self) -> Rows:
        """The means, and then the tails."""
        return Rows.stack([self.means, self.tails])

    def with_form(self, form: Rows) -> Losses:
        means, tails = np.split(np.arange(form.size), [self.means.size])
        return replace(self, means=form.take(means), tails=form.take(tails))

    def centered(self, symbols: Symbols, center: np.ndarray) -> tuple[Losses, Rows]:
        """Less what their linear terms come to at `center`, and that amount for each row.

        A threshold then has the size of its loss, however far the set lies from zero. A rule by
        event may lie far out too, and counts as what it is in the likeliest event.
        """
        amounts = linear_at(symbols, self.form, self.leaf, center)
        for term, where, _ in list(symbols.split(self.form)):
            if isinstance(node := term.expression, InSomeEvent):
                likeliest = node.in_event(int(node.policy.mixture._weights.argmax()))
                uses = rewritten(symbols, self.form.terms(where), {node: likeliest})
                amounts += certain_part(uses) + linear_at(symbols, uses, self.leaf, center)
        owner = np.append(np.arange(self.means.size), self.owner)
        return self.with_form(self.form - amounts), amounts.collect(owner, self.means.size)


def linear_at(symbols: Symbols, form: Rows, leaf: Term, point: np.ndarray) -> Rows:
    """What the terms of a form that are linear in one `Uncertain` come to at a point."""
    for term, where, entry in symbols.split(form):
        if term is leaf:
            weight = form.weight[where] * point[entry]
            return Rows.build(form.size, form.row[where], form.key[where] & SOURCE, weight)
    return Rows.zeros(form.size)


def is_risk(term: Term) -> bool:
    return isinstance(term.expression, RiskTerm)


def _level(term: Term) -> float:
    assert isinstance(term.expression, RiskTerm)
    return term.expression.level


def risk_terms(symbols: Symbols, form: Rows) -> list[Term]:
    """The risk terms of a form, at any depth."""
    return [term for term in symbols.under_curved(form) if is_risk(term)]


def split_losses(symbols: Symbols, form: Rows) -> tuple[Rows, list[Losses]]:
    """What stands outside the risk terms, and what inside. No other term may hold one."""
    outside, origins = np.ones(len(form.row), dtype=bool), []
    losses, owners, levels = [], [], []
    for term, where, entry in symbols.split(form):
        if is_risk(term):
            outside[where] = False
            losses.append(_weighted_losses(symbols, term, form.terms(where), entry))
            owners.append(form.row[where])
            levels.append(np.full(len(where), _level(term)))
            origins += [term] * len(where)
    loss, owner, level = Rows.stack(losses), np.concatenate(owners), np.concatenate(levels)
    # A certain amount passes through an expectation or a CVaR unchanged.
    rest = form.terms(outside) + certain_part(loss).collect(owner, form.size)
    by_uncertain = []
    for leaf, held in _by_uncertain(symbols, uncertain_part(loss), level > 0, origins):
        used = np.flatnonzero(held.counts)
        rows, row = compress(owner[used])
        held, is_tail = held.take(used), level[used] > 0
        tails = np.flatnonzero(is_tail)
        means = held.terms(~is_tail[held.row]).collect(row, len(rows))
        origin = origins[used[0]]
        by_uncertain.append(
            Losses(leaf, origin, rows, means, held.take(tails), row[tails], level[used[tails]])
        )
    return rest, by_uncertain


def _weighted_losses(symbols: Symbols, term: Term, uses: Rows, entry: np.ndarray) -> Rows:
    """For each use of a risk term, its loss times the factor that it is used with."""
    factor = uses.key & SOURCE
    if _level(term) and (uses.weight * symbols.sources.signs(factor) <= 0).any():
        raise refusals.wrong_side(term)
    if risk_terms(symbols, term.inputs[0]):
        raise refusals.nested(term)
    loss = term.inputs[0].take(entry)
    with in_product(term):
        keys = multiply_keys(symbols.sources, loss.key, factor[loss.row])
    return Rows.build(loss.size, loss.row, keys, loss.weight * uses.weight[loss.row])


def _by_uncertain(
    symbols: Symbols, loss: Rows, is_tail: np.ndarray, origins: list[Term]
) -> Iterator[tuple[Term, Rows]]:
    """An expectation of a sum splits by `Uncertain`. Anything else needs their joint law."""
    leaves: dict[Term, int] = {}
    leaf_of = np.zeros(len(loss.row), dtype=np.int64)
    for term, where, _ in symbols.split(loss):
        held = [each for each in symbols.beneath([term]) if each.kind is Kind.UNCERTAIN]
        if len(held) > 1:
            raise refusals.several(origins[loss.row[where[0]]], held)
        # A term whose uncertainty cancelled may go with any Uncertain of its loss.
        held = held or _leaves_as_written(symbols, origins[loss.row[where[0]]])
        leaf_of[where] = leaves.setdefault(held[0], len(leaves))
    mixed = (leaf_of != leaf_of[loss.starts[loss.row]]) & is_tail[loss.row]
    if mixed.any():
        raise refusals.several(origins[loss.row[mixed.argmax()]], list(leaves))
    for leaf, number in leaves.items():
        yield leaf, loss.terms(leaf_of == number)


def _leaves_as_written(symbols: Symbols, term: Term) -> list[Term]:
    written = set(find(term.expression, Uncertain))
    return [each for each in symbols.terms.items if each.expression in written]
