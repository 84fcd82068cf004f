"""One row that must hold with some probability, given only a mean and a covariance."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from rocvx.algebra.coefficients import Coefficients
from rocvx.algebra.program import Program
from rocvx.algebra.rows import Rows, run_starts
from rocvx.counterpart.chance.ranges import Known, term_sizes
from rocvx.counterpart.risk.base import bound_over
from rocvx.counterpart.risk.piecewise import largest
from rocvx.sets.ambiguity.moments import Moments
from rocvx.sets.symmetric import Symmetric


@dataclass(frozen=True, eq=False)
class CantelliBound:
    """A row with mean −m and deviation σ holds with probability m² / (m² + σ²), or more.

    Some distribution comes as near to that as one likes. `along` are the rows' slopes along axes
    in which the covariance is the identity, and `points` holds the mean.
    """

    points: np.ndarray
    at_mean: Rows
    along: Coefficients
    event: np.ndarray
    width: int
    has_booleans = False

    @staticmethod
    def of(
        own: Moments, order: np.ndarray, certain: Rows, slopes: Coefficients, event: np.ndarray
    ) -> CantelliBound:
        assert own._root is not None
        along = slopes.through(sp.csr_array(own._root))
        at_mean = certain + slopes.dot(own._origin)
        return CantelliBound(own._origin[None, order], at_mean, along, event, own._size)

    def why_inexact(self) -> str:
        """What keeps the counterpart from being exact, if anything does."""
        several = np.bincount(self.event, self.along.counts > 0).max() > 1
        return "several uncertain rows must hold together" * bool(several)

    def bound(self, program: Program, levels: np.ndarray, known: Known) -> Rows:
        """A row for each level, which can be at most 0 just where that level holds."""
        along, level = self.along, levels[self.event]
        always = (level == 1)[along.row]
        program.zero(along.y.take(np.flatnonzero(always)))
        factor = np.sqrt(level / np.where(level < 1, 1 - level, 1.0))
        along = replace(along, y=along.y.scale(factor[along.row])).entries(~always)
        margins = bound_over(Symmetric(np.zeros(self.width), 1), program, along)
        return largest(program, self.at_mean + margins, self.event)

    def sizes(self, extents: np.ndarray) -> np.ndarray:
        """The size of each row's terms, where the keys have these sizes."""
        return term_sizes(self.at_mean, extents) + self.along.sum(term_sizes(self.along.y, extents))

    def probabilities(
        self, rows: np.ndarray, values: np.ndarray
    ) -> Callable[[np.ndarray], np.ndarray]:
        """From the rows' values at `points`: each least probability, given the rows' margins."""
        deviations = np.sqrt(self.along.sum(self.along.y.evaluate(values) ** 2))

        def at(margins: np.ndarray) -> np.ndarray:
            slack, spread = margins - rows[0], np.maximum(deviations - margins, 0.0)
            ratio = np.divide(spread, slack, out=np.where(spread > 0, np.inf, 0.0), where=slack > 0)
            each = (slack >= 0) / (1 + ratio**2)
            return np.minimum.reduceat(each, np.flatnonzero(run_starts(self.event)))

        return at
