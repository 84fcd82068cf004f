"""Questions asked of a model and its solution."""
