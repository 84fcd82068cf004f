"""Everything that leans on CVXPY beyond its documented interface.

`tests/test_cvxpy_bridge.py` pins each behaviour that this package relies on.
"""

from cvxpy.atoms.affine.binary_operators import MulExpression
from cvxpy.atoms.affine.wraps import Wrap
from cvxpy.atoms.elementwise.elementwise import Elementwise

from rocvx._cvxpy.nodes import Atom, Guarded, Placeholder, Transparent, caption, rule_for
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
