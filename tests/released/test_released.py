"""A program written against a released version works in every later one."""

import importlib
import inspect
import operator
import re
from pathlib import Path

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import rocvx as rx
from tests.test_docs import BLOCK

HERE = Path(__file__).parent


def released(kind, pattern, flags=0):
    """What every release's file of this kind holds, as (name, text), with the version in the id."""
    return [
        pytest.param(name, text, id=f"{path.stem.split('-')[1]}-{name}")
        for path in sorted(HERE.glob(f"{kind}-*.txt"))
        for name, text in re.findall(pattern, path.read_text("utf-8"), flags)
    ]


SIGNATURES = released("signatures", r"([\w.]+)(\(.*\))?\n")
PROGRAMS = released("programs", r"^## (\w+)\n(.*?)(?=^## |\Z)", re.S | re.M)


@pytest.mark.parametrize("name, arguments", SIGNATURES)
def test_a_released_name_keeps_its_arguments_and_defaults(name, arguments):
    item = operator.attrgetter(name)(rx)
    assert name.split(".")[0] in rx.__all__
    if not arguments:
        return
    before = inspect.signature(eval(f"lambda {arguments[1:-1]}: None")).parameters
    now = {k: v for k, v in inspect.signature(item).parameters.items() if k != "self"}
    for place, old in enumerate(before.values()):
        assert old.default in (old.empty, ...) or now[old.name].default == old.default
        if old.kind is old.POSITIONAL_OR_KEYWORD:
            assert (list(now)[place], now[old.name].kind) == (old.name, old.kind)
    added = [now[key] for key in now.keys() - before.keys()]
    assert all(new.default is not new.empty or new.kind is new.VAR_KEYWORD for new in added)


@pytest.mark.parametrize("page, text", PROGRAMS)
def test_a_released_example_prints_what_it_did(page, text, capsys):
    names = {}
    for code, output in BLOCK.findall(text):
        exec(code, names)
        printed = capsys.readouterr().out
        if "table.columns" in code:  # new columns go last
            assert printed.startswith(output.removesuffix("]\n"))
        elif "rx.tune" in code:  # a later search may certify a cheaper plan
            assert re.sub(r"[\d.]+", "", printed) == re.sub(r"[\d.]+", "", output)
        else:
            assert printed == output
    plt.close("all")


def test_results_keep_their_attributes_and_first_columns():
    (problem, _, variables), data = rx.examples.reactor(), rx.examples.reactor_data(300)
    compared = rx.compare(problem, data, radius=1)
    compared.solutions[0].load()
    assert (
        compared.solutions[0]["m"] == compared.solutions[0][variables["m"]] == variables["m"].value
    )
    tuned, measured = rx.tune(problem, data, 0.2, norm=2), rx.evaluate(problem, data)
    assert {"kind", "norm", "center", "axes", "spread"} <= tuned.options.keys()
    assert tuned.set.radius == tuned.radius and tuned.objective == problem.value
    assert tuned.violation <= tuned.violation_upper <= 0.2
    assert measured.violation < measured.violation_upper
    for table, columns in [
        (measured.table, "constraint violation violation_upper largest_excess"),
        (rx.report(problem), "constraint row nominal_slack worst_case_slack dual"),
    ]:
        assert list(table)[: len(columns.split())] == columns.split()
    found = rx.diagnose(problem)
    assert (found.max_scale, found.conflicts) == (1, [])


def test_results_on_a_time_series_keep_their_attributes_and_first_columns():
    days = pd.date_range("2020", periods=150)
    load, stock = pd.Series(np.random.default_rng(0).normal(100, 10, 150), days), cp.Variable()
    problem = cp.Problem(cp.Minimize(stock), [stock >= rx.Uncertain(rx.fit(load))])
    past = rx.backtest(problem, load, 0.2, start=130)
    compared = rx.compare(problem, load, violation=0.2, split="walk")
    rx.solve(problem)
    for result, attributes, columns in [
        (
            past,
            "coverage decisions objective plot radius realized set violation",
            "radius status objective realized failed",
        ),
        (
            compared,
            "backtests plot solutions",
            "kind norm radius status objective coverage violation violation_upper realized",
        ),
        (rx.evaluate(problem, load), "realized risks", ""),
    ]:
        assert set(attributes.split()) <= set(dir(result))
        assert list(result.table)[: len(columns.split())] == columns.split()
    assert past.violation == past.table["failed"].mean()
    assert list(rx.report(problem))[5] == "note"
    tuned = rx.tune(problem, load.to_numpy(), 0.2, norm=2)
    assert tuned.ambiguity_radius is None and tuned.validation is None


def test_a_users_own_set_keeps_its_import_path():
    assert importlib.import_module("rocvx.sets.base").UncertaintySet is rx.UncertaintySet


def test_errors_are_caught_as_before():
    for kind in rx.SetError, rx.DataError, rx.UnsupportedError:
        assert issubclass(kind, rx.RocvxError) and issubclass(kind, ValueError)
    unwrapped = cp.Problem(cp.Minimize(0), [cp.Variable() >= rx.Uncertain(rx.Box(0, 1))])
    with pytest.raises(cp.error.ParameterError):
        unwrapped.solve()
