"""python -m tests.restatement N: judge N restated models, four to a seed."""

import argparse
import sys
from collections import Counter

from joblib import Parallel, delayed

from tests.restatement.judge import INACCURATE, REFUSED, SAME, WRONG, cases, judge, shrink

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("count", type=int)
parser.add_argument("--only", default="", help="the cases whose description holds this")
parser.add_argument("--first", type=int, default=0, help="the first seed")
parser.add_argument("--jobs", type=int, default=1)
parser.add_argument("--whole", action="store_true", help="do not shrink a disagreement")
options = parser.parse_args()


def chosen():
    left, seed = options.count, options.first
    while left > 0 and seed < options.first + 1000 * options.count:
        if found := [case for case in cases(seed) if options.only in repr(case)][:left]:
            yield found
        left, seed = left - len(found), seed + 1


def verdicts(some):
    found = []
    for case in some:
        kind = judge(*case)[0]
        case = shrink(*case) if kind == WRONG and not options.whole else case
        found.append((kind, case, judge(*case)[1]))
    return found


counts, seen = Counter(), set()
for some in Parallel(options.jobs, return_as="generator")(map(delayed(verdicts), chosen())):
    for kind, case, detail in some:
        counts[kind] += 1
        if kind in (WRONG, INACCURATE) and case not in seen:
            seen.add(case)
            print(f"{kind}: {case!r}\n    {detail}", flush=True)
totals = ", ".join(f"{counts[kind]} {kind}" for kind in (SAME, REFUSED, INACCURATE, WRONG))
print(f"{counts.total()} restated models: {totals}")
sys.exit(bool(counts[WRONG]) or counts[INACCURATE] > counts.total() / 100)
