"""Constraint generation: impose each row at its worst case so far, until none is broken."""

from __future__ import annotations

import math

import cvxpy as cp
import numpy as np

from rocvx.cone.outcome import Outcome
from rocvx.cone.settings import Settings
from rocvx.counterpart.expansion import Expansion, Linear
from rocvx.counterpart.model import Model
from rocvx.solving.methods.cut_search import CutSearch

_ROUNDS = 200
_BEFORE_SAFE_POINT = 0.25  # the share of a time limit after which a safe point is sought

# Sizes are in uncertain coefficients that would need auxiliary variables in the counterpart.
_LARGE_COUNTERPART = 4_000
_PER_VARIABLE = 100
_SPARSE_COUNTERPART = 1_000
_SHORTEST_ROW = 4  # with shorter ones, the counterpart is hardly larger than the cuts
_LONGEST_ROW = 50
_TRIAL_ROUNDS = 30


def takes_cuts(expansion: Expansion, any_set: bool = False) -> bool:
    """Without `any_set`, only where each worst case has a closed form."""
    closed = all(expansion.sets[part.uncertain]._has_closed_form for part in expansion.linear)
    linear = bool(expansion.linear) and expansion.is_linear and not expansion.equality
    return linear and (closed or any_set)


def solve_by_cuts(
    model: Model, options: Settings, any_set: bool = False, on_trial: bool = False
) -> Outcome | None:
    """The outcome, or None where cuts cannot settle the model and the counterpart must.

    Rows that take no cuts keep their counterpart. A time limit leaves the best point found that
    meets every row in its worst case.
    """
    settings = Settings.read(options)
    chosen = [takes_cuts(expansion, any_set) for expansion in model.expansions]
    if not (any(chosen) and settings.is_conic and model.variables):
        return None
    search = CutSearch(model, chosen, settings, on_trial)
    rounds = _TRIAL_ROUNDS if on_trial else _ROUNDS
    if math.isinf(settings.deadline):
        return search.run(settings, rounds)
    outcome = search.run(settings.within(_BEFORE_SAFE_POINT * settings.remaining), rounds)
    if outcome is None or not outcome.hit_limit:
        return outcome
    if not outcome.has_point:
        search.seek_safe_point(settings.within(settings.remaining / 2))
    return search.run(settings, rounds)


def prefers_cuts(model: Model) -> bool:
    """Whether few cuts are likely to stand in for a large counterpart."""
    if model.is_mixed_integer:
        return False
    return _has_few_variables(model) or _is_sparse_lp(model)


def try_cuts(model: Model, settings: Settings) -> Outcome | None:
    """With many variables, cuts pay only if the rounds are few and restart from a basis."""
    if _has_few_variables(model):
        return solve_by_cuts(model, settings)
    if settings.solver == cp.HIGHS or (settings.solver is None and not settings.options):
        return solve_by_cuts(model, settings, on_trial=True)
    return None


def _has_few_variables(model: Model) -> bool:
    """Few cuts can bind where few variables face many uncertain coefficients."""
    added = sum(
        int(_costly(expansion, part).sum())
        for expansion in filter(takes_cuts, model.expansions)
        for part in expansion.linear
    )
    variables = sum(variable.size for variable in model.variables)
    return added >= max(_LARGE_COUNTERPART, _PER_VARIABLE * variables)


def _is_sparse_lp(model: Model) -> bool:
    """Short rows with uncertain entries of the matrix: the worst case of each soon settles."""
    added = rows = 0
    for expansion in model.expansions:
        if not (expansion.is_linear and all(s._is_polyhedral for s in expansion.sets.values())):
            return False
        for part in expansion.linear if takes_cuts(expansion) else []:
            costly = _costly(expansion, part)
            if (part.coefficients.y.counts[costly] > 1).any():  # a rule's slopes need many cuts
                return False
            added += int(costly.sum())
            rows += int(np.count_nonzero(part.coefficients.sum(costly)))
    if not max(_SPARSE_COUNTERPART, _SHORTEST_ROW * rows) <= added <= _LONGEST_ROW * rows:
        return False
    certain = model.certain.values()
    return not model.symbols.sources.has_nonlinear and all(map(_is_linear, certain))


def _is_linear(item: cp.Constraint | cp.Minimize | cp.Maximize) -> bool:
    plain = cp.Minimize, cp.Maximize, cp.constraints.Inequality, cp.constraints.Equality
    return isinstance(item, plain) and all(arg.is_pwl() for arg in item.args)


def _costly(expansion: Expansion, part: Linear) -> np.ndarray:
    """Which coefficients would need auxiliary variables of their own in the counterpart."""
    y, own = part.coefficients.y, expansion.sets[part.uncertain]
    # Over a box or an upright ball, a coefficient of one term costs next to nothing.
    ball = not own._is_polyhedral and own._resets_to(own._center)
    cheap = ball or (part.uncertain.size > 1 and own._sides() is not None)
    costly = y.counts > 1 if cheap else y.any_term(y.key != 0)
    if costly.any() and (widths := own._widths()) is not None:
        costly &= widths[part.coefficients.col] > 0
    return costly
