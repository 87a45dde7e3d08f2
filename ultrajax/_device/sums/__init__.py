"""Sums over a tree.

Read `sweeps.py` first: the `segment_sum` up-sweep and the gather down-sweep, on the binary tree.
`product.py` puts them together as A x, `nodes.py` carries them to the caller's own nodes, and
`entries.py` looks up A[i, j]. `folds.py` has weighted sums, maxima and log-sums on a tree of any
arity, from the `segments.py` of the leaves and the sweeps of `inner.py`.
"""
