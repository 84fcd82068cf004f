"""Loops, rebuilding, fitting, evaluating, sweeping and importing. Prints Markdown."""

from __future__ import annotations

import gc
import statistics
import subprocess
import sys
import time
import tracemalloc
import warnings
from collections.abc import Callable
from functools import partial

import cvxpy as cp
import numpy as np
import pandas as pd

import rocvx as rx


def seconds(work: Callable[[], object], repeats: int = 3) -> float:
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def loop_of_rows(n: int) -> None:
    xi, x = rx.Uncertain(rx.Budget(np.ones(n), 0.1, gamma=1.5)), cp.Variable(n)
    rows = [rx.robust(xi[i] * x[i] + xi[i - 1] * x[i - 1] <= 1) for i in range(n)]
    rx.solve(cp.Problem(cp.Maximize(cp.sum(x)), rows))


def long_sum(n: int) -> tuple[float, float]:
    """Seconds for CVXPY to form the sum, and for rocvx to wrap and solve it."""
    xi, x = rx.Uncertain(rx.Budget(np.ones(n), 0.1, gamma=1.5)), cp.Variable(n, nonneg=True)
    start = time.perf_counter()
    row = sum(xi[i] * x[i] for i in range(n)) <= 1
    forming = time.perf_counter() - start
    return forming, seconds(lambda: cp.Problem(cp.Maximize(cp.sum(x)), [rx.robust(row)]).solve())


def rebuild(count: int) -> None:
    for _ in range(count):
        xi, x = rx.Uncertain(rx.Budget(np.ones(20), 0.1, gamma=2)), cp.Variable(20)
        rx.robust(cp.Problem(cp.Maximize(cp.sum(x)), [xi @ x <= 1, x >= -1])).solve()


def retained_kilobytes() -> float:
    tracemalloc.start()
    sizes = []
    for _ in range(2):
        rebuild(200)
        gc.collect()
        sizes.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    return (sizes[1] - sizes[0]) / 1000


def import_seconds() -> float:
    script = "import time, cvxpy, pandas; t = time.time(); import rocvx; print(time.time() - t)"
    return statistics.median(
        float(subprocess.check_output([sys.executable, "-c", script])) for _ in range(5)
    )


def show(task: str, result: str) -> None:
    print(f"| {task} | {result} |", flush=True)


def main() -> None:
    warnings.filterwarnings("ignore", ".*too many subexpressions")
    print("| Task | Result |\n|---|---|")
    sizes = 500, 2000, 8000
    times = [f"{seconds(partial(loop_of_rows, n), 1):.2f} s" for n in sizes]
    show("500, 2,000 and 8,000 scalar `robust()` calls, then `rx.solve`", ", ".join(times))
    sums = [long_sum(n) for n in sizes]
    show(
        "A Python `sum` of that many terms: `robust()` and solve",
        ", ".join(f"{t:.2f} s" for _, t in sums),
    )
    show("The same: CVXPY forming the sum beforehand", ", ".join(f"{t:.2f} s" for t, _ in sums))
    batches = [seconds(partial(rebuild, 100), 1) * 10 for _ in range(10)]
    show(
        "Rebuilding and solving 1,000 times: first and last 100",
        f"{batches[0]:.1f} ms, {batches[-1]:.1f} ms each",
    )
    show("Memory kept by 200 more rebuilds", f"{retained_kilobytes():.0f} kB")

    rng = np.random.default_rng(0)
    values, axes = rng.lognormal(size=(1_000_000, 50)), rng.normal(size=(50, 50))
    floor = seconds(lambda: (np.cov(values, rowvar=False), values @ axes))
    show("1,000,000 × 50: `np.cov` and one projection", f"{floor:.2f} s")
    frame = pd.DataFrame(values)
    for text, options in (
        ("defaults", {}),
        ("symmetric", {"kind": "symmetric"}),
        ("`DNorm(5)`", {"norm": rx.DNorm(5)}),
    ):
        taken = seconds(partial(rx.fit, frame, **options))
        show(f"The same: `fit`, {text}", f"{taken:.2f} s ({taken / floor:.1f}×)")
    x = cp.Variable(50)
    problem = cp.Problem(cp.Minimize(cp.sum(x)), [x >= rx.Uncertain(rx.fit(frame))])
    rx.solve(problem)
    show(
        "The same: `evaluate`, 50 robust rows",
        f"{seconds(lambda: rx.evaluate(problem, frame)):.2f} s",
    )

    reactor, data, radii = (
        rx.examples.reactor().problem,
        rx.examples.reactor_data(),
        np.linspace(0, 4, 100),
    )
    swept = seconds(lambda: rx.compare(reactor, data, kinds="asymmetric", radius=radii))
    apart = seconds(lambda: [rx.solve(rx.robust(reactor, radius=r)) for r in radii])
    show(
        "100 radii of the reactor: `compare`, and separate solves", f"{swept:.2f} s, {apart:.2f} s"
    )
    show("`import rocvx` after `cvxpy` and `pandas`", f"{import_seconds():.2f} s")


if __name__ == "__main__":
    main()
