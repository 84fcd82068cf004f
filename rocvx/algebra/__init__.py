"""Sparse linear algebra over CVXPY expressions, shared by the parser and the sets."""
