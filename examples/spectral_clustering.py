"""Spectral clustering on minimax distances, after Little, Maggioni and Murphy (JMLR 21, 2020).

The affinity of two points decays with the longest step on the best path between them, so a long
cluster is as tight as a round one. That matrix is dense, but it is ultrametric and is never formed.
"""

import time

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from matplotlib.figure import Figure
from sklearn.cluster import KMeans
from sklearn.datasets import load_digits
from sklearn.metrics import adjusted_rand_score, pairwise_distances_argmin
from sklearn.neighbors import kneighbors_graph

import ultrajax as uj

NOISE, NEIGHBOUR, MOST_CLUSTERS = -1, 20, 8


def four_lines(rng):
    """Two long bars and two shorter ones, of 96,000 points in all, in 4,000 points of noise."""
    bars = [((0, 0), (5, 0.1)), ((0, 4.9), (5, 5)), ((1, 1), (1.1, 4)), ((3.9, 1), (4, 4))]
    sizes = [30_000, 30_000, 18_000, 18_000, 4_000]
    boxes = [*bars, ((-0.5, -0.5), (5.5, 5.5))]
    points = [rng.uniform(*corners, (size, 2)) for corners, size in zip(boxes, sizes)]
    return np.concatenate(points), np.repeat([0, 1, 2, 3, NOISE], sizes)


def neighbour_distances(D, k):
    """To each point's k-th nearest: the height of the lowest cluster with k others in it."""
    sizes = D.tree.subtree_sums(jnp.ones(D.shape[0]))
    return D.tree.path_min(jnp.where(sizes > k, D.f, jnp.inf))[: D.shape[0]]


def affinity(D, bandwidth):
    """With these degrees as its mass, each 1 - λ is an eigenvalue of the normalised Laplacian."""
    W = D.with_f(jnp.exp(-((D.f / bandwidth) ** 2)))
    return W, W @ jnp.ones(D.shape[0])


@jax.jit
def smallest_of_laplacian(D, bandwidth):
    W, degrees = affinity(D, bandwidth)
    return 1 - uj.eigvalsh(W, MOST_CLUSTERS + 1, mass=degrees)[::-1]


def kmeans_on(vectors):
    directions = vectors / np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), 1e-30)
    return KMeans(vectors.shape[1], n_init=10, random_state=0).fit_predict(directions)


def clustered(D, bandwidth, k):
    W, degrees = affinity(D, bandwidth)
    return kmeans_on(np.asarray(uj.eigh(W, k, mass=degrees)[1]))


def ordinary_clusters(points, k):
    """The same steps on a graph of 10 neighbours, which is small enough for LAPACK."""
    graph = kneighbors_graph(points, 10).toarray()
    W = graph + graph.T
    wanted = len(W) - k, len(W) - 1
    return kmeans_on(scipy.linalg.eigh(W, np.diag(W.sum(axis=1)), subset_by_index=wanted)[1])


def without_noise(points, cutoff):
    """Which points stay, and their distances once no noise can bridge two clusters."""
    distances = np.asarray(neighbour_distances(uj.from_points(points), NEIGHBOUR))
    stays = distances <= cutoff(distances)
    return stays, uj.from_points(points[stays])


def draw(path, points, labels, bandwidths, curves):
    figure = Figure(figsize=(9, 4), layout="constrained")
    left, right = figure.subplots(1, 2)
    left.scatter(*points[labels == NOISE].T, s=1, c="0.7", linewidths=0)
    left.scatter(*points[labels != NOISE].T, s=1, c=labels[labels != NOISE], linewidths=0)
    left.set(title="The clusters, and the noise in grey", aspect="equal")
    right.semilogx(bandwidths, curves)
    right.set(title="The Laplacian's smallest eigenvalues", xlabel="bandwidth")
    figure.savefig(path, dpi=100)


def on_lines(path):
    points, truth = four_lines(np.random.default_rng(0))
    began = time.perf_counter()
    stays, D = without_noise(points, lambda distances: 3 * np.median(distances))

    # The widest gap, after any eigenvalue but the first and at any bandwidth, counts the clusters.
    bandwidths = np.geomspace(np.median(D.f[D.shape[0] :]), D.f.max(), 20)
    curves = np.array([smallest_of_laplacian(D, bandwidth) for bandwidth in bandwidths])
    gaps = np.diff(curves[:, 1:], axis=1)
    best, last = np.unravel_index(gaps.argmax(), gaps.shape)
    labels, k = np.full(len(points), NOISE), int(last) + 2
    labels[stays] = clustered(D, bandwidths[best], k)

    is_real = truth != NOISE
    score = adjusted_rand_score(truth[is_real], labels[is_real])
    print(f"{len(points):,} points: dropped {np.sum(~stays):,}, and found {k} clusters")
    print(f"adjusted Rand index {score:.3f}, in {time.perf_counter() - began:.0f} s")
    draw(path, points, labels, bandwidths, curves)
    return {"clusters": k, "lines": score, "kept": stays[is_real].mean()}


def on_digits():
    """Both methods are told that there are ten clusters."""
    points, truth = load_digits(return_X_y=True)
    stays, D = without_noise(points, lambda distances: np.quantile(distances, 0.8))
    kept = clustered(D, np.median(D.f[D.shape[0] :]), 10)
    # A dropped point takes the cluster of the nearest one that stayed.
    nearest = pairwise_distances_argmin(points, points[stays])
    labels = {"minimax": kept[nearest], "ordinary": ordinary_clusters(points, 10)}
    scores = {f"digits, {name}": adjusted_rand_score(truth, labels[name]) for name in labels}
    for name, score in scores.items():
        print(f"{name}: adjusted Rand index {score:.3f}")
    return scores


def main(path="spectral_clustering.png"):
    return on_lines(path) | on_digits()


if __name__ == "__main__":
    main()
