"""A Gaussian given edge by edge: z(u) = T z(parent) + s + N(0, Q), with k values a node.

`routes.py` is the way in. It sends the scalar case to `brownian.py`. For any other, read
`observations.py`, `elimination.py`, `posterior.py` and `density.py`. They send the `maps.py`
through the tree by `passes.py`, and `soundness.py` says when to trust the result.

Arrays here lead with two matrix axes, as `(k, k, n_nodes)`, and a vector is `(k, 1, n_nodes)`.
"""
