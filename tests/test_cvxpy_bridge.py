"""The undocumented CVXPY behaviour that `rocvx._cvxpy` relies on."""

import copy
import pickle
import subprocess
import sys

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.atoms.affine.index import index
from cvxpy.atoms.suppfunc import SuppFuncAtom
from cvxpy.expressions.leaf import Leaf
from cvxpy.reductions.chain import Chain
from cvxpy.reductions.dcp2cone.cone_matrix_stuffing import ParamConeProg

import rocvx as rx
from rocvx._cvxpy import private, state
from rocvx._cvxpy.affine import AffineMap, Terms
from rocvx._cvxpy.nodes import Guarded, rule_for
from rocvx._cvxpy.state import Snapshot, next_id, record_outcome, reserve_ids


def test_a_guarded_expression_brings_its_constraints_along(solver):
    x, limit = cp.Variable(), cp.Parameter(value=2)
    for ignore_dpp in False, True:
        problem = cp.Problem(cp.Minimize(Guarded(x, [x >= limit], 1)))
        assert problem.is_qp() and problem.is_dpp()
        assert problem.solve(solver=solver, ignore_dpp=ignore_dpp) == pytest.approx(2)
    impossible = Guarded(x, [limit <= 1], 0) == 0
    assert cp.Problem(cp.Minimize(0), [impossible]).solve(solver=solver, ignore_dpp=True) == np.inf


def test_a_guarded_expression_answers_for_its_constraints():
    x = cp.Variable(2)
    assert not Guarded(x, [cp.norm(x) <= 1], 1).is_pwl()
    assert not Guarded(x, [cp.norm(x) >= 1], 1).is_convex()
    assert not Guarded(x, [x >= 1], 1).is_concave()


def test_rules_are_found_by_the_most_specific_class():
    x, table = cp.Variable(2), {"multiply": "entrywise", "mulexpression": "matrix"}
    assert rule_for(cp.multiply(x, [1, 2]), table) == "entrywise"
    assert rule_for(x @ np.ones(2), table) == "matrix"


def test_outcomes_and_values_can_be_set():
    x = cp.Variable(value=1)
    problem, before = cp.Problem(cp.Minimize(x), [x >= 5]), Snapshot([x])
    problem.solve()
    assert not before.is_current()
    before.restore()
    record_outcome(problem, "infeasible", np.inf, None, [x])
    assert (x.value, problem.status, problem.value) == (1, "infeasible", np.inf)


def test_reserved_ids_are_not_handed_out():
    reserve_ids(wanted := next_id() + 1000)
    assert cp.Variable().id >= wanted


@pytest.mark.parametrize("ignore_dpp", [False, True])
def test_two_affine_maps_of_one_vector_stay_apart(ignore_dpp, solver):
    x, shift = cp.Variable(40), cp.Parameter(1, value=[2.0])
    first, last = (Terms(np.array([0]), np.array([i]), np.array([3.0])) for i in (0, 39))
    own = Terms(np.array([0]), np.array([0]), np.array([-1.0]))
    maps = [AffineMap([x, shift], [terms, own], np.array(-1.0)) for terms in (first, last)]
    problem = cp.Problem(cp.Minimize(cp.abs(maps[0]) + cp.abs(maps[1] - 3)), [x[1:39] == 0])
    assert problem.solve(solver=solver, ignore_dpp=ignore_dpp) == pytest.approx(0, abs=1e-7)
    assert [x.value[0], x.value[39], maps[1].value] == pytest.approx([1, 2, 3])


def reads_elsewhere(owner, name):
    return lambda patch: patch.setattr(owner, name, property(lambda _: None, lambda *_: None))


def forgets(owner, name):
    def init(self, *args, original=owner.__init__, **options):
        original(self, *args, **options)
        delattr(self, name)

    return lambda patch: patch.setattr(owner, "__init__", init)


def drops(owner, name):
    return lambda patch: patch.setattr(owner, name, None)


def keeps_its_form_elsewhere(patch):
    form = property(lambda self: vars(self).setdefault("_form", self.canonicalize()))
    patch.setattr(cp.Variable, "canonical_form", form)


def asks_for_values_otherwise(patch):
    value = property(lambda self: self.numeric([arg.value for arg in self.args]))
    patch.setattr(private.Atom, "value", value)


def maps_no_variables(patch):
    if not hasattr(Chain, "compose_var_id_map"):
        pytest.skip("this CVXPY is older than the name")
    patch.setattr(Chain, "compose_var_id_map", lambda _: {})


CHANGES = {
    "Leaf._value": reads_elsewhere(Leaf, "value"),
    "Problem._status": reads_elsewhere(cp.Problem, "status"),
    "Problem._value": reads_elsewhere(cp.Problem, "value"),
    "Problem._solver_stats": reads_elsewhere(cp.Problem, "solver_stats"),
    "Problem._solution": reads_elsewhere(cp.Problem, "solution"),
    "Problem._supports_cpp": drops(cp.Problem, "_supports_cpp"),
    "Problem._max_ndim": drops(cp.Problem, "_max_ndim"),
    "Atom._value_impl": asks_for_values_otherwise,
    "canonical_form": keeps_its_form_elsewhere,
    "SuppFuncAtom._parent": forgets(SuppFuncAtom, "_parent"),
    "index._orig_key": forgets(index, "_orig_key"),
    "classes": lambda patch: patch.setattr(cp.Expression, "__neg__", lambda self: -1 * self),
    "ID_COUNTER": lambda patch: patch.setattr(
        state, "ID_COUNTER", type("Old", (), {"count": 1e12})
    ),
    "ParamConeProg": forgets(ParamConeProg, "id_to_var"),
    "maps of variables": maps_no_variables,
    "functions of lin_utils": drops(private.lin_utils, "mul_expr"),
}


@pytest.mark.parametrize("name", CHANGES)
def test_a_cvxpy_that_changes_a_private_name_gets_one_clear_error(name, monkeypatch):
    x = cp.Variable()
    problem = cp.Problem(cp.Minimize(x), [x >= rx.Uncertain(rx.Box(0, 1))])
    private.require_known_cvxpy.cache_clear()
    CHANGES[name](monkeypatch)
    for call in rx.solve, rx.robust:
        with pytest.raises(rx.RocvxError, match=f"relies on .*{name}.*pip install cvxpy=="):
            call(problem)
    monkeypatch.undo()
    assert rx.solve(problem) == pytest.approx(1)


def test_a_cvxpy_that_moves_a_class_gets_the_same_error():
    code = "import cvxpy.atoms.affine.wraps as wraps; del wraps.Wrap; import rocvx"
    last = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stderr
    assert "CvxpyVersionError" in last.splitlines()[-1] and "'Wrap'" in last.splitlines()[-1]


@pytest.mark.parametrize("kind", ["variable", "parameter", "constraint"])
def test_an_unpickled_part_is_not_one_made_earlier_and_the_advice_works(kind):
    x, w, z = cp.Variable(), cp.Variable(), rx.Uncertain(rx.Box(4, 6))
    p, q = cp.Parameter(value=1.0), cp.Parameter(value=2.0)
    saved, floor = pickle.dumps((x, x >= p * z)), w >= q
    loaded = pickle.loads(saved)
    ours, theirs = {"variable": (w, x), "parameter": (q, p), "constraint": (floor, loaded[1])}[kind]
    ours.id = theirs.id  # as in a new process, whose ids start afresh
    for call in rx.solve, rx.robust:
        with pytest.raises(rx.UnsupportedError, match="same id.*deepcopy"):
            call(cp.Problem(cp.Minimize(loaded[0] + w), [loaded[1], floor]))
    x, row = copy.deepcopy(loaded)
    assert rx.solve(cp.Problem(cp.Minimize(x + w), [row, floor])) == pytest.approx(8)


def test_a_counterpart_keeps_clear_of_the_ids_of_an_unpickled_variable():
    z = rx.Uncertain(rx.Budget(np.ones(3), 1, gamma=1))
    x = cp.Variable(3, var_id=next_id() + 1000)
    rx.robust(z @ x <= 1)
    assert next_id() > x.id


def test_a_geometric_program_with_an_uncertain_is_refused_by_name_and_the_advice_works():
    z, x, y = rx.Uncertain(rx.Box(1, 4)), cp.Variable(pos=True), cp.Variable(pos=True)
    problem = cp.Problem(cp.Maximize(x), [z * x <= 1, y == 1])
    for solve in lambda: rx.solve(problem, gp=True), lambda: rx.robust(problem).solve(gp=True):
        with pytest.raises(rx.UnsupportedError, match="gp=True.*Uncertain") as caught:
            solve()
        assert isinstance(caught.value, cp.error.DGPError)
    for tool in rx.tune, rx.compare, rx.backtest:
        with pytest.raises(rx.UnsupportedError, match="gp=True.*Uncertain"):
            tool(problem, np.random.default_rng(0).uniform(1, 4, 200), solver_options={"gp": True})
    u, v = cp.Variable(), cp.Variable()
    best = rx.solve(cp.Problem(cp.Maximize(u), [z * cp.exp(u + v) <= 1, v == 0]))
    assert np.exp(best) == pytest.approx(0.25)
    with pytest.raises(cp.error.DGPError, match="not DGP"):
        cp.Problem(cp.Maximize(x), [x - y <= 1]).solve(gp=True)
