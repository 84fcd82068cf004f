"""Random two-stage models, against a response written out at every vertex."""

import cvxpy as cp
import numpy as np
import pytest

import rocvx as rx
from rocvx.solving.two_stage import proofs
from tests.recourse.models import response
from tests.stress.sets import asymmetric, box, budget, random_set


def drawn(seed, own):
    """The model for a rule, and one written out. Some rows hold the first stage times the data."""
    rng = np.random.default_rng(seed)
    n, W = own.size, np.hstack([rng.normal(size=(4, 2)), -rng.uniform(0.2, 1, (4, 2))])
    (H, G), T, cost = rng.normal(size=(2, 4, n)), rng.normal(size=(4, 2)), rng.uniform(1, 2, 4)

    def stage(z, x, y):
        rows = [W @ y + H @ z + T @ x + 0.3 * x[0] * (G @ z) <= 0, y >= 0, cp.abs(x) <= 2]
        return cost @ y + 0.3 * cp.sum(x), rows

    def model(rule):
        z = rx.Uncertain(own.make(np.ones(n)))
        total, rows = stage(z, cp.Variable(2), response(4, z, rule))
        return cp.Problem(cp.Minimize(total), rows), z

    x = cp.Variable(2)
    totals, rows = zip(*(stage(v, x, cp.Variable(4)) for v in own.vertices), strict=True)
    whole = cp.Problem(cp.Minimize(cp.max(cp.hstack(totals))), sum(rows, []))
    return model, whole


@pytest.mark.parametrize("proof", [proofs.by_vertices, proofs.by_integers])
@pytest.mark.parametrize("seed", range(7, 19))
def test_exact_recourse_is_the_model_at_every_vertex(seed, proof, only_proof):
    only_proof(proof)
    own = random_set(np.random.default_rng(seed), 3, curved=False)
    model, whole = drawn(seed, own)
    problem, _ = model("exact")
    assert rx.solve(problem) == pytest.approx(whole.solve("CLARABEL"), rel=1e-6, abs=1e-6)
    assert rx.evaluate(problem, own.vertices).violation == 0


@pytest.mark.parametrize("seed", range(12))
def test_a_richer_rule_is_never_dearer_and_every_rule_is_safe(seed, solver):
    rng = np.random.default_rng(seed)
    own = [box, budget, asymmetric][seed % 3](rng, 3)
    model, whole = drawn(seed, own)
    problems = [model(rule) for rule in ("exact", "split", "affine", None)]
    if seed % 2:
        cut = rx.Box(np.full(3, -0.4), 0.5)
        problems = [(problem, z.set & cut) for problem, z in problems]
    else:
        problems = [(problem, z.set) for problem, z in problems]
    points = np.vstack([own.vertices, rng.dirichlet([0.2] * len(own.vertices), 300) @ own.vertices])
    values = []
    for problem, over in problems:
        values.append(rx.solve(problem, over=over, solver=solver))
        assert rx.evaluate(problem, points[over.contains(points)]).violation == 0
    assert np.diff(values).min() > -1e-6
    assert seed % 2 or values[0] == pytest.approx(whole.solve("CLARABEL"), rel=1e-6, abs=1e-6)


def test_statuses():
    z, x = rx.Uncertain(rx.Budget([0, 0], 1, gamma=1)), cp.Variable()
    y = rx.Adjustable((), z, rule="exact")
    cases = [
        (y, [y >= z[0], y <= z[1] + 0.5], np.inf),
        (y, [y <= z[0]], -np.inf),
        (x + y, [y >= z[0] * x], 0),
        (x + y, [y >= 3 * z[0] * x + 1], 1),  # unbounded at the centre alone
    ]
    for cost, rows, value in cases:
        assert rx.solve(cp.Problem(cp.Minimize(cost), rows)) == pytest.approx(value, abs=1e-7)
