"""The factorisation along the tree, for definite matrices and branches of one sign.

Read `variances.py`, its one recurrence that is not linear, and then `elimination.py`, which makes
pivots and contrasts of it. `density.py` and `conditioning.py` are the Gaussian built on those.
"""
