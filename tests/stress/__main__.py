"""python -m tests.stress N: judge N models, taking the families in turn."""

import argparse
import sys
from collections import Counter

from joblib import Parallel, delayed

from tests.stress.run import DECLINED, RIGHT, WRONG, families, judge

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("count", type=int)
parser.add_argument("--only", default="", help="the families whose names hold this")
parser.add_argument("--first", type=int, default=0, help="the first seed")
parser.add_argument("--jobs", type=int, default=1)
options = parser.parse_args()

names = [name for name in families() if options.only in name]
cases = [(names[i % len(names)], options.first + i) for i in range(options.count)]
verdicts = Parallel(options.jobs, return_as="generator")(delayed(judge)(*case) for case in cases)
counts = Counter()
for (name, seed), (kind, detail) in zip(cases, verdicts, strict=True):
    counts.update([kind, (name, kind)])
    if kind != RIGHT:
        print(f"{kind}: {name}, seed {seed}: {detail[:170]}", flush=True)
for name in names:
    print(f"{name:28}", *(f"{counts[name, kind]:6}" for kind in (RIGHT, WRONG, DECLINED)))
print(f"{len(cases)} models:", ", ".join(f"{counts[k]} {k}" for k in (RIGHT, WRONG, DECLINED)))
sys.exit(bool(counts[WRONG]) or counts[DECLINED] > len(cases) / 100)
