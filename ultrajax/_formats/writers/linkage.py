"""Write a distance operator as a SciPy linkage."""

import numpy as np

from ultrajax._arguments.advice import warn
from ultrajax._arguments.arrays import finite_reals, on_host
from ultrajax._core.operator import Ultrametric, checked
from ultrajax._core.support.subsets import induced
from ultrajax._host.preorder import any_preorder, inverse_permutation, range_minima
from ultrajax._host.topology import child_counts


def to_linkage(A: Ultrametric) -> np.ndarray:
    """Returns the `(n - 1, 4)` linkage whose `cophenet` is `A`, for `fcluster` and `dendrogram`.

    `A` holds distances: a zero diagonal, and nothing negative. A node with k children
    becomes k - 1 merges at one height. Merges go by height, as far as inversions allow.

    >>> print(uj.to_linkage(uj.from_distances([5, 1, 5])))
    [[0. 2. 1. 2.]
     [1. 3. 5. 3.]]
    """
    tree, f = on_host((checked(A).tree, A.f), "to_linkage")
    n, parents = tree.n_leaves, tree.parents
    if n < 2:
        raise ValueError("a linkage needs at least two rows")
    if (child_counts(parents)[n:] != 2).any():
        parents, origins = induced(tree, np.arange(n), n)
        f = f[origins]
    f = finite_reals(f, "f", or_infinite=True).astype(float)
    require_zero_diagonal(f[:n])
    if f.min() < 0:
        raise ValueError(f"a linkage has no negative distances, but A holds {f.min()}")
    merges = n + np.flatnonzero(parents[n:] >= 0)
    own, above = f[merges], f[parents[merges]]
    if (above <= own).all() and (above < own).any():
        warn(
            'the heights of A all fall towards the root, as with kind="widest", but SciPy reads '
            "them as distances. Turn them round first: A.with_f(A.f.max() - A.f), with its "
            "diagonal cleared"
        )

    nodes, sizes = any_preorder(parents, n)
    place = inverse_permutation(nodes)[n:]
    highest, sizes = -range_minima(-f[nodes], sizes)[place], sizes[place]
    # Among ties a child must come first. A numbering that ensures this is kept.
    upward = (parents[:-1] > np.arange(2 * n - 2)).all()
    order = np.lexsort((np.arange(n - 1) if upward else sizes, highest))
    number = np.append(np.arange(n), n + inverse_permutation(order))
    children = number[np.argsort(parents, kind="stable")[1:]].reshape(-1, 2)
    return np.column_stack([np.sort(children), f[n:], (sizes + 1) // 2])[order]


def require_zero_diagonal(diagonal: np.ndarray) -> None:
    if diagonal.any():
        row = np.argmax(diagonal != 0)
        raise ValueError(
            f"distances have a zero diagonal, but A[{row}, {row}] is {diagonal[row]}. To clear "
            "it, use A.add_diagonal(-A.diagonal()). A dated tree's distances are 2 * H.heights() "
            "of its Hierarchy; 2 * (depth - V) leaves rounding on the diagonal"
        )
