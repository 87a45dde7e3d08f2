"""Minimax spectral clustering from a neighbour graph, beside the ordinary kind.

The affinity of two points decays with the longest hop on the best path between them.
That matrix has no zeros to speak of, but it is ultrametric, and is never formed.
"""

import time

import numpy as np
from scipy.sparse import diags_array
from scipy.sparse.linalg import LinearOperator, eigsh
from sklearn.cluster import KMeans
from sklearn.datasets import load_digits, make_moons
from sklearn.metrics import adjusted_rand_score
from sklearn.neighbors import kneighbors_graph

import ultrajax as uj


def kmeans_on(vectors):
    directions = vectors / np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), 1e-30)
    return KMeans(vectors.shape[1], n_init=10, random_state=0).fit_predict(directions)


def minimax_clusters(graph, k):
    n = graph.shape[0]
    distances = uj.from_graph(graph, fill=2 * graph.data.max())
    bandwidth = np.quantile(distances.f[n:], 0.9)
    # The heavy tail keeps outliers from becoming clusters of their own.
    affinity = distances.with_f(1 / (1 + (distances.f / bandwidth) ** 4))
    scale = 1 / np.sqrt(np.asarray(affinity @ np.ones(n), float))
    normalised = LinearOperator((n, n), lambda x: scale * (affinity @ (scale * x)), dtype=float)
    return kmeans_on(eigsh(normalised, k, which="LA", tol=1e-5, v0=start(n))[1])


def ordinary_clusters(graph, k):
    adjacency = graph.copy()
    adjacency.data[:] = 0.5
    adjacency = adjacency + adjacency.T
    scale = diags_array(1 / np.sqrt(np.ravel(adjacency.sum(axis=1))))
    # The leading eigenvalues crowd at 1, so invert around it.
    normalised = (scale @ adjacency @ scale).tocsc()
    return kmeans_on(eigsh(normalised, k, sigma=1 + 1e-6, v0=start(graph.shape[0]))[1])


def start(n):
    return np.random.default_rng(0).normal(size=n)


def main():
    datasets = {
        "digits": load_digits(return_X_y=True),
        "100,000 moons": make_moons(100_000, noise=0.05, random_state=0),
    }
    scores = {}
    for name, (points, truth) in datasets.items():
        graph = kneighbors_graph(points, 10, mode="distance")
        for method, cluster in ("minimax", minimax_clusters), ("ordinary", ordinary_clusters):
            began = time.perf_counter()
            labels = cluster(graph, len(set(truth)))
            seconds = time.perf_counter() - began
            score = scores[name, method] = adjusted_rand_score(truth, labels)
            print(f"{name:<14} {method:<9} adjusted Rand index {score:.3f}  ({seconds:.1f} s)")
    return scores


if __name__ == "__main__":
    main()
