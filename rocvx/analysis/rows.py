"""Naming the rows of a constraint as its author would."""

from __future__ import annotations

from typing import Any

import cvxpy as cp
import numpy as np

from rocvx._cvxpy import rule_for
from rocvx.algebra.trees import children, postorder
from rocvx.errors import DataError
from rocvx.expressions.labelled import LabelledArithmetic
from rocvx.labels import entry_names, listing
from rocvx.parsing.curved import is_entrywise

_IN_PLACE = dict.fromkeys(["addexpression", "negexpression", "wrap"], True)


def row_names(expression: cp.Expression) -> list[Any]:
    """Labels, if a labelled operand reaches the rows entry by entry; else positions."""

    def in_place(node: cp.Expression) -> list[cp.Expression]:
        if getattr(node, "_labels", ()):
            return []
        return children(node) if is_entrywise(node) or rule_for(node, _IN_PLACE) else []

    for node in postorder(expression, in_place):
        if isinstance(node, LabelledArithmetic) and node._labels and node.shape == expression.shape:
            return entry_names(expression.shape, node._labels)
    return entry_names(expression.shape, ())


def find_row(expression: cp.Expression, row: Any) -> int:
    """The flat position of a row given by label, by position or by a tuple of positions."""
    names = row_names(expression)
    if isinstance(row, int | np.integer) and -len(names) <= row < len(names) and row not in names:
        return int(row) % len(names)
    for known in names, list(np.ndindex(expression.shape)):
        if row in known:
            return known.index(row)
    raise DataError(f"row must be one of {listing(names)}; got {row!r}.")
