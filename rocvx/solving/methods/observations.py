"""Risk terms over many observations: a row only for each one whose piece is in doubt.

A solution for a small sample tells which piece of the loss is largest at most observations of a
larger one. Those are merged, and the ones nearest to a kink keep their rows (Portnoy and Koenker
1997). With all the observations the master is a relaxation, and it is exact once no guess is wrong.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from rocvx.algebra.program import Program
from rocvx.algebra.rows import run_starts
from rocvx.counterpart.model import Group, Model
from rocvx.counterpart.parts import Expansion
from rocvx.counterpart.risk.empirical import IN_DOUBT, Guess, OverSample
from rocvx.counterpart.risk.expansion import RiskExpansion
from rocvx.counterpart.risk.part import Risk
from rocvx.counterpart.risk.piecewise import Piecewise, at_maximum
from rocvx.solving.master import Master
from rocvx.solving.methods.rounds import Portion

_FIRST_SAMPLE = 200  # observations, at least
_PER_DECISION = 10  # observations of the first sample, for each number that settles the pieces
_LEAST_GROWTH = 8  # all the observations against the first sample; with fewer, rounds do not pay
_MOST_GROWTH = 5  # of the sample from one round to the next
_FEW_TERMS = 5_000  # a solver takes no longer over these than building a master does
_BAND = 3.0  # rows in doubt, against the usual number of wrong guesses; at 2, solutions run off
_WIDEST_BAND = 1 / 4  # of the sample: a new guess leaves no more in doubt
_CORRECTED, _WIDENED = 1.5, 3  # the growth after wrong guesses, and after a master with no solution
_GAP = 1e-10  # what wrong guesses may hide, against the mean size of a row's pieces


class ObservationsInDoubt(Portion):
    """A group whose risk terms are means of pieces, over samples or Wasserstein balls."""

    def __init__(self, group: Group, expansion: RiskExpansion, samples: list[_Sample]) -> None:
        self._group, self._expansion, self._samples = group, expansion, samples
        self.whole_terms = sum(sample.whole_terms for sample in samples)
        self._count()

    @staticmethod
    def of(model: Model, group: Group, expansion: Expansion, insist: bool) -> Portion | None:
        """None unless a loss has a choice of pieces at many observations."""
        if group.is_equality or not (group.has_risk and (rows := model.risk_parts().get(group))):
            return None
        samples = [sample for risk in rows.risks if (sample := _Sample.of(risk, insist))]
        return ObservationsInDoubt(group, rows, samples) if samples else None

    def _count(self) -> None:
        self.terms = sum(sample.terms for sample in self._samples)
        self.is_relaxation = all(sample.is_complete for sample in self._samples)

    def add_to(self, master: Master) -> None:
        guessed = {id(sample.risk): sample.guessed() for sample in self._samples}
        parts = [guessed.get(id(part), part) for part in self._expansion.nonlinear]
        master.add(self._group, replace(self._expansion, nonlinear=parts).bound(master.program))
        self._program = master.program

    def grow(self, values: np.ndarray) -> bool:
        # Where a row has slack, its thresholds are free, and so are the pieces that they imply.
        is_exact = self.is_relaxation and not self._group.is_objective
        if is_exact and (self._expansion.excess(values) <= 0).all():
            return False
        grown = [sample.grow(self._program) for sample in self._samples]
        self._count()
        return any(grown)

    def widen(self) -> bool:
        widened = [sample.widen() for sample in self._samples]
        self._count()
        return any(widened)


class _Choices:
    """Each owner's largest member at each observation, and its lead over the next."""

    def __init__(self, values: np.ndarray, owner: np.ndarray) -> None:
        self.values, numbers = values, np.arange(len(values))[:, None]
        self.largest, self.best = at_maximum(
            [values, np.broadcast_to(numbers, values.shape)], owner
        )
        [second] = at_maximum([np.where(self.best[owner] == numbers, -np.inf, values)], owner)
        self.lead = self.largest - second
        counts = (self.best[owner] == numbers).sum(axis=1)
        commonest = np.maximum.reduceat(counts, np.flatnonzero(run_starts(owner)))
        self.minority = values.shape[1] - commonest

    def hidden(self, guess: np.ndarray) -> np.ndarray:
        """By how much a guess falls short."""
        guessed = np.take_along_axis(self.values, np.maximum(guess, 0), axis=0)
        return np.where(guess == IN_DOUBT, 0.0, self.largest - guessed)


class _Sample:
    """The guess for the risk terms in one `Uncertain`.

    A guess makes two choices at each observation: the largest branch of each row, and the largest
    piece of each block. Pairs and lists here hold the one and then the other.
    """

    def __init__(self, risk: Risk, mean: OverSample, insist: bool) -> None:
        self.risk, self._mean, self._count = risk, mean, len(mean.shifts)
        loss = mean.loss
        terms, starts = loss.slopes.counts + 2, np.flatnonzero(run_starts(loss.block))
        is_pair = np.bincount(loss.block) == 2  # it takes one long row
        longest, total = np.maximum.reduceat(terms, starts), np.add.reduceat(terms, starts)
        self._block_terms = np.where(is_pair, longest, total)
        self._row_terms = np.bincount(loss.row[loss.branch], self._block_terms)
        per_observation = self._terms(Guess.none(loss, 1))
        self.whole_terms, self._few = per_observation * self._count, _FEW_TERMS / per_observation
        self._decisions = _decisions(loss)
        first = max(_FIRST_SAMPLE, _PER_DECISION * self._decisions[0].max(), int(self._few))
        self.pays = self._count >= _LEAST_GROWTH * first
        if self.pays or insist:
            first = min(first, -(-self._count // 3))
            self._order = np.random.default_rng(0).permutation(self._count)
            self._guess = Guess.none(loss, first, self._first(first))
        # How many observations to keep in doubt, and their ranks by their distance from a kink.
        self._bands: list[np.ndarray] = []
        self._ranks: list[np.ndarray] = []

    @staticmethod
    def of(risk: Risk, insist: bool) -> _Sample | None:
        mean = risk.expectation
        if not (isinstance(mean, OverSample) and mean.takes_guess and mean.loss.most_pieces > 1):
            return None
        if not insist and len(mean.shifts) < _LEAST_GROWTH * _FIRST_SAMPLE:
            return None
        sample = _Sample(risk, mean, insist)
        return sample if sample.pays or insist else None

    @property
    def is_complete(self) -> bool:
        """Whether the guess covers all the observations."""
        return self._size == self._count

    @property
    def _size(self) -> int:
        return self._guess.piece.shape[1]

    @property
    def terms(self) -> float:
        return self._terms(self._guess)

    def _terms(self, guess: Guess) -> float:
        blocks = (guess.counted(self._mean.loss) & (guess.piece == IN_DOUBT)).sum(axis=1)
        return blocks @ self._block_terms + (guess.branch == IN_DOUBT).sum(axis=1) @ self._row_terms

    def _first(self, size: int) -> np.ndarray | slice:
        return slice(None) if size == self._count else np.sort(self._order[:size])

    def guessed(self) -> Risk:
        return replace(self.risk, expectation=replace(self._mean, guess=self._guess))

    def grow(self, program: Program) -> bool:
        """Give up the wrong guesses; or where those are few, guess for a larger sample."""
        guess, loss, size = self._guess, self._mean.loss, self._size
        weights = self._mean.set._weights[guess.observations]
        branches, pieces = choices = self._choices(program, guess.observations)
        hidden = branches.hidden(guess.branch), pieces.hidden(guess.piece) * guess.counted(loss)
        block_row = loss.row[loss.branch]
        gaps = hidden[0] @ weights + np.bincount(block_row, hidden[1] @ weights)
        is_right = (gaps <= _GAP * np.bincount(block_row, np.abs(pieces.largest) @ weights)).all()
        if self.is_complete and is_right:
            return False
        wrong = [table > 0 for table in hidden]
        doubts = sum((table == IN_DOUBT).sum() for table in (guess.branch, guess.piece))
        if self.is_complete or sum(table.sum() for table in wrong) > doubts:
            self._correct(wrong, self._ranked(choices))
        else:
            steps = math.ceil(math.log(self._count / size, _MOST_GROWTH) - 1e-9)
            self._enlarge(program, round(size * (self._count / size) ** (1 / steps)))
        return True

    def _enlarge(self, program: Program, size: int) -> None:
        growth, choices = size / self._size, self._choices(program, self._first(size))
        self._guess = Guess(self._first(size), choices[0].best, choices[1].best)
        self._ranks = self._ranked(choices)
        # A solution from n observations puts about √(decisions / n) of the others on the wrong
        # side of a kink. Only those of the smaller side count, as the tail of a CVaR.
        pairs, widest = zip(self._decisions, choices, strict=True), _WIDEST_BAND * size
        wrong = [np.sqrt(decisions * choice.minority * growth) for decisions, choice in pairs]
        self._bands = [np.minimum(np.maximum(_BAND * usual, self._few), widest) for usual in wrong]
        self._doubt_bands()

    def _correct(self, wrong: list[np.ndarray], ranks: list[np.ndarray]) -> None:
        """A solution that has run far off says little, so the earlier one's nearest go first."""
        new, self._bands = [], [_CORRECTED * band for band in self._bands]
        for marks, now, earlier, band in zip(wrong, ranks, self._ranks, self._bands, strict=True):
            first = _ranks(np.where(marks, earlier, np.inf)) < band[:, None]
            near = now if marks.sum() <= band.sum() else earlier / 3
            new.append((marks & first) | (near < band[:, None] / 3))
        self._doubt(new)

    def widen(self) -> bool:
        loss, size = self._mean.loss, self._size
        if self.terms < self._terms(Guess.none(loss, size)):
            self._bands = [_WIDENED * band + 1 for band in self._bands]
            self._doubt_bands()
        elif not self.is_complete:
            size = min(_WIDENED * size, self._count)
            self._guess = Guess.none(loss, size, self._first(size))
        else:
            return False
        return True

    def _doubt_bands(self) -> None:
        pairs = zip(self._ranks, self._bands, strict=True)
        self._doubt([ranks < band[:, None] for ranks, band in pairs])

    def _doubt(self, marks: list[np.ndarray]) -> None:
        """Put these choices in doubt, as well."""
        guess, none = self._guess, Guess.none(self._mean.loss, self._size)
        branch = np.where(marks[0], none.branch, guess.branch)
        self._guess = Guess(guess.observations, branch, np.where(marks[1], none.piece, guess.piece))

    def _choices(
        self, program: Program, observations: np.ndarray | slice
    ) -> tuple[_Choices, _Choices]:
        """At the solution, with the thresholds and multipliers that the master found."""
        loss = self._guess.stated
        assert loss is not None
        values = program.values_for(loss.constant, loss.slopes.y)
        pieces = _Choices(loss.at(self._mean.shifts[observations], values), loss.block)
        branches = np.add.reduceat(pieces.largest, np.flatnonzero(run_starts(loss.branch)))
        return _Choices(branches, loss.row), pieces

    def _ranked(self, choices: tuple[_Choices, _Choices]) -> list[np.ndarray]:
        """An observation far from the centre changes sides more easily."""
        spread, loss = self._mean.spread, self._mean.loss
        shifts = self._mean.shifts[self._guess.observations]
        scales = np.divide(1.0, spread**2, np.zeros(len(spread)), where=spread > 0)
        reach = np.sqrt(1 + np.einsum("ij,ij,j->i", shifts, shifts, scales))
        counted = choices[0].best[loss.row[loss.branch]] == loss.branch[:, None]
        leads = choices[0].lead, np.where(counted, choices[1].lead, np.inf)
        return [_ranks(lead / reach) for lead in leads]


def _ranks(values: np.ndarray) -> np.ndarray:
    """The place of each value in its sorted line."""
    ranks = np.zeros(values.shape, dtype=np.int32)
    varied = np.flatnonzero(np.isfinite(values).any(axis=1))
    ranks[varied[:, None], np.argsort(values[varied], axis=1)] = np.arange(values.shape[1])
    return ranks


def _decisions(loss: Piecewise) -> tuple[np.ndarray, np.ndarray]:
    """For each row and each block, about how many numbers settle which member is largest."""
    y, constant = loss.slopes.y, loss.constant
    piece, key = np.append(loss.slopes.row[y.row], constant.row), np.append(y.key, constant.key)
    span = key.max(initial=0) + 1
    blocks = np.unique((loss.block[piece] * span + key)[key > 0]) // span
    most = 1 + np.bincount(loss.block, loss.slopes.counts).astype(np.int64)
    of_blocks = np.minimum(1 + np.bincount(blocks, minlength=len(most)), most)
    has_branches, block_row = np.bincount(loss.row) > 1, loss.row[loss.branch]
    of_rows = np.zeros(loss.size, dtype=np.int64)
    np.maximum.at(of_rows, block_row, of_blocks)
    of_branches = np.bincount(loss.branch, of_blocks).astype(np.int64)
    np.maximum.at(of_rows, loss.row, of_branches * has_branches[loss.row])
    return of_rows, of_blocks
