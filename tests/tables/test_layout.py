import io

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import rocvx as rx
from rocvx.tables.reading import read_table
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


@pytest.mark.parametrize("index", [[1, 5, 7, 20], list("wxyz"), pd.date_range("2020", periods=4)])
def test_an_index_that_pandas_saved_is_the_index_in_any_reader(index, tmp_path):
    import pyarrow.parquet as pq

    frame, path = pd.DataFrame({"a": [1.0, 3, 4, 2]}, index), tmp_path / "data.parquet"
    frame.to_parquet(path)
    bare = pq.read_table(path).replace_schema_metadata()
    for table in pl.read_parquet(path), pl.scan_parquet(path), pq.read_table(path), bare:
        found = read_table(table)
        assert list(found.labels[0]) == ["a"] and list(found.index) == list(index)
    with pytest.raises(rx.DataError, match="saved row counter"):
        rx.fit(bare.to_pandas())


@pytest.mark.parametrize(
    "text, message", [(b"a,a\n1,2\n3,5\n4,9\n", "duplicate"), (b",a\n0,2\n1,5\n2,9\n", "counter")]
)
def test_a_repeated_or_empty_header_is_refused_in_any_reader(text, message):
    from pyarrow import csv

    for read in pd.read_csv, pl.read_csv, csv.read_csv:
        with pytest.raises(rx.DataError, match=message):
            rx.fit(read(io.BytesIO(text)))
