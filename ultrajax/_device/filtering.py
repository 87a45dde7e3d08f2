"""The tree filter: y(u) = Σ x(v) × the product of the weights between u and v.

`w` is the weight above each vertex, and 0 at the root.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from ultrajax._device.guards import anywhere, everywhere
from ultrajax._device.sums import inner, sweeps
from ultrajax._device.sums.inner import InnerTree
from ultrajax._plumbing.forms import in_level_form
from ultrajax._plumbing.indexing import scaled, set_at


def tree_filter(tree: InnerTree, w: Array, x: Array) -> Array:
    """`(n, ...)` twice. Only a CPU looks at the weights: an accelerator would have to wait."""
    if len(x) == 1:
        return x

    def by_weights(tree: InnerTree, w: Array, x: Array) -> Array:
        may_cancel = anywhere(~everywhere(jnp.abs(lax.stop_gradient(w)) <= 1))
        # Without the checkpoint, the other branch would fill in all of this one's residuals.
        return lax.cond(may_cancel, jax.checkpoint(_by_siblings), _by_differences, tree, w, x)

    on_a_cpu = _by_siblings if in_level_form() else by_weights
    return lax.platform_dependent(tree, w, x, cpu=on_a_cpu, default=_by_siblings)


def _by_differences(tree: InnerTree, w: Array, x: Array) -> Array:
    """y(u) = (1 - w²) s(u) + w y(parent), for the up-sweep s.

    The parent's y holds w s(u), which this takes out again. Beyond ±1, that term outgrows y.
    """
    s = inner.sweep(tree, x, w, up=True)
    return inner.sweep(tree, scaled((1 - w) * (1 + w), s), w, up=False)


def _by_siblings(tree: InnerTree, w: Array, x: Array) -> Array:
    """On the binary tree, each point hears its parent and its sibling, and never itself."""
    levels, n = tree.levels, len(x)
    edge = set_at(jnp.ones_like(w, shape=(2 * n, *w.shape[1:])), tree.point, w)
    by = sweeps.multipliers(levels, edge)
    sent = scaled(edge, sweeps.binary_subtree_sums(levels, x, by))
    return (
        x + sweeps.binary_path_sums(levels, scaled(edge, sweeps.at_sibling(levels, sent)), by)[:n]
    )
