"""Writing a rule's slopes along a set's own axes.

Under a rule with slopes S, the coefficients of some rows are A @ S, and a set with axes B needs
A @ S @ B. Multiplied out, each of those entries would hold every slope. With variables W = S @ B
it holds one column of W, and the counterpart is as sparse as over a set whose entries move on
their own. W is only defined by S, so a rule still sees no more than its mask shows.

A and S are found from the numbers, so a rule that is written by hand gains as well.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from rocvx.algebra.coefficients import Coefficients
from rocvx.algebra.program import LEAST_SAVING, Program
from rocvx.algebra.recurrence import TERMS_PER_VARIABLE
from rocvx.algebra.rows import ROUNDING, Rows, compress, run_starts, spans

_SAME_SIGNATURE = 1e-10  # of sums of numbers near 1; a wrong match is caught term by term


def along_axes(program: Program, coefficients: Coefficients, basis: sp.csr_array) -> Coefficients:
    """`coefficients.through(basis)`, with a variable for each long sum that several rows share."""
    y = coefficients.y
    if (y.counts * (np.diff(basis.indptr)[coefficients.col] - 1)).sum() < LEAST_SAVING:
        return coefficients.through(basis)
    mixing, slopes, factored = _factors(coefficients)
    turned, uses = slopes.through(basis), np.diff(mixing.indptr)
    saving = (uses[turned.row] - 1) * (turned.y.counts - 1) - TERMS_PER_VARIABLE
    # A new variable would hide a known sign, which spares the counterpart a magnitude.
    named = (saving > 0) & (program.signs(turned.y) == 0)
    if saving[named].sum() < LEAST_SAVING:
        return coefficients.through(basis)
    where, unit = np.flatnonzero(named), turned.y.largest
    variables = program.named(turned.y.scale(1 / unit).take(where)).collect(where, turned.y.size)
    short = turned.y.terms(~named[turned.y.row]) + variables.scale(unit)
    rest = replace(coefficients, y=y.terms(~factored))
    return replace(turned, y=short).premultiply(mixing) + rest.through(basis)


def _factors(coefficients: Coefficients) -> tuple[sp.csc_array, Coefficients, np.ndarray]:
    """A and S, and which terms of the coefficients their product stands for.

    A slope is a key in the coefficient of one uncertain entry. Those that enter the same rows in
    the same proportions make one row of S.
    """
    y = coefficients.y
    terms, span = np.flatnonzero(y.key), int(y.key.max()) + 1
    slopes, slope = compress(coefficients.col[y.row[terms]] * span + y.key[terms])
    order = np.argsort(slope, kind="stable")
    terms, slope = terms[order], slope[order]
    row, starts = coefficients.row[y.row[terms]], np.flatnonzero(run_starts(slope))
    counts, lead = np.diff(starts, append=len(slope)), y.weight[terms[starts]]
    share = y.weight[terms] / lead[slope]

    noise = np.random.default_rng(0).uniform(1, 2, (2, coefficients.size))
    marks = noise[0, row] * np.log(np.abs(share)) + noise[1, row] * (2 + np.sign(share))
    signature = np.bincount(slope, marks, len(slopes))
    order = np.argsort(signature, kind="stable")
    first = np.diff(signature[order], prepend=-np.inf) > _SAME_SIGNATURE
    group, leaders = np.empty(len(slopes), dtype=np.int64), order[first]
    group[order] = np.cumsum(first) - 1

    leader = leaders[group]
    twin = np.minimum(np.arange(len(slope)) + (starts[leader] - starts)[slope], len(slope) - 1)
    differs = (row != row[twin]) | (np.abs(share - share[twin]) > ROUNDING * np.abs(share))
    fits = (counts == counts[leader]) & (np.bincount(slope, differs, len(slopes)) == 0)
    factored = np.zeros(len(y.row), dtype=bool)
    factored[terms[fits[slope]]] = True

    led = spans(starts[leaders], counts[leaders])
    pointers = np.append(0, np.cumsum(counts[leaders]))
    mixing = sp.csc_array((share[led], row[led], pointers), (coefficients.size, len(leaders)))
    col, key = np.divmod(slopes[fits], span)
    width = int(col.max(initial=0)) + 1
    cells, cell = compress(group[fits] * width + col)
    rows = Rows.build(len(cells), cell, key, lead[fits])
    return mixing, Coefficients(len(leaders), *np.divmod(cells, width), rows), factored
