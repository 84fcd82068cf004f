"""A linear second stage at one first stage, kept inside HiGHS from scenario to scenario."""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple

import highspy
import numpy as np
import scipy.sparse as sp

from rocvx.cone.outcome import SolveError
from rocvx.cone.program import ConeProgram, Cones
from rocvx.cone.scaling import fit_scaling
from rocvx.cone.settings import ROW_TOLERANCE
from rocvx.cone.threads import load, run_small

_OPTIONS = {
    "output_flag": False,
    "small_matrix_value": 1e-12,
    "primal_feasibility_tolerance": 1e-9,
    "dual_feasibility_tolerance": 1e-9,
    "mip_rel_gap": 1e-9,
    "mip_abs_gap": 0.0,
}
_STATUS = highspy.HighsModelStatus


class Score(NamedTuple):
    """How bad a scenario is. `violation` is in scaled rows, and 0 where a response is feasible."""

    violation: float
    cost: float


class LinearStage:
    """Minimize row 0 of W y + H ξ + h, with the other rows at most 0, or 0 where `equal`.

    The attributes are scaled: ξ = center + widths·u, and y = units·v. A row with one entry of y and
    none of ξ is among the bounds `lower` and `upper` instead. `cost_unit` undoes row 0's scale.
    """

    def __init__(
        self,
        W: sp.csc_array,
        H: sp.csc_array,
        h: np.ndarray,
        constants: np.ndarray,
        equal: np.ndarray,
        center: np.ndarray,
        widths: np.ndarray,
        integer: np.ndarray,
        boolean: np.ndarray,
    ) -> None:
        """`constants` are the terms of h that the first stage has no part in."""
        self.center, self.integer = center, integer
        self.widths = np.where(widths > 0, widths, np.where(center != 0, np.abs(center), 1.0))
        W, H = sp.csr_array(W), sp.csr_array(H)
        W.eliminate_zeros()
        sizes = np.abs(constants) + abs(H) @ (np.abs(center) + self.widths)
        cones = Cones(nonneg=len(h) - 1)
        form = ConeProgram(
            W[[0]].toarray()[0], sp.csc_array(W[1:]), sizes[1:], cones, integer, boolean
        )
        scaling = fit_scaling(form)
        assert scaling.columns is not None and isinstance(scaling.rows, np.ndarray)
        self.units, self.cost_unit = scaling.columns, 1 / scaling.cost
        rows = sp.diags_array(np.append(scaling.cost, scaling.rows))
        W, h = rows @ W @ sp.diags_array(self.units), rows @ (h + H @ center)
        H = sp.csr_array(rows @ H @ sp.diags_array(self.widths))

        single = (np.diff(W.indptr) == 1) & (np.diff(H.indptr) == 0) & ~equal
        single[0] = False
        column, weight = W[single].indices, W[single].data
        self.lower, self.upper = np.where(boolean, [[0.0], [1.0]], [[-np.inf], [np.inf]])
        np.maximum.at(self.lower, column[weight < 0], (-h[single] / weight)[weight < 0])
        np.minimum.at(self.upper, column[weight > 0], (-h[single] / weight)[weight > 0])
        self.upper = np.maximum(self.upper, self.lower)  # they cross by a solver's error at most
        kept = ~single & np.isfinite(h)
        self.W, self.H, self.h, self.equal = W[kept], H[kept], h[kept], equal[kept]
        self._inputs = len(self.units) + np.arange(len(center), dtype=np.int32)

    def __getstate__(self) -> dict[str, Any]:
        return {k: v for k, v in vars(self).items() if not isinstance(v, highspy.Highs)}

    def _model(self, elastic: bool) -> highspy.Highs:
        """The columns are v, u, and the amounts by which the rows may be broken."""
        count = len(self.h) - 1
        slack = sp.eye_array(count, format="csc")
        blocks = [self.W[1:], self.H[1:], -slack, slack[:, self.equal[1:]]]
        A, fixed = sp.csc_array(sp.hstack(blocks)), np.zeros(len(self.center))
        extra = A.shape[1] - len(self.units) - len(fixed)
        costs = np.append(sp.hstack([self.W, self.H], format="csr")[[0]].toarray(), np.zeros(extra))
        if elastic:
            costs = 1.0 * (np.arange(A.shape[1]) >= A.shape[1] - extra)
        highs = highspy.Highs()
        for name, value in _OPTIONS.items():
            highs.setOptionValue(name, value)
        lower = np.concatenate([self.lower, fixed, np.zeros(extra)])
        upper = np.concatenate([self.upper, fixed, np.full(extra, np.inf if elastic else 0.0)])
        limits = np.where(self.equal[1:], -self.h[1:], -np.inf), -self.h[1:]
        integer = np.append(self.integer, np.zeros(len(fixed) + extra))
        load(highs, costs, (lower, upper), A, limits, integer)
        return highs

    @cached_property
    def _strict(self) -> highspy.Highs:
        return self._model(elastic=False)

    @cached_property
    def _elastic(self) -> highspy.Highs:
        return self._model(elastic=True)

    def _run(self, highs: highspy.Highs, u: np.ndarray) -> bool:
        highs.changeColsBounds(len(u), self._inputs, u, u)
        run_small(highs)
        return highs.getModelStatus() == _STATUS.kOptimal

    def score(self, point: np.ndarray) -> Score:
        """Solve one scenario. If no response is feasible, take one that breaks the rows least."""
        u, strict = (point - self.center) / self.widths, self._strict
        self._solution, self._slopes = None, None
        if self._run(strict, u):
            return Score(0.0, self._cost())
        if not self._run(self._elastic, u):
            self._elastic.clearSolver()
            if not self._run(self._elastic, u):
                raise SolveError("HiGHS could not solve the second stage in one scenario.")
        least, cost = self._elastic.getSolution(), -np.inf
        amounts = np.maximum(least.col_value[self._inputs[-1] + 1 :], 0.0)
        places = self._inputs[-1] + 1 + np.arange(len(amounts), dtype=np.int32)
        strict.changeColsBounds(len(places), places, 0 * amounts, amounts * (1 + 1e-9) + 1e-9)
        solved = self._run(strict, u)
        self._solution = strict.getSolution() if solved else least
        if solved:
            cost = self._cost()
        strict.changeColsBounds(len(places), places, 0 * amounts, 0 * amounts)
        violation = float(amounts.sum()) if amounts.max(initial=0) > ROW_TOLERANCE else 0.0
        self._slopes = least if violation else self._solution
        return Score(violation, cost)

    def _cost(self) -> float:
        return (self._strict.getObjectiveValue() + self.h[0]) * self.cost_unit

    def response(self) -> np.ndarray:
        """y, in the latest scenario."""
        v = np.array((self._solution or self._strict.getSolution()).col_value[: len(self.units)])
        v = np.where(self.integer, np.round(v), v).clip(self.lower, self.upper)
        return v * self.units + 0.0

    def gradient(self) -> np.ndarray:
        """The direction in which ξ makes the latest scenario worse."""
        reduced = (self._slopes or self._strict.getSolution()).col_dual
        return np.array(reduced)[self._inputs] / self.widths

    def cost_size(self, point: np.ndarray) -> float:
        """The sum of the sizes of the cost's terms, in the latest scenario, which is `point`."""
        v, u = np.abs(self.response() / self.units), np.abs(point - self.center) / self.widths
        terms = abs(self.W[[0]]) @ (v + 1e-3) + abs(self.H[[0]]) @ u + abs(self.h[0])
        return float(terms[0]) * self.cost_unit
