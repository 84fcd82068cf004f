import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

import rocvx as rx
from rocvx._cvxpy.printing import quote

NAMES = {
    **vars(cp),
    "x": cp.Variable(3, name="x"),
    "X": cp.Variable((3, 3), name="X"),
    "z": rx.Uncertain(rx.Box(pd.Series({"a": 0, "b": 0, "c": 0}), 1), "z"),
    "y": rx.Variable(["c", "a", "b"], name="y"),
}


@pytest.mark.parametrize(
    "text",
    [
        "square(x - z)",
        "sum(sqrt(z)) + inv_pos(x[0])",
        "power(x, 3) - 2 * (x - z)",
        "sum_squares(X @ (x + z))",
        "norm(x - z) + norm(x, 3) + norm1(z)",
        "-(x + z) / 2",
        "(z - x) @ [1, 2, 3]",
        "sum(X.T, axis=0)[1:]",
        "z['a'] * x[0] - X[0, 1]",
        "maximum(abs(x - z), 1)",
        "sum_largest(z, 2)",
        "lambda_max(X + X.T)",
        "y - z",
        "z @ (y + z)",
        "y * (z + 1) + z[[1, 2, 0]]",
    ],
)
def test_a_term_is_quoted_as_it_was_written(text):
    assert quote(eval(text, NAMES)) == text


def test_arrays_are_shown_by_shape_and_labels_are_preferred():
    x = NAMES["x"]
    assert quote(np.ones((40, 3)) @ x) == quote(sp.eye_array(40, 3) @ x) == "<40×3 values> @ x"
    if hasattr(x, "set_label"):
        assert quote(2 * cp.sum(x).set_label("output")) == "2 * output"


def test_a_long_expression_is_named_by_its_leaves():
    total = sum(k * NAMES["x"][k % 3] for k in range(300))
    assert quote(total) == "a long expression in x"


def test_cvxpys_own_printing_keeps_the_brackets():
    assert "(z + -x)" in str(cp.multiply([3, 4, 5], NAMES["z"] - NAMES["x"]))


@pytest.mark.parametrize("options", [{}, {"ignore_dpp": True}])
def test_forgetting_robust_says_so_and_the_advice_works(options):
    demand, x = rx.Uncertain(rx.Box(1, 3), "demand"), cp.Variable()
    problem = cp.Problem(cp.Minimize(x), [x >= demand])
    with pytest.raises(cp.error.ParameterError, match=r"`demand`.*rx\.robust") as caught:
        problem.solve(**options)
    assert isinstance(caught.value, rx.RocvxError) and demand.value is None
    assert [rx.solve(problem), rx.robust(problem).solve()] == pytest.approx([3, 3])
