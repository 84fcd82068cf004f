"""The warm LP gives what a fresh solve of the same program gives."""

import pickle
import time

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import LinearConstraint, milp

from rocvx.cone.lp import LinearProgram


def test_after_any_changes_the_answer_is_that_of_a_fresh_solve():
    rng = np.random.default_rng(0)
    c, A, top = -rng.random(4), rng.random((3, 4)), 1 + rng.random(3)
    upper, whole = np.full(4, 3.0), np.zeros(4, bool)
    lp = LinearProgram(c, A, (-np.inf, top), (0, upper))
    for step in range(45):
        rows, columns = rng.permutation(len(top))[:2], rng.permutation(len(c))[:2]
        match step % 9:
            case 0:
                c[columns] = -rng.random(2)
                lp.set_costs(c[columns], columns)
            case 1:
                top[rows] = 1 + 3 * rng.random(2)
                lp.set_row_bounds(-np.inf, top[rows], rows)
            case 2:
                upper[columns] = rng.integers(1, 3, 2)
                lp.set_column_bounds(0, upper[columns], columns)
            case 3:
                A, top = np.vstack([A, rng.random((3, len(c)))]), np.append(top, [2, 3, 4])
                assert lp.add_rows(sp.csr_array(A[-3:]), -np.inf, top[-3:])[-1] == len(top) - 1
            case 4:
                A, c = np.hstack([A, rng.random((len(top), 3))]), np.append(c, -rng.random(3))
                upper, whole = np.append(upper, [1, 1, 1]), np.append(whole, [False] * 3)
                lp.add_columns(c[-3:], 0, 1, A[:, -3:])
            case 5:
                A, top = np.delete(A, rows, 0), np.delete(top, rows)
                lp.delete_rows(rows)
            case 6:
                A, c, upper, whole = (np.delete(v, columns, -1) for v in (A, c, upper, whole))
                lp.delete_columns(columns)
            case 7:
                whole = rng.random(len(c)) < 0.5 * (step % 2)
                lp.set_integers(whole)
            case 8:
                lp = pickle.loads(pickle.dumps(lp))
        limits = LinearConstraint(A, ub=top)
        fresh = milp(c, integrality=whole, bounds=(0, upper), constraints=limits)
        assert lp.run() == "optimal"
        assert lp.value == pytest.approx(fresh.fun, rel=1e-4) == c @ lp.x
        if not whole.any():
            assert lp.column_duals == pytest.approx(c - A.T @ lp.row_duals, abs=1e-9)
            assert top @ lp.row_duals + upper @ lp.column_duals.clip(max=0) == pytest.approx(
                lp.value
            )


def test_rays_prove_that_there_is_no_optimum():
    A, top = np.array([[1.0, 1.0], [-1.0, -1.0]]), np.array([1.0, -2.0])
    lp = LinearProgram(np.array([1.0, 0.0]), A, (-np.inf, top))
    assert lp.run() == "infeasible"
    ray = lp.dual_ray()
    assert (ray < 0).all() and ray @ A == pytest.approx(0) and ray @ top > 0
    lp.set_row_bounds(-np.inf, 5)
    assert lp.run() == "unbounded"
    assert lp.primal_ray()[0] < 0 and A @ lp.primal_ray() == pytest.approx(0)


def test_a_deadline_that_has_passed_leaves_no_stale_point():
    lp = LinearProgram(np.ones(2), columns=(1, 2))
    assert lp.run(time.monotonic() + 1e3) == "optimal" and lp.value == 2
    assert lp.run(time.monotonic()) == "user_limit" and not lp.has_point
    assert lp.run() == "optimal"


def test_a_row_that_highs_refuses_is_not_silently_left_out():
    lp = LinearProgram(-np.ones(2), columns=(0, 1))
    lp.add_rows(np.array([[1e16, 1.0]]), -np.inf, 0)
    assert lp.run() == "solver_error"
