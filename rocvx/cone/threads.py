"""One run of a bare HiGHS model."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from highspy import Highs, HighsStatus, MatrixFormat

from rocvx.cone.lp import thread_pool


def run_small(highs: Highs) -> None:
    """Solve one of many small programs, for which the user sets no options."""
    with thread_pool(serial=True) as threads:
        highs.setOptionValue("threads", threads)
        highs.run()


def load(
    highs: Highs,
    c: np.ndarray,
    bounds: tuple[np.ndarray, np.ndarray],
    A: sp.csc_array,
    limits: tuple[np.ndarray, np.ndarray],
    integer: np.ndarray,
) -> HighsStatus:
    """Have `highs` minimize c·x, with x between its `bounds` and A x between its `limits`."""
    return highs.passModel(
        *(len(c), A.shape[0], A.nnz, int(MatrixFormat.kColwise), 1, 0.0),
        *(c, *bounds, *limits),
        *(A.indptr.astype(np.int32), A.indices.astype(np.int32), A.data),
        integer.astype(np.int32),
    )
