"""A scalar process with no transition and data at its leaves is an operator's Gaussian.

It takes the recurrences of `normal_logpdf` and `condition`, on lengths that no depth has rounded.
"""

import jax.numpy as jnp
from jax import Array, lax

from ultrajax._device.factorisation import conditioning, density
from ultrajax._device.guards import everywhere, nan_unless
from ultrajax._device.process.observations import Data
from ultrajax._device.process.passes import Topology
from ultrajax._device.sums import nodes
from ultrajax._device.sums.folds import Branches, node_path_sums


def log_density(tree: Topology, variance: Array, shift: Array, data: Data, flat: bool) -> Array:
    """`variance` and `shift` are `(n_nodes,)`."""
    model, y = _model(tree, variance, data), data.y[:, 0]
    w, on_edges = model.w + jnp.pad(model.noise, (0, len(y))), nodes.along_edges(*tree, shift)[0]
    result = density.log_density(model.levels, w, model.observed, y, on_edges, flat)
    is_proper = ~everywhere(~model.observed) | (not flat)
    return nan_unless(model.valid & is_proper, result)


def moments(
    tree: Topology, variance: Array, shift: Array, data: Data, flat: bool
) -> tuple[Array, Array]:
    prior_mean = node_path_sums(Branches.of(*tree, None), shift)
    y = jnp.where(data.where[:, 0], data.y[:, 0] - prior_mean[: len(data.y)], 0)
    if not flat:
        mean, spread = conditioning.moments(_model(tree, variance, data), y)
        return prior_mean + mean, spread

    # Any variance at the root gives the same posterior. One that is not zero pins nothing.
    scale = lax.stop_gradient(jnp.max(variance))
    is_sound_root = (tree[1].parents < 0) & (variance >= 0)
    variance += jnp.where(is_sound_root, jnp.where(scale > 0, scale, 1), 0)
    model = _model(tree, variance, data)
    root, root_variance = conditioning.root_estimate(model, y)
    means, spreads = conditioning.moments(model, jnp.stack([y - root, jnp.ones_like(y)], axis=1))
    known = root_variance < jnp.inf
    spread = spreads[:, 0] + root_variance * jnp.square(1 - means[:, 1])
    return nan_unless(known, prior_mean + root + means[:, 0]), nan_unless(known, spread)


def _model(tree: Topology, variance: Array, data: Data) -> conditioning.Model:
    observed = data.where[:, 0]
    noise = jnp.where(observed, data.noise[:, 0], 0)
    valid = conditioning.are_variances(variance) & conditioning.are_variances(noise)
    along_edges = nodes.along_edges(*tree, variance)
    return conditioning.Model(*tree, variance, *along_edges, observed, noise, valid)
