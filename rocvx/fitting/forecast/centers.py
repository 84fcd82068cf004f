"""Predicting the centre of the set, and testing each prediction on later observations."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from rocvx.errors import DataError, SetError
from rocvx.fitting.forecast.features import Encoding
from rocvx.fitting.forecast.regression import Basis, Ridge

Predict = Callable[[pd.DataFrame], np.ndarray]
Train = Callable[[pd.DataFrame, np.ndarray], Predict]

_FOLDS = 6
_FIRST_SHARE = 0.25  # of the observations: these only train, and give no errors
_FIRST_ROWS = 10
_CURVED_FROM = 100  # observations


def learn_centers(
    features: pd.DataFrame, values: np.ndarray, predictor: Any
) -> tuple[Predict, np.ndarray]:
    """A predictor, and its predictions of the latest observations, each from earlier ones alone."""
    if predictor is not None:
        train: Train = partial(Supplied, predictor)
        return train(features, values), _forward(train, features, values)
    options = [
        partial(Default, logged=logged, curved=curved)
        for curved in (False, True)[: 1 + (len(values) >= _CURVED_FROM)]
        for logged in (False, True)[: 1 + bool(_is_positive(values).any())]
    ]
    ahead = np.array([_forward(train, features, values) for train in options])
    # The later half says most about a predictor that will be trained on everything.
    late = ahead.shape[1] // 2
    losses = np.abs(ahead[:, -late:] - values[-late:]).mean(axis=1)
    relative = losses / np.where(losses.max(axis=0) > 0, losses.max(axis=0), 1.0)
    best = int(relative.mean(axis=1).argmin())
    return options[best](features, values), ahead[best]


def require_regressor(predictor: Any) -> None:
    """Refuse anything but an instance of a scikit-learn regressor."""
    from sklearn.base import is_classifier

    methods = all(hasattr(predictor, name) for name in ("fit", "predict", "get_params"))
    if isinstance(predictor, type) or not methods or is_classifier(predictor):
        raise SetError(
            "predictor must be a scikit-learn regressor, such as RandomForestRegressor(); got "
            f"{predictor!r}. Pass predictions that you already have as forecast=."
        )


def _forward(train: Train, features: pd.DataFrame, values: np.ndarray) -> np.ndarray:
    first = max(_FIRST_ROWS, int(_FIRST_SHARE * len(values)))
    cuts = np.unique(np.linspace(first, len(values), _FOLDS + 1).astype(int))
    return np.vstack(
        [
            train(features.iloc[:start], values[:start])(features.iloc[start:stop])
            for start, stop in zip(cuts, cuts[1:], strict=False)
        ]
    )


def _is_positive(values: np.ndarray) -> np.ndarray:
    return values.min(axis=0) > 0


class Default:
    """Ridge regression; if `logged`, of the logarithm of each column that is positive."""

    def __init__(
        self, features: pd.DataFrame, values: np.ndarray, logged: bool, curved: bool
    ) -> None:
        self._encoding, self._logged = Encoding(features), logged & _is_positive(values)
        X, target = (
            self._encoding.matrix(features),
            np.log(values, values.copy(), where=self._logged),
        )
        self._basis = Basis(X, curved)
        self._ridge = Ridge(self._basis(X), target)
        low, high = target.min(axis=0), target.max(axis=0)
        self._ceiling = high + (high - low)  # exp would make far features into absurd levels

    def __call__(self, features: pd.DataFrame) -> np.ndarray:
        found = self._ridge(self._basis(self._encoding.matrix(features)))
        return np.exp(np.minimum(found, self._ceiling), found, where=self._logged)


class Supplied:
    """A clone of the user's regressor; one for each column, unless it takes several at once."""

    def __init__(self, predictor: Any, features: pd.DataFrame, values: np.ndarray) -> None:
        from sklearn.base import clone
        from sklearn.multioutput import MultiOutputRegressor
        from sklearn.utils import get_tags

        own, self._width = clone(predictor), values.shape[1]
        settings = own.get_params()
        unseeded = [k for k, v in settings.items() if k.endswith("random_state") and v is None]
        own.set_params(**dict.fromkeys(unseeded, 0))
        self._encoding = None if any(map(_encodes, settings.values())) else Encoding(features)
        if self._width > 1 and not get_tags(own).target_tags.multi_output:
            own = MultiOutputRegressor(own)
        self._fitted = own.fit(self._inputs(features), values if self._width > 1 else values[:, 0])

    def _inputs(self, features: pd.DataFrame) -> pd.DataFrame:
        if self._encoding is None:
            return features
        return pd.DataFrame(self._encoding.matrix(features), columns=self._encoding.names)

    def __call__(self, features: pd.DataFrame) -> np.ndarray:
        found = np.asarray(self._fitted.predict(self._inputs(features)), dtype=float)
        if not np.isfinite(found).all():
            raise DataError(
                "predictor gave NaN or infinite predictions. Check it on these features."
            )
        return found.reshape(len(features), self._width)


def _encodes(step: Any) -> bool:
    """Whether this part of a pipeline expects the features as the user gave them."""
    from sklearn.compose import ColumnTransformer
    from sklearn.preprocessing import OneHotEncoder, OrdinalEncoder, TargetEncoder

    return isinstance(step, ColumnTransformer | OneHotEncoder | OrdinalEncoder | TargetEncoder)
