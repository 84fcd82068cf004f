"""The distribution of the observations themselves."""

from __future__ import annotations

from typing import Any

from rocvx.sets.ambiguity.sample import Sample
from rocvx.sets.base import UncertaintySet
from rocvx.sets.scenarios import Scenarios


class Empirical(Sample):
    """One distribution: each row of `data`, with its weight. It gives the sample average.

    Outside a risk term it is `Scenarios(data)`, so a constraint there holds for every observation.

    Parameters
    ----------
    data : DataFrame, Series or array
        One observation to a row.
    weights : array or Series, optional
        A nonnegative number for each observation; they are scaled to sum to 1, and by default
        equal. An observation of weight 0 is left out.

    Raises
    ------
    SetError
        If `data` cannot be read, or `weights` are negative or do not match it.

    Examples
    --------
    >>> Empirical([2, 4, 10], weights=[2, 1, 1]).center
    4.5
    """

    def __init__(self, data: Any, weights: Any = None) -> None:
        self._observe(data, weights)

    def _find_support(self) -> UncertaintySet:
        return Scenarios(self._points.reshape(-1, *self._shape))
