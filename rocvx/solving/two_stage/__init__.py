"""Exact recourse in two stages, by a master problem and a search for the scenarios that it lacks.

`stage` reads the second stage from the model, and `recourse` solves it scenario by scenario.
`generation` alternates between the master, in `relaxation`, and one of three adversaries:
`scenarios` for finite sets, `polytopes` for polyhedral ones and `transport` for a Wasserstein ball.
The last two search locally, and leave the last word to `proofs`. `response` answers `.at`.
"""
