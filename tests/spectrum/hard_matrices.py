"""Operators with awkward spectra, and checks of their eigenpairs against LAPACK in float64."""

import numpy as np
import reference as ref
import scipy.linalg

import ultrajax as uj


def _heights(parents, rng):
    return np.r_[np.zeros((len(parents) + 1) // 2), np.sort(rng.random(len(parents) // 2))]


def _repeated(parents, rng):
    """Twin leaves, and nodes of one value, repeat eigenvalues."""
    n = (len(parents) + 1) // 2
    return np.r_[np.full(n, 3.0), 2 - np.arange(n - 1) * 3 // n]


VALUES = {
    "definite": lambda parents, rng: ref.path_sums(parents, rng.random(len(parents))),
    "indefinite": lambda parents, rng: rng.normal(size=len(parents)),
    "distances": _heights,
    "kernel": lambda parents, rng: np.exp(-((_heights(parents, rng) / 0.1) ** 2)),
    "whole numbers": lambda parents, rng: rng.integers(-2, 3, len(parents)),
    "singular": lambda parents, rng: ref.path_sums(parents, 1.0 * (rng.random(len(parents)) < 0.2)),
    "repeated": _repeated,
    "clustered": lambda parents, rng: _repeated(parents, rng) + 1e-12 * rng.random(len(parents)),
    "constant": lambda parents, rng: np.ones(len(parents)),
    "zero": lambda parents, rng: np.zeros(len(parents)),
    "huge": lambda parents, rng: 1e20 * rng.normal(size=len(parents)),
    "tiny": lambda parents, rng: 1e-20 * rng.normal(size=len(parents)),
}


def operators(n, seed=0):
    """Every kind of values on every shape of tree, with a name for each."""
    rng = np.random.default_rng(seed)
    for shape in ref.SHAPES:
        parents = ref.make_parents(shape, n, seed)
        tree, table = uj.Tree.from_parents(parents), ref.ancestor_table(parents)
        for kind, draw in VALUES.items():
            A = uj.Ultrametric(tree, np.asarray(draw(parents, rng), float))
            yield f"{shape} {kind}", A, np.asarray(A.f, float)[table]


def spectrum(M, mass=None, center=False):
    if center:
        basis = scipy.linalg.null_space(np.ones((1, len(M))))
        return np.linalg.eigvalsh(basis.T @ M @ basis)
    return scipy.linalg.eigvalsh(M, None if mass is None else np.diag(np.asarray(mass, float)))


def _units(M, dtype, mass):
    """A rounding, the matrix's size, and how many roundings values and vectors may be off."""
    eps = np.finfo(dtype).eps
    # LAPACK's own errors, after centring too, are in units of the matrix that it was given.
    return eps, np.abs(spectrum(M, mass)).max(), *((2, 4) if eps > 1e-10 else (64, 1000))


def assert_eigenvalues(name, M, values, start, mass=None, center=False):
    eps, size, in_values, _ = _units(M, values.dtype, mass)
    expected = spectrum(M, mass, center)[start : start + len(values)]
    assert np.abs(np.asarray(values, float) - expected).max() <= in_values * eps * size, name
    assert (np.diff(values) >= 0).all(), name


def assert_eigenpairs(name, M, pairs, start, mass=None, center=False):
    """The values are LAPACK's, and the vectors are orthonormal with small residuals."""
    assert_eigenvalues(name, M, pairs[0], start, mass, center)
    (eps, size, in_values, in_vectors), n = _units(M, pairs[0].dtype, mass), len(M)
    values, V = (np.asarray(x, float) for x in pairs)
    weights = np.ones((n, 1)) if mass is None else np.asarray(mass, float)[:, None]
    products = M @ V - center * (M @ V).mean(axis=0)
    residuals = (products - values * weights * V) / np.sqrt(weights)
    assert np.linalg.norm(residuals, axis=0).max() <= in_vectors * eps * size, name
    assert np.abs(V.T @ (weights * V) - np.eye(len(values))).max() <= in_values * eps, name
    assert not center or np.abs(V.sum(axis=0)).max() <= in_vectors * eps * n**0.5, name
    assert (V.max(axis=0) >= -V.min(axis=0)).all(), name
