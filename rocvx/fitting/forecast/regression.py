"""Ridge regression that chooses its own penalty, with or without curvature and interactions."""

from __future__ import annotations

import numpy as np

_PENALTIES = np.geomspace(1e-4, 1e5, 13)
_LANDMARKS = 100  # observations at which the radial basis functions are centred
_CURVED_WEIGHT = 5.0  # of a radial function, against a feature of unit variance
_FLAT = 1e-12  # of a feature's size: a smaller deviation is rounding


class Basis:
    """Standardised features and, if `curved`, smooth functions of them all together.

    Those functions fade away from the data, where the regression is therefore linear.
    """

    def __init__(self, X: np.ndarray, curved: bool = False) -> None:
        self._mean, spread = X.mean(axis=0), X.std(axis=0)
        # A rare category would be a huge number once standardised, so 0 and 1 stay 1 apart.
        spread = np.where(((X == 0) | (X == 1)).all(axis=0), 0.5 * (spread > 0), spread)
        moves = spread > _FLAT * np.abs(self._mean)
        self._per_unit = np.divide(1, spread, np.zeros(len(spread)), where=moves)
        self._kernel = None
        if curved and moves.any():
            from sklearn.kernel_approximation import Nystroem

            Z = self(X)
            size, gamma = min(_LANDMARKS, len(X)), 0.5 / Z.var(axis=0).sum()
            self._kernel = Nystroem(gamma=gamma, n_components=size, random_state=0).fit(Z)

    def __call__(self, X: np.ndarray) -> np.ndarray:
        Z = (X - self._mean) * self._per_unit
        if self._kernel is None:
            return Z
        return np.hstack([Z, _CURVED_WEIGHT * self._kernel.transform(Z)])


class Ridge:
    """A regression of each column of Y, with the penalty that leave-one-out errors favour."""

    def __init__(self, Z: np.ndarray, Y: np.ndarray, penalties: np.ndarray = _PENALTIES) -> None:
        from sklearn.linear_model import RidgeCV

        found = RidgeCV(penalties, gcv_mode="svd", alpha_per_target=True).fit(Z, Y)
        self._slopes, self._intercept = np.reshape(found.coef_, (Y.shape[1], -1)), found.intercept_

    def __call__(self, Z: np.ndarray) -> np.ndarray:
        return Z @ self._slopes.T + self._intercept
