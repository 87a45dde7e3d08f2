"""What a user would write in plain JAX: one `segment_sum` or gather for each level of the tree.

Most functions take one row, and `levels`. Nodes are numbered by falling depth, with the leaves
first, so that a level is a slice. The leaves' parents may lie in any level.
"""

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.inputs import depths


def levels_of(parents, n):
    """The leaves' parents among all inner nodes, then each level's parents within the next."""
    starts = n + np.flatnonzero(np.diff(depths(parents)[n:], prepend=-1))
    inner = [parents[start:stop] - stop for start, stop in zip(starts, starts[1:])]
    return jax.device_put([parents[:n] - n, *inner])


def _sizes(levels):
    return [len(above) for above in levels[1:]] + [1]


def _by_level(levels, inner):
    return jnp.split(inner, np.cumsum(_sizes(levels))[:-1])


def _up(levels, x, segment=jax.ops.segment_sum, combine=jnp.add):
    own = _by_level(levels, segment(x, levels[0], sum(_sizes(levels))))
    sums = own[:1]
    for above, values in zip(levels[1:], own[1:]):
        sums.append(combine(values, segment(sums[-1], above, len(values))))
    return jnp.concatenate(sums)


def _down(levels, inner):
    own = _by_level(levels, inner)
    sums = own[-1:]
    for above, values in zip(levels[:0:-1], own[-2::-1]):
        sums.insert(0, values + sums[0][above])
    return jnp.concatenate(sums)


def subtree_sums(levels, x):
    return jnp.concatenate([x, _up(levels, x)])


def path_sums(levels, t):
    leaves, inner = jnp.split(t, [len(levels[0])])
    inner = _down(levels, inner)
    return jnp.concatenate([leaves + inner[levels[0]], inner])


def product(levels, w, x):
    return w[: len(x)] * x + _down(levels, w[len(x) :] * _up(levels, x))[levels[0]]


row_products = jax.vmap(product, (None, None, 0))


def log_softmax(levels, _, logits):
    top = _up(levels, jax.lax.stop_gradient(logits), jax.ops.segment_max, jnp.maximum)
    own = jax.ops.segment_sum(jnp.exp(logits - top[levels[0]]), levels[0], len(top))
    own, tops = _by_level(levels, own), _by_level(levels, top)
    sums = own[:1]
    for above, values, below, here in zip(levels[1:], own[1:], tops, tops[1:]):
        sent = sums[-1] * jnp.exp(below - here[above])
        sums.append(values + jax.ops.segment_sum(sent, above, len(values)))
    logs = jnp.concatenate([logits, top + jnp.log(jnp.concatenate(sums))])
    return logs - logs[-1]


def conditional_log_softmax(levels, parents, logits):
    logits, above, size = logits[:-1], parents[:-1] - len(levels[0]), sum(_sizes(levels))
    shifted = logits - jax.ops.segment_max(jax.lax.stop_gradient(logits), above, size)[above]
    steps = shifted - jnp.log(jax.ops.segment_sum(jnp.exp(shifted), above, size))[above]
    return path_sums(levels, jnp.append(steps, 0))


def cross_entropy(levels, parents, weights, log_probs, label):
    """It follows the label's path, one step for each level."""
    loss = 0
    for _ in levels:
        parent = jnp.where(parents[label] < 0, label, parents[label])
        loss, label = loss - weights[label] * (log_probs[label] - log_probs[parent]), parent
    return loss


def loss_and_gradient(head, logits, levels, parents, labels, weights):
    def loss(row, label):
        return cross_entropy(levels, parents, weights, head(levels, parents, row), label)

    return jax.value_and_grad(lambda logits: jax.vmap(loss)(logits, labels).mean())(logits)
