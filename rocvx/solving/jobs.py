"""Running the tasks of a sweep, here or through joblib, with a progress bar."""

from __future__ import annotations

import pickle
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Self

from rocvx._cvxpy.state import next_id, reserve_ids
from rocvx.solving.progress import QUIET_SECONDS, is_watched


class Jobs:
    """Runs `work(shared, task)`, which yields results. The bar counts those results."""

    def __init__(
        self, shared: Any, n_jobs: int | None, progress: bool | None, total: int | None
    ) -> None:
        self._shared, self._n_jobs, self._bar = shared, n_jobs, None
        if progress or (progress is None and is_watched()):
            from tqdm import tqdm

            # The text bar works in notebooks too, with no widget extension.
            self._bar = tqdm(
                total=total, desc="rocvx", leave=False, delay=0 if progress else QUIET_SECONDS
            )

    @property
    def workers(self) -> int:
        if self._n_jobs in (None, 1):
            return 1
        from joblib import effective_n_jobs

        return max(effective_n_jobs(self._n_jobs), 1)

    def run(self, work: Callable[[Any, Any], Iterator[Any]], tasks: Sequence[Any]) -> list[Any]:
        """The results of all tasks, in order."""
        batches: Iterator[Any] = (work(self._shared, task) for task in tasks)
        if self._n_jobs not in (None, 1) and tasks:
            from joblib import Parallel, delayed

            # Each task gets its own copy, so that threads do not share the variables' values.
            packed = _packed(self._shared)
            calls = (delayed(_remotely)(work, packed, next_id(), _packed(task)) for task in tasks)
            try:
                parallel = Parallel(self._n_jobs, return_as="generator")
            except ValueError:  # some backends, such as "multiprocessing", give all results at once
                parallel = Parallel(self._n_jobs)
            batches = map(_unpacked, parallel(calls))
        results = []
        for batch in batches:
            for result in batch:
                results.append(result)
                if self._bar is not None:
                    self._bar.update()
        return results

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()


def _packed(item: Any) -> bytes:
    """A pickle that may hold lambdas and classes from a notebook, under any backend."""
    from joblib import wrap_non_picklable_objects

    return pickle.dumps(wrap_non_picklable_objects([item], keep_wrapper=False))


def _remotely(
    work: Callable[[Any, Any], Iterator[Any]], shared: bytes, ids: int, task: bytes
) -> bytes:
    if next_id() < ids:  # threads share the counter, and must not set it back for each other
        reserve_ids(ids)
    return _packed(list(work(_unpacked(shared), _unpacked(task))))


def _unpacked(packed: bytes) -> Any:
    return pickle.loads(packed)[0]
