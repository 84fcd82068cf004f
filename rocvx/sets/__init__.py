"""Uncertainty sets. They know nothing of constraints."""
