"""The base of the expressions that have a meaning only once the sets are known."""

from __future__ import annotations

import numpy as np

from rocvx._cvxpy import Placeholder


class Deferred(Placeholder):
    """A node that the parser keeps whole, to be resolved when the sets in force are known.

    `over=`, `tune` and `compare` replace the sets after a model is written, so an expectation or
    a rule that follows a set's shape cannot be multiplied out beforehand. By default the node has
    the shape of its first argument, and CVXPY takes it to be affine.
    """

    def realize(self, inputs: list[np.ndarray]) -> np.ndarray:
        """The node's value on some observations, given those of its arguments.

        Each array has a row for each observation, and a column for each flattened entry.
        """
        raise NotImplementedError
