"""Naming the rows of a constraint as its author would."""

from __future__ import annotations

from typing import Any

import cvxpy as cp
import numpy as np

from rocvx.counterpart.parser.scan import carried_labels
from rocvx.errors import DataError
from rocvx.tables.labels import entry_names, listing


def row_names(expression: cp.Expression) -> list[Any]:
    """Labels, if a labelled operand reaches the rows entry by entry; else positions."""
    own = getattr(expression, "_labels", ())
    return entry_names(expression.shape, own or carried_labels(expression))


def find_row(expression: cp.Expression, row: Any) -> int:
    """The flat position of a row given by label, by position or by a tuple of positions."""
    names = row_names(expression)
    if isinstance(row, int | np.integer) and -len(names) <= row < len(names) and row not in names:
        return int(row) % len(names)
    for known in names, list(np.ndindex(expression.shape)):
        if row in known:
            return known.index(row)
    raise DataError(f"row must be one of {listing(names)}; got {row!r}.")
