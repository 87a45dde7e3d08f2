"""The trees and operands. Every tree's nodes are numbered upward, as the peers need."""

import csv
import os
from pathlib import Path

import jax
import numpy as np
from scipy.spatial import KDTree

import ultrajax as uj

ROOT = Path(__file__).parents[1]
RESULTS = Path(os.environ.get("ULTRAJAX_RESULTS", ROOT / "benchmarks" / "results"))
DATA = os.environ.get("ULTRAJAX_DATA")
WIDE = "catalogue", "taxonomy", "taxonomy by ranks"


def parents_of(tree, n):
    cached = RESULTS / f"{tree}-{n}.npy"
    if not cached.exists():
        np.save(cached, make_parents(tree, n))
    return np.load(cached)


def neighbour_graph(n, k=10):
    points = np.random.default_rng(0).random((n, 3))
    lengths, neighbours = KDTree(points).query(points, k + 1)
    edges = np.column_stack([np.repeat(np.arange(n), k), neighbours[:, 1:].ravel()])
    return edges, lengths[:, 1:].ravel()


def problem(tree, n, dtype, columns=None):
    """A positive definite operator, and a NumPy operand. Sets JAX's precision."""
    jax.config.update("jax_enable_x64", dtype == "float64")
    rng, parents = np.random.default_rng(0), parents_of(tree, n)
    A = uj.from_branch_lengths(uj.Tree.from_parents(parents), rng.uniform(0.5, 2, len(parents)))
    return A, rng.normal(size=(n, columns) if columns else n).astype(dtype)


def dense_matrix(A):
    """In NumPy and by rows, so that 2^15 fits in memory."""
    order, n = np.asarray(A.tree.leaf_order), A.shape[0]
    gaps, diagonal = np.asarray(A[order[:-1], order[1:]]), np.asarray(A.diagonal())
    M = np.empty((n, n), A.dtype)
    for k, row in enumerate(order):
        M[row, order[k + 1 :]] = np.minimum.accumulate(gaps[k:])
        M[row, order[:k][::-1]] = np.minimum.accumulate(gaps[:k][::-1])
        M[row, row] = diagonal[row]
    return M


def taxonomy():
    with open(Path(DATA) / "inat18.csv", newline="", encoding="utf-8") as file:
        parents, children = zip(*csv.reader(file))
    return uj.Hierarchy.from_edges(children, parents)


def depths(parents):
    result, above = np.zeros(len(parents), int), parents
    while (above >= 0).any():
        result, above = result + (above >= 0), np.where(above < 0, -1, parents[above])
    return result


def _numbered_upward(tree):
    parents, n = np.asarray(tree.parents), tree.n_leaves
    order = np.r_[:n, n + np.argsort(-depths(parents)[n:], kind="stable")]
    return np.r_[np.argsort(order), -1][parents[order]]


def _catalogue(sizes, rng):
    """Each group has one member, and the others choose by Zipf's law."""
    parents = []
    for start, members, groups in zip(np.cumsum(sizes), sizes, sizes[1:]):
        shares = 1 / np.arange(1, groups + 1)
        chosen = rng.choice(groups, members - groups, p=shares / shares.sum())
        parents.append(start + rng.permutation(np.r_[:groups, chosen]))
    return np.r_[np.concatenate(parents), -1]


def make_parents(tree, n):
    rng = np.random.default_rng(0)
    if tree == "random":  # The paper's shape: neighbours of a random order join at random.
        order = rng.permutation(n)
        path = np.column_stack([order[:-1], order[1:]])
        return uj.from_graph((path, rng.random(n - 1))).tree.parents
    if tree == "single linkage":
        return uj.from_graph(neighbour_graph(n), fill=2.0).tree.parents
    if tree == "Greengenes":
        A, _ = uj.read_tree(Path(DATA) / "greengenes97.tree", default_length=0)
        return _numbered_upward(A.tree)
    if tree == "catalogue":
        return _catalogue([n, n // 20, 3 * n // 1000, n // 5000, 1], rng)
    if tree.startswith("taxonomy"):
        H = taxonomy()
        return _numbered_upward(H.tree if "ranks" in tree else H.heights(H.names[:n]).tree)
    if tree == "balanced":
        return np.r_[n + np.arange(2 * n - 2) // 2, -1]
    if tree == "star":
        return np.r_[np.full(n, n), -1]
    return np.r_[rng.permutation(np.r_[n, n : 2 * n - 1]), n + 1 : 2 * n - 1, -1]
