"""The covariance of nested random effects."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ultrajax._arguments.advice import warn, warn_of_lossy_cast
from ultrajax._arguments.arrays import finite_reals, is_traced, on_host, real_array, require_shape
from ultrajax._arguments.names import is_missing
from ultrajax._core.operator import Ultrametric
from ultrajax._core.tree import Tree


def from_groups(groups: Any, variances: Any) -> Ultrametric:
    """Returns the operator whose `A[i, j]` sums the variances of the groups that i and j share.

    Args:
        groups: `(n, L)` labels, outermost first: strings, integers, a DataFrame or a MultiIndex.
            `(n,)` is one level. The same label under two outer groups means two groups.
        variances: `(L + 1,)`, one per level and lastly the rows' own. It may be traced.

    The inner nodes have no names. To find a group's node, use `Hierarchy.from_paths`.

    >>> print(uj.from_groups([["a", 1], ["a", 2], ["b", 1]], [4, 2, 1]).to_dense())
    [[7. 4. 0.]
     [4. 7. 0.]
     [0. 0. 7.]]
    """
    n, columns = _columns(groups)
    exact = None if is_traced(variances) else finite_reals(variances, "variances")
    variances = real_array(variances, "variances")
    meaning = f", one for each of the {len(columns)} levels of groups and one for the rows"
    require_shape(variances, "variances", (len(columns) + 1,), meaning=meaning)

    # Inner nodes: the root, then the groups level by level.
    member_of, start = np.zeros(n, int), n
    inner_parents = [np.array([-1])]
    for level, column in enumerate(columns):
        codes = _codes(column, level)
        nested, member_of = np.unique(member_of * n + codes, return_inverse=True)
        if codes.max() + 1 < len(nested) == len(inner_parents[-1]):
            warn(
                f"level {level} of groups splits nothing, and is coarser than level {level - 1}, "
                "so its variance only adds to that level's. Put the outermost level first"
            )
        inner_parents.append(start + nested // n)
        start += len(inner_parents[-2])
    parents = np.concatenate([start + member_of, *inner_parents])
    sizes = [n, *map(len, inner_parents)]
    depth = np.repeat(np.roll(np.arange(len(sizes)), 1), sizes)
    totals = jnp.concatenate([jnp.zeros_like(variances[:1]), jnp.cumsum(variances)])
    if exact is not None:
        warn_of_lossy_cast(parents, n, np.r_[0, np.cumsum(exact, dtype=float)][depth], totals.dtype)
    return Ultrametric(Tree.from_parents(parents), totals[depth])


def _columns(groups: Any) -> tuple[int, list[np.ndarray]]:
    """One array per level. No label is converted, which could merge or hide some."""
    if isinstance(groups, jax.Array):
        groups = on_host(groups, "from_groups")
    if hasattr(groups, "get_level_values"):
        n = len(groups)
        columns = [np.asarray(groups.get_level_values(k)) for k in range(groups.nlevels)]
    elif hasattr(groups, "iloc") and groups.ndim == 2:
        n, columns = len(groups), [np.asarray(column) for _, column in groups.items()]
    else:
        table = np.asarray(groups, object if isinstance(groups, list | tuple) else None)
        if np.ma.is_masked(groups):
            table = np.where(groups.mask, np.array(None), table)
        if table.ndim not in (1, 2):
            raise ValueError(f"groups must have shape (n, L) or (n,), got {table.shape}")
        if table.ndim == 1 and any(isinstance(row, list | tuple | np.ndarray) for row in table[:1]):
            raise ValueError("every row of groups must have one label for each level")
        n, columns = len(table), list(np.atleast_2d(table.T))
    if n == 0:
        raise ValueError("groups has no rows")
    return n, columns


def _codes(column: np.ndarray, level: int) -> np.ndarray:
    """Number the distinct labels of a column."""
    if column.dtype.kind in "biufmM":
        labels, codes = np.unique(column, return_inverse=True)
        missing = labels != labels
    else:
        seen: dict[Any, int] = {}
        codes = np.array([seen.setdefault(label, len(seen)) for label in column.tolist()])
        missing = np.array([is_missing(label) for label in seen])
    if missing.any():
        row = np.argmax(missing[codes])
        raise ValueError(
            f"groups has a missing value in row {row}, column {level}; drop the row or give "
            "it a group of its own"
        )
    return codes
