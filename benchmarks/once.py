"""Build and solve one model in this process, and print the measurements as JSON.

python -m benchmarks.once <model> <size> <rocvx|by_hand|rsome|rsome_lean> <solver|default>
"""

from __future__ import annotations

import json
import resource
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

from benchmarks import instances

WARM_UP = {"portfolio": 10, "dense": 5, "factors": 5, "inventory": 3, "netlib": "afiro"}
Runner = Callable[[instances.Instance], dict[str, float]]


def in_cvxpy(model: str, tool: str, solver: str | None) -> Runner:
    from cvxpy.reductions.solvers.solving_chain import SolvingChain

    import rocvx as rx
    from benchmarks import by_hand, ours

    # Cuts call the solver many times, so time it where every call passes.
    calls: list[tuple[float, int]] = []
    untimed = SolvingChain.solve_via_data

    def timed(chain: Any, problem: Any, data: dict, *args: Any, **kwargs: Any) -> Any:
        start = time.perf_counter()
        result = untimed(chain, problem, data, *args, **kwargs)
        calls.append((time.perf_counter() - start, len(data["c"])))
        return result

    SolvingChain.solve_via_data = timed

    def run(data: instances.Instance) -> dict[str, float]:
        calls.clear()
        problem = getattr(by_hand if tool == "by_hand" else ours, model)(data)
        value = (
            rx.solve(problem, solver=solver) if tool == "rocvx" else problem.solve(solver=solver)
        )
        return {"value": float(value), "solve": sum(c[0] for c in calls), "variables": calls[-1][1]}

    return run


def in_rsome(model: str) -> Runner:
    from benchmarks import rival

    def run(data: instances.Instance) -> dict[str, float]:
        problem = getattr(rival, model)(data)
        variables = problem.do_math().linear.shape[1]
        start = time.perf_counter()
        problem.solve(display=False)
        solve = time.perf_counter() - start
        return {"value": float(problem.get()), "solve": solve, "variables": variables}

    return run


def main(model: str, size: str, tool: str, solver: str) -> None:
    if tool != "rocvx":
        warnings.simplefilter("ignore")
    if tool.startswith("rsome"):
        run = in_rsome(model + tool.removeprefix("rsome"))
    else:
        run = in_cvxpy(model, tool, None if solver == "default" else solver)
    make = getattr(instances, model)
    run(make(WARM_UP[model]))
    data = make(*(int(part) if part.isdigit() else part for part in size.split("*")))
    start = time.perf_counter()
    result = run(data)
    result["total"] = time.perf_counter() - start
    result["build"] = result["total"] - result["solve"]
    per_megabyte = 2**20 if sys.platform == "darwin" else 2**10
    result["memory"] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / per_megabyte
    print(json.dumps(result))


if __name__ == "__main__":
    main(*sys.argv[1:])
