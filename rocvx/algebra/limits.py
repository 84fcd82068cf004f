"""Refusing a model that would exhaust the memory, before it does."""

from __future__ import annotations

import os

from rocvx.errors import UnsupportedError

_MOST_TERMS = 50_000_000  # building and solving takes some hundreds of bytes for each
_SETTING = "ROCVX_MAX_TERMS"
_SURELY_FEW = 1_000


def require_room(terms: float, what: str = "The counterpart") -> None:
    """Call this before making arrays with so many entries."""
    if terms > _SURELY_FEW and terms > (limit := float(os.environ.get(_SETTING, _MOST_TERMS))):
        raise UnsupportedError(
            f"{what} would have about {terms:,.0f} terms, and the limit is {limit:,.0f}. Give an "
            "Adjustable a mask, so that each entry sees only what it needs; give a set "
            'scipy.sparse matrices if most entries are zero; or fit with axes="identity". With '
            f"memory enough, set the environment variable {_SETTING} to a higher limit."
        )
