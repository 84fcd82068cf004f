"""Predicting how large the errors of a prediction will be."""

from __future__ import annotations

import numpy as np

from rocvx.fitting.forecast.regression import Basis, Ridge

_LEVEL_FLOOR = 0.02  # of a column's mean prediction, so that a prediction of 0 keeps some width
_POOLING = 6.0  # the variance of |error| / width, over that of the powers of different columns
_STEPS = 3
_LARGEST_RATIO = 6.0  # of an error to its width, as far as one step of the regression listens
_PENALTIES = np.geomspace(10, 1e6, 11)  # never so small that a few observations set a width


class Widths:
    """The mean absolute error of each column: |prediction| ** power * exp(linear in the features).

    Both parts are gamma regressions with a log link, whose steps are least squares on
    error / width - 1. No width lies beyond those that the features gave in the past.
    """

    def __init__(self, centers: np.ndarray, X: np.ndarray | None, errors: np.ndarray) -> None:
        sizes = np.abs(errors)
        exact = ~sizes.any(axis=0)
        sizes[:, exact] = 1.0
        typical = np.abs(centers).mean(axis=0)
        self._typical = np.where(typical > 0, typical, 1.0)
        levels = self._levels(centers)
        self._power = _powers(levels, sizes) * ~exact
        sizes = sizes / np.exp(self._power * levels)
        self._mean, self._basis = sizes.mean(axis=0), None
        if X is None:
            return
        self._basis = Basis(X)
        Z, logs = self._basis(X), np.zeros(sizes.shape)
        for _ in range(_STEPS):
            ratios = np.minimum(sizes / (self._mean * np.exp(logs)), _LARGEST_RATIO)
            self._ridge = Ridge(Z, logs + ratios - 1, _PENALTIES)
            logs = self._ridge(Z)
        self._limits = logs.min(axis=0), logs.max(axis=0)

    def _levels(self, centers: np.ndarray) -> np.ndarray:
        return np.log(np.abs(centers) / self._typical + _LEVEL_FLOOR)

    def __call__(self, centers: np.ndarray, X: np.ndarray | None) -> np.ndarray:
        logs = self._power * self._levels(centers)
        if self._basis is not None and X is not None:
            logs += np.clip(self._ridge(self._basis(X)), *self._limits)
        return self._mean * np.exp(logs)


def _powers(levels: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """From 0, for errors of one size, to 1, for errors in proportion to the prediction."""
    levels = levels - levels.mean(axis=0)
    information, power = (levels**2).sum(axis=0), np.zeros(levels.shape[1])
    for _ in range(2 * _STEPS):
        ratios = sizes / np.exp(power * levels)
        ratios = np.minimum(ratios / ratios.mean(axis=0), _LARGEST_RATIO)
        evidence = power * information + (levels * ratios).sum(axis=0)
        pooled = evidence.sum() / (information.sum() + _POOLING)
        power = np.clip((evidence + _POOLING * pooled) / (information + _POOLING), 0.0, 1.0)
    return power
