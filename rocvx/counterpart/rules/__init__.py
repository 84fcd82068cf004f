"""Rows that hold a split, an exact or a by-event rule, restated as rows that hold none."""
