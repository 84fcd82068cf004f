"""The worst expectation of a loss that holds a lifted rule, over `Moments`."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from rocvx.algebra.program import Program
from rocvx.algebra.rows import Rows
from rocvx.counterpart.parser.parser import Parser
from rocvx.counterpart.parser.symbols import Symbols
from rocvx.counterpart.risk.base import WorstExpectation
from rocvx.counterpart.risk.losses import Losses
from rocvx.counterpart.risk.moments import OverMoments
from rocvx.counterpart.risk.piecewise import Change
from rocvx.counterpart.risk.primal import Distribution, Primal, Reader
from rocvx.counterpart.rules.lifted import Lift, require_alike
from rocvx.expressions.rules.axes import Axes
from rocvx.expressions.rules.lifted import LiftedInput
from rocvx.expressions.rules.quantities import Quantities
from rocvx.sets.base import UncertaintySet


@dataclass(frozen=True, eq=False)
class OverLifted(WorstExpectation):
    """That of the same loss, over the distributions of the uncertainty and its quantities."""

    inner: OverMoments
    lift: Lift

    @staticmethod
    def of(
        symbols: Symbols, losses: Losses, own: UncertaintySet, nodes: list[LiftedInput]
    ) -> OverLifted:
        for node in nodes:
            if isinstance(node.lifting, Axes):
                raise node.rule.refuse(
                    'which a risk term over rx.Moments cannot hold. Use rule="lifted", with that '
                    "set throughout."
                )
        require_alike(nodes, quantities := Quantities.of(own), own)
        assert quantities is not None
        others = [t for t in symbols.curved(losses.form) if t.expression not in nodes]
        moments = quantities.lifted_moments(own, with_cov=bool(others or losses.tails.size))
        lift = Lift.of(quantities, nodes[0].args[0].name(), moments)
        [(leaf, _, _)] = symbols.split(Parser(symbols).parse(lift.lifted))
        lifted = replace(losses.with_form(lift.applied(symbols, losses.form, nodes)), leaf=leaf)
        return OverLifted(
            OverMoments.of(symbols, lifted, moments, np.arange(quantities.size)), lift
        )

    def bound(self, program: Program, thresholds: Rows) -> Rows:
        return self.inner.bound(program, thresholds)

    def primal(self, program: Primal, mass: Rows) -> Reader:
        read = self.inner.primal(program, mass)

        def lowered() -> Distribution | None:
            found = read()
            return found and found._replace(points=self.lift.lowered(found.points))

        return lowered

    def changed(self, change: Change) -> Self:
        return replace(self, inner=self.inner.changed(change))

    def only(self, row: int) -> Self:
        return replace(self, inner=self.inner.only(row))

    def confined(self) -> Self:
        return replace(self, inner=self.inner.confined())

    def amounts(self) -> Iterator[tuple[Rows, np.ndarray]]:
        return self.inner.amounts()
