"""Showing a person who waits that a long solve is alive."""

from __future__ import annotations

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

QUIET_SECONDS = 2.0
"""Work that ends sooner shows no progress."""

_INTERVAL = 1.0  # seconds between two updates of the line

_NOTES: ContextVar[list[str] | None] = ContextVar("notes", default=None)


def is_watched() -> bool:
    """Whether this is a notebook or a terminal, and not a log."""
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


def note(text: str) -> None:
    """Say how far a method has come, such as the bounds that it has proved. It may go unseen."""
    if (notes := _NOTES.get()) is not None:
        notes[:] = [text]


@contextmanager
def alive(wanted: bool = True) -> Iterator[None]:
    """After a short while, keep one line up to date with the time taken and the latest `note`."""
    if not (wanted and is_watched()) or _NOTES.get() is not None:
        yield
        return
    notes: list[str] = []
    done, token = threading.Event(), _NOTES.set(notes)
    ticker = threading.Thread(target=_tick, args=(notes, done), daemon=True)
    ticker.start()
    try:
        yield
    finally:
        done.set()
        ticker.join()
        _NOTES.reset(token)


def _tick(notes: list[str], done: threading.Event) -> None:
    start, width = time.monotonic(), 0
    while not done.wait(_INTERVAL if width else QUIET_SECONDS):
        minutes, seconds = divmod(round(time.monotonic() - start), 60)
        line = ", ".join([f"rocvx: solving, {minutes}:{seconds:02}", *notes])
        width = max(width, len(line))
        print(f"\r{line:{width}}", end="", file=sys.stderr, flush=True)
    if width:
        print(f"\r{'':{width}}\r", end="", file=sys.stderr, flush=True)
