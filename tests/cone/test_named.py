"""Statuses and options mean what the solver's manual says, in the user's own objective."""

import copy
import pickle
import re

import cvxpy as cp
import highspy
import numpy as np
import pytest
from cvxpy.reductions.solvers.conic_solvers.conic_solver import ConicSolver
from cvxpy.reductions.solvers.conic_solvers.highs_conif import HIGHS
from cvxpy.reductions.solvers.conic_solvers.scs_conif import SCS

import rocvx as rx
from rocvx.cone import named
from rocvx.cone.options import as_keywords
from rocvx.cone.program import ConeProgram
from rocvx.cone.settings import Settings

pytestmark = pytest.mark.filterwarnings("ignore:A limit on time")


class OwnHighs(HIGHS):
    def name(self):
        return "OWN"

    def solve_via_data(self, data, warm_start, verbose, options, cache=None):
        self.seen = copy.deepcopy(options)
        return super().solve_via_data(data, warm_start, verbose, options, cache)


class Stranger(ConicSolver):
    """A solver of which rocvx knows nothing. It records what it is given, and asks SCS."""

    def name(self):
        return "STRANGER"

    def import_solver(self):
        pass

    def cite(self, data):
        return ""

    def apply(self, problem):
        return SCS().apply(problem)

    def invert(self, solution, inverse_data):
        return SCS().invert(solution, inverse_data)

    def solve_via_data(self, data, warm_start, verbose, options, cache=None):
        self.seen, self.costs = dict(options), data["c"]
        return SCS().solve_via_data(data, False, False, {"eps": 1e-9})


def needs(solver):
    if isinstance(solver, str) and solver not in cp.installed_solvers():
        pytest.skip(f"{solver} is not installed")


def solve(problem, solver, method="auto", **options):
    needs(solver)
    return rx.solve(problem, method, solver=solver, **options)


def packing(items=14, rows=3, unit=1e3, constant=0.0, sense=1):
    """A knapsack whose objective is far from 1, so that it is rescaled. Sense -1 minimizes."""
    rng = np.random.default_rng(1)
    weights = rng.uniform(1, 1000, (rows, items))
    worth, x = weights.mean(0) + rng.uniform(0, 500, items), cp.Variable(items, boolean=True)
    use, goal = rx.Uncertain(rx.Box(0.95 * weights, 1.05 * weights)), unit * worth @ x + constant
    objective = cp.Maximize(goal) if sense > 0 else cp.Minimize(-goal)
    return cp.Problem(objective, [use @ x <= weights.sum(1) / 2])


def enumerated(items=14, rows=3):
    rng = np.random.default_rng(1)
    weights = rng.uniform(1, 1000, (rows, items))
    worth = weights.mean(0) + rng.uniform(0, 500, items)
    choices = (np.arange(2**items)[:, None] >> np.arange(items)) & 1
    return (choices @ worth)[(1.05 * choices @ weights.T <= weights.sum(1) / 2).all(1)].max()


BEST = enumerated()
INTEGER_SOLVERS = [None, "HIGHS", "SCIP", "SCIPY", "GUROBI", "CPLEX", OwnHighs()]


def cplex(name, value):
    return {"cplex_params": {name: value}}


@pytest.mark.parametrize("unit", [1e3, 1e-9])
@pytest.mark.parametrize(
    ("solver", "spelling"),
    [
        (None, lambda gap: {"mip_abs_gap": gap}),
        ("HIGHS", lambda gap: {"highs_options": {"mip_abs_gap": str(gap)}}),
        ("SCIP", lambda gap: {"scip_params": {"limits/absgap": gap}}),
        ("GUROBI", lambda gap: {"mipgapabs": gap}),
        ("CPLEX", lambda gap: cplex("mip.tolerances.absmipgap", gap)),
        ("CPLEX", lambda gap: cplex("mip.tolerances.objdifference", gap)),
        (OwnHighs(), lambda gap: {"mip_abs_gap": gap}),
    ],
)
def test_an_absolute_gap_is_in_the_users_units(solver, spelling, unit):
    assert solve(packing(unit=unit), solver, **spelling(unit)) / unit > BEST - 1


@pytest.mark.parametrize("solver", INTEGER_SOLVERS)
def test_a_relative_gap_counts_the_constant_of_the_objective(solver):
    problem = packing(constant=1e3 * (1 - BEST))
    assert solve(problem, solver, mip_rel_gap=0.3) == pytest.approx(1e3)


def test_a_gap_means_nothing_without_integers():
    x = cp.Variable()
    problem = cp.Problem(cp.Maximize(x), [rx.Uncertain(rx.Box(1, 2)) * x <= 6])
    for solver in None, "CLARABEL", "SCS", "OSQP", Stranger():
        assert solve(problem, solver, mip_rel_gap=0.5) == pytest.approx(3, rel=1e-3)


@pytest.mark.parametrize("spelling", ["mip_rel_gap", "MIPGap", "mip_gap", "env"])
def test_gurobi_keeps_the_users_gap_however_it_is_given(spelling):
    needs("GUROBI")
    gurobipy = pytest.importorskip("gurobipy")
    problem = packing(60, 10)
    with gurobipy.Env(params={"OutputFlag": 0, "MIPGap": 0.2}) as env:
        solve(problem, "GUROBI", **{spelling: env if spelling == "env" else 0.2})
    assert problem.status == "optimal" and 1e-4 < problem.solver_stats.extra_stats.mipGap <= 0.2


def test_a_solver_object_gets_the_time_limit_and_the_gap():
    solve(packing(), solver := OwnHighs(), time_limit=1000, mip_rel_gap=0.01)
    seen = solver.seen["highs_options"]
    assert 500 < seen["time_limit"] < 1001 and seen["mip_rel_gap"] == 0.01


def test_an_unknown_solver_gets_its_options_and_the_model_as_written_or_refuses_by_name():
    x, solver = cp.Variable(), Stranger()
    problem = cp.Problem(cp.Minimize(1e-3 * x), [x >= rx.Uncertain(rx.Box(1, 2))])
    assert solve(problem, solver, TimeLimit=5) == pytest.approx(2e-3)
    assert solver.seen["TimeLimit"] == 5 and solver.costs.tolist() == [1e-3]
    with pytest.raises(rx.UnsupportedError, match="STRANGER.*time_limit"):
        solve(problem, solver, time_limit=5)


def test_moseks_options_are_sorted_by_name_or_by_enum():
    class Enum(str):
        __hash__ = object.__hash__

    given = {Enum("dparam.mio_tol_rel_gap"): 0.1, "MSK_DPAR_MIO_TOL_ABS_GAP": 8.0}
    given |= {"MSK_DPAR_LOWER_OBJ_CUT": 12.0, "MSK_DPAR_OPTIMIZER_MAX_TIME": -1}
    settings = Settings.read({"solver": "MOSEK", "mosek_params": given, "bfs": True})
    whole = np.ones(1, bool)
    program = ConeProgram(np.ones(1), None, None, None, whole, whole, offset=1.0, unit=-4.0)
    assert as_keywords("MOSEK", settings.options_for("MOSEK", program)) == {
        "bfs": True,
        "mosek_params": {
            "MSK_DPAR_MIO_TOL_REL_GAP": 0.1,
            "MSK_DPAR_MIO_TOL_ABS_GAP": 2.0,
            "MSK_DPAR_UPPER_OBJ_CUT": -4.0,
        },
    }


def by_sense(sense, minimizing, maximizing):
    return maximizing if sense > 0 else minimizing


CUTOFFS = {
    "HIGHS": lambda sense, value: {"objective_bound": value},
    "GUROBI": lambda sense, value: {"Cutoff": value},
    "CPLEX": lambda sense, value: cplex(
        by_sense(sense, "mip.tolerances.uppercutoff", "mip.tolerances.lowercutoff"), value
    ),
}
TARGETS = {
    "HIGHS": lambda sense, value: {"objective_target": value},
    "SCIP": lambda sense, value: {"scip_params": {"limits/primal": value}},
    "GUROBI": lambda sense, value: {"BestObjStop": value},
    "CPLEX": lambda sense, value: cplex(
        by_sense(sense, "mip.limits.lowerobjstop", "mip.limits.upperobjstop"), value
    ),
}


@pytest.mark.parametrize("sense", [1, -1])
@pytest.mark.parametrize("solver", CUTOFFS)
def test_a_cutoff_is_a_value_of_the_users_objective_and_no_proof_of_infeasibility(solver, sense):
    problem, best = packing(constant=7e6, sense=sense), 1e3 * BEST + 7e6
    found = solve(problem, solver, **CUTOFFS[solver](sense, sense * (best - 1e3)))
    assert problem.status == "optimal" and found == pytest.approx(sense * best)
    solve(problem, solver, **CUTOFFS[solver](sense, sense * (best + 1e3)))
    assert problem.status == "user_limit"


@pytest.mark.parametrize("sense", [1, -1])
@pytest.mark.parametrize("solver", TARGETS)
def test_a_target_is_a_value_of_the_users_objective(solver, sense):
    problem, target = packing(60, 10, constant=7e6, sense=sense), 7e6 + 2e7
    assert sense * solve(problem, solver, **TARGETS[solver](sense, sense * target)) >= target
    assert problem.status == "user_limit"


@pytest.mark.parametrize(
    ("solver", "read"),
    [
        ("HIGHS", lambda s: (s.objective_function_value, s.mip_dual_bound)),
        (OwnHighs(), lambda s: (s.objective_function_value, s.mip_dual_bound)),
        ("SCIP", lambda s: (s["primal_bound"], s["dual_bound"])),
        ("SCIPY", lambda s: s["mip_dual_bound"]),
        ("GUROBI", lambda s: (s.ObjVal, s.getAttr("ObjBound"))),
        ("CPLEX", lambda s: (s["objective_value"], s["best_objective"])),
    ],
)
def test_the_solvers_figures_are_values_of_the_users_objective(solver, read):
    solve(problem := packing(constant=7e6), solver)
    figures = pickle.loads(pickle.dumps(problem.solver_stats.extra_stats))
    assert np.array(read(figures)) == pytest.approx(1e3 * BEST + 7e6)


def test_so_are_those_of_a_continuous_solve():
    x = cp.Variable(2, nonneg=True)
    problem = cp.Problem(
        cp.Maximize(1e5 * cp.sum(x) + 1e9), [rx.Uncertain(rx.Box([1, 1], 2)) @ x <= 6e4]
    )
    for solver, read in {
        "SCS": lambda s: s["info"]["pobj"],
        "OSQP": lambda s: s.info.obj_val,
        "HIGHS": lambda s: s.objective_function_value + s.max_primal_infeasibility,
    }.items():
        solve(problem, solver)
        assert read(problem.solver_stats.extra_stats) == pytest.approx(4e9, rel=1e-3)


@pytest.mark.parametrize(
    ("solver", "options"),
    [
        ("HIGHS", {"mip_max_nodes": 1}),
        ("SCIP", {"scip_params": {"limits/nodes": 1}}),
        ("SCIPY", {"scipy_options": {"node_limit": 1}}),
        ("GUROBI", {"NodeLimit": 1}),
        ("GUROBI", {"WorkLimit": 0}),
        ("CPLEX", cplex("mip.limits.nodes", 1)),
        ("CPLEX", cplex("dettimelimit", 0)),
    ],
    ids=str,
)
def test_a_limit_before_any_solution_is_no_proof_of_infeasibility(solver, options):
    rng, x = np.random.default_rng(0), cp.Variable(30, boolean=True)
    A, known = rng.integers(0, 100, (3, 30)), rng.integers(0, 2, 30)
    cost = rx.Uncertain(rx.Box(np.ones(30), 2)) @ x
    solve(problem := cp.Problem(cp.Minimize(cost), [A @ x == A @ known]), solver, **options)
    assert problem.status == "user_limit"


def mixing(seed=0):
    weight, x = np.random.default_rng(seed).uniform(2, 9, (2, 12)), cp.Variable(12, bounds=[0, 1])
    use = rx.Uncertain(rx.Symmetric(weight[0], 0.3 * weight[0], radius=1.5))
    return cp.Problem(cp.Maximize(1e6 * weight[1] @ x), [use @ x <= weight[0].sum() / 2])


@pytest.mark.parametrize(
    ("solver", "options"),
    [
        ("GUROBI", {"BarIterLimit": 1}),
        ("CPLEX", cplex("barrier.limits.iteration", 1)),
        ("CLARABEL", {"max_iter": np.int64(2)}),
    ],
)
def test_a_limit_on_iterations_is_a_limit(solver, options):
    solve(problem := mixing(), solver, **options)
    assert problem.status == "user_limit"


@pytest.mark.parametrize("solver", ["GUROBI", "CPLEX"])
def test_a_commercial_solver_gives_the_optimum_and_the_dual_over_a_ball(solver):
    for seed in range(4):
        wanted = rx.solve(problem := mixing(seed)), problem.constraints[0].dual_value
        found = solve(problem, solver), problem.constraints[0].dual_value
        assert problem.status == "optimal" and found == pytest.approx(wanted, rel=1e-4)


def test_highs_solves_a_quadratic_program_exactly_or_fails_but_does_not_go_round(monkeypatch):
    x = cp.Variable(2)
    problem = cp.Problem(
        cp.Minimize(cp.sum_squares(x - 5)), [rx.Uncertain(rx.Box([1, 1], 2)) @ x >= 1]
    )
    assert solve(problem, "HIGHS") == pytest.approx(0) and problem.status == "optimal"
    solve(problem, "HIGHS", qp_iteration_limit=0)
    assert problem.status == "user_limit"
    monkeypatch.setattr(named, "_CYCLING", 0)
    with pytest.raises(cp.SolverError, match="name another solver"):
        solve(problem, "HIGHS")


def test_clarabels_absolute_gap_is_in_the_users_units_and_loosens_no_row():
    best = rx.solve(problem := mixing())
    assert best - 1e5 < solve(problem, "CLARABEL", tol_gap_abs=1e5) <= best * (1 + 1e-8)
    assert problem.status == "optimal"
    assert Settings.read({"tol_gap_abs": 1e5}).tolerance == Settings().tolerance


def test_a_model_that_the_solver_does_not_take_is_reported_in_its_words():
    needs("GUROBI")
    gurobipy = pytest.importorskip("gurobipy")
    x = cp.Variable(2500)
    problem = cp.Problem(cp.Minimize(cp.sum(x)), [x >= 1])
    with gurobipy.Model() as probe:
        probe.addMVar(2500)
        try:
            probe.optimize()
        except gurobipy.GurobiError as error:
            with pytest.raises(cp.SolverError, match=re.escape(str(error))):
                solve(problem, "GUROBI")
        else:
            assert solve(problem, "GUROBI") == 2500


@pytest.mark.parametrize("method", ["auto", "cuts"])
@pytest.mark.parametrize("curved", [False, True])
@pytest.mark.parametrize(
    ("solver", "option", "name"),
    [
        (None, "write_model_file", "model.lp"),
        ("HIGHS", "write_model_file", "model.mps"),
        ("GUROBI", "save_file", "model.lp"),
        ("CPLEX", "cplex_filename", "model.lp"),
    ],
)
def test_a_model_file_is_the_users_model(solver, option, name, curved, method, tmp_path):
    use = rx.Uncertain(rx.Budget([2e5, 3e5, 4e5], 1e5, gamma=1.5))
    make, stock = cp.Variable(3, nonneg=True, name="make it"), cp.Variable((2, 2), name="max")
    goal = [4, 5, 7] @ make + 100 - (cp.sum_squares(make) if curved else 0)
    problem = cp.Problem(
        cp.Maximize(goal), [use @ make <= 12e5, stock == np.array([[1, 3], [2, 4]])]
    )
    value = solve(problem, solver, method, **{option: str(tmp_path / name)})
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.readModel(str(tmp_path / name))
    highs.run()
    highspy.Highs.resetGlobalScheduler(True)
    found = dict(zip(highs.getLp().col_names_, highs.getSolution().col_value, strict=True))
    assert highs.getObjectiveValue() == pytest.approx(value)
    assert found["make_it(2)"] == pytest.approx(make.value[2], abs=1e-4)
    assert found["_max(0)(1)"] == pytest.approx(stock.value[0, 1])


def test_a_model_file_that_cannot_be_written_is_refused_by_name(tmp_path):
    with pytest.raises(rx.UnsupportedError, match="write_model_file.*cones"):
        rx.solve(mixing(), write_model_file=tmp_path / "model.lp")
    with pytest.raises(rx.UnsupportedError, match="write_model_file.*folder"):
        rx.solve(packing(), write_model_file=tmp_path / "none" / "model.lp")


def test_highs_writes_its_log_and_a_solution_in_the_users_units(tmp_path, capfd):
    x, files = cp.Variable(), {"log_file": tmp_path / "log", "solution_file": tmp_path / "sol"}
    problem = cp.Problem(cp.Minimize(x), [x >= rx.Uncertain(rx.Box(1, 1234567))])
    solve(problem, "HIGHS", write_solution_to_file=True, **{k: str(v) for k, v in files.items()})
    assert "Optimal" in files["log_file"].read_text() and not capfd.readouterr().out
    assert "1234567" in files["solution_file"].read_text()


@pytest.mark.parametrize("switch", ["on", "true", np.True_])
def test_options_are_read_as_highs_reads_them(switch):
    relaxed = solve(packing(), "HIGHS", solve_relaxation=switch, time_limit="500")
    assert relaxed == pytest.approx(solve(packing(), "HIGHS", solve_relaxation=True))
    assert solve(packing(), "HIGHS", qcp=True, mip_rel_gap=0) == pytest.approx(1e3 * BEST)


def test_bisection_refuses_an_option_that_it_would_lose():
    x = cp.Variable(2, pos=True)
    ratio = cp.Problem(cp.Minimize(x[0] / x[1]), [x[0] >= rx.Uncertain(rx.Box(1, 2)), x[1] <= 4])
    with pytest.raises(rx.UnsupportedError, match="time_limit"):
        rx.solve(ratio, qcp=True, time_limit=100)
    assert rx.solve(ratio, qcp=True, low=0, high=1, solver="HIGHS") == pytest.approx(0.5, rel=1e-3)


def test_the_second_solve_of_pareto_leaves_the_model_file_alone(tmp_path):
    x = cp.Variable(2, bounds=[0, 1])
    cost = rx.Uncertain(rx.Box([1, 3], [5, 5])) @ x
    texts = []
    for pareto in False, True:
        problem = cp.Problem(cp.Minimize(cost), [cp.sum(x) >= 1])
        rx.solve(problem, pareto=pareto, write_model_file=tmp_path / "model.lp")
        texts.append((tmp_path / "model.lp").read_text())
    assert texts[0] == texts[1] and x.value == pytest.approx([1, 0], abs=1e-4)


def test_generated_recourse_refuses_what_needs_one_program(tmp_path):
    demand = rx.Uncertain(rx.Budget(np.ones(30), 0.5, gamma=9))
    sent = rx.Adjustable(30, demand, rule="exact")
    problem = cp.Problem(cp.Minimize(cp.sum(sent)), [sent >= demand])
    with pytest.raises(rx.UnsupportedError, match="write_model_file needs the whole model"):
        rx.solve(problem, write_model_file=tmp_path / "model.lp")


def test_a_refused_model_file_does_not_call_a_wasserstein_ball_polyhedral(tmp_path):
    demand = rx.Uncertain(rx.Wasserstein([2, 4], radius=1, support=rx.Box(0, 12)))
    sent, path = rx.Adjustable((), demand, rule="exact"), tmp_path / "model.lp"
    problem = cp.Problem(cp.Minimize(rx.expectation(sent)), [sent >= demand])
    with pytest.raises(rx.UnsupportedError, match="whole model.*finite list") as caught:
        rx.solve(problem, write_model_file=path)
    assert "polyhedral" not in str(caught.value)
    assert rx.solve(problem) == pytest.approx(4)
    assert rx.solve(problem, over=rx.Empirical([2, 4]), write_model_file=path) == pytest.approx(3)
    assert path.exists()


@pytest.mark.parametrize("method", ["auto", "cuts"])
@pytest.mark.parametrize("solver", [None, "HIGHS", "GUROBI", "CPLEX"])
def test_an_unbounded_integer_model_over_a_ball_is_unbounded(solver, method):
    z, n = rx.Uncertain(rx.Symmetric([2, 3], 1)), cp.Variable(2, integer=True)
    if solver == "HIGHS":  # it takes no cones, and cuts cannot prove that there is no bound
        with pytest.raises(rx.UnsupportedError, match="leave the solver open"):
            solve(cp.Problem(cp.Maximize(n[0]), [z @ n >= 1]), solver, method)
        return
    for rows, value in [
        ([], np.inf),
        ([4 * n[1] >= 1, 4 * n[1] <= 3], -np.inf),
        ([n[0] + n[1] <= 3e7, n[1] >= 0], 3e7),
    ]:
        assert solve(cp.Problem(cp.Maximize(n[0]), [z @ n >= 1, *rows]), solver, method) == value


def test_an_integer_model_that_grows_along_a_curve_is_not_called_optimal():
    x, n = cp.Variable(), cp.Variable(integer=True)
    problem = cp.Problem(cp.Maximize(x), [x**2 <= n])
    with pytest.warns(UserWarning, match="unbounded"):
        rx.solve(problem)
    assert rx.solve(cp.Problem(problem.objective, [x**2 <= n, n <= 100.5])) == pytest.approx(10)
