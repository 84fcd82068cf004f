"""The methods "generation" and "decomposition": which models take them, and with what adversary."""

from __future__ import annotations

import math

import cvxpy as cp
import numpy as np

from rocvx.algebra.rows import combinations
from rocvx.cone.outcome import Outcome
from rocvx.cone.settings import Settings
from rocvx.counterpart.model import Model
from rocvx.counterpart.rules.two_stage import decisions_in
from rocvx.errors import UnsupportedError
from rocvx.expressions.rules.base import Solved
from rocvx.sets.ambiguity.sample import Sample
from rocvx.sets.ambiguity.wasserstein import Wasserstein
from rocvx.sets.view import unwrap
from rocvx.solving.master import Master
from rocvx.solving.two_stage.adversary import Adversary
from rocvx.solving.two_stage.generation import Generation
from rocvx.solving.two_stage.polytopes import Ascent
from rocvx.solving.two_stage.recourse import Recourse
from rocvx.solving.two_stage.response import attach
from rocvx.solving.two_stage.scenarios import EveryScenario
from rocvx.solving.two_stage.stage import ONE_EXPECTATION, Stage, TwoStages
from rocvx.solving.two_stage.transport import Transport

# From these sizes on, decomposition was the faster on transport models. A smaller second stage
# takes less time in the whole model than in the calls that solve it once in each round.
_FEWEST_TERMS = 50  # of one scenario's rows
_MANY_TERMS = 500_000  # of all scenarios' rows: below this, integers are better chosen in one tree
_HUGE_TERMS = 3_000_000  # of the same: the whole model then takes gigabytes


def needs_generation(model: Model) -> bool:
    """Whether the second stage is kept apart, so that the model has no counterpart."""
    if not model.policies:
        return False
    return any(node.is_apart for g in model.groups for node in decisions_in(model.symbols, g.form))


def arranged(model: Model, method: str, settings: Settings) -> Model:
    """The model, or its whole if it keeps scenarios apart that are better solved together."""
    if not model.keeps_apart:
        return model
    may_decompose = not (settings.whole_model_options or settings.relaxes) and settings.is_conic
    if may_decompose and method in ("auto", "decomposition") and (stages := _finite(model)):
        count = math.prod(len(points) for points in _lists(stages))
        terms, cells = len(stages.stage.rows.row), stages.stage.cells.coefficients
        pays = terms >= _FEWEST_TERMS and count >= len(np.unique(cells.key))
        pays &= not model.is_mixed_integer or terms * count > _MANY_TERMS
        if method == "decomposition" or pays or terms * count > _HUGE_TERMS:
            return model
    return model.written_out()


def solve_in_two_stages(model: Model, settings: Settings, insist: bool = True) -> Outcome | None:
    """At a time limit, the best first stage that is proved safe, and a bound on the optimum.

    It always insists, since `arranged` has already weighed it against the counterpart.
    """
    nodes = [node for group in model.groups for node in decisions_in(model.symbols, group.form)]
    if any(node.policy.points is None for node in nodes):
        stages = TwoStages.of(model, lambda node: node.policy.points is None)
        return _solve(stages, _over_infinite_sets(stages, settings), settings)
    outcome = None
    if nodes and settings.is_conic and not settings.relaxes and (finite := _finite(model)):
        outcome = _solve(finite, _over_finite_sets(finite), settings)
    if outcome is None and model.keeps_apart:
        outcome = Master.whole(model.written_out()).solve(settings)
        attach(model)
    return outcome


def _solve(stages: TwoStages, adversary: Adversary, settings: Settings) -> Outcome | None:
    model, stage = stages.model, stages.stage
    for rule in stage.rules:  # what an earlier solve left would pass for part of this one's answer
        rule.holder.save_value(None)
    outcome = Generation(stages, adversary, settings).run(settings)
    if outcome is None or not outcome.has_point:
        return outcome
    adversary.recourse.fix(stage.present_coefficients())
    if (witnesses := adversary.witnesses()) is not None:
        attach(model, stage.split(witnesses[0]), witnesses[1], outcome.optimal)
        return outcome
    if not model.keeps_apart:
        _fill_tree(stage, adversary.recourse)
    attach(model)
    return outcome


def _fill_tree(stage: Stage, recourse: Recourse) -> None:
    """A small model has variables for each scenario, however it is solved. Give them values."""
    for term, node in zip(stage.columns, stage.decisions, strict=False):
        policy, rule = node.policy, node.rule
        assert policy.points is not None and policy.tree is not None
        tables = combinations(policy.points)
        points = dict[cp.Expression, np.ndarray](zip(rule.inputs, tables, strict=True))
        responses, _ = recourse.responses(np.hstack([points[u] for u in stage.inputs]))
        later = np.zeros(policy.tree.size)
        later[policy.tree.places(np.hstack(tables))] = responses[:, stage.entries(term)]
        rule.keep(Solved(policy, rule.require_solved().values | {"later": later}))


def _finite(model: Model) -> TwoStages | None:
    """None unless the scenarios share one linear second stage, and meet in the objective alone."""
    try:
        stages = TwoStages.of(model, lambda node: True)
    except UnsupportedError:
        return None
    policies = [node.policy for node in stages.stage.decisions]
    if not all(policy.has_two_stages for policy in policies) or stages.is_centered:
        return None
    if any(rule.attributes for rule in stages.stage.rules):
        return None
    return stages if not stages.goal.has_risk or _sample(stages) else None


def _sample(stages: TwoStages) -> tuple[Sample, np.ndarray] | None:
    """Where the only input is over a sample: that, and the order of its entries."""
    [(given, order), *others] = map(unwrap, stages.sets.values())
    return (given, order) if isinstance(given, Sample) and not others else None


def _lists(stages: TwoStages) -> list[np.ndarray]:
    """The points of each input."""
    if sample := _sample(stages):
        return [sample[0]._points[:, sample[1]]]
    return [points for s in stages.sets.values() if (points := s._finite_points()) is not None]


def _over_finite_sets(stages: TwoStages) -> Adversary:
    recourse, sample = stages.stage.recourse(stages.sets), _sample(stages)
    return EveryScenario(recourse, _lists(stages), stages.goal, sample[0] if sample else None)


def _over_infinite_sets(stages: TwoStages, settings: Settings) -> Adversary:
    stage, goal, rule = stages.stage, stages.goal, stages.stage.rules[0]
    if settings.relaxes:
        raise rule.refuse(
            "which takes no solve_relaxation. Declare the variables as continuous instead."
        )
    if goal.has_risk:
        ball, order = unwrap(stages.sets[stage.inputs[0]])
        if not isinstance(ball, Wasserstein) or goal.tails or goal.worst or stages.is_centered:
            raise rule.refuse(ONE_EXPECTATION)
        return Transport(stage.recourse(stages.sets), ball, order)
    for uncertain, value_set in stages.value_sets.items():
        if not np.isfinite(value_set._extent()).all():
            raise rule.refuse(
                f"which needs a bounded set, and that of `{uncertain.name()}` is not. "
                'Intersect it with an rx.Box, or use rule="affine".'
            )
    return Ascent(stage.recourse(stages.sets), list(stages.value_sets.values()), stage.pattern)
