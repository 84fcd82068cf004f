"""Sets given by constraints: their presolve, units, dual, and the solves that search them."""
