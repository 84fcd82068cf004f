"""The check after a solve, shown a counterpart that is wrong on purpose."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import rocvx as rx
from rocvx.algebra.rows import Rows
from rocvx.cone.compiled import Compiled
from rocvx.cone.outcome import Outcome
from rocvx.cone.scaling import Scaling
from rocvx.counterpart.model import Model
from rocvx.counterpart.parser.linear import LINEAR
from rocvx.counterpart.parts import Expansion
from rocvx.sets.geometry import EntryMap
from rocvx.solving.methods.table import METHODS, Method
from rocvx.solving.solver import solve_once


def loosen(monkeypatch, by):
    """The last row of each counterpart is too low by `by`."""
    exact = Expansion.bound

    def bound(self, program):
        rows = exact(self, program)
        return rows - Rows.constant(by * (np.arange(rows.size) == rows.size - 1))

    monkeypatch.setattr(Expansion, "bound", bound)


def stocking(unit=1.0):
    demand = rx.Uncertain(rx.Box(0, unit * pd.Series({"north": 4, "south": 6})), "demand")
    stock = cp.Variable(2, name="stock")
    return cp.Problem(cp.Minimize(cp.sum(stock)), [stock >= demand])


@pytest.mark.parametrize("unit", [1e-6, 1, 1e9])
def test_a_small_miss_is_a_warning_that_names_the_row(unit, monkeypatch):
    loosen(monkeypatch, 1e-3 * unit)
    problem = stocking(unit)
    with pytest.warns(UserWarning, match="Row 'south' of `demand <= stock` is broken"):
        rx.solve(problem)
    assert problem.status == "optimal_inaccurate"


@pytest.mark.parametrize("unit", [1e-6, 1, 1e9])
def test_a_gross_miss_is_an_error_that_names_the_row(unit, monkeypatch):
    loosen(monkeypatch, 2 * unit)
    problem = stocking(unit)
    with pytest.raises(rx.RocvxError, match="'south'"):
        rx.solve(problem)
    assert problem.variables()[0].value is None
    assert solve_once(Model(problem), "auto", {}).failed


def test_a_miss_within_the_tolerance_passes(monkeypatch):
    loosen(monkeypatch, 1e-6)
    assert rx.solve(stocking()) == pytest.approx(10)
    loosen(monkeypatch, 1e-3)
    assert rx.solve(stocking(), solver="SCS") == pytest.approx(10, rel=1e-3)


@pytest.mark.parametrize(
    "row",
    [
        lambda z, x: cp.sum_squares(rx.Uncertain(rx.Ellipsoid([1, 1], np.eye(2))) - x) <= 9,
        lambda z, x: cp.norm1(z - x) <= 4,
        lambda z, x: rx.cvar(x @ rx.Uncertain(rx.Wasserstein(np.eye(2), 0.1)), 0.5) <= 1,
    ],
    ids=["quadratic", "piecewise", "risk"],
)
def test_every_kind_of_term_is_recomputed(row, monkeypatch):
    z, x = rx.Uncertain(rx.Budget([1, 1], 1, gamma=1) & rx.Box(0.5, 3)), cp.Variable(2)
    problem = cp.Problem(cp.Maximize(cp.sum(x)), [row(z, x)])
    rx.solve(problem)
    loosen(monkeypatch, 1)
    with pytest.raises(rx.RocvxError, match="worst case"):
        rx.solve(problem)


def test_the_value_is_that_of_the_point_and_not_the_solvers(monkeypatch):
    loosen(monkeypatch, 1e-3)
    a, x = rx.Uncertain(rx.Box(1, 3)), cp.Variable()
    with pytest.warns(UserWarning, match="The objective is 3"):
        assert rx.solve(cp.Problem(cp.Minimize(a * x), [x >= 1])) == pytest.approx(3)


def test_a_method_that_breaks_a_certain_row_gives_way_to_the_counterpart(monkeypatch):
    a, x = rx.Uncertain(rx.Box(1, 3)), cp.Variable()

    def careless(model, settings, insist):
        x.value = 2.0
        return Outcome("optimal", 2.0)

    monkeypatch.setitem(METHODS, "careless", Method(careless))
    for row in x <= 1, cp.square(x) <= 1:
        problem = cp.Problem(cp.Maximize(x), [a * x <= 6, row])
        assert rx.solve(problem, "careless") == pytest.approx(1)


def test_a_point_left_by_a_limit_is_kept_only_if_it_is_safe(monkeypatch):
    a, x = rx.Uncertain(rx.Box(1, 3)), cp.Variable()
    problem = cp.Problem(cp.Maximize(x), [a * x <= 6])
    for point, kept in (1.5, 1.5), (2.5, None):

        def stopped(self, settings, point=point):
            x.value = point
            return Outcome("user_limit", point)

        monkeypatch.setattr(Compiled, "solve", stopped)
        with pytest.warns(UserWarning, match="limit"):
            assert rx.solve(problem) == kept
        assert (problem.status, x.value) == ("user_limit", kept)


def test_a_rule_that_cancels_large_uncertainty_is_no_false_alarm(solver):
    z = rx.Uncertain(rx.Budget(np.zeros(5), 1e9, gamma=2))
    rule = rx.Adjustable(5, z)
    problem = cp.Problem(cp.Minimize(cp.sum(rule - z)), [rule >= z])
    assert rx.solve(problem, solver=solver) == pytest.approx(0, abs=1e3)
    assert problem.status == "optimal"


def test_a_fault_in_the_parser_is_caught(monkeypatch):
    usage, x = rx.Uncertain(rx.Box(0, [[1, 2], [3, 4]])), cp.Variable(2, nonneg=True)
    problem = cp.Problem(cp.Maximize(cp.sum(x)), [usage.T @ x <= [6, 9]])
    assert rx.solve(problem) == pytest.approx(4.5)
    monkeypatch.setitem(LINEAR, "transpose", LINEAR["wrap"])
    with pytest.raises(cp.SolverError, match="as it is written"):
        rx.solve(problem)


def test_a_term_that_the_parser_loses_is_caught_though_it_is_zero_in_the_worst_case(monkeypatch):
    z, x = rx.Uncertain(rx.Budget([0, 0], [1, 2], gamma=1)), cp.Variable(2)
    problem = cp.Problem(cp.Minimize(cp.sum(x)), [x >= z + cp.cumsum(z)])
    assert rx.solve(problem) == pytest.approx(6)
    monkeypatch.setitem(LINEAR, "cumsum", LINEAR["wrap"])
    with pytest.raises(cp.SolverError, match="as it is written"):
        rx.solve(problem)


@pytest.mark.parametrize("kind", ["affine", "split", "exact"])
def test_a_rule_that_decides_otherwise_than_it_was_solved_is_caught(kind, monkeypatch):
    z = rx.Uncertain(rx.Scenarios([2.0, 6]) if kind == "exact" else rx.Box(2, 6))
    y = rx.Adjustable((), z, rule=kind)
    problem = cp.Problem(cp.Minimize(y - z), [y >= 2 * z])
    assert rx.solve(problem) == pytest.approx(6)
    right = rx.Adjustable.at
    monkeypatch.setattr(rx.Adjustable, "at", lambda self, values: 0.9 * right(self, values))
    with pytest.raises(cp.SolverError, match="as it is written"):
        rx.solve(problem)


def test_a_view_that_forgets_its_order_is_caught(monkeypatch):
    z, x = rx.Uncertain(rx.Box(0, pd.Series({"a": 1, "b": 1}))), cp.Variable()
    other = rx.Symmetric(pd.Series({"b": 10, "a": 50}), 1)
    problem = cp.Problem(cp.Minimize(x), [x >= z["a"]])
    assert rx.solve(problem, over=other) == pytest.approx(51)
    right = EntryMap.reordering
    monkeypatch.setattr(EntryMap, "reordering", lambda order: right(np.sort(order)))
    with pytest.raises(cp.SolverError, match="outside its set"):
        rx.solve(problem, over=other)


def test_a_fault_in_the_scaling_is_caught_in_certain_rows_too(monkeypatch):
    a, x, y = rx.Uncertain(rx.Box(1, 3)), cp.Variable(), cp.Variable()
    problem = cp.Problem(cp.Maximize(x), [a * y <= 6e9, y >= 0, y <= 1, x <= 5e6])
    assert rx.solve(problem) == pytest.approx(5e6)
    right = Scaling.restore

    def restore(self, answer):
        found = right(self, answer)
        return replace(found, x=found.x * np.where(found.x > 1e6, 2, 1))

    monkeypatch.setattr(Scaling, "restore", restore)
    with pytest.raises(cp.SolverError, match="is broken"):
        rx.solve(problem)
