import io

import numpy as np
import pandas as pd
import pytest

import rocvx as rx

Y = pd.Series({"north": 1, "south": -2, "east": 3})


@pytest.fixture
def clean(history):
    return history[:40].round()


@pytest.mark.parametrize(
    "change",
    [
        lambda df: df.astype(int),
        lambda df: df.astype("Int64"),
        lambda df: df.astype("Float64").reindex(range(-3, 45)),
        lambda df: df.astype(object),
        lambda df: df.astype("category"),
        lambda df: df.reindex(np.arange(0, 40, 0.5)),
        lambda df: df.set_index(pd.date_range("2020", periods=40)),
        lambda df: df.set_axis(["same"] * 40),
        lambda df: df.iloc[::-1, ::-1],
    ],
)
@pytest.mark.parametrize("kind", ["symmetric", "asymmetric"])
def test_an_untidy_table_gives_the_same_set(change, kind, clean):
    expected = rx.fit(clean, kind, norm=rx.DNorm(1.5))
    assert rx.fit(change(clean), kind, norm=rx.DNorm(1.5)).support(Y) == pytest.approx(
        expected.support(Y)
    )
    assert expected.coverage(change(clean)) == 0.95


def test_a_series_gives_a_scalar_set(clean):
    own = rx.fit(clean.north)
    assert own.shape == () and own.support(1) == pytest.approx(
        rx.fit(clean[["north"]]).support([1])
    )


def saved(df, write, **read):
    return pd.read_csv(io.StringIO(df.to_csv(**write)), **read)


@pytest.mark.parametrize(
    "change, message",
    [
        (lambda df: df.assign(site="depot"), "'site' holds text"),
        (lambda df: df.assign(day=pd.Timestamp("2020")), "'day' holds dates.*set_index"),
        (lambda df: df.assign(day="2020-01-31"), "'day' holds dates"),
        (lambda df: df.assign(east=df.east.mask(df.index == 3)), "'east'.*missing=\"drop\""),
        (lambda df: df.assign(east=df.east.mask(df.index == 3, np.inf)), "'east'.*infinite"),
        (lambda df: df.assign(blank=np.nan), "'blank'.*no values"),
        (lambda df: df.set_axis(list("aab"), axis=1), "duplicate labels: 'a'"),
        (
            lambda df: saved(df.set_axis(list("aab"), axis=1), {"index": False}),
            "duplicate label 'a'",
        ),
        (lambda df: saved(df, {}), "'Unnamed: 0'.*index_col=0"),
        (lambda df: df.reset_index(), "'index'.*counter"),
        (lambda df: saved(df, {"index": False, "sep": ";"}), "sep=';'"),
        (lambda df: saved(df, {"index": False, "sep": "\t"}), "sep="),
        (lambda df: saved(df, {"index": False}, sep=";"), "sep=','"),
        (lambda df: saved(df, {"index": False, "sep": ";", "decimal": ","}), "sep=';', decimal"),
        (
            lambda df: saved(df, {"index": False, "sep": ";", "decimal": ","}, sep=";"),
            "'north'.*decimal",
        ),
        (lambda df: df[:1], "at least 2 rows"),
        (lambda df: df[:0], "empty"),
        (lambda df: "demand.csv", "DataFrame"),
    ],
)
def test_a_faulty_table_is_refused_with_the_column_and_the_remedy(change, message, clean):
    with pytest.raises(rx.DataError, match=message):
        rx.fit(change(clean))


def test_gaps_can_be_dropped(clean):
    gappy = clean.assign(east=clean.east.mask(clean.index < 5))
    assert rx.fit(gappy, missing="drop").support(Y) == pytest.approx(rx.fit(clean[5:]).support(Y))


def test_unmatched_labels_are_refused(clean):
    with pytest.raises(rx.DataError, match="lacks 'east'.*unmatched 'west'"):
        rx.fit(clean).coverage(clean.rename(columns={"east": "west"}))


def test_a_file_without_a_header_gets_a_warning(clean):
    with pytest.warns(UserWarning, match="header=None"):
        rx.fit(saved(clean, {"index": False, "header": False}))


def test_bike_rentals_sum_exactly(data_folder):
    counts = pd.read_csv(data_folder / "hour.csv")[["casual", "registered", "cnt"]]
    for kind in "symmetric", "asymmetric":
        own = rx.fit(counts, kind)
        assert own.support([1, 1, -1]) == pytest.approx(0, abs=1e-8)
        assert own.coverage(counts) == pytest.approx(0.95, abs=1e-3)


def test_rows_given_as_series_are_matched_by_label(clean):
    rows = [row[::-1] if i % 2 else row for i, row in clean.iterrows()]
    assert rx.fit(rows).support(Y) == pytest.approx(rx.fit(clean).support(Y))


def test_a_total_row_and_numbers_cut_at_a_comma_are_noticed(clean):
    with pytest.raises(rx.DataError, match="'Total'"):
        rx.fit(pd.concat([clean, clean.sum().to_frame("Total").T]))
    with pytest.warns(UserWarning, match="decimal"):
        rx.fit(pd.read_csv(io.StringIO("demand\n10,5\n12,25\n9,75\n10,1\n")))


def test_a_list_of_matrices_is_matched_by_label(clean):
    matrix = clean[:2]
    own = rx.Scenarios([matrix, matrix.iloc[::-1, ::-1]])
    pd.testing.assert_frame_equal(own.center, matrix)
    assert rx.Box(matrix, matrix + 1).contains([matrix[::-1]]).all()
