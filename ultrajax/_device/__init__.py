"""The mathematics, in pure JAX. Start with `sums/`, on which the other three folders build.

`linalg.py` chooses between `factorisation/` and `pivoted/`. `contraction.py` and `guards.py`
serve them all.
"""
