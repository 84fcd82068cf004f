"""The names that CVXPY does not document, and a trial of each.

A later CVXPY may drop one or change its meaning. Assigning to a dropped attribute, or overriding a
dropped method, fails in silence. So each is tried once, before the first counterpart is written.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache

import cvxpy as cp
import numpy as np

from rocvx.errors import RocvxError

TESTED = "1.9.4"

Trial = Callable[[], bool]
TRIALS: dict[str, Trial] = {}


class CvxpyVersionError(RocvxError, ImportError):
    """The installed CVXPY lacks something that rocvx relies on."""


@contextmanager
def _blaming(name: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        raise CvxpyVersionError(
            f"rocvx relies on {name}, which CVXPY {cp.__version__} has dropped or changed "
            f"({error!r}). Upgrade rocvx, or run: pip install cvxpy=={TESTED}"
        ) from error


with _blaming("a module of CVXPY's"):
    from cvxpy.atoms.affine.affine_atom import AffAtom as AffAtom
    from cvxpy.atoms.affine.binary_operators import MulExpression as MulExpression
    from cvxpy.atoms.affine.wraps import Wrap as Wrap
    from cvxpy.atoms.atom import Atom as Atom
    from cvxpy.atoms.elementwise.elementwise import Elementwise as Elementwise
    from cvxpy.lin_ops import lin_utils as lin_utils
    from cvxpy.lin_ops.lin_utils import ID_COUNTER as ID_COUNTER
    from cvxpy.problems.problem import SolverStats as SolverStats
    from cvxpy.reductions.solution import Solution as Solution
    from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import CLARABEL as CLARABEL
    from cvxpy.transforms import indicator as indicator
    from cvxpy.transforms.suppfunc import SuppFunc


def relies_on(name: str) -> Callable[[Trial], Trial]:
    """Register a quick function that returns whether `name` still does what rocvx needs."""

    def register(trial: Trial) -> Trial:
        TRIALS[name] = trial
        return trial

    return register


@cache
def require_known_cvxpy() -> None:
    """Run every trial. A failure is not cached, so it is raised at each call."""
    for name, trial in TRIALS.items():
        with _blaming(name):
            if not trial():
                raise RuntimeError("it no longer has its effect")


@relies_on("Leaf._value")
def _leaf_value() -> bool:
    x = cp.Variable()
    x._value = value = np.ones(())
    seen = x.value is value
    x.save_value(None)
    return seen and x._value is None


for _name in "status", "value", "solver_stats", "solution":

    @relies_on(f"Problem._{_name}")
    def _outcome(name: str = _name) -> bool:
        problem = cp.Problem(cp.Minimize(0))
        setattr(problem, f"_{name}", np.float64(7))
        return getattr(problem, name) == 7


@relies_on("Atom._value_impl")
def _inner_value() -> bool:
    class Seven(Wrap):
        def _value_impl(self) -> np.ndarray:
            return np.array(7.0)

    return (-Seven(cp.Variable())).value == -7


@relies_on("Problem._supports_cpp and Problem._max_ndim")
def _backend() -> bool:
    problem = cp.Problem(cp.Minimize(cp.Variable()))
    return problem._supports_cpp() and problem._max_ndim() == 0


@relies_on("the name under which a leaf keeps its canonical_form")
def _notes() -> bool:
    x = cp.Variable()
    form = x.canonical_form
    return all(name.endswith("_canonical_form") for name, kept in vars(x).items() if kept is form)


@relies_on("SuppFuncAtom._parent")
def _support_function() -> bool:
    x = cp.Variable(1)
    function = SuppFunc(x, [x <= 1])
    return function(cp.Variable(1))._parent is function


@relies_on("index._orig_key")
def _key() -> bool:
    return vars(cp.Variable(2)[1])["_orig_key"] == 1


@relies_on("the names of the atoms' classes")
def _class_names() -> bool:
    x = cp.Variable((2, 2))
    samples = {
        "AddExpression": x + x,
        "NegExpression": -x,
        "multiply": 2 * x,
        "MulExpression": np.eye(2) @ x,
        "DivExpression": x / 2,
        "index": x[0],
        "special_index": x[[0]],
        "transpose": x.T,
        "reshape": x.flatten("C"),
        "Sum": cp.sum(x),
        "Promote": cp.promote(cp.Variable(), (2,)),
        "power": cp.square(x),
        "maximum": cp.pos(x),
    }
    return all(
        name.lower() in (kind.__name__.lower() for kind in type(node).__mro__)
        for name, node in samples.items()
    )
