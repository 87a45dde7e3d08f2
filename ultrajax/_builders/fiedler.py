"""Fiedler's construction, and the paper's random test matrices."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ultrajax._arguments.arrays import checked_reals, count, is_traced, require_shape
from ultrajax._core.operator import Ultrametric
from ultrajax._core.support.traced import binary_tree, joined
from ultrajax._core.tree import Tree
from ultrajax._device.building import gaps as on_device
from ultrajax._device.guards import all_nan_unless, everywhere
from ultrajax._host.gaps import bounding_gaps, parents_from_gaps
from ultrajax._host.preorder import inverse_permutation
from ultrajax._host.topology import fold_from_root
from ultrajax._plumbing.indexing import iota
from ultrajax._plumbing.settling import settled
from ultrajax._plumbing.sharding import on_mesh

_KINDS = ("special", "strictly", "essentially", "dominant")


def from_fiedler(gaps: Any, diagonal: Any = None) -> Ultrametric:
    """Returns the operator with `A[i, k] = min(gaps[i:k])` for i < k: the paper's Theorem 4.1.

    Args:
        gaps: `(n - 1,)`, the superdiagonal. `f[n + k]` is `gaps[k]`. It may be traced.
        diagonal: a scalar, `(n,)`, or `"special"` for each row's largest entry, as in the paper.
            That is the default on the host. Traced gaps have no default.

    >>> print(uj.from_fiedler([2, 1]).to_dense())
    [[2. 2. 1.]
     [2. 2. 1.]
     [1. 1. 1.]]
    """
    gaps = settled(checked_reals(gaps, "gaps"))  # The tree and f must see one rounding.
    if gaps.ndim != 1:
        raise ValueError(f"gaps must be 1-D, the n - 1 superdiagonal entries, got {gaps.shape}")
    n = len(gaps) + 1
    if diagonal is None and is_traced(gaps):
        raise TypeError(
            'traced gaps need a diagonal, such as 1.0. With "special", a row takes the larger '
            "gap beside it, so a causal product would read the next token's gap"
        )
    if isinstance(diagonal, str) and diagonal != "special":
        raise ValueError(f'diagonal must be numbers or "special", got {diagonal!r}')
    if diagonal is None or isinstance(diagonal, str):
        diagonal = on_mesh(_row_maxima, gaps) if is_traced(gaps) else _row_maxima(gaps)
    elif type(diagonal) in (int, float) and jnp.issubdtype(gaps.dtype, jnp.floating):
        diagonal = gaps.dtype.type(diagonal)  # A Python scalar does not widen the dtype.
    diagonal = require_shape(checked_reals(diagonal, "diagonal"), "diagonal", (), (n,))
    if is_traced(gaps):
        tree = _tree_of(gaps)
    else:
        tree = Tree.from_parents(parents_from_gaps(np.arange(n), gaps))
    if not is_traced((gaps, diagonal)):
        return Ultrametric(tree, np.concatenate([np.broadcast_to(diagonal, n), gaps]))
    f = joined(jnp.broadcast_to(diagonal, n), gaps)
    f = on_mesh(lambda f: all_nan_unless(everywhere(jnp.isfinite(f)), f, f), f)
    return Ultrametric(tree, f)


@jax.jit
def _tree_of(gaps: Array) -> Tree:
    def build(gaps: Array) -> Tree:
        order, keys = iota(len(gaps) + 1), jnp.where(jnp.isnan(gaps), gaps.dtype.type(0), gaps)
        return binary_tree(on_device.parents_from_gaps(order, keys))

    return on_mesh(build, lax.stop_gradient(gaps))


def random_ultrametric(n: int, *, seed: Any = None, kind: str = "special") -> Ultrametric:
    """Returns one of the paper's test operators: gaps uniform on 1..n-1, and rows in random order.

    Args:
        n: the number of rows.
        seed: anything that `numpy.random.default_rng` takes.
        kind: the diagonal. `"special"` is each row's largest entry, `"strictly"` exceeds
            it, and `"essentially"` falls below it in at least one row. `"dominant"`, for
            `jacobi`, is uniform on d + 1..d², with d the sum of the rest of the row.

    >>> uj.classify(uj.random_ultrametric(100, seed=0, kind="strictly"))
    'strictly'
    """
    if kind not in _KINDS:
        raise ValueError(f"kind must be one of {_KINDS}, got {kind!r}")
    n = count(n, "n", 2 if kind == "essentially" else 1)
    rng = np.random.default_rng(seed)
    gaps = rng.integers(1, max(n, 2), n - 1).astype(float)
    order = rng.permutation(n)
    parents = parents_from_gaps(order, gaps)
    diagonal = _row_maxima(gaps)[inverse_permutation(order)]
    if kind == "strictly":
        # For large n, a step of 1 would be within float32's rounding noise.
        diagonal += rng.integers(1, n + 1, n) * (1 + (n >> 18))
    elif kind == "essentially":
        diagonal = np.r_[0, rng.integers(0, n, n - 1)][order]
    elif kind == "dominant":
        sums = _off_diagonal_sums(parents, gaps)
        diagonal = sums + 1 + np.floor(rng.random(n) * sums * (sums - 1))
    return Ultrametric(Tree.from_parents(parents), np.concatenate([diagonal, gaps]))


def _row_maxima(gaps: Any) -> Any:
    xp: Any = jnp if is_traced(gaps) else np
    if gaps.size == 0:
        return np.zeros(1, gaps.dtype)
    return xp.maximum(xp.append(gaps[0], gaps), xp.append(gaps, gaps[-1]))


def _off_diagonal_sums(parents: np.ndarray, gaps: np.ndarray) -> np.ndarray:
    """A product with ones, on the host so that a seed gives one matrix on any device."""
    n = len(gaps) + 1
    left, right = bounding_gaps(inverse_permutation(np.argsort(gaps, kind="stable")))
    sizes, f = np.append(np.ones(n), right - left), np.append(np.zeros(n), gaps)
    from_siblings = np.where(parents < 0, 0, f[parents] * (sizes[parents] - sizes))
    return fold_from_root(np.add, parents, from_siblings)[:n]
