"""The budget set of Bertsimas and Sim."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from rocvx.sets import arguments
from rocvx.sets.asymmetric import Asymmetric
from rocvx.sets.norm_set import NormSet
from rocvx.sets.norms.budgeted import BudgetNorm
from rocvx.sets.sparse import keeps_sparse


class Budget(NormSet):
    """Each entry moves a fraction of its deviation, up or down; the fractions sum to at most Γ.

    Parameters
    ----------
    center : float, array_like, Series, DataFrame or sparse matrix
        The nominal value. It gives the set its shape and labels.
    up : float or array_like
        How far each entry can rise.
    down : float or array_like, optional
        How far each entry can fall, as a size; by default as far as it can rise.
    gamma : float
        Γ, any number from 0: about how many entries can be at their worst at once.

    Raises
    ------
    SetError
        If the arguments do not match in shape or labels, or one is out of range.

    Examples
    --------
    >>> Budget([10, 10, 10], [3, 2, 1], gamma=1.5).support([1, 1, 1])
    34.0
    """

    @keeps_sparse("center", "up", "down")
    def __init__(self, center: Any, up: Any, down: Any = None, *, gamma: float) -> None:
        self._gamma = arguments.nonnegative(gamma, "gamma")
        self._general = general = Asymmetric(center, up, up if down is None else down)
        coordinates = general._coordinates
        if self._gamma < 1:
            coordinates = replace(
                coordinates, up=coordinates.up * self._gamma, down=coordinates.down * self._gamma
            )
        norm = BudgetNorm(min(max(self._gamma, 1), general._size))
        super().__init__(general.shape, general._labels, coordinates, norm, 1)

    @property
    def gamma(self) -> float:
        """The budget."""
        return self._gamma

    @property
    def up(self) -> Any:
        """The full upward deviation of each entry."""
        return self._general.up

    @property
    def down(self) -> Any:
        """The full downward deviation of each entry."""
        return self._general.down

    def _under_any_norm(self) -> NormSet:
        return self._general._copy()

    def _details(self) -> dict[str, Any]:
        scaled = {"radius": self.radius} if self._parameters or self._radius != 1 else {}
        return {
            "center": self.center,
            "up": self.up,
            "down": self.down,
            "gamma": self.gamma,
            **scaled,
        }

    def _title(self) -> str:
        return f"Budget, gamma {self._gamma:g}"
