"""Robust optimization for CVXPY. The public interface is the names in `__all__`."""

from rocvx import examples
from rocvx.analysis.compare import compare
from rocvx.analysis.diagnose import diagnose
from rocvx.analysis.evaluate import evaluate
from rocvx.analysis.report import report, worst_case
from rocvx.analysis.tune import tune
from rocvx.counterpart.robust import robust
from rocvx.data.fit import fit
from rocvx.errors import DataError, RocvxError, SetError, UnsupportedError
from rocvx.expressions.adjustable import Adjustable
from rocvx.expressions.uncertain import Uncertain
from rocvx.norms.budgeted import BudgetNorm, DNorm
from rocvx.sets.asymmetric import Asymmetric
from rocvx.sets.box import Box
from rocvx.sets.budget import Budget
from rocvx.sets.convex import ConvexSet
from rocvx.sets.ellipsoid import Ellipsoid
from rocvx.sets.polyhedron import Polyhedron
from rocvx.sets.scenarios import Scenarios
from rocvx.sets.symmetric import Symmetric
from rocvx.solving.solve import solve

__version__ = "0.1.0"

__all__ = [
    "Adjustable",
    "Asymmetric",
    "Box",
    "Budget",
    "BudgetNorm",
    "ConvexSet",
    "DNorm",
    "DataError",
    "Ellipsoid",
    "Polyhedron",
    "RocvxError",
    "Scenarios",
    "SetError",
    "Symmetric",
    "Uncertain",
    "UnsupportedError",
    "compare",
    "diagnose",
    "evaluate",
    "examples",
    "fit",
    "report",
    "robust",
    "solve",
    "tune",
    "worst_case",
]
