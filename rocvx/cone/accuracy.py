"""How far an answer to a scaled program is from feasible and from optimal.

A solver measures its errors against the largest numbers in the program. Here each is measured
against the terms of its own row or column, which no change of units can alter. Only where those
terms all vanish does the scaling supply a size.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rocvx.cone.program import Answer, ConeProgram
from rocvx.cone.scaling import ROUNDING

UNIT = 0.05
"""The size that an entry near zero is measured against, in a program whose numbers are near 1."""

_SPREAD = 4096  # constants or costs down to 1 / this are in keeping with the scaling
_DUAL_MARGIN = 10  # an error in one multiplier matters only as far as it moves the objective
_NOISE = 100  # an objective within this many times its error cannot be told from zero
_CUTOFF = 1e-6  # absolute: branch and bound overlooks an improvement this small
_TINY = np.finfo(float).tiny


class Errors(NamedTuple):
    """Relative errors, to be held against `Settings.tolerance`."""

    rows: float
    objective: float = 0.0

    @property
    def largest(self) -> float:
        return max(self.rows, self.objective)


def measure(
    program: ConeProgram, answer: Answer, wary: bool = True, allowed_gap: float = 0.0
) -> Errors:
    """The errors of an answer that has a point.

    `wary` allows that the scaling may be wrong: where a constant is far below the others, the
    solution may be that small too, and so nothing that large may pass for zero.
    `allowed_gap` is an absolute gap that does not count as an error.
    """
    x, A, cones = answer.point, program.A, program.cones
    if not np.isfinite(x).all():
        return Errors(np.inf, np.inf)
    magnitude, continuous, finest = np.abs(x), ~program.integer, _finest(program.b)
    weights, largest, m = np.abs(A.data), (magnitude * continuous).max(), len(program.b)
    slack = program.b - np.bincount(A.indices, A.data * x[program.column], m)
    floor = UNIT * np.bincount(A.indices, weights * continuous[program.column], m)
    if wary and finest < 1:
        floor *= np.where(program.b == 0, min(max(largest, finest), 1.0), finest)
    sizes = (
        np.abs(program.b) + np.bincount(A.indices, weights * magnitude[program.column], m) + floor
    )
    broken = np.maximum(-slack, 0.0)
    broken[: cones.zero] = np.abs(slack[: cones.zero])
    if len(cones.sizes):
        _measure_cones(program, slack, answer.slack, broken, sizes)
    rows = float((broken / (sizes + _TINY)).max(initial=0.0))
    curvature = 0.0 if program.P is None else program.P @ x
    costs = np.abs(program.c) + np.abs(curvature)
    paid = float(magnitude @ costs)
    if program.is_mixed_integer:
        return Errors(rows, _CUTOFF / paid if wary and paid > _CUTOFF**2 else 0.0)
    if answer.z is None or not costs.any():
        return Errors(rows)
    z = answer.z.copy()
    z[cones.zero : cones.linear] = np.maximum(z[cones.zero : cones.linear], 0.0)
    at, prices = z[A.indices], np.abs(z)
    residual = np.abs(program.c + curvature + np.bincount(program.column, A.data * at, len(x)))
    gap = abs(z @ slack) + residual @ magnitude + prices @ broken
    size = max(paid, np.abs(program.b) @ prices)
    if size <= _NOISE * gap:  # an optimum of zero, unless the scaling has lost it
        size += finest * _finest(program.c)
    # A multiplier near zero counts as one that would move the objective by a part of its size.
    price = UNIT * min(max(size / max(largest, 1.0), _finest(program.c)), 1.0)
    terms = costs + price + np.bincount(program.column, weights * (np.abs(at) + price), len(x))
    dual = (residual / terms).max() / _DUAL_MARGIN
    return Errors(rows, float(max(dual, (gap - allowed_gap) / (size + _TINY))))


def units(program: ConeProgram) -> np.ndarray:
    """For each entry, the size that its error is measured against where it is near zero."""
    return UNIT * ~program.integer


def _finest(numbers: np.ndarray) -> float:
    """1, or less if some numbers are far below it. A few at the level of rounding do not count."""
    sizes = np.abs(numbers[numbers != 0])
    if _SPREAD * sizes.min(initial=1.0) >= 1:
        return 1.0
    rounded = sizes < ROUNDING * sizes.max()
    return min(_SPREAD * (sizes[~rounded] if rounded.mean() <= 0.5 else sizes).min(), 1.0)


def _measure_cones(
    program: ConeProgram,
    slack: np.ndarray,
    claimed: np.ndarray | None,
    broken: np.ndarray,
    sizes: np.ndarray,
) -> None:
    """Fill in the curved rows. `claimed` lies in the cones, so it bounds the distance to them."""
    cones, curved = program.cones, slice(program.cones.linear, None)
    starts, second = cones.linear + cones.starts, cones.linear + cones.heads
    sizes[curved] = np.repeat(np.maximum.reduceat(sizes, starts), cones.sizes)
    broken[curved] = 0.0 if claimed is None else np.abs(slack - claimed)[curved]
    if len(second):
        end = cones.linear + sum(cones.second_order)
        squares = slack[:end] ** 2
        squares[second] = broken[cones.linear : end] = 0.0
        broken[second] = np.maximum(np.sqrt(np.add.reduceat(squares, second)) - slack[second], 0.0)
