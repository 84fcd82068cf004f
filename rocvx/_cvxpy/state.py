"""What CVXPY keeps to itself: results, the values of variables, ids, and who is calling."""

from __future__ import annotations

import sys
from collections.abc import Iterable
from typing import Any

import cvxpy as cp
from cvxpy.lin_ops import lin_utils
from cvxpy.reductions.solution import Solution

_VALUE_CHECKS = "_solve", "replace_params_with_consts"


def record_outcome(
    problem: cp.Problem, status: str | None, value: Any, stats: Any, variables: list[cp.Variable]
) -> None:
    """Give `problem` the status and value of a solve that was run on its behalf."""
    problem._status, problem._value, problem._solver_stats = status, value, stats
    problem._solution = Solution(status, value, {v.id: v._value for v in variables}, {}, {})


class Snapshot:
    """The values of some variables at one moment."""

    def __init__(self, variables: Iterable[cp.Variable]) -> None:
        self._saved = [(variable, variable._value) for variable in variables]

    def restore(self) -> None:
        for variable, value in self._saved:
            variable._value = value

    def is_current(self) -> bool:
        """Whether nothing has assigned to the variables since."""
        return all(variable._value is value for variable, value in self._saved)


def next_id() -> int:
    """The id that CVXPY will hand out next in this process."""
    return lin_utils.ID_COUNTER.count


def reserve_ids(count: int) -> None:
    """Keep new CVXPY objects clear of the ids below `count`, which an unpickled model holds."""
    lin_utils.ID_COUNTER.count = max(next_id(), count)


def is_called_from(package: str) -> bool:
    """Whether the first caller outside the calling module lies in `package`.

    CVXPY rewrites a problem with the operators of its expressions, and means them by position.
    """
    frame: Any = sys._getframe(1)
    module = frame.f_globals
    while frame.f_back and frame.f_globals is module:
        frame = frame.f_back
    return frame.f_globals.get("__name__", "").startswith(package + ".")


def is_checking_values() -> bool:
    """Whether the calling property is read by CVXPY's check that each Parameter has a value."""
    frame = sys._getframe(2)
    is_cvxpy = frame.f_globals.get("__name__", "").startswith("cvxpy.")
    return is_cvxpy and frame.f_code.co_name in _VALUE_CHECKS
