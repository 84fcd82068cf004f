"""The ways to solve a model other than by its counterpart, one to a file."""
