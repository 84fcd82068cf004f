"""The call to Clarabel itself. It is also run as a script, and so imports nothing of rocvx."""

from __future__ import annotations

import pickle
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

import clarabel
import numpy as np


def settings_from(options: dict[str, Any]) -> Any:
    settings = clarabel.DefaultSettings()
    for name, value in options.items():
        if not hasattr(settings, name):
            raise TypeError(f"Clarabel has no option {name!r}. Name the solver that it is for.")
        setattr(settings, name, value)
    return settings


def call(
    arrays: tuple[Any, ...], cones: tuple[Any, ...], options: dict[str, Any]
) -> dict[str, Any]:
    """Clarabel's result for P, c, A and b, and the fields of a `Cones`."""
    zero, nonneg, second_order, semidefinite, exponential, power = cones
    stated = [clarabel.ZeroConeT(zero)] if zero else []
    stated += [clarabel.NonnegativeConeT(nonneg)] if nonneg else []
    stated += map(clarabel.SecondOrderConeT, second_order)
    stated += map(clarabel.PSDTriangleConeT, semidefinite)
    stated += [clarabel.ExponentialConeT()] * exponential
    stated += map(clarabel.PowerConeT, power)
    result = clarabel.DefaultSolver(*arrays, stated, settings_from(options)).solve()
    stats = {"status": str(result.status), "time": result.solve_time, "steps": result.iterations}
    return stats | {"x": np.array(result.x), "z": np.array(result.z), "s": np.array(result.s)}


def _keep_within(room: float) -> None:
    """Fail to get more than `room` more bytes, before the system kills a process of its choice."""
    with suppress(ImportError, OSError, ValueError, OverflowError):  # it takes Linux
        import resource

        size = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_AS, (int(size + room),) * 2)


if __name__ == "__main__":
    room, *arguments = pickle.load(sys.stdin.buffer)
    _keep_within(room)
    Path(sys.argv[1]).write_bytes(pickle.dumps(call(*arguments)))
