"""A linear program that stays inside HiGHS, so that each run starts from the last one's basis."""

from __future__ import annotations

import math
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from highspy import Highs, HighsInfo, HighsModelStatus, HighsStatus, MatrixFormat, ObjSense

from rocvx._cvxpy.solver import SolverStats

Numbers = np.ndarray | float
"""One number for each row or column, or one for all."""

_DEFAULTS = {
    "output_flag": False,
    "small_matrix_value": 1e-12,  # by default HiGHS reads entries up to 1e-9 as zero
    # These are absolute. At HiGHS's usual 1e-7, a shallow cut would change nothing.
    "primal_feasibility_tolerance": 1e-9,
    "dual_feasibility_tolerance": 1e-9,
    "mip_rel_gap": 1e-9,  # by default it stops 0.01% short of an integer optimum
    "mip_abs_gap": 0.0,
}
_LIMITS = "TimeLimit", "IterationLimit", "SolutionLimit", "ObjectiveBound", "ObjectiveTarget"
_STATUSES = {
    int(getattr(HighsModelStatus, f"k{name}")): status
    for name, status in {
        "Optimal": cp.OPTIMAL,
        "Infeasible": cp.INFEASIBLE,
        "Unbounded": cp.UNBOUNDED,
        "UnboundedOrInfeasible": cp.settings.INFEASIBLE_OR_UNBOUNDED,
        **dict.fromkeys([*_LIMITS, "Interrupt"], cp.USER_LIMIT),
    }.items()
}
_PROBE = threading.local()  # an empty model, which takes longer to make than a small LP to solve


class LinearProgram:
    """Minimize c·x, with A x between the `rows`' bounds and x between the `columns`' bounds.

    Nothing is scaled or checked here, so the numbers should be near 1. Rows and columns that are
    added come last. A copy or a pickle has the program, but not its basis.

    Parameters
    ----------
    c, A : ndarray, and sparse array or None
        The costs, and the rows if there are any yet.
    rows, columns : pair
        The lower and the upper bounds, which may be infinite.
    integer : ndarray of bool, optional
        Marks the whole entries of x.
    **options
        HiGHS's own.

    Examples
    --------
    >>> lp = LinearProgram(np.array([-1.0, -2.0]), np.ones((1, 2)), (-np.inf, 3), (0, 2))
    >>> lp.run(), lp.x, lp.row_duals
    ('optimal', array([1., 2.]), array([-1.]))
    >>> lp.set_row_bounds(-np.inf, 1)
    >>> lp.run(), lp.value
    ('optimal', -2.0)
    """

    def __init__(
        self,
        c: np.ndarray,
        A: sp.sparray | np.ndarray | None = None,
        rows: tuple[Numbers, Numbers] = (-np.inf, 0.0),
        columns: tuple[Numbers, Numbers] = (-np.inf, np.inf),
        integer: np.ndarray | None = None,
        **options: Any,
    ) -> None:
        self._highs, self._options = Highs(), dict[str, Any]()
        self._solution: Any = None
        self.set_options(**_DEFAULTS | options)
        matrix = sp.csc_array((0, len(c)) if A is None else A)
        self.height, self.width = matrix.shape
        self.integer = np.zeros(len(c), bool) if integer is None else np.array(integer, bool)
        self.is_mixed_integer = bool(self.integer.any())
        self._loaded = True
        sizes = self.width, self.height, matrix.nnz
        bounds = *_each(self.width, c, *columns), *_each(self.height, *rows)
        by_column, minimize, offset = int(MatrixFormat.kColwise), 1, 0.0
        self._changed(
            self._highs.passModel(
                *(*sizes, by_column, minimize, offset, *bounds),
                *(*_entries(matrix)[1:], self.integer.astype(np.int32)),
            )
        )

    def __reduce__(self) -> tuple[Any, ...]:
        self._highs.ensureColwise()
        lp = self._highs.getLp()
        entries = lp.a_matrix_.value_, lp.a_matrix_.index_, lp.a_matrix_.start_
        A = sp.csc_array(entries, (self.height, self.width), dtype=float)
        bounds = (lp.row_lower_, lp.row_upper_), (lp.col_lower_, lp.col_upper_)
        return LinearProgram, (np.array(lp.col_cost_), A, *bounds, self.integer), self._options

    def __setstate__(self, options: dict[str, Any]) -> None:
        self.set_options(**options)

    def _changed(self, said: HighsStatus) -> None:
        """After a change that HiGHS refused, as for an entry of 1e15, every run is a failure."""
        self._loaded &= said != HighsStatus.kError

    def set_options(self, **options: Any) -> None:
        """Set HiGHS's own options, for this and all later runs."""
        for name, value in options.items():
            if self._highs.setOptionValue(name, value) == HighsStatus.kError:
                raise ValueError(f"HiGHS does not take the option {name}={value!r}.")
        self._options |= options

    def set_costs(self, c: Numbers, columns: np.ndarray | None = None) -> None:
        """Give new costs to the columns at these places, or to all."""
        at = _places(columns, self.width)
        self._changed(self._highs.changeColsCost(len(at), at, *_each(len(at), c)))

    def set_column_bounds(
        self, lower: Numbers, upper: Numbers, columns: np.ndarray | None = None
    ) -> None:
        """Give new bounds to the columns at these places, or to all."""
        at = _places(columns, self.width)
        self._changed(self._highs.changeColsBounds(len(at), at, *_each(len(at), lower, upper)))

    def set_row_bounds(
        self, lower: Numbers, upper: Numbers, rows: np.ndarray | None = None
    ) -> None:
        """Give new bounds to the rows at these places, or to all."""
        at = _places(rows, self.height)
        bounds = _each(len(at), lower, upper)
        if hasattr(self._highs, "changeRowsBounds"):
            return self._changed(self._highs.changeRowsBounds(len(at), at, *bounds))
        for each in zip(at, *bounds, strict=True):  # an older highspy
            self._changed(self._highs.changeRowBounds(*each))

    def set_integers(self, integer: np.ndarray) -> None:
        """Mark the whole entries of x anew."""
        self.integer, self.is_mixed_integer = np.array(integer, bool), bool(np.any(integer))
        at, kinds = _places(None, self.width), self.integer.astype(np.uint8)
        self._changed(self._highs.changeColsIntegrality(self.width, at, kinds))

    def add_rows(self, A: sp.sparray | np.ndarray, lower: Numbers, upper: Numbers) -> np.ndarray:
        """Add lower <= A x <= upper, and give the new rows' places. A may omit the last columns."""
        matrix = A if isinstance(A, sp.csr_array) else sp.csr_array(A)
        count = matrix.shape[0]
        self._changed(self._highs.addRows(count, *_each(count, lower, upper), *_entries(matrix)))
        self.height += count
        return np.arange(self.height - count, self.height, dtype=np.int32)

    def add_columns(
        self,
        c: np.ndarray,
        lower: Numbers = -np.inf,
        upper: Numbers = np.inf,
        A: sp.sparray | np.ndarray | None = None,
    ) -> np.ndarray:
        """Add continuous columns, with the entries A in the present rows, and give their places."""
        count = len(c)
        entries = _entries(sp.csc_array((0, count) if A is None else A))
        self._changed(self._highs.addCols(count, *_each(count, c, lower, upper), *entries))
        self.width, self.integer = self.width + count, np.append(self.integer, [False] * count) > 0
        return np.arange(self.width - count, self.width, dtype=np.int32)

    def delete_rows(self, rows: np.ndarray) -> None:
        """Remove the rows at these places. Those after them move up."""
        at = np.unique(rows).astype(np.int32)
        self._changed(self._highs.deleteRows(len(at), at))
        self.height -= len(at)

    def delete_columns(self, columns: np.ndarray) -> None:
        """Remove the columns at these places. Those after them move up."""
        at = np.unique(columns).astype(np.int32)
        self._changed(self._highs.deleteCols(len(at), at))
        self.width, self.integer = self.width - len(at), np.delete(self.integer, at)
        self.is_mixed_integer = bool(self.integer.any())

    @property
    def basis(self) -> Any:
        """The present basis. Assign it later, to start a program of this shape from there."""
        return self._highs.getBasis()

    @basis.setter
    def basis(self, basis: Any) -> None:
        if basis.valid:
            self._highs.setBasis(basis)

    def run(self, deadline: float = math.inf) -> str:
        """Solve the program as it now stands, and give one of CVXPY's statuses.

        `deadline` is on `time.monotonic`'s clock.
        """
        highs, options, self._solution = self._highs, self._options, None
        if not self._loaded:
            return cp.SOLVER_ERROR
        by_simplex = not self.is_mixed_integer and options.get("solver", "simplex") == "simplex"
        serial = by_simplex and "parallel" not in options and not options.get("simplex_strategy")
        with thread_pool(options.get("threads", 0), serial=serial) as threads:
            highs.setOptionValue("threads", threads)
            status = self._run(deadline)
            if status == cp.SOLVER_ERROR and by_simplex:  # the old basis may be a bad start
                highs.clearSolver()
                status = self._run(deadline)
        return status

    def _run(self, deadline: float) -> str:
        highs, seconds = self._highs, deadline - time.monotonic()
        if seconds <= 0:
            highs.clearSolver()  # or the last run's point would pass for this one's
            return cp.USER_LIMIT
        # For an LP, HiGHS's clock runs on between runs.
        spent = 0.0 if self.is_mixed_integer else highs.getRunTime()
        highs.setOptionValue("time_limit", seconds + spent)
        highs.run()
        said = highs.getModelStatus()
        if (status := _STATUSES.get(int(said))) is None and said.name == "kMemoryLimit":
            raise MemoryError
        return status or cp.SOLVER_ERROR

    @property
    def _result(self) -> Any:
        if self._solution is None:
            self._solution = self._highs.getSolution()
        return self._solution

    @property
    def has_point(self) -> bool:
        """Whether the last run left an `x`. After a limit, it need not be feasible."""
        return self._result.value_valid

    @property
    def has_duals(self) -> bool:
        return self._result.dual_valid and not self.is_mixed_integer

    @property
    def value(self) -> float:
        """c·x. Like `x` and the duals, it is to be read before the program is changed again."""
        return self._highs.getObjectiveValue()

    @property
    def x(self) -> np.ndarray:
        return np.array(self._result.col_value)

    @property
    def row_values(self) -> np.ndarray:
        """A x."""
        return np.array(self._result.row_value)

    @property
    def row_duals(self) -> np.ndarray:
        """How fast `value` grows with each row's binding bound: at most 0 at an upper one."""
        return np.array(self._result.row_dual)

    @property
    def column_duals(self) -> np.ndarray:
        """The same for the columns' bounds: the reduced costs, c − Aᵀ `row_duals`."""
        return np.array(self._result.col_dual)

    @property
    def bound(self) -> float | None:
        """What branch and bound has proved that c·x cannot beat."""
        bound = self._highs.getInfo().mip_dual_bound if self.is_mixed_integer else math.inf
        return bound if math.isfinite(bound) else None

    def dual_ray(self) -> np.ndarray | None:
        """After `infeasible`, the rows' weights that prove it, signed as `row_duals` are."""
        return self._ray(self._highs.getDualRay)

    def primal_ray(self) -> np.ndarray | None:
        """After `unbounded`, a direction in which x stays feasible and c·x falls."""
        return self._ray(self._highs.getPrimalRay)

    def _ray(self, find: Any) -> np.ndarray | None:
        if self.is_mixed_integer:
            return None
        with thread_pool(self._options.get("threads", 0), serial=True) as threads:
            self._highs.setOptionValue("threads", threads)  # finding it may take another run
            _, exists, ray = find()
        return np.array(ray) if exists else None

    def stats(self) -> SolverStats:
        """What HiGHS reports of the last run."""
        record = self._highs.getInfo()
        info: Any = SimpleNamespace(**{name: getattr(record, name) for name in _FIGURES})
        return SolverStats(cp.HIGHS, self._highs.getRunTime(), None, _iterations(info), info)

    def write(
        self, path: str, names: list[str], maximize: bool, offset: float, P: sp.csc_array | None
    ) -> bool:
        """Write a model file with the objective ½xᵀPx + c·x + offset, and say if that worked."""
        highs = Highs()
        highs.setOptionValue("output_flag", False)
        lp = self._highs.getLp()
        lp.col_names_, lp.offset_ = names, offset
        lp.sense_ = ObjSense.kMaximize if maximize else ObjSense.kMinimize
        highs.passModel(lp)
        if P is not None:
            count, *entries = _entries(sp.csc_array(sp.tril(P)))
            highs.passHessian(self.width, count, 1, *entries)
        return self._loaded and highs.writeModel(path) != HighsStatus.kError


def takes_option(name: str) -> bool:
    """Whether the installed HiGHS has the option."""
    return hasattr(Highs().getOptions(), name)


def figures(record: Any) -> Any:
    """The numbers in a solver's record, which itself cannot be copied or pickled."""
    facts = {name: getattr(record, name) for name in dir(record) if not name.startswith("_")}
    return SimpleNamespace(**{k: v for k, v in facts.items() if isinstance(v, (int, float, str))})


_FIGURES = list(vars(figures(HighsInfo())))  # listing them takes longer than a small warm solve


def _iterations(info: Any) -> int:
    counts = info.simplex_iteration_count, info.ipm_iteration_count, info.crossover_iteration_count
    return sum(max(count, 0) for count in counts)


def _places(given: np.ndarray | None, count: int) -> np.ndarray:
    if given is None:
        return np.arange(count, dtype=np.int32)
    return np.ascontiguousarray(given, np.int32)


def _each(count: int, *numbers: Numbers) -> list[np.ndarray]:
    """As vectors of `count` entries. HiGHS would read past the end of a shorter one."""
    return [
        np.ascontiguousarray(each, float)
        if getattr(each, "shape", None) == (count,)
        else np.full(count, each, float)
        for each in numbers
    ]


def _entries(matrix: sp.csr_array | sp.csc_array) -> tuple[int, np.ndarray, np.ndarray, np.ndarray]:
    if not matrix.has_canonical_format:  # HiGHS refuses an entry that is stored twice
        (matrix := matrix.copy()).sum_duplicates()
    starts, indices = matrix.indptr.astype(np.int32), matrix.indices.astype(np.int32)
    return matrix.nnz, starts, indices, np.ascontiguousarray(matrix.data, float)


@contextmanager
def thread_pool(threads: int = 0, *, serial: bool = False) -> Iterator[int]:
    """Give the option `threads` for the runs inside, and close the pool if they start it.

    The first run in a Python thread starts a pool, and any later run there that asks for another
    number of threads fails, in plain CVXPY too. So rocvx must not leave its own behind.

    Parameters
    ----------
    threads : int
        The number that the user asked for, or 0 for any.
    serial : bool
        Whether the runs have no use for a second thread, which takes longer to start than they do.
    """
    if _is_open(threads):
        yield threads
        return
    Highs.resetGlobalScheduler(True)  # despite its name, that of this Python thread alone
    try:
        yield threads or int(serial)
    finally:
        Highs.resetGlobalScheduler(True)


def _is_open(threads: int) -> bool:
    """Whether the caller has a pool that will do. A run of theirs may be under way in it."""
    if hasattr(Highs, "getThreadSchedulerNumThreads"):
        size = Highs.getThreadSchedulerNumThreads()
        return size > 0 and threads in (0, size)
    # Before highspy 1.16.1, a pool shows only by refusing a run of one thread.
    return not _takes(1) and _takes(threads)


def _takes(threads: int) -> bool:
    if not hasattr(_PROBE, "empty"):
        _PROBE.empty = Highs()
        _PROBE.empty.setOptionValue("output_flag", False)
    _PROBE.empty.setOptionValue("threads", threads)
    return _PROBE.empty.run() != HighsStatus.kError
