"""Predicting the centre of a set and the size of its errors, from what is known ahead."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rocvx.algebra.rows import or_ones
from rocvx.errors import DataError, SetError
from rocvx.fitting.features import Encoding

Predict = Callable[[pd.DataFrame], np.ndarray]
Train = Callable[[pd.DataFrame, np.ndarray], Predict]

_FOLDS = 6  # stretches of time, each predicted from those before it
_FIRST_SHARE = 0.25  # of the observations: these only train, and give no errors
_FIRST_ROWS = 10  # the fewest such
_CURVED_FROM = 100  # observations; with fewer, the regression stays linear
_PENALTIES = np.geomspace(1e-4, 1e5, 13)  # on standardised features: from none to a flat fit
_LANDMARKS = 100  # observations at which the radial basis functions are centred
_CURVED_WEIGHT = 5.0  # of a radial function, against a feature of unit variance
_FLAT = 1e-12  # of a feature's size: a smaller deviation is rounding

_LEVEL_FLOOR = 0.02  # of a column's mean prediction, so that a prediction of 0 keeps some width
_POOLING = 6.0  # the variance of |error| / width, over that of the powers of different columns
_STEPS = 3  # of least squares, for one gamma regression
_LARGEST_RATIO = 6.0  # of an error to its width, as far as one step of the regression listens
_WIDTH_PENALTIES = np.geomspace(10, 1e6, 11)  # never so small that a few observations set a width


def learn_centers(
    features: pd.DataFrame, values: np.ndarray, predictor: Any
) -> tuple[Predict, np.ndarray]:
    """A predictor, and its predictions of the latest observations, each from earlier ones alone."""
    if predictor is not None:
        whole = Supplied.learn(predictor, features, values)
        return whole, _forward(partial(Supplied, predictor, whole.usage), features, values)
    logs = (False, True)[: 1 + bool(_is_positive(values).any())]
    curves = (False, True)[: 1 + (len(values) >= _CURVED_FROM)]
    # Each column has its own regression, so one fit tries the columns and their logarithms.
    repeated, marks = np.tile(values, len(logs)), np.repeat(logs, values.shape[1])
    tried = [_forward(partial(Default, logged=marks, curved=c), features, repeated) for c in curves]
    ahead = np.array([part for both in tried for part in np.hsplit(both, len(logs))])
    # The later half says most about a predictor that will be trained on everything.
    late = ahead.shape[1] // 2
    losses = np.abs(ahead[:, -late:] - values[-late:]).mean(axis=1)
    relative = losses / or_ones(losses.max(axis=0))
    best = int(relative.mean(axis=1).argmin())
    curved, logged = list(itertools.product(curves, logs))[best]
    return Default(features, values, logged, curved), ahead[best]


def require_regressor(predictor: Any) -> None:
    """Refuse anything but an instance of a scikit-learn regressor."""
    from sklearn.base import is_classifier

    # Some regressors hide `predict` until they are fitted, but their class has it.
    methods = {"fit", "predict", "get_params"} <= {*dir(predictor), *dir(type(predictor))}
    tagged = methods and hasattr(predictor, "__sklearn_tags__")
    if isinstance(predictor, type) or not methods or (tagged and is_classifier(predictor)):
        raise SetError(
            "predictor must be a scikit-learn regressor, such as RandomForestRegressor(); got "
            f"{predictor!r}. Pass predictions that you already have as forecast=."
        )


def _forward(train: Train, features: pd.DataFrame, values: np.ndarray) -> np.ndarray:
    """The predictions of the later observations, each by a predictor trained on earlier ones."""
    first = max(_FIRST_ROWS, int(_FIRST_SHARE * len(values)))
    cuts = np.unique(np.linspace(first, len(values), _FOLDS + 1).astype(int))
    predictions: list[np.ndarray] = []
    for start, stop in zip(cuts, cuts[1:], strict=False):
        try:
            predictions.append(
                train(features.iloc[:start], values[:start])(features.iloc[start:stop])
            )
        except ValueError:
            # A regressor may need more rows than the first folds have, as 50 neighbours do.
            if predictions or len(values) - stop < 2 * _FIRST_ROWS:
                raise
    return np.vstack(predictions)


def _is_positive(values: np.ndarray) -> np.ndarray:
    return values.min(axis=0) > 0


class Default:
    """Ridge regression, of the logarithm of each column that is `logged` and positive."""

    def __init__(
        self, features: pd.DataFrame, values: np.ndarray, logged: bool | np.ndarray, curved: bool
    ) -> None:
        self._encoding, self._logged = Encoding(features), logged & _is_positive(values)
        X = self._encoding.matrix(features)
        target = np.log(values, values.copy(), where=self._logged)
        self._basis = Basis(X, curved)
        self._ridge = Ridge(self._basis(X), target)
        low, high = target.min(axis=0), target.max(axis=0)
        self._ceiling = high + (high - low)  # exp would make far features into absurd levels

    def __call__(self, features: pd.DataFrame) -> np.ndarray:
        predicted = self._ridge(self._basis(self._encoding.matrix(features)))
        return np.exp(np.minimum(predicted, self._ceiling), predicted, where=self._logged)


class Usage(NamedTuple):
    """How a regressor is called: on the user's columns or on numbers, for all outputs or each."""

    as_given: bool
    jointly: bool


class Supplied:
    """Clones of the user's regressor: one for all the columns of the data, or one for each."""

    def __init__(
        self, predictor: Any, usage: Usage, features: pd.DataFrame, values: np.ndarray
    ) -> None:
        self.usage, self._encoding = usage, None if usage.as_given else Encoding(features)
        inputs = self._inputs(features)
        targets = [values] if usage.jointly else values.T
        self._fitted = [_fresh(predictor) for _ in targets]
        for regressor, target in zip(self._fitted, targets, strict=True):
            regressor.fit(inputs, target)

    @staticmethod
    def learn(predictor: Any, features: pd.DataFrame, values: np.ndarray) -> Supplied:
        """By the first usage that works. A pipeline's tags do not tell what its steps take."""
        from sklearn.utils import get_tags

        tagged = values.shape[1] > 1 and hasattr(predictor, "__sklearn_tags__")
        jointly = tagged and get_tags(predictor).target_tags.multi_output
        as_given, faults = picks_columns(predictor), []
        for usage in itertools.product((as_given, not as_given), (jointly, not jointly)):
            try:
                trained = Supplied(predictor, Usage(*usage), features, values)
                trained(features.iloc[-1:])
            except (ValueError, TypeError, LookupError, AttributeError) as fault:
                faults.append(fault)
            else:
                return trained
        raise faults[0]

    def _inputs(self, features: pd.DataFrame) -> pd.DataFrame:
        if self._encoding is None:
            return features.copy()  # a step may write into it
        return pd.DataFrame(self._encoding.matrix(features), columns=self._encoding.names)

    def __call__(self, features: pd.DataFrame) -> np.ndarray:
        by_regressor = [
            np.asarray(regressor.predict(self._inputs(features)), float)
            for regressor in self._fitted
        ]
        predicted = np.hstack([columns.reshape(len(features), -1) for columns in by_regressor])
        if not np.isfinite(predicted).all():
            raise DataError(
                "predictor gave NaN or infinite predictions. Check it on these features."
            )
        return predicted


def _fresh(predictor: Any) -> Any:
    """A seeded clone. An early fold may lack a category, which must not stop its encoder."""
    from sklearn.base import clone
    from sklearn.preprocessing import OneHotEncoder, OrdinalEncoder

    regressor = clone(predictor)
    for step in regressor, *regressor.get_params().values():
        if hasattr(step, "get_params") and getattr(step, "random_state", 0) is None:
            step.random_state = 0
        if isinstance(step, OneHotEncoder) and step.handle_unknown == "error":
            step.handle_unknown = "ignore"
        if isinstance(step, OrdinalEncoder) and step.handle_unknown == "error":
            step.handle_unknown, step.unknown_value = "use_encoded_value", -1
    return regressor


def picks_columns(predictor: Any) -> bool:
    """Whether a regressor, or some step of it, expects the features as the user gave them."""
    if predictor is None:
        return False
    from sklearn.compose import ColumnTransformer
    from sklearn.preprocessing import OneHotEncoder, OrdinalEncoder, TargetEncoder

    encoders = ColumnTransformer | OneHotEncoder | OrdinalEncoder | TargetEncoder
    return any(
        isinstance(value, encoders)
        or (name.endswith("categorical_features") and np.ndim(value) > 0)
        for name, value in predictor.get_params().items()
    )


class Widths:
    """The mean absolute error of each column: |prediction| ** power * exp(linear in the features).

    Both parts are gamma regressions with a log link, whose steps are least squares on
    error / width - 1. No width lies beyond those that the features gave in the past.
    """

    def __init__(self, centers: np.ndarray, X: np.ndarray | None, errors: np.ndarray) -> None:
        sizes = np.abs(errors)
        exact = ~sizes.any(axis=0)
        sizes[:, exact] = 1.0
        self._typical = or_ones(np.abs(centers).mean(axis=0))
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
            self._ridge = Ridge(Z, logs + ratios - 1, _WIDTH_PENALTIES)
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


class Kernel(NamedTuple):
    """Radial functions about some observations, mixed as Nyström's method has it."""

    landmarks: np.ndarray
    gamma: float
    mixing: np.ndarray

    def __call__(self, Z: np.ndarray) -> np.ndarray:
        from sklearn.metrics.pairwise import rbf_kernel

        return rbf_kernel(Z, self.landmarks, gamma=self.gamma) @ self.mixing.T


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
        self._kernel: Kernel | None = None
        if curved and moves.any():
            from sklearn.kernel_approximation import Nystroem

            Z = self(X)
            size, gamma = min(_LANDMARKS, len(X)), 0.5 / Z.var(axis=0).sum()
            nystroem = Nystroem(gamma=gamma, n_components=size, random_state=0).fit(Z)
            self._kernel = Kernel(
                nystroem.components_, gamma, np.ascontiguousarray(nystroem.normalization_)
            )

    def __call__(self, X: np.ndarray) -> np.ndarray:
        Z = (X - self._mean) * self._per_unit
        if self._kernel is None:
            return Z
        return np.hstack([Z, _CURVED_WEIGHT * self._kernel(Z)])


class Ridge:
    """A regression of each column of Y, with the penalty that leave-one-out errors favour."""

    def __init__(self, Z: np.ndarray, Y: np.ndarray, penalties: np.ndarray = _PENALTIES) -> None:
        from sklearn.linear_model import RidgeCV

        regression = RidgeCV(penalties, gcv_mode="svd", alpha_per_target=True).fit(Z, Y)
        self._slopes = np.reshape(regression.coef_, (Y.shape[1], -1))
        self._intercept = regression.intercept_

    def __call__(self, Z: np.ndarray) -> np.ndarray:
        return Z @ self._slopes.T + self._intercept
