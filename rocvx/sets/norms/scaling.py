"""The sizes that keep a counterpart's own variables and rows near the size of the decisions.

All are powers of 2, so scaling adds no rounding, and 1 wherever that is near enough.
"""

from __future__ import annotations

import numpy as np

from rocvx.algebra.coefficients import Coefficients
from rocvx.algebra.rows import Rows
from rocvx.cone.scaling import power_of_two

_NEAR_ONE = 32.0
_MOST_SPREAD = 32.0


def _weights(y: Rows) -> np.ndarray:
    """The largest weight of a decision in each row of `y`."""
    return (y if y.key.all() else y.terms(y.key > 0)).largest


def _constants(y: Rows) -> np.ndarray:
    return y.terms(y.key == 0).largest


def entry_units(y: Rows) -> np.ndarray:
    """What to divide each coefficient by, so that its largest weight of a decision is about 1."""
    return power_of_two(_weights(y), _NEAR_ONE)


def row_units(coefficients: Coefficients, widths: np.ndarray) -> np.ndarray:
    """How far the set moves each row for each unit of the decisions.

    Where the entries of a row differ in this, their decisions tend to differ the other way, so the
    unit lies between the extremes.
    """
    row, size = coefficients.row, coefficients.size
    moves = _weights(coefficients.y) * widths[coefficients.col]
    if (idle := coefficients.sum(moves) == 0).any():
        moves = np.where(idle[row], coefficients.y.largest * widths[coefficients.col], moves)
    most, least = np.zeros(size), np.full(size, np.inf)
    np.maximum.at(most, row, moves)
    np.minimum.at(least, row, np.where(moves > 0, moves, np.inf))
    unit = np.maximum(np.sqrt(most * np.minimum(least, most)), most / _MOST_SPREAD)
    # Decisions that offset a larger constant, as a rule's slopes do, are about that large.
    offset = np.zeros(size)
    np.maximum.at(offset, row, _constants(coefficients.y) * widths[coefficients.col])
    return power_of_two(np.where(offset > most, most, unit), _NEAR_ONE)


def share_units(coefficients: Coefficients, widths: np.ndarray) -> np.ndarray:
    """The size of a variable that takes a share of each coefficient."""
    width, units = widths[coefficients.col], row_units(coefficients, widths)[coefficients.row]
    sizes = np.divide(units, width, _weights(coefficients.y), where=width > 0)
    return power_of_two(sizes, _NEAR_ONE)
