"""Parsed forms against CVXPY's own evaluation."""

import warnings

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import rocvx as rx
from rocvx.counterpart.parser.parser import Parser
from rocvx.counterpart.parser.values import Evaluator


class Trees:
    """Random bi-affine matrices. `uses` says which leaves a subtree may hold."""

    def __init__(self, seed, sparse):
        self.layout = sp.csr_array if sparse else np.array
        self.rng = np.random.default_rng(seed)
        self.uncertain = []

    def side(self):
        return int(self.rng.integers(1, 4))

    def leaf(self, shape, uses):
        kind = self.rng.choice(["number", "sparse", "parameter", *uses, *uses, *uses])
        value = self.rng.normal(size=shape)
        if kind in ("number", "sparse"):
            return cp.Constant(self.layout(value * (value > 0)) if kind == "sparse" else value)
        if kind == "uncertain":
            for known in self.uncertain:
                if known.shape == shape and self.rng.random() < 0.6:
                    return known
            self.uncertain.append(leaf := rx.Uncertain(rx.Box(np.zeros(shape), 1)))
        else:
            leaf = (cp.Variable if kind == "variable" else cp.Parameter)(shape)
        leaf.value = value
        return leaf

    def tree(self, shape, uses, depth):
        if depth == 0:
            return self.leaf(shape, uses)
        (n, m), k, rng = shape, self.side(), self.rng
        left = [use for use in uses if rng.random() < 0.5]
        right = [use for use in uses if use not in left]

        def sub(rows=n, columns=m, leaves=uses):
            return self.tree((rows, columns), leaves, depth - 1)

        def vector(size, leaves=uses):
            return sub(size, 1, leaves)[:, 0]

        def back(flat):
            return cp.reshape(flat, shape, order=rng.choice(["C", "F"]))

        def dense(rows=n, columns=m):
            return sub(rows, columns) + np.zeros((rows, columns))

        mask = rng.permutation(2 * n * m).reshape(2 * n, m) < n * m
        makers = [
            lambda: sub() + sub() - sub(),
            lambda: -sub(),
            lambda: dense() + sub(1, 1)[0, 0],
            lambda: dense() + dense(1, m) + dense(n, 1),
            lambda: sub(n, k, left) @ sub(k, m, right),
            lambda: back(vector(k, left) @ sub(k, n * m, right)),
            lambda: back(sub(n * m, k, left) @ vector(k, right)),
            lambda: dense() + vector(k, left) @ vector(k, right),
            lambda: cp.multiply(sub(leaves=left), sub(leaves=right)),
            lambda: cp.multiply(sub(1, m, left), sub(n, 1, right) + np.ones((n, 1))),
            lambda: sub(1, 1, left)[0, 0] * sub(leaves=right),
            lambda: cp.outer(vector(n, left), vector(m, right)),
            lambda: dense() / rng.uniform(1, 2, shape),
            lambda: dense() / cp.Parameter(value=1.7),
            lambda: sub(m, n).T,
            lambda: back(dense(m, n)),
            lambda: dense(2 * n, m + 1)[::-2, 1:],
            lambda: dense(k, m)[rng.integers(k, size=n)],
            lambda: back(dense(2 * n, m)[mask]),
            lambda: back(dense(k, 2)[rng.integers(k, size=n * m), rng.integers(2, size=n * m)]),
            lambda: cp.hstack([dense(n, 1) for _ in range(m)]),
            lambda: cp.vstack([vector(m) + np.zeros(m) for _ in range(n)]),
            lambda: cp.concatenate([dense(), dense(k, m)], axis=0)[k:],
            lambda: cp.bmat([[dense(), dense(n, 1)], [dense(1, m), dense(1, 1)]])[1:, 1:],
            lambda: back(cp.sum(dense(k, n * m), axis=0)),
            lambda: back(cp.sum(dense(n * m, k), axis=1, keepdims=True)),
            lambda: dense() + cp.sum(dense(k, 2)) + cp.mean(dense(2, k)),
            lambda: cp.cumsum(dense(), axis=int(rng.integers(2))),
            lambda: cp.diff(dense(n + 1, m), axis=0) + cp.diff(dense(n, m + 2), k=2, axis=1),
            lambda: dense() + cp.trace(dense(k, k)),
            lambda: cp.diag(vector(n + m) + np.zeros(n + m), k=int(rng.integers(-1, 2)))[:n, :m],
            lambda: dense() + cp.diag(dense(3, 3))[k - 1] + cp.sum(cp.upper_tri(dense(3, 3))[:k]),
            lambda: cp.kron(rng.normal(size=(n, 2)), dense(2, m))[:n, -m:],
            lambda: cp.kron(dense(2, m), rng.normal(size=(n, 2)))[-n:, :m],
            lambda: back(cp.convolve(rng.normal(size=2), dense(n * m + 1, 1)[:, 0])[2:]),
        ]
        return makers[rng.integers(len(makers))]()


def parsed_value(expression, uncertain):
    parser = Parser()
    form = parser.parse(expression)
    points = {u: u.value.reshape(1, -1) for u in uncertain}
    evaluator = Evaluator(parser.symbols, points, parser.symbols.sources.values())
    return evaluator.evaluate(form).reshape(expression.shape), parser.symbols.curved(form)


@pytest.mark.parametrize("batch", range(8))
def test_random_affine_trees_parse_to_the_same_value(batch):
    for seed in range(40 * batch, 40 * batch + 40):
        # CVXPY cannot evaluate every atom on sparse constants, so it gets a dense twin.
        trees, twin = Trees(seed, sparse=True), Trees(seed, sparse=False)
        expression, expected = (
            t.tree((t.side(), t.side()), ["uncertain", "variable"], 3) for t in (trees, twin)
        )
        value, curved = parsed_value(expression, trees.uncertain)
        assert not curved, seed
        assert value == pytest.approx(expected.value), seed


def test_large_products_take_the_sparse_route_to_the_same_value(rng):
    xi, x = rx.Uncertain(rx.Box(np.zeros((60, 50)), 1)), cp.Variable((50, 2))
    xi.value, x.value = rng.normal(size=xi.shape), rng.normal(size=x.shape)
    expression = rng.normal(size=(7, 60)) @ ((xi + 1) @ rng.normal(size=(50, 50))) @ (x + 2)
    assert parsed_value(expression, [xi])[0] == pytest.approx(expression.value)


def test_three_dimensional_arrays(rng):
    xi, x = rx.Uncertain(rx.Box(np.zeros((2, 3, 4)), 1)), cp.Variable((3, 4))
    xi.value, x.value = rng.normal(size=xi.shape), rng.normal(size=x.shape)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        expression = cp.sum(cp.multiply(xi, x), axis=(0, 2)) + cp.sum(xi[1], axis=1)
    assert parsed_value(expression, [xi])[0] == pytest.approx(expression.value)


@pytest.mark.parametrize(
    "atom",
    [
        cp.abs,
        cp.neg,
        cp.square,
        cp.exp,
        cp.norm1,
        cp.sum_squares,
        cp.log_sum_exp,
        lambda v: cp.max(v, axis=0),
        lambda v: cp.min(v, axis=1),
        lambda v: cp.norm(v, "inf", axis=1),
        lambda v: cp.norm(v, 2, axis=0),
        lambda v: cp.square(cp.norm(v, 2, axis=0)),
        lambda v: cp.norm(v, "nuc"),
        lambda v: cp.minimum(v, 0.1, v[0]),
        lambda v: cp.abs(cp.pos(v)),
    ],
)
def test_curved_terms_evaluate_as_in_cvxpy(atom, rng):
    xi, x = rx.Uncertain(rx.Box(np.zeros((2, 3)), 1)), cp.Variable((2, 3))
    xi.value, x.value = rng.normal(size=(2, 2, 3))
    expression = 2 * atom(xi - x) + 1
    assert parsed_value(expression, [xi])[0] == pytest.approx(expression.value)
