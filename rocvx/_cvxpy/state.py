"""What CVXPY keeps to itself: results, the values of variables, and ids."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, Protocol

import cvxpy as cp

from rocvx._cvxpy.private import ID_COUNTER, Solution, relies_on


def record_outcome(
    problem: cp.Problem, status: str | None, value: Any, stats: Any, variables: list[cp.Variable]
) -> None:
    """Give `problem` the status and value of a solve that was run on its behalf."""
    problem._status, problem._value, problem._solver_stats = status, value, stats
    vars(problem)["_solution"] = Solution(
        status, value, {v.id: v._value for v in variables}, {}, {}
    )


class Holder(cp.Variable):
    """A variable whose value stands for more than it shows. Another value voids the `contents`."""

    _held: tuple[Any, Any] = None, None

    def hold(self, value: Any, contents: Any) -> None:
        self._value, self._held = value, (value, contents)

    @property
    def contents(self) -> Any:
        value, contents = self._held
        return contents if value is self._value else None


class State(NamedTuple):
    """All that a variable holds. It can go to another process, and back into the variable."""

    value: Any
    contents: Any

    @staticmethod
    def of(variable: cp.Variable | cp.Parameter) -> State:
        return State(variable._value, variable.contents if isinstance(variable, Holder) else None)

    def put(self, variable: cp.Variable | cp.Parameter) -> None:
        if isinstance(variable, Holder):
            variable.hold(*self)
        else:
            variable._value = self.value


class Snapshot:
    """The values of some variables at one moment."""

    def __init__(self, variables: Iterable[cp.Variable | cp.Parameter]) -> None:
        self._saved = [(variable, State.of(variable)) for variable in variables]

    def restore(self) -> None:
        for variable, state in self._saved:
            state.put(variable)

    def is_current(self) -> bool:
        """Whether nothing has assigned to the variables since."""
        pairs = ((variable._value, state.value) for variable, state in self._saved)
        # A pickle keeps the identity of an array, but makes each float anew.
        return all(a is b or (type(a) is type(b) is float and a == b) for a, b in pairs)


def next_id() -> int:
    """The id that CVXPY will hand out next in this process."""
    return ID_COUNTER.count


def reserve_ids(count: int) -> None:
    """Keep new CVXPY objects clear of the ids below `count`, which an unpickled model holds."""
    ID_COUNTER.count = max(next_id(), count)


@relies_on("lin_utils.ID_COUNTER")
def _counts() -> bool:
    reserve_ids(wanted := next_id() + 2)
    return cp.Variable().id >= wanted


def explain_failures(explain: Callable[[cp.Problem, Exception], None]) -> None:
    """Let `explain` raise a better error where `cp.Problem.solve` refuses a problem as it stands.

    CVXPY has no hook for that, and says of an `Uncertain` that it needs a value: the wrong remedy.
    """
    original = cp.Problem.solve

    @functools.wraps(original)
    def solve(problem: cp.Problem, *args: Any, **options: Any) -> Any:
        try:
            return original(problem, *args, **options)
        except (cp.error.ParameterError, cp.error.DGPError) as error:
            explain(problem, error)
            raise

    cp.Problem.solve = solve  # type: ignore[method-assign, assignment]


class Store(Protocol):
    """Keeps the values of some variables, each in its own slot."""

    @property
    def holder(self) -> cp.Variable:
        """The variable whose own value carries all the slots."""

    def read(self, slot: Any) -> Any:
        """The value, or None."""

    def write(self, slot: Any, value: Any) -> None:
        """Take a solver's value, or None where there is no solution."""


class Linked(cp.Variable):
    """A variable that reads and writes a `Store`, whoever solves the problem that it is in."""

    def __init__(self, shape: Any, store: Store, slot: Any, **attributes: Any) -> None:
        super().__init__(shape, **attributes)
        self._link = store, slot

    @property
    def _value(self) -> Any:
        store, slot = self._link
        return store.read(slot)

    @_value.setter
    def _value(self, value: Any) -> None:
        if "_link" in vars(self):  # CVXPY's constructor assigns None
            store, slot = self._link
            store.write(slot, value)


def holder_of(variable: cp.Variable) -> cp.Variable:
    """The variable to save and restore in order to save and restore this one."""
    return variable._link[0].holder if isinstance(variable, Linked) else variable
