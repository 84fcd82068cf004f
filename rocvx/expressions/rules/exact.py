"""Exact rules: a decision for each node of a scenario tree, or a second stage."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from rocvx.algebra.rows import Rows, combinations
from rocvx.algebra.sources import Sources
from rocvx.cone.memory import require_room
from rocvx.errors import DataError, warn
from rocvx.expressions.deferred import Sets
from rocvx.expressions.masks import distinct_rows
from rocvx.expressions.rules.affine import picker
from rocvx.expressions.rules.base import Feature, Policy, Rule, Values
from rocvx.sets.base import UncertaintySet

_MOST_SCENARIOS = 1_000_000  # joint ones; a decision for each would be more than a solver takes
_TERMS_A_DECISION = 3  # in the rows of a scenario, about
# Against an entry's size: values that differ by less are the same value, computed in two ways. To
# tell them apart would let a decision see the future through rounding.
_SAME = 1e-13
_IN_RISK_TERM = (
    "so a risk term over a finite set can hold it only where all its rows are over that set. Use "
    'one set throughout, or rule="affine".'
)


class NoResponse(DataError):
    """An exact rule has no decision for an observation."""


class Generated(NamedTuple):
    """The scenarios that a solve over infinite sets has generated, as a table for each input.

    `chances` are their probabilities in the worst distribution, if there is one. `proved` names the
    constraints that hold in all other scenarios too, and the objective if its worst case is here.
    """

    points: list[np.ndarray]
    chances: np.ndarray | None
    proved: frozenset[Hashable]

    def of(self, rule: Rule) -> dict[cp.Expression, np.ndarray]:
        return dict(zip(rule.inputs, self.points, strict=True))


class Decision(Feature):
    """The entries of an exact rule that see something."""

    def __init__(self, rule: Rule, policy: Exact, policies: Any) -> None:
        self.policy, self.policies = policy, policies
        super().__init__(rule, len(policy.later), *rule.inputs)

    @property
    def is_apart(self) -> bool:
        """Whether the counterpart has no variables for it."""
        return self.policy.points is None or self.policy.apart

    def realize(self, inputs: list[np.ndarray]) -> np.ndarray:
        """Where no response is feasible, the one that breaks the constraints least."""
        if response := self.rule.require_solved().response:
            response.require_current(self.policies.leaves)
            return response.decide(inputs)[0]
        return self.policy.look_up(self.rule, inputs, lenient=True)

    def at_points(self, sources: Sources, points: Mapping[cp.Expression, np.ndarray]) -> Rows:
        policy, rule = self.policy, self.rule
        if policy.tree is None:
            raise rule.refuse(_IN_RISK_TERM)
        if not all(u in points for u in rule.inputs):
            raise rule.refuse("and a risk term can hold it only if it sees a single Uncertain.")
        count = len(points[rule.inputs[0]])
        require_room(
            _TERMS_A_DECISION * count * self.size, f"`{rule.title}` in {count:,} scenarios"
        )
        places = policy.tree.places(np.hstack([points[u] for u in rule.inputs]))
        if (places < 0).any():
            raise rule.refuse(
                "and this row is over scenarios for which it has no decision. Use one set of "
                "scenarios throughout, as in rx.solve(problem, over=...)."
            )
        return sources.rows(rule.variable(policy, "later", policy.tree.size)).take(places)


@dataclass(frozen=True, eq=False)
class Exact(Policy):
    """The entries `later` see something, and the others are decided beforehand.

    `points` lists the scenarios of each input, and is None over infinite sets. `centered` says that
    the centres are among the scenarios, for the sake of a nominal value. With `apart`, the listed
    scenarios get no variables, and are solved one by one.
    """

    size: int
    later: np.ndarray
    seen: sp.csr_array
    centers: list[np.ndarray]
    points: list[np.ndarray] | None
    centered: bool
    apart: bool = False

    @staticmethod
    def over(rule: Rule, sets: list[list[UncertaintySet]], centered: bool) -> Exact:
        seen = sp.csr_array(sp.hstack(rule.seen))
        seen.sort_indices()
        later = np.flatnonzero(np.diff(seen.indptr))
        seen, two_stages = seen[later], seen.nnz == len(later) * seen.shape[1]
        lists = [[given._finite_points() for given in used] for used in sets]
        if any(points is None for listed in lists for points in listed):
            _require_polyhedral(rule, sets, two_stages)
            return Exact(rule.size, later, seen, [used[0]._center for used in sets], None, centered)
        centers = [used[0]._center for used in sets]
        centered = centered and two_stages and not rule.attributes
        points = [
            np.unique(np.vstack([*listed, *[center] * centered]), axis=0)  # type: ignore[list-item]
            for listed, center in zip(lists, centers, strict=True)
        ]
        if (count := math.prod(map(len, points))) > _MOST_SCENARIOS:
            raise rule.refuse(
                f"and its Uncertains vary independently, which makes {count:,} scenarios. Put "
                "them into one Uncertain, with a row for each joint scenario."
            )
        return Exact(rule.size, later, seen, centers, points, centered)

    def _identity(self) -> Iterable[Any]:
        return self.points or []

    @property
    def has_two_stages(self) -> bool:
        return self.seen.nnz == math.prod(self.seen.shape)

    @cached_property
    def tree(self) -> Tree | None:
        if self.points is None or not len(self.later):
            return None
        return Tree(np.hstack(combinations(self.points)), self.seen)

    @cached_property
    def _first(self) -> np.ndarray:
        return np.setdiff1d(np.arange(self.size), self.later)

    def _with(self, rule: Rule, later: cp.Expression | None) -> cp.Expression:
        """The whole rule, given its entries that see something."""
        if later is not None and not len(self._first):
            return later
        first = rule.variable(self, "first", len(self._first))
        if later is None:
            return first
        spread = [cp.Constant(picker(at, self.size).T) for at in (self._first, self.later)]
        return spread[0] @ first + spread[1] @ later

    def expression(self, rule: Rule, policies: Any) -> cp.Expression:
        return self._with(rule, Decision(rule, self, policies) if len(self.later) else None)

    def center(self, rule: Rule) -> cp.Variable:
        """Where the second stage is kept apart, its response at the centre."""
        return rule.variable(self, "center", len(self.later))

    def at_center(self, rule: Rule, sets: Sets) -> cp.Expression:
        if not len(self.later):
            return self._with(rule, None)
        if self.tree is None:
            return self._with(rule, self.center(rule))
        [places] = self.tree.places(np.hstack([sets[u]._center for u in rule.inputs])[None])
        if (places < 0).any():
            raise rule.refuse(
                "and the centre is not one of its scenarios, so it has no nominal value. Use "
                "rx.expectation over rx.Empirical. If the rule is continuous and has no mask, "
                "rx.solve also takes the nominal value."
            )
        return self._with(rule, rule.variable(self, "later", self.tree.size)[places])

    def nominal(self, rule: Rule) -> tuple[np.ndarray, np.ndarray]:
        """The joint centre, and the solved decision there, of a rule that has a nominal value."""
        center = np.hstack(self.centers)
        if self.tree is None:
            return center, rule.require_solved().values["center"]
        return center, self.look_up(rule, [center[None]])[0]

    def decide(self, rule: Rule, points: list[np.ndarray]) -> np.ndarray:
        solved = rule.require_solved()
        if not len(self.later):
            later = np.zeros((len(points[0]), 0))
        elif solved.response is None:
            later = self.look_up(rule, points)
        else:
            later, feasible = solved.response.decide(points)
            _report_infeasible(rule, feasible)
            later = np.where(feasible[:, None], later, np.nan)
        return self._joined(solved.values, later)

    def _joined(self, values: Values, later: np.ndarray) -> np.ndarray:
        whole = np.zeros((len(later), self.size))
        whole[:, self._first], whole[:, self.later] = values.get("first", 0.0), later
        return whole

    def look_up(self, rule: Rule, points: list[np.ndarray], lenient: bool = False) -> np.ndarray:
        """The decisions of the tree. With `lenient`, the centre alone gets their mean."""
        values, joint = rule.require_solved().values, np.hstack(points)
        if "later" not in values or self.tree is None:
            raise DataError(f"`{rule.title}` has no second stage: solve the model with rx.solve.")
        places = self.tree.places(joint)
        if (places >= 0).all():
            return values["later"][places]
        if lenient and np.array_equal(joint, np.hstack(self.centers)[None]):
            return self._mean(values)[None]
        raise DataError(
            f"`{rule.title}` has decisions for its own scenarios only, and "
            f"{(places < 0).any(axis=1).sum()} of {len(joint)} observations are not among them. "
            "An exact rule can answer others once rx.solve has solved a model of two stages, in "
            'which only the objective holds risk terms of it. Otherwise use rule="affine".'
        )

    def _mean(self, values: Values) -> np.ndarray:
        if "later" not in values or self.tree is None:
            return values.get("center", np.zeros(len(self.later)))
        counts = np.diff(self.tree.starts, append=self.tree.size)
        return np.add.reduceat(values["later"], self.tree.starts) / counts

    def usual(self, values: Values) -> np.ndarray:
        return self._joined(values, self._mean(values)[None])[0]


class Tree:
    """The scenario tree that a mask makes of a finite set.

    It numbers the decisions: one for each entry of a rule, and each history that it can see.
    """

    def __init__(self, points: np.ndarray, seen: sp.csr_array) -> None:
        self._slack = _SAME * np.abs(points).max(axis=0)
        self._levels = [
            _levels(column, slack) for column, slack in zip(points.T, self._slack, strict=True)
        ]
        codes = self._codes(points)
        self._visible, self._stage = distinct_rows(seen)
        self._nodes = [
            {row.tobytes(): i for i, row in enumerate(np.unique(codes[:, entries], axis=0))}
            for entries in self._visible
        ]
        counts = np.array([len(nodes) for nodes in self._nodes])[self._stage]
        self.starts, self.size = np.cumsum(counts) - counts, int(counts.sum())

    def _codes(self, points: np.ndarray) -> np.ndarray:
        """Each value's place among the levels of its entry, or -1."""
        codes = np.zeros(points.shape, dtype=np.int64)
        for j, (low, high) in enumerate(self._levels):
            place = np.searchsorted(low - self._slack[j], points[:, j], side="right") - 1
            codes[:, j] = np.where(points[:, j] <= high[place] + self._slack[j], place, -1)
        return codes

    def places(self, points: np.ndarray) -> np.ndarray:
        """For each point and entry, its decision's number; -1 where the point leaves the tree."""
        codes = self._codes(points)
        by_stage = [
            [nodes.get(row.tobytes(), -1) for row in codes[:, entries]]
            for entries, nodes in zip(self._visible, self._nodes, strict=True)
        ]
        node = np.array(by_stage).T[:, self._stage]
        return np.where(node < 0, -1, self.starts + node)


def _levels(values: np.ndarray, slack: float) -> tuple[np.ndarray, np.ndarray]:
    """The least and the largest value of each run of values that count as the same."""
    ordered = np.unique(values)
    gaps = np.diff(ordered) > slack
    return ordered[np.append(True, gaps)], ordered[np.append(gaps, True)]


def _require_polyhedral(rule: Rule, sets: list[list[UncertaintySet]], two_stages: bool) -> None:
    for uncertain, (first, *others) in zip(rule.inputs, sets, strict=True):
        if any(other is not first for other in others):
            raise rule.refuse(
                f"but its rows are over different sets of `{uncertain.name()}`. Use one set for "
                'them all, or rule="affine".'
            )
        if not first._is_polyhedral:
            raise rule.refuse(
                f"which needs a finite or a bounded polyhedral set, and `{uncertain.name()}` lies "
                f'in {first._title()}. Use rule="split" or "affine", or a polyhedral norm: 1, inf, '
                "DNorm or BudgetNorm."
            )
    if not two_stages:
        raise rule.refuse(
            "which over a polyhedral set has two stages: each entry must see everything or "
            'nothing. With this mask use rule="split" or "affine", or rx.Scenarios.'
        )
    if rule.attributes:
        raise rule.refuse(
            "and can be integer only over a finite set. Use rx.Scenarios, or decide the integers "
            "beforehand, as a cp.Variable."
        )


def _report_infeasible(rule: Rule, feasible: np.ndarray) -> None:
    if len(feasible) == 1 and not feasible[0]:
        raise NoResponse(
            f"No value of `{rule.title}` meets the constraints there, given the first stage."
        )
    if not feasible.all():
        warn(
            f"In {(~feasible).sum()} of {len(feasible)} observations no value of `{rule.title}` "
            "meets the constraints, given the first stage. Those decisions are NaN."
        )
