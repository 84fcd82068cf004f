"""What a decision rule is declared with, and what each of its policies provides."""

from __future__ import annotations

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterable
from copy import deepcopy
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple
from weakref import WeakValueDictionary

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from rocvx._cvxpy.state import Holder, Linked
from rocvx.errors import RocvxError, UnsupportedError
from rocvx.expressions.deferred import Deferred, Sets
from rocvx.expressions.uncertain import Uncertain

Values = dict[Hashable, np.ndarray]
"""The solved values of a policy's variables, by their slots."""


@dataclass(frozen=True, eq=False)
class Rule:
    """An `Adjustable` as it was declared.

    `seen` has a boolean matrix for each input, with a row for each flattened entry of the rule.
    `holder` is the one variable by which a model knows the rule. Unless the rule is plainly affine,
    no solver sees it: the variables of its policies keep their values there, so that a `Snapshot`
    of a model's variables saves and restores the whole rule.
    """

    title: str
    inputs: tuple[Uncertain, ...]
    seen: tuple[sp.csr_array, ...]
    kind: str
    by_event: bool
    holder: Holder
    attributes: dict[str, bool]
    _variables: _Variables = field(default_factory=lambda: _Variables())

    @property
    def shape(self) -> tuple[int, ...]:
        return self.holder.shape

    @property
    def size(self) -> int:
        return self.holder.size

    @property
    def is_affine(self) -> bool:
        return self.kind == "affine" and not self.by_event

    @property
    def needs_tree(self) -> bool:
        """Whether it is exact, with an entry that sees some of the uncertainty and not all."""
        if self.kind != "exact" or self.by_event:
            return False
        seen = sp.csr_array(sp.hstack(self.seen))
        return not np.isin(np.diff(seen.indptr), (0, seen.shape[1])).all()

    @property
    def solved(self) -> Solved | None:
        return self.holder.contents

    def require_solved(self) -> Solved:
        if self.solved is None:
            raise RocvxError(f"`{self.title}` has no value: solve the model first.")
        return self.solved

    def keep(self, solved: Solved) -> None:
        self.holder.hold(solved.policy.usual(solved.values).reshape(self.shape), solved)

    def respond_by(self, response: Any) -> None:
        """Add a second stage to the solution. To a `Snapshot`, it is still the same solution."""
        self.require_solved().response = response

    def variable(self, policy: Policy, slot: Hashable, size: int) -> cp.Variable:
        """The same variable for every constraint that uses an equal policy."""
        if (variable := self._variables.get((policy.key, slot))) is None:
            store = _InHolder(self, policy)
            variable = Linked(size, store, slot, name=self.title, **self.attributes)
            self._variables[policy.key, slot] = variable
        return variable

    def refuse(self, reason: str) -> UnsupportedError:
        asked = "by_event=True" if self.by_event else f'rule="{self.kind}"'
        return UnsupportedError(f"`{self.title}` has {asked}, {reason}")


class Policy(ABC):
    """What a rule is over some sets. It holds numbers only, so it travels with a solution."""

    @abstractmethod
    def expression(self, rule: Rule, policies: Any) -> cp.Expression:
        """The flattened rule, in terms of variables and of `Feature`s of the uncertainty."""

    @abstractmethod
    def at_center(self, rule: Rule, sets: Sets) -> cp.Expression:
        """The flattened rule at the centres, in terms of variables."""

    @abstractmethod
    def decide(self, rule: Rule, points: list[np.ndarray]) -> np.ndarray:
        """The solved decision for each observation; `points` has a table for each input."""

    @abstractmethod
    def usual(self, values: Values) -> np.ndarray:
        """A new array with the decision at the centre or on average, from the values so far."""

    @abstractmethod
    def _identity(self) -> Iterable[Any]:
        """The arrays that tell this policy from the rule's others."""

    @cached_property
    def key(self) -> bytes:
        return digest([type(self).__name__, *self._identity()])


@dataclass(eq=False)
class Solved:
    """A rule's solution. `response` solves the second stage, where an exact rule has one."""

    policy: Policy
    values: Values
    response: Any = None


class Feature(Deferred):
    """A vector that depends on a rule's inputs, and is not affine in them."""

    def __init__(self, rule: Rule, size: int, *inputs: cp.Expression) -> None:
        self.rule, self._length = rule, size
        super().__init__(*inputs)

    def shape_from_args(self) -> tuple[int, ...]:
        return (self._length,)

    def name(self) -> str:
        return self.rule.title

    def numeric(self, values: list) -> np.ndarray:
        return self.realize([np.reshape(value, (1, -1)) for value in values])[0]


def digest(parts: Iterable[Any]) -> bytes:
    """Equal for equal lists of arrays, sparse or not."""
    total = hashlib.blake2b(digest_size=16)
    for part in parts:
        for array in (part.indptr, part.indices, part.data) if sp.issparse(part) else (part,):
            array = np.asarray(array)
            array = array + 0.0 if array.dtype.kind in "biuf" else array  # -0.0 is 0.0
            total.update(repr(array.shape).encode() + array.tobytes())
    return total.digest()


class _InHolder(NamedTuple):
    """One policy's view of a holder. Another policy's values read as None, never as its own."""

    rule: Rule
    policy: Policy

    @property
    def holder(self) -> cp.Variable:
        return self.rule.holder

    def _values(self) -> Values:
        solved = self.rule.solved
        return solved.values if solved and solved.policy.key == self.policy.key else {}

    def read(self, slot: Hashable) -> Any:
        return self._values().get(slot)

    def write(self, slot: Hashable, value: Any) -> None:
        if value is None:
            self.rule.holder.save_value(None)
        else:
            self.rule.keep(Solved(self.policy, self._values() | {slot: value}))


class _Variables(WeakValueDictionary):
    """The variables that some model still uses."""

    def __reduce__(self) -> Any:
        return _Variables, (), None, None, iter(list(self.items()))

    def __deepcopy__(self, memo: Any) -> _Variables:
        """The inherited one would share the variables, which write to the original rule."""
        other = memo[id(self)] = _Variables()
        other.update({key: deepcopy(variable, memo) for key, variable in list(self.items())})
        return other
