"""Carrying out the first periods of a plan: what they settle, cost, and leave as the next state."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any

import cvxpy as cp
import numpy as np

from rocvx._cvxpy.nodes import rule_for
from rocvx._cvxpy.printing import quote
from rocvx._cvxpy.trees import children, find, known_value, postorder, rewrite
from rocvx.counterpart.model import Model
from rocvx.errors import DataError, UnsupportedError
from rocvx.expressions.adjustable import Adjustable
from rocvx.expressions.nominal import Nominal
from rocvx.expressions.probability import Probability
from rocvx.expressions.risk import RiskTerm
from rocvx.expressions.uncertain import Uncertain
from rocvx.tables.labels import listing

Marks = Mapping[cp.Expression, np.ndarray]
"""For each `Uncertain`, a boolean for each flattened entry."""

_PRODUCTS = dict.fromkeys(["mulexpression", "kron", "conv", "convolve", "einsum"], True)
_ENTRYWISE = dict.fromkeys(["elementwise", "divexpression"], True)
_RUNNING = dict.fromkeys(["cummax", "cumprod"], True)
_WHOLE = Uncertain | Adjustable | Nominal | RiskTerm  # nodes that are not looked into
_SOLVER_ERROR = 1e-6  # of the larger of a state's present and next value, or of 1


def depends(expression: cp.Expression, on: Marks) -> np.ndarray:
    """Which entries of an expression can change with the marked uncertain entries.

    A random change is carried up the tree at random values of the variables. It cancels where
    linear terms do, and a kink cannot hide it, as it could from a trial at the solution.
    """
    rng = np.random.default_rng(0)
    known: dict[int, tuple[np.ndarray, np.ndarray]] = {}
    for node in postorder(expression, lambda n: [] if isinstance(n, _WHOLE) else children(n)):
        # Whole numbers add up exactly, so that what cancels leaves no rounding.
        value, change = rng.integers(1, 2**20, (2, *node.shape)).astype(float)
        args = [] if isinstance(node, _WHOLE) else [known[id(arg)] for arg in children(node)]
        if isinstance(node, Uncertain):
            change = change * on[node].reshape(node.shape)
        elif isinstance(node, Adjustable):
            seen = zip(node._rule.seen, node._rule.inputs, strict=True)
            change = change * np.any([sees @ on[u] for sees, u in seen], axis=0).reshape(node.shape)
        elif not args:
            value = known_value(node) if isinstance(node, cp.Constant) else value
            change = 0 * change
        else:
            value, change = _through(node, args, value, change)
        known[id(node)] = np.reshape(value, node.shape), np.reshape(change, node.shape)
    return known[id(expression)][1] != 0


def _through(
    node: Any, args: list[tuple[np.ndarray, np.ndarray]], value: np.ndarray, change: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """An atom's value and change, from those of its arguments. The last two are random."""
    values, changes = zip(*args, strict=True)
    if rule_for(node, _PRODUCTS):
        terms = [[*values[:i], step, *values[i + 1 :]] for i, step in enumerate(changes)]
        return node.numeric(list(values)), np.sum([node.numeric(term) for term in terms], axis=0)
    moved = [step != 0 for step in changes]
    if rule_for(node, _ENTRYWISE):
        return value, change * np.any(np.broadcast_arrays(*moved), axis=0)
    if rule_for(node, _RUNNING):
        return value, change * np.maximum.accumulate(np.atleast_1d(moved[0]), node.axis or 0)
    if node.is_atom_affine():
        return node.numeric(list(values)), node.numeric(list(changes))
    if getattr(node, "axis", None) is not None and len(moved) == 1:
        return value, change * moved[0].any(axis=node.axis).reshape(node.shape)
    return value, change * any(marks.any() for marks in moved)


class _Realized:
    """An expression that is only evaluated, as things turned out, so that it need not be DCP."""

    def __init__(self, given: Any, what: str, model: Model, later: Marks) -> None:
        if not isinstance(given, cp.Expression | Real | np.ndarray):
            raise DataError(
                f"{what} must be an expression in the model's variables, rules and Uncertains; got "
                f"{type(given).__name__}."
            )
        self.written = given if isinstance(given, cp.Expression) else cp.Constant(given)
        what = f"{what}, `{quote(self.written)}`,"
        if find(self.written, RiskTerm | Probability):
            raise UnsupportedError(f"{what} holds a risk term, which has no value in one step.")
        known = {*model.variables, *model.sets}
        leaves = find(self.written, cp.Variable | Uncertain)
        if strangers := [leaf.name() for leaf in leaves if leaf not in known]:
            raise DataError(f"{what} holds {listing(strangers)}, which the problem lacks.")
        if depends(self.written, later).any():
            raise UnsupportedError(
                f"{what} depends on a period that has not passed when the step ends. Take only the "
                "periods before `step`, as in store[0]. A rule must not see later ones either: "
                'give it mask="past" or "present".'
            )
        self._stand_ins: list[tuple[cp.Expression, cp.Parameter]] = []
        self._tree = rewrite(self.written, self._stand_in)

    def _stand_in(self, node: cp.Expression) -> cp.Parameter | None:
        if not isinstance(node, _WHOLE):
            return None
        self._stand_ins.append((node, cp.Parameter(node.shape)))
        return self._stand_ins[-1][1]

    @np.errstate(all="ignore")
    def value(self, model: Model, values: Mapping[cp.Expression, np.ndarray]) -> np.ndarray:
        """`values` has those of the `Uncertain`s and the rules. The variables hold their own."""
        for node, parameter in self._stand_ins:
            if isinstance(node, Nominal):
                value = known_value(node._over(model.sets, model.policies))
            else:
                value = values[node]
            parameter.save_value(np.reshape(value, node.shape))
        return known_value(self._tree)


class Operation:
    """The state that a walk carries from step to step, and the cost of a step.

    Attributes
    ----------
    state : dict
        For each Parameter of the state, the expression of its next value.
    """

    def __init__(self, model: Model, state: Any, cost: Any, later: Marks) -> None:
        """`later` marks the uncertain entries that are still open when a step ends."""
        if not isinstance(state, Mapping | None):
            raise DataError(f"state must be {{parameter: expression}}; got {type(state).__name__}.")
        self._cost = None if cost is None else _Realized(cost, "cost", model, later)
        if self._cost and self._cost.written.size != 1:
            raise DataError(
                f"cost must be one number for a step, and has shape {cost.shape}. Sum it."
            )
        nexts = [_Realized(given, "The state", model, later) for given in (state or {}).values()]
        written = [realized.written for realized in (*nexts, self._cost) if realized]
        self.parameters = _parameters_in([*model.items, *written], model)
        self.state: dict[cp.Parameter, _Realized] = {}
        for key, after in zip(state or (), nexts, strict=True):
            parameter = parameter_named(key, self.parameters, "state")
            shape, name = after.written.shape, parameter.name()
            if shape != parameter.shape and not after.written.size == parameter.size == 1:
                raise DataError(
                    f"The state `{name}` has shape {parameter.shape}, and its next value "
                    f"`{quote(after.written)}` has shape {shape}. Take the period in which the "
                    "step ends, as in store[0]."
                )
            if parameter.value is None:
                raise DataError(f"The state `{name}` has no value. Give it the one to start from.")
            self.state[parameter] = after

    @property
    def has_cost(self) -> bool:
        return self._cost is not None

    def carry_out(self, model: Model, values: Mapping[cp.Expression, np.ndarray]) -> float:
        """Move the state on, and give the step's cost. Where a rule had no response, it stays."""
        cost = self._cost.value(model, values).item() if self._cost else np.nan
        nexts = {p: after.value(model, values).reshape(p.shape) for p, after in self.state.items()}
        if any(np.isnan(value).any() for value in values.values()):
            return cost
        for parameter, value in nexts.items():
            parameter.save_value(_allowed(parameter, value))
        return cost


def _allowed(parameter: cp.Parameter, value: np.ndarray) -> np.ndarray:
    """The value, less a solver's error against the Parameter's sign or bounds."""
    if np.isfinite(value).all():
        nearest = np.asarray(parameter.project(value), dtype=float)
        size = max(np.abs(value).max(), np.abs(known_value(parameter)).max(), 1.0)
        if np.abs(nearest - value).max() <= _SOLVER_ERROR * size:
            return nearest
    raise DataError(
        f"The state `{parameter.name()}` came to {value}, a value that it cannot take. A step may "
        "fail, so cut the next state to its limits, as cp.pos and cp.minimum do."
    )


def _parameters_in(items: Iterable[Any], model: Model) -> list[cp.Parameter]:
    """The ordinary Parameters of some items and of the model's sets."""
    parameters = [
        p for item in items for p in find(item, cp.Parameter) if not isinstance(p, Uncertain)
    ]
    parameters += [p for declared in model.sets.values() for p in declared._parameters]
    return list(dict.fromkeys(parameters))


def parameter_named(key: Any, present: list[cp.Parameter], what: str) -> cp.Parameter:
    """The Parameter that a key of `state` or `inputs` stands for: itself, or by its name."""
    matches = [p for p in present if p is key or (isinstance(key, str) and p.name() == key)]
    if len(matches) != 1:
        raise DataError(
            f"The keys of {what} must be the problem's cp.Parameters "
            f"({listing(p.name() for p in present) or 'it has none'}); got {key!s}."
        )
    return matches[0]
