"""Choosing a set from data, by the decisions that it leads to."""
