"""Choosing one policy for each rule of a model."""

from __future__ import annotations

import cvxpy as cp

from rocvx.expressions.rules.affine import Affine
from rocvx.expressions.rules.base import Policy, Rule
from rocvx.expressions.rules.events import ByEvent
from rocvx.expressions.rules.exact import Exact
from rocvx.expressions.rules.lifted import Lifted
from rocvx.sets.base import UncertaintySet


def choose(
    rule: Rule, sets: list[list[UncertaintySet]] | None = None, centered: bool = False
) -> Policy:
    """The policy over the sets that each input is used with; by default, the declared ones."""
    sets = sets or [[uncertain.set] for uncertain in rule.inputs]
    if rule.by_event:
        return ByEvent.over(rule, sets)
    return (Exact if rule.kind == "exact" else Lifted).over(rule, sets, centered)


class Policies(dict[Rule, Policy]):
    """The policy of each rule of one model that is not plainly affine.

    Attributes
    ----------
    leaves : list
        The model's variables and Parameters.
    narrowed : dict
        The affine rules that see something which the model's sets leave constant, or tie to what
        else they see; each without those slopes.
    """

    def __init__(self) -> None:
        super().__init__()
        self.leaves: list[cp.Variable | cp.Parameter] = []
        self.narrowed: dict[Rule, Affine] = {}
        self._expressions: dict[Rule, cp.Expression] = {}

    def expression(self, rule: Rule) -> cp.Expression:
        """One node for all the uses of a rule, so that it is parsed once."""
        if rule not in self._expressions:
            flat = self[rule].expression(rule, self)
            self._expressions[rule] = cp.reshape(flat, rule.shape, order="C")
        return self._expressions[rule]
