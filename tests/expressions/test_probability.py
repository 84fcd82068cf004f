"""Writing `probability(...) >= level`, and what is refused."""

import copy
import pickle

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import rocvx as rx
from rocvx.counterpart.statement import describe
from rocvx.expressions.probability import chance_of

PAST = pd.DataFrame({"bread": [2.0, 4, 5], "milk": [6.0, 3, 8]})
DEMAND, STOCK = rx.Uncertain(rx.Empirical(PAST), "demand"), cp.Variable(2, name="stock")
EACH, JOINT = (rx.probability(STOCK >= DEMAND, each=each) for each in (True, False))


@pytest.mark.parametrize(
    "row", [STOCK >= DEMAND, STOCK - 0.8 * DEMAND >= 0, cp.multiply(STOCK, DEMAND) <= 3]
)
@pytest.mark.parametrize("kind", [pd.Series, dict])
def test_levels_meet_the_rows_by_label(row, kind):
    chance = chance_of(rx.probability(row, each=True) >= kind({"milk": 0.9, "bread": 0.99}))
    assert dict(zip(chance.names, chance.levels, strict=True)) == {"bread": 0.99, "milk": 0.9}


def test_the_level_may_stand_on_the_left():
    levels = pd.Series({"milk": 0.9, "bread": 0.99})
    assert list(chance_of(levels <= EACH).levels) == [0.99, 0.9]
    assert list(chance_of(np.array([0.5, 0.6]) <= EACH).levels) == [0.5, 0.6]
    assert list(chance_of(0.7 <= EACH).levels) == [0.7, 0.7]
    assert list(chance_of(cp.Parameter(value=0.7) <= JOINT).levels) == [0.7]


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda c: pickle.loads(pickle.dumps(c))])
def test_a_copy_says_the_same(duplicate):
    served = duplicate(EACH >= [0.99, 0.9])
    assert describe(served) == "[0.99, 0.9] <= probability(demand <= stock, each=True)"
    assert chance_of(served).names == ["bread", "milk"]


def test_the_nominal_model_meets_the_rows_at_the_centre():
    together = rx.probability(STOCK[0] >= DEMAND[0], [STOCK >= 0.5 * DEMAND]) >= 0.9
    problem = rx.nominal(cp.Problem(cp.Minimize(cp.sum(STOCK)), [together]))
    assert problem.solve() == pytest.approx(11 / 3 + 17 / 6)


def solved(goal=0, *rows):
    return rx.solve(cp.Problem(cp.Maximize(goal), list(rows)))


@pytest.mark.parametrize(
    ("action", "message"),
    [
        *((lambda v=v: JOINT >= v, "above 0 and at most 1") for v in (0, -0.1, 95)),
        (lambda: EACH >= [0.9, 1.1], "got 1.1"),
        (lambda: JOINT >= np.nan, "NaN"),
        (lambda: JOINT >= "high", "real numbers"),
        (lambda: JOINT >= [0.9, 0.8], "each=True"),
        (lambda: JOINT >= pd.Series({"bread": 0.9, "milk": 0.8}), "each=True"),
        (lambda: EACH >= [0.9, 0.8, 0.7], r"shape \(3,\)"),
        (lambda: EACH >= pd.Series({"bread": 0.9, "tea": 0.8}), "lacks 'milk'.*'tea'"),
        (lambda: EACH >= pd.Series({"bread": 0.9}), "lacks 'milk'"),
        (lambda: JOINT >= cp.Variable(), "known before the solve"),
        (lambda: JOINT <= 0.1, "from below"),
        (lambda: 0.1 >= JOINT, "from below"),
        (lambda: JOINT == 0.9, "from below"),
        (lambda: EACH["milk"], "level for each row"),
        (lambda: solved(JOINT), "several levels"),
        (lambda: solved(JOINT - 0.5), "several levels"),
        (lambda: solved(0, cp.sum(EACH) >= 1.5), "one use"),
        (lambda: solved(0, cp.Parameter(value=0.5) >= JOINT), "one use"),
        (lambda: rx.robust(1 - JOINT <= 0.1), "one use"),
        (lambda: rx.nominal(cp.Maximize(JOINT)), "one use"),
        (lambda: rx.probability(), "holds an Uncertain"),
        (lambda: rx.probability(STOCK >= 1), "holds an Uncertain"),
        (lambda: rx.probability(STOCK - DEMAND), "written with <= or >="),
        (lambda: rx.probability(STOCK == DEMAND), "written with <= or >="),
        (lambda: rx.probability(STOCK >= DEMAND, 0.9), "level goes outside"),
        (lambda: rx.probability(STOCK >= DEMAND, STOCK <= 9, each=True), "one constraint"),
        (lambda: rx.probability(STOCK >= rx.expectation(DEMAND)), "risk term"),
        (lambda: rx.probability(rx.robust(STOCK >= DEMAND)), "worst case"),
    ],
)
def test_bad_input_is_refused_with_its_cause(action, message):
    with pytest.raises(rx.RocvxError, match=message):
        action()
