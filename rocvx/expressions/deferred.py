"""The bases of the expressions that have a meaning only once the sets are known.

`over=`, `tune` and `compare` replace the sets after a model is written, so an expectation, a
nominal value or a rule that follows a set's shape cannot be multiplied out beforehand.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import cvxpy as cp
import numpy as np

from rocvx._cvxpy.nodes import Placeholder, Transparent
from rocvx._cvxpy.trees import rewrite
from rocvx.algebra.rows import Rows
from rocvx.algebra.sources import Sources
from rocvx.sets.base import UncertaintySet

Sets = Mapping[cp.Expression, UncertaintySet]


class Deferred(Placeholder):
    """A node that the parser keeps whole, as a term of its own.

    By default it has the shape of its first argument, and CVXPY takes it to be affine.
    """

    def realize(self, inputs: list[np.ndarray]) -> np.ndarray:
        """The node's value on some observations, given those of its arguments.

        Each array has a row for each observation, and a column for each flattened entry.
        """
        raise NotImplementedError

    def at_points(self, sources: Sources, points: Mapping[cp.Expression, np.ndarray]) -> Rows:
        """The node at each of some points in turn, in terms of the decision variables."""
        raise NotImplementedError


class Following(Transparent):
    """A node that is replaced before a model is parsed. Its argument suits the declared sets."""

    def _over(self, sets: Sets, policies: Any) -> cp.Expression:
        """What it stands for over these sets. `policies` says which policy each rule follows."""
        raise NotImplementedError

    def _at_center(self, sets: Sets, policies: Any) -> cp.Expression:
        """Its value at the centres of these sets."""
        raise NotImplementedError


def resolve(root: cp.Expression, sets: Sets, policies: Any) -> cp.Expression:
    """`root`, with each nominal value and each rule as it is over these sets."""
    return rewrite(root, lambda n: n._over(sets, policies) if isinstance(n, Following) else None)
