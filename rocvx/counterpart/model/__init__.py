"""A user's constraints and problems, read together with their sets."""
