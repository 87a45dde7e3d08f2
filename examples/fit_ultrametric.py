"""Fit an ultrametric to the edge lengths of a graph, by gradient descent with Optax.

The parameters are edge weights, and the ultrametric is their minimax distance. Single
linkage is a layer of the jitted step: the tree changes every time, and compiles once.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy.spatial import KDTree

import ultrajax as uj


def neighbour_graph(n=500, k=8):
    points = np.random.default_rng(0).normal(size=(n, 2))
    lengths, neighbours = KDTree(points).query(points, k + 1)
    edges = np.column_stack([np.repeat(np.arange(n), k), neighbours[:, 1:].ravel()])
    return edges, jnp.asarray(lengths[:, 1:].ravel())


def main(n_steps=150):
    edges, lengths = neighbour_graph()
    optimiser = optax.adam(3e-3)
    traces = []

    def loss(weights):
        A = uj.from_graph((edges, weights))
        return jnp.mean((A[edges[:, 0], edges[:, 1]] - lengths) ** 2), A.tree.parents

    @jax.jit
    def step(weights, state):
        traces.append(None)  # Python runs this line only while compiling.
        (value, parents), gradient = jax.value_and_grad(loss, has_aux=True)(weights)
        updates, state = optimiser.update(gradient, state)
        return optax.apply_updates(weights, updates), state, value, parents

    weights, state, losses, trees = lengths, optimiser.init(lengths), [], set()
    for _ in range(n_steps):
        weights, state, value, parents = step(weights, state)
        losses.append(float(value))
        trees.add(np.asarray(parents).tobytes())

    print(f"mean squared error: {losses[0]:.5f} for single linkage, {losses[-1]:.5f} fitted")
    print(f"{n_steps} steps, {len(trees)} different trees, {len(traces)} compilation")
    return losses, len(trees), len(traces)


if __name__ == "__main__":
    main()
