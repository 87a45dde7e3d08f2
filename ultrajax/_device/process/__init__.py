"""A Gaussian given edge by edge: z(u) = T z(parent) + s + N(0, Q), with k values a node.

Arrays here lead with two matrix axes, as `(k, k, n_nodes)`, and a vector is `(k, 1, n_nodes)`.
"""
