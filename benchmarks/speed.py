"""Time rocvx against the nominal model, a counterpart by hand and RSOME. Prints Markdown."""

from __future__ import annotations

import argparse
import importlib.util
import io
import json
import math
import os
import resource
import signal
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from benchmarks.cases import Case, family, family_names
from benchmarks.instances import data_folder

ROOT = Path(__file__).parent.parent
COLUMNS = {
    "ours": "rocvx",
    "nominal": "Nominal",
    "by_hand": "By hand",
    "rsome": "RSOME",
    "earlier": "Earlier rocvx",
}
_ENVIRONMENT = {
    **dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "RAYON_NUM_THREADS"), "1"),
    "CVXPY_DEFAULT_TO_COMMERCIAL_SOLVERS": "0",
    "PYTHONPATH": str(ROOT),
}
_NO_MEMORY = "MemoryError", "bad_alloc", "memory allocation", "Unable to allocate"

Result = dict[str, float] | str


def chosen_cases(options: argparse.Namespace) -> Iterator[tuple[str, int, Case]]:
    """A case is named by its family and size, such as inventory-48."""
    for name in family_names():
        if options.names and not any(each.split("-")[0] == name for each in options.names):
            continue
        for place, case in enumerate(family(name).CASES):
            in_family = not options.names or name in options.names
            if label(name, case) in options.names or (in_family and case.large == options.large):
                yield name, place, case


def label(name: str, case: Case) -> str:
    return "-".join(map(str, [name, *case.size]))


def limit_memory(gigabytes: float) -> None:
    hard = resource.getrlimit(resource.RLIMIT_AS)[1]
    wanted = int(gigabytes * 2**30)
    limit = wanted if hard == resource.RLIM_INFINITY else min(wanted, hard)
    resource.setrlimit(resource.RLIMIT_AS, (limit, hard))


def measure(name: str, place: int, seed: int, role: str, options: argparse.Namespace) -> Result:
    module, case = family(name), family(name).CASES[place]
    function = "ours" if role == "earlier" else role
    if not hasattr(module, function):
        return ""
    if role in case.slow and not options.slow:
        return "slow"
    # The working folder comes first on Python's path, so it decides which rocvx is measured.
    done = subprocess.run(
        [sys.executable, "-m", "benchmarks.once", name, str(place), str(seed), function]
        + [str(options.repeats), str(options.seconds)],
        cwd=options.earlier if role == "earlier" else ROOT,
        env=os.environ | _ENVIRONMENT,
        capture_output=True,
        text=True,
        preexec_fn=partial(limit_memory, options.gigabytes),
    )
    if done.returncode == 0:
        return json.loads(done.stdout.splitlines()[-1])
    if done.returncode == -signal.SIGPROF:
        return f"over {options.seconds:g}"
    if any(sign in done.stderr for sign in _NO_MEMORY):
        return f"over {options.gigabytes:g} GB"
    if role != "earlier":  # an earlier version may lack the feature
        print(f"{label(name, case)}, {role}:\n{done.stderr}", file=sys.stderr)
    return "failed"


def cell(result: Result) -> str:
    if isinstance(result, str):
        return result
    seconds = result["seconds"]
    return f"{seconds:.{2 if seconds < 100 else 3}g} ({result['memory']:,.0f})"


def fault(results: dict[str, Result], case: Case) -> bool:
    """Whether a contender failed, or the robust optima disagree."""
    robust = [r for role, r in results.items() if role != "nominal" and not isinstance(r, str)]
    values = [result["value"] for result in robust] or [0.0]
    failed = any(result == "failed" for role, result in results.items() if role != "earlier")
    return failed or not math.isclose(min(values), max(values), rel_tol=case.tolerance)


def unpack(commit: str, folder: str) -> str:
    archive = subprocess.check_output(["git", "archive", commit, "rocvx"], cwd=ROOT)
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
    return folder


def read_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("names", nargs="*", help="families, such as inventory, or cases, such as inventory-48")
    add("--only", default="ours,nominal,by_hand,rsome", help="the contenders, with commas")
    add("--against", metavar="COMMIT", help="add a column for rocvx as of this commit")
    add("--large", action="store_true", help="the cases of ten times the size")
    add("--slow", action="store_true", help="also the contenders that are known to be slow")
    add("--seeds", type=int, default=3, help="most instances of a case that has several")
    add("--repeats", type=int, default=5, help="most runs of a case that takes under a second")
    add("--seconds", type=float, default=60, help="cap on one run, in CPU seconds")
    add("--gigabytes", type=float, default=12, help="cap on one process")
    options = parser.parse_args()
    options.roles = options.only.split(",") + ["earlier"] * bool(options.against)
    if unknown := set(options.roles) - set(COLUMNS):
        parser.error(f"no such contender: {', '.join(unknown)}")
    if "rsome" in options.roles and not importlib.util.find_spec("rsome"):
        options.roles.remove("rsome")
    found = {each for name, _, case in chosen_cases(options) for each in (name, label(name, case))}
    if unknown := set(options.names) - found:
        parser.error(f"no such case: {', '.join(unknown)}")
    return options


def main() -> None:
    options, faults = read_options(), []
    print("CPU seconds to build and solve, and in brackets the process's peak MB.\n")
    print(f"| Model | {' | '.join(COLUMNS[role] for role in options.roles)} |")
    print(f"|---|{'--:|' * len(options.roles)}")
    with tempfile.TemporaryDirectory() as folder:
        options.earlier = options.against and unpack(options.against, folder)
        for name, place, case in chosen_cases(options):
            for seed in range(min(case.seeds, options.seeds)):
                if getattr(family(name), "NEEDS_DATA", False) and not data_folder():
                    results = dict.fromkeys(options.roles, "no ROCVX_DATA")
                else:
                    results = {r: measure(name, place, seed, r, options) for r in options.roles}
                title = case.title + f", seed {seed}" * (case.seeds > 1)
                print(f"| {title} | {' | '.join(map(cell, results.values()))} |", flush=True)
                if fault(results, case):
                    faults.append(f"{label(name, case)}, seed {seed}: {results}")
    if faults:
        raise SystemExit("\n".join(["A contender failed, or the optima disagree:", *faults]))


if __name__ == "__main__":
    main()
