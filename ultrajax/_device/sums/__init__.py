"""Sums over a tree.

Read `sweeps.py` first: the `segment_sum` up-sweep and the gather down-sweep, on the binary tree.
`product.py` puts them together as A x, `nodes.py` carries them to the caller's own nodes, and
`entries.py` looks up A[i, j].
"""
