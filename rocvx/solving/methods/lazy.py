"""A lazy counterpart: the master holds only what a solution has shown to be needed.

Each group of rows has a `Portion` of its counterpart there. The one in this file gives a row its
whole counterpart, cone and all, only once the row is broken.
"""

from __future__ import annotations

from collections.abc import Callable

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from rocvx._cvxpy.trees import find
from rocvx.algebra.rows import Rows
from rocvx.algebra.sources import Sources
from rocvx.cone.outcome import Outcome
from rocvx.cone.settings import Settings
from rocvx.counterpart.model import Group, Model
from rocvx.counterpart.parts import Expansion, Linear, is_box
from rocvx.expressions.deferred import Sets
from rocvx.solving.master import Master
from rocvx.solving.methods.observations import ObservationsInDoubt
from rocvx.solving.methods.rounds import (
    PATIENCE,
    TRIAL_SHARE,
    GiveUp,
    Portion,
    Rounds,
    with_worst_objective,
)

# Costs are in nonzeros given to a solver, which take it about 3 microseconds each, or more.
_ROUND = 3_000  # building and compiling a master of any size takes as long as this many
_COEFFICIENT = 3  # a term of a coefficient brings variables, rows or cones, and costs this many
_AFFORDABLE = 5_000_000  # a counterpart beyond this takes minutes, and is no fallback
_INTEGER_GAIN = 10  # each round is a whole branch and bound, so its rows must be this much smaller
_GROWTH = 1.2  # a solver's time grows with at least this power of the nonzeros
_LEAST_ROUNDS = 3  # the nominal one, the rows that bind there, and those that are broken then
_LEAST_BATCH = 20  # rows; fewer would make more rounds, each of which costs about as much
_FIRST_ROOM = 1 / 8  # of the whole counterpart's terms: for the first master's pieces at the centre
_LATER_ROOM = 1 / 16  # of the terms of the pieces that are whole: the same, for a later master
_SHORT = 8  # terms; rows as short as bounds cost little, and keep the master bounded
_BINDING = 1e-6  # of a row's size: a smaller slack at the centre counts as none
_NEAR = 5e-3  # of a row's size: a row with less slack than this is likely to be broken next


class BrokenRows(Portion):
    """The pieces that have been broken, each with its whole counterpart.

    The first master has the pieces at the centres of the sets. Later ones keep there only those
    nearest to binding, as many as cost little beside the whole ones.
    """

    def __init__(self, model: Model, group: Group, expansion: Expansion) -> None:
        self._group, self._expansion, self._sources = group, expansion, model.symbols.sources
        self._is_integer, self._is_first = model.is_mixed_integer, True
        base, sets = expansion.base, expansion.sets
        if not group.is_objective:
            base += expansion.outer.take(expansion.owner)
        self._pieces = _of_pieces(sets, base, expansion.linear)
        moves = (
            coefficients.dot(sets[uncertain]._center).collect(pieces, base.size)
            for uncertain, pieces, coefficients in expansion.linear
        )
        self._nominal = Rows.total([base, *moves])
        self._nominal_terms = 1 + self._sources.lengths(self._nominal)
        self._whole_terms = self._nominal_terms + _coefficient_terms(expansion, self._sources)
        self._is_whole = np.zeros(self._nominal.size, dtype=bool)
        self.whole_terms = self._whole_terms.sum()
        self._choose_nominal(self._nominal_terms, max(_ROUND, _FIRST_ROOM * self.whole_terms))

    @staticmethod
    def of(model: Model, group: Group, expansion: Expansion, insist: bool) -> BrokenRows | None:
        """None unless the rows are linear in the uncertainty, and most of them cannot bind."""
        flat = expansion.flattened()
        if flat is None or flat.equality or not flat.linear:
            return None
        if insist:
            return BrokenRows(model, group, flat)
        if flat.base.size < 2 * _LEAST_BATCH:
            return None
        terms = np.sort(_coefficient_terms(flat, model.symbols.sources))[::-1]
        if TRIAL_SHARE * terms.sum() < _LEAST_ROUNDS * _ROUND:
            return None
        portion = BrokenRows(model, group, flat)
        if model.is_mixed_integer and terms.sum() < _INTEGER_GAIN * portion.terms:
            return None
        return portion if terms[: portion._most_binding()].sum() <= terms.sum() / 2 else None

    def _most_binding(self) -> int:
        """About as many rows can bind as they have variables at the centre."""
        dear = self._whole_terms >= self._whole_terms.mean() / 2
        rows = self._nominal.terms(dear[self._nominal.row])
        is_plain, entries = rows.key > 0, [0]
        for product, where, _ in self._sources.products(rows):
            is_plain[where] = False
            entries.append(product.mixing.shape[1])
        return len(np.unique(rows.key[is_plain])) + max(entries)

    def _choose_nominal(self, rank: np.ndarray, room: float) -> None:
        """Of the pieces that are not whole, keep at the centre the first that fit in `room`."""
        self._is_nominal = ~self._is_whole
        if not self._is_integer:  # with integers, a slack row can still decide the optimum
            order = np.argsort(np.where(self._is_whole, np.inf, rank), kind="stable")
            order = order[self._nominal_terms[order] > _SHORT]
            self._is_nominal[order[np.cumsum(self._nominal_terms[order]) > room]] = False
        whole, nominal = self._whole_terms[self._is_whole], self._nominal_terms[self._is_nominal]
        self.terms = whole.sum() + nominal.sum()

    def add_to(self, master: Master) -> None:
        program, outer = master.program, self._expansion.outer
        whole, nominal = np.flatnonzero(self._is_whole), np.flatnonzero(self._is_nominal)
        rows = Rows.stack([_some(self._pieces, whole).bound(program), self._nominal.take(nominal)])
        if self._group.is_objective:
            level = program.variables(1)
            program.nonpositive(rows - level.take(np.zeros(rows.size, dtype=np.int64)))
            master.add(self._group, outer + level)
        else:
            master.add(self._group, rows, self._expansion.owner[np.append(whole, nominal)])

    @np.errstate(invalid="ignore")
    def grow(self, values: np.ndarray) -> bool:
        """There is no tolerance: a piece that is left out must hold exactly."""
        worst, nominal = self._pieces.worst_pieces(values)[0], self._nominal.evaluate(values)
        constant = self._nominal.constants
        if self._group.is_objective:
            held = np.where(self._is_whole, worst, np.where(self._is_nominal, nominal, -np.inf))
            worst, nominal, constant = np.array([worst, nominal, constant]) - held.max()
        # A limit of inf gives -inf or NaN, and a set that is unbounded gives inf.
        missed = np.where(self._is_nominal, nominal.clip(min=0), 0.0)  # the solver's own error
        broken = (worst > missed) & ~self._is_whole
        if not broken.any():
            return False
        size = np.abs(constant) + np.abs(nominal - constant) + np.abs(worst - nominal)
        size += np.finfo(float).tiny
        depth = np.where(np.isposinf(worst), 1.0, np.nan_to_num(worst / size, nan=-1.0))
        new = self._is_first & self._is_nominal & (nominal >= -_BINDING * size)
        # Nothing holds a rule's slopes in the first master, so what they break there means little.
        if not (new & broken).any():
            new = self._batch(np.where(broken | (depth > -_NEAR), depth + broken, -np.inf))
        self._is_whole, self._is_first = self._is_whole | new & (worst > -np.inf), False
        room = max(_ROUND, _LATER_ROOM * self._whole_terms[self._is_whole].sum())
        self._choose_nominal(np.nan_to_num(-nominal / size, nan=1.0), room)
        return True

    def widen(self) -> bool:
        """First every piece at the centre, and then ever more of them whole."""
        if self._is_whole.all():
            return False
        if (self._is_whole | self._is_nominal).all():
            self._is_whole |= self._batch(np.random.default_rng(0).random(len(self._is_whole)))
        self._choose_nominal(self._nominal_terms, np.inf)
        return True

    def _batch(self, priority: np.ndarray) -> np.ndarray:
        """The first pieces by priority. The master grows by a share, so the rounds are few."""
        priority = np.where(self._is_whole, -np.inf, priority)
        held = self._whole_terms[self._is_whole].sum() / self._whole_terms.max()
        count = max(_LEAST_BATCH, held / 2)
        chosen = np.zeros(len(priority), dtype=bool)
        chosen[np.argsort(-priority, kind="stable")[: int(count)]] = True
        return chosen & (priority > -np.inf)


def _of_pieces(sets: Sets, base: Rows, linear: list[Linear]) -> Expansion:
    """Each piece as a row of its own."""
    return Expansion(sets, False, Rows.zeros(base.size), np.arange(base.size), base, linear)


def _some(pieces: Expansion, chosen: np.ndarray) -> Expansion:
    """Those at some rising positions."""
    linear = [
        Linear(uncertain, np.searchsorted(chosen, at[kept]), coefficients.only(kept))
        for uncertain, at, coefficients in pieces.linear
        if (kept := np.isin(at, chosen)).any()
    ]
    return _of_pieces(pieces.sets, pieces.base.take(chosen), linear)


def _terms(expansion: Expansion, sources: Sources) -> float:
    """Without any curved terms, whose size is not known before they are built."""
    certain = sources.lengths(expansion.outer).sum() + sources.lengths(expansion.base).sum()
    return certain + _coefficient_terms(expansion, sources).sum()


def _certain_terms(item: cp.Constraint | cp.Minimize | cp.Maximize) -> int:
    numbers = (constant.value for constant in find(item, cp.Constant))
    nonzeros = sum(v.nnz if sp.issparse(v) else np.count_nonzero(v) for v in numbers)
    return item.args[0].size + nonzeros


def _coefficient_terms(expansion: Expansion, sources: Sources) -> np.ndarray:
    """For each piece, what its worst case costs beyond its value at the centre."""
    total = np.zeros(expansion.base.size)
    for uncertain, pieces, coefficients in expansion.linear:
        # The worst case of a number is a number; over a box, that of one term is one term more.
        lengths = sources.lengths(coefficients.y) * coefficients.y.any_term(coefficients.y.key > 0)
        is_cheap = (lengths == 1) & is_box(expansion.sets[uncertain])
        total[pieces] += coefficients.sum(lengths * np.where(is_cheap, 0, _COEFFICIENT))
    return total


PORTIONS: tuple[Callable[[Model, Group, Expansion, bool], Portion | None], ...] = (
    BrokenRows.of,
    ObservationsInDoubt.of,
)
"""Each gives None where it does not apply to a group; or, unless told to insist, does not pay."""


class _Lazy(Rounds):
    """Groups without a portion keep their counterpart. A trial ends once it has cost too much."""

    def __init__(self, model: Model, insist: bool) -> None:
        super().__init__(model)
        self._insist, self._spent = insist, 0.0
        self.portions: dict[Group, Portion] = {}
        for group, expansion in model.expanded():
            offered = (make(model, group, expansion, insist) for make in PORTIONS)
            if portion := next(filter(None, offered), None):
                self.portions[group] = portion
        if self.portions:
            others = [
                expansion for group, expansion in model.expanded() if group not in self.portions
            ]
            self._fixed: float = _ROUND + sum(map(_certain_terms, model.certain.values()))
            self._fixed += sum(variable.size for variable in model.variables)
            self._fixed += sum(_terms(expansion, model.symbols.sources) for expansion in others)
        # Branch and bound finds safe points on its way, but only in the whole counterpart.
        self.patience = PATIENCE if model.is_mixed_integer else None

    @property
    def pays(self) -> bool:
        """Whether the fewest rounds that can be hoped for fit into a trial."""
        if not self.portions:
            return False
        return self._share(self._terms) + (_LEAST_ROUNDS - 1) * self._share(0) <= TRIAL_SHARE

    @property
    def _terms(self) -> float:
        return sum(portion.terms for portion in self.portions.values())

    def _share(self, terms: float) -> float:
        """The size of a master whose portions have these terms, against the whole counterpart's."""
        return (self._fixed + terms) / (self._fixed + self._whole_terms)

    @property
    def _whole_terms(self) -> float:
        return sum(portion.whole_terms for portion in self.portions.values())

    def solve(self, settings: Settings) -> Outcome:
        self._spent += self._share(self._terms) ** _GROWTH
        if not self._insist and self._spent > TRIAL_SHARE:
            raise GiveUp
        self.is_relaxation = all(portion.is_relaxation for portion in self.portions.values())
        master = Master(self.model)
        for group, expansion in self.model.expanded():
            if group in self.portions:
                self.portions[group].add_to(master)
            else:
                master.add(group, expansion.bound(master.program))
        return master.solve(settings)

    def price(self, outcome: Outcome, settings: Settings) -> Outcome | None:
        if grown := self._grow():
            if all(group.is_objective for group in grown) and np.isfinite(settings.deadline):
                self.offer(with_worst_objective(self.model, outcome))
            return None
        if not outcome.optimal and self._terms < self._whole_terms < _AFFORDABLE:
            raise GiveUp  # the rows that are left out may be what would steady the solver
        return outcome

    def _grow(self) -> list[Group]:
        """The groups that lacked something at the point in the variables."""
        values = self.model.symbols.sources.values()
        return [group for group, portion in self.portions.items() if portion.grow(values)]

    def widen(self, outcome: Outcome, settings: Settings) -> bool:
        if not (outcome.unbounded or (outcome.infeasible and not self.is_relaxation)):
            raise GiveUp
        self._spent += 2 * self._share(self._terms) ** _GROWTH  # two more solves confirmed it
        widened = [portion.widen() for portion in self.portions.values()]
        return any(widened)

    def salvage(self, outcome: Outcome) -> None:
        if all(group.is_objective for group in self._grow()):
            self.offer(with_worst_objective(self.model, outcome))

    def seek_safe_point(self, settings: Settings) -> Outcome | None:
        if self._whole_terms > _AFFORDABLE:
            return None
        outcome = Master.whole(self.model).solve(settings)
        self.prove(outcome.bound)
        self.offer(outcome)
        return None if outcome.hit_limit else outcome


def solve_lazily(model: Model, settings: Settings, insist: bool = True) -> Outcome | None:
    """The outcome, or None where no group has a portion, or a trial has cost too much."""
    lazy = _Lazy(model, insist)
    return lazy.run(settings) if lazy.portions and settings.is_conic and model.variables else None


def prefers_lazy(model: Model) -> bool:
    """Whether a few small masters are likely to cost less than half the whole counterpart."""
    return _Lazy(model, insist=False).pays
