"""From a CVXPY expression to its bi-affine form. Knows nothing of sets."""
