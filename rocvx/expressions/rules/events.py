"""An affine rule for each event of a `Mixture`."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from rocvx.errors import DataError, warn
from rocvx.expressions.deferred import Sets
from rocvx.expressions.rules.affine import Frame, filled, informative, linear, only, span_of
from rocvx.expressions.rules.base import Feature, Policy, Rule, Values
from rocvx.sets.ambiguity.mixture import Mixture
from rocvx.sets.base import UncertaintySet
from rocvx.sets.view import unwrap
from rocvx.tables.labels import listing


class InSomeEvent(Feature):
    """The rule itself, until a row is stated for each event in turn."""

    def __init__(self, rule: Rule, policy: ByEvent) -> None:
        self.policy, self.uncertain = policy, rule.inputs[policy.which]
        super().__init__(rule, rule.size, *rule.inputs)

    def in_event(self, event: int) -> cp.Expression:
        rule, policy = self.rule, self.policy
        total = rule.variable(policy, event, rule.size)
        for i, seen in enumerate(policy.seen[event]):
            if seen.nnz:
                slope = rule.variable(policy, (event, i), seen.nnz)
                total = total + linear(seen, policy.frames[event][i].measure(rule.inputs[i]), slope)
        return total

    def realize(self, inputs: list[np.ndarray]) -> np.ndarray:
        return self.policy.decide(self.rule, inputs)


@dataclass(frozen=True, eq=False)
class ByEvent(Policy):
    """Input `which` lies in `mixture`. Each event has a frame and a mask for each input."""

    size: int
    which: int
    mixture: Mixture
    parts: list[UncertaintySet]
    frames: list[list[Frame]]
    seen: list[list[sp.csr_array]]

    @staticmethod
    def over(rule: Rule, sets: list[list[UncertaintySet]]) -> ByEvent:
        mixed = [(i, parts) for i, used in enumerate(sets) if (parts := used[0]._event_sets())]
        if len(mixed) != 1:
            raise rule.refuse(
                f"so exactly one Uncertain in depends_on must lie in an rx.Mixture; {len(mixed)} "
                "do. Drop by_event, or describe the events by one Mixture."
            )
        [(which, parts)], whole = mixed, [Frame.of(used[0]) for used in sets]
        frames = [
            [Frame.of(part, frame) if i == which else frame for i, frame in enumerate(whole)]
            for part in parts
        ]
        mixture, spans = unwrap(sets[which][0])[0], [span_of(used) for used in sets]
        assert isinstance(mixture, Mixture)
        seen = []
        for event in range(len(parts)):
            spans[which] = span_of(
                [p[event] for used in sets[which] if (p := used._event_sets()) and p[event:]]
            )
            pairs = zip(rule.seen, spans, strict=True)
            seen.append([only(mask, informative(mask, span)) for mask, span in pairs])
        return ByEvent(rule.size, which, mixture, parts, frames, seen)

    def _identity(self) -> Iterable[Any]:
        arrays = [array for frames in self.frames for frame in frames for array in frame]
        return arrays + [mask for masks in self.seen for mask in masks]

    def expression(self, rule: Rule, policies: Any) -> cp.Expression:
        return InSomeEvent(rule, self)

    def at_center(self, rule: Rule, sets: Sets) -> cp.Expression:
        raise rule.refuse(
            "and the centre of a Mixture belongs to no one event, so the rule has no nominal "
            "value. Use rx.expectation in place of rx.nominal."
        )

    def decide(self, rule: Rule, points: list[np.ndarray], event: Any = None) -> np.ndarray:
        values, count = rule.require_solved().values, len(points[0])
        events = self._likeliest(rule, points) if event is None else self._named(event, count)
        total = np.zeros((count, self.size))
        for k in np.unique(events):
            rows = events == k
            total[rows] = values[k]
            for i, (seen, frame) in enumerate(zip(self.seen[k], self.frames[k], strict=True)):
                if seen.nnz:
                    moves = (points[i][rows] - frame.origin) / frame.unit
                    total[rows] += moves @ filled(seen, values[k, i]).T
        return total

    def _named(self, event: Any, count: int) -> np.ndarray:
        names = self.mixture._names
        several = isinstance(event, Iterable) and not isinstance(event, str | tuple)
        given: Sequence[Any] = list(event) if several else [event] * count
        if len(given) != count or not all(name in names for name in given):
            raise DataError(
                f"event must be one of {listing(names)}, or a list with one for each row of values."
            )
        return np.array([names.index(name) for name in given])

    def _likeliest(self, rule: Rule, points: list[np.ndarray]) -> np.ndarray:
        """The event whose part holds each point; among several or none, the nearest."""
        values = points[self.which]
        inside = np.array([part._contains(values) for part in self.parts])
        frames = [of_event[self.which] for of_event in self.frames]
        far = np.array([np.linalg.norm((values - f.origin) / f.unit, axis=1) for f in frames])
        if len(values) > 1 and (shared := int((inside.sum(axis=0) > 1).sum())):
            warn(
                f"{shared} of {len(values)} observations lie in several parts of the Mixture, so "
                f"`{rule.title}` follows the event whose centre is nearest. If you know each "
                "event, pass it to .at(values, event=...)."
            )
        return np.where(inside | ~inside.any(axis=0), far, np.inf).argmin(axis=0)

    def usual(self, values: Values) -> np.ndarray:
        bases = [values.get(k, np.zeros(self.size)) for k in range(len(self.parts))]
        return self.mixture._weights @ np.array(bases)
