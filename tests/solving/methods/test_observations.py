"""Risk terms with rows only for the observations in doubt, against the whole counterpart."""

import cvxpy as cp
import numpy as np
import pytest

import rocvx as rx
from rocvx.solving.master import Master
from rocvx.solving.methods import lazy


def returns(count, seed=0):
    rng = np.random.default_rng(seed)
    return rng.standard_t(5, (count, 4)) * [1, 2, 3, 4] + [0.1, 0.3, 0.6, 1]


SETS = {
    "sample": lambda data: rx.Empirical(data, np.arange(len(data)) % 3),
    "ball": lambda data: rx.Wasserstein(data, 0.05, norm=2),
    "box": lambda data: rx.Wasserstein(data, 0.05, support=rx.Box(data.min(), np.inf)),
    "order 2": lambda data: rx.Wasserstein(data, 0.2, norm=2, order=2),
    "order inf": lambda data: rx.Wasserstein(data, 0.2, order=np.inf),
}


def newsvendor(z, x):
    return cp.sum(cp.maximum(x - z, 3 * (z - x)))


MODELS = {
    "two cvars": lambda z, x: (rx.cvar(-z @ x, 0.9) + rx.cvar(z @ x, 0.5), []),
    "limit": lambda z, x: (rx.expectation(-z @ x), [rx.cvar(-z @ x, 0.8) <= 2.5]),
    "rows": lambda z, x: (x @ [1, 2, 3, 4], [rx.expectation(cp.pos(z - 40 * x)) <= 0.3]),
    "sum of maxima": lambda z, x: (rx.expectation(newsvendor(z, 9 * x)), []),
    "cvar of a sum": lambda z, x: (rx.cvar(newsvendor(z, 9 * x), 0.8), []),
}


def build(name, own):
    z, x = rx.Uncertain(own), cp.Variable(4, nonneg=True)
    cost, rows = MODELS[name](z, x)
    return cp.Problem(cp.Minimize(cost), [cp.sum(x) == 1, *rows])


@pytest.fixture
def masters(monkeypatch):
    """The number of scalar variables in each master that is solved."""
    sizes, solve = [], Master.solve

    def counted(self, settings):
        sizes.append(sum(variable.size for variable in self.problem.variables()))
        return solve(self, settings)

    monkeypatch.setattr(Master, "solve", counted)
    return sizes


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        *((name, "sample") for name in MODELS),
        *zip(MODELS, ["ball", "order 2", "order inf", "box", "box"], strict=True),
    ],
)
def test_the_optimum_and_its_duals_are_those_of_the_counterpart(name, kind, masters):
    whole, merged = (build(name, SETS[kind](returns(150))) for _ in range(2))
    assert rx.solve(merged, "lazy") == pytest.approx(rx.solve(whole, "counterpart"), rel=1e-6)
    assert merged.status == cp.OPTIMAL and masters[-2] < masters[-1]
    for ours, theirs in zip(merged.constraints, whole.constraints, strict=True):
        np.testing.assert_allclose(ours.dual_value, theirs.dual_value, rtol=1e-3, atol=1e-4)


def test_auto_gives_rows_to_few_of_many_observations_and_follows_parameters(masters):
    radius, data = cp.Parameter(nonneg=True), returns(20_000)
    z, x = rx.Uncertain(rx.Wasserstein(data, radius)), cp.Variable(4, nonneg=True)
    problem = cp.Problem(cp.Minimize(rx.cvar(-z @ x, 0.95)), [cp.sum(x) == 1])
    for radius.value in 0, 0.1:
        value = rx.solve(problem)
        tail = np.sort(-data @ x.value)[-1000:].mean()
        assert value == pytest.approx(tail + 20 * radius.value * x.value.max())
    points, probabilities = rx.worst_case(problem.objective)[z]
    losses = -points @ x.value
    worst = np.argsort(-losses)[:1000]
    assert 20 * probabilities[worst] @ losses[worst] == pytest.approx(value)
    assert max(masters) < 2000


@pytest.mark.parametrize("rare", [-400, 400])
def test_a_first_sample_that_is_infeasible_or_unbounded_proves_nothing(rare):
    """All but one of the observations have one sign, and that one turns the mean."""
    data = np.full(60, -np.sign(rare), dtype=float)
    data[np.random.default_rng(0).permutation(60)[-1]] = rare
    z, x = rx.Uncertain(rx.Empirical(data)), cp.Variable(nonneg=True)
    row = rx.expectation(cp.maximum(z * x, 2 * z * x)) <= np.sign(rare)
    problem = cp.Problem(cp.Minimize(-np.sign(rare) * x), [row])
    expected = -1 / np.maximum(data, 2 * data).mean()
    assert rx.solve(problem, "lazy") == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(("limit", "status"), [(-5, cp.INFEASIBLE), (50, cp.UNBOUNDED)])
def test_statuses_are_the_models_own(limit, status):
    z, x = rx.Uncertain(rx.Empirical(returns(60))), cp.Variable(4, nonneg=True)
    rows = [cp.sum(x) == 1, rx.cvar(-z @ x, 0.8) <= limit]
    rx.solve(problem := cp.Problem(cp.Minimize(cp.Variable()), rows), "lazy")
    assert problem.status == status


def test_a_limit_after_the_first_sample_leaves_its_true_value_and_no_bound(monkeypatch):
    problem, solve = build("two cvars", rx.Empirical(returns(150))), lazy._Lazy.solve

    def first_only(self, settings):
        return solve(self, settings if self.count == 1 else settings.within(0))

    monkeypatch.setattr(lazy._Lazy, "solve", first_only)
    with pytest.warns(UserWarning, match=r"best safe solution found, of value [\d.]+\.$"):
        value = rx.solve(problem, "lazy", time_limit=1000)
    assert value == pytest.approx(rx.robust(problem.objective).value)
