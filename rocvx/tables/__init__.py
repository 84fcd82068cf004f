"""Turning a table as people bring it into clean numbers, or saying what is wrong with it."""

from rocvx.tables.dates import dates_of
from rocvx.tables.reading import Data, Missing, complete_rows, read_table, read_unchecked, to_pandas
from rocvx.tables.table import Table, in_time_order, leading, rows_beside

__all__ = [
    "Data",
    "Missing",
    "Table",
    "complete_rows",
    "dates_of",
    "in_time_order",
    "leading",
    "read_table",
    "read_unchecked",
    "rows_beside",
    "to_pandas",
]
