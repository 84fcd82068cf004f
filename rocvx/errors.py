"""What rocvx raises and warns of."""

import inspect
import warnings


class RocvxError(Exception):
    """The base of every error that rocvx raises."""


class SetError(RocvxError, ValueError):
    """An argument does not describe a valid, nonempty set."""


class EmptySetError(SetError):
    """A description that no point satisfies."""


class DataError(RocvxError, ValueError):
    """The data cannot be used as given, or cannot support what was asked."""


class UnsupportedError(RocvxError, ValueError):
    """The model has no exact counterpart that rocvx can write."""


def warn(message: str) -> None:
    """Issue a `UserWarning` that points at the caller's own line."""
    level = 1
    frame = inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").startswith("rocvx."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, UserWarning, stacklevel=level)
