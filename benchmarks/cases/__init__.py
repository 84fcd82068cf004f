"""The benchmark models. A family of cases is one file here, and is found without being listed.

A family defines:

- `instance(*size)`, the numbers that all contenders share. Making them is not timed.
- `CASES`, a list of `Case`, and `WARM_UP`, a tiny size that is solved before the clock starts.
- The contenders `ours`, `nominal`, `by_hand` and `rsome`, of which only `ours` is required. Each
  takes the instance. It returns a `cp.Problem`, which is then solved with default options, or the
  optimum that it has found itself. All but `nominal` must agree. RSOME is imported within `rsome`.
"""

from __future__ import annotations

import importlib
import pkgutil
from types import ModuleType
from typing import Any, NamedTuple

import cvxpy as cp


class Case(NamedTuple):
    """One row of the table.

    Attributes
    ----------
    title : str
        What the table calls it.
    size : tuple
        The arguments of the family's `instance`.
    slow : tuple of str
        The contenders that take minutes or gigabytes, and run only with `--slow`.
    large : bool
        Whether this is a case of ten times the size, which runs only with `--large` or by name.
    tolerance : float
        By how much the optima may differ, against the largest.
    seeds : int
        How many instances are run, by the family's `instance(*size, seed=...)`.
    """

    title: str
    size: tuple[Any, ...]
    slow: tuple[str, ...] = ()
    large: bool = False
    tolerance: float = 1e-5
    seeds: int = 1


def family(name: str) -> ModuleType:
    return importlib.import_module(f"{__name__}.{name}")


def family_names() -> list[str]:
    return [module.name for module in pkgutil.iter_modules(__path__)]


def model(name: str, *size: Any, **options: Any) -> cp.Problem:
    """A family's model in rocvx, at some size."""
    return family(name).ours(family(name).instance(*size, **options))
