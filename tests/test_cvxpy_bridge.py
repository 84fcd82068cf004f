"""The undocumented CVXPY behaviour that `rocvx._cvxpy` relies on."""

import cvxpy as cp
import numpy as np
import pytest

from rocvx import _cvxpy
from rocvx._cvxpy.affine import AffineMap, Terms


def test_a_guarded_expression_brings_its_constraints_along(solver):
    x, limit = cp.Variable(), cp.Parameter(value=2)
    for ignore_dpp in False, True:
        problem = cp.Problem(cp.Minimize(_cvxpy.Guarded(x, [x >= limit], 1)))
        assert problem.is_qp() and problem.is_dpp()
        assert problem.solve(solver=solver, ignore_dpp=ignore_dpp) == pytest.approx(2)
    impossible = _cvxpy.Guarded(x, [limit <= 1], 0) == 0
    assert cp.Problem(cp.Minimize(0), [impossible]).solve(solver=solver, ignore_dpp=True) == np.inf


def test_a_guarded_expression_answers_for_its_constraints():
    x = cp.Variable(2)
    assert not _cvxpy.Guarded(x, [cp.norm(x) <= 1], 1).is_pwl()
    assert not _cvxpy.Guarded(x, [cp.norm(x) >= 1], 1).is_convex()
    assert not _cvxpy.Guarded(x, [x >= 1], 1).is_concave()


def test_rules_are_found_by_the_most_specific_class():
    x, table = cp.Variable(2), {"multiply": "entrywise", "mulexpression": "matrix"}
    assert _cvxpy.rule_for(cp.multiply(x, [1, 2]), table) == "entrywise"
    assert _cvxpy.rule_for(x @ np.ones(2), table) == "matrix"


def test_outcomes_and_values_can_be_set():
    x = cp.Variable(value=1)
    problem, before = cp.Problem(cp.Minimize(x), [x >= 5]), _cvxpy.Snapshot([x])
    problem.solve()
    assert not before.is_current()
    before.restore()
    _cvxpy.record_outcome(problem, "infeasible", np.inf, None, [x])
    assert (x.value, problem.status, problem.value) == (1, "infeasible", np.inf)


def test_reserved_ids_are_not_handed_out():
    _cvxpy.reserve_ids(wanted := _cvxpy.next_id() + 1000)
    assert cp.Variable().id >= wanted


@pytest.mark.parametrize("ignore_dpp", [False, True])
def test_two_affine_maps_of_one_vector_stay_apart(ignore_dpp, solver):
    x, shift = cp.Variable(40), cp.Parameter(1, value=[2.0])
    first, last = (Terms(np.array([0]), np.array([i]), np.array([3.0])) for i in (0, 39))
    own = Terms(np.array([0]), np.array([0]), np.array([-1.0]))
    maps = [AffineMap([x, shift], [terms, own], np.array(-1.0)) for terms in (first, last)]
    problem = cp.Problem(cp.Minimize(cp.abs(maps[0]) + cp.abs(maps[1] - 3)), [x[1:39] == 0])
    assert problem.solve(solver=solver, ignore_dpp=ignore_dpp) == pytest.approx(0, abs=1e-7)
    assert [x.value[0], x.value[39], maps[1].value] == pytest.approx([1, 2, 3])
