"""One item of each kind that can be saved, and the numbers by which a loaded one is judged."""

import cvxpy as cp
import numpy as np
import pandas as pd
import scipy.sparse as sp

import rocvx as rx

NAMES = ["north", "south", "east"]
CENTER = pd.Series([1.0, 2.0, 1 / 3], NAMES)
DAYS = pd.date_range("2024-03-01", periods=120, tz="Europe/Berlin", name="day")
ROWS = np.arange(120)[:, None] * [1.0, 2.3, 0.7]
FORECAST = pd.DataFrame(10 + 2 * np.sin(ROWS), DAYS, NAMES)
DATA = FORECAST + np.cos(1.7 * ROWS**1.1) ** 3
FEATURES = pd.DataFrame(
    {"heat": np.sin(ROWS[:, 0]).astype("float32"), "shift": ["early", "late"] * 60}, DAYS
)
FEW = DATA.iloc[:6]
BAND = {0.1: FORECAST - 0.5, 0.5: FORECAST, 0.9: FORECAST + 1}
SPARSE = sp.csr_array([[1.0, 0, 0], [0, 0, 2]])


def curved(z):
    return [
        cp.norm(z) <= 2,
        cp.sum(cp.exp(z)) <= 6,
        cp.bmat([[2, z[0], z[1]], [z[0], 3, z[2]], [z[1], z[2], 1]]) >> 0,
        cp.PowCone3D(1 + z[0], 1 + z[1], z[2], 0.3),
    ]


def rule(kind):
    demand = rx.Uncertain(rx.Budget(CENTER, 0.3, 0.2, gamma=2), "demand")
    price = rx.Uncertain(rx.Box(1, 2), "price")
    make = rx.Adjustable(NAMES[::-1], [demand, price], rule=kind, name="make")
    rows = [make >= demand * 2 - price, make >= 0.7]
    rx.solve(cp.Problem(cp.Minimize(cp.sum(make + rx.nominal(make))), rows), solver="HIGHS")
    return make


ITEMS = {
    "box": lambda: rx.Box(CENTER, [np.inf, 3, 4]),
    "sparse": lambda: rx.Budget(SPARSE, 0.1 * SPARSE, gamma=1),
    "symmetric": lambda: rx.Symmetric.from_matrix(
        CENTER, np.tri(3), norm=rx.DNorm(1.5), radius=0.7
    ),
    "asymmetric": lambda: rx.fit(DATA, norm=3, center=DATA.mean()[::-1]),
    "ellipsoid": lambda: rx.Ellipsoid(CENTER, DATA.cov(), coverage=0.9),
    "budget": lambda: rx.Budget(FEW, 1, 2, gamma=0.5).replace(radius=3),
    "polyhedron": lambda: rx.Polyhedron(pd.DataFrame(-np.eye(3), columns=NAMES), 0, [[1, 2, 3]], 1),
    "convex": lambda: rx.ConvexSet(3, curved),
    "scenarios": lambda: rx.Scenarios(FEW, center=DAYS[2]),
    "intersection": lambda: (
        rx.fit(DATA, "symmetric") & rx.Budget(DATA.mean()[::-1], 3, gamma=2) & rx.Box(9, np.inf)
    ),
    "empirical": lambda: rx.Empirical(FEW, [1, 2, 3, 1, 1, 3]),
    "divergence": lambda: rx.Divergence(FEW, 0.1, "tv", weights=[1, 0, 3, 1, 1, 1]),
    "wasserstein": lambda: rx.Wasserstein(
        FEW, 0.3, order=2, support=rx.Box(0, 20), shape=rx.Symmetric(CENTER[::-1], CENTER)
    ),
    "moments": lambda: rx.Moments(rx.Box(CENTER, CENTER + 0.1), DATA.cov(), mad=1),
    "mixture": lambda: rx.Mixture(
        {"calm": rx.Box(CENTER, 3), "storm": rx.Empirical(FEW[NAMES[::-1]])}, rx.Box([0.5, 0], 0.8)
    ),
    "forecast": lambda: rx.fit(DATA, forecast=FORECAST) & rx.Box(0, np.inf),
    "features": lambda: rx.fit(
        DATA.iloc[:, 0] + 5 * FEATURES.heat**2, "symmetric", features=FEATURES
    ),
    "quantiles": lambda: rx.fit(DATA, forecast=BAND, horizon=2, norm="inf"),
    "affine": lambda: rule("affine"),
    "split": lambda: rule("split"),
    "dict": lambda: {"demand": rx.Box(4, 6), (2024, "q1"): {7: rx.Moments(2, 0.25)}},
}
GIVEN = {
    "forecast": FORECAST.iloc[7, ::-1],
    "features": {"heat": 0.3, "shift": "late"},
    "quantiles": {quantile: table.iloc[5:7] for quantile, table in BAND.items()},
}
AMBIGUOUS = rx.Empirical | rx.Divergence | rx.Wasserstein | rx.Moments | rx.Mixture


def numbers(name, item):
    """What a user would compute from the item, through the public interface alone."""
    if isinstance(item, dict):
        return [number for each in item.values() for number in numbers(name, each)]
    if hasattr(item, "at"):
        table = pd.DataFrame([CENTER + 0.1, CENTER - [0.2, 0, 0.1]]).iloc[:, ::-1]
        return item.at({"demand": table, "price": 1.2})[NAMES].to_numpy().ravel().tolist()
    found = np.ravel(item.center).tolist()
    for each in [item, *([item.given(GIVEN[name])] if name in GIVEN else [])]:
        way = -np.cos(np.arange(np.prod(each.shape))).reshape(each.shape)
        if isinstance(each, AMBIGUOUS):
            loss = cp.sum(cp.multiply(way, rx.Uncertain(each)))
            found.append(rx.solve(cp.Problem(cp.Minimize(rx.cvar(loss, 0.4)))))
        else:
            found += [each.support(way), each.support(-np.abs(way))]
    return [float(number) for number in found]
