"""Everything that leans on CVXPY beyond its documented interface.

`private.py` imports and tries each undocumented name, and `tests/test_cvxpy_bridge.py` pins them.
"""

from rocvx._cvxpy.nodes import Atom, Guarded, Placeholder, Transparent, caption, rule_for
from rocvx._cvxpy.private import Elementwise, MulExpression, Wrap
from rocvx._cvxpy.state import Snapshot, next_id, record_outcome, reserve_ids

__all__ = [
    "Atom",
    "Elementwise",
    "Guarded",
    "MulExpression",
    "Placeholder",
    "Snapshot",
    "Transparent",
    "Wrap",
    "caption",
    "next_id",
    "record_outcome",
    "reserve_ids",
    "rule_for",
]
