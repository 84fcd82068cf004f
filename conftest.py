"""Settings that the tests, the docstrings' examples and the notebooks' kernels all need."""

import gc
import os

# CVXPY prefers Gurobi and CPLEX where they are installed, and their free wheels limit the size.
os.environ["CVXPY_DEFAULT_TO_COMMERCIAL_SOLVERS"] = "0"

# The tests run side by side on small models, where further threads only get in each other's way.
for name in "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "RAYON_NUM_THREADS":
    os.environ.setdefault(name, "1")

gc.set_threshold(50_000)  # small models make many short-lived objects


def pytest_collection_modifyitems(items):
    """The longest tests go first, so that no worker is left alone with one at the end."""
    items.sort(key=lambda item: item.path.name not in ("test_docs.py", "test_package.py"))


def pytest_collection_finish():
    gc.freeze()  # or each full garbage collection would walk the libraries and thousands of tests
