"""Following the advice in a message, as a user who pastes its code would."""

import re

import pandas as pd
import pytest

import rocvx as rx


def refusal(data, match, **options):
    with pytest.raises(rx.DataError, match=match) as caught:
        rx.fit(data, **options)
    return str(caught.value)


def warning(data, match, **options):
    with pytest.warns(UserWarning, match=match) as caught:
        rx.fit(data, **options)
    return str(caught[0].message)


def follow(message, data, choice=0):
    """What `data` is after one of the message's pieces of code."""
    code, names = re.findall("`([^`]+)`", message)[choice], {"pd": pd, "data": data}
    if hasattr(data, "copy"):
        names["data"] = data.copy()
    if " = " not in code:
        return eval(code, names)
    exec(code, names)
    return names["data"]


def read_options(message):
    """The keywords for read_csv that the message ends its first advice with."""
    text = re.search(r"with ((?:\w+=r?(?:'[^']*'|\"[^\"]*\")(?:, )?)+)", message)[1]
    return eval(f"dict({text})")
