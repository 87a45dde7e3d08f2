"""Choose how to multiply: `product.py` on the leaves or on bundles, or with no differences."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ultrajax._device.sums import segments, sweeps
from ultrajax._device.sums.nodes import at_forks, at_parent
from ultrajax._device.sums.product import algorithm_2
from ultrajax._host.layout import unpacked_bundles
from ultrajax._host.levels import Levels
from ultrajax._plumbing.bilinear import along_axis
from ultrajax._plumbing.drift import forks_with_safety
from ultrajax._plumbing.forms import Float32Safety, Step
from ultrajax._plumbing.indexing import SUM, align, gather, opaque, scaled, set_at
from ultrajax._plumbing.settling import settled


@partial(jax.jit, static_argnames=("axis", "highest"))
def multiply(
    levels: Levels,
    f: Array,
    x: Array,
    *,
    packed: Array | None = None,
    axis: int = 0,
    highest: bool = False,
) -> Array:
    """The product along `axis`, in the dtype of `x`. A wide tree has `packed` bundles."""
    n, f = levels.n_leaves, f.astype(x.dtype)
    if not highest and (bundles := unpacked_bundles(opaque(packed), n, len(f))):
        of_bundles = segments.take(f, bundles.node, bundles.by_node)
        excess = f[:n] - segments.from_bundles(of_bundles, bundles.of_leaf)
        matrix = excess, (of_bundles, at_forks(bundles.levels, f))
        indices = bundles.of_leaf, forks_with_safety(bundles.levels)
        return along_axis(_by_bundles, indices, matrix, x, axis, in_parts=False)
    levels = opaque(replace(levels, parts=None))
    values = f[:n], at_forks(levels, f)
    if highest:
        return along_axis(_by_siblings, Float32Safety(levels, False), values, x, axis)
    return along_axis(_by_differences, forks_with_safety(levels), values, x, axis)


def _by_differences(forks: Float32Safety, f: tuple[Array, Array], x: Array, axis: int) -> Array:
    x = jnp.moveaxis(x, axis, 0)
    y, _ = algorithm_2(forks, *(align(part, x) for part in f), x)
    # On a CPU, the last gather is slower if it is fused with a transpose.
    return jnp.moveaxis(settled(y, cpu_only=True), 0, axis) if axis else y


def _by_bundles(indices: tuple[Array, Float32Safety], matrix: Any, x: Array, axis: int) -> Array:
    """A = Eᵀ B E + diag(f(leaf) - f(its parent)), where E sums the leaves into their bundles."""
    (of_leaf, forks), (excess, f) = indices, matrix
    sums = segments.into_bundles(SUM, x, of_leaf, forks.tree.n_leaves, axis)
    shared, _ = algorithm_2(forks, *(align(part, x) for part in f), sums, step=Step.WALKED_SUM)
    own = scaled(segments.repeated(excess, x.shape[:axis]), x)
    return segments.from_bundles(shared, of_leaf, axis) + own


@partial(jax.jit, static_argnames="axis")
def multiply_causally(levels: Levels, f: Array, x: Array, *, axis: int) -> Array:
    """tril(A) x, for leaves in the tree's order. A first child's sibling is then its future."""
    levels, f = opaque(replace(levels, parts=None)), f.astype(x.dtype)
    indices, values = Float32Safety(levels, False), (f[: levels.n_leaves], at_forks(levels, f))
    return along_axis(_from_earlier, indices, values, x, axis, transposed=_from_later)


def _by_siblings(
    forks: Float32Safety, f: tuple[Array, Array], x: Array, axis: int, source: str = "either"
) -> Array:
    """y = path_sums(f(parent) * subtree_sums(x)[sibling]) at the leaves, plus the diagonal.

    Every term is a sum of entries of A times entries of x, so nothing cancels that would
    not in a dense product. If only the `source` sibling counts, it is one triangle of A.
    """
    levels, (diagonal, f_forks), x = forks.tree, f, jnp.moveaxis(x, axis, 0)
    beside = sweeps.at_sibling(levels, sweeps.binary_subtree_sums(levels, x))
    t = scaled(at_parent(levels, f_forks), beside)
    if source != "either":  # A selection, since a factor of zero would let a NaN through.
        firsts = levels.first[:-1]
        takers = gather(levels.sibling, firsts) if source == "earlier" else firsts
        takes = set_at(jnp.zeros_like(levels.sibling), takers, 1) == 1
        t = jnp.where(align(takes, t), t, 0)
    return jnp.moveaxis(sweeps.binary_path_sums(levels, t)[: len(x)] + scaled(diagonal, x), 0, axis)


_from_earlier, _from_later = (partial(_by_siblings, source=side) for side in ("earlier", "later"))
