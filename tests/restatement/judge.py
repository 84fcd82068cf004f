"""Solving a model in two ways, comparing the results, and shrinking a disagreement."""

import copy
import pickle
import warnings
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import fields, replace
from functools import lru_cache
from typing import NamedTuple
from unittest.mock import patch

import cvxpy as cp
import numpy as np

import rocvx as rx
from rocvx.algebra import axes
from rocvx.counterpart.parser import whole
from rocvx.counterpart.rules import two_stage
from rocvx.solving.methods.table import METHODS
from rocvx.solving.two_stage import adversary, method, polytopes, proofs
from tests.restatement import models
from tests.restatement.writer import Writer

TOLERANCE = 1e-5  # of 1 + the optimum, at unit scale
SECONDS = 20  # these models take a tenth of a second, so one that needs this long is stuck
SAME, REFUSED, INACCURATE, WRONG = "agree", "refused alike", "inaccurate", "disagree"
SOLVERS = {
    "CLARABEL": {"tol_gap_rel": 1e-9},
    "HIGHS": {"mip_abs_gap": 1e-7, "mip_rel_gap": 0},
    "SCIP": {"scip_params": {"limits/absgap": 1e-7}},
    # Gurobi 14.0.0 can call a point of its heuristics optimal although there is a better one.
    "GUROBI": {"MIPGapAbs": 1e-7, "MIPGap": 0, "Heuristics": 0},
    "CPLEX": {"cplex_params": {"mip.tolerances.mipgap": 1e-9}},
}


def _proved_by(*arguments):
    return [(polytopes, "_FEW_VERTICES", 0), (proofs, "ARGUMENTS", arguments)]


# The thresholds that send a small exact rule down the paths of a large one.
AS_IF_LARGE = {
    "kept apart": [
        (two_stage, "_FEW_DECISIONS", 0),
        (method, "_HUGE_TERMS", 0),
        (adversary, "_MOST_BUNDLES", 3),
    ],
    "proof by convexity": _proved_by(proofs.by_convexity, proofs.by_vertices),
    "proof by a rule": _proved_by(proofs.by_rule, proofs.by_vertices),
    "proof by integers": _proved_by(proofs.by_integers),
}


class Way(NamedTuple):
    """At most one way of a `group` is drawn, with that `chance`, where `applies(model)`."""

    chance: float
    group: str | None = None
    applies: object = lambda model: True


def _has_box(model):
    return "box" in models.SETS[model.set].traits or model.second == "box"


def _has_counterpart(model):
    """Scenarios are generated for an exact rule over any set but a finite one."""
    return model.rule not in ("exact", "integer") or "finite" in model.traits


def _takes_radius_parameter(model):
    """Corners need a number, and so does a proof of a sign, unless the support stays as it is."""
    needs_number = {"exact", "integer", "squares", "length", "exponential", "concave", "weighted"}
    needs_number |= {"ratios", "arrhenius", "price times shortage"}
    return "ambiguous" in model.traits or not needs_number & {model.rule, *model.terms}


def _has_no_risk(model):
    """A risk term is refused over a plain set, and has a meaning once that is a support."""
    features = [models.GOALS[model.goal], *map(models.TERMS.get, model.terms)]
    has_risk = model.rule == "lifted" or any("ambiguous" in f.needs for f in features)
    return ("ambiguous" in model.traits and not model.second) or not has_risk


def _lifts_its_own_set(model):
    """A rule that does not suit its set takes the axes of the declared one, if there is another."""
    return model.rule not in ("split", "lifted") or models.RULES[model.rule].suits(model.traits)


def _takes(solver):
    def applies(model):
        if solver == "CLARABEL":
            has_booleans = {"joint level", "level of a product"} & {*model.terms}
            return not (model.integers or has_booleans) and model.rule != "integer"
        return "linear" in model.traits

    return applies


WAYS = {
    "labels": Way(0.5),
    "units": Way(0.35),
    "far sets": Way(0.3),
    "far decisions": Way(0.1),
    "constant column": Way(0.2),
    "zeros": Way(0.2),
    "repeated observation": Way(0.2),
    "rearranged": Way(0.3),
    "loops": Way(0.15),
    "over": Way(0.25, applies=_lifts_its_own_set),
    "saved and loaded": Way(0.15, applies=lambda m: "code" not in models.SETS[m.set].traits),
    "scaled and back": Way(0.1),
    "as a support": Way(0.15, applies=_has_no_risk),
    **{
        f"box as {kind}": Way(0.5, "spelling", _has_box)
        for kind in ("Budget", "Symmetric", "Polyhedron", "ConvexSet")
    },
    "parameters": Way(0.25),
    "zero parameter": Way(0.1),
    "radius parameter": Way(0.15, applies=_takes_radius_parameter),
    "again": Way(0.15),
    "deep copy": Way(0.2, "copy"),
    "pickle": Way(0.2, "copy"),
    "maximize": Way(0.3),
    "report": Way(0.1),
    "as if large": Way(0.2),  # products of slopes, and slopes along axes
    **{f"method {name}": Way(0.45, "solving") for name in ("counterpart", *METHODS)},
    **{way: Way(0.6, "size", lambda model: model.rule == "exact") for way in AS_IF_LARGE},
    "plain CVXPY": Way(0.45, "solving", _has_counterpart),
    **{f"solver {name}": Way(0.25, "solver", _takes(name)) for name in SOLVERS},
}
NOT_IN_PLAIN_CVXPY = {"units", "far decisions"}  # it leaves the user's own scale to the solver


def draw_ways(rng, model):
    groups = {}
    for name, way in WAYS.items():
        if way.applies(model):
            groups.setdefault(way.group or name, []).append(name)
    ways = [str(rng.choice(n)) for n in groups.values() if rng.random() < WAYS[n[0]].chance]
    if "plain CVXPY" in ways:
        ways = [w for w in ways if w not in NOT_IN_PLAIN_CVXPY and WAYS[w].group != "solver"]
        if any("level" in name for name in model.terms):  # it is written for the present values
            ways = [way for way in ways if way != "again"]
    return tuple(ways) or draw_ways(rng, model)


class Result(NamedTuple):
    """`status` is CVXPY's, or "refused", or "crashed" for an error that is not meant for users."""

    status: str
    value: float | None = None
    text: str = ""

    def __str__(self):
        return " ".join(str(part)[:260] for part in self if part not in (None, ""))


def _named(w, kind):
    return next((way.split(" ", 1)[1] for way in w.ways if way.startswith(f"{kind} ")), None)


def _options(w):
    """An absolute gap is in the objective's units."""
    solver = _named(w, "solver")
    if solver not in cp.installed_solvers():
        return {}
    options = copy.deepcopy(SOLVERS[solver])
    for table in options, options.get("scip_params", {}):
        table |= {
            key: value * w.objective_unit for key, value in table.items() if "abs" in key.lower()
        }
    return {"solver": solver, **options}


def _solve(model, w):
    problem = models.build(model, w)
    over, parameters = w.over or None, w.parameters

    def solve():
        if "plain CVXPY" in w:
            return rx.solve(plain) if plain.is_mixed_integer() else plain.solve("CLARABEL")
        chosen = _named(w, "method") or "auto"
        return rx.solve(problem, chosen, over=over, time_limit=SECONDS, **_options(w))

    plain = rx.robust(problem, over) if "plain CVXPY" in w else None
    if "again" in w:
        right = [parameter.value for parameter in parameters]
        for parameter in parameters:
            parameter.value = 0.9 * parameter.value + 0.01
        solve()  # a warning on how the model is written comes with its first solve
        for parameter, value in zip(parameters, right, strict=True):
            parameter.value = value
    if "deep copy" in w and not (plain and "again" in w):  # CVXPY's own cache cannot be copied
        problem, over, plain = copy.deepcopy((problem, over, plain))
    if "pickle" in w and not (plain and "again" in w):
        problem, over, plain = pickle.loads(pickle.dumps((problem, over, plain)))
    value, solved = solve(), plain or problem
    if "report" in w and solved.status == cp.OPTIMAL:
        with warnings.catch_warnings(record=True):
            rx.report(solved)
        value = solved.value
    sign = -1 if "maximize" in w else 1
    return solved.status, None if value is None else sign * value / w.objective_unit


@contextmanager
def _as_if_large():
    products = patch.multiple(whole, _LEAST_TERMS=0, _GAIN=1)
    with products, patch.multiple(axes, LEAST_SAVING=1, TERMS_PER_VARIABLE=0):
        yield


@lru_cache(16)
def result(model, ways=()):
    with warnings.catch_warnings(record=True) as seen, ExitStack() as patches:
        for threshold in (each for way in ways for each in AS_IF_LARGE.get(way, ())):
            patches.enter_context(patch.object(*threshold))
        warnings.simplefilter("always")
        try:
            with _as_if_large() if "as if large" in ways else nullcontext():
                status, value = _solve(model, Writer(ways, model.seed))
        except cp.SolverError as error:
            return Result(cp.SOLVER_ERROR, None, str(error))
        except rx.RocvxError as error:
            return Result("refused", None, str(error))
        except Exception as error:
            return Result("crashed", None, f"{type(error).__name__}: {error}")
    return Result(status, value, " ".join(str(each.message) for each in seen))


def judge(model, ways):
    """The verdict on a restatement, and both results in words."""
    plain, restated = results = result(model), result(model, tuple(ways))
    statuses, detail = {each.status for each in results}, f"{plain} | restated: {restated}"
    if "crashed" in statuses:
        return WRONG, detail
    if statuses - {cp.OPTIMAL, cp.INFEASIBLE, cp.UNBOUNDED, "refused"}:
        return (WRONG if "refused" in statuses else INACCURATE), detail
    if statuses == {"refused"}:
        return REFUSED, detail
    same = len(statuses) == 1 and bool(plain.text) == bool(restated.text)
    same = same and np.isclose(restated.value, plain.value, rtol=TOLERANCE, atol=TOLERANCE)
    return (SAME if same else WRONG), detail


def shrink(model, ways):
    """The plainest model and the fewest ways with the same verdict, by dropping one at a time."""
    verdict = judge(model, ways)[0]

    def plainer():
        yield from ((model, tuple(w for w in ways if w != way)) for way in ways)
        for name in model.terms:
            yield replace(model, terms=tuple(t for t in model.terms if t != name)), ways
        for field in fields(model)[:0:-1]:
            if field.name != "terms" and getattr(model, field.name) != field.default:
                yield replace(model, **{field.name: field.default}), ways

    def still_fails(case):
        return all(WAYS[way].applies(case[0]) for way in case[1]) and judge(*case)[0] == verdict

    while found := next(filter(still_fails, plainer()), None):
        model, ways = found
    return model, ways


def cases(seed, count=4):
    """One model, with some restatements of it."""
    rng = np.random.default_rng(seed)
    model = models.draw(rng)
    return [(model, draw_ways(rng, model)) for _ in range(count)]
