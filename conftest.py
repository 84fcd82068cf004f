"""Settings that the tests, the docstrings' examples and the notebooks' kernels all need."""

import os

# CVXPY prefers Gurobi and CPLEX where they are installed, and their free wheels limit the size.
os.environ["CVXPY_DEFAULT_TO_COMMERCIAL_SOLVERS"] = "0"
