"""A Gaussian given edge by edge: z(u) = T z(parent) + s + N(0, Q), with k values a node.

It needs precisions in place of variances, since T may be zero and a row may observe one trait of
several. It runs in float64, since beside one row with almost no noise, float32 loses all others.

`routes.py` is the way in. It sends the scalar case to `brownian.py`. For any other, read
`observations.py`, `elimination.py`, `posterior.py` and `density.py`. They send the `maps.py`
through the tree by `passes.py`, and `soundness.py` says when to trust the result.

1. A Kalman update combines each node's own edge with its k most precise independent observations.
   It inverts no noise, so that may be zero.
2. A pass up sends J + Aᵀ X (I + C X)⁻¹ A to the parent, where X sums what the children sent. These
   maps compose, as in Särkkä and García-Fernández's parallel Kalman filter (arXiv:1905.13002).
3. Two linear passes give the posterior mean. They run three times, each on the deviations from the
   last result, so the quadratic form is a sum of squared residuals, in which nothing cancels.
4. For the gradient, a pass down gives each node's variance from the data outside its subtree.
   Every derivative is local once that is known.
5. One more pass up bounds the rounding error of each precision. A large one makes the result NaN.

Arrays here lead with two matrix axes, as `(k, k, n_nodes)`, and a vector is `(k, 1, n_nodes)`.
"""
