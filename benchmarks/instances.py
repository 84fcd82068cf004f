"""What the families of benchmarks share."""

from __future__ import annotations

import os
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
import scipy.sparse as sp

Instance = SimpleNamespace


def data_folder() -> Path | None:
    return Path(os.environ["ROCVX_DATA"]) if os.environ.get("ROCVX_DATA") else None


def adder(rows: np.ndarray, size: int, weights: np.ndarray | float = 1.0) -> sp.csr_array:
    """Adds entry e, times its weight, into row rows[e]."""
    each = np.arange(len(rows))
    return sp.csr_array((weights * np.ones(len(rows)), (rows, each)), (size, len(rows)))


def rsome_optimum(model: Any) -> float:
    """Solve with RSOME's default solver, which is HiGHS through SciPy."""
    model.solve(display=False)
    return float(model.get())


def warm_lp(*program: Any, **options: Any) -> Any:
    """An LP that restarts from its last basis. An earlier rocvx, as for --against, has none."""
    from rocvx.cone.lp import LinearProgram

    return LinearProgram(*program, **options)
