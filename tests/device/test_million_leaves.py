"""A million leaves in every shape, against plain loops. The tests share each tree."""

import numpy as np
import pytest
import reference as ref

import ultrajax as uj

pytestmark = pytest.mark.optimised

n = 2**20


@pytest.fixture(scope="module", params=ref.SHAPES)
def tree(request):
    if request.param != "single":
        return uj.Tree.from_parents(ref.make_parents(request.param, n))
    # Single linkage of a grid with random edge lengths.
    grid = np.arange(n).reshape(1024, 1024)
    edges = np.concatenate([np.stack([g[1:], g[:-1]], -1).reshape(-1, 2) for g in (grid, grid.T)])
    return uj.from_graph((edges, np.random.default_rng(0).random(len(edges)))).tree


@pytest.mark.exhaustive
def test_products_in_float32(tree, rng):
    A = uj.Ultrametric(tree, rng.random(tree.n_nodes))
    signed, positive = rng.normal(size=n).astype("f"), rng.random(n).astype("f")
    # One slow pass serves for two.
    both = ref.product(np.asarray(tree.parents), A.f, signed + 1j * positive)
    for x, expected in (signed, both.real), (positive, both.imag):
        assert np.abs(np.asarray(A @ x) - expected).max() <= 5e-6 * np.abs(expected).max()


@pytest.mark.exhaustive
def test_solves_with_lengths_over_twelve_orders(tree, x64, rng):
    parents, b = np.asarray(tree.parents), rng.normal(size=n)
    A = uj.from_branch_lengths(tree, 10 ** rng.uniform(-6, 6, 2 * n - 1)).add_diagonal(1e-3)
    F = A.factor()
    x = np.asarray(F.solve(b))
    both, norm = ref.product(parents, A.f, x + 1j), np.linalg.norm
    size = both.imag.mean()  # A lower bound on the norm of A.
    assert norm(both.real - b) / (size * norm(x) + norm(b)) < 1e-12

    # Felsenstein's pruning, one child at a time.
    f, below, pivots = np.asarray(A.f), [0.0] * n + [None] * (n - 1), []
    for node, (parent, w) in enumerate(zip(parents[:-1].tolist(), (f - f[parents]).tolist())):
        r, others = below[node] + w, below[parent]
        if others is not None:
            pivots.append(r + others)
        below[parent] = r if others is None else r * others / (r + others)
    logdet = np.log([*pivots, below[-1] + f[-1]]).sum()
    np.testing.assert_allclose(F.slogdet()[1], logdet, rtol=1e-11)
