"""Random labelled expressions, each operand in its own label order, give what pandas gives."""

import operator
import random

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import rocvx as rx
from rocvx.counterpart.statement import find_uncertain
from rocvx.expressions.carried import carried_labels
from rocvx.expressions.nominal import Nominal

AXES = {"r": ["p", "q", "s"], "c": ["a", "b", "c"]}  # equally long, so a mix-up has a shape
ARITHMETIC = operator.add, operator.sub, operator.mul, operator.truediv


class Draw:
    """Makes pairs of an expression and its value in pandas. `axes` is "r", "c", "rc" and so on.

    The expression follows from `seed`, and the orders of its labels from `order` alone.
    """

    def __init__(self, seed, order):
        self.random, self.order = random.Random(seed), order

    def labels(self, axis):
        return self.order.sample(AXES[axis], 3) if self.order else AXES[axis]

    def table(self, axes):
        cells = np.reshape([self.random.uniform(1, 2) for _ in range(3 ** len(axes))], (3, -1))
        if len(axes) == 1:
            return pd.Series(cells[:, 0], AXES[axes])[self.labels(axes)]
        frame = pd.DataFrame(cells, AXES[axes[0]], AXES[axes[1]])
        return frame.loc[self.labels(axes[0]), self.labels(axes[1])]

    def leaf(self, axes):
        table, kind = self.table(axes), self.random.choice("vvuunar")
        labels = tuple(table.axes) if len(axes) > 1 else table.index
        if kind == "v":
            return rx.Variable(labels, value=table), table
        z = rx.Uncertain(rx.Box(table - 1, table + 1))
        z.value = table
        if kind != "a":
            return {"u": z, "n": rx.nominal(z), "r": rx.expectation(z)}[kind], table
        rule = rx.Adjustable(labels, z)
        for variable in rule.variables():
            variable.value = np.arange(1.0, variable.size + 1).reshape(variable.shape) / 9
        return rule, rule.to_pandas()

    def operand(self, axes, depth):
        return (self.table(axes),) * 2 if self.random.random() < 0.25 else self.of(axes, depth)

    def of(self, axes, depth):
        if not depth:
            return self.leaf(axes)
        ways = [self.entrywise] * 4 + [self.unary, self.relabelled, self.product]
        ways += [self.transposed, self.broadcast] if axes[1:] else [self.reduced, self.line]
        return self.random.choice(ways)(axes, depth - 1)

    def combine(self, one, other):
        apply = self.random.choice(ARITHMETIC)
        if apply is operator.truediv:  # keep the divisor away from zero
            other = tuple(side**2 + 1 for side in other)
        elif self.random.random() < 0.5:
            one, other = other, one
        return apply(one[0], other[0]), apply(one[1], other[1])

    def entrywise(self, axes, depth):
        return self.combine(self.of(axes, depth), self.operand(axes, depth))

    def broadcast(self, axes, depth):
        if self.random.random() < 0.5:
            return self.combine(self.of(axes, depth), self.operand(axes[1], depth))
        (matrix, frame), (vector, series) = self.of(axes, depth), self.of(axes[0], depth)
        return matrix - vector[:, None], frame.sub(series, axis=0)

    def unary(self, axes, depth):
        apply = self.random.choice([operator.neg, lambda v: 2 * v + 1, lambda v: v**2])
        return tuple(map(apply, self.of(axes, depth)))

    def relabelled(self, axes, depth):
        key = tuple(map(self.labels, axes)) if axes[1:] else self.labels(axes)
        return tuple(side.loc[key] for side in self.of(axes, depth))

    def transposed(self, axes, depth):
        return tuple(side.T for side in self.of(axes[::-1], depth))

    def product(self, axes, depth):
        inner = self.random.choice("rc")
        left, right = (axes[0] + inner, inner + axes[1:])
        if not axes[1:] and self.random.random() < 0.5:
            left, right = inner, inner + axes
        first, second = self.operand(left, depth), self.of(right, depth)
        if self.random.random() < 0.5:
            first, second = self.of(left, depth), self.operand(right, depth)
        return first[0] @ second[0], first[1] @ second[1]

    def reduced(self, axes, depth):
        name, axis = self.random.choice(["sum", "mean", "max", "min"]), self.random.randrange(2)
        sides = self.of(axes + "r" if axis else "r" + axes, depth)
        return tuple(getattr(side, name)(axis=axis) for side in sides)

    def line(self, axes, depth):
        matrix, frame = self.of(axes + "c", depth)
        if self.random.random() < 0.5:
            return matrix[:, "b"], frame["b"]
        return matrix.T.loc["b"], frame["b"]


def agree(expression, table):
    got = expression.to_pandas()
    return np.allclose(got, table.reindex_like(got))


@pytest.mark.parametrize("axes", ["r", "rc", "cc"])
def test_arithmetic_agrees_with_pandas(axes):
    for seed in range(40):
        assert agree(*Draw(seed, random.Random(seed)).of(axes, 3)), seed


@pytest.mark.parametrize("compare", [operator.le, operator.ge, operator.eq])
def test_a_comparison_agrees_with_pandas_and_names_its_rows(compare):
    for seed in range(20):
        draw, axes = Draw(seed, random.Random(seed)), ["r", "rc"][seed % 2]
        left, right = draw.of(axes, 2), draw.operand(axes, 1)
        if seed % 3 == 0:
            left, right = right, left
        row, gap = compare(left[0], right[0]), left[1] - right[1]
        gap = gap.stack() if axes[1:] else gap
        names = carried_labels(row.expr)  # it refuses nothing here
        names = pd.MultiIndex.from_product(names) if axes[1:] else names[0]
        got = np.ravel(row.expr.value)
        assert np.allclose(got, gap[names]) or np.allclose(got, -gap[names]), seed
        assert compare is operator.eq or np.array_equal(got <= 0, compare(gap[names], 0)), seed


def test_flattened_matrices_agree_with_stacked_frames():
    for seed in range(20):
        draw = Draw(seed, random.Random(seed))
        pairs = [draw.of("rc", 1) for _ in range(3)]
        flat = [(m.flatten(order=draw.order.choice("CF")), f.stack()) for m, f in pairs]
        assert agree(*draw.combine(draw.combine(flat[0], flat[1]), flat[2])), seed


ATOMS = [
    ("r", "r", cp.maximum, np.maximum),
    ("r", "r", cp.multiply, operator.mul),
    ("r", "r", lambda a, b: a + cp.abs(b), lambda a, b: a + abs(b)),
    ("r", "r", lambda a, b: cp.abs(a) @ b, lambda a, b: abs(a) @ b),
    ("r", "r", lambda a, b: cp.Parameter(3, value=np.ones(3)) - a - b, lambda a, b: 1 - a - b),
    ("r", "r", lambda a, b: cp.max(cp.vstack([a, b]), axis=0), np.maximum),
    ("r", "r", lambda a, b: rx.nominal(cp.maximum(a, b)), np.maximum),
    ("rc", "rc", cp.vdot, lambda a, b: (a * b).sum()),
    ("rc", "c", cp.multiply, operator.mul),
    ("rc", "c", lambda a, b: cp.sum(a, axis=0) * 2 - b, lambda a, b: a.sum() * 2 - b),
    ("rc", "r", lambda a, b: cp.abs(a).T @ b, lambda a, b: abs(a).T @ b),
    ("rc", "r", lambda a, b: cp.abs(a) @ np.ones(3) - b, lambda a, b: abs(a).sum(axis=1) - b),
    ("rc", "rc", lambda a, b: cp.abs(a)[:, :] - b, lambda a, b: abs(a) - b),
]


@pytest.mark.parametrize("first, second, atom, in_pandas", ATOMS)
def test_where_cvxpy_goes_by_position_it_is_right_or_refused(first, second, atom, in_pandas):
    """Operands in one order are never refused, and those in two never give another value."""
    refused = 0
    for seed in range(8):
        draw = Draw(seed, random.Random(seed) if seed > 1 else None)
        (a, left), (b, right) = draw.of(first, 1), draw.of(second, 1)
        if seed > 5:
            b = b.loc[a.labels if first == second else a.labels[first.index(second)]]
        expression = atom(a, b)
        try:
            find_uncertain(expression <= 0)
        except rx.DataError as error:
            assert 1 < seed <= 5 and "by position" in str(error)
            refused += 1
            continue
        value = (expression.written if isinstance(expression, Nominal) else expression).value
        want = np.asarray(in_pandas(left, right))
        if not np.ndim(value):
            want = want.sum()
        assert np.sort(value, None) == pytest.approx(np.sort(want, None)), seed
    assert refused
