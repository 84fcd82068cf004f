"""Every atom and constraint of CVXPY's is exact or refused when it holds an `Uncertain`."""

import importlib
import inspect
import pkgutil

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.atoms.affine import wraps
from cvxpy.transforms.partial_optimize import partial_optimize
from scipy.optimize import minimize

import rocvx as rx

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")

# What to write to get each class. v is a vector of two entries and M a positive definite matrix,
# both affine in the uncertainty and in the variables; z is the Uncertain, and x the variable.
ATOMS = {
    "AddExpression NegExpression Promote index": "(1 - v)[0]",
    "MulExpression multiply DivExpression": "multiply(z, x) @ [1, -2] / 3",
    "special_index broadcast_to": "broadcast_to(v, (3, 2))[[0, 2], [1, 1]]",
    "Hstack Vstack Concatenate": "concatenate([vstack([v, -2 * v]), vstack([hstack([v[1], 1])])])",
    "reshape transpose Sum": "sum(reshape(M.T, (1, 4), order='F'), axis=0)[1]",
    "conj real imag": "real(conj(v)) + imag(v)",
    "conv": "conv([1, -2], v)",
    "convolve": "convolve([1, -2], v)",
    "kron": "kron(np.ones((2, 1)), M)",
    "cumsum": "cumsum(v)",
    "cumprod": "cumprod(v)",
    "cummax": "cummax(v)",
    "diag_vec diag_mat Trace trace upper_tri": "trace(diag(v)) + diag(M)[1] - upper_tri(M)",
    "Wrap nonneg_wrap nonpos_wrap": "abs(wraps.nonneg_wrap(v)) + abs(wraps.nonpos_wrap(-v))",
    "psd_wrap nsd_wrap": "wraps.psd_wrap(M) - wraps.nsd_wrap(-M)",
    "symmetric_wrap hermitian_wrap": "wraps.symmetric_wrap(M) + wraps.hermitian_wrap(M)",
    "skew_symmetric_wrap": "wraps.skew_symmetric_wrap(M - M.T)",
    "sum_largest": "sum_largest(hstack([v, 3 - v]), 2)",
    "GeoMean GeoMeanApprox geo_mean": "geo_mean(v)",
    "Pnorm PnormApprox": "pnorm(v, 3)",
    "Power PowerApprox power": "power(v, 1.5)",
    "Prod": "prod(v)",
    "norm_inf": "norm_inf(v - 2)",
    "norm1": "norm1(v - 2)",
    "abs": "abs(v - 2)",
    "maximum": "maximum(v, 2)",
    "minimum": "minimum(v, 2)",
    "huber": "huber(v - 2, 0.3)",
    "quad_over_lin": "quad_over_lin(v, z[0])",
    "QuadForm": "quad_form(v, np.array([[2, 1], [1, 2]]))",
    "MatrixFrac": "matrix_frac(v, M)",
    "dotsort": "dotsort(v, [1, -2])",
    "dist_ratio": "dist_ratio(v, np.array([2.0, 2.0]), np.array([9.0, 9.0]))",
    "one_minus_pos": "one_minus_pos(v / 9)",
    "eye_minus_inv": "eye_minus_inv(M / 20)",
    "gen_lambda_max": "gen_lambda_max(M, np.eye(2))",
    "lambda_sum_largest": "lambda_sum_largest(M, 1)",
    "quantum_rel_entr": "quantum_rel_entr(wraps.hermitian_wrap(M), np.eye(2))",
    "atanh": "nlp.atanh(v / 9)",
    **{name: f"{name}(v, 2)" for name in ("kl_div", "rel_entr")},
    **{
        name: f"nlp.{name}(v)" for name in ["sin", "cos", "tan", "sinh", "tanh", "asinh", "normcdf"]
    },
    **{
        name: f"{name}(v)"
        for name in [
            "max",
            "min",
            "log_sum_exp",
            "entr",
            "exp",
            "log",
            "log1p",
            "logistic",
            "xexp",
            "ceil",
            "floor",
            "sign",
        ]
    },
    **{name: f"{name}(M)" for name in ["lambda_max", "log_det", "normNuc", "sigma_max", "tr_inv"]},
    **{name: f"{name}(M)" for name in ("condition_number", "pf_eigenvalue")},
    "von_neumann_entr": "von_neumann_entr(wraps.hermitian_wrap(M))",
    "length": "length(v)",
    "SuppFuncAtom": "suppfunc(y, [abs(y) <= 1])(v)",
}
# These hold an Uncertain outside their arguments, or take only booleans.
HIDING = {
    "perspective": "perspective(square(x[0]) + z[0], Variable(nonneg=True))",
    "indicator": "transforms.indicator([x >= z])",
    "PartialProblem": "partial_optimize(Problem(Minimize(y[0]), [y >= z + x]), [y])",
    "Variable": "Variable(bounds=[0, z[0]])",
    "huber": "huber(x, scalar)",
    "Power": "power(x, scalar)",
}
NO_UNCERTAIN_ARGUMENT = "Constant Parameter CallbackParam Not And Or Xor gmatmul"
BASES = (
    "Elementwise LogicExpression _NaryLogicExpression "
    "SymbolicQuadForm SvecPSD"  # made only while CVXPY rewrites a problem
)
CONSTRAINTS = {
    "Inequality": ("z[0] <= t", 2),
    "NonPos": ("NonPos(z[0] - t)", 2),
    "NonNeg": ("NonNeg(t - z[0])", 2),
    "Equality": ("z[0] * y[0] + t == 3", 3),
    "Zero": ("Zero(z[0] * y[0] + t - 3)", 3),
    "SOC": ("SOC(t, z)", 8**0.5),
    "PSD": ("bmat([[t, 2 * z[0]], [0, z[1]]]) >> 0", 4),
}
# With what to write instead, and the least t.
OTHER_CONES = {
    "ExpCone": ("ExpCone(z[0], 1, t)", "z[0] + rel_entr(1, t) <= 0", np.exp(2)),
    "PowCone3D PowCone3DApprox": (
        "PowCone3D(t, 1, z[0], 0.5)",
        "abs(z[0]) <= geo_mean(hstack([t, 1]), [0.5, 0.5])",
        4,
    ),
    "PowConeND": ("PowConeND(hstack([t, 1]), z[0], np.array([0.5, 0.5]))", None, None),
    "RelEntrConeQuad": ("RelEntrConeQuad(z[0], t, t, 3, 3)", None, None),
    "OpRelEntrConeQuad": ("OpRelEntrConeQuad(diag(z), diag(y), diag(x), 3, 3)", None, None),
    "FiniteSet": ("FiniteSet(z[0] + t, [1, 2])", None, None),
}
CORNERS = np.array([[1, 1], [2, 1.2], [1.3, 2]])
# Each set, with a map from the unit square onto it.
SETS = {
    "box": (rx.Box([1, 1], [2, 2]), lambda a, b: [1 + a, 1 + b]),
    "triangle": (rx.Scenarios(CORNERS), lambda a, b: [1 - a, a * b, a - a * b] @ CORNERS),
    "disc": (
        rx.Symmetric([1.5, 1.5], 0.5),
        lambda a, b: 1.5 + a / 2 * np.array([np.cos(7 * b), np.sin(7 * b)]),
    ),
}


def namespace(z_set):
    z, x, y = rx.Uncertain(z_set, "z"), cp.Variable(2, name="x"), cp.Variable(2, name="y")
    v = np.array([[1, 0.2], [-0.3, 1]]) @ z + x
    M = cp.bmat([[2 + v[0], v[1] / 2], [v[1] / 2, 3]])
    mine = {"z": z, "x": x, "y": y, "v": v, "M": M, "t": cp.Variable(name="t")}
    mine["scalar"] = rx.Uncertain(rx.Box(2, 3), "z")
    mine["scalar"].attributes["nonneg"], mine["scalar"].value = True, 2.0
    tools = {"np": np, "wraps": wraps, "partial_optimize": partial_optimize}
    return {**vars(cp.constraints), **vars(cp.atoms), **vars(cp), **tools, **mine}


def build(text, names):
    try:
        return eval(text, names)
    except (NameError, AttributeError, ValueError):
        if cp.__version__ >= "1.9":
            raise
        pytest.skip("this version of CVXPY lacks it")


def subclasses(base):
    return {kind for child in base.__subclasses__() for kind in (child, *subclasses(child))}


def test_cvxpy_has_no_atom_or_constraint_that_we_do_not_know():
    for module in pkgutil.walk_packages(cp.__path__, "cvxpy."):
        if module.name.split(".")[1] in ("atoms", "constraints", "expressions", "transforms"):
            importlib.import_module(module.name)
    tables = [*ATOMS, *HIDING, *CONSTRAINTS, *OTHER_CONES, NO_UNCERTAIN_ARGUMENT, BASES]
    theirs = {
        kind.__name__
        for kind in subclasses(cp.Expression) | subclasses(cp.Constraint)
        if kind.__module__.startswith("cvxpy.") and not inspect.isabstract(kind)
    }
    assert theirs - set(" ".join(tables).split()) == set()


def largest(expression, z, onto):
    def loss(place):
        z.value = onto(*place)
        return -float(expression.value)

    grid = [(a, b) for a in (0, 0.5, 1) for b in np.linspace(0, 1, 9)]
    starts = sorted(grid, key=loss)[:2]
    options = {"method": "Nelder-Mead", "bounds": [(0, 1)] * 2, "tol": 1e-5}
    simplices = [
        [s, np.abs(np.subtract(s, [0.2, 0])), np.abs(np.subtract(s, [0, 0.1]))] for s in starts
    ]
    found = [minimize(loss, s[0], options={"initial_simplex": s}, **options).fun for s in simplices]
    return -min(found)


@pytest.mark.parametrize("where", SETS)
@pytest.mark.parametrize("text", ATOMS.values(), ids=[key.split()[0] for key in ATOMS])
def test_an_atom_is_exact_or_refused(text, where):
    if "quantum" in text and cp.__version__ < "1.8":
        pytest.skip("CVXPY's own value of this atom, which is the reference, was wrong")
    z_set, onto = SETS[where]
    names = namespace(z_set)
    term, x, t = cp.sum(build(text, names)), names["x"], names["t"]
    for side in term, -term:
        try:
            value = rx.solve(cp.Problem(cp.Minimize(t), [side <= t, x == [0.3, 0.6]]))
        except rx.UnsupportedError:
            assert not term.is_affine()
        else:
            assert value == pytest.approx(largest(side, names["z"], onto), rel=2e-4, abs=2e-4)
            names["z"].value = None


@pytest.mark.parametrize("text", HIDING.values(), ids=list(HIDING))
def test_an_uncertain_outside_the_arguments_is_refused(text):
    names = namespace(SETS["box"][0])
    names["z"].value = [1, 1]  # a value must not make it pass for a Parameter
    problem = cp.Problem(cp.Minimize(cp.sum(build(text, names))))
    for call in rx.solve, rx.robust:
        with pytest.raises(rx.UnsupportedError, match="`z`"):
            call(problem)


@pytest.mark.parametrize("text, least", CONSTRAINTS.values(), ids=list(CONSTRAINTS))
def test_a_constraint_holds_all_over_the_set(text, least):
    names = namespace(SETS["box"][0])
    problem = cp.Problem(cp.Minimize(names["t"]), [build(text, names)])
    assert rx.robust(problem).solve(solver="CLARABEL") == pytest.approx(least, rel=1e-6)
    assert rx.solve(problem) == pytest.approx(least, rel=1e-6)
    assert rx.report(problem).worst_case_slack.min() == pytest.approx(0, abs=1e-6)
    assert rx.evaluate(problem, [[1.5, 1.5], [2, 1], [1.1, 2]]).violation == 0


@pytest.mark.parametrize("text, advised, least", OTHER_CONES.values(), ids=list(OTHER_CONES))
def test_another_cone_is_refused_with_advice_that_works(text, advised, least):
    names = namespace(SETS["box"][0])
    with pytest.raises(rx.UnsupportedError, match="has uncertainty in it"):
        rx.robust(build(text, names))
    if advised:
        problem = cp.Problem(cp.Minimize(names["t"]), [build(advised, names)])
        assert rx.solve(problem) == pytest.approx(least, rel=1e-6)
