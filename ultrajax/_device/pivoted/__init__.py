"""Elimination with pivoting, for the matrices that `factorisation/` cannot take.

Read `equations.py`, which has the walk and the derivatives. `fronts.py` is its contracted form.
"""
