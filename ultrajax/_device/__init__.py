"""The mathematics, in pure JAX. Start with `sums/`, on which the other folders build.

`linalg.py` chooses between `factorisation/` and `pivoted/`, and `spectrum/` finds eigenpairs.
`process/` has the Gaussian processes, `classifier/` the losses, and `filtering.py` the tree filter.
`building/` makes trees, and `cutting.py` cuts them. `contraction.py` and `guards.py` serve all.
"""
