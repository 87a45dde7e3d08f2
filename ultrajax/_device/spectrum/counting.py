"""Eigenvalues by counting. By Sylvester's law, as many lie below σ as A - σM has negative pivots.

The pivots are r(a) + r(b) at each fork over a and b, and lastly r(root), with the r of
`factorisation/variances.py`. Centring makes the root flat, which leaves its pivot out.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ultrajax._device.factorisation.variances import contracted_variances, pooled
from ultrajax._device.spectrum.pencil import EPS, Pencil, nonzero
from ultrajax._device.sums.nodes import edge_lengths
from ultrajax._host.levels import Levels
from ultrajax._plumbing.indexing import align, gather
from ultrajax._plumbing.kernels import Kernel
from ultrajax._plumbing.schedules import Schedule
from ultrajax._plumbing.walks import Forks, read, walk

# Fewer shifts take as long to count, and more only take more memory.
_FEWEST_SHIFTS, _MOST_SHIFTS = 8, 32
# A shift that hits a subtree's eigenvalue exactly can miscount in the level form. So these two
# are not round: the first bracket, and how far an eigenvalue must lie below a shift to count.
_FIRST_BRACKET = -1.0137, 1.0291
_MARGIN = 27.3 * EPS

Count = Callable[[Array], Array]


def count_below(pencil: Pencil, bound: Array, below: Array) -> Array:
    """`(m,)` twice: how many eigenvalues are less."""
    counts = _in_groups(_counter(pencil), below - _MARGIN * bound)
    return jnp.where(below <= -bound, 0, jnp.where(below > 2 * bound, pencil.size, counts))


def bisect(pencil: Pencil, bound: Array, positions: Array, width: float) -> Array:
    """`(k,)` twice: the eigenvalues at these ascending positions, to within `width * bound`."""
    count = _counter(pencil)

    def narrow(positions: Array, brackets: tuple[Array, ...]) -> tuple[Array, ...]:
        """Brackets that coincide spread their shifts evenly, and share the counts."""
        low, high = brackets
        is_same = (low[:, None] == low[None]) & (high[:, None] == high[None])
        shares = is_same.astype(low.dtype)
        shifts = low + (high - low) * jnp.tril(shares).sum(1) / (shares.sum(1) + 1)
        is_above = count(shifts * nonzero(bound))[None] > positions[:, None].astype(low.dtype)
        high = jnp.min(jnp.where(is_same & is_above, shifts[None], high[:, None]), axis=1)
        is_below = is_same & ~is_above & (shifts[None] <= high[:, None])
        return jnp.max(jnp.where(is_below, shifts[None], low[:, None]), axis=1), high

    def find(positions: Array) -> Array:
        low, high = lax.while_loop(
            lambda brackets: jnp.any(brackets[1] - brackets[0] > width),
            lambda brackets: narrow(positions, brackets),
            tuple(jnp.full_like(bound, end, shape=positions.shape) for end in _FIRST_BRACKET),
        )
        return (low + high) / 2

    # Within rounding, counts need not rise with the shift.
    return bound * lax.cummax(_in_groups(find, positions))


def _in_groups(function: Count, values: Array) -> Array:
    """An elementwise `function`, on an even number of values at a time."""
    m = len(values)
    if m == 0:
        return jnp.zeros(0)
    n_groups = -(-m // _MOST_SHIFTS)
    size = max(2 * -(-m // (2 * n_groups)), _FEWEST_SHIFTS)
    groups = jnp.resize(values, (n_groups, size))
    return (function(groups[0]) if n_groups == 1 else lax.map(function, groups).ravel())[:m]


def _counter(pencil: Pencil) -> Count:
    """What no shift changes is prepared once. The compiler drops what its form does not read."""
    levels, forks = pencil.levels, Forks.of(pencil.levels)
    pairs = jnp.stack([forks.first, forks.second], axis=1)
    on_points = edge_lengths(levels, pencil.f), jnp.pad(pencil.weights, (0, levels.n_leaves))
    in_order = [gather(values, pairs.ravel()) for values in on_points]
    indices = levels, _stack_rows(pairs[:-1] >= levels.n_leaves)

    def count(shifts: Array) -> Array:
        shifts = shifts.reshape(1, -1, 2)  # A CPU vectorises the loop around a pair.
        arrays = (align(values, shifts) for values in (*on_points, *in_order))
        return _negative_pivots(indices, *arrays, shifts, center=pencil.center)[0].ravel()

    return count


def _stack_rows(is_fork: Array) -> Array:
    """`(n - 1, 2) -> (n - 1, 3)`: the rows of each fork and its two children, on a stack.

    Going up, a fork replaces those of its children that are forks. Leaves read row 0.
    """
    first, second = jnp.unstack(is_fork.astype(np.int32), axis=1)
    top = lax.cumsum(1 - first - second, reverse=True)
    return jnp.stack([top, first * (top + second), second * top], axis=1)


def _walk(indices: tuple[Levels, Array], *arrays: Array, center: bool) -> Sequence[Array]:
    """A row holds what a fork pools, and the count below it. A stack keeps those in the cache."""
    (levels, rows), (*_, w, mass, (shifts,)) = indices, arrays

    def variance(place: Any, row: Array) -> Array:
        return row[0] + (read(w, place) - shifts * read(mass, place))

    def step(k: Array, stack: Array) -> tuple[Array, Array]:
        own, a, b = jnp.unstack(read(rows, k))
        below_a, below_b = read(stack, a), read(stack, b)
        r_a, r_b = variance(2 * k, below_a), variance(2 * k + 1, below_b)
        count = below_a[1] + below_b[1] + (r_a + r_b < 0).astype(w.dtype)
        return own, jnp.stack([pooled(r_a, r_b), count])

    empty = jnp.zeros_like(shifts, shape=(levels.n_leaves // 2 + 2, 2, *shifts.shape))
    root = walk(range(len(rows))[::-1], step, empty)[1]
    at_root = (variance(2 * len(rows), root) < 0) & (not center)
    return [(root[1] + at_root.astype(w.dtype))[None]]


def _contracted(
    schedule: Schedule, indices: tuple[Levels, Array], *arrays: Array, center: bool
) -> Sequence[Array]:
    (levels, _), (w, mass, *_, shifts) = indices, arrays
    (r,) = contracted_variances(schedule, levels, w - shifts * mass)
    first = levels.first[:-1] if center else levels.first
    pivots = gather(r, first) + gather(r, gather(levels.sibling, first))
    return [jnp.sum((pivots < 0).astype(w.dtype), axis=0, keepdims=True)]


_negative_pivots = Kernel("negative_pivots", _contracted, _walk)
