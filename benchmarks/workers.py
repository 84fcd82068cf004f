"""python -m benchmarks.workers: seconds on the clock with one worker and with two."""

import time

import rocvx as rx
from benchmarks.cases import model

CASES = {
    "Transport, 5,000 scenarios": ("scenarios", 5_000),
    "Wasserstein, 100 observations, radius 200": ("wasserstein_recourse", 100, 200),
}


def seconds(case: tuple, n_jobs: int) -> float:
    problem, start = model(*case), time.perf_counter()
    rx.solve(problem, n_jobs=n_jobs)
    return time.perf_counter() - start


if __name__ == "__main__":
    seconds(("scenarios", 100), 2)  # starts the workers
    print("| Model | One worker | Two | Gain |\n|---|--:|--:|--:|")
    for title, case in CASES.items():
        one, two = seconds(case, 1), seconds(case, 2)
        print(f"| {title} | {one:.1f} | {two:.1f} | {one / two:.2f}× |")
