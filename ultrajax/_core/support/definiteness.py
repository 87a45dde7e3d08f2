"""Say why a matrix is not positive definite, in terms of its rows and nodes."""

import jax
import numpy as np

from ultrajax._arguments.arrays import on_host
from ultrajax._core.factor import eliminate
from ultrajax._core.tree import Tree
from ultrajax._device.factorisation.elimination import Elimination
from ultrajax._device.sums.sweeps import binary_path_sums
from ultrajax._host.levels import Levels

_ADD_NOISE = "add a positive diagonal with A.add_diagonal(d)"


def check_positive_definite(tree: Tree, f: jax.Array) -> None:
    tree, values = on_host((tree, f), "check_positive_definite")
    with jax.ensure_compile_time_eval():
        if (reason := _reason(tree, values)) is None:
            return
    if f.dtype != np.float64:
        reason += f". If the cause is a branch too short for {f.dtype}, turn on jax_enable_x64"
    raise np.linalg.LinAlgError(f"the matrix is not positive definite: {reason}")


def _reason(tree: Tree, f: np.ndarray) -> str | None:
    levels, n = tree._levels, tree.n_leaves
    if not (finite := np.isfinite(f)).all():
        return f"f is {f[np.argmin(finite)]} at node {np.argmin(finite)}"
    if (diagonal := f[:n]).min() <= 0:
        row = np.argmin(diagonal)
        return f"row {row} has {diagonal[row]} on the diagonal. Drop that row, or {_ADD_NOISE}"

    factors = jax.device_get(eliminate(levels, f))
    if factors.definite:
        return None
    pivots = factors.pivots[levels.first]
    if not (failed := np.flatnonzero(~(pivots > 0))).size:
        return f"the differences of f overflow {f.dtype}; rescale it"
    # Pairs are in pre-order with the root last, so nothing below this one has failed.
    pair = failed[failed < n - 1][-1] if failed[0] < n - 1 else n - 1
    first = levels.first[pair]
    below, weights = _rows_below(levels, factors, pair)
    rows = _listed(np.flatnonzero(below))
    if pair == n - 1:
        node = np.argmin(tree.parents)
    else:
        node = levels.node[np.concatenate([levels.leaf_parent, levels.fork_parent])[first]]

    if pivots[pair] != 0 or factors.variances[first] != 0:
        return (
            f"the pivot at node {node}, above rows {rows}, is {pivots[pair]!s}. "
            "A covariance has f growing from the root to the leaves: look for negative "
            f"A.branch_lengths there, or {_ADD_NOISE}"
        )
    if np.count_nonzero(weights) == 2 and pair < n - 1:
        i, j = np.flatnonzero(weights)
        return (
            f"it is singular, because rows {i} and {j} are identical: no branch length separates "
            f"them below node {node}. Drop one with A.submatrix(rows), or {_ADD_NOISE}"
        )
    return (
        f"it is singular, because rows {_listed(np.flatnonzero(weights))} below node {node} are "
        f"linearly dependent. Drop one with A.submatrix(rows), or {_ADD_NOISE}"
    )


def _rows_below(levels: Levels, factors: Elimination, pair: int) -> tuple[np.ndarray, np.ndarray]:
    """Which rows lie below a pair, and their weights in its contrast."""
    marks, first = np.zeros_like(factors.pivots), levels.first[pair]
    marks[[first, levels.sibling[first]]] = 1
    below, weights = (
        jax.device_get(jax.jit(binary_path_sums)(levels, marks, multipliers)[: levels.n_leaves])
        for multipliers in (None, factors.shares)
    )
    return below, np.where(below > 0, weights, 0)


def _listed(rows: np.ndarray) -> str:
    more = f" and {len(rows) - 6} more" if len(rows) > 6 else ""
    return ", ".join(map(str, rows[:6])) + more
