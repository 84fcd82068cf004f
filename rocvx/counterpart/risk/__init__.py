"""Rows with expectations and CVaRs in them, and their exact counterparts."""
