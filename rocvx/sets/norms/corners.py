"""The vertices of the unit balls of the polyhedral norms."""

from __future__ import annotations

import numpy as np


def budget_corners(
    rises: np.ndarray, falls: np.ndarray, gamma: float, limit: int
) -> np.ndarray | None:
    """The vertices of ‖z‖∞ <= 1, ‖z‖₁ <= Γ, where an entry may only rise or fall as marked.

    A vertex spends the whole budget, or has every entry at an end of its range. The entries are
    chosen in turn, and only choices that lead to a vertex are kept, so the count never falls.
    """
    live, both = np.flatnonzero(rises | falls), rises & falls
    whole, part = divmod(min(gamma, len(live)), 1)
    two_sided_left = both.sum() - np.cumsum(both)
    full, has_part, at_ends = np.zeros(1, int), np.zeros(1, int), np.ones(1, bool)
    steps = []
    for done, entry in enumerate(live, 1):
        ways = [way for way, allowed in ((1, rises), (-1, falls)) if allowed[entry]]
        values = np.array([0.0, *ways, *(part * way for way in ways if part)])
        is_full = np.abs(values) == 1
        full = full[:, None] + is_full
        has_part = has_part[:, None] + ((values != 0) & ~is_full)
        at_ends = at_ends[:, None] & (is_full | ((values == 0) & ~both[entry]))
        can_spend = (has_part <= 1) & (full + has_part + len(live) - done >= whole + (part > 0))
        can_end = at_ends & (full + two_sided_left[entry] <= whole)
        parent, choice = kept = np.nonzero((can_spend & (full <= whole)) | can_end)
        if len(parent) > limit:
            return None
        full, has_part, at_ends = full[kept], has_part[kept], at_ends[kept]
        steps.append((entry, parent, values[choice]))
    corners, place = np.zeros((len(full), len(rises))), np.arange(len(full))
    for entry, parent, values in reversed(steps):
        corners[:, entry], place = values[place], parent[place]
    return corners
