"""Speed benchmarks and the risk study. Not part of the installed package."""
