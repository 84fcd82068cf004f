"""Writing a model in random units.

Each method gives an expression at unit scale, made of variables and data in other units. So a
family writes its model once, as it would at unit scale.
"""

import cvxpy as cp
import numpy as np

import rocvx as rx

LEAST, MOST = -6, 10  # powers of ten


class Units:
    """Draws units from 1e-6 to 1e10. `objective` is that of the objective."""

    def __init__(self, rng):
        self._rng = rng
        self.objective = float(self.draw(()))

    def draw(self, shape):
        """One unit for each entry, or one for all of them, or now and then none."""
        kind = self._rng.choice(["each", "all", "none"], p=[0.5, 0.35, 0.15])
        powers = self._rng.uniform(LEAST, MOST, shape if kind == "each" else ())
        return np.ones(shape) * 10.0 ** (powers * (kind != "none"))

    def variable(self, shape, **attributes):
        return cp.multiply(1 / self.draw(shape), cp.Variable(shape, **attributes))

    def uncertain(self, drawn):
        """The expression, and the `Uncertain` in it. `drawn.make(u)` is the set of u * z."""
        unit = self.draw(drawn.size)
        leaf = rx.Uncertain(drawn.make(unit))
        return cp.multiply(1 / unit, leaf), leaf

    def rule(self, shape, leaf, **options):
        return cp.multiply(1 / self.draw(shape), rx.Adjustable(shape, leaf, **options))

    def at_most(self, left, right):
        unit = self.draw(np.broadcast_shapes(np.shape(left), np.shape(right)))
        return cp.multiply(unit, left) <= cp.multiply(unit, right)

    def equal(self, left, right):
        unit = self.draw(np.broadcast_shapes(np.shape(left), np.shape(right)))
        return cp.multiply(unit, left) == cp.multiply(unit, right)

    def minimize(self, cost):
        return cp.Minimize(self.objective * cost)

    def maximize(self, gain):
        return cp.Maximize(self.objective * gain)
