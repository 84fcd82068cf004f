"""The norms that shape a set."""

from __future__ import annotations

from numbers import Real

from rocvx.errors import SetError
from rocvx.sets.norms.base import Norm
from rocvx.sets.norms.lp import Lp

NormLike = float | str | Norm


def as_norm(norm: NormLike) -> Norm:
    """The `norm=` argument as an object."""
    if isinstance(norm, Norm):
        return norm
    if isinstance(norm, str) and norm.lower() == "inf":
        return Lp(float("inf"))
    if isinstance(norm, Real) and not isinstance(norm, bool) and float(norm) >= 1:
        return Lp(float(norm))
    raise SetError(
        f'norm must be a number of at least 1, "inf", DNorm(gamma) or BudgetNorm(gamma); '
        f"got {norm!r}."
    )
