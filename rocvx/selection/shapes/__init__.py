"""Choosing the shape of a set, on the training observations alone."""
