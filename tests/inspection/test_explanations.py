import cvxpy as cp
import numpy as np
import pytest

import rocvx as rx


def test_worst_case_is_labelled_and_picks_the_tightest_row(depot):
    own = depot.demand.set
    depot.stock.value = np.array([1000, own.support([0, 1, 0]), 1000])
    assert rx.worst_case(depot.cover)[depot.demand]["south"] == pytest.approx(depot.stock.value[1])
    for row in "east", 2, -1:
        found = rx.worst_case(depot.cover, row)[depot.demand]
        assert found["east"] == pytest.approx(own.support([0, 0, 1])) and own.contains(found)
    with pytest.raises(rx.DataError, match="'north'"):
        rx.worst_case(depot.cover, "west")
    with pytest.raises(rx.UnsupportedError, match="no Uncertain"):
        rx.worst_case(depot.capacity)


def test_worst_case_of_a_maximized_objective_is_its_least_value():
    gain, x = rx.Uncertain(rx.Box([1, 1], [3, 3])), cp.Variable(2)
    x.value = np.array([1.0, -1.0])
    assert list(rx.worst_case(rx.robust(cp.Maximize(gain @ x)))[gain]) == [1, 3]


def test_report_speaks_of_the_users_rows(depot, history, solver):
    depot.problem.solve(solver=solver)
    table = rx.report(depot.problem)
    assert list(table.row) == list(history) and set(table.constraint) == {"demand <= stock"}
    assert table.nominal_slack.to_numpy() == pytest.approx(
        depot.stock.value - history.mean().to_numpy()
    )
    assert table.worst_case_slack.to_numpy() == pytest.approx(0, abs=1e-6)
    assert table.dual.to_numpy() == pytest.approx([1, 2, 3])


def test_diagnose_finds_the_conflict_and_the_scale(solver):
    d, x, y = rx.Uncertain(rx.Box(4, 6), "d"), cp.Variable(name="x"), cp.Variable(value=3)
    rows = [y >= 0, rx.robust(d <= x), y <= d, x <= 5.5, x >= 0]
    result = rx.diagnose(cp.Problem(cp.Minimize(x), rows), solver=solver)
    assert result.max_scale == pytest.approx(0.5, abs=1e-5)
    assert [id(c) for c in result.conflicts] == [id(rows[1]), id(rows[3])]
    assert "d <= x" in repr(result) and "x <= 5.5" in repr(result)
    assert "critical d: 5.5" in repr(result) and "critical d" in result._repr_html_()
    assert (x.value, y.value) == (None, 3)
    assert rx.diagnose(cp.Problem(cp.Minimize(x), [d <= x, x <= 4.5])).max_scale is None
    feasible = rx.diagnose(cp.Problem(cp.Maximize(x), [d <= x]))
    assert (feasible.max_scale, feasible.conflicts) == (1, []) and "critical" not in repr(feasible)


def test_diagnose_explains_an_uncertain_equality():
    result = rx.diagnose(cp.Problem(cp.Minimize(0), [cp.Variable() == rx.Uncertain(rx.Box(1, 3))]))
    assert result.max_scale == 0 and "Adjustable" in repr(result)


@pytest.mark.skipif(cp.__version__ < "1.9", reason="older CVXPY drops the proof of infeasibility")
def test_diagnose_names_the_rows_at_fault(depot):
    result = rx.diagnose(cp.Problem(depot.problem.objective, [depot.cover, depot.stock[1] <= 60]))
    rows = repr(result).partition(" over\n")[2]  # the critical point above names every entry
    assert "'south'" in rows and "'north'" not in rows


@pytest.mark.parametrize(
    "own",
    [
        rx.Symmetric([0, 0], 2),
        rx.Box([-2, 0], [2, 0]),
        rx.Scenarios([[2, 0], [-2, 0]]),
    ],
)
def test_curved_terms_shrink_with_their_sets(own):
    xi, x = rx.Uncertain(own), cp.Variable(2)
    problem = cp.Problem(cp.Minimize(0), [cp.sum_squares(xi - x) <= 0.25])
    assert rx.diagnose(problem).max_scale == pytest.approx(0.25, abs=1e-3)


def test_diagnose_blames_an_objective_with_no_finite_worst_case():
    price, x = rx.Uncertain(rx.Box(0, np.inf)), cp.Variable()
    problem = cp.Problem(cp.Minimize(price * x), [x >= 1])
    assert any(item is problem.objective for item in rx.diagnose(problem).conflicts)


def test_report_ends_with_an_uncertain_objective():
    price, x = rx.Uncertain(rx.Box(1, 3), "price"), cp.Variable(name="x", nonneg=True)
    rx.solve(problem := cp.Problem(cp.Maximize(price * x), [price * x <= 12]))
    table = rx.report(problem)
    assert list(table.constraint) == ["price * x <= 12", "maximize price * x"]
    assert table.nominal_slack[1] == pytest.approx(4)
    assert table.note[1] == "nominal 8, worst case 4"


def test_report_gives_no_dual_from_another_solve():
    use, x, room = rx.Uncertain(rx.Symmetric(2, 1)), cp.Variable(nonneg=True), cp.Parameter(value=6)
    problem = cp.Problem(cp.Maximize(x), [use * x <= room])
    use.value = 2
    problem.solve()
    assert np.isnan(rx.report(problem).dual[0])
    rx.solve(problem)
    assert rx.report(problem).dual[0] == pytest.approx(1 / 3)
    room.value = 9
    assert np.isnan(rx.report(problem).dual[0])


@pytest.mark.parametrize("limit", [{"solver": "CLARABEL", "max_iter": 3}, {"time_limit": 0}])
def test_diagnose_never_reads_a_limit_as_infeasibility(limit):
    with pytest.raises(rx.RocvxError, match="limit"):
        rx.diagnose(rx.examples.reactor().problem, **limit)


@pytest.mark.parametrize(
    "own",
    [
        rx.Box([1, 1], [2, 2]),
        rx.Ellipsoid([1, 1], [[2, 1], [1, 2]]),
        rx.Polyhedron(np.r_[-np.eye(2), [[1, 1]]], [-1e6, -1e6, 4e6]),
    ],
)
def test_an_equality_that_forces_a_variable_to_zero_is_pointed_out(own):
    z, x, y = rx.Uncertain(own), rx.Variable(["a", "b"], name="x"), cp.Variable(name="y")
    rx.solve(problem := cp.Problem(cp.Minimize(y), [z @ x + y == 1]))
    infeasible = cp.Problem(problem.objective, [*problem.constraints, x["b"] >= 1])
    for text in rx.report(problem).note[0], *map(repr, map(rx.diagnose, (problem, infeasible))):
        assert "forces 'x[a]', 'x[b]' to 0" in text
    advised = cp.Problem(cp.Minimize(0), [z @ x + rx.Adjustable((), z) == 1, x["b"] >= 1])
    assert rx.solve(advised) == pytest.approx(0) and rx.report(advised).note[0] == ""


def test_an_equality_over_a_flat_set_forces_nothing_to_zero():
    share, x = rx.Uncertain(rx.Scenarios(np.eye(2))), cp.Variable(2)
    rx.solve(problem := cp.Problem(cp.Minimize(0), [share @ x == 1]))
    assert rx.report(problem).note[0] == ""


@pytest.mark.parametrize(
    ("term", "limit", "expected"),
    [(lambda z: z, 5.16, 0.29), (cp.sqrt, 2.6, 0.69), (cp.exp, 100, (np.log(100) - 4) / 4)],
)
def test_the_scale_is_rounded_down_to_six_digits(term, limit, expected):
    x = cp.Variable()
    rows = [term(rx.Uncertain(rx.Box(0, 8))) <= x, x <= limit]
    scale = rx.diagnose(cp.Problem(cp.Minimize(0), rows)).max_scale
    assert expected - 1.1e-6 <= scale <= expected
