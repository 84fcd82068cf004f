"""Risk terms where the data or the loss is untidy, and the check that guards their duals."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

import rocvx as rx
from rocvx.counterpart.risk import divergence, mixture, moments, wasserstein

DATA = np.array([[1.0, 2], [3, 5], [4, 0], [2, 3]])


def box(at):
    return rx.Box(at + np.full(len(at), -1), at + 7)


def root(at):
    return np.diag([1.2, 1.5, 0][: len(at)])


# Each takes observations, their weights, and the origin that they were moved by.
SETS = {
    "sample": lambda data, weights, at: rx.Empirical(data, weights),
    **{
        kind: lambda data, weights, at, kind=kind: rx.Divergence(data, 0.1, kind, weights=weights)
        for kind in ("kl", "tv")
    },
    "ball": lambda data, weights, at: rx.Wasserstein(data, 0.3, weights=weights, norm=2),
    "ball in a box": lambda d, weights, at: rx.Wasserstein(d, 2, weights=weights, support=box(at)),
    "order 2": lambda d, weights, at: rx.Wasserstein(
        d, 0.5, weights=weights, order=2, support=box(at)
    ),
    "order inf": lambda data, weights, at: rx.Wasserstein(data, 0.3, weights=weights, order=np.inf),
    "cov": lambda data, weights, at: rx.Moments(at + 2, root(at) ** 2),
    "mad": lambda data, weights, at: rx.Moments(at + 2, mad=np.diag(root(at)), support=box(at)),
    "mixture": lambda d, weights, at: rx.Mixture([rx.Empirical(d, weights), box(at)], [0.8, 0.2]),
}


def least(own, at, zeros=False, atom=cp.abs):
    z, x = (rx.Uncertain(own) - at)[:2], cp.Variable(2, bounds=[0.5, 3])
    loss = atom(z[0] - x[0]) + 0.3 * z @ x - x[1]
    loss += atom(np.zeros(2) @ z - x[0] if zeros else -x[0])
    return rx.solve(cp.Problem(cp.Minimize(rx.expectation(loss) + rx.cvar(loss, 0.6))))


@pytest.mark.parametrize("name", SETS)
def test_untidy_data_far_from_zero_and_a_row_of_zeros_change_nothing(name):
    near, far = np.zeros(2), np.array([1e7, -3e6, 1e7 / 3])
    tidy = least(SETS[name](DATA, [2, 1, 1, 1], near), near)
    data = np.column_stack([[*DATA, DATA[0], DATA[1]], np.zeros(6)]) + far
    untidy = least(SETS[name](data, [1, 1, 1, 1, 1, 0], far), far, zeros=True)
    assert untidy == pytest.approx(tidy, rel=1e-5)


@pytest.mark.parametrize("name", ["sample", "kl"])
def test_a_curved_term_whose_uncertainty_cancels(name):
    own, near = SETS[name](DATA, None, None), np.zeros(2)
    assert least(own, near, True, cp.square) == pytest.approx(least(own, near, False, cp.square))


@pytest.mark.parametrize("tail", [1e-3, 1e-6, 1e-9, 1e-14])
@pytest.mark.parametrize(
    ("own", "largest"),
    [
        (rx.Empirical([0, 2, 5]), 5),
        (rx.Divergence([0, 2, 5], 0.1), 5),
        (rx.Divergence([0, 2, 5], 0.1, "tv"), 5),
        (rx.Wasserstein([0, 2], 1, support=rx.Box(-5, 5)), 5),
        (rx.Wasserstein([0, 2], 1, order=2, support=rx.Box(-5, 5)), 5),
        (rx.Wasserstein([0, 2], 3, order=np.inf), 5),
        (rx.Moments(1, mad=1, support=rx.Box(-5, 5)), 5),
        (rx.Moments(1, 1, support=rx.Box(-5, 5)), 5),
        (rx.Mixture([rx.Box(0, 1), rx.Box(2, 5)]), 5),
    ],
)
def test_a_cvar_at_an_extreme_level_is_the_largest_loss_or_is_refused(own, largest, tail):
    x = cp.Variable(bounds=[-3, 3])
    problem = cp.Problem(cp.Minimize(x + rx.cvar(rx.Uncertain(own), 1 - tail)))
    if tail < 1e-6 and not isinstance(own, rx.Empirical):
        with pytest.raises(rx.UnsupportedError, match="Lower the level"):
            rx.solve(problem)
    else:
        assert rx.solve(problem) == pytest.approx(largest - 3, rel=1e-5)


def halved(own):
    """Half the radius or the spreads; for a mixture, half the chance of its last event."""
    if isinstance(own, rx.Mixture):
        return rx.Mixture(own.parts, [0.9, 0.1])
    return own._shrunk(0.5)


@pytest.mark.parametrize("name", [name for name in SETS if name != "sample"])
def test_the_check_catches_a_dual_with_half_the_ambiguity(monkeypatch, name):
    kinds = divergence.OverPoints, wasserstein.OverBall, moments.OverMoments, mixture.OverEvents
    own, near = SETS[name](DATA, None, np.zeros(2)), np.zeros(2)
    for kind in kinds:

        def bound(self, *given, right=kind.bound):
            return right(replace(self, set=halved(own)) if self.set is own else self, *given)

        monkeypatch.setattr(kind, "bound", bound)
    with pytest.raises(cp.SolverError, match="The objective is .* the solver said"):
        least(own, near)


def entropy_support(z):
    return [cp.log_sum_exp(z) <= 8, z >= -1]


@pytest.mark.parametrize(
    "own",
    [
        *(rx.Divergence(DATA, 0.1, kind) for kind in ("kl", "burg", "chi2", "tv")),
        rx.Wasserstein(DATA, 1, norm=rx.DNorm(1.5), support=box(np.zeros(2))),
        rx.Wasserstein(DATA, 1, norm=3, order=2, support=box(np.zeros(2))),
        rx.Moments([2, 2], mad=1, support=rx.ConvexSet(2, entropy_support)),
        rx.Mixture(
            [rx.Wasserstein(DATA, 0.3), rx.Divergence(DATA, 0.1), rx.Moments([2, 2], np.eye(2))],
            rx.Box(np.full(3, 0.2), 0.5),
        ),
    ],
    ids=lambda own: own._title(),
)
def test_the_primal_program_meets_the_dual_where_no_search_applies(own):
    z, x = rx.Uncertain(own), cp.Variable(2, bounds=[0.5, 3])
    losses = z @ x - 4 * x[0], z[0] - z[1] * x[1], x[0] - z[1]
    goal = cp.Minimize(sum(map(rx.cvar, losses, [0.3, 0.5, 0.8])))
    dual = rx.robust(cp.Problem(goal)).solve(solver="CLARABEL")
    assert rx.robust(goal).value == pytest.approx(dual, rel=1e-5)
