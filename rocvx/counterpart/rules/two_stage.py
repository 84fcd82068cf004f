"""Rows with an exact rule over a polyhedral set. They have no counterpart of modest size."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rocvx.algebra.program import Program
from rocvx.algebra.rows import Rows
from rocvx.counterpart.parser.symbols import Symbols
from rocvx.counterpart.parser.values import Evaluator
from rocvx.counterpart.parts import Expansion, Points, Sets
from rocvx.counterpart.rules.restated import Expand, terms_of
from rocvx.errors import RocvxError
from rocvx.expressions.rules.base import Rule
from rocvx.expressions.rules.exact import Decision


def in_two_stages(
    symbols: Symbols, form: Rows, sets: Sets, equality: bool, expand: Expand
) -> Expansion | None:
    nodes = [term.expression for term in terms_of(symbols, form, Decision)]
    if not (rules := [node.rule for node in nodes if node.policy.tree is None]):
        return None
    each, nothing = np.arange(form.size), Rows.zeros(form.size)
    return TwoStage(
        sets, equality, nothing, each, nothing, [], symbols=symbols, form=form, rule=rules[0]
    )


@dataclass(eq=False, kw_only=True)
class TwoStage(Expansion):
    """Rows that the best response meets.

    Their worst case is taken over the scenarios that the solve generated. Those include the
    objective's worst. A constraint holds in every scenario, but may have less slack in another.
    """

    symbols: Symbols
    form: Rows
    rule: Rule

    @property
    def is_linear(self) -> bool:
        return False

    @property
    def has_counterpart(self) -> bool:
        return False

    def bound(self, program: Program) -> Rows:
        raise self.rule.refuse(
            "which over a polyhedral set is solved by generating scenarios, so robust() has no "
            "counterpart to give. Pass the problem, without robust(), to rx.solve."
        )

    def scenarios(self) -> Points:
        response = self.rule.require_solved().response
        if response is None or response.scenarios is None:
            raise RocvxError(f"`{self.rule.title}` was solved over other sets: solve it again.")
        return dict(zip(self.rule.inputs, response.scenarios, strict=True))

    def _values(self, values: np.ndarray) -> np.ndarray:
        return Evaluator(self.symbols, self.scenarios(), values).evaluate(self.form)

    def worst_pieces(
        self, values: np.ndarray, sign: int = 1
    ) -> tuple[np.ndarray, list[np.ndarray]]:
        return (sign * self._values(values)).max(axis=0), []

    def point(self, values: np.ndarray, piece: int, sign: int = 1) -> Points:
        worst = (sign * self._values(values))[:, piece].argmax()
        return {uncertain: points[worst] for uncertain, points in self.scenarios().items()}
