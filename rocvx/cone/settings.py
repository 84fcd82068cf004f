"""What the user asked of a solve: the solver, its options, and the time that is left."""

from __future__ import annotations

import math
import time
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from numbers import Integral
from typing import Any

from rocvx._cvxpy.solver import interface_name
from rocvx.cone import options as known
from rocvx.cone.options import ABSOLUTE_GAP, GAP, MODEL_FILE, TIME, dialect_of, key
from rocvx.cone.program import ConeProgram
from rocvx.errors import UnsupportedError

ROW_TOLERANCE = 1e-6
"""By how much a row may be broken, against the sum of the sizes of its terms."""

GROSS_ERROR = 1e-2
"""Beyond this error, measured likewise, a point is no solution at all."""

INTEGER_GAP = 1e-8
"""How far from its proved bound branch and bound may stop, against the objective."""

_TOLERANCE_MARGIN = 10  # a solver measures its error against norms, and we against single rows
_LOOSEST = 0.1  # no option can make the check overlook more than this
_MOMENT = 1e-4  # seconds added to what is left, as several solvers read zero as no limit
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
        The solver's options as `sort_options` gives them, without the time limit.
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
    warm : bool
        Whether a linear program may start from the basis of the one before. Where several points
        are optimal, which is found then depends on the earlier solves.
    n_jobs : int or None
        The workers for a second stage's scenarios, as joblib counts them.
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
    warm: bool = False
    n_jobs: int | None = None

    @staticmethod
    def read(options: Mapping[str, Any] | Settings) -> Settings:
        """Sort the keywords of `cp.Problem.solve`, and start the clock. Settings pass unchanged."""
        if isinstance(options, Settings):
            return options
        given = dict(options)
        if (path := given.pop("solver_path", None)) is not None:
            limits = known.sort_options(None, given)
            entries = tuple(Settings.read(given | entry) for entry in _entries(path, given))
            seconds = limits.get(TIME, math.inf)
            return replace(entries[0], path=entries, seconds=seconds, deadline=math.inf).restarted()
        solver, verbose = given.pop("solver", None), given.pop("verbose", False)
        solver = solver.upper() if isinstance(solver, str) else solver
        verbose = given.pop("solver_verbose", verbose)
        for name in "warm_start", "bibtex":  # a solve starts cold, so its order never matters
            given.pop(name, None)
        cvxpy = {name: given.pop(name) for name in _FOR_CVXPY if name in given}
        cvxpy |= {name: True for name in _OTHER_GRAMMARS if given.pop(name, False)}
        for_solver = known.sort_options(solver, given) if given or solver == "GUROBI" else {}
        seconds = for_solver.pop(TIME, math.inf)
        if solver is None and _is_on(for_solver.get("solve_relaxation")):
            solver = "HIGHS"  # its option, though the relaxed model would go to another solver
        return Settings(solver, for_solver, cvxpy, bool(verbose), seconds=seconds).restarted()

    def aside(self, with_gaps: bool = False) -> Settings:
        """The same solver and deadline, for a program whose objective is not the user's.

        The user's cut-offs, targets and files would be wrong for it. So would the gaps, unless it
        is `with_gaps`: an objective in the same units, that need not be met exactly either.
        """
        wrong = known.WHOLE_MODEL | (set() if with_gaps else known.DISTANCES | {key(GAP)})
        kept = {name: value for name, value in self.options.items() if key(name) not in wrong}
        return replace(self, options=kept, path=tuple(e.aside(with_gaps) for e in self.path))

    def with_workers(self, n_jobs: int | None) -> Settings:
        if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
            raise UnsupportedError(f"n_jobs must be a whole number other than 0; got {n_jobs!r}.")
        return replace(self, n_jobs=n_jobs, path=tuple(e.with_workers(n_jobs) for e in self.path))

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
        asked = _is_on(self.options.get("solve_relaxation"))
        return asked and interface_name(self.solver) == "HIGHS"

    @property
    def has_own_options(self) -> bool:
        """Whether some option is in the words of one solver, so that no other can be asked."""
        return bool(self.options.keys() - {GAP, ABSOLUTE_GAP, MODEL_FILE})

    @property
    def allows_highs(self) -> bool:
        """Whether an LP may go to HiGHS. Options that come without a solver are Clarabel's."""
        return self.solver == "HIGHS" or (self.solver is None and not self.has_own_options)

    @property
    def whole_model_options(self) -> list[Any]:
        """The options that need the whole model in one program: files, cut-offs and targets."""
        return [name for name in self.options if key(name) in known.WHOLE_MODEL]

    @property
    def is_scaled(self) -> bool:
        """Whether the solver may be given other units. Options that are unknown may have some."""
        if self.solver is not None and dialect_of(self.solver) is None:
            return not self.has_own_options
        return not any(key(name) in known.FILES for name in self.options)

    @property
    def tolerance(self) -> float:
        """`ROW_TOLERANCE`, or what suits a less exact solver that the user asked for."""
        if self.solver is None and not self.options:
            return ROW_TOLERANCE
        given = [float(v) for name, v in self.options.items() if key(name) in known.TOLERANCES]
        asked = min(_TOLERANCE_MARGIN * max(given, default=0.0), _LOOSEST)
        dialect = dialect_of(self.solver)
        return max(ROW_TOLERANCE, asked, dialect.tolerance if dialect else 0.0)

    def allowed_gap(self, program: ConeProgram) -> float:
        """The absolute gap that the user allows an interior-point method, in scaled units."""
        given = self.options.get("tol_gap_abs", self.options.get("abstol", 0.0))
        return _TOLERANCE_MARGIN * given / abs(program.unit)

    def cutoff(self, program: ConeProgram) -> float:
        """The value of the program's objective above which the solver was told not to look."""
        options = known.in_units_of(program, self.options)
        given = [v for k, v in options.items() if key(k) in known.CUTOFFS and "lower" not in key(k)]
        return min(given, default=math.inf)

    def options_for(self, solver: Any, program: ConeProgram) -> dict[Any, Any]:
        """The options in the solver's words and the program's units, with the time that is left."""
        options = self.general_options(program.is_mixed_integer)
        if not options:
            return options
        if dialect_of(solver):
            options.pop(MODEL_FILE, None)  # it was written before the program was rescaled
            options = known.in_units_of(program, options)
        return known.in_words_of(solver, options)

    def general_options(self, has_integers: bool) -> dict[Any, Any]:
        """A copy of the options with the time that is left, and with gaps only for integers."""
        idle = () if has_integers else (GAP, ABSOLUTE_GAP)
        options = {name: value for name, value in self.options.items() if name not in idle}
        if math.isfinite(self.deadline):
            options[TIME] = self.remaining + _MOMENT
        return options


def _is_on(value: Any) -> bool:
    """A switch, in any of the ways that HiGHS reads one."""
    return str(value).lower() in ("true", "t", "on", "1")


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
