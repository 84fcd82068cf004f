"""An uncertain sparse matrix, as the vector of its nonzeros."""

from __future__ import annotations

from typing import Any

import numpy as np

from rocvx._cvxpy import Placeholder
from rocvx.expressions.uncertain import Uncertain


class Scattered(Placeholder):
    """The matrix with the entries of `vector` at the flat `places`, and zeros elsewhere."""

    def __init__(self, vector: Uncertain, places: np.ndarray, shape: tuple[int, ...]) -> None:
        self.places, self._whole = places, shape
        super().__init__(vector)

    def get_data(self) -> list[Any]:
        return [self.places, self._whole]

    def shape_from_args(self) -> tuple[int, ...]:
        return self._whole

    def name(self) -> str:
        return self.args[0].name()

    def is_hermitian(self) -> bool:
        return self._whole[0] == self._whole[1]  # as for an Uncertain

    def numeric(self, values: list) -> np.ndarray:
        return np.bincount(self.places, values[0], self.size).reshape(self.shape)
