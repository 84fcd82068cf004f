import copy
import pickle

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import rocvx as rx

NEED = pd.Series({"north": 5.0, "south": 3.0, "east": 1.0})
PRICE = pd.Series({"east": 100.0, "north": 1.0, "south": 10.0})


@pytest.mark.parametrize("wrapped", [False, True])
@pytest.mark.parametrize("kind", [{}, {"nonneg": True}, {"integer": True}, {"bounds": [0, 9]}])
def test_a_variable_meets_an_uncertain_and_a_series_by_label(kind, wrapped, solver):
    need, stock = rx.Uncertain(rx.Box(0, NEED)), rx.Variable(["south", "east", "north"], **kind)
    problem = cp.Problem(cp.Minimize(stock @ PRICE), [stock >= need])
    options = {"solver": "HIGHS" if "integer" in kind else solver}
    value = rx.robust(problem).solve(**options) if wrapped else rx.solve(problem, **options)
    assert value == pytest.approx(135)
    assert stock.to_pandas().to_dict() == pytest.approx(NEED.to_dict())
    assert list(rx.report(problem).row) == ["south", "east", "north"]


def test_two_variables_in_different_orders_stay_apart_in_the_counterpart(solver):
    need = rx.Uncertain(rx.Box(0, NEED))
    own, bought = rx.Variable(NEED.index), rx.Variable(PRICE.index, nonneg=True)
    other = rx.Variable(["x", "y", "z"], bounds=[0, 0])
    rows = [need <= own + bought + other.iloc[0:], own <= pd.Series([0, 2, 4], PRICE.index)]
    problem = cp.Problem(cp.Minimize((PRICE * bought).sum()), rows)
    assert rx.solve(problem, solver=solver) == pytest.approx(103)
    assert rx.robust(problem).solve(solver=solver) == pytest.approx(103)


def test_a_matrix_has_labels_on_both_axes():
    cost = pd.DataFrame([[1, 2, 9], [5, 1, 1]], ["p", "q"], NEED.index)
    ship, need = rx.Variable((["q", "p"], PRICE.index), nonneg=True), rx.Uncertain(rx.Box(0, NEED))
    problem = cp.Problem(cp.Minimize((cost * ship).sum()), [ship.sum(axis=0) >= need])
    assert rx.solve(problem) == pytest.approx(9)
    assert ship.to_pandas().loc["p", "north"] == pytest.approx(5)
    assert ship["q", "east"].value == pytest.approx(1)


def test_bounds_and_values_are_aligned():
    x = rx.Variable(PRICE.index, bounds=[0, NEED], value=NEED / 2)
    assert list(x.value) == [0.5, 2.5, 1.5]
    assert cp.Problem(cp.Maximize(x @ PRICE)).solve() == pytest.approx(135)


def test_cvxpy_rewrites_by_position_whatever_the_labels():
    x, y = rx.Variable([2, 0, 1]), rx.Variable([1, 2, 0])
    rows = [x.iloc[0:] == [1, 2, 4], y.iloc[0:] == [3, 1, 2]]
    assert cp.Problem(cp.Maximize(cp.geo_mean(x)), rows).solve() == pytest.approx(2)
    divergence = cp.Problem(cp.Minimize(cp.kl_div(x, y)[0]), rows)
    assert divergence.solve() == pytest.approx(np.log(1 / 3) + 2, abs=1e-6)


@pytest.mark.parametrize(
    "write", [lambda x, z: cp.sum(cp.multiply(z, x)), lambda x, z: cp.abs(z) @ x]
)
def test_labels_that_cvxpy_would_match_by_position_are_refused(write):
    z, x = rx.Uncertain(rx.Box(0, NEED)), rx.Variable(PRICE.index, nonneg=True)
    with pytest.raises(rx.DataError, match="by position"):
        rx.robust(write(x, z) <= 1)
    for advised, value in (z.loc[x.labels], 135), (z.iloc[0:], 513):
        assert rx.solve(cp.Problem(cp.Minimize(write(x, advised)), [x == PRICE])) == pytest.approx(
            value
        )


@pytest.mark.parametrize(
    "labels, cause",
    [
        (3, "cp.Variable"),
        ((2, 3), "shape"),
        ([], "empty"),
        (list("aa"), "duplicate"),
        (NEED, "index"),
    ],
)
def test_what_is_not_labels_is_refused(labels, cause):
    with pytest.raises(rx.DataError, match=cause):
        rx.Variable(labels)


def test_a_copy_keeps_its_labels_and_no_value_says_so():
    x = rx.Variable([("a", 1), ("b", 2)], name="x")
    for other in copy.deepcopy(x), pickle.loads(pickle.dumps(x)):
        assert other.labels.equals(x.labels) and other.shape == (2,)
    with pytest.raises(rx.RocvxError, match="Solve"):
        x.to_pandas()


@pytest.mark.parametrize(
    "method",
    [
        lambda z: z.flatten(order="C"),
        lambda z: z.reshape((3,), order="F"),
        lambda z: z.reshape((3, 1), order="C").sum(axis=1),
        lambda z: z[None, :].max(axis=0),
        lambda z: z[:, None].flatten(order="C"),
        lambda z: z.conj().H,
        lambda z: z**1,
    ],
)
def test_labels_survive_a_method(method):
    z = rx.Uncertain(rx.Box(0, NEED))
    assert rx.solve(cp.Problem(cp.Minimize(method(z) @ PRICE))) == pytest.approx(135)


@pytest.mark.parametrize("name", ["sum", "mean", "max", "min", "prod", "std", "cumsum"])
def test_a_method_along_an_axis_agrees_with_pandas(name):
    frame = pd.DataFrame([[1.0, 2, 9], [5, 1, 3]], ["p", "q"], NEED.index)
    x = rx.Variable((frame.index, frame.columns), value=frame)
    want = getattr(frame, name)(axis=0, **({"ddof": 0} if name == "std" else {})) + PRICE
    got = (getattr(x, name)(axis=0) + PRICE).to_pandas()
    assert np.abs(np.asarray(got - want)).max() < 1e-12


@pytest.mark.parametrize("order", "CF")
def test_a_flattened_matrix_and_a_kept_axis_match_by_label(order):
    frame = pd.DataFrame([[1.0, 2, 9], [5, 1, 3]], ["p", "q"], NEED.index)
    x = rx.Variable((frame.index, frame.columns), value=frame)
    assert (x.flatten(order=order) @ frame.stack()[::-1]).value == (frame**2).sum().sum()
    shifted = (x.sum(axis=1, keepdims=True) + frame[::-1]).to_pandas()
    assert shifted.equals(frame.add(frame.sum(axis=1), axis=0))


def test_every_method_of_cvxpys_keeps_labels_or_is_known_to_give_none():
    scalars = {"trace", "cast", "cast_to_const", "broadcast", "copy", "tree_copy"}
    scalars |= {"set_label", "format_labeled"}
    from rocvx.expressions.labelled import LabelledArithmetic

    for name, method in vars(cp.Expression).items():
        returned = str(getattr(method, "__annotations__", {}).get("return", "Expression"))
        builds = callable(method) and not name.startswith(("_", "is_")) and "Expression" in returned
        assert not builds or name in scalars or name in vars(LabelledArithmetic), name


def test_a_name_serves_as_a_key_of_over():
    need, stock = rx.Uncertain(rx.Box(0, NEED), "need"), rx.Variable(PRICE.index)
    problem = cp.Problem(cp.Minimize(cp.pos(stock) @ PRICE[stock.labels]), [stock >= need])
    assert rx.solve(problem, over={"need": rx.Box(0, 2 * NEED[::-1])}) == pytest.approx(270)
