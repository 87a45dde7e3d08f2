"""Sums over a tree.

Read `product.py` first: A x, as a `segment_sum` up the binary tree and a gather down it.
`routes.py` chooses what to run it on, and `entries.py` looks up A[i, j]. `sweeps.py` has each pass
alone, and `nodes.py` carries values between that tree and the caller's. `folds.py` has sums, maxima
and log-sums on the caller's tree, from `segments.py` for the leaves and `inner.py` for the rest.
"""
