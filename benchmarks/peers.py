"""The rivals, each set up untimed and returned as a function of no arguments.

The tree peers are handed the branch lengths ready-made; ultrajax derives them in every call.
"""

import functools

import numpy as np


def with_numba(function):
    """Each peer is imported on first use, so that a table needs only its own."""

    @functools.cache
    def compiled():
        import numba

        return numba.njit(cache=True)(function)

    return lambda *arguments: compiled()(*arguments)


def _higra_product(A, ndim):
    import higra

    parents = np.array(A.tree.parents)
    parents[-1] = len(parents) - 1
    tree, add = higra.Tree(parents), higra.Accumulators.sum
    w = np.array(A.branch_lengths).reshape((-1,) + (1,) * (ndim - 1))

    def product(x):
        t = w * higra.accumulate_sequential(tree, x, add)
        return higra.propagate_sequential_and_accumulate(tree, t, add)[: len(x)]

    return product


def with_higra(A, x):
    return functools.partial(_higra_product(A, x.ndim), x)


def with_higra_on_rows(A, rows):
    """Higra wants the nodes first, so rows are transposed on the way in and on the way out."""
    product = _higra_product(A, rows.ndim)
    return lambda: np.ascontiguousarray(product(np.ascontiguousarray(rows.T)).T)


def higra_single_linkage(edges, weights):
    """Its graph is ready-made, and it returns parents and heights, with no levels."""
    import higra

    graph = higra.UndirectedGraph(edges.max() + 1)
    graph.add_edges(*edges.T)
    return lambda: bool(higra.bpt_canonical(graph, weights))


@with_numba
def _loop(parents, w, x, work):
    n, root = len(x), len(parents) - 1
    work[n:] = 0
    for node in range(root):
        if x.ndim == 1:
            work[parents[node]] += x[node] if node < n else work[node]
        else:
            source, target = x[node] if node < n else work[node], work[parents[node]]
            for k in range(x.shape[1]):
                target[k] += source[k]
    work[root] *= w[root]
    for node in range(root - 1, -1, -1):
        if x.ndim == 1:
            work[node] = work[parents[node]] + w[node] * (x[node] if node < n else work[node])
        else:
            above, own, length = work[parents[node]], work[node], w[node]
            source = x[node] if node < n else own
            if node < n:
                for k in range(x.shape[1]):
                    own[k] = above[k] + length * source[k]
            else:  # With `source` here, the possible overlap would stop vectorisation.
                for k in range(x.shape[1]):
                    own[k] = above[k] + length * own[k]
    return work[:n]


def with_loop(A, x):
    """Algorithm 2 as a compiled loop with a preallocated buffer: the practical limit."""
    parents, w = np.array(A.tree.parents), np.array(A.branch_lengths, x.dtype)
    work = np.empty((len(parents), *x.shape[1:]), x.dtype)
    return lambda: _loop(parents, w, x, work)


def exact_product(A, x):
    parents, f = np.array(A.tree.parents), np.array(A.f, float)
    w = f - np.r_[f[parents[:-1]], 0]
    return _loop(parents, w, np.array(x, float), np.empty((len(f), *x.shape[1:])))


@with_numba
def naive_product(M, x):
    """The textbook double loop, which is the paper's kind of baseline."""
    y = np.zeros_like(x)
    for i in range(len(x)):
        for j in range(len(x)):
            y[i] += M[i, j] * x[j]
    return y
