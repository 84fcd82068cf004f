"""`probability`, and the chance constraints that it gives."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NoReturn

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Inequality, NonNeg, NonPos

from rocvx._cvxpy.nodes import Guarded
from rocvx._cvxpy.printing import as_written, quote, spelled_out
from rocvx._cvxpy.trees import dense_value, find
from rocvx.errors import RocvxError, SetError, UnsupportedError
from rocvx.expressions.carried import carried_labels
from rocvx.expressions.deferred import Deferred
from rocvx.expressions.risk import RiskTerm
from rocvx.expressions.rules.base import digest
from rocvx.expressions.uncertain import Uncertain
from rocvx.sets.arguments import Numbers, numbers
from rocvx.tables.labels import Labels, align, entry_names

_ONE_USE = "The one use of a probability is the constraint `rx.probability(...) >= level`."
_DEFAULT_NAME = re.compile(r"\b(var|param|uncertain|adjustable)\d+\b")


class Probability(Deferred):
    """The probability that no entry of any argument is positive; or with `each`, of each entry."""

    __pandas_priority__ = 5000  # makes `series <= probability` come here

    def __init__(
        self,
        rows: Sequence[cp.Expression],
        constraints: Sequence[cp.Constraint],
        each: bool,
        labels: Labels,
    ) -> None:
        self.written, self.each, self._labels = tuple(constraints), each, labels
        super().__init__(*rows)

    def copy(self, args: list | None = None, id_objects: dict | None = None) -> Probability:
        return Probability(args or self.args, self.written, self.each, self._labels)

    def shape_from_args(self) -> tuple[int, ...]:
        return self.args[0].shape if self.each else ()

    def name(self) -> str:
        return f"probability({', '.join(map(as_written, self.written))}{', each=True' * self.each})"

    def numeric(self, values: list) -> Any:
        return self.realize([np.reshape(value, (1, -1)) for value in values]).reshape(self.shape)

    def realize(self, inputs: list[np.ndarray]) -> np.ndarray:
        """The share of all the observations in which the rows hold, repeated for each of them."""
        holds = np.hstack(inputs) <= 0
        if not self.each:
            holds = np.all(holds, axis=1)[:, None]
        return np.broadcast_to(holds.mean(axis=0), holds.shape)

    def graph_implementation(self, *_: Any) -> NoReturn:
        raise UnsupportedError(
            f"CVXPY cannot solve `{self.name()}` itself. Call rx.solve(problem), or for the one "
            "scenario that an Uncertain's value gives, write the constraints without it."
        )

    def __ge__(self, level: Numbers | cp.Expression) -> Inequality:
        if not isinstance(level, cp.Expression):
            level = cp.Constant(_levels(self, align(level, self._labels, "level")))
        _require_fit(self, level.shape)
        chance_of(constraint := Inequality(level, self))
        return constraint

    def __le__(self, other: object) -> NoReturn:
        raise UnsupportedError(
            f"`{self.name()}` can only be bounded from below. {_ONE_USE} To say that a row fails "
            "at most 5% of the time, say that it holds at least 95% of the time."
        )

    __eq__ = __lt__ = __gt__ = __le__

    def __hash__(self) -> int:
        return id(self)

    def __getitem__(self, key: object) -> NoReturn:
        raise UnsupportedError(
            f"`{self.name()}` cannot be indexed. Give it a level for each row, or index the two "
            "sides of the constraint inside it."
        )


@dataclass(frozen=True, eq=False)
class Chance:
    """A chance constraint, `probability >= level`, taken apart."""

    probability: Probability
    level: cp.Expression

    @property
    def constraints(self) -> tuple[cp.Constraint, ...]:
        """The inequalities inside, as they were written."""
        return self.probability.written

    @property
    def rows(self) -> list[cp.Expression]:
        """For each of `constraints`, the expression that must not be positive."""
        return self.probability.args

    @property
    def each(self) -> bool:
        """Whether each row has a level of its own. If so, there is one constraint."""
        return self.probability.each

    @property
    def labels(self) -> Labels:
        """Those of the levels."""
        return self.probability._labels

    @property
    def names(self) -> list[Any]:
        """What to call each of `levels`."""
        return entry_names(self.probability.shape, self.labels)

    @cached_property
    def fingerprint(self) -> str:
        """A digest of the rows' text, shapes, labels and numbers, the same in any process.

        A name that the user did not give counts only by the order in which it first appears.
        """
        seen: dict[str, int] = {}
        parts: list[Any] = []
        for row in self.rows:
            text = _DEFAULT_NAME.sub(
                lambda name: f"{name[1]}#{seen.setdefault(name[0], len(seen))}", spelled_out(row)
            )
            labels = sorted(str(label) for axis in carried_labels(row) for label in axis)
            parts += [text, labels, *(leaf.shape for leaf in find(row, cp.Variable | cp.Parameter))]
            # In single precision, so that another machine's rounding seldom shows.
            parts += [constant.value.astype(np.float32) for constant in find(row, cp.Constant)]
        return digest(parts).hex()

    @property
    def levels(self) -> np.ndarray:
        """Their present values, flattened: one for each row, or else one for all together."""
        if (value := dense_value(self.level)) is None:
            raise RocvxError(f"The level `{quote(self.level)}` has no value: give it one.")
        return _levels(self.probability, value).ravel()


def chance_of(item: object) -> Chance | None:
    """`item` taken apart, if it is a chance constraint. It looks no deeper than the two sides."""
    if not (isinstance(item, Inequality) and isinstance(item.args[1], Probability)):
        return None
    level, held = item.args
    if level.variables() or find(level, Uncertain):
        raise UnsupportedError(
            f"The level of `{held.name()}` is `{quote(level)}`, but it must be known before the "
            "solve. Give a number or a cp.Parameter, and solve once for each level."
        )
    return Chance(held, level)


def misplaced(item: Any) -> UnsupportedError:
    """For a constraint or objective that holds a probability, and is no chance constraint."""
    text = f"`{as_written(item)}` cannot be solved exactly. {_ONE_USE}"
    if isinstance(item, cp.Constraint):
        return UnsupportedError(text)
    return UnsupportedError(
        f"{text} In the place of this objective, solve for several levels and compare their costs."
    )


def probability(
    *constraints: cp.Constraint | Iterable[cp.Constraint], each: bool = False
) -> Probability:
    """The probability that some constraints hold. Its one use is `probability(...) >= level`.

    That is a *chance constraint*, for `cp.Problem`. With data, `tune` certifies its level on
    observations that it sets aside. Over an ambiguity set, `solve` and `robust` make it hold
    exactly, under every distribution in the set.

    Parameters
    ----------
    *constraints : cp.Constraint, or lists of them
        Written with `<=` or `>=`.
    each : bool, default False
        By default there is one probability, that all the rows hold together. With `each`, there is
        one for each row of a single constraint.

    Returns
    -------
    cp.Expression
        A scalar; or with `each`, of the constraint's shape and with its labels. A level is above 0
        and at most 1. With `each` it may also be an array, or a Series or dict by label.

    Raises
    ------
    UnsupportedError
        If an argument is not an inequality, none holds an `Uncertain`, or a level is out of range.
    DataError
        If the labels of the levels are not those of the rows.

    Examples
    --------
    >>> import rocvx as rx
    >>> demand, stock = rx.Uncertain(rx.Empirical(range(1, 201))), cp.Variable()
    >>> served = probability(stock >= demand) >= 0.9
    >>> served.shape
    ()
    """
    given = list(_flattened(constraints))
    rows = [_rows(constraint) for constraint in given]
    if not isinstance(each, bool | np.bool_):
        raise UnsupportedError(f"each must be True or False; got {each!r}.")
    if each and len(given) > 1:
        raise UnsupportedError(
            f"each=True takes one constraint; got {len(given)}. Write a probability for each."
        )
    if not any(find(row, Uncertain) for row in rows):
        raise UnsupportedError(
            "probability() needs a constraint that holds an Uncertain. One that holds none is "
            "simply true or false: put it in the problem as it is."
        )
    return Probability(rows, given, bool(each), carried_labels(rows[0]) if each else ())


def _flattened(given: Iterable[Any]) -> Iterator[Any]:
    for item in given:
        if isinstance(item, list | tuple | Iterator):
            yield from _flattened(item)
        else:
            yield item


def _rows(constraint: object) -> cp.Expression:
    """The expression that a constraint says is not positive."""
    if not isinstance(constraint, Inequality | NonPos | NonNeg):
        got = type(constraint).__name__
        got = f"`{as_written(constraint)}`" if isinstance(constraint, cp.Constraint) else got
        raise UnsupportedError(
            f"probability() takes constraints that are written with <= or >=; got {got}. The level "
            "goes outside, as in rx.probability(stock >= demand) >= 0.95."
        )
    if find(constraint, Guarded | RiskTerm | Probability):
        raise UnsupportedError(
            f"`{as_written(constraint)}` holds a worst case, a risk term or a probability, which "
            "no one observation makes true or false. Put it in the problem as it is."
        )
    return -constraint.expr if isinstance(constraint, NonNeg) else constraint.expr


def _levels(held: Probability, given: Any) -> np.ndarray:
    """Valid levels, in the shape of the probability."""
    try:
        levels = numbers(given, "level")
    except SetError as error:
        raise UnsupportedError(f"In `{held.name()} >= level`, {error}") from None
    _require_fit(held, levels.shape)
    if len(wrong := levels[(levels <= 0) | (levels > 1)]):
        raise UnsupportedError(
            f"The level of `{held.name()}` must be above 0 and at most 1, such as 0.95 for 95%; "
            f"got {wrong[0]:g}."
        )
    return np.broadcast_to(levels.reshape(()) if levels.size == 1 else levels, held.shape).copy()


def _require_fit(held: Probability, shape: tuple[int, ...]) -> None:
    pairs = zip(shape[::-1], held.shape[::-1], strict=False)
    if np.prod(shape) == 1 or (len(shape) <= held.ndim and all(a in (1, b) for a, b in pairs)):
        return
    if not held.each:
        raise UnsupportedError(
            f"`{held.name()}` is one probability, that all its rows hold together, but it has "
            f"{np.prod(shape)} levels. Give one level, or pass each=True for a level for each row."
        )
    raise UnsupportedError(
        f"`{held.name()}` has shape {held.shape}, but its levels have shape {shape}. Give one "
        "level, or one for each row."
    )
