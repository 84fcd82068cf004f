import numpy as np
import pandas as pd
import pytest

import rocvx as rx
from rocvx.tables.dates import dates_of
from tests.tables.advice import refusal

DAYS = pd.date_range("2019-11-20", periods=120)
MONTHS = pd.date_range("2015-01-01", periods=40, freq="MS")
HOURS = pd.date_range("2020-03-28", periods=72, freq="h")
QUARTERS = pd.date_range("2010-01-01", periods=20, freq="QS")
WEEKS = pd.date_range("2019-10-07", periods=30, freq="W-MON")
DAY_FORMATS = [
    *("%Y-%m-%d", "%d.%m.%Y", "%m/%d/%Y", "%d/%m/%y", "%y-%m-%d", "%Y%m%d", "%Y/%m/%d"),
    *("%d-%b-%y", "%B %d, %Y", "%a %d %B %Y"),
]


@pytest.mark.parametrize(
    "dates, index",
    [
        *((DAYS, DAYS.strftime(layout)) for layout in DAY_FORMATS),
        *((MONTHS, MONTHS.strftime(f)) for f in ("%Y-%m", "%b %Y", "%b-%y", "%m/%Y", "%d/%m/%Y")),
        *(
            (HOURS, HOURS.strftime(f))
            for f in ("%Y-%m-%dT%H:%M", "%d.%m.%Y %H:%M", "%m/%d/%Y %I:%M %p")
        ),
        (DAYS, DAYS.to_period()),
        (DAYS, pd.Index(DAYS.date)),
        (DAYS, pd.CategoricalIndex(DAYS.astype(str))),
        (DAYS, DAYS.strftime("%Y%m%d").astype(int)),
        (DAYS, pd.Index(np.arange(120) + 43789, name="Date")),
        (HOURS, pd.Index(1585353600 + 3600 * np.arange(72), name="timestamp")),
        (QUARTERS, QUARTERS.to_period("Q").astype(str)),
        (QUARTERS, QUARTERS.to_period("Q").strftime("Q%q %Y")),
        (WEEKS, WEEKS.strftime("%G-W%V")),
        (MONTHS, pd.MultiIndex.from_arrays([MONTHS.year, MONTHS.month])),
        (MONTHS, pd.MultiIndex.from_arrays([MONTHS.year, MONTHS.month_name()])),
        (HOURS, pd.MultiIndex.from_arrays([HOURS.date, HOURS.hour])),
    ],
)
def test_dates_are_read_however_they_are_spelled(dates, index, rng):
    order = rng.permutation(len(dates))
    assert (dates_of(index[order]) == dates[order]).all()


def test_offsets_that_change_with_daylight_saving_keep_the_order():
    hours = pd.date_range("2020-10-25", periods=6, freq="h", tz="Europe/Berlin")
    assert (dates_of(hours.astype(str)) == hours).all()


@pytest.mark.parametrize(
    "index",
    [range(50), list("abc"), ["site 1", "site 2"], [0.5, 1.5], [43789, 43790], ["1.5", "2.5"]],
)
def test_other_labels_are_no_dates(index):
    assert dates_of(pd.Index(index)) is None


def test_a_split_in_time_and_the_dependence_warning_go_by_date():
    data = pd.DataFrame({"a": np.arange(120.0)}, DAYS.strftime("%d.%m.%Y"))
    with pytest.warns(UserWarning, match="autocorrelated.*backtest"):
        own = rx.fit(
            data.sample(frac=1, random_state=0), coverage=0.9, confidence=0.9, split="time"
        )
    assert own.center.a == pytest.approx(29.5)


def test_dates_that_could_be_read_two_ways_are_refused_only_where_the_order_matters(rng):
    dates = pd.to_datetime(
        {"year": 2020, "month": rng.integers(1, 13, 60), "day": rng.integers(1, 13, 60)}
    )
    data = pd.DataFrame({"a": rng.normal(size=60)}, pd.Index(dates.dt.strftime("%d/%m/%Y")))
    rx.fit(data)
    message = refusal(data, "day or the month first", coverage=0.8, confidence=0.8, split="time")
    assert "pd.to_datetime(data.index, dayfirst=True)" in message
    assert (dates_of(pd.to_datetime(data.index, dayfirst=True)) == dates).all()


@pytest.mark.parametrize("label, message", [(None, "no date"), ("2020-02-31", "'2020-02-31'")])
def test_a_row_without_a_valid_date_is_named(label, message):
    with pytest.raises(rx.DataError, match=message):
        dates_of(pd.Index([*DAYS.astype(str), label]))
