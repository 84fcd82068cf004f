"""Robust optimization for CVXPY. The public interface is the names in `__all__`."""

from rocvx import (
    examples,
    plotting,  # noqa: F401 (it gives the sets their `plot`)
)
from rocvx.counterpart.robust import robust
from rocvx.errors import DataError, RocvxError, SetError, UnsupportedError
from rocvx.expressions.adjustable import Adjustable
from rocvx.expressions.nominal import nominal
from rocvx.expressions.probability import probability
from rocvx.expressions.risk import cvar, expectation
from rocvx.expressions.uncertain import Uncertain
from rocvx.expressions.variable import Variable
from rocvx.fitting.fit import fit
from rocvx.inspection.diagnose import diagnose
from rocvx.inspection.evaluate import evaluate
from rocvx.inspection.flexibility import flexibility
from rocvx.inspection.report import report
from rocvx.inspection.sensitivity import sensitivity
from rocvx.inspection.worst_case import worst_case
from rocvx.selection.backtest import backtest
from rocvx.selection.compare import compare
from rocvx.selection.tune import tune
from rocvx.sets.ambiguity.divergence import Divergence
from rocvx.sets.ambiguity.mixture import Mixture
from rocvx.sets.ambiguity.moments import Moments
from rocvx.sets.ambiguity.sample import Empirical
from rocvx.sets.ambiguity.wasserstein import Wasserstein
from rocvx.sets.asymmetric import Asymmetric, Budget
from rocvx.sets.base import UncertaintySet
from rocvx.sets.box import Box
from rocvx.sets.convex import ConvexSet, Polyhedron
from rocvx.sets.norms import BudgetNorm, DNorm
from rocvx.sets.scenarios import Scenarios
from rocvx.sets.symmetric import Ellipsoid, Symmetric
from rocvx.solving.solve import solve
from rocvx.storage.file import load, save

__version__ = "0.3.0"

__all__ = [
    "Adjustable",
    "Asymmetric",
    "Box",
    "Budget",
    "BudgetNorm",
    "ConvexSet",
    "DNorm",
    "DataError",
    "Divergence",
    "Ellipsoid",
    "Empirical",
    "Mixture",
    "Moments",
    "Polyhedron",
    "RocvxError",
    "Scenarios",
    "SetError",
    "Symmetric",
    "Uncertain",
    "UncertaintySet",
    "UnsupportedError",
    "Variable",
    "Wasserstein",
    "backtest",
    "compare",
    "cvar",
    "diagnose",
    "evaluate",
    "examples",
    "expectation",
    "fit",
    "flexibility",
    "load",
    "nominal",
    "probability",
    "report",
    "robust",
    "save",
    "sensitivity",
    "solve",
    "tune",
    "worst_case",
]
