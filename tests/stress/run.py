"""Solving one random model, and judging the result."""

import importlib
import pkgutil
import warnings
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

import rocvx as rx
from tests.stress.units import Units

TOLERANCE = 1e-5  # of 1 + the optimum, at unit scale
RIGHT, WRONG, DECLINED = "right", "wrong", "refused or inaccurate"


class Verdict(NamedTuple):
    kind: str
    detail: str


@cache
def families():
    """Those of every file in this folder."""
    found = {}
    for module in pkgutil.iter_modules([str(Path(__file__).parent)]):
        if not module.name.startswith(("_", "test_")):
            found |= getattr(importlib.import_module(f"tests.stress.{module.name}"), "FAMILIES", {})
    return found


def build(family, seed):
    """The problem in its units, its optimum at unit scale, and the objective's unit."""
    units = Units(np.random.default_rng([seed, 1]))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return *families()[family](np.random.default_rng([seed, 0]), units), units.objective


def judge(family, seed):
    """An error that is not rocvx's own counts as wrong."""
    try:
        problem, wanted, unit = build(family, seed)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            value = rx.solve(problem, "cuts" if seed % 5 == 4 else "auto", time_limit=60)
    except rx.RocvxError as error:
        return Verdict(DECLINED, f"{type(error).__name__}: {error}")
    except Exception as error:
        return Verdict(WRONG, f"{type(error).__name__}: {error}")
    if problem.status not in ("optimal", "infeasible", "unbounded"):
        return Verdict(DECLINED, f"{problem.status}, {value and value / unit}; wanted {wanted}")
    right = np.isclose(value / unit, wanted, rtol=TOLERANCE, atol=TOLERANCE)
    return Verdict(RIGHT if right else WRONG, f"{problem.status}, {value / unit}; wanted {wanted}")
