import io

import numpy as np
import pandas as pd
import polars as pl
import pytest

from rocvx.tables.reading import read_table
from tests.tables.advice import follow, read_options, refusal

NUMBERS = [1204.5, -41.25, 0.75, 2_000_000.0]


@pytest.mark.parametrize("kind", [pd.DataFrame, pl.DataFrame, dict])
@pytest.mark.parametrize(
    "cells, numbers",
    [
        (["1.2%", "-0.5%", "14 %"], [0.012, -0.005, 0.14]),
        (["1,2 %", "-0,5 %", "14 %"], [0.012, -0.005, 0.14]),
        (["$41", "-$3.50", "12"], [41, -3.5, 12]),
        (["1,204.5", "-41.25", "0.75", "2,000,000"], NUMBERS),
        (["$1,204.50", "($41.25)", "$0.75", "$2,000,000.00"], NUMBERS),
        (["1.204,5 €", "-41,25 €", "0,75 €", "2.000.000 €"], NUMBERS),
        (["1 204,5", "−41,25", "0,75", "2\u202f000\u202f000"], NUMBERS),
        (["CHF 1'204.5", "CHF -41.25", "CHF 0.75", "CHF 2'000'000"], NUMBERS),
        (["1204.5", "41.25-", "0.75", "2000000"], NUMBERS),
        (["1204.5", "–41.25", "0.75", "2000000"], NUMBERS),
        (["3 kW", "4.5 kW", "-1 kW"], [3, 4.5, -1]),
    ],
)
def test_the_remedy_for_numbers_as_text_gives_the_numbers_that_were_meant(cells, numbers, kind):
    data = kind({"x": cells})
    mended = follow(refusal(data, "'x' holds numbers as text"), data)
    assert read_table(mended).values[:, 0] == pytest.approx(numbers)


def test_the_remedy_works_for_a_series_and_keeps_real_numbers_and_gaps():
    data = pd.Series(["$41", 12.5, None, "$3"])
    mended = follow(refusal(data, "numbers as text"), data)
    assert read_table(mended).values[:, 0] == pytest.approx([41, 12.5, 3])


def test_an_ambiguous_comma_gets_both_remedies():
    data = pd.DataFrame({"x": ["1,204", "12,500"]})
    message = refusal(data, "If the comma groups digits")
    assert follow(message, data, 0).x.tolist() == [1204, 12500]
    assert follow(message, data, 1).x.tolist() == [1.204, 12.5]


@pytest.mark.parametrize(
    "cells", [["900 kW", "1.2 MW"], ["1.2k", "800"], ["A1", "A2"], ["5%", "0.1"]]
)
def test_no_code_is_offered_that_would_strip_a_meaning(cells):
    assert "replace" not in refusal(pd.DataFrame({"x": cells}), "'x' holds text")


def test_text_for_a_gap_is_named_with_its_row():
    data = pd.DataFrame({"x": ["1", "#DIV/0!", "3"], "y": [4, 5, 6]}, list("abc"))
    mended = follow(refusal(data, "'#DIV/0!' in row b"), data)
    assert np.isnan(mended.x["b"]) and mended.x["c"] == 3


def test_a_column_of_dates_is_told_to_be_the_index():
    data = pd.DataFrame({"day": ["2020-01-31", "2020-02-01"], "x": [1, 2]})
    assert read_table(follow(refusal(data, "holds dates"), data)).index.name == "day"


@pytest.mark.parametrize(
    "text",
    [
        "day;a;b\nmon;1.5;2\ntue;1204.25;4\n",
        "day\ta\tb\nmon\t1.5\t2\ntue\t1204.25\t4\n",
        "day|a|b\nmon|1.5|2\ntue|1204.25|4\n",
        "day  a  b\nmon  1.5  2\ntue  1204.25  4\n",
        'day,a,b\nmon,1.5,2\ntue,"1,204.25",4\n',
        'day,a,b\nmon,"1,5",2\ntue,"1.204,25",4\n',
    ],
)
def test_the_advised_options_read_the_file(text):
    options = read_options(refusal(pd.read_csv(io.StringIO(text), index_col=0), "Read"))
    mended = pd.read_csv(io.StringIO(text), index_col=0, **options)
    assert read_table(mended).values.tolist() == [[1.5, 2], [1204.25, 4]]
