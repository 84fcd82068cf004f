"""Proving that no scenario of a polyhedral set is worse than those found, or finding one that is.

That is hard in general, and each of four arguments is quick on models where the others take hours.
Which one suits a model cannot be told beforehand, so they take turns, for ever longer.
"""

from __future__ import annotations

import heapq
import itertools
import math
import time
from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass, field
from functools import cached_property, partial

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from rocvx.algebra.rows import compress
from rocvx.cone.lp import LinearProgram
from rocvx.cone.outcome import SolveError
from rocvx.solving.methods.rounds import OutOfTime
from rocvx.solving.two_stage.recourse import GAP, Local, Recourse
from rocvx.solving.two_stage.regions import Moves, Region, joint_vertices

_FIRST_TURN = 0.05  # seconds
_FAVOUR = 4  # how much longer the turns are of the favourite argument
_MOST_VERTICES = 50_000  # each takes a solve of the second stage
_BATCH = 100  # vertices between two looks at the clock
_MOST_RULE_TERMS = 2_000_000  # of a rule's LP
_RULE_SECONDS = 1e-5  # for each term of a rule's LP: in a shorter turn it is not worth building
_LARGE_RULE = 50_000  # terms, from which the interior-point method is the faster
_PENALTY = 100  # on a rule's broken rows, against the sum of its scaled costs
_MOST_ROWS = 10  # of those that a rule breaks: each one's worst scenario starts an ascent
_TIE_BREAK = 1e-3  # of a step's share: among steps that are all whole or none, split on a whole one
_MOST_WEIGHT = 1000  # of the scaled cost against a scaled row, in the total of what is broken
_WHOLE = 1e-9  # how far a binary may be from 0 or 1; it multiplies the bounds on the prices
_HUGE = 1e200  # for an infinite cost, which a share of zero may multiply


@dataclass(eq=False)
class Claim:
    """That all over the `regions`, one for each input, the cost less the `fee` is at most `limit`.

    It is `value`, the worst found so far, plus `slack`. `origin` is a member that has a response.
    `climb` takes members to local maxima.

    Attributes
    ----------
    bound : float
        What is proved so far. If it is finite, every scenario has a response.
    worse : ndarray
        Members that break the claim, the worst first.
    turn_ends, deadline : float
        When the present argument must let the next one work, and when all must stop.
    """

    recourse: Recourse
    origin: np.ndarray
    regions: list[Region]
    value: float
    slack: float
    climb: Callable[[np.ndarray], np.ndarray]
    fee: Callable[[np.ndarray], np.ndarray | float] = lambda points: 0.0
    bound: float = math.inf
    worse: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))
    turn_ends: float = math.inf
    deadline: float = math.inf

    @property
    def limit(self) -> float:
        return self.value + self.slack

    @property
    def is_settled(self) -> bool:
        return self.bound <= self.limit or bool(len(self.worse))

    @property
    def is_exact(self) -> bool:
        """Whether `moves` are the regions themselves, and not larger."""
        return all(isinstance(region, Moves) for region in self.regions)

    @cached_property
    def moves(self) -> Moves:
        return Moves.joint([region.enclosing for region in self.regions])

    @cached_property
    def local(self) -> Local:
        return self.recourse.about(self.origin)

    def values(self, points: np.ndarray) -> np.ndarray:
        return self.recourse.costs(points, self.deadline) - self.fee(points)

    def test(self, members: np.ndarray) -> float:
        """Keep those that break the claim, and give the largest value."""
        values = self.values(members)
        if (count := (values > self.limit).sum()) and not len(self.worse):
            self.worse = members[np.argsort(-values)[:count]]
        return float(values.max())

    def prove(self, bound: float) -> None:
        self.bound = min(self.bound, bound)

    def pause(self, needed: float = 0.0) -> Iterator[None]:
        """Let the others have their turns, until one of this argument has the seconds `needed`."""
        while time.monotonic() + needed >= self.turn_ends:
            yield

    def run(self, program: LinearProgram) -> Generator[None, None, str]:
        """Solve it over as many turns as it takes, and give its status."""
        while (status := program.run(self.turn_ends)) == cp.USER_LIMIT:
            yield
        return status


def by_vertices(claim: Claim) -> Iterator[None]:
    """The cost is convex, so a vertex is worst."""
    if (points := joint_vertices(claim.regions, _MOST_VERTICES)) is None:
        return
    largest = -math.inf
    for start in range(0, len(points), _BATCH):
        largest = max(largest, claim.test(points[start : start + _BATCH]))
        if len(claim.worse) and len(points) > start + _BATCH:
            return
        if len(points) > start + _BATCH:
            yield from claim.pause()
    claim.prove(largest)


def by_convexity(claim: Claim) -> Iterator[None]:
    """A tree of partial choices in a budget set.

    With k steps left to take from a point, any k of them end at the mean of the k points that take
    one of them k times. So the mean of the k largest costs at such points bounds them all.
    """
    moves = claim.moves
    if not claim.is_exact or len(moves.gammas) > 1 or moves.is_box:
        return
    steps, part = moves.steps.toarray(), moves.gammas[0] % 1

    def visit(point: np.ndarray, left: float, free: np.ndarray, caps: np.ndarray) -> Iterator[None]:
        """The steps `free` may yet be taken, each in full or only by the fraction of Γ."""
        yield from claim.pause()
        if left <= 1 or not (caps == 1).any():
            claim.test(np.vstack([point, point + (left if left <= 1 else part) * steps[free]]))
            return
        here = claim.test(point[None])
        gains = (claim.values(point + left * steps[free]).clip(max=_HUGE) - min(here, _HUGE)).clip(
            0
        )
        order = np.argsort(-gains)
        free, caps, gains = free[order], caps[order], gains[order]
        for at in [*np.flatnonzero(caps == 1), None]:
            bound = here + _best_gains(gains, caps, left) / left
            if bound <= claim.limit or len(claim.worse):
                return
            if left == moves.gammas[0] and bound < _HUGE / left / 2:
                claim.prove(bound)
            if at is None:
                break
            caps[at] = part
            paired = gains[at] + gains + _best_gains(gains, caps, left - 2)
            after = np.where((here + paired / left > claim.limit) & (left >= 2), caps, part)
            kept = (after > 0) & (moves.axis[free] != moves.axis[free[at]])
            yield from visit(point + steps[free[at]], left - 1, free[kept], after[kept])
        yield from visit(point, left, free[caps > 0], caps[caps > 0])

    yield from visit(moves.center, moves.gammas[0], np.arange(len(steps)), np.ones(len(steps)))
    if not len(claim.worse):
        claim.prove(claim.limit)


def _best_gains(gains: np.ndarray, caps: np.ndarray, total: float) -> float:
    """The largest z @ gains for z ≤ caps with a sum up to `total`. The gains must fall."""
    return float(gains @ np.clip(total - (np.cumsum(caps) - caps), 0.0, caps))


def by_rule(claim: Claim) -> Iterator[None]:
    """A rule with a slope for each step is a response, so its worst cost bounds the best one's.

    At first an entry reacts only to the steps in its own rows, and then to ever more distant ones.
    Where the rule is not the best response, the set is split on the axis that it is least sure of.
    """
    local, moves = claim.local, claim.moves
    effects = _effects(local, moves.steps, moves.fees)
    if claim.is_exact and claim.test(moves.center[None]) > claim.limit:
        return
    links, pattern, bound = abs(local.W[1:]), None, math.inf
    for reach, wider in enumerate(neighbourhoods(links, effects[1:])):
        terms = np.diff(sp.csc_array(local.W).indptr) @ np.diff(wider.indptr)
        if terms > _MOST_RULE_TERMS:
            break
        yield from claim.pause(_RULE_SECONDS * terms)
        pattern, taken, caps = wider, np.zeros(len(moves.axis)), np.ones(len(moves.axis))
        bound, doubts = yield from _rule_bound(claim, effects, pattern, taken, caps)
        claim.prove(bound)
        if claim.is_settled:
            return
        if reach and bound < math.inf:
            break
    if pattern is not None:
        yield from _by_splitting(claim, effects, pattern, bound, doubts)


def _by_splitting(
    claim: Claim, effects: sp.csr_array, pattern: sp.csr_array, bound: float, doubts: np.ndarray
) -> Iterator[None]:
    """Branch and bound on the steps, from a rule's `bound` and `doubts` over the whole set."""
    moves = claim.moves
    parts = np.where(np.isfinite(moves.gammas), moves.gammas, 0.0) % 1
    can_split = claim.is_exact and len(moves.axis) and moves.gammas.min() >= 1
    if not can_split or (parts.any() and len(parts) > 1):
        return
    count = itertools.count()
    waiting = [(-bound, next(count), np.zeros(len(moves.axis)), np.ones(len(moves.axis)), doubts)]
    while waiting and not claim.is_settled:
        claim.prove(-waiting[0][0])
        above, _, taken, caps, doubts = heapq.heappop(waiting)
        same = moves.axis == moves.axis[np.where(caps == 1, doubts, -1.0).argmax()]
        children = [(taken, np.where(same, parts[moves.block], caps))]
        children += [
            (taken + (np.arange(len(same)) == step), caps * ~same) for step in np.flatnonzero(same)
        ]
        for taken, caps in children:
            left = moves.gammas - np.bincount(moves.block, taken, len(parts))
            caps = np.minimum(caps, left[moves.block])
            if (caps == 1).any():
                yield from claim.pause()
                bound, doubts = yield from _rule_bound(claim, effects, pattern, taken, caps)
                if bound > claim.limit:
                    heapq.heappush(waiting, (max(-bound, above), next(count), taken, caps, doubts))
            else:  # a vertex has at most one step in part
                z = np.vstack([taken, taken + np.diag(caps)[caps > 0]])
                claim.test(moves.center + z @ moves.steps)
    if not claim.is_settled:
        claim.prove(claim.limit)


def neighbourhoods(links: sp.csr_array, effects: sp.sparray) -> Iterator[sp.csr_array]:
    """Marks, for each column of `links`, the steps in its own rows; then those one row further."""
    marks, before = sp.csr_array(links.T @ abs(effects)), -1
    while marks.nnz > before:
        marks.data[:], before = 1.0, marks.nnz
        yield marks
        rows = links @ marks
        if np.diff(links.indptr) @ np.diff(rows.indptr) > 10 * _MOST_RULE_TERMS:
            return
        marks = sp.csr_array(links.T @ rows)


def _effects(local: Local, steps: sp.csr_array, fees: np.ndarray) -> sp.csr_array:
    """What each step, in a column, adds to each row."""
    paid = sp.eye_array(len(local.h), 1) @ sp.csr_array(fees[None] / local.cost_unit)
    return sp.csr_array(local.H @ steps.T - paid)


def _rule_bound(
    claim: Claim, effects: sp.csr_array, pattern: sp.csr_array, taken: np.ndarray, caps: np.ndarray
) -> Generator[None, None, tuple[float, np.ndarray]]:
    """The least worst cost of a rule with slopes at `pattern`, and its doubt about each step.

    The steps marked in `taken` are made, and the others go up to their `caps`. A row's worst case
    over them is Σ Γ·λ + Σ cap·μ, where λ of its block and μ of its axis cover each step's slope.
    """
    local, moves, size = claim.local, claim.moves, len(taken)
    height, width = local.W.shape
    left = moves.gammas - np.bincount(moves.block, taken, len(moves.gammas))
    column, step = pattern.nonzero()
    column, step = column[caps[step] > 0], step[caps[step] > 0]
    slopes = sp.coo_array(sp.csc_array(local.W)[:, column])
    given = sp.coo_array(effects.multiply(caps > 0))
    given.eliminate_zeros()
    codes = [
        slopes.row.astype(np.int64) * size + step[slopes.col],
        given.row.astype(np.int64) * size + given.col,
    ]
    pairs, place = compress(np.concatenate(codes))
    row, step = np.divmod(pairs, max(size, 1))
    is_equality, count = local.equal[row], len(pairs)

    def multipliers(kept: np.ndarray, kind: np.ndarray, weight: np.ndarray) -> sp.sparray:
        """A column for each row and `kind` among the `kept` pairs."""
        at = np.flatnonzero(kept)
        code = row[at] * (kind.max(initial=0) + 1) + kind[at]
        _, first, which = np.unique(code, return_index=True, return_inverse=True)
        values = np.append(weight[at[first]], -np.ones(len(at)))
        places = np.append(row[at[first]], height + at), np.append(np.arange(len(first)), which)
        return sp.coo_array((values, places), (height + count, len(first)))

    block = moves.block[step]
    crowded = np.bincount(code := row * len(left) + block, caps[step])[code] > left[block]
    # One column bounds the cost, and one lets the other rows be broken, to show which are.
    top, broken = np.arange(height + count) == 0, np.append(~local.equal, np.zeros(count, bool))
    on_slopes = sp.coo_array((slopes.data, (place[: slopes.nnz], slopes.col)), (count, len(column)))
    A = sp.hstack(
        [
            sp.block_diag([local.W, on_slopes]),
            sp.coo_array(-1.0 * np.column_stack([top, broken & ~top])),
            multipliers(~is_equality, moves.axis[step], caps[step]),
            multipliers(~is_equality & crowded, block, left[block]),
        ]
    )
    h = local.h + local.H @ (moves.center - claim.origin) + effects @ taken
    b = -np.append(h, np.bincount(place[slopes.nnz :], given.data, count))
    costs, free = np.zeros(A.shape[1]), width + len(column) + 1
    costs[free - 1 : free + 1] = 1.0, _PENALTY * (1 + abs(local.W[[0]]).sum())
    program = LinearProgram(
        costs,
        A,
        (np.where(np.append(local.equal, is_equality), b, -np.inf), b),
        (np.where(np.arange(len(costs)) < free, -np.inf, 0.0), np.inf),
        solver="ipm" if A.nnz > _LARGE_RULE else "simplex",
        primal_feasibility_tolerance=claim.recourse.tolerance / 100,
    )
    if (yield from claim.run(program)) != cp.OPTIMAL:
        return math.inf, np.ones(size)
    is_safe, weights = program.x[free] <= claim.recourse.tolerance / 10, -program.row_duals
    bound = local.cost + local.cost_unit * program.value if is_safe else math.inf
    if bound <= claim.limit:
        return bound, np.ones(size)
    # The multipliers of a row's slopes are the scenario in which the rule serves it worst.
    shares = sp.csr_array((weights[height:] * ~is_equality, (row, step)), (height, size))
    heavy = np.where(np.diff(shares.indptr) * ~local.equal > 0, weights[:height], 0.0)
    rows = np.zeros(1, dtype=np.int64) if is_safe else np.argsort(-heavy)[:_MOST_ROWS]
    rows = rows[heavy[rows] > GAP]
    z = (shares[rows].toarray() / heavy[rows, None]).clip(0, caps)
    if len(z) and claim.is_exact:
        claim.test(claim.climb(moves.center + (taken + z) @ moves.steps))
    return bound, (np.minimum(z, 1 - z) + _TIE_BREAK * z).sum(axis=0)


def by_integers(claim: Claim) -> Iterator[None]:
    """Maximize the dual of the second stage over its prices and over the vertices together.

    Binary variables state the product of the two, which takes bounds on the prices. Where the cost
    has finite slopes, those serve. Otherwise it is the dual of the least total by which a response
    breaks the rows and the claim, whose prices lie between -1 and 1. No bound is ever guessed.
    """
    local, recourse = claim.local, claim.recourse
    slopes = recourse.slopes(claim.deadline).cost.reshape(2, -1) / local.cost_unit
    has_slopes, h = bool(np.isfinite(slopes).all()), local.h.copy()
    reach = np.where(local.is_bound | has_slopes, np.inf, 1.0)
    prices = np.array([np.where(local.equal, -reach, 0.0), reach])
    if has_slopes:
        prices[:, 0] = 1.0
        goal, noise = (claim.limit - local.cost) / local.cost_unit, claim.slack / local.cost_unit
    else:
        # A cost that is off by the allowance weighs as much as a row that is off by GAP.
        allowance = recourse.allowance(recourse.scores(claim.origin[None]).prices)[0]
        prices[1, 0] = GAP * local.cost_unit / max(allowance, GAP * local.cost_unit / _MOST_WEIGHT)
        h[0], goal, noise = (local.cost - claim.limit) / local.cost_unit, GAP, recourse.tolerance

    def effects(
        part: slice, steps: sp.csr_array, fees: np.ndarray
    ) -> tuple[sp.csr_array, np.ndarray, np.ndarray]:
        gains = sp.csr_array(_effects(local._replace(H=local.H[:, part]), steps, fees).T)
        if has_slopes:
            ends, matrix, paid = (-slopes[1, part], slopes[0, part]), steps, fees / local.cost_unit
        else:
            ends, matrix, paid = tuple(np.where(local.is_bound, 0.0, prices)), gains, 0 * fees
        rises, falls = matrix.maximum(0), matrix.minimum(0)
        least, most = rises @ ends[0] + falls @ ends[1], rises @ ends[1] + falls @ ends[0]
        return gains, least - paid, most - paid

    ends = np.cumsum([0, *(len(region.enclosing.center) for region in claim.regions)])
    choices = [
        region.choice(partial(effects, slice(*ends[place : place + 2])))
        for place, region in enumerate(claim.regions)
    ]
    h += local.H @ (np.concatenate([choice.start for choice in choices]) - claim.origin)
    on_prices = sp.vstack([choice.on_prices for choice in choices])
    on_columns = sp.block_diag([choice.on_columns for choice in choices])
    program = LinearProgram(
        -np.concatenate([h, *(choice.gain for choice in choices)]),
        sp.block_array([[local.W.T, None], [on_prices, on_columns]]),
        tuple(np.hstack([np.zeros((2, local.W.shape[1])), *(choice.rows for choice in choices)])),
        tuple(np.hstack([prices, *(choice.columns for choice in choices)])),
        np.concatenate([np.zeros(len(h), dtype=bool), *(choice.integer for choice in choices)]),
        mip_feasibility_tolerance=_WHOLE,
        mip_abs_gap=noise / 10,
        mip_rel_gap=0.0 if has_slopes else 0.5,
    )
    splits = np.cumsum([len(h), *(len(choice.gain) for choice in choices)])[:-1]
    while True:
        status = program.run(claim.turn_ends)
        if status not in (cp.OPTIMAL, cp.USER_LIMIT):
            return
        if status == cp.OPTIMAL:
            least = program.bound if program.is_mixed_integer else program.value
        elif program.is_mixed_integer and program.has_point:
            least = program.bound
        else:
            yield
            continue
        bound = math.inf if least is None else -least
        if bound > goal:
            parts = zip(choices, np.split(program.x, splits)[1:], strict=True)
            point = np.concatenate([choice.point(columns) for choice, columns in parts])
            claim.test(claim.climb(point[None]))
        if has_slopes:
            claim.prove(local.cost + local.cost_unit * bound)
        # Beyond the goal by the solver's error alone, no scenario has borne the excess out.
        if bound <= goal + (status == cp.OPTIMAL) * noise and not len(claim.worse):
            claim.prove(claim.limit)
        if status == cp.OPTIMAL or claim.is_settled:
            return
        yield


ARGUMENTS = by_vertices, by_convexity, by_rule, by_integers
"""Each works on a claim and yields when its turn is over. It returns when it can do no more."""


class Prover:
    """Settles claims about one model, and favours the argument that has proved the hardest."""

    def __init__(self) -> None:
        self._credit = dict.fromkeys(ARGUMENTS, 0.0)  # the seconds that its proofs have taken
        self._seconds = _FIRST_TURN

    def settle(self, claim: Claim, deadline: float) -> None:
        """Until the claim is proved or broken, or the deadline has come."""
        order = sorted(ARGUMENTS, key=lambda argument: -self._credit[argument])
        favourite = order[0] if self._credit[order[0]] else None
        running, seconds = {argument: argument(claim) for argument in order}, self._seconds
        spent, claim.deadline = dict.fromkeys(running, 0.0), deadline
        while running:
            for argument, steps in list(running.items()):
                start, factor = time.monotonic(), _FAVOUR if argument is favourite else 1
                if start >= deadline:
                    return
                turn = factor * seconds if len(running) > 1 else math.inf
                claim.turn_ends = min(start + turn, deadline)
                try:
                    next(steps)
                except StopIteration:
                    del running[argument]
                except OutOfTime:
                    return
                spent[argument] += time.monotonic() - start
                if claim.is_settled:
                    if not len(claim.worse):
                        self._credit[argument] += spent[argument]
                        self._seconds = max(spent[argument], self._seconds / 2, _FIRST_TURN)
                    return
            seconds *= 2
        raise SolveError("HiGHS could not settle which scenario is worst for the second stage.")
