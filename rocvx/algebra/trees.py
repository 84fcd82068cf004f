"""Walking, rebuilding and printing CVXPY expression trees."""

from rocvx._cvxpy.printing import quote
from rocvx._cvxpy.trees import (
    children,
    dense_value,
    find,
    postorder,
    shield,
    shield_item,
    substitute,
)

__all__ = [
    "children",
    "dense_value",
    "find",
    "postorder",
    "quote",
    "shield",
    "shield_item",
    "substitute",
]
