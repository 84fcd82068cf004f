"""`save` and `load`."""

from __future__ import annotations

import contextlib
import hashlib
import json
import os
import shutil
import uuid
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NoReturn

from rocvx.errors import DataError, RocvxError, UnsupportedError
from rocvx.expressions.adjustable import Adjustable
from rocvx.expressions.uncertain import Uncertain
from rocvx.sets.base import UncertaintySet
from rocvx.storage.rules import SavedRule, read_rule, write_rule
from rocvx.storage.sets import Reader, Writer
from rocvx.storage.values import Fields, Json, read_label, write_label

Savable = UncertaintySet | Adjustable | SavedRule | Mapping[Any, Any]

VERSION = 1
"""Of the format. It rises when an older release could not read a file, or would misread it."""

_HEAD_BYTES = 1024  # a file that does not name the format within these is read no further
_FAULTS = ValueError, TypeError, LookupError, ArithmeticError, RecursionError, RocvxError


def save(item: Savable, path: str | os.PathLike[str]) -> None:
    """Write a set, a solved rule, or a dict of those, to a JSON file that `load` reads.

    The file keeps every digit and label, and every later release loads it. It is replaced in one
    step, so a reader finds the old file or the new one, and a failed save leaves the old one whole.

    Parameters
    ----------
    item : set, Adjustable or dict
        Any of rocvx's sets and ambiguity sets, one that follows a forecast too; a solved affine or
        split rule; or a dict of those. A key that is an `Uncertain` is saved as its name.
    path : str or path
        The file to write.

    Returns
    -------
    None

    Raises
    ------
    UnsupportedError
        If the item is of another kind or holds code: a class or a predictor of your own, or the
        `on_average` of `Moments`.
    RocvxError
        If a rule has not been solved.
    OSError
        If the file cannot be written.

    Examples
    --------
    >>> import rocvx as rx, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     save(rx.Budget([10, 20], [3, 4], gamma=1.5), f"{folder}/demand.json")
    ...     load(f"{folder}/demand.json")
    Budget(center=[10, 20], up=[3, 4], down=[3, 4], gamma=1.5)
    """
    if isinstance(item, str | os.PathLike):
        raise UnsupportedError("The item comes first, and then the file: rx.save(item, path).")
    text = _canonical(_write(item, Writer()))
    head = f'{{"format":"rocvx","version":{VERSION},"sha256":"{_digest(text)}"'
    _replace(Path(os.path.realpath(path)), f'{head},"item":{text}}}\n')


def load(path: str | os.PathLike[str]) -> Any:
    """Read what `save` wrote. No code in the file is run, since it holds only numbers and labels.

    Parameters
    ----------
    path : str or path
        The file to read.

    Returns
    -------
    set, SavedRule or dict
        What was saved. A rule comes back as an object with `.at(values)`, and a radius that was a
        Parameter as a new Parameter with the value that it had.

    Raises
    ------
    DataError
        If the file was not written by `save`, is cut short, was edited, or has a newer format.
    OSError
        If the file cannot be opened.

    Examples
    --------
    >>> import rocvx as rx, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     save({"demand": rx.Box(4, 6), "price": rx.Moments(2, 0.25)}, f"{folder}/sets.json")
    ...     load(f"{folder}/sets.json")["demand"]
    Box(lower=4, upper=6)
    """
    name, remedy = repr(os.fspath(path)), "Restore it from a copy, or save the item again."
    with Path(path).open("rb") as file:
        head = file.read(_HEAD_BYTES)
        if b'"rocvx"' not in head:
            raise DataError(f"{name} is damaged, or is not a file that rx.save wrote. {remedy}")
        raw = head + file.read()
    try:
        whole = Fields(json.loads(raw, parse_constant=_no_constant))
        version, kind = whole.get("version", int), whole.get("format", str)
        if kind != "rocvx" or version < 1:
            raise ValueError("it names another format")
        is_whole = version > VERSION or whole.get("sha256", str) == _digest(
            _canonical(whole.child("item").data)
        )
    except _FAULTS as fault:
        raise DataError(f"{name} is damaged, perhaps truncated: {fault}. {remedy}") from None
    if version > VERSION:
        raise DataError(
            f"{name} has version {version} of the format, which is newer than the version "
            f"{VERSION} that this rocvx reads. Upgrade rocvx."
        )
    if not is_whole:
        raise DataError(f"{name} is damaged or was edited: its checksum does not match. {remedy}")
    try:
        return _read(whole.child("item"), Reader())
    except _FAULTS as fault:
        raise DataError(f"{name} is damaged: {str(fault).rstrip('.')}. {remedy}") from None


def _write(item: object, writer: Writer) -> Json:
    if isinstance(item, UncertaintySet):
        return writer.set(item)
    if isinstance(item, Adjustable | SavedRule):
        return write_rule(item)
    if not isinstance(item, Mapping):
        hint = " Save its .set." if hasattr(item, "set") and not callable(item.set) else ""
        raise UnsupportedError(
            "save() takes a set, an ambiguity set, a solved affine or split rule, or a dict of "
            f"those; got {type(item).__name__}.{hint}"
        )
    keys = [key.name() if isinstance(key, Uncertain | Adjustable) else key for key in item]
    if len(set(keys)) < len(keys):
        raise UnsupportedError("Two keys of the dict have one name. Give each a name of its own.")
    values = [_write(value, writer) for value in item.values()]
    return {"kind": "dict", "keys": [write_label(key) for key in keys], "values": values}


def _read(fields: Fields, reader: Reader) -> Any:
    if fields.get("kind", str) == "dict":
        pairs = zip(fields.get("keys", list), fields.children("values"), strict=True)
        return {read_label(key): _read(value, reader) for key, value in pairs}
    return read_rule(fields) if fields.get("kind", str) == "rule" else reader.set(fields)


def _canonical(item: Json) -> str:
    """One text for one content, so that the checksum survives a change of spacing or line ends."""
    return json.dumps(item, sort_keys=True, separators=(",", ":"), allow_nan=False)


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()


def _no_constant(name: str) -> NoReturn:
    raise ValueError(f"{name} is no JSON")


def _replace(path: Path, text: str) -> None:
    """Write beside the file and then rename, which is one step within a folder."""
    draft = path.with_name(f".{uuid.uuid4().hex}.rocvx")
    try:
        with draft.open("x", encoding="ascii") as file:
            with contextlib.suppress(FileNotFoundError):
                shutil.copymode(path, draft)
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    except OSError as error:
        raise type(error)(error.errno, error.strerror or str(error), str(path)) from None
    finally:
        draft.unlink(missing_ok=True)
