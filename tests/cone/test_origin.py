"""Variables far from zero, with little room there."""

import cvxpy as cp
import numpy as np
import pytest

import rocvx as rx
from rocvx.cone import attempts

FAR = 2e7


@pytest.mark.parametrize("method", ["counterpart", "cuts"])
def test_a_far_variable_keeps_the_digits_of_its_room(method, solver):
    z, held = rx.Uncertain(rx.Budget([FAR, FAR], [1.5, 0.25], gamma=1)), cp.Variable(2)
    margin = cp.Variable(nonneg=True)
    rows = [held >= z, cp.sum(held) <= 2 * FAR + margin]
    problem = cp.Problem(cp.Minimize(margin), rows)
    assert rx.solve(problem, method, solver=solver) == pytest.approx(1.75, abs=1e-6)
    assert held.value - FAR == pytest.approx([1.5, 0.25], abs=1e-6)
    assert rows[1].dual_value == pytest.approx(1)


def test_integers_beside_a_far_variable():
    z, held, steps = rx.Uncertain(rx.Box(FAR, FAR + 2.5)), cp.Variable(), cp.Variable(integer=True)
    cost = 0.4 * steps + (held - FAR)
    problem = cp.Problem(cp.Minimize(cost), [held + 0.7 * steps >= z, held >= FAR])
    assert rx.solve(problem) == pytest.approx(1.6, abs=1e-6)


def test_a_far_centre_cancels_before_it_meets_the_pieces_of_a_row(solver):
    values = []
    for center in 0, FAR:
        z, x = rx.Uncertain(rx.Budget(np.full(2, center), 1, gamma=1)), cp.Variable(2, nonneg=True)
        cost = cp.sum(x) + 3 * cp.sum(cp.pos(z - center + 2 - x)) + 0.2 * (z - center) @ x
        values.append(rx.solve(cp.Problem(cp.Minimize(cost)), solver=solver))
    assert values[1] == pytest.approx(values[0], abs=1e-6)


def test_a_model_that_is_merely_large_is_solved_once(monkeypatch):
    monkeypatch.setattr(attempts, "moved", None)
    z, x = rx.Uncertain(rx.Ellipsoid([FAR, FAR], np.eye(2) * 1e13)), cp.Variable(2)
    assert rx.solve(cp.Problem(cp.Minimize(cp.sum(x)), [x >= z])) == pytest.approx(
        2 * (FAR + 1e13**0.5)
    )


def test_rounding_in_a_moved_program_is_no_proof_of_infeasibility():
    data = np.random.default_rng(0).normal([100, 20, 100, 20], 3, (60, 4))
    load = rx.Uncertain(rx.fit(data) & rx.fit(data, norm="inf"))
    make = rx.Adjustable(4, load, mask="past")
    assert rx.solve(cp.Problem(cp.Minimize(0), [make[3] == load[1]])) == 0


def test_a_conflict_far_from_zero_is_found(solver):
    z, held = rx.Uncertain(rx.Box(FAR, FAR + 1)), cp.Variable()
    problem = cp.Problem(cp.Minimize(held - FAR), [held >= z, held <= FAR + 0.9])
    rx.solve(problem, solver=solver)
    assert problem.status == "infeasible"
