"""DC optimal power flow, in which the generators balance the wind by an affine rule.

The cost is energy at the mean wind, plus the reserves that the rule needs. Every line must stay
within its limit in each direction, though few of those rows bind. The rule is "full", with a slope
for each generator and wind farm, or has a "share" of the total for each generator.
"""

from __future__ import annotations

import cvxpy as cp
import numpy as np
from scipy.sparse.csgraph import minimum_spanning_tree

import rocvx as rx
from benchmarks.cases import Case
from benchmarks.instances import Instance

_RADIUS = 3.0
_RESERVE_PRICE = 0.2  # of the price of energy
_SETS = {"ellipsoid": "ellipsoid", "skewed": "fitted asymmetric set"}
_RULES = {"full": "full rule", "share": "participation factors"}

CASES = [
    Case(
        f"Power flow, {buses:,} buses, {_SETS[kind]}, {_RULES[rule]}",
        (buses, kind, rule),
        large=buses > 300,
        seeds=1 if buses > 300 else 3,
    )
    for buses in (118, 300, 1000)
    for kind in _SETS
    for rule in _RULES
]
WARM_UP = (15, "skewed", "full")


def instance(buses: int, kind: str, rule: str, seed: int = 0) -> Instance:
    """A random grid, whose limits leave room for a dispatch in proportion to capacity."""
    rng = np.random.default_rng(seed)
    plants, farms = max(buses // 5, min(buses // 4, 30)), max(3, min(buses // 15 + 3, 30))
    sites = rng.random((buses, 2))
    distance = np.linalg.norm(sites[:, None] - sites, axis=2)
    shifts = _shift_factors(distance, rng)
    at_plant, at_farm = (rng.choice(buses, count, replace=False) for count in (plants, farms))
    load, capacity = rng.uniform(10, 50, buses), rng.uniform(0.5, 1.5, plants)
    capacity *= 1.4 * load.sum() / capacity.sum()

    root = np.linalg.cholesky(np.exp(-distance[np.ix_(at_farm, at_farm)] / 0.3))
    lulls = (3 - rng.gamma(3, size=(2000, farms))) / 3**0.5
    wind = 0.15 * load.sum() / farms * (1 + 0.12 * lulls @ root.T)
    mean = wind.mean(axis=0)
    own = rx.Ellipsoid(mean, np.cov(wind.T), _RADIUS)

    of_plants, of_farms, of_load = shifts[:, at_plant], shifts[:, at_farm], -shifts @ load
    output = np.outer(load.sum() - wind.sum(axis=1), capacity / capacity.sum())
    flows = output @ of_plants.T + wind @ of_farms.T + of_load
    usual = np.abs(flows.mean(axis=0)) + _RADIUS * flows.std(axis=0)
    return Instance(
        rule=rule,
        set=own if kind == "ellipsoid" else rx.fit(wind, radius=_RADIUS),
        covariance=np.cov(wind.T),
        mean=mean,
        load=load.sum(),
        capacity=capacity,
        price=rng.uniform(10, 50, plants),
        limit=np.maximum(1.3 * usual, rng.uniform(120, 240, len(shifts))),
        of_plants=of_plants,
        of_farms=of_farms,
        of_load=of_load,
    )


def _shift_factors(distance: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The flow on each line for a unit that enters at each bus and leaves at the first."""
    buses = len(distance)
    lines = {tuple(sorted(ends)) for ends in np.argwhere(minimum_spanning_tree(distance).toarray())}
    while len(lines) < 1.5 * buses:
        bus = rng.integers(buses)
        lines.add(tuple(sorted((bus, distance[bus].argsort()[rng.integers(1, 8)]))))
    start, end = np.array(sorted(lines)).T
    incidence = (np.eye(buses)[start] - np.eye(buses)[end])[:, 1:]
    flows = incidence / (0.02 + distance[start, end])[:, None]
    shifts = np.pad(flows @ np.linalg.inv(incidence.T @ flows), [(0, 0), (1, 0)])
    return np.where(np.abs(shifts) < 1e-9, 0.0, shifts)


def ours(d: Instance) -> cp.Problem:
    wind, plants = rx.Uncertain(d.set), len(d.price)
    if d.rule == "full":
        output = rx.Adjustable(plants, wind)
        usual, rows = rx.nominal(output), [cp.sum(output) + cp.sum(wind) == d.load]
    else:
        usual, share = cp.Variable(plants), cp.Variable(plants)
        output = usual - share * cp.sum(wind - d.mean)
        rows = [cp.sum(share) == 1, cp.sum(usual) + d.mean.sum() == d.load]
    up, down = cp.Variable(plants, nonneg=True), cp.Variable(plants, nonneg=True)
    flow = d.of_plants @ output + d.of_farms @ wind + d.of_load
    rows += [output <= usual + up, output >= usual - down, usual + up <= d.capacity, usual >= down]
    rows += [flow <= d.limit, flow >= -d.limit]
    return cp.Problem(cp.Minimize(d.price @ (usual + _RESERVE_PRICE * (up + down))), rows)


def _lines(d: Instance) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A, W and b, for which the limits are A output + W (wind − mean) <= b."""
    flow = d.of_farms @ d.mean + d.of_load
    both = (np.vstack([each, -each]) for each in (d.of_plants, d.of_farms))
    return *both, np.append(d.limit - flow, d.limit + flow)


def _dispatch(d: Instance) -> tuple[float, np.ndarray]:
    """The cost at the mean wind, and which limits bind."""
    A, _, b = _lines(d)
    output = cp.Variable(len(d.price), bounds=[0, d.capacity])
    rows = [A @ output <= b, cp.sum(output) == d.load - d.mean.sum()]
    cost = cp.Problem(cp.Minimize(d.price @ output), rows).solve(solver=cp.HIGHS)
    return cost, rows[0].dual_value > 1e-9


def nominal(d: Instance) -> float:
    return _dispatch(d)[0]


def by_hand(d: Instance) -> float:
    """Slopes along the set's own axes, and a cone only for the lines that have been overloaded."""
    if isinstance(d.set, rx.Ellipsoid):
        axes, sides = _RADIUS * np.linalg.cholesky(d.covariance), None
    else:
        axes = _RADIUS * np.linalg.inv(d.set.axes).T
        sides = np.asarray(d.set.up), np.asarray(d.set.down)
    A, W, b = _lines(d)
    W, kept = W @ axes, _dispatch(d)[1]
    while True:
        cost, usual, slopes = _over_lines(d, axes.sum(axis=0), sides, A[kept], W[kept], b[kept])
        excess = (A @ usual + _worst(A @ slopes + W, sides) - b) / np.tile(d.limit, 2)
        excess[kept] = -1
        if excess.max() <= 1e-7:
            return cost
        worst = np.argsort(-excess)[:20]
        kept[worst[excess[worst] > -0.01]] = True


def _worst(moves: np.ndarray, sides: tuple | None) -> np.ndarray:
    moves = np.maximum(moves * sides[0], -moves * sides[1]) if sides else moves
    return np.linalg.norm(moves, axis=1)


def _over_lines(
    d: Instance, total: np.ndarray, sides: tuple | None, A: np.ndarray, W: np.ndarray, b: np.ndarray
) -> tuple[float, np.ndarray, np.ndarray]:
    """The cost, the usual output and the slopes. Axis k moves the total wind by `total[k]`."""
    plants = len(d.price)
    usual, up, down = cp.Variable(plants), cp.Variable(plants), cp.Variable(plants)
    rows = [cp.sum(usual) == d.load - d.mean.sum(), usual + up <= d.capacity, usual >= down]

    def worst(moves: cp.Expression) -> cp.Expression:
        if sides:
            rise, fall = (cp.Variable(moves.shape, nonneg=True) for _ in range(2))
            rows.append(moves == rise - fall)
            moves = rise @ np.diag(sides[0]) + fall @ np.diag(sides[1])
        return cp.norm(moves, axis=1)

    if d.rule == "full":
        slopes = cp.Variable((plants, len(total)))
        rows.append(cp.sum(slopes, axis=0) == -total)
        moves = A @ slopes + W
        rows.extend([worst(slopes) <= up, worst(-slopes) <= down if sides else up == down])
    else:
        share, taken = cp.Variable((plants, 1)), cp.Variable((len(b), 1))
        rows += [cp.sum(share) == 1, taken == A @ share]
        slopes, moves = -share @ total[None], W - taken @ total[None]
        surplus, lull = _worst(np.array([total, -total]), sides)
        rows += [lull * share[:, 0] <= up, -surplus * share[:, 0] <= up]
        rows += [surplus * share[:, 0] <= down, -lull * share[:, 0] <= down]
    rows.append(A @ usual + worst(moves) <= b)
    goal = cp.Minimize(d.price @ (usual + _RESERVE_PRICE * (up + down)))
    return cp.Problem(goal, rows).solve(solver=cp.CLARABEL), usual.value, slopes.value
