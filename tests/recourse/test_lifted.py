"""A lifted rule is affine in the uncertainty, and in each quantity whose mean is bounded."""

import copy

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import rocvx as rx

MEAN, DEVIATION = np.array([30.0, 45, 40, 55]), np.array([6.0, 9, 4, 12])


def appointments(rule="lifted", mask=None, unit=1.0, far=0.0):
    """Bertsimas, Sim and Zhang (2019), with four patients."""

    def spreads(z):
        late = z - far - unit * MEAN
        return [
            cp.square(late) <= (unit * DEVIATION) ** 2,
            cp.square(cp.sum(late)) <= 400 * unit**2,
        ]

    own = rx.Moments(far + unit * MEAN, support=rx.Box(far, np.inf), on_average=spreads)
    z, slots = rx.Uncertain(own), cp.Variable(4, nonneg=True)
    wait = rx.Adjustable(5, z, mask, rule=rule)
    cost = rx.expectation(cp.sum(wait[:4]) + 2 * wait[4])
    rows = [wait >= 0, wait[1:] >= wait[:4] + z - far - slots, cp.sum(slots) <= 180 * unit]
    return cp.Problem(cp.Minimize(cost), rows), wait, z


def newsvendor(own, rule="lifted", risk=rx.expectation):
    demand, order = rx.Uncertain(own), cp.Variable()
    loss = rx.Adjustable((), demand, rule=rule)
    rows = [loss >= order - demand, loss >= 4 * (demand - order)]
    return cp.Problem(cp.Minimize(risk(loss)), rows), loss


def test_the_published_schedule_and_what_it_does_on_data():
    problem, wait, z = appointments()
    assert rx.solve(problem) == pytest.approx(35.12739, abs=1e-4)
    days = np.random.default_rng(0).normal(MEAN, DEVIATION, (200, 4))
    assert wait.at(days).shape == (200, 5)
    result = rx.evaluate(problem, days)
    assert result.violation == 0
    mean = (wait.at(days) @ [1, 1, 1, 1, 2]).mean()
    assert result.risks.realized[0] == pytest.approx(mean)
    assert rx.report(problem).promised.max() == pytest.approx(35.12739, abs=1e-3)
    assert rx.solve(appointments("affine")[0]) == pytest.approx(560)
    assert rx.robust(problem).solve(solver=cp.CLARABEL) == pytest.approx(35.12739, abs=1e-3)


@pytest.mark.parametrize(
    ("unit", "far"), [(1e-3, 0.0), (3600.0, 0.0), (1.0, 1e6), (1e7, 0.0), (60.0, -1e8)]
)
def test_units_and_origin_change_nothing(unit, far):
    found = rx.solve(appointments(unit=unit, far=far)[0])
    assert found == pytest.approx(unit * 35.12739, rel=1e-4)


@pytest.mark.parametrize(("unit", "far"), [(1e-6, 0.0), (1e7, 0.0), (0.01, 1e4)])
@pytest.mark.parametrize("form", ["cov", "mad", "square", "abs"])
def test_each_form_of_a_spread_gives_its_bound_in_any_units(form, unit, far):
    """E|δ| is at most the deviation, with a rule or without."""
    mean, deviation = far + 100 * unit, 20 * unit
    spread = {
        "cov": {"cov": deviation**2},
        "mad": {"mad": deviation},
        "square": {"on_average": lambda z: [cp.square(z - mean) <= deviation**2]},
        "abs": {"on_average": lambda z: [cp.abs(z - mean) <= deviation]},
    }[form]
    z = rx.Uncertain(rx.Moments(mean, support=rx.Box(far, np.inf), **spread))
    gap = rx.Adjustable((), z, rule="lifted")
    for loss, rows in (gap, [gap >= z - mean, gap >= mean - z]), (cp.abs(z - mean), []):
        found = rx.solve(cp.Problem(cp.Minimize(rx.expectation(loss)), rows))
        assert found / deviation == pytest.approx(1, rel=1e-5)


def test_a_condition_that_the_mean_meets_but_for_rounding_changes_nothing():
    mean = np.array([0.1, 0.3])
    own = rx.Moments(mean, on_average=lambda z: [z[1] - z[0] == 0.2, cp.abs(z - mean) <= 1])
    loss = cp.abs(cp.sum(rx.Uncertain(own) - mean))
    assert rx.solve(cp.Problem(cp.Minimize(rx.expectation(loss)))) == pytest.approx(2)


def test_with_a_variance_it_reaches_scarfs_bound():
    problem, loss = newsvendor(rx.Moments(100, 30**2))
    assert rx.solve(problem) == pytest.approx(60, rel=1e-5)
    assert np.diff(loss.at([0, 50, 100, 150]), 3) == pytest.approx(0, abs=1e-6)  # a parabola


def test_with_absolute_deviations_it_is_exact_for_one_kink(solver):
    problem, _ = newsvendor(rx.Moments(100, mad=20))
    assert rx.solve(problem, solver=solver) == pytest.approx(2.5 * 20)


def test_a_set_of_means_counts():
    own = rx.Moments(rx.Box(90, 110), mad=20, on_average=lambda z: [z <= 104])
    demand = rx.Uncertain(own)
    cover = rx.Adjustable((), demand, rule="lifted")
    problem = cp.Problem(cp.Minimize(rx.expectation(cover)), [cover >= demand, cover >= 100])
    assert rx.solve(problem) == pytest.approx(100 + (4 + 20) / 2)


def test_a_cvar_keeps_the_whole_covariance():
    """The squares alone would allow a correlation of 1."""
    z = rx.Uncertain(rx.Moments([0, 0], [[1, -0.8], [-0.8, 1]]))
    y = rx.Adjustable((), z, rule="lifted")
    problem = cp.Problem(cp.Minimize(rx.cvar(y, 0.8)), [y >= cp.sum(z)])
    assert rx.solve(problem) == pytest.approx(2 * 0.4**0.5, rel=1e-4)


def test_a_mask_hides_each_quantity_that_holds_a_hidden_entry():
    problem, wait, _ = appointments(mask="past")
    assert rx.solve(problem) > 35.127
    decisions = wait.at([MEAN, MEAN + [0, 0, 9, -20]])
    assert decisions[0, :3] == pytest.approx(decisions[1, :3], abs=1e-12)


def test_a_term_that_is_flat_near_the_mean_is_hidden_too():
    def excess(z):
        return [cp.pos(np.array([[1, 0], [1, 1]]) @ z - 50) <= 0.5, cp.abs(z) <= 1]

    z = rx.Uncertain(rx.Moments([0, 0], on_average=excess))
    y = rx.Adjustable((), z, mask=[True, False], rule="lifted")
    goal = cp.Minimize(rx.expectation(y))
    assert rx.solve(cp.Problem(goal, [y >= 0, y >= z[0] - 50])) == pytest.approx(0.5)
    assert rx.solve(cp.Problem(goal, [y >= 0, y >= cp.sum(z) - 50])) == np.inf


def test_labels_nominal_values_and_copies():
    mean, mad = pd.Series({"a": 10, "b": 20}), pd.Series({"a": 1, "b": 3})
    z = rx.Uncertain(rx.Moments(mean, mad=mad))
    gap = rx.Adjustable(["b", "a"], z, rule="lifted")
    usual = rx.nominal(gap)
    problem = cp.Problem(cp.Minimize(rx.expectation(gap.sum())), [gap >= z - mean, gap >= mean - z])
    assert rx.solve(problem) == pytest.approx(4)
    assert usual.value == pytest.approx([0, 0], abs=1e-6)
    other_gap, other = copy.deepcopy((gap, problem))
    assert rx.solve(other, over=rx.Moments(mean[::-1], mad=2 * mad[::-1])) == pytest.approx(8)
    for rule in gap, other_gap:
        found = rule.at(pd.Series({"b": 15, "a": 12}))
        assert found.to_dict() == pytest.approx({"a": 2, "b": 5})


def test_over_the_sets_of_a_split_rule_it_is_that_rule():
    own = rx.Budget(100, 30, 10, gamma=1)
    lifted, split = (newsvendor(own, rule, rx.nominal)[0] for rule in ("lifted", "split"))
    assert rx.solve(lifted) == pytest.approx(rx.solve(split), abs=1e-7)


def test_over_a_sample_it_keeps_the_declared_quantities():
    problem, loss = newsvendor(rx.Moments(100, mad=20))
    assert rx.solve(problem, over=rx.Empirical([60, 100, 120])) == pytest.approx(80 / 3)
    assert loss.at(100) == pytest.approx(20)


def test_refusals_name_a_rule_that_works():
    for own in rx.Moments(100, 900), rx.Moments(100, mad=20, support=rx.Box(0, 200)):
        with pytest.raises(rx.UnsupportedError, match='Use rule="lifted"'):
            rx.solve(newsvendor(own, "split")[0])
        assert np.isfinite(rx.solve(newsvendor(own)[0]))
    with pytest.raises(rx.UnsupportedError, match='rule="affine"'):
        rx.solve(newsvendor(rx.Polyhedron([[1.0]], [2]), risk=rx.nominal)[0])
    helper = rx.Moments(0, on_average=lambda z: [cp.abs(z - cp.Variable(bounds=[0, 1])) <= 1])
    with pytest.raises(rx.UnsupportedError, match="helper variables"):
        rx.solve(newsvendor(helper)[0])
