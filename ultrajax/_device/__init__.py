"""The mathematics, in pure JAX. Start with `sums/`, on which the other three folders build.

`linalg.py` chooses between `factorisation/` and `pivoted/`. `learning.py` has the losses and the
filter. `contraction.py` and `guards.py` serve them all.
"""
