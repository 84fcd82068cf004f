"""Small models that draw on every feature.

Each orders x against a demand. It may correct the order by a rule, and it has further terms, each
with decisions of its own.
"""

from dataclasses import dataclass, fields
from types import SimpleNamespace
from typing import NamedTuple

import cvxpy as cp
import numpy as np

import rocvx as rx
from tests.restatement.sets import SETS

PAIR = ["p", "q"]


@dataclass(frozen=True)
class Model:
    """The defaults are the plainest choices, so a failure shrinks towards them."""

    seed: int = 0
    size: int = 2
    set: str = "box"
    second: str | None = None  # the set of another Uncertain, which the demand and the rule hold
    rule: str | None = None
    mask: str | None = None
    goal: str = "worst"
    terms: tuple[str, ...] = ()
    integers: bool = False
    fate: str | None = None  # "infeasible" or "unbounded"

    def __repr__(self):
        chosen = [f for f in fields(self) if getattr(self, f.name) != f.default]
        return f"Model({', '.join(f'{f.name}={getattr(self, f.name)!r}' for f in chosen)})"

    @property
    def traits(self):
        """Those of its sets; but "linear" only if the whole counterpart is."""
        traits = SETS[self.set].traits
        if self.second:
            traits &= SETS[self.second].traits | {"ambiguous", "sample", "transport", "moments"}
        if any(TERMS[name].curved for name in self.terms):
            traits -= {"linear"}
        return traits


class Feature(NamedTuple):
    """`needs` has alternatives between bars, and each lists traits of the sets."""

    make: object
    needs: str = ""
    curved: bool = False

    def suits(self, traits):
        return any(set(needs.split()) <= traits for needs in self.needs.split("|"))


RULES = {
    "affine": Feature({}, "bounded"),
    "split": Feature({"rule": "split"}, "axes"),
    "lifted": Feature({"rule": "lifted"}, "moments bounded"),
    "exact": Feature({"rule": "exact"}, "finite | polytope linear | transport linear"),
    "integer": Feature({"rule": "exact", "integer": True}, "finite linear"),
    "by event": Feature({"by_event": True}, "events"),
}
MASKS = {
    "past": lambda rng, n: np.tri(n, k=-1, dtype=bool),
    "present": lambda rng, n: np.tri(n, dtype=bool),
    "scattered": lambda rng, n: rng.random((n, n)) < 0.6,
}
GOALS = {
    "worst": Feature(lambda cost: cost, "bounded"),
    "nominal": Feature(rx.nominal),
    "expectation": Feature(rx.expectation, "ambiguous"),
    "cvar": Feature(lambda cost: rx.cvar(cost, 0.6), "ambiguous"),
    "mean and cvar": Feature(lambda c: (rx.expectation(c) + rx.cvar(c, 0.8)) / 2, "ambiguous"),
}
TERMS = {}


def term(needs="bounded", curved=False):
    """The function takes the model so far, `m`, and gives a scalar for a variable to bound.

    `m.u` is a vector of its own within [0, 3], which earns a reward. It may add to `m.rows`.
    """

    def register(make):
        TERMS[make.__name__.replace("_", " ")] = Feature(make, needs, curved)
        return make

    return register


@term()
def product(m):
    return cp.sum(m.w.times(m.z + m.numbers(0.5, 1.5), m.u))


@term()
def three_terms(m):
    """Several alignments in one row, on both sides."""
    bought = m.decision()
    m.rows += m.w.at_most(m.u + m.z + m.u, bought + m.x + m.numbers(0, 1), m.axis)
    return bought @ m.numbers(0.3, 0.9)


@term("")
def matrix(m):
    name = m.rng.choice(
        [name for name, kind in SETS.items() if {"matrix", "linear"} <= kind.traits]
    )
    Z = uncertain(m.w, m.rng, name, PAIR, m.axis).z
    usage = (Z + m.w.table(m.rng.uniform(1, 2, (2, len(m.axis))), PAIR, m.axis)) @ m.u
    m.rows += m.w.at_most(usage, m.w.table(m.rng.uniform(2, 6, 2), PAIR), PAIR)
    held = m.w.variable(m.axis, PAIR)
    m.rows += m.w.at_most(Z.T, held, m.axis, PAIR)
    return cp.sum(m.w.times(held, m.w.table(m.rng.uniform(0, 1, held.shape), m.axis, PAIR)))


@term()
def absolute_values(m):
    return m.w.number(2.0) * cp.sum(cp.abs(m.u - m.demand))


@term()
def largest_entry(m):
    return 3 * cp.max(m.w.times(m.z + 1, m.u) - m.numbers(0, 1))


@term()
def nested_maxima(m):
    """Waiting times."""
    late, wait, total = m.w.ordered(m.demand - m.u, m.axis), 0, 0
    for i in range(late.size):
        wait = cp.pos(wait + late[i])
        total = total + wait
    return total + 1.5 * cp.sum(m.u)


@term()
def running_sum(m):
    level = cp.cumsum(m.w.ordered(m.u - m.demand, m.axis))
    m.rows += [level <= 2]
    return -0.2 * cp.sum(level)


@term()
def equality(m):
    follows = m.w.rule(m.axis, [m.space])
    m.rows += m.w.equal(follows + m.u, m.z + 2, m.axis)
    return cp.sum(cp.abs(follows)) * 2


@term(curved=True)
def concave(m):
    return m.w.ordered(m.u, m.axis) @ cp.sqrt(m.w.ordered(m.z, m.axis) + 3) / 2


@term(curved=True)
def weighted(m):
    return m.w.ordered(m.z + 3, m.axis) @ cp.square(m.w.ordered(m.u, m.axis)) / 4


@term("polytope | ellipsoid", curved=True)
def squares(m):
    return cp.sum_squares(m.u - m.z)


@term("polytope | ellipsoid", curved=True)
def length(m):
    return 3 * cp.norm(m.u - m.z - 1)


@term("polytope", curved=True)
def exponential(m):
    return cp.exp(0.3 * (m.z + 1) @ m.u)


@term("polytope")
def ratios(m):
    return 4 * cp.sum(m.u / (m.z + 4))


@term("box | finite")
def arrhenius(m):
    rate = cp.exp(-2 / (m.w.ordered(m.z, m.axis) + 4))
    return cp.sum(cp.abs(cp.multiply(rate, m.w.ordered(m.u, m.axis)) - 1)) * 2


@term()
def price_times_shortage(m):
    price = uncertain(m.w, m.rng, m.rng.choice(["box", "budget", "scenarios"]), m.axis).z
    return (price + 2) @ (m.z + m.u) / 3


@term("finite")
def entry_twice(m):
    z, u = (m.w.ordered(each, m.axis) for each in (m.z, m.u))
    cost = cp.sum(cp.multiply(cp.multiply(z, u), z[::-1] + 1) / (z + 4)) + cp.sum(u)
    return rx.cvar(cost, 0.5) if "sample" in m.model.traits else cost


@term("")
def nominal_row(m):
    return rx.nominal(2 * cp.sum(cp.abs(m.u - m.demand)))


@term("ambiguous")
def expected_shortage(m):
    return rx.expectation(3 * cp.sum(cp.pos(m.u - m.z - 1)))


@term("ambiguous")
def expected_rows(m):
    m.rows += m.w.at_most(rx.expectation(m.w.times(m.z + 2, m.u)), m.numbers(2, 5), m.axis)
    return 0


@term("ambiguous")
def tail(m):
    return rx.cvar((m.z + 0.5) @ m.u, 0.7)


@term("ambiguous sample | ambiguous open")
def level_for_each_row(m):
    held = m.decision()
    rows = m.w.at_most(m.z + m.u, held + m.numbers(0, 1), m.axis)
    levels = m.rng.uniform(0.5, 0.9, len(m.axis))
    levels = levels if len(rows) > 1 else [m.w.table(levels, m.axis)]  # one row each, in a loop
    m.rows += [rx.probability(row, each=True) >= p for row, p in zip(rows, levels, strict=True)]
    return held @ m.numbers(0.5, 1.5)


@term("ambiguous sample linear | ambiguous transport open linear")
def joint_level(m):
    held = m.decision()
    rows = m.w.at_most(m.z + m.u, held, m.axis)
    m.rows += [rx.probability(rows) >= m.w.number(m.rng.uniform(0.4, 0.7))]
    return held @ m.numbers(0.5, 1.5)


@term("ambiguous sample linear | ambiguous transport open linear")
def level_of_a_product(m):
    """The value at risk has no bound of its own."""
    limit = m.w.variable()
    m.rows += [rx.probability(m.w.at_most((m.z + 1) @ m.u, limit)) >= m.rng.uniform(0.4, 0.7)]
    return limit


def uncertain(w, rng, name, *axes):
    """The `Space` of an `Uncertain` over a set of this name."""
    kind, own = SETS[name], np.random.default_rng(rng.integers(2**32))
    return w.uncertain(lambda space: kind.make(own, space), kind.traits, *axes)


def build(model, w):
    """The problem, as the `Writer` writes it."""
    rng, axis = np.random.default_rng(model.seed), list("abcd"[: model.size])
    m = SimpleNamespace(w=w, rng=rng, axis=axis, rows=[], model=model)
    m.numbers = lambda low, high: w.table(m.rng.uniform(low, high, len(axis)), axis)

    def decision(top=None, **attributes):
        x = w.variable(axis, nonneg=True, **attributes)
        m.rows += w.at_most(x, top, axis) if top else []
        return x

    m.decision, m.space = decision, uncertain(w, rng, model.set, axis)
    m.z, m.x = m.space.z, decision(6, **{"integer": True} if model.integers else {})
    mixing = np.eye(len(axis)) + rng.uniform(-0.3, 0.3, (len(axis), len(axis)))
    m.demand = m.z @ w.table(mixing, axis, axis) + m.numbers(2, 3)
    first, later = m.x @ m.numbers(0.5, 1), _later_cost(m, model)
    if "zero parameter" in w:
        later = later + w.parameter(0.0) * (m.z @ m.x)
    if "zeros" in w:
        nothing = m.z @ w.table(np.zeros(len(axis)), axis)
        later, m.rows = later + cp.abs(nothing), [*m.rows, nothing <= 1]
    cost = first + GOALS[model.goal].make(later)
    for name in model.terms:
        m.rng = np.random.default_rng([model.seed, *name.encode()])
        m.u, bound = decision(3), w.variable()
        rows = w.at_most(TERMS[name].make(m) + 0 * bound, bound)
        m.rows += rows
        cost = cost + bound - m.u @ m.numbers(1, 1.5)
    if model.fate == "infeasible":
        m.rows += w.at_most(w.number(7.0) * len(axis), cp.sum(m.x))
    if model.fate == "unbounded":
        cost = cost - cp.sum(decision(**{"integer": True} if model.integers else {}))
    return w.problem(cost, m.rows)


def _later_cost(m, model):
    """What a wrong order costs, once the demand is known."""
    w, rng, axis, spaces = m.w, m.rng, m.axis, [m.space]
    price, short = m.numbers(1.5, 3), m.demand - m.x
    if model.second:
        spaces.append(uncertain(w, rng, model.second, axis))
        if model.rule or model.goal in ("worst", "nominal"):
            short = short + 0.3 * spaces[1].z
        else:
            m.rows += w.at_most(spaces[1].z + 2, m.x, axis)
    if not model.rule:
        return cp.sum(cp.pos(w.times(short, price))) + w.number(0.2) * (m.z @ m.x)
    seen = MASKS[model.mask](rng, len(axis)) if model.mask else None
    named = model.mask if model.mask in ("past", "present") else None
    y = w.rule(axis, spaces, seen, named, **RULES[model.rule].make)
    m.rows += w.at_most(short, y, axis) + w.at_most(-short * w.number(0.3), y, axis)
    m.rows += w.at_most(cp.sum(y), rng.uniform(1.5, 3) * len(axis))
    return y @ price


def draw(rng):
    """A model. One in twenty ignores what its sets can do, since refusals must agree too."""
    name = str(rng.choice(list(SETS)))
    second = (
        str(rng.choice(["box", "budget", "scenarios", "ball"])) if rng.random() < 0.15 else None
    )
    traits, careless = Model(set=name, second=second).traits, rng.random() < 0.05

    def suited(table):
        return [key for key, feature in table.items() if careless or feature.suits(traits)]

    def maybe(options, chance):
        return str(rng.choice(options)) if len(options) and rng.random() < chance else None

    rule, goals = maybe(suited(RULES), 0.55), suited(GOALS)
    risky = [goal for goal in goals if GOALS[goal].needs == "ambiguous"]
    terms = rng.choice(suited(TERMS), rng.choice(3, p=[0.3, 0.5, 0.2]), replace=False)
    return Model(
        seed=int(rng.integers(10**6)),
        size=int(rng.choice([2, 3])),
        set=name,
        second=second,
        rule=rule,
        mask=maybe(list(MASKS), 0.4 * bool(rule) * (rule != "exact" or "finite" in traits)),
        goal=maybe(risky, 0.8) or maybe(goals, 0.4) or goals[0],
        terms=tuple(map(str, terms)),
        integers=bool(rng.random() < (0.2 if "linear" in traits else 0.03)),
        fate=maybe(["infeasible", "unbounded"], 0.05),
    )
