"""Short text and HTML for objects that hold arrays and tables."""

from __future__ import annotations

from html import escape
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd

_INLINE_ENTRIES = 6  # of an array: a larger one is shown by its shape
_TABLE_ROWS = 60  # as in pandas: a longer table loses its middle


def brief(value: Any) -> str:
    """One value on one line."""
    if isinstance(value, cp.Expression):
        return value.name()
    if isinstance(value, float | np.floating):
        return f"{value:.6g}"
    if not isinstance(value, np.ndarray | pd.Series | pd.DataFrame):
        return str(value)
    if value.size > _INLINE_ENTRIES:
        return f"<{'×'.join(map(str, value.shape))} values>"
    if isinstance(value, pd.Series):
        return "{" + ", ".join(f"{label!r}: {brief(v)}" for label, v in value.items()) + "}"
    return "[" + ", ".join(brief(item) for item in np.asarray(value)) + "]"


def percentages(**shares: float) -> dict[str, str]:
    return {name: f"{share:.2%}" for name, share in shares.items()}


def call(name: str, arguments: dict[str, Any]) -> str:
    """`Name(argument=value, ...)`."""
    return f"{name}({', '.join(f'{key}={brief(value)}' for key, value in arguments.items())})"


def summary(title: str, facts: dict[str, Any], table: pd.DataFrame | None = None) -> str:
    """A title, a fact to a line, and perhaps a table."""
    lines = [title, *(f"  {name}: {brief(value)}" for name, value in facts.items())]
    if table is not None:
        lines.append(table.to_string(max_rows=_TABLE_ROWS, float_format=brief))
    return "\n".join(lines)


def card(title: str, facts: dict[str, Any], table: pd.DataFrame | None = None) -> str:
    """`summary` as HTML. Labelled vectors among the facts become the columns of a table."""
    vectors = {name: value for name, value in facts.items() if isinstance(value, pd.Series)}
    if table is None and vectors:
        index = next(iter(vectors.values())).index
        vectors = {name: value for name, value in vectors.items() if value.index.equals(index)}
        table, facts = pd.DataFrame(vectors), {k: v for k, v in facts.items() if k not in vectors}
    rows = "".join(
        f'<tr><th style="text-align:left">{escape(name)}</th>'
        f'<td style="text-align:left">{escape(brief(value))}</td></tr>'
        for name, value in facts.items()
    )
    body = (
        "" if table is None else table.to_html(max_rows=_TABLE_ROWS, float_format=brief, border=0)
    )
    # The classes stop Jupyter from reading a pair of dollar signs in a label as mathematics.
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><p><b>{escape(title)}</b></p>'
        f"{f'<table>{rows}</table>' if rows else ''}{body}</div>"
    )


class Displayed:
    """Gives a result its text and HTML from one description."""

    def _display(self) -> tuple[str, dict[str, Any], pd.DataFrame | None]:
        raise NotImplementedError

    def __repr__(self) -> str:
        return summary(*self._display())

    def _repr_html_(self) -> str:
        return card(*self._display())
