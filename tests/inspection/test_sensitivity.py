import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import rocvx as rx
from tests.definitions import CASES, SIZE

NAMES = ["chairs", "desks", "beds"]


def workshop(deviation=(1, 0.5, 2), integer=False):
    use = rx.Uncertain(rx.Budget(pd.Series([2, 3, 4], NAMES), deviation, gamma=1.5), "use")
    x = cp.Variable(3, bounds=[0, 15], integer=integer)
    return cp.Problem(cp.Maximize(np.array([4, 5, 9]) @ x), [use @ x <= 100])


def test_each_entry_is_scaled_in_turn_and_the_solution_stays(solver):
    rx.solve(problem := workshop(), solver=solver)
    [x], [row] = problem.variables(), problem.constraints
    before = x.value.tolist(), row.dual_value, problem.value, problem.status
    found = rx.sensitivity(problem, solver=solver)
    assert list(found.table.columns) == ["uncertain", "entry", "objective", "gain"]
    assert list(found.table.entry) == NAMES and set(found.table.uncertain) == {"use"}
    assert list(found.table.objective) == pytest.approx([166.6667, 160, 176.1765], abs=1e-4)
    assert list(found.table.gain) == pytest.approx([6.6667, 0, 16.1765], abs=1e-4)
    assert (x.value.tolist(), row.dual_value, problem.value, problem.status) == before
    assert rx.report(problem).dual[0] == row.dual_value
    assert "chairs" in repr(found) and "chairs" in found._repr_html_()
    labels = [label.get_text() for label in found.plot().get_yticklabels()]
    assert labels == ["beds", "chairs", "desks"]


def test_gains_in_millions_leave_the_axis_label_readable():
    demand = rx.Uncertain(rx.Box(0, pd.Series({"river yield in m3 a day": 9e6, "leak": 2e6})))
    ax = rx.sensitivity(cp.Problem(cp.Minimize(demand.sum()))).plot()
    ax.figure.draw_without_rendering()
    label, power = ax.xaxis.label, ax.xaxis.get_offset_text()
    assert power.get_text() and not label.get_window_extent().overlaps(power.get_window_extent())


@pytest.mark.parametrize("name, factor", [*zip(list(CASES)[:17], [0, 0.5, 2] * 6, strict=False)])
def test_over_any_set_it_is_the_model_with_the_entry_scaled_by_hand(name, factor, rng):
    given, x = CASES[name](rng).set, cp.Variable(SIZE, bounds=[-1, 1])
    xi, price = rx.Uncertain(given), rng.normal(size=SIZE)

    def model(z):
        return cp.Problem(cp.Minimize((z + price) @ x), [z[0] + z[1] * x[2] <= x[0] + 9])

    factors = 1 + (factor - 1) * np.eye(SIZE)
    truth = [rx.solve(model(given.center + cp.multiply(f, xi - given.center))) for f in factors]
    assert list(rx.sensitivity(model(xi), factor).table.objective) == pytest.approx(truth, abs=1e-5)


DATA = pd.DataFrame([[1.0, 5], [2, 3], [4, 4], [5, 0]], columns=["a", "b"])
AMBIGUOUS = {
    "empirical": lambda: rx.Empirical(DATA, [1, 2, 3, 4]),
    "divergence": lambda: rx.Divergence(DATA, 0.1, "tv"),
    "wasserstein": lambda: rx.Wasserstein(DATA, 0.5, norm=2, support=rx.Box(0, 6)),
    "moments": lambda: rx.Moments(DATA.mean(), DATA.cov()),
    "deviations": lambda: rx.Moments(
        DATA.mean(), mad=1, support=rx.Budget(DATA.mean(), 3, gamma=1)
    ),
    "averages": lambda: rx.Moments(DATA.mean(), on_average=lambda z: [cp.norm1(z - 3) <= 2]),
    "mixture": lambda: rx.Mixture(
        [rx.Box(DATA.min(), DATA.mean()), rx.Empirical(DATA[["b", "a"]])]
    ),
}


@pytest.mark.parametrize("name", AMBIGUOUS)
def test_over_an_ambiguity_set_the_entry_is_scaled_in_every_distribution(name):
    given, x = AMBIGUOUS[name](), cp.Variable()
    xi, center = rx.Uncertain(rx.Box(DATA.min()[::-1], 9)), given.center[["b", "a"]].to_numpy()

    def model(z):
        return cp.Problem(cp.Minimize(rx.expectation(cp.abs(z @ np.array([1, 2]) - x))))

    factors = 1 - np.eye(2) / 2
    truth = [rx.solve(model(center + cp.multiply(f, xi - center)), over=given) for f in factors]
    rx.solve(problem := model(xi), over=given)
    assert list(rx.sensitivity(problem).table.objective) == pytest.approx(truth, abs=1e-4)


@pytest.mark.parametrize("factor", [0, 0.5])
@pytest.mark.parametrize("rule", ["affine", "split", "exact"])
def test_every_rule_is_chosen_anew(rule, factor):
    def model(deviation):
        demand, stock = rx.Uncertain(rx.Budget([5, 6], deviation, gamma=1)), cp.Variable(2)
        late = rx.Adjustable(2, demand, rule=rule)
        cost = cp.sum(stock) + 1.5 * cp.sum(late)
        return cp.Problem(cp.Minimize(cost), [stock + late >= demand, late >= 0, stock >= 0])

    truth = [rx.solve(model(each)) for each in ([2 * factor, 3], [2, 3 * factor])]
    found = rx.sensitivity(model([2, 3]), factor)
    assert list(found.table.objective) == pytest.approx(truth, abs=1e-5)
    assert list(found.table.gain) == pytest.approx(found.objective - np.array(truth), abs=1e-5)


def test_groups_are_scaled_together_however_they_are_given():
    problem = workshop(integer=True)
    [use] = problem.parameters()
    truth = [rx.solve(workshop(each, True)) for each in ([0.5, 0.5, 1], [1, 0.25, 2])]
    for groups in (
        {"soft": ["beds", "chairs"], "hard": "desks"},
        {"soft": {use: [0, -1]}, "hard": {"use": ["desks"]}},
        {use: {"soft": ("beds", "chairs"), "hard": [1]}},
        pd.Series({"beds": "soft", "desks": "hard", "chairs": "soft"}),
    ):
        table = rx.sensitivity(problem, groups=groups).table
        assert list(table.entry) == ["soft", "hard"]
        assert list(table.objective) == pytest.approx(truth)
    assert list(rx.sensitivity(problem, groups=["desks"]).table.objective) == pytest.approx(
        truth[1:]
    )


def test_several_uncertains_and_a_matrix_keep_their_order_and_labels():
    spread = pd.DataFrame([[1, 0], [3, 4]], ["p", "q"], ["u", "v"])
    a, b = rx.Uncertain(rx.Box(-spread, spread), "a"), rx.Uncertain(rx.Box(0, 10), "b")
    problem = cp.Problem(cp.Minimize(cp.sum(a) + b))
    found = rx.sensitivity(problem, 0)
    assert list(found.table.entry) == [("p", "u"), ("p", "v"), ("q", "u"), ("q", "v"), 0]
    assert list(found.table.gain) == pytest.approx([1, 0, 3, 4, 5], abs=1e-6)
    assert [label.get_text() for label in found.plot(top=2).get_yticklabels()] == ["b", "a: q, v"]
    table = rx.sensitivity(problem, 0, groups={"both": [b, ("q", "v")], "all of a": a}).table
    assert list(table.uncertain) == ["b, a", "a"]
    assert list(table.gain) == pytest.approx([9, 8])


def test_it_shows_which_entry_would_make_a_model_feasible():
    z, x = rx.Uncertain(rx.Box([0, 0], [2, 8])), cp.Variable()
    found = rx.sensitivity(cp.Problem(cp.Minimize(x), [cp.sum(z) <= x, x <= 8.5]))
    assert list(found.table.objective) == pytest.approx([np.inf, 8])
    assert np.isnan(found.table.gain[0]) and found.table.gain[1] == np.inf
    assert [text.get_text() for text in found.plot().texts] == ["inf", "nan"]


def test_workers_give_the_same_table_and_a_bar_counts_the_entries(capsys):
    from joblib import parallel_config

    with parallel_config("threading"):
        found = rx.sensitivity(workshop(), n_jobs=2, progress=True)
    pd.testing.assert_frame_equal(found.table, rx.sensitivity(workshop()).table, atol=1e-5)
    assert "/4" in capsys.readouterr().err


@pytest.mark.parametrize(
    "arguments, words",
    [
        ({"factor": -1}, "factor must be"),
        ({"groups": {"g": ["sofas"]}}, "'sofas', but the entries are 'chairs'"),
        ({"groups": {"g": []}}, "no entries"),
        ({"groups": {"g": [True, False, True]}}, "by label or position"),
        ({"groups": {"g": rx.Uncertain(rx.Box(0, 1), "other")}}, "`other`, which is no Uncertain"),
        ({"groups": {}}, "empty"),
    ],
)
def test_a_bad_argument_is_named(arguments, words):
    with pytest.raises(rx.DataError, match=words):
        rx.sensitivity(workshop(), **arguments)


@pytest.mark.parametrize("factor", [0, 0.5])
def test_a_lifted_rule_follows_the_scaled_moments(factor):
    demand = rx.Uncertain(rx.Moments([10, 10], mad=[1, 2], support=rx.Box(6, 14)))
    late = rx.Adjustable(2, demand, rule="lifted")
    problem = cp.Problem(
        cp.Minimize(rx.expectation(cp.sum(late))), [late >= demand - 10, late >= 0]
    )
    gains = rx.sensitivity(problem, factor).table.gain  # the mean excess is half the deviation
    assert list(gains) == pytest.approx((1 - factor) * np.array([0.5, 1]), abs=1e-6)
