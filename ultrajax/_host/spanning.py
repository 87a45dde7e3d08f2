"""From a weighted graph to its single-linkage tree."""

import numpy as np


def spanning_forest(edges: np.ndarray, weights: np.ndarray, n: int, widest: bool) -> np.ndarray:
    """The edges that Kruskal's algorithm takes, in its order. Only those are ever sorted.

    Of equal weights it takes the first, or the last if `widest`.
    """
    # Half precision has no fast `minimum.at`.
    keys = weights.astype(np.float32) if weights.itemsize < 4 else weights
    if widest:
        opposite = np.negative if keys.dtype.kind == "f" else np.invert
        edges, keys = edges[::-1], opposite(keys[::-1])
    heads, tails = edges.T.astype(np.int32, order="C")
    taken = _boruvka(heads, tails, np.ascontiguousarray(keys), n)
    taken = taken[np.argsort(keys[taken], kind="stable")]
    return len(keys) - 1 - taken if widest else taken


def padded(edges: np.ndarray, lengths: np.ndarray, n: int) -> tuple[np.ndarray, np.ndarray]:
    """Make up n - 1 merges with edges of (-1, -1) and infinite lengths."""
    missing = n - 1 - len(edges)
    return np.r_[edges, np.full((missing, 2), -1)], np.r_[lengths, np.full(missing, np.inf)]


def _boruvka(heads: np.ndarray, tails: np.ndarray, keys: np.ndarray, n: int) -> np.ndarray:
    """In each round, every component joins the one at the far end of its best edge."""
    is_taken, names = np.zeros(len(keys), bool), np.arange(len(keys))
    worst = keys.max(initial=0)
    while (between := (heads != tails).nonzero()[0]).size:
        if len(between) < len(keys):
            heads, tails, keys, names = (a.take(between) for a in (heads, tails, keys, names))
        least, best = np.full(n, worst), np.full(n, len(keys))
        for ends in heads, tails:
            np.minimum.at(least, ends, keys)
        for ends in heads, tails:
            tied = (least.take(ends) == keys).nonzero()[0]
            np.minimum.at(best, ends[tied], tied)
        joining = (best < len(keys)).nonzero()[0]
        best = best[joining]
        is_taken[names[best]] = True

        own = np.arange(n)
        leader = own.copy()
        leader[joining] = heads[best] + tails[best] - joining
        # Two components that chose each other are led by the lower.
        leads = (leader[leader] == own) & (own <= leader)
        np.copyto(leader, own, where=leads)
        while not leads[leader].all():
            leader = leader[leader]
        number = leads.cumsum(dtype=np.int32) - 1
        n, number = number[-1] + 1, number[leader]
        heads, tails = number.take(heads), number.take(tails)
    return is_taken.nonzero()[0]


def merge_tree(forest: np.ndarray, n: int) -> np.ndarray:
    """Parents from union-find over a forest's edges. Each merge depends on the one before."""
    parents = [-1] * (n + len(forest))
    shortcut = list(range(len(parents)))
    for node, ends in enumerate(zip(*forest.T.tolist()), n):
        for top in ends:
            while (above := shortcut[top]) != top:
                shortcut[top] = top = shortcut[above]
            parents[top] = shortcut[top] = node

    # Join the components in a chain, with the nodes that are left.
    tree = np.full(2 * n - 1, -1)
    tree[: len(parents)] = parents
    tops, joins = np.flatnonzero(tree[: len(parents)] < 0), np.arange(len(parents), len(tree))
    tree[tops[1:]] = tree[np.append(tops[0], joins)[:-1]] = joins
    return tree
