"""Writing a program to an LP or MPS file, in the user's names and units."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from rocvx._cvxpy.solver import SolverCall, interface_name
from rocvx.cone.highs import HighsModel
from rocvx.cone.named import Stated
from rocvx.cone.options import MODEL_FILE, TIME, OptionError, as_keywords, in_words_of
from rocvx.cone.program import ConeProgram
from rocvx.cone.settings import Settings

# What the LP format would read as the start of a number, or as one of its own words.
_RESERVED = re.compile(
    r"[\d.]|e\d|inf|nan|(e|st|subject|such|bounds?|(min|max)(imize|imum)?|bin(ary|aries)?|"
    r"gen(erals?)?|semis?|int(egers?)?|sos|free|end)$",
    re.IGNORECASE,
)


def write_model(
    program: ConeProgram, columns: Mapping[cp.Variable, slice], settings: Settings
) -> None:
    """Write the program before it is rescaled, with the user's names, sense and constant.

    Gurobi and CPLEX write their own files, in any of their formats. HiGHS writes the others.
    """
    path, solver = settings.options[MODEL_FILE], settings.solver
    names = _column_names(len(program.c), columns)
    if write := {"GUROBI": _by_gurobi, "CPLEX": _by_cplex}.get(interface_name(solver)):
        options = {k: v for k, v in settings.options.items() if k == "env"} | {TIME: 0.0}
        keywords = as_keywords(solver, in_words_of(solver, options))
        model = SolverCall(Stated(program).problem, solver, False, keywords).result["model"]
        return write(model, program, names, path)
    if len(program.cones.sizes):
        raise OptionError(
            f"{MODEL_FILE} cannot hold this model's cones: HiGHS writes only linear rows. Use a "
            'polyhedral set, or solver="GUROBI" or "CPLEX", which write second-order cones too.'
        )
    sense, lp = program.unit, HighsModel(replace(program, c=program.unit * program.c)).lp
    P = None if program.P is None else sense * program.P
    if not lp.write(path, names, sense < 0, program.users_value(0.0), P):
        raise OptionError(
            f"HiGHS could not write {MODEL_FILE}={path!r}. The folder must exist, the name must "
            "end in .mps or .lp, and no coefficient may reach 1e15."
        )


def _column_names(count: int, columns: Mapping[cp.Variable, slice]) -> list[str]:
    """`make(2)` or `flow(0)(1)` for a variable's entries, and `aux(7)` for CVXPY's own columns."""
    names, used = [f"aux({i})" for i in range(count)], {"aux"}
    for variable, where in columns.items():
        name, size = re.sub(r"[^\w.]", "_", variable.name(), flags=re.ASCII), len(names[where])
        name = f"_{name}" if _RESERVED.match(name) else name
        while name in used:
            name += "_"
        used.add(name)
        shape = variable.shape if size == variable.size else (size,)  # a symmetric one has fewer
        places = [index[::-1] for index in np.ndindex(shape[::-1])]
        names[where] = [name + "".join(f"({i})" for i in index) for index in places]
    return names


def _by_gurobi(model: Any, program: ConeProgram, names: list[str], path: str) -> None:
    model.setAttr("VarName", model.getVars()[: len(names)], names)
    sense = int(program.unit)
    model.setObjective(sense * (model.getObjective() + program.offset), sense)
    model.write(path)


def _by_cplex(model: Any, program: ConeProgram, names: list[str], path: str) -> None:
    objective, sense = model.objective, program.unit
    model.variables.set_names(list(enumerate(names)))
    objective.set_linear(list(enumerate(sense * cost for cost in objective.get_linear())))
    if objective.get_num_quadratic_variables():
        rows = objective.get_quadratic()
        objective.set_quadratic([[row.ind, [sense * each for each in row.val]] for row in rows])
    objective.set_sense(int(sense))
    objective.set_offset(program.users_value(0.0))
    model.write(path)
