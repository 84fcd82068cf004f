"""Sets of probability distributions. Each also stands for its support."""
