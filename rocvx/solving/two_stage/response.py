"""What an exact rule of two stages decides in any scenario, once the first stage is solved."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from rocvx._cvxpy.state import next_id, reserve_ids
from rocvx._cvxpy.trees import dense_value, find, known_value, rewrite, shield_item
from rocvx.algebra.rows import Rows
from rocvx.cone.compiled import Compiled
from rocvx.cone.outcome import SolveError
from rocvx.cone.settings import Settings
from rocvx.counterpart.model import Group, Model
from rocvx.counterpart.parser.parser import Parser
from rocvx.counterpart.parser.symbols import Symbols, Term
from rocvx.counterpart.parts import Points
from rocvx.counterpart.risk.losses import is_risk, risk_terms
from rocvx.counterpart.rules.restated import terms_of
from rocvx.counterpart.rules.two_stage import decisions_in
from rocvx.errors import RocvxError, UnsupportedError
from rocvx.expressions.adjustable import waiting_rules
from rocvx.expressions.deferred import resolve
from rocvx.expressions.nominal import Nominal
from rocvx.expressions.risk import RiskTerm
from rocvx.expressions.rules.base import Feature, Rule
from rocvx.expressions.rules.exact import Decision, Exact, Generated
from rocvx.expressions.uncertain import Uncertain
from rocvx.solving.two_stage.recourse import Recourse
from rocvx.solving.two_stage.stage import Stage, is_multiple, require_sight

_SAME = 1e-9  # of a variable's or a Parameter's value: a smaller change is none


class _Responder:
    """The second stage of all the rules together. It keeps its answer to the latest table."""

    def __init__(self, program: Recourse | _Convex) -> None:
        self._program = program
        self._latest: tuple[np.ndarray, np.ndarray, np.ndarray] | None = None

    def decide(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The best response in each scenario, and whether it is feasible."""
        if len(points) == 1:  # a look at one scenario must not cost the answer to thousands
            return self._program.responses(points)
        if self._latest is None or not np.array_equal(self._latest[0], points):
            self._latest = points, *self._program.responses(points)
        return self._latest[1:]


class _Convex:
    """Any second stage that is DCP in the rules. Where no response is feasible, it gives NaN."""

    def __init__(
        self, rules: Sequence[Rule], cost: cp.Expression, rows: list[tuple[cp.Expression, bool]]
    ) -> None:
        self._inputs = [cp.Parameter(uncertain.shape) for uncertain in rules[0].inputs]
        new = dict[cp.Expression, cp.Expression](zip(rules[0].inputs, self._inputs, strict=True))
        nodes = {n.rule: n for root in (cost, *(r for r, _ in rows)) for n in find(root, Decision)}
        self._responses = [
            cp.Variable(
                nodes[rule].size,
                integer="integer" in rule.attributes,
                boolean="boolean" in rule.attributes,
            )
            for rule in rules
        ]
        new.update(zip([nodes[rule] for rule in rules], self._responses, strict=True))

        def replace(node: cp.Expression) -> cp.Expression | None:
            if node not in new and isinstance(node, cp.Variable | cp.Parameter):
                return cp.Constant(known_value(node))
            return new.get(node)

        made = [
            rewrite(row, replace) == 0 if eq else rewrite(row, replace) <= 0 for row, eq in rows
        ]
        goal = shield_item(cp.Minimize(rewrite(cost, replace)))
        self._problem = cp.Problem(goal, [shield_item(row) for row in made])

    @cached_property
    def _compiled(self) -> Compiled:
        return Compiled(self._problem, again=True)

    def responses(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        responses, feasible = zip(*map(self._solve, points), strict=True)
        return np.array(responses), np.array(feasible)

    def _solve(self, point: np.ndarray) -> tuple[np.ndarray, bool]:
        ends = np.cumsum([parameter.size for parameter in self._inputs])
        for parameter, value in zip(self._inputs, np.split(point, ends[:-1]), strict=True):
            parameter.value = value.reshape(parameter.shape)
        outcome = self._compiled.solve(Settings())
        if not (outcome.solved or outcome.infeasible):
            raise SolveError(f"The second stage has no optimum in one scenario. {outcome.reason}")
        values = [
            known_value(v) if outcome.solved else np.full(v.size, np.nan) for v in self._responses
        ]
        return np.concatenate(values), outcome.solved

    def __getstate__(self) -> dict[str, Any]:
        return {**{k: v for k, v in vars(self).items() if k != "_compiled"}, "_ids": next_id()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        reserve_ids(state.pop("_ids"))
        vars(self).update(state)


@dataclass(frozen=True, eq=False)
class Response:
    """One rule's share of a second stage. It holds no part of the model.

    `order` gives the responder's inputs among the rule's. `given` holds, by their ids, the values
    of the variables and Parameters that it was made for. `generated` is there over infinite sets.
    `nominal` is the centre with the solved response there, where the model speaks of that.
    """

    title: str
    responder: _Responder
    order: list[int]
    columns: slice
    given: dict[int, np.ndarray]
    generated: Generated | None
    nominal: tuple[np.ndarray, np.ndarray] | None

    def decide(self, points: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """The response in each observation, and whether it is feasible."""
        responses, feasible = self.responder.decide(np.hstack([points[i] for i in self.order]))
        responses = responses[:, self.columns]
        if self.nominal is not None:
            at_center = (np.hstack(points) == self.nominal[0]).all(axis=1, keepdims=True)
            responses = np.where(at_center, self.nominal[1], responses)
        return responses, feasible

    def require_current(self, leaves: Sequence[cp.Variable | cp.Parameter]) -> None:
        for leaf in leaves:
            then = self.given.get(leaf.id)
            if then is not None and not np.allclose(known_value(leaf), then, rtol=_SAME, atol=0):
                raise RocvxError(
                    f"`{leaf.name()}` has changed since `{self.title}` was solved, and an exact "
                    "rule responds to one first stage. Solve again; to try a first stage of your "
                    "own, fix it by a constraint."
                )


def scenarios_found(model: Model) -> Points | None:
    """Those that the latest solve generated over infinite sets."""
    for rule in model.policies:
        if rule.solved and rule.solved.response and rule.solved.response.generated:
            return rule.solved.response.generated.of(rule)
    return None


def attach(
    model: Model,
    scenarios: Points | None = None,
    chances: np.ndarray | None = None,
    is_optimal: bool = True,
) -> None:
    """Give the solved exact rules their second stage, if they have one and lack it so far.

    The other arguments are what a solve over infinite sets has `Generated`.
    """
    policies = model.policies
    exact = {r: p for r, p in policies.items() if isinstance(p, Exact) and len(p.later)}
    if not exact or any(not rule.solved or not exact[rule].has_two_stages for rule in exact):
        return
    if scenarios is None and all(rule.require_solved().response for rule in exact):
        return
    if (second_stage := _second_stage(model)) is None:
        return
    responder, rules, start = _Responder(second_stage[0]), second_stage[1], 0
    holders = {rule.holder for rule in policies}
    leaves = [leaf for leaf in policies.leaves if leaf not in holders]
    given = {leaf.id: dense_value(leaf) for leaf in leaves if not isinstance(leaf, Uncertain)}
    values = {key: value.copy() for key, value in given.items() if value is not None}
    proved = frozenset(s.name for s in model.statements if is_optimal or not s.is_objective)
    for rule in rules:
        places = {uncertain: place for place, uncertain in enumerate(rule.inputs)}
        order = [places[uncertain] for uncertain in rules[0].inputs]
        columns = slice(start, start := start + len(exact[rule].later))
        points = [scenarios[u] for u in rule.inputs] if scenarios else []
        generated = Generated(points, chances, proved) if points else None
        is_centered = any(statement.rules.get(rule) for statement in model.statements)
        nominal = exact[rule].nominal(rule) if is_centered else None
        rule.respond_by(Response(rule.title, responder, order, columns, values, generated, nominal))


def _second_stage(model: Model) -> tuple[Recourse | _Convex, list[Rule]] | None:
    """None where the best response in one scenario depends on those in others."""
    cost, rows = cp.Constant(0.0), []
    for group in model.groups:
        statement = group.statements[0]
        holds_rule = bool(decisions_in(model.symbols, group.form))
        if group.is_objective and statement.rules:
            if not _has_one_loss(model.symbols, group):
                return None
            loss = _without_statistics(statement.expression)
            cost = statement.sign * resolve(loss, statement.sets, model.policies)
        elif holds_rule and not group.is_objective:
            if risk_terms(model.symbols, group.form):
                return None
            rows.append((statement.sign * statement.resolved(model.policies), group.is_equality))

    parser = Parser()
    cost_form, forms = parser.parse(cost), [(parser.parse(row), equal) for row, equal in rows]
    whole, symbols = Rows.stack([cost_form, *(form for form, _ in forms)]), parser.symbols
    rules = [node.rule for node in decisions_in(symbols, whole)]
    if not rules or len(rules) < len(terms_of(symbols, whole, Feature)):
        return None
    try:
        require_sight(rules, [term.expression for term in symbols.leaves(whole)])
    except UnsupportedError:
        return None
    try:
        stage = Stage.of(symbols, cost_form, forms)
    except UnsupportedError:
        return _Convex(rules, cost, rows), rules
    recourse = stage.recourse(model.sets)
    recourse.fix(stage.present_coefficients())
    return recourse, rules


def _without_statistics(expression: cp.Expression) -> cp.Expression:
    """The cost of the rules that an objective takes a nominal value or a risk term of."""

    def replace(node: cp.Expression) -> cp.Expression | None:
        if isinstance(node, Nominal):
            holds_rule = any(rule.kind == "exact" for rule in waiting_rules(node.written))
            return _without_statistics(node.written) if holds_rule else node
        return _without_statistics(node.args[0]) if isinstance(node, RiskTerm) else None

    return rewrite(expression, replace)


def _has_one_loss(symbols: Symbols, goal: Group) -> bool:
    """Whether the objective's parts rise with one and the same cost of the rules."""

    def decided(form: Rows) -> Rows:
        kept = np.zeros(len(form.row), dtype=bool)
        for term, where, _ in symbols.split(form):
            kept[where] = not is_risk(term) and _holds_decision(symbols, term)
        return form.terms(kept)

    form, means, others = goal.form, [Rows.zeros(1)], [decided(goal.form)]
    for term, where, entry in symbols.split(form):
        if isinstance(node := term.expression, RiskTerm):
            uses = decided(term.inputs[0].take(entry).scale(form.weight[where]))
            lines = [uses.take(np.array([i])) for i in range(uses.size)]
            (others if node.level else means).extend(lines)
        elif _holds_decision(symbols, term) and risk_terms(symbols, term.pieces):
            return False
    losses = [loss for loss in (Rows.total(means), *others) if len(loss.row)]
    return all(is_multiple(loss, losses[0]) for loss in losses)


def _holds_decision(symbols: Symbols, term: Term) -> bool:
    return any(isinstance(below.expression, Decision) for below in symbols.beneath([term]))
