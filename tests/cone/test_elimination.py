"""A program without its restated variables has the answer of the whole program."""

import cvxpy as cp
import numpy as np
import pytest

from rocvx.cone.clarabel import run_clarabel
from rocvx.cone.compiled import Compiled
from rocvx.cone.elimination import eliminate
from rocvx.cone.settings import Settings

ROWS, SIDE = 12, 15


def turned(rng, axes=None, most=np.inf, priced=False):
    """Slopes that must add up to given totals, at a cost that is stated along some axes."""
    axes = rng.normal(size=(SIDE, SIDE)) if axes is None else axes
    slopes, along = cp.Variable((ROWS, SIDE)), cp.Variable((ROWS, SIDE))
    rows = [
        along == slopes @ axes + 1,
        cp.sum(slopes, axis=0) @ axes == rng.normal(size=SIDE) @ axes,
    ]
    rows += [along <= most] if most < np.inf else []
    cost = rng.uniform(1, 2, ROWS) @ cp.norm(along - rng.normal(size=along.shape), axis=1) ** 2
    problem = cp.Problem(cp.Minimize(cost + priced * 0.1 * cp.sum(slopes)), rows)
    return Compiled(problem).program(Settings())


def solved(program):
    """The answer, and how many variables the solver was spared."""
    if (smaller := eliminate(program)) is None:
        return run_clarabel(program, Settings(strict=True)), 0
    answer = smaller.restore(run_clarabel(smaller.program, Settings(strict=True)))
    return answer, len(program.c) - len(smaller.program.c)


def test_the_point_and_the_multipliers_solve_the_whole_program(rng):
    program = turned(rng)
    answer, spared = solved(program)
    whole = run_clarabel(program, Settings(strict=True))
    assert spared == ROWS * SIDE
    assert program.objective(answer.x) == pytest.approx(program.objective(whole.x))
    assert program.b - program.A @ answer.x == pytest.approx(answer.slack, abs=1e-6)
    curvature = 0 if program.P is None else program.P @ answer.x
    assert program.c + curvature + program.A.T @ answer.z == pytest.approx(0, abs=1e-6)


def test_a_proof_of_infeasibility_holds_for_the_whole_program(rng):
    program = turned(rng, most=-100)
    answer, spared = solved(program)
    assert (answer.status, spared) == ("infeasible", ROWS * SIDE)
    assert program.b @ answer.z < 0
    assert program.A.T @ answer.z / (program.b @ answer.z) == pytest.approx(0, abs=1e-6)


def test_variables_stay_that_have_a_cost_or_that_the_others_do_not_fix(rng):
    assert solved(turned(rng, priced=True))[1] == 0
    flat = rng.normal(size=(SIDE, SIDE - 1)) @ rng.normal(size=(SIDE - 1, SIDE))
    assert solved(turned(rng, flat))[1] == 0
