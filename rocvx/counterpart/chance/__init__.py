"""Chance constraints over ambiguity sets."""
