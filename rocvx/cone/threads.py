"""HiGHS's pool of threads, which rocvx must not leave behind.

The first run in a Python thread starts a pool, and any later run there that asks for another number
of threads fails, in plain CVXPY too.
"""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import contextmanager

from highspy import Highs, HighsStatus

_OWN = threading.local()  # an empty model, which takes longer to make than a small LP to solve


@contextmanager
def thread_pool(threads: int = 0, *, serial: bool = False) -> Iterator[int]:
    """Give the option `threads` for the runs inside, and close the pool if they start it.

    Parameters
    ----------
    threads : int
        The number that the user asked for, or 0 for any.
    serial : bool
        Whether the runs have no use for a second thread, which takes longer to start than they do.
    """
    if _is_open(threads):
        yield threads
        return
    Highs.resetGlobalScheduler(True)  # despite its name, that of this Python thread alone
    try:
        yield threads or int(serial)
    finally:
        Highs.resetGlobalScheduler(True)


def run_small(highs: Highs) -> None:
    """Solve one of many small programs, for which the user sets no options."""
    with thread_pool(serial=True) as threads:
        highs.setOptionValue("threads", threads)
        highs.run()


def _is_open(threads: int) -> bool:
    """Whether the caller has a pool that will do. A run of theirs may be under way in it."""
    if hasattr(Highs, "getThreadSchedulerNumThreads"):
        size = Highs.getThreadSchedulerNumThreads()
        return size > 0 and threads in (0, size)
    # Before highspy 1.16.1, a pool shows only by refusing a run of one thread.
    return not _takes(1) and _takes(threads)


def _takes(threads: int) -> bool:
    if not hasattr(_OWN, "empty"):
        _OWN.empty = Highs()
        _OWN.empty.setOptionValue("output_flag", False)
    _OWN.empty.setOptionValue("threads", threads)
    return _OWN.empty.run() != HighsStatus.kError
