"""Run `product.py` along any axis: on the leaves, or on a wide tree's bundles."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ultrajax._device.sums import segments
from ultrajax._device.sums.nodes import at_forks
from ultrajax._device.sums.product import Source, two_passes
from ultrajax._host.layout import unpacked_bundles
from ultrajax._host.levels import Levels
from ultrajax._plumbing.bilinear import along_axis
from ultrajax._plumbing.drift import forks_with_safety
from ultrajax._plumbing.forms import Float32Safety, Step
from ultrajax._plumbing.indexing import SUM, align, opaque, scaled
from ultrajax._plumbing.settling import settled


@partial(jax.jit, static_argnames=("axis", "highest", "causal"))
def multiply(
    levels: Levels,
    f: Array,
    x: Array,
    *,
    packed: Array | None = None,
    axis: int = 0,
    highest: bool = False,
    causal: bool = False,
) -> Array:
    """A x, or tril(A) x, along `axis` and in the dtype of `x`. A wide tree has `packed` bundles."""
    n, f = levels.n_leaves, f.astype(x.dtype)
    if n == 1:
        return f[0] * x
    if not highest and (bundles := unpacked_bundles(opaque(packed), n, len(f))):
        of_bundles = segments.take(f, bundles.node, bundles.by_node)
        above = segments.from_bundles(of_bundles, bundles.of_leaf)
        matrix = f[:n], above, at_forks(bundles.levels, f)
        indices = bundles.of_leaf, forks_with_safety(bundles.levels)
        return along_axis(_on_bundles, indices, matrix, x, axis, in_parts=False)
    levels = opaque(replace(levels, parts=None))
    forks = Float32Safety(levels, False) if highest else forks_with_safety(levels)
    form, transposed = (_from_earlier, _from_later) if causal else (_on_leaves, None)
    return along_axis(form, forks, (f[:n], at_forks(levels, f)), x, axis, transposed=transposed)


def _on_leaves(
    forks: Float32Safety, matrix: Any, x: Array, axis: int, source: Source = Source.EITHER
) -> Array:
    x = jnp.moveaxis(x, axis, 0)
    y, _ = two_passes(forks, *(align(part, x) for part in matrix), x, source=source)
    # On a CPU, the last gather is slower if it is fused with a transpose.
    return jnp.moveaxis(settled(y, cpu_only=True), 0, axis) if axis else y


_from_earlier = partial(_on_leaves, source=Source.EARLIER)
_from_later = partial(_on_leaves, source=Source.LATER)


def _on_bundles(indices: tuple[Array, Float32Safety], matrix: Any, x: Array, axis: int) -> Array:
    """Bundles hear each other on their own tree. A leaf adds what the rest of its bundle sends."""
    (of_leaf, forks), (diagonal, above, f) = indices, matrix
    x = settled(x)  # A leaf must take out of the sum the very bits that it put in.
    sums = segments.into_bundles(SUM, x, of_leaf, forks.tree.n_leaves, axis)
    between = align(jnp.zeros_like(f), x), align(f, x)
    p, _ = two_passes(forks, *between, sums, source=Source.EITHER, step=Step.WALKED_SUM)
    diagonal, above = (segments.repeated(row, x.shape[:axis]) for row in (diagonal, above))
    others = segments.from_bundles(sums, of_leaf, axis) - x
    return segments.from_bundles(p, of_leaf, axis) + scaled(above, others) + scaled(diagonal, x)
