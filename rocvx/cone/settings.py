"""What the user asked of a solve: the solver, its options, and the time that is left."""

from __future__ import annotations

import math
import time
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from rocvx.errors import UnsupportedError

ROW_TOLERANCE = 1e-6
"""By how much a row may be broken, against the sum of the sizes of its terms."""

GROSS_ERROR = 1e-2
"""Beyond this error, measured likewise, a point is no solution at all."""

INTEGER_GAP = 1e-8
"""How far from its proved bound branch and bound may stop, against the objective."""

_FIRST_ORDER = {"SCS": 1e-3, "OSQP": 1e-3, "PDLP": 1e-3, "COSMO": 1e-3, "PROXQP": 1e-3}
_TOLERANCE_NAMES = {
    *("eps", "eps_abs", "eps_rel", "tol_feas", "tol_gap_abs", "tol_gap_rel", "feastol"),
    *("primal_feasibility_tolerance", "mip_feasibility_tolerance", "numerics/feastol"),
    *("FeasibilityTol", "IntFeasTol"),
}
_TOLERANCE_MARGIN = 10  # a solver measures its error against norms, and we against single rows

# Where each solver takes its limit in seconds: a keyword, or a keyword within a dict of options.
_TIME_LIMITS: dict[str, tuple[str, ...]] = {
    "CLARABEL": ("time_limit",),
    "HIGHS": ("time_limit",),
    "OSQP": ("time_limit",),
    "SCIP": ("limits/time",),
    "SCS": ("time_limit_secs",),
    "SCIPY": ("scipy_options", "time_limit"),
    "GUROBI": ("TimeLimit",),
    "COPT": ("TimeLimit",),
    "MOSEK": ("mosek_params", "MSK_DPAR_OPTIMIZER_MAX_TIME"),
    "CPLEX": ("cplex_params", "timelimit"),
    "CBC": ("maximumSeconds",),
    "GLOP": ("time_limit_sec",),
    "PDLP": ("time_limit_sec",),
}
_TIME_NAMES = {path[-1].lower() for path in _TIME_LIMITS.values()}
_SAME_AS_KEYWORDS = ("highs_options", "scip_params")
_FOR_CVXPY = ("ignore_dpp", "enforce_dpp", "canon_backend", "use_quad_obj")
_OTHER_GRAMMARS = ("gp", "qcp", "nlp", "requires_grad")


@dataclass(frozen=True)
class Settings:
    """The options of one call, sorted. Every solver call within it shares the deadline.

    Attributes
    ----------
    solver : str, cvxpy solver or None
        The solver that the user named.
    options : dict
        The solver's own options, without any time limit.
    cvxpy : dict
        The options for CVXPY's compiler.
    path : tuple
        The entries of a `solver_path`, each with its own time limit. The other attributes are the
        first entry's, but for the time limit, which is that of the whole call.
    seconds, deadline : float
        The time limit, and when it runs out on `time.monotonic`'s clock.
    strict : bool
        Whether this is a second try, to be scaled afresh and solved to tighter tolerances.
    prefer : str or None
        For a linear program, where the user leaves it open: "simplex" or "ipm" for HiGHS's two
        algorithms, or "clarabel".
    """

    solver: Any = None
    options: dict[str, Any] = field(default_factory=dict)
    cvxpy: dict[str, Any] = field(default_factory=dict)
    verbose: bool = False
    path: tuple[Settings, ...] = ()
    seconds: float = math.inf
    deadline: float = math.inf
    strict: bool = False
    prefer: str | None = None

    @staticmethod
    def read(options: Mapping[str, Any] | Settings) -> Settings:
        """Sort the keywords of `cp.Problem.solve`, and start the clock. Settings pass unchanged."""
        if isinstance(options, Settings):
            return options
        given = dict(options)
        if (path := given.pop("solver_path", None)) is not None:
            seconds = _take_time_limit(given)
            entries = tuple(Settings.read(given | entry) for entry in _entries(path, given))
            return replace(entries[0], path=entries, seconds=seconds, deadline=math.inf).restarted()
        solver, verbose = given.pop("solver", None), given.pop("verbose", False)
        for name in _SAME_AS_KEYWORDS:  # HiGHS has an option of its own that is called solver
            given |= given.pop(name, None) or {}
        verbose = given.pop("solver_verbose", verbose)
        for name in "warm_start", "bibtex":  # a solve starts cold, so its order never matters
            given.pop(name, None)
        cvxpy = {name: given.pop(name) for name in _FOR_CVXPY if name in given}
        cvxpy |= {name: True for name in _OTHER_GRAMMARS if given.pop(name, False)}
        seconds = _take_time_limit(given)
        solver = solver.upper() if isinstance(solver, str) else solver
        if solver is None and given.get("solve_relaxation"):
            solver = "HIGHS"  # its option, though the relaxed model would go to another solver
        return Settings(solver, given, cvxpy, bool(verbose), seconds=seconds).restarted()

    def restarted(self) -> Settings:
        """The same, with the whole time limit ahead."""
        if math.isinf(self.seconds):
            return self
        return replace(self, deadline=time.monotonic() + self.seconds)

    def within(self, seconds: float) -> Settings:
        """The same, for a step that must not take longer than `seconds`."""
        return replace(self, deadline=min(self.deadline, time.monotonic() + seconds))

    @property
    def remaining(self) -> float:
        """The seconds that are left; infinite without a limit."""
        return max(self.deadline - time.monotonic(), 0.0)

    @property
    def expired(self) -> bool:
        """Whether the time is up."""
        return time.monotonic() >= self.deadline

    @property
    def is_conic(self) -> bool:
        """Whether CVXPY compiles the problem to one cone program, as it does unless told to."""
        return not self.cvxpy.keys() & _OTHER_GRAMMARS

    @property
    def relaxes(self) -> bool:
        """Whether the user asks HiGHS for the continuous relaxation of an integer model."""
        return self.solver == "HIGHS" and self.options.get("solve_relaxation") is True

    @property
    def tolerance(self) -> float:
        """`ROW_TOLERANCE`, or what suits a less exact solver that the user asked for."""
        given = [value for name, value in self.options.items() if name in _TOLERANCE_NAMES]
        asked = _TOLERANCE_MARGIN * max(given, default=0.0)
        return max(ROW_TOLERANCE, asked, _FIRST_ORDER.get(self.solver, 0.0))

    def options_for(self, solver: str) -> dict[str, Any]:
        """A copy of the solver's options, with the time that is left in that solver's spelling."""
        options = {k: dict(v) if isinstance(v, dict) else v for k, v in self.options.items()}
        if math.isfinite(self.deadline) and solver in _TIME_LIMITS:
            *holder, name = _TIME_LIMITS[solver]
            # Several solvers read zero as no limit.
            (options.setdefault(holder[0], {}) if holder else options)[name] = self.remaining + 1e-4
        return options


def _entries(path: Any, others: dict[str, Any]) -> list[dict[str, Any]]:
    if others.pop("solver", None) is not None:
        raise UnsupportedError("Give solver or solver_path, but not both.")
    given = path if type(path) is list else []
    entries: list[Any] = [(e, {}) if isinstance(e, str) else e for e in given]
    if not entries or not all(
        isinstance(e, tuple) and len(e) == 2 and isinstance(e[1], dict) for e in entries
    ):
        raise UnsupportedError(
            f"solver_path must be a list of solvers' names or (name, options) pairs; got {path!r}."
        )
    return [{"solver": name, **options} for name, options in entries]


def _take_time_limit(options: dict[str, Any]) -> float:
    """Remove every solver's spelling of a time limit from `options`, and give the shortest."""
    limits = [math.inf]
    for name, value in list(options.items()):
        if isinstance(value, dict):
            options[name] = dict(value)
            limits.append(_take_time_limit(options[name]))
        elif str(name).lower() in _TIME_NAMES:
            del options[name]
            if value is None or (name == "time_limit_secs" and value == 0):  # SCS's "no limit"
                continue
            if isinstance(value, str) or not value >= 0:
                raise UnsupportedError(f"{name} must be a number of seconds; got {value!r}.")
            limits.append(float(value))
    return min(limits)
