"""Time rocvx against RSOME and against counterparts written by hand. Prints Markdown."""

from __future__ import annotations

import argparse
import json
import math
import resource
import statistics
import subprocess
import sys

from benchmarks.instances import data_folder

CASES = [
    ("portfolio", "2000"),
    ("portfolio", "20000"),
    ("dense", "100"),
    ("dense", "1000"),
    ("factors", "1000"),
    ("inventory", "24"),
    ("inventory", "48"),
    ("netlib", "israel"),
]
TENFOLD = [
    ("portfolio", "200000"),
    ("dense", "3162"),
    ("factors", "10000"),
    ("inventory", "76"),
    ("netlib", "israel*10"),
]
HAS_LEAN_FORM = ("dense", "netlib")

Result = dict[str, float] | str


def run_once(arguments: list[str], seconds: float, gigabytes: float) -> Result:
    def cap() -> None:
        resource.setrlimit(resource.RLIMIT_AS, (int(gigabytes * 2**30),) * 2)

    command = [sys.executable, "-m", "benchmarks.once", *arguments]
    try:
        done = subprocess.run(
            command, capture_output=True, text=True, timeout=seconds, preexec_fn=cap
        )
    except subprocess.TimeoutExpired:
        return f"over {seconds:g} s"
    if done.returncode == 0:
        return json.loads(done.stdout.splitlines()[-1])
    if any(sign in done.stderr for sign in ("MemoryError", "bad_alloc", "memory allocation")):
        return f"over {gigabytes:g} GB"
    raise RuntimeError(f"{' '.join(arguments)} failed:\n{done.stderr}")


def measure(contenders: list[list[str]], options: argparse.Namespace) -> list[Result]:
    """Medians. The contenders take turns, so that a slow spell of the machine falls on all."""
    runs: list[list[Result]] = [[] for _ in contenders]
    for _ in range(options.repeats):
        for own, arguments in zip(runs, contenders, strict=True):
            if not own or not isinstance(own[-1], str):
                own.append(run_once(arguments, options.seconds, options.gigabytes))
    return [
        own[-1]
        if isinstance(own[-1], str)
        else {key: statistics.median(run[key] for run in own) for key in own[0]}
        for own in runs
    ]


def line(name: str, tool: str, solver: str, result: Result, ours: Result) -> str:
    if isinstance(result, str):
        cells = [result, "", "", "", "", ""]
    else:
        cells = [f"{result[key]:.3g}" for key in ("total", "build", "solve")]
        cells += [f"{result['variables']:,.0f}", f"{result['memory']:,.0f}"]
        cells.append("" if isinstance(ours, str) else f"{result['total'] / ours['total']:.3g}")
    return f"| {' | '.join([name, tool, solver, *cells])} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", help="only these models")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--seconds", type=float, default=120, help="cap on one process")
    parser.add_argument("--gigabytes", type=float, default=12, help="cap on one process")
    parser.add_argument("--tenfold", action="store_true", help="ten times the size, without RSOME")
    parser.add_argument("--no-rsome", action="store_true")
    options = parser.parse_args()
    print("| Model | Tool | Solver | Total s | Build s | Solve s | Variables | Peak MB | ÷ rocvx |")
    print("|---|---|---|--:|--:|--:|--:|--:|--:|")
    for model, size in TENFOLD if options.tenfold else CASES:
        if options.models and model not in options.models:
            continue
        if model == "netlib" and not data_folder():
            print(f"| {model} {size} | skipped: ROCVX_DATA is not set | | | | | | | |")
            continue
        entries = [
            (tool, solver) for solver in ("default", "HIGHS") for tool in ("rocvx", "by_hand")
        ]
        if not (options.tenfold or options.no_rsome):  # RSOME's default solver is HiGHS
            entries += [("rsome", "HIGHS"), *[("rsome_lean", "HIGHS")] * (model in HAS_LEAN_FORM)]
        results = dict(
            zip(entries, measure([[model, size, *e] for e in entries], options), strict=True)
        )
        for (tool, solver), result in results.items():
            print(
                line(f"{model} {size}", tool, solver, result, results["rocvx", solver]), flush=True
            )
        values = [result["value"] for result in results.values() if not isinstance(result, str)]
        if values and not math.isclose(min(values), max(values), rel_tol=1e-5):
            raise SystemExit(f"The optima of {model} {size} disagree: {results}")


if __name__ == "__main__":
    main()
