"""A process by dense algebra in JAX, which shares no code with the library."""

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag


def prior(parents, variance, transition, shift):
    """The mean, the covariance, and the response to the root's value."""
    n_nodes, k = shift.shape
    above = (parents[:, None] == jnp.arange(n_nodes, dtype=parents.dtype)[None]).astype(shift.dtype)
    links = jnp.einsum("up,uij->uipj", above, transition).reshape(n_nodes * k, -1)
    # (I - links)⁻¹ as a product, which keeps its zeros exact.
    spread = jnp.eye(n_nodes * k)
    for _ in range(n_nodes.bit_length()):
        spread, links = spread + spread @ links, links @ links
    entry = jnp.where(parents[:, None, None] < 0, transition, 0).reshape(-1, k)
    Q = block_diag(*((variance + variance.mT) / 2))
    return spread @ shift.ravel(), spread @ Q @ spread.T, spread @ entry


def posterior(parents, variance, transition, shift, root, y, at, where, noise, design=None):
    """The log-density, the mean and the whole covariance. An ignored row becomes the identity's."""
    (n_nodes, k), (mean, C, R) = shift.shape, prior(parents, variance, transition, shift)
    H = jnp.eye(n_nodes * k).reshape(n_nodes, k, -1)[at]
    H = H.reshape(-1, n_nodes * k) if design is None else jnp.einsum("mk,mkn->mn", design, H)
    y, where, noise = y.ravel(), where.ravel(), jnp.broadcast_to(noise, y.shape).ravel()
    H, mean = jnp.where(where[:, None], H, 0), mean if root is None else mean + R @ root
    K = H @ C @ H.T + jnp.diag(jnp.where(where, noise, 1))
    inverse, residual = jnp.linalg.inv(K), jnp.where(where, y, 0) - H @ mean
    deviance = jnp.linalg.slogdet(K)[1] + jnp.sum(where.astype(K.dtype)) * np.log(2 * np.pi)
    gain = C @ H.T @ inverse
    C -= gain @ H @ C
    if root is None:
        X, left = H @ R, R - gain @ H @ R
        estimate = jnp.linalg.solve(information := X.T @ inverse @ X, X.T @ inverse @ residual)
        mean, residual = mean + R @ estimate, residual - X @ estimate
        C += left @ jnp.linalg.solve(information, left.T)
        deviance += jnp.linalg.slogdet(information / (2 * np.pi))[1]
    deviance += residual @ inverse @ residual
    return -deviance / 2, (mean + gain @ residual).reshape(n_nodes, k), C


def blocks(C, k):
    """`(n_nodes, k, k)`: the variance of each node."""
    return jnp.einsum("uiuj->uij", C.reshape(len(C) // k, k, -1, k))
