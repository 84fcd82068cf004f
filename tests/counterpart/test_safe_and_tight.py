"""The least bound that a counterpart allows equals the true worst case: no less, and no more."""

import itertools

import cvxpy as cp
import numpy as np
import pytest

import rocvx as rx
from tests.definitions import CASES, SIZE, largest, solvers

close = {"abs": 2e-5, "rel": 2e-5}


@pytest.mark.parametrize("name", CASES)
def test_affine_rows(name, rng):
    case = CASES[name](rng)
    xi, free, signed = rx.Uncertain(case.set), cp.Variable(SIZE), cp.Variable(SIZE, nonneg=True)
    x, s, M = rng.normal(size=SIZE), rng.uniform(size=SIZE), rng.normal(size=(SIZE, SIZE))
    # Each row takes another shortcut: numbers, known signs, single terms, sums, one entry.
    ys = [M[0], free, -free, signed, -2 * signed, cp.multiply(M[1], M @ free), free - signed + 1]
    ys += [cp.hstack([0, free[0], 0]), cp.hstack([1.5, signed[1], free[2] + free[0]])]
    bound = cp.Variable(len(ys))
    constraint = rx.robust(cp.hstack([xi @ y for y in ys]) <= bound)
    problem = cp.Problem(cp.Minimize(cp.sum(bound)), [constraint, free == x, signed == s])
    free.value, signed.value = x, s
    truth = largest(case, [getattr(y, "value", y) for y in ys])
    assert problem.is_qp() == case.linear
    for solver in solvers(case):
        problem.solve(solver=solver)
        assert bound.value == pytest.approx(truth, **close)
        assert constraint.dual_value == pytest.approx(np.ones(len(ys)), abs=1e-4)
        rx.solve(problem, solver=solver)
        assert bound.value == pytest.approx(truth, **close)


@pytest.mark.parametrize("name", [n for n in CASES if not n.startswith(("flat", "wide", "symm"))])
def test_piecewise_linear_terms(name, rng):
    case = CASES[name](rng)
    xi, variable, x = rx.Uncertain(case.set), cp.Variable(SIZE), rng.normal(size=SIZE)
    a, b, c = rng.normal(size=(3, SIZE))
    term = cp.abs(xi @ variable - 0.3) + 2 * cp.maximum(a @ xi, cp.pos(b @ xi - variable[0]) - 1)
    term -= cp.minimum(c @ xi, variable[1])
    first = [(x, -0.3), (-x, 0.3)]
    second = [(2 * a, 0), (2 * b, -2 * x[0] - 2), (0 * a, -2)]
    third = [(-c, 0), (0 * c, -x[1])]
    choices = list(itertools.product(first, second, third))
    directions = [sum(y for y, _ in choice) for choice in choices]
    truth = max(largest(case, directions) + [sum(k for _, k in choice) for choice in choices])
    for goal, sign in (cp.Minimize(term), 1), (cp.Maximize(-term), -1):
        worst = rx.robust(goal)
        for solver in solvers(case):
            problem = cp.Problem(worst, [variable == x])
            problem.solve(solver=solver)
            assert sign * problem.value == pytest.approx(truth, **close)
            assert sign * rx.solve(problem, solver=solver) == pytest.approx(truth, **close)
    xi.value = rx.worst_case(goal)[xi]
    assert term.value == pytest.approx(truth, **close)


@pytest.mark.parametrize("name", [n for n in CASES if "&" in n or n[-1] not in "3)5"])
def test_an_equality_holds_all_over_the_set(name, rng):
    case = CASES[name](rng)
    xi, y, t = rx.Uncertain(case.set), cp.Variable(SIZE), cp.Variable()
    target = rng.normal(size=SIZE)
    # The y for which ξᵀy is constant are the normals of the set's affine hull.
    probes = rng.normal(size=(30, SIZE))
    points = np.array([case.set.maximizer(direction) for direction in probes])
    _, singular, right = np.linalg.svd(points - points[0])
    normals = right[singular < 1e-5]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(y - target)), [xi @ y == t])
    for solve in lambda: rx.robust(problem).solve(solver="CLARABEL"), lambda: rx.solve(problem):
        solve()
        assert y.value == pytest.approx(normals.T @ normals @ target, abs=1e-4)
        assert t.value == pytest.approx(points[0] @ y.value, abs=1e-4)


@pytest.mark.parametrize("p", [1.01, 1.1, 2.5, np.pi, 7, 50])
def test_any_exponent_is_exact(p):
    xi, y = rx.Uncertain(rx.Symmetric(np.zeros(3), 1, norm=p)), cp.Variable(3)
    problem = cp.Problem(cp.Minimize(xi @ y), [y == [1, -2, 0.5]])
    assert rx.solve(problem) == pytest.approx(np.linalg.norm([1, 2, 0.5], p / (p - 1)), rel=1e-6)
