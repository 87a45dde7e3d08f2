"""From points to eigenpairs: `from_points` and `eigh`, beside what users would try first."""

import time
from importlib.util import find_spec

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax.experimental.sparse.linalg import lobpcg_standard
from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, eigsh
from sklearn.neighbors import kneighbors_graph

import ultrajax as uj
from benchmarks import peers
from benchmarks.inputs import problem
from benchmarks.timing import check, compiled, first_call, peak_growth, race
from benchmarks.work import product

K, MOST_RESTARTS = 8, 300
# How many clusters, how far apart their centres are in units of their width, and what background.
CLOUDS = {
    "3 clusters with background": (3, 9, 0.01),
    "150 clusters far apart": (150, 100, 0),
    "10 clusters": (10, 1, 0),
}


def cloud(kind, n, d):
    (count, apart, background), rng = CLOUDS[kind], np.random.default_rng(0)
    points = apart * rng.normal(size=(count, d))[rng.integers(count, size=n)]
    points += rng.normal(size=(n, d))
    stray = int(background * n)
    points[:stray] = rng.uniform(points.min(axis=0), points.max(axis=0), (stray, d))
    return points


def spanning_trees(kind, n, d):
    points = cloud(kind, n, d)
    uj.from_points(points[:9])  # Starts JAX.
    peak = peak_growth(lambda: uj.from_points(points))
    rivals = {
        "ultrajax": lambda: uj.from_points(points),
        "graph": lambda: uj.from_graph(kneighbors_graph(points, 10, mode="distance"), fill=1e3),
    }
    if find_spec("quitefastmst"):
        from quitefastmst import mst_euclid

        rivals["quitefastmst"] = lambda: mst_euclid(points)
        check(rivals["ultrajax"]().f[n:], np.sort(mst_euclid(points)[0]), 1e-6)
    return race(rivals, rounds=3, warm=False) | {"bytes": peak}


def _matrix(kind, n):
    """A covariance has its largest eigenvalues well apart. A kernel's crowd at 1."""
    if kind == "covariance":
        return problem("random", n, "float32")[0], None
    D = uj.from_points(cloud("3 clusters with background", n, 2))
    W = D.with_f(jnp.exp(-((D.f / np.quantile(D.f[n:], 0.99)) ** 2)))
    return W, W @ np.ones(n, "f")


def eigenpairs(kind, n):
    """In float32. An error is the largest among the values, over the largest value."""
    A, mass = _matrix(kind, n)
    scale = np.ones(n, "f") if mass is None else np.asarray(mass) ** -0.5
    start = np.random.default_rng(0).normal(size=(n, K)).astype("f")
    first = first_call(lambda A, mass: uj.eigh(A, K, mass=mass), A, mass)
    scaled = jax.jit(lambda A, scale, x: scale * (A @ (scale * x)))

    def with_arpack():
        B = LinearOperator((n, n), lambda x: np.array(scaled(A, scale, x)), dtype="f")
        return eigsh(B, K, which="LA", v0=start[:, 0], maxiter=MOST_RESTARTS)

    def with_lobpcg(A, scale, start):
        return lobpcg_standard(lambda X: scaled(A, scale[:, None], X), start)

    rivals = {
        "ultrajax": lambda: uj.eigh(A, K, mass=mass),
        "eigsh": with_arpack,
        "lobpcg": compiled(with_lobpcg, A, scale, start),
    }
    if n <= 4096:
        M = scale[:, None] * np.asarray(A.to_dense()) * scale
        rivals["dense"] = lambda: scipy.linalg.eigh(M, subset_by_index=(n - K, n - 1))
        exact = np.linalg.eigvalsh(
            np.asarray(A.to_dense(), float) * np.outer(scale, scale.astype(float))
        )[-K:]
    else:
        exact = _by_rayleigh_quotients(A, mass, uj.eigh(A, K, mass=mass)[1])

    results = {"first": first}
    for name, rival in [*rivals.items()]:
        began = time.perf_counter()
        try:
            values = np.sort(np.asarray(rival()[0], float))
            results[f"{name} error"] = float(np.abs(values - exact).max() / exact[-1])
        except ArpackNoConvergence:
            results[name] = time.perf_counter() - began
            results[f"{name} error"] = float("nan")
            del rivals[name]
    check(results["ultrajax error"] + 1, 1, 1e-6)
    rivals["product"] = compiled(product, A, jnp.asarray(start[:, 0]))
    return results | race(rivals, rounds=3)


def _by_rayleigh_quotients(A, mass, vectors):
    """Where LAPACK cannot run: from our vectors, with a product in float64 that is not ours."""
    V = np.asarray(vectors, float)
    weighted = V if mass is None else np.asarray(mass, float)[:, None] * V
    return scipy.linalg.eigvalsh(V.T @ peers.exact_product(A, V), V.T @ weighted)
