import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import rocvx as rx
from rocvx.tables import read_table
from tests.tables.advice import follow, refusal, warning

FOREIGN = {
    "polars": pl.from_pandas,
    "lazy": lambda frame: pl.from_pandas(frame).lazy(),
    "arrow": lambda frame: pa.Table.from_pandas(frame, preserve_index=False),
    "dict": lambda frame: frame.to_dict("list"),
    "records": lambda frame: frame.to_dict("records"),
}


@pytest.fixture
def wide(history):
    return history[:100].set_axis(pd.date_range("2020", periods=100, name="day"))


@pytest.fixture
def long(wide):
    return wide.reset_index().melt("day", var_name="site")


def assert_same(data, wide):
    table = read_table(data).matched((3,), (wide.columns,))
    assert table.values[table.time_order()] == pytest.approx(wide.to_numpy())


@pytest.mark.parametrize("kind", FOREIGN)
@pytest.mark.parametrize("as_text", [False, True])
def test_other_libraries_tables_keep_their_labels_and_dates(wide, kind, as_text):
    frame = wide.iloc[::-1, ::-1].reset_index()
    assert_same(FOREIGN[kind](frame.astype({"day": str}) if as_text else frame), wide)


@pytest.mark.parametrize("kind", FOREIGN)
def test_a_solution_is_judged_by_label_on_any_table(depot, history, kind):
    rx.solve(depot.problem)
    expected = rx.evaluate(depot.problem, history * 1.3).violation
    found = rx.evaluate(depot.problem, FOREIGN[kind](history.iloc[:, ::-1] * 1.3))
    assert 0 < found.violation == expected < 0.5


def test_nulls_are_gaps():
    data = pl.DataFrame({"a": [1, None, 3, 5, 2, 4], "b": [1.0, 2, 3, 4, 5, 6]})
    refusal(data, "'a' of data: missing values")
    assert rx.fit(data, missing="drop").center.a == 3


@pytest.mark.parametrize(
    "form",
    [
        lambda long: long,
        lambda long: long.set_index("day"),
        lambda long: long.astype({"day": str, "site": "category"}),
        lambda long: long.sort_values("day"),
        pl.from_pandas,
        lambda long: long.to_dict("list"),
    ],
)
def test_a_long_table_is_told_how_to_pivot(wide, long, form):
    assert_same(follow(refusal(form(long), "long table.*pivot"), form(long)), wide)


def test_a_long_index_is_told_how_to_unstack(wide, long):
    data = long.set_index(["day", "site"]).value
    message = warning(data, "long table")
    assert_same(follow(message, data), wide)
    assert len(read_table(follow(message, data, 1))) == 300


@pytest.mark.parametrize("dated", [True, False])
def test_stacked_tables_get_a_warning(wide, dated):
    wide = wide if dated else wide.reset_index(drop=True)
    data = pd.concat([wide, wide[50:]])
    message = warning(data, "50 of the 150 rows.*stacked")
    assert_same(follow(message, data), wide)
    assert len(read_table(follow(message, data, 1))) == 150


def test_labels_that_repeat_for_a_reason_get_no_warning(wide, rng):
    for index in wide.index.day_name(), wide.index.year, rng.integers(0, 40, 100):
        assert len(read_table(wide.set_axis(index))) == 100
    blank = pd.DataFrame(np.nan, [np.nan] * 30, wide.columns)
    assert_same(pd.concat([wide.set_axis(wide.index.astype(str)), blank]), wide)
