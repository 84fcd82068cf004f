"""The leaves that users add to a CVXPY model."""
