"""The builders, from fifty leaves to a million."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import minimum_spanning_tree

import ultrajax as uj
from benchmarks import peers
from benchmarks.inputs import neighbour_graph, parents_of
from benchmarks.timing import check, compiled, peak_growth, race


def _from_parents(tree, n):
    parents = parents_of(tree, n)

    def verify(built):
        A, x = uj.Ultrametric(built, np.arange(len(parents))), np.ones(n)
        check(A @ x, peers.exact_product(A, x))

    return lambda: uj.Tree.from_parents(parents), verify


def _from_linkage(tree, n):
    merged = np.argsort(parents_of(tree, n)[:-1], kind="stable").reshape(-1, 2)
    Z = np.column_stack([merged, np.arange(n - 1), np.zeros(n - 1)])
    cherries = Z[merged.max(axis=1) < n].astype(int)
    return lambda: uj.from_linkage(Z), lambda A: check(A[*cherries.T[:2]], cherries[:, 2])


def _from_edges(tree, n):
    parents, names = parents_of(tree, n), _names(2 * n - 1)
    rows = np.random.default_rng(0).permutation(len(parents) - 1)
    columns = [names[row] for row in rows], [names[parent] for parent in parents[rows]]

    def build():
        H = uj.Hierarchy.from_edges(*columns)
        return H.tree, H.index(names[:1]), H

    def verify(result):
        tree, _, H = result
        check(np.asarray(tree.parents)[H.index(columns[0])], H.index(columns[1]), 0)

    return build, verify


def _names(count):
    return [f"n{node:08d}" for node in range(count)]


def _from_groups(tree, n):
    codes = np.random.default_rng(0).integers(50, size=(n, 3))
    groups = codes.astype(str)
    first_row = np.cumprod(codes == codes[0], axis=1).sum(axis=1) + (np.arange(n) == 0)
    return lambda: uj.from_groups(groups, np.ones(4)), lambda A: check(
        A[0, np.arange(n)], first_row
    )


def _from_graph(tree, n, traced=False):
    edges, weights = neighbour_graph(n)

    def verify(A):
        spanning = minimum_spanning_tree(coo_array((weights, tuple(edges.T.astype("i")))))
        check(np.asarray(A.f)[n : n + spanning.nnz], np.sort(spanning.data))

    def build(weights):
        return uj.from_graph((edges, weights), fill=2.0)

    if traced:
        call = compiled(build, jnp.asarray(weights))
        return lambda: jax.block_until_ready(call()), verify
    return lambda: build(weights), verify


def _from_newick(tree, n):
    parents, x = parents_of(tree, n), np.random.default_rng(0).random(n)
    A = uj.Ultrametric(uj.Tree.from_parents(parents), np.linspace(1, 0, len(parents)))
    text = uj.to_newick(A)

    def verify(result):
        rows = np.array(result[1], int)
        check(result[0] @ x[rows], peers.exact_product(A, x)[rows])

    return lambda: uj.from_newick(text), verify


BUILDERS = {
    "Tree.from_parents": _from_parents,
    "Hierarchy.from_edges": _from_edges,
    "from_linkage": _from_linkage,
    "from_groups": _from_groups,
    "from_graph": _from_graph,
    "jit(from_graph)": partial(_from_graph, traced=True),
    "from_newick": _from_newick,
}


def builder(name, tree, n):
    uj.from_groups([0], [1, 1])  # Starts JAX.
    build, verify = BUILDERS[name](tree, n)
    if name.startswith("jit"):
        build()  # The compiler's memory is not the builder's.
    peak = peak_growth(build)
    verify(build())
    # Only the time is wanted, not a walk over a million labels to wait for them.
    timed = {"time": lambda: bool(build())}
    if name == "from_graph":
        timed["rival"] = peers.higra_single_linkage(*neighbour_graph(n))
    if name == "Hierarchy.from_edges":
        from_parents, names = _from_parents(tree, n)[0], _names(2 * n - 1)
        timed["rival"] = lambda: bool((from_parents(), dict(zip(names, range(len(names))))))
    return race(timed, rounds=3, warm=n < 1000) | {"bytes": peak}
