"""From a parsed form and its sets to rows that the sets can bound."""

from __future__ import annotations

from rocvx.algebra.rows import Rows
from rocvx.counterpart.expansion import Expansion, Sets, expand
from rocvx.counterpart.parser.symbols import Symbols
from rocvx.counterpart.risk.expansion import expand_risk, has_risk


def reformulate(symbols: Symbols, form: Rows, sets: Sets, equality: bool) -> Expansion:
    """The one way from a form to its expansion, for `robust` and for a whole model alike."""
    if has_risk(symbols, form):
        return expand_risk(symbols, form, sets, equality)
    return expand(symbols, form, sets, equality)
