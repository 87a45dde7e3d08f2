"""Eigenpairs of A v = λ M v for a diagonal M, in float64.

A - σM is an operator on the same tree, so it has the same factorisation: that is `pencil.py`.
`counting.py` finds the values from the signs of its pivots, `vectors.py` finds the vectors by
solving with it, and `derivatives.py` joins the two.
"""
