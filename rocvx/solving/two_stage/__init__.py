"""Exact recourse in two stages: the second stage, and the search for its worst scenario."""
