import numpy as np
import pandas as pd
import pytest

import rocvx as rx
from rocvx.tables.reading import read_table
from tests.tables.advice import refusal, warning


@pytest.mark.parametrize("label", ["Total", "All", "Summe", "TOTAL 2020", np.nan, 600])
@pytest.mark.parametrize("place", [0, 300, 600])
def test_a_row_of_totals_is_told_by_its_numbers(history, label, place):
    total = history.sum().round(1).to_frame(label).T
    data = pd.concat([history[:place], total, history[place:]])
    refusal(data, f"is the total of the other rows.*position {place}")


def test_a_total_is_found_beside_gaps_and_in_one_column(history):
    gappy = history.mask(history > 150)
    refusal(pd.concat([gappy, gappy.sum().to_frame("x").T]), "total", missing="drop")
    warning(np.append(history.north, history.north.sum()), "looks like the total")


def test_a_row_that_is_only_called_total_is_an_observation(history):
    assert len(read_table(history.rename(index={599: "Total"}))) == 600


def test_small_tables_of_whole_numbers_do_not_add_up_by_chance(rng):
    read_table([[1, 1], [3, 1], [3, 1], [1, 3]])
    for rows in rng.integers(3, 30, 500):
        read_table(pd.DataFrame(rng.integers(1, 6, (rows, rng.integers(1, 4)))))


@pytest.mark.parametrize(
    "rows, value", [([5, 50, 150], -999), (range(0, 600, 5), -9999), ([7], 9999), ([7], 20_000)]
)
def test_a_sentinel_or_a_wild_cell_is_named_with_its_column_and_row(history, rows, value):
    data = history.set_axis(pd.date_range("2020", periods=600))
    data.iloc[list(rows), 2] = value
    first = str(data.index[rows[0]].date())
    warning(data, f"Column 'east' of data holds {value}.0 in rows? '{first}'")
    mended = rx.fit(data.replace(value, np.nan), missing="drop")
    assert mended.center.east == pytest.approx(history.east.mean(), rel=0.02)


@pytest.mark.parametrize(
    "draw",
    [
        lambda rng, size: rng.lognormal(0, 1.5, size),
        lambda rng, size: rng.standard_t(2, size),
        lambda rng, size: rng.pareto(1.5, size),
        lambda rng, size: rng.gamma(0.3, 50, size) * (rng.random(size) < 0.3),
        lambda rng, size: rng.poisson(80, size),
        lambda rng, size: rng.integers(-1, 2, size),
    ],
)
def test_honest_heavy_tails_and_counts_get_no_warning(draw, rng):
    for rows in (30, 200, 2000) * 10:
        assert len(read_table(draw(rng, (rows, 5)))) == rows


def test_real_tables_get_no_warning(data_folder):
    hours = pd.read_csv(data_folder / "hour.csv")
    for data in (
        hours.pivot(index="dteday", columns="hr", values="casual").dropna(),
        pd.read_csv(data_folder / "usgs_monthly_streamflow_cms.csv", index_col=0),
        pd.read_csv(data_folder / "opsd_germany_daily.csv", index_col=0).dropna(),
    ):
        assert len(read_table(data)) == len(data)


def test_dropping_many_rows_gets_a_warning_that_names_the_sparse_column(history):
    data = history.assign(east=history.east.mask(history.index < 300))
    warning(data, r"300 of the 600 rows.*Column 'east'", missing="drop")
    assert len(read_table(data.drop(columns="east"), "drop")) == 600


def test_a_wild_cell_is_found_in_a_long_heavy_tailed_table(rng):
    data = pd.DataFrame(rng.lognormal(size=(50_000, 3)), columns=list("abc"))
    assert len(read_table(data)) == 50_000
    data.loc[[17, 40_001], "b"] = 31_234
    warning(data, r"Column 'b' of data holds 31234.0 in rows 17, 40001")
