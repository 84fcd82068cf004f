import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import rocvx as rx

CENTER = pd.Series({"wind": 1.0, "sun": 2.0, "hydro": 4.0})
OTHER = pd.Series({"hydro": 10.0, "wind": 20.0, "sun": 50.0})
FRAME = pd.DataFrame({"u": OTHER, "v": OTHER**2})


@pytest.fixture
def xi():
    xi = rx.Uncertain(rx.Symmetric(CENTER, 1), "xi")
    xi.value = CENTER.iloc[::-1]
    return xi


@pytest.mark.parametrize(
    "combine",
    [
        lambda v: v + OTHER,
        lambda v: OTHER + v,
        lambda v: OTHER - v,
        lambda v: v - OTHER,
        lambda v: OTHER * v,
        lambda v: v * OTHER,
        lambda v: v / OTHER,
        lambda v: OTHER - (2 * v + 1) / 3,
        lambda v: -v * OTHER + np.array([1, 2, 3]) * 0 + OTHER,
        lambda v: (np.ones(3) - v) @ OTHER,
        lambda v: v @ FRAME,
        lambda v: v @ FRAME - pd.Series({"v": 1, "u": 5}),
        lambda v: v[["sun", "hydro"]] - OTHER[["hydro", "sun"]],
        lambda v: v["sun"] * OTHER + v,
        lambda v: v.loc["sun":] @ OTHER[["hydro", "sun"]],
    ],
)
def test_arithmetic_matches_labels_as_pandas_does(combine, xi):
    result, expected = combine(xi), combine(CENTER)
    if isinstance(expected, pd.Series):
        for label in expected.index:
            assert result[label].value == pytest.approx(expected[label])
    else:
        assert result.value == pytest.approx(expected)


def test_comparisons_and_other_uncertains_are_aligned(xi):
    assert (xi <= OTHER).expr.value == pytest.approx([-19, -48, -6])
    assert (xi >= OTHER).expr.value == pytest.approx([19, 48, 6])
    other = rx.Uncertain(rx.Symmetric(OTHER, 1))
    other.value = other.nominal
    assert (xi + other).value == pytest.approx([21, 52, 14])


def test_a_matrix_aligns_both_axes():
    A = rx.Uncertain(rx.Symmetric(FRAME, 1))
    A.value = FRAME
    assert not (FRAME.iloc[::-1, ::-1] - A).value.any()
    assert A["wind", "v"].value == 400 and A.T["v", "wind"].value == 400
    assert (A @ pd.Series({"v": 0, "u": 1}))["sun"].value == 50


def test_labels_that_disagree_are_refused(xi):
    with pytest.raises(rx.DataError, match="lacks 'sun'.*unmatched 'solar'"):
        xi + OTHER.rename({"sun": "solar"})
    with pytest.raises(rx.DataError, match="'coal'"):
        xi["coal"]


def test_pandas_hands_over_its_matrix_product_and_keeps_its_own(xi):
    assert (OTHER @ xi).value == OTHER.dot(xi).value == OTHER @ CENTER == 160
    assert (FRAME.T @ xi).to_pandas().equals(FRAME.T @ CENTER)


def test_the_name_of_the_caller_changes_nothing(xi):
    def dot(value):
        return np.asarray(value).shape

    def _solve(uncertain):
        return uncertain.value

    assert dot(xi) == () and _solve(rx.Uncertain(rx.Box(0, 1))) is None


def test_an_integer_that_could_be_a_label_or_a_position_is_refused():
    xi = rx.Uncertain(rx.Box(pd.Series([5.0, 6.0], index=[1, 0]), 9))
    xi.value = xi.set.lower
    assert (xi.iloc[0].value, xi.loc[0].value) == (5, 6)
    with pytest.raises(rx.DataError, match="iloc"):
        xi[0]
    years = rx.Uncertain(rx.Box(pd.Series([5.0, 6.0], index=[2020, 2021]), 9))
    years.value = years.set.lower
    assert (years[2021].value, years[0].value) == (6, 5)


def test_slices_by_position_meet_each_other_by_position(xi):
    assert (xi[1:] - 2 * xi[:-1]).value == pytest.approx([0, 0])
    assert cp.diff(xi).value == pytest.approx([1, 2])
    assert (xi[:2] + OTHER[["sun", "wind"]]).value == pytest.approx([21, 52])


def test_each_axis_of_a_slice_meets_in_its_own_way():
    X = rx.Variable((FRAME.index, FRAME.columns), value=FRAME)
    Y = rx.Variable((CENTER.index, FRAME.columns), value=FRAME)
    assert (X[:, 1:] - Y[:, :-1]).to_pandas().v.equals(FRAME.v - FRAME.u)


def test_a_slice_meets_its_own_labels_by_label_and_passes_on_those_of_the_other_side(xi):
    later = rx.Variable(["hydro", "sun"], value=OTHER[["sun", "hydro"]])
    assert (xi[1:] - xi[:-1] + later).to_pandas().to_dict() == {"sun": 51, "hydro": 12}
    assert (xi[:-1] + later - later.loc[["sun", "hydro"]]).value == pytest.approx([1, 2])
    kept = [v[v.labels != "wind"] for v in (xi, rx.Variable(OTHER.index, value=OTHER))]
    assert (kept[0] + kept[1]).to_pandas().to_dict() == {"sun": 52, "hydro": 14}


def test_a_rearrangement_by_position_is_not_undone(xi):
    assert (xi[[1, 2, 0]] - xi).value == pytest.approx([1, 2, -3])
    assert (xi - xi[::-1]).value == pytest.approx([-3, 0, 3])


@pytest.mark.parametrize("columns", ["ab", "ba"])
@pytest.mark.parametrize("rows", ["ab", "ba"])
def test_a_quadratic_form_is_convex_in_any_order(rows, columns):
    S = pd.DataFrame([[2.0, 1], [1, 4]], list("ab"), list("ab")).loc[list(rows), list(columns)]
    x, z = rx.Variable(list("ab")), rx.Uncertain(rx.Box(0, pd.Series({"a": 1, "b": 2})))
    rows, varying = [x == z.set.upper], rx.Uncertain(rx.Box(S, S))
    for form in x @ S @ x, x @ (S @ x), z @ S @ z, x @ varying @ x, x @ (varying @ x):
        assert rx.solve(cp.Problem(cp.Minimize(form), rows)) == pytest.approx(22)
    M = rx.Variable((S.index, S.columns))
    assert cp.Problem(cp.Minimize(M.trace()), [M >> S]).solve("CLARABEL") == pytest.approx(6)


def test_a_long_sum_stays_shallow(xi):
    total = xi
    for _ in range(400):
        total = total + xi[::-1]
    assert total.value == pytest.approx([1601, 802, 404])


def test_uncertains_that_meet_by_position_behind_a_variable_are_refused(xi):
    other, y = rx.Uncertain(rx.Symmetric(OTHER, 1)), cp.Variable(3)
    with pytest.raises(rx.DataError, match="by position"):
        rx.robust(y - xi >= other)
    for row in y >= xi + other, y - xi >= other.loc[xi.set.labels]:
        rx.solve(cp.Problem(cp.Minimize(cp.sum(y)), [row]))
        assert y.value == pytest.approx([23, 54, 16])


def test_multiindex_columns_index_by_tuple_or_level(history):
    history.columns = pd.MultiIndex.from_tuples([("a", 1), ("a", 2), ("b", 1)])
    xi = rx.Uncertain(rx.fit(history))
    xi.value = xi.nominal
    assert xi["a", 2].value == pytest.approx(history["a", 2].mean())
    assert xi["a"].shape == (2,)


def test_cvxpy_atoms_take_labelled_expressions(xi):
    x = cp.Variable(3)
    assert rx.solve(cp.Problem(cp.Minimize(cp.sum(x)), [x >= OTHER * xi])) == pytest.approx(240)


def test_the_rows_of_a_labelled_matrix_keep_their_names():
    A, x = rx.Uncertain(rx.Symmetric(FRAME, 0)), cp.Variable(2, value=[1, 0])
    for total in A @ x, A.sum(axis=1) - FRAME.v:
        table = rx.report(cp.Problem(cp.Minimize(0), [total >= CENTER]))
        assert dict(zip(table.row, table.nominal_slack, strict=True)) == dict(OTHER - CENTER)
