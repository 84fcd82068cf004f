"""One call to a solver: which one, at what scale, and whether to believe it."""
