"""Gaussians on a tree: shapes, dtypes and messages.

`normal.py`, `posterior.py` and `regression.py` take an operator as the covariance. `process.py`
takes a model edge by edge.
"""
