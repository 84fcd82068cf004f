"""The risk terms: `expectation` and `cvar`."""

from __future__ import annotations

from numbers import Real
from typing import Any

import cvxpy as cp
import numpy as np

from rocvx._cvxpy.printing import quote
from rocvx._cvxpy.trees import find
from rocvx.errors import UnsupportedError
from rocvx.expressions.deferred import Deferred
from rocvx.expressions.labelled import Labelled, axes_of
from rocvx.expressions.uncertain import Uncertain

Loss = cp.Expression | float | np.ndarray


class RiskTerm(Deferred):
    """The mean of the worst 1 − `level` of each entry of a loss. Level 0 is the expectation."""

    def __init__(self, loss: cp.Expression, level: float = 0.0) -> None:
        self.level = level
        super().__init__(loss)

    def get_data(self) -> Any:
        return [self.level]

    def copy(self, args: Any = None, id_objects: Any = None) -> Any:
        """A loss that has lost its uncertainty, as a rule that sees nothing does, is certain."""
        if args is not None and not find(args[0], Uncertain):
            return args[0]
        return super().copy(args, id_objects)

    def name(self) -> str:
        return self._spell(self.args[0].name())

    def _spell(self, loss: str) -> str:
        return f"cvar({loss}, {self.level:g})" if self.level else f"expectation({loss})"

    def realize(self, inputs: list[np.ndarray]) -> np.ndarray:
        """The sample value of all the observations together, repeated for each of them."""
        [losses] = inputs
        return np.broadcast_to(tail_terms(losses, self.level).mean(axis=0), losses.shape)


def tail_terms(
    losses: np.ndarray, levels: np.ndarray | float, probabilities: np.ndarray | None = None
) -> np.ndarray:
    """τ + (loss − τ)₊ / (1 − level) at each column's quantile τ. Its mean is the column's CVaR.

    The rows have these `probabilities`; by default, equal ones.
    """
    if not np.any(levels):
        return losses
    count, order = len(losses), np.argsort(-losses, axis=0)
    shares = np.full(count, 1 / count) if probabilities is None else probabilities
    last = (np.cumsum(shares[order], axis=0)[:-1] < 1 - levels).sum(axis=0, keepdims=True)
    quantile = np.take_along_axis(losses, np.take_along_axis(order, last, axis=0), axis=0)
    return quantile + np.maximum(losses - quantile, 0.0) / (1 - levels)


def expectation(expr: Loss) -> cp.Expression:
    """The expected value of each entry, under the worst distribution of an ambiguity set.

    `robust` and `solve` take the worst case. All the risk terms in one row of a constraint, or in
    an objective, share one worst distribution.

    Parameters
    ----------
    expr : cp.Expression
        Over `Empirical` and `Divergence`, anything that is DCP in the variables. Over the other
        sets, an expression that is affine or piecewise linear in the uncertainty.

    Returns
    -------
    cp.Expression
        With the shape and labels of `expr`. An `expr` without uncertainty comes back unchanged.

    Raises
    ------
    UnsupportedError
        If `expr` is a constraint or an objective.

    Examples
    --------
    >>> import rocvx as rx
    >>> demand, order = rx.Uncertain(rx.Empirical([2, 4, 5, 7, 11])), cp.Variable()
    >>> cost = cp.maximum(order - demand, 3 * (demand - order))
    >>> round(float(rx.solve(cp.Problem(cp.Minimize(expectation(cost))))), 4)
    4.4
    """
    loss = _as_loss(expr, "expectation", "expr")
    if not find(loss, Uncertain):
        return loss
    return Labelled.around(RiskTerm(loss), axes_of(loss))


def cvar(loss: Loss, level: float) -> cp.Expression:
    """The conditional value at risk: the mean of the worst 1 − `level` of a loss.

    It is convex, so it belongs in `cp.Minimize` or on the small side of `<=`. `robust` and `solve`
    take its worst case over an ambiguity set.

    Parameters
    ----------
    loss : cp.Expression
        A scalar of which more is worse. `expectation` says what it may hold.
    level : float
        At least 0 and below 1. At 0.95 the worst 5% count; at 0 it is the expectation.

    Returns
    -------
    cp.Expression
        A scalar. A `loss` without uncertainty comes back unchanged.

    Raises
    ------
    UnsupportedError
        If `loss` has several entries, or `level` is out of range.

    Examples
    --------
    >>> import rocvx as rx
    >>> demand, stock = rx.Uncertain(rx.Empirical([2, 4, 5, 7, 11])), cp.Variable()
    >>> problem = cp.Problem(cp.Minimize(stock), [cvar(demand - stock, 0.6) <= 0])
    >>> round(float(rx.solve(problem)), 4)
    9.0
    """
    loss = _as_loss(loss, "cvar", "loss")
    if isinstance(level, bool) or not isinstance(level, Real) or not 0 <= float(level) < 1:
        raise UnsupportedError(
            f"level must be a number from 0 to below 1, such as 0.95 for the worst 5%; got "
            f"{level!r}."
        )
    if loss.size > 1:
        raise UnsupportedError(
            f"cvar() takes a scalar loss, but `{quote(loss)}` has shape {loss.shape}. Take "
            "cp.sum or cp.max of it, or write a cvar for each entry."
        )
    if loss.shape:
        loss = cp.reshape(loss, (), order="C")
    return RiskTerm(loss, float(level)) if find(loss, Uncertain) else loss


def _as_loss(value: object, caller: str, name: str) -> cp.Expression:
    if isinstance(value, cp.Expression):
        return value
    if isinstance(value, Real | np.ndarray):
        return cp.Constant(value)
    raise UnsupportedError(
        f"{name} of {caller}() must be a CVXPY expression; got {type(value).__name__}. Put the "
        f"risk term inside a constraint or objective, as in rx.{caller}(...) <= limit."
    )
