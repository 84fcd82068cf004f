"""Measure one contender on one case in this process, and print the result as JSON.

python -m benchmarks.once <family> <place in CASES> <seed> <contender> <most runs> <CPU seconds>
"""

from __future__ import annotations

import json
import resource
import signal
import statistics
import sys
import warnings
from collections.abc import Callable
from typing import Any

import cvxpy as cp

import rocvx as rx
from benchmarks.cases import family

_ENOUGH = 1.0  # CPU seconds, after which a run is not repeated


def optimum(contender: Callable[[Any], Any], instance: Any) -> float:
    result = contender(instance)
    if isinstance(result, cp.Problem):
        result = rx.solve(result) if contender.__name__ == "ours" else result.solve()
    return float(result)


def _usage() -> list[resource.struct_rusage]:
    """A large solve may run Clarabel in a process of its own, which counts too."""
    return [resource.getrusage(who) for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN)]


def _seconds() -> float:
    return sum(each.ru_utime + each.ru_stime for each in _usage())


def main(name: str, place: str, seed: str, role: str, runs: str, cap: str) -> None:
    if role != "ours":
        warnings.simplefilter("ignore")
    module = family(name)
    contender = getattr(module, role)
    optimum(contender, module.instance(*module.WARM_UP))
    seeded = {"seed": int(seed)} if int(seed) else {}
    instance, times, peak = module.instance(*module.CASES[int(place)].size, **seeded), [], 0.0
    before = _usage()[1].ru_maxrss  # of a program that an import ran
    while len(times) < int(runs) and sum(times) < _ENOUGH:
        signal.setitimer(signal.ITIMER_PROF, float(cap))  # ends the process, even within a solver
        start = _seconds()
        value = optimum(contender, instance)
        times.append(_seconds() - start)
        peak = peak or sum(each.ru_maxrss for each in _usage()) - before
    signal.setitimer(signal.ITIMER_PROF, 0)
    megabytes = peak / (2**20 if sys.platform == "darwin" else 2**10)
    print(json.dumps({"value": value, "seconds": statistics.median(times), "memory": megabytes}))


if __name__ == "__main__":
    main(*sys.argv[1:])
