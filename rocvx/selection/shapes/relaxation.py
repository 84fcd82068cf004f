"""An integer model with its integers made continuous: a quick guide to which shape suits it."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import cvxpy as cp

from rocvx._cvxpy.trees import substitute
from rocvx.counterpart.model import Model
from rocvx.counterpart.statement import Statement


def relaxation(model: Model) -> Model | None:
    """The same statements and sets over new variables; None if only some entries are integers."""
    stand_ins: dict[cp.Expression, cp.Expression] = {}
    limits = []
    for variable in model.variables:
        attributes = {name: value for name, value in variable.attributes.items() if value}
        boolean, integer = attributes.pop("boolean", False), attributes.pop("integer", False)
        if not (isinstance(boolean, bool) and isinstance(integer, bool)):
            return None
        if boolean:
            attributes = {"nonneg": True}
        if boolean or integer:
            stand_ins[variable] = relaxed = cp.Variable(variable.shape, **attributes)
            limits += [relaxed <= 1] * boolean
    items = {place: _over(item, stand_ins) for place, item in model.certain.items()}
    statements: dict[int, Statement] = {}
    for group in model.groups:
        for place, statement in zip(group.places, group.statements, strict=True):
            items[place] = _over(statement.item, stand_ins)
            statements[id(items[place])] = replace(statement, item=items[place])
    objective, *constraints = (items[place] for place in sorted(items))
    problem = cp.Problem(objective, constraints + limits)
    relaxed_model = Model(problem, lambda item: statements.get(id(item)))
    return None if relaxed_model.is_mixed_integer else relaxed_model


def _over(item: Any, stand_ins: dict[cp.Expression, cp.Expression]) -> Any:
    return item.copy([substitute(arg, stand_ins) for arg in item.args])
