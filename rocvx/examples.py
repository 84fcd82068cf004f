"""The two case studies of Li and Rahal's paper, as models with seeded samplers.

The paper gives the marginal distributions but no correlations; those here are our own.
"""

from __future__ import annotations

from typing import NamedTuple

import cvxpy as cp
import numpy as np
import pandas as pd
from scipy import special

from rocvx.expressions.uncertain import Uncertain
from rocvx.fitting.fit import fit
from rocvx.sets.base import UncertaintySet
from rocvx.sets.norms import DNorm

__all__ = ["lognormal_data", "numerical", "numerical_data", "reactor", "reactor_data"]


class Example(NamedTuple):
    """A model whose uncertain constraints are not wrapped: pass it to `solve` or `robust`."""

    problem: cp.Problem
    uncertain: Uncertain
    variables: dict[str, cp.Variable]


def _normal_pairs(rng: np.random.Generator, n: int, correlation: float) -> np.ndarray:
    first, noise = rng.standard_normal((2, n))
    return np.array([first, correlation * first + (1 - correlation**2) ** 0.5 * noise])


def lognormal_data(n: int = 2000, seed: int = 0) -> pd.DataFrame:
    """The paper's Figure 3: two independent lognormals.

    Their logarithms have mean 0 and standard deviation 0.25.

    Parameters
    ----------
    n : int
        The number of observations.
    seed : int
        The same seed gives the same table.

    Returns
    -------
    DataFrame
        One observation to a row.

    Examples
    --------
    >>> list(lognormal_data(5).columns)
    ['xi1', 'xi2']
    """
    return pd.DataFrame(
        np.random.default_rng(seed).lognormal(0, 0.25, (n, 2)), columns=["xi1", "xi2"]
    )


def numerical_data(n: int = 2000, seed: int = 0) -> pd.DataFrame:
    """The paper's Figure 4: Gamma(2, 1) and Student t(5).

    A Gaussian copula of correlation 0.5 joins them.

    Parameters
    ----------
    n : int
        The number of observations.
    seed : int
        The same seed gives the same table.

    Returns
    -------
    DataFrame
        One observation to a row.

    Examples
    --------
    >>> list(numerical_data(5).columns)
    ['xi1', 'xi2']
    """
    first, second = special.ndtr(_normal_pairs(np.random.default_rng(seed), n, 0.5))
    return pd.DataFrame({"xi1": special.gammaincinv(2, first), "xi2": special.stdtrit(5, second)})


def numerical(set: UncertaintySet | None = None) -> Example:
    """The two-variable LP of the paper's Figure 5.

    Parameters
    ----------
    set : UncertaintySet, optional
        Of shape (2,). By default the asymmetric set of Figure 4.

    Returns
    -------
    Example
        With `problem`, `uncertain`, and `variables` by name.

    Examples
    --------
    >>> import rocvx as rx
    >>> round(float(rx.solve(numerical(rx.Box([1, -0.5], [1, -0.5])).problem)), 3)
    90.0
    """
    xi = Uncertain(set or fit(numerical_data(), norm=DNorm(1.5), radius=1, center=[1, -0.5]), "xi")
    x1, x2 = cp.Variable(nonneg=True, name="x1"), cp.Variable(nonneg=True, name="x2")
    constraints = [
        (2 + xi[0]) * x1 + 6 * x2 >= 180,
        3 * x1 + 6 * (3.4 - xi[1]) * x2 >= 162,
        x1 + x2 <= 100,
    ]
    return Example(cp.Problem(cp.Minimize(2 * x1 + 3 * x2), constraints), xi, {"x1": x1, "x2": x2})


def reactor_data(n: int = 2000, seed: int = 0) -> pd.DataFrame:
    """The yield k, normal (0.6, 0.01), and two lognormal demands with medians 7 and 4.

    The demands' logarithms have deviation 0.1 and correlation 0.6; k is independent of them.

    Parameters
    ----------
    n : int
        The number of observations.
    seed : int
        The same seed gives the same table.

    Returns
    -------
    DataFrame
        One observation to a row.

    Examples
    --------
    >>> list(reactor_data(5).columns)
    ['k', 'D_B', 'D_C']
    """
    rng = np.random.default_rng(seed)
    first, second = np.exp(0.1 * _normal_pairs(rng, n, 0.6))
    return pd.DataFrame({"k": rng.normal(0.6, 0.01, n), "D_B": 7 * first, "D_C": 4 * second})


def reactor(set: UncertaintySet | None = None) -> Example:
    """The design of the paper's Figure 7: reactor volume V, raw material R and flow m.

    Parameters
    ----------
    set : UncertaintySet, optional
        For (k, D_B, D_C). By default an asymmetric set of radius 2, fitted to `reactor_data`.

    Returns
    -------
    Example
        With `problem`, `uncertain`, and `variables` by name.

    Examples
    --------
    >>> import rocvx as rx
    >>> round(float(rx.solve(reactor(rx.Box([0.6, 7, 4], [0.6, 7, 4])).problem)), 3)
    70.0
    """
    xi = Uncertain(set or fit(reactor_data(), norm=DNorm(1.5), radius=2, center=[0.6, 7, 4]), "xi")
    k, demand_b, demand_c = (
        xi[name if xi.set.labels is not None else i] for i, name in enumerate(["k", "D_B", "D_C"])
    )
    m, V, R = (cp.Variable(nonneg=True, name=name) for name in "mVR")
    constraints = [
        m >= 0.2 * V,
        m <= V,
        m <= R,
        0.8 * V + 1.2 * R - m <= 30,
        k * m >= demand_b,
        (1 - k) * m >= demand_c,
    ]
    return Example(cp.Problem(cp.Minimize(5 * V + R), constraints), xi, {"m": m, "V": V, "R": R})
