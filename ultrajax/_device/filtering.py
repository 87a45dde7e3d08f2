"""The tree filter: y(u) = Σ x(v) × the product of the weights between u and v.

On the binary tree, with the weight w above each point, a point hears all but its own subtree:

    up:    s(u) = Σ w(c) s(c) over the children c
    down:  q(u) = w(parent) q(parent) + w(sibling) s(sibling),    y = x + w q at the leaves
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array

from ultrajax._device.sums.sweeps import among_forks, link_products
from ultrajax._host.levels import Levels
from ultrajax._host.rooting import Rooted
from ultrajax._plumbing.forms import Step
from ultrajax._plumbing.indexing import SUM, add_at, align, gather, gather_or, set_at
from ultrajax._plumbing.kernels import Kernel
from ultrajax._plumbing.schedules import Schedule
from ultrajax._plumbing.walks import Pairs, read


def tree_filter(tree: Rooted, weights: Array, x: Array) -> Array:
    """`(n, ...)` twice."""
    if len(x) == 1:
        return x
    on_leaves, on_forks = (align(gather_or(1, weights, e), x) for e in jnp.split(tree.edge, 2))
    return x + on_leaves * _messages(tree.levels, on_forks, on_leaves * x)[0]


def _walk(levels: Levels, w: Array, *operands: Array) -> Sequence[Array]:
    """From the leaves' `w x`: their `q`, and the forks' `q` and `s`.

    Only derivatives use those two, or pass two terms to add to each fork's `w s` and `w q`.
    """
    (*t, x), n, pairs = operands, levels.n_leaves, Pairs.of(levels)
    w, *t = (gather(values, pairs.slot) for values in (w, *t))

    def across(k: Array, value: Array, way: int) -> Array:
        return read(w, k) * value + read(t[way], k) if t else read(w, k) * value

    beside = pairs.up(lambda k, s: across(k, s, 0), x)
    q = pairs.down(lambda k, _, above, beside: across(k, above, 1) + beside, beside)
    s = set_at(jnp.zeros_like(x), pairs.slot, beside[::2] + beside[1::2])
    return [gather(q, pairs.row[:n]), gather(q, pairs.row[n:]), s]


def _contracted(schedule: Schedule, levels: Levels, w: Array, *operands: Array) -> Sequence[Array]:
    (*t, x), n = operands, levels.n_leaves
    on_ancestor, on_child = link_products(schedule, levels, w)
    sweep = partial(among_forks, schedule, levels, by=(on_ancestor, on_child))
    own = SUM.segments(x, levels.leaf_parent, n)
    own = add_at(own, levels.fork_parent, t[0]) if t else own
    s = sweep(own, up=True)
    sent = jnp.concatenate([x, sum(t[:1], w * s)])
    beside = [gather(sent, half) for half in jnp.split(levels.sibling, 2)]
    p = sweep(sum(t[1:], w * beside[1]), up=False)
    parents = levels.leaf_parent, levels.fork_parent
    return [*(gather(p, parent) + half for parent, half in zip(parents, beside)), s]


def _jvp(levels: Levels, arrays: list[Array], tangents: list[Any]) -> Any:
    """A change in a weight sends what crosses its edge, each way."""
    (dw, *dt, dx), (_, q, s) = tangents, (results := _messages(levels, *arrays))
    *dt, dx = (jnp.zeros_like(s) if change is None else change for change in (*dt, dx))
    if dw is not None:
        dt = [sum(dt[:1], dw * s), sum(dt[1:], dw * q)]
    return results, _messages(levels, arrays[0], *dt, dx)


def _transpose(levels: Levels, arrays: list[Any], cotangents: list[Any]) -> Any:
    """The map from the operands to the results is symmetric."""
    like = next(cotangent for cotangent in cotangents if cotangent is not None)
    x, *t = (jnp.zeros_like(like) if c is None else c for c in cotangents)
    has_terms = any(cotangent is not None for cotangent in cotangents[1:])
    in_x, *in_t = _messages(levels, arrays[0], *t * has_terms, x)
    return [None, *in_t[: len(arrays) - 2], in_x]


_messages = Kernel("messages", _contracted, _walk, step=Step.WEIGHTED_SUM, n_results=3)
_messages.defjvp(_jvp)
_messages.deftranspose(_transpose)
