"""Refusing a model that would exhaust the memory or the time limit, before it does.

Each step that grows with the model says what it is about to need. The bytes for each term, row or
column were measured as the growth of the process on programs of a few million terms.
"""

from __future__ import annotations

import math
import os
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

from rocvx.errors import UnsupportedError

_MOST_TERMS = 50_000_000
_TERMS_SETTING, _MEMORY_SETTING = "ROCVX_MAX_TERMS", "ROCVX_MAX_MEMORY"
_TERM_BYTES = 100  # while the counterpart is written: a term is sorted and copied a few times
_SURELY_FEW = 1_000  # terms
_SURELY_FREE = 2e7  # bytes: it is not worth asking the system about less
_TERMS_A_SECOND = 1e7  # more than a fast core writes
_GRACE = 1.0  # seconds: a step that ends this soon after a deadline is not worth giving up
_DEADLINE = ContextVar("deadline", default=math.inf)
_PROC, _CGROUP = Path("/proc"), Path("/sys/fs/cgroup")

FEWER_TERMS = (
    "Give an Adjustable a mask, so that each entry sees only what it needs; give a set "
    'scipy.sparse matrices if most entries are zero; fit with axes="identity"; or use fewer '
    "observations."
)


class TooLargeError(UnsupportedError):
    """The model does not fit in the memory that this process may use."""


class TooSlow(Exception):
    """A step under `building_until` cannot end in time."""


@contextmanager
def building_until(deadline: float) -> Iterator[None]:
    """Inside, `require_room` also raises `TooSlow` for terms that would be written too late."""
    token = _DEADLINE.set(deadline)
    try:
        yield
    finally:
        _DEADLINE.reset(token)


def require_room(terms: float, what: str = "The counterpart") -> None:
    """Call this before making arrays with so many entries."""
    if terms <= _SURELY_FEW:
        return
    if terms > (limit := _setting(_TERMS_SETTING) or _MOST_TERMS):
        raise TooLargeError(
            f"{what} would have about {terms:,.0f} terms, and the limit is {limit:,.0f}. "
            f"{FEWER_TERMS} With memory enough, set the environment variable {_TERMS_SETTING} to "
            "a higher limit."
        )
    require_memory(float(terms) * _TERM_BYTES, f"{what}, with about {terms:,.0f} terms,")
    require_time(terms / _TERMS_A_SECOND)


def require_time(seconds: float = 0.0) -> None:
    """Call this before a step of a counterpart that takes so long, or one of very many."""
    if time.monotonic() + seconds > _DEADLINE.get() + _GRACE:
        raise TooSlow


def require_memory(size: float, what: str, remedy: str = FEWER_TERMS) -> None:
    """Call this before a step that takes `size` bytes."""
    if not fits(size):
        raise too_large(f"{what} would need about {size / 1e9:,.2f} GB", remedy)


def fits(size: float) -> bool:
    """Whether the process may take so many more bytes."""
    return size <= _SURELY_FREE or size <= free_memory()[0]


def too_large(need: str, remedy: str = FEWER_TERMS) -> TooLargeError:
    """The refusal, which names the limit."""
    free, limit = free_memory()
    left = f", and {limit} leaves {max(free, 0) / 1e9:,.2f} GB" if math.isfinite(free) else ""
    return TooLargeError(
        f"{need}{left}. {remedy} Where more memory can be had, as from swap, set the environment "
        f"variable {_MEMORY_SETTING} to the gigabytes that the process may use."
    )


@contextmanager
def within_memory() -> Iterator[None]:
    """Refuse in the same way where memory runs out although the estimates let a step pass."""
    try:
        yield
    except MemoryError as error:
        traceback.clear_frames(error.__traceback__)  # they hold the arrays that filled it
        raise too_large("The model needs more memory than there is") from None


def free_memory() -> tuple[float, str]:
    """The bytes that this process may still take, and the name of the limit that says so."""
    status = _numbers(_PROC / "self/status")
    limits = list(_process_limits(status))
    if given := _setting(_MEMORY_SETTING):
        limits.append((1e9 * given - 1024 * status.get("VmRSS", 0), _MEMORY_SETTING))
    else:
        limits += [(_machine_memory(), "the machine"), *_container_limits()]
    return min(limits)


def _process_limits(status: dict[str, float]) -> Iterator[tuple[float, str]]:
    with suppress(ImportError):  # Windows has none
        import resource

        for kind, used, name in [
            (resource.RLIMIT_AS, "VmSize", "the limit on address space (ulimit -v)"),
            (resource.RLIMIT_DATA, "VmData", "the limit on data (ulimit -d)"),
        ]:
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                yield limit - 1024 * status.get(used, 0), name


def _machine_memory() -> float:
    if free := _numbers(_PROC / "meminfo").get("MemAvailable"):
        return 1024 * free
    with suppress(AttributeError, ValueError, OSError):  # macOS tells only the total
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return math.inf


def _container_limits() -> Iterator[tuple[float, str]]:
    """Those of the process's control group and of each above it, in either version of cgroups."""
    for line in _text(_PROC / "self/cgroup").splitlines():
        _, controllers, place = line.split(":", 2)
        if not controllers:
            root, files, cache = _CGROUP, ("max", "current"), "inactive_file"
        elif "memory" in controllers.split(","):
            root, cache = _CGROUP / "memory", "total_inactive_file"
            files = "limit_in_bytes", "usage_in_bytes"
        else:
            continue
        group = Path(place.lstrip("/"))
        for folder in group, *group.parents:
            limit, used = (_text(root / folder / f"memory.{name}").strip() for name in files)
            if limit.isdigit() and used.isdigit():
                spare = _numbers(root / folder / "memory.stat").get(cache, 0)  # it will be dropped
                yield int(limit) - int(used) + spare, "the container's limit"


def _text(path: Path) -> str:
    with suppress(OSError):
        return path.read_text(errors="replace")
    return ""


def _numbers(path: Path) -> dict[str, float]:
    """The lines of a file of the kernel's that are a name and a number."""
    lines = (line.replace(":", " ").split() for line in _text(path).splitlines())
    return {each[0]: int(each[1]) for each in lines if len(each) > 1 and each[1].isdigit()}


def _setting(name: str) -> float | None:
    if not (text := os.environ.get(name)):
        return None
    with suppress(ValueError):
        if float(text) > 0:
            return float(text)
    raise UnsupportedError(
        f"The environment variable {name} must be a number above 0; got {text!r}."
    )
