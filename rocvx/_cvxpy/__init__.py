"""Everything that leans on CVXPY beyond its documented interface.

`private.py` imports and tries each undocumented name, and `tests/test_cvxpy_bridge.py` pins them.
"""
