"""A cone program and its solvers: which one, at what scale, and whether to believe it."""
