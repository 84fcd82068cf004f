"""CVXPY's compiler and solver interfaces, each used without the other.

The tests in `tests/cone/` pin the behaviours that this relies on.
"""

from __future__ import annotations

import inspect
import operator
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cached_property
from types import SimpleNamespace
from typing import Any, NamedTuple, cast

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.constraints import Equality, Inequality

from rocvx._cvxpy.affine import AffineMap
from rocvx._cvxpy.nodes import rule_for
from rocvx._cvxpy.private import CLARABEL, Atom, SolverStats, relies_on
from rocvx._cvxpy.trees import children, postorder

__all__ = ["SolverStats"]

# CVXPY's counter of ids, and in some versions its test of DPP, are global.
_COMPILING = threading.RLock()
# In any other affine atom, such as a sum or a stack, each term of an argument appears once.
_KINDS = {
    "multiply": "entrywise",
    "mulexpression": "product",
    **dict.fromkeys(["index", "special_index", "promote", "broadcast_to", "kron"], "picks"),
    "addexpression": "picks",
}


class _AnyCones(CLARABEL):
    """Asks for Clarabel's format, with integers too. Bounds on variables become rows in it.

    A power cone of many bases becomes several of two, which more solvers take.
    """

    MIP_CAPABLE = True
    SUPPORTED_CONSTRAINTS = [c for c in CLARABEL.SUPPORTED_CONSTRAINTS if c is not cp.PowConeND]
    MI_SUPPORTED_CONSTRAINTS = SUPPORTED_CONSTRAINTS

    def name(self) -> str:
        # CVXPY wants a name of its own, but `perspective` looks it up, in capitals, among its own.
        return "Clarabel"


_TARGET = _AnyCones()


class Compilation:
    """A problem as: minimize ½xᵀPx + cᵀx + offset, with b − Ax in a product of cones.

    With `reuse`, and where the DPP rules allow, `data` follows the Parameters' values.
    """

    def __init__(self, problem: cp.Problem, reuse: bool, options: dict[str, Any]) -> None:
        options = dict(options)
        quadratic = {"use_quad_obj": options.pop("use_quad_obj", True)}
        self._problem, self._variables = problem, problem.variables()
        require_values(parameters := problem.parameters())
        self._parameters = parameters
        with _COMPILING, _fresh_leaves([*self._variables, *parameters]):
            if parameters and not options.get("enforce_dpp"):
                options.setdefault("ignore_dpp", not (reuse and problem.is_dpp()))
            if not problem._supports_cpp() or problem._max_ndim() > 2:
                options.setdefault("canon_backend", "SCIPY")  # CVXPY would warn, and then do so
            self._data, self._chain, self._inverse = problem.get_problem_data(
                _TARGET, solver_opts=quadratic, **options
            )
        self._program = self._data[cp.settings.PARAM_PROB]
        self.follows_parameters = not (parameters and options.get("ignore_dpp"))
        dims = self._data["dims"]
        self.cones = (
            dims.zero,
            dims.nonneg,
            tuple(dims.soc),
            tuple(dims.psd),
            dims.exp,
            tuple(dims.p3d),
        )
        x = self._program.x
        self.boolean, self.integer = np.zeros((2, x.size), dtype=bool)
        self.boolean[[index[0] for index in x.boolean_idx]] = True
        self.integer[[index[0] for index in x.integer_idx]] = True
        self.integer |= self.boolean

    def data(self) -> tuple[sp.csc_array | None, np.ndarray, float, sp.csc_array, np.ndarray]:
        """P, c, offset, A and b."""
        data, self._data = self._data, None
        if data is not None:
            offset = self._inverse[-1][cp.settings.OFFSET]
            return data.get("P"), data["c"], float(offset), data["A"], data["b"]
        require_values(self._parameters)
        for reduction in self._chain.reductions:
            if hasattr(reduction, "update_parameters"):
                reduction.update_parameters(self._problem)
        program = self._program
        values = np.ones(program.total_param_size + 1)
        for parameter in program.parameters:
            start = program.param_id_to_col[parameter.id]
            values[start : start + parameter.size] = np.ravel(parameter.value, order="F")
        cost, rows, curvature = self._maps
        c, (A, b) = cost @ values, rows.at(values)
        return curvature and curvature.at(values)[0], c[:-1], float(c[-1]), A, b

    @cached_property
    def _maps(self) -> tuple[sp.csr_array, _MatrixMap, _MatrixMap | None]:
        """CVXPY's own way to apply the Parameters would take longer than a small solve."""
        program, n = self._program, self._program.x.size
        cost = program.q if hasattr(program, "q") else program.c
        rows = _MatrixMap(program.A, program.constr_size, n, -1.0)
        return sp.csr_array(cost), rows, None if program.P is None else _MatrixMap(program.P, n, n)

    @cached_property
    def columns(self) -> dict[int, slice]:
        """By a variable's id, its entries of x: in column order, if it has as many as entries."""
        renamed: dict[int, Any] = getattr(self._chain, "compose_var_id_map", dict)()
        starts, by_id, columns = self._program.var_id_to_col, self._program.id_to_var, {}
        for variable in self._variables:
            key = renamed.get(variable.id, [variable.id])[0]
            if key in starts:
                columns[variable.id] = slice(starts[key], starts[key] + by_id[key].size)
        return columns

    def store(self, x: np.ndarray | None, z: np.ndarray | None) -> None:
        """Put a point in the variables and multipliers in the constraints, or clear them."""
        primal: dict[int, Any] = {}
        dual: dict[int, Any] = {}
        if x is not None or z is not None:
            raw = SimpleNamespace(
                status="PrimalInfeasible" if x is None else "Solved",
                x=x,
                z=np.zeros(self._program.constr_size) if z is None else z,
                obj_val=0.0,
                solve_time=0.0,
                iterations=0,
            )
            solution = self._chain.invert(raw, self._inverse)
            primal, dual = solution.primal_vars, {} if z is None else solution.dual_vars
        for variable in self._variables:
            variable.save_value(primal.get(variable.id))
        for constraint in self._problem.constraints:
            if dual and dual.get(constraint.id) is not None:
                constraint.save_dual_value(dual[constraint.id])
            else:
                for variable in constraint.dual_variables:
                    variable.save_value(None)

    def store_unrounded(self, x: np.ndarray) -> None:
        """After `store`, undo CVXPY's rounding of integer variables.

        It would spoil a relaxation's point, and the continuous entries of a partly whole matrix.
        """
        for variable in self._variables:
            where = self.columns.get(variable.id, slice(0))
            if self.integer[where].any() and len(x[where]) == variable.size:
                variable.save_value(x[where].reshape(variable.shape, order="F") + 0.0)


@relies_on("the attributes of ParamConeProg, and the reductions' maps of variables and Parameters")
def _compiles() -> bool:
    x, S = cp.Variable(2, nonneg=True), cp.Parameter((2, 2), symmetric=True, value=np.eye(2))
    compiled = Compilation(cp.Problem(cp.Minimize(S[0] @ x)), True, {})
    compiled.data()
    S.value = np.array([[2.0, 3.0], [3.0, 4.0]])
    return compiled.data()[1][compiled.columns[x.id]].tolist() == [2, 3]


class _MatrixMap:
    """From the Parameters' values to a matrix, and to one more column beside it.

    Each row of `tensor` gives one of their entries, in column order.
    """

    def __init__(self, tensor: sp.sparray, height: int, width: int, sign: float = 1.0) -> None:
        tensor = sp.coo_array(tensor)
        cells, entry = np.unique(tensor.row, return_inverse=True)
        column, row = np.divmod(cells, max(height, 1))
        starts = np.searchsorted(column, np.arange(width + 1))
        self._count, self._beside = starts[-1], row[starts[-1] :]
        weight = np.where(entry < self._count, sign, 1.0) * tensor.data
        self._map = sp.csr_array((weight, (entry, tensor.col)), (len(cells), tensor.shape[1]))
        self._shape = height, width
        self._pattern = row[: self._count].astype(np.int32), starts.astype(np.int32)
        self._latest: sp.csc_array | None = None  # to make it again is a tenth of a small solve

    def at(self, values: np.ndarray) -> tuple[sp.csc_array, np.ndarray]:
        entries, beside = self._map @ values, np.zeros(self._shape[0])
        beside[self._beside] = entries[self._count :]
        if self._latest is None or not np.array_equal(self._latest.data, entries[: self._count]):
            self._latest = sp.csc_array((entries[: self._count], *self._pattern), self._shape)
        return self._latest, beside


@contextmanager
def _fresh_leaves(leaves: list[cp.Expression]) -> Iterator[None]:
    """Compiling leaves each variable a note of its id. A deep copy keeps the note and changes the
    id, and CVXPY's compiler then aborts the interpreter. So no note is used, and none is left."""
    _drop_notes(leaves)
    try:
        yield
    finally:
        _drop_notes(leaves)


def _drop_notes(leaves: list[cp.Expression]) -> None:
    for leaf in leaves:
        for name in [name for name in vars(leaf) if name.endswith("_canonical_form")]:
            delattr(leaf, name)


def require_values(parameters: list[cp.Parameter]) -> None:
    """Raise CVXPY's own error for a Parameter without a value."""
    for parameter in parameters:
        if parameter._value is None and parameter.value is None:
            raise cp.error.ParameterError(
                f"The Parameter `{parameter.name()}` has no value. Give it one before solving."
            )


def interface_name(solver: Any) -> str:
    """A solver's name; for a solver object, that of the CVXPY interface that it derives from."""
    if solver is None or isinstance(solver, str):
        return solver or ""
    for kind in type(solver).__mro__:
        if (
            kind.__module__.startswith("cvxpy.")
            and not inspect.isabstract(kind)
            and "name" in vars(kind)
        ):
            return vars(kind)["name"](solver)
    return ""


class SolverCall:
    """`problem.solve` in two steps. A failure is a status, and nothing is warned of.

    Attributes
    ----------
    result : Any
        What CVXPY's interface got from the solver, or None after a failure.
    """

    def __init__(
        self, problem: cp.Problem, solver: Any, verbose: bool, options: dict[str, Any]
    ) -> None:
        self._problem, self.result = problem, cast(Any, None)
        with _COMPILING:
            data, self._chain, self._inverse = problem.get_problem_data(solver, solver_opts=options)
        with suppress(cp.SolverError):
            self.result = self._chain.solve_via_data(problem, data, False, verbose, options)

    def unpack(self) -> tuple[str, SolverStats]:
        """Put the point and the duals, if there are any, into the problem."""
        name = self._chain.solver.name()
        if self.result is None:
            return cp.SOLVER_ERROR, SolverStats(name)
        solution = self._chain.invert(self.result, self._inverse)
        if solution.status in cp.settings.SOLUTION_PRESENT and solution.primal_vars:
            self._problem.unpack(solution)
        return solution.status, SolverStats.from_dict(solution.attr, name)


class _Map(NamedTuple):
    """The nonzeros of an expression as an affine map, and the variable entries that they are of."""

    terms: float
    width: float


def compiled_size(problem: cp.Problem) -> tuple[float, float]:
    """About how many nonzeros the compiler holds at once, and how many rows and columns it makes.

    The entries of an expression are taken to be alike in their numbers of terms.
    """

    def unmapped(node: cp.Expression) -> list[cp.Expression]:
        return [part for part in children(node) if id(part) not in maps]

    maps: dict[int, _Map] = {}
    terms = largest = lines = 0.0
    for item in problem.objective, *problem.constraints:
        # The two sides of a row are broadcast only in its `expr`.
        roots = [item.expr] if isinstance(item, Inequality | Equality) else item.args
        for root in roots:
            for node in postorder(root, unmapped):
                parts = children(node)
                args = [maps[id(part)] for part in parts]
                if not parts:
                    lines += node.size * isinstance(node, cp.Variable)
                elif any(arg.width for arg in args) and not cast(Atom, node).is_atom_affine():
                    # It becomes a variable of its own, with rows that hold its arguments.
                    terms += node.size + sum(arg.terms for arg in args)
                    lines += node.size + max(part.size for part in parts)
                    args = []
                maps[id(node)] = mapped = _map(node, args)
                largest = max(largest, mapped.terms if mapped.width else 0.0)
        terms += sum(maps[id(root)].terms for root in roots)
        lines += max((root.size for root in roots), default=0)
    return max(terms, largest), lines


def _map(node: cp.Expression, args: list[_Map]) -> _Map:
    size = float(node.size)
    if not args and isinstance(node, cp.Constant):
        value = node.value
        return _Map(float(value.nnz if sp.issparse(value) else np.count_nonzero(value)), 0.0)
    if not args:
        return _Map(size, 0.0 if isinstance(node, cp.Parameter) else size)
    kind, parts = rule_for(node, _KINDS), children(node)
    each = [arg.terms / max(part.size, 1) for arg, part in zip(args, parts, strict=True)]
    if isinstance(node, AffineMap):
        terms = sum(map(operator.mul, node.counts, each))
    elif kind in ("entrywise", "product"):
        inner = parts[0].shape[-1] if kind == "product" and parts[0].ndim else 1
        terms = size * inner * each[0] * each[1]
    elif kind == "picks":
        terms = size * sum(each)
    else:
        terms = sum(arg.terms for arg in args)
    width = sum(arg.width for arg in args)
    return _Map(min(terms, size * (width + 1)), min(width, terms))
