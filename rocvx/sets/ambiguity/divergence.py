"""Reweightings of the observations."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Literal, NamedTuple, get_args

import numpy as np
from scipy.optimize import brentq
from scipy.special import rel_entr

from rocvx.errors import SetError
from rocvx.sets.ambiguity.base import LEEWAY
from rocvx.sets.ambiguity.sample import Neighbourhood
from rocvx.sets.arguments import Numbers, Radius, radius_of
from rocvx.sets.base import UncertaintySet
from rocvx.sets.geometry import EntryMap
from rocvx.sets.norms import NormLike
from rocvx.tables.labels import listing
from rocvx.tables.reading import Data

DivergenceKind = Literal["kl", "burg", "chi2", "tv"]
_Pair = Callable[[np.ndarray, np.ndarray], Any]


class _Family(NamedTuple):
    """The worst weights are `tilt(weights, t * losses)`, scaled to sum to 1, for some t ≥ 0."""

    tilt: _Pair
    divergence: _Pair
    largest_log_t: float  # beyond it, nothing that can be seen is left on the lesser losses


_FAMILIES = {
    "kl": _Family(lambda w, u: w * np.exp(u), lambda p, w: rel_entr(p, w).sum(), 60),
    "burg": _Family(lambda w, u: w / (1 - u), lambda p, w: rel_entr(w, p).sum(), 400),
    "chi2": _Family(
        lambda w, u: w * np.maximum(1 + u, 0), lambda p, w: ((p - w) ** 2 / w).sum(), 60
    ),
}
_KINDS = get_args(DivergenceKind)
_LEAST_LOG_T = -40.0  # with losses of range 1, a smaller tilt is lost in rounding
_LEAST_WEIGHT = 1e-100  # stands for 0, so that a tilt can still move probability there


class Divergence(Neighbourhood):
    """The reweightings p of the observations that diverge from their weights p̂ by at most `radius`.

    No probability moves to values that were never observed; for that, see `Wasserstein`. Outside a
    risk term the set is `Scenarios(data)`.

    Parameters
    ----------
    data : DataFrame, Series or array
        One observation to a row.
    radius : float or cp.Parameter
        The largest divergence. At 0 the set is `Empirical(data)`.
    kind : {"kl", "burg", "chi2", "tv"}
        Σ p log(p/p̂), Σ p̂ log(p̂/p), Σ (p − p̂)²/p̂, or ½ ‖p − p̂‖₁. Only "tv" keeps a linear
        model linear.
    weights : array or Series, optional
        p̂: a nonnegative number for each observation, scaled to sum to 1. By default equal.

    Raises
    ------
    SetError
        If an argument is out of range, or `data` cannot be read.

    Examples
    --------
    >>> import cvxpy as cp, rocvx as rx
    >>> loss = rx.Uncertain(Divergence([0, 10], radius=0.1, kind="tv"))
    >>> round(float(rx.solve(cp.Problem(cp.Minimize(rx.expectation(loss))))), 4)
    6.0
    """

    def __init__(
        self,
        data: Data,
        radius: Radius,
        kind: DivergenceKind = "kl",
        *,
        weights: Numbers | None = None,
    ) -> None:
        if kind not in _KINDS:
            raise SetError(f"kind must be one of {listing(_KINDS)}; got {kind!r}.")
        self._kind, self._radius = kind, radius_of(radius)
        self._keeps_unweighted = kind in ("burg", "tv")
        self._observe(data, weights)

    @property
    def kind(self) -> DivergenceKind:
        """The name of the divergence."""
        return self._kind

    def replace(self, *, radius: Radius | None = None) -> Divergence:
        """The same observations under another radius.

        Parameters
        ----------
        radius : float or cp.Parameter, optional

        Returns
        -------
        Divergence

        Examples
        --------
        >>> Divergence([0, 10], radius=0.1).replace(radius=0.2).radius
        0.2
        """
        return self._resized(radius)

    def _adjusted(self, norm: NormLike | None, radius: Radius | None) -> UncertaintySet | None:
        return None if radius is None else self._resized(radius)

    @property
    def _is_nominal(self) -> bool:
        return len(self._points) == 1 or super()._is_nominal

    def _useful_radii(self) -> tuple[float, float]:
        """A sample of n diverges from its law by about 1/n, and in total variation by its root."""
        least = 0.1 / max(len(self._points), 10)
        return (least, 0.5) if self._kind == "tv" else (least, 2.0)

    def _stretched(self, by: EntryMap) -> Divergence:
        data = self._table(by.image(self._points))
        return Divergence(data, self.radius, self._kind, weights=self._weights)

    def _between(self, probabilities: np.ndarray, weights: np.ndarray) -> float:
        """The divergence of `probabilities` from `weights`."""
        if self._kind == "tv":
            return float(np.abs(probabilities - weights).sum() / 2)
        return float(_FAMILIES[self._kind].divergence(probabilities, weights))

    def _admits(self, probabilities: np.ndarray) -> bool:
        """Whether the set holds these probabilities of its observations, within `LEEWAY`."""
        limit = self._radius_now * (1 + LEEWAY) + LEEWAY**2
        return self._between(probabilities, self._weights) <= limit

    def _largest_share(self, marked: np.ndarray) -> float:
        return float(self._reweight(1.0 * marked) @ marked)

    def _share_that_may_fail(self, risk: float) -> float:
        """The worst reweighting treats all that fail alike, so two outcomes tell the divergence."""

        def beyond(share: float) -> float:
            worst, nominal = np.array([risk, 1 - risk]), np.array([share, 1 - share])
            return self._between(worst, nominal) - self._radius_now

        if self._is_nominal or not self._radius_now:
            return risk
        if self._kind == "tv":
            return risk - self._radius_now
        if beyond(_LEAST_WEIGHT) <= 0:
            return -1.0
        return brentq(beyond, _LEAST_WEIGHT, risk, xtol=_LEAST_WEIGHT, maxiter=1000)

    def _reweight(self, losses: np.ndarray) -> np.ndarray:
        """The probabilities in the set under which `losses` have the largest mean."""
        radius, weights = self._radius_now, self._weights
        if radius == 0 or not np.ptp(losses) > 0:
            return weights
        if self._kind == "tv":
            return _move_from_best(losses, weights, radius)
        family, weights = _FAMILIES[self._kind], np.maximum(weights, _LEAST_WEIGHT)
        below_worst = (losses - losses.max()) / np.ptp(losses)

        def tilted(log_t: float) -> np.ndarray:
            raw = family.tilt(weights, np.exp(log_t) * below_worst)
            return raw / raw.sum()

        def beyond(log_t: float) -> float:
            return family.divergence(tilted(log_t), weights) - radius

        if beyond(family.largest_log_t) <= 0:
            return tilted(family.largest_log_t)
        if beyond(_LEAST_LOG_T) >= 0:
            return self._weights
        return tilted(brentq(beyond, _LEAST_LOG_T, family.largest_log_t, maxiter=500))

    def _details(self) -> dict[str, Any]:
        return {**super()._details(), "radius": self.radius, "kind": self._kind}

    def _title(self) -> str:
        return f"{super()._title()}, {self._kind}"


def _move_from_best(losses: np.ndarray, weights: np.ndarray, mass: float) -> np.ndarray:
    """`weights` with `mass` moved from the least losses to the largest one."""
    order, moved = np.argsort(losses), weights.copy()
    taken = np.diff(np.minimum(np.cumsum(weights[order]), mass), prepend=0.0)
    moved[order] = np.maximum(weights[order] - taken, 0.0)
    moved[order[-1]] += taken.sum()
    return moved
