"""Reading a solution: its risk, its slack, its worst case, or why there is none."""
