"""A small example of every public call that runs on the device, for the tests beside it.

A row is `run(subject, x)`. The subject is a pytree that holds a tree, and `x` is one NumPy array.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import reference as ref
from reference import N_NODES, WIDE_INNER, WIDE_N, N

import ultrajax as uj
from ultrajax.interop import lineax, numpyro


class Call(NamedTuple):
    subject: Callable
    shape: tuple
    run: Callable
    # The reason for each check of `test_every_call.py` that it is excused from.
    excused: dict = {}


class Derived(NamedTuple):
    """A subject whose arrays depend on each other, so that only its `source` can be varied."""

    source: Callable
    derive: Callable

    def __call__(self):
        return self.derive(self.source())


def covariance():
    return ref.covariance("mixed", N).add_diagonal(1)


def indefinite():
    return ref.operator("mixed", N).add_diagonal(0.3)


def in_order():
    return (A := indefinite()).submatrix(A.tree.leaf_order)


def dominant():
    return covariance().add_diagonal(1000)


def wide():
    parents = ref.wide_parents("ranks")
    return uj.Ultrametric(uj.Tree.from_parents(parents), np.cos(np.arange(len(parents))))


def tree():
    return covariance().tree


def classes(shape="mixed", m=N):
    H = uj.Hierarchy.from_parents(ref.make_parents(shape, m))
    return uj.nn.Classes(H, H.names[:m])


def brownian(rate=1.0):
    return uj.TreeProcess.brownian(tree(), np.linspace(1, 2, N_NODES), rate)


def nothing():
    return ()


factor = Derived(covariance, lambda A: A.factor(assume_a="pos"))
posterior = Derived(covariance, lambda A: uj.condition(A, np.sin(np.arange(N)), noise=0.5))
deep_classes, many_classes = partial(classes, "chain"), partial(classes, "balanced", 300)
of_traits = partial(brownian, np.array([[2, 0.5], [0.5, 1]]))

VECTOR, COLUMNS, ROWS, NODES = (N,), (N, 3), (3, N), (N_NODES,)
AT, WHERE = np.arange(N) * 7 % N_NODES, np.arange(N) % 3 > 0
AT_LEAF = np.arange(N_NODES) % N
LABELS, PADDED = np.array([0, 5, N + 3]), np.array([0, -100, N + 3])
ONE_HOT, WEIGHTS = np.eye(N)[[0, 5, 9]] * [[1], [0], [1]], np.linspace(1, 2, N_NODES)
MASK = np.where(np.arange(N) % 4 == 3, -np.inf, 0)
PATH = np.arange(N - 1)[:, None] + [0, 1]
CYCLE = np.append(PATH, [[0, N - 1]], axis=0)
LINKAGE = np.array([[0, 2], [1, 3], [4, 5]])


def key():
    return jax.random.key(0)


def like(x, values):
    """NumPy `values` in the precision of `x`."""
    return np.asarray(values, x.dtype)


def integers(x, stop):
    """Traced if `x` is."""
    return (x * 997).astype(np.int32) % stop


def weighted_loss(classes, logits, labels=PADDED, **options):
    return classes.cross_entropy(logits, labels, weights=0.8**classes.depth, **options)


def with_lineax(A, b):
    return lx.linear_solve(lineax.as_operator(A), b, lineax.TreeSolver("pos"), throw=False).value


def projector(A, mass):
    return jnp.sum((V := uj.eigenspace(A, 2, mass=mass)) * V[:1], axis=1)


def padded_heights(_, points):
    return uj.from_points(points, where=WHERE).f[: N + WHERE.sum() - 1]


def of_process(tree, x):
    P = uj.TreeProcess(tree, x, transition=x / 2, shift=x, root=None)
    return P.log_prob(like(x, np.sin(np.arange(N))))


BRANCHES = {"straight": "it branches on whether the matrix needs pivoting"}
CLIMBS = {"straight": "it climbs in a loop of fixed length"}
OF_MATRICES = {"straight": "a process of matrices loops over its rounds, to compile less"}
CONVERGES = {"straight": "it loops until it converges"}
BY_PLATFORM = {"straight": "it branches on the platform, which the compiler resolves"}
ON_HOST = {"straight": "a callback builds the tree"}
BUILDS = {"straight": "it builds a tree in loops of fixed length"}

CALLS = {
    "Ultrametric": Call(tree, NODES, lambda tree, f: uj.Ultrametric(tree, f).f),
    "Ultrametric.with_f": Call(covariance, NODES, lambda A, f: A.with_f(f).f),
    "Ultrametric.matvec matmat rmatvec": Call(indefinite, COLUMNS, lambda A, x: A.matvec(x)),
    "Ultrametric.matvec, highest": Call(
        indefinite, ROWS, lambda A, x: A.matvec(x, axis=-1, precision="highest")
    ),
    "Ultrametric.causal_matvec": Call(in_order, ROWS, lambda A, x: A.causal_matvec(x, axis=-1)),
    "Ultrametric.__matmul__": Call(wide, (WIDE_N,), lambda A, x: A @ x),
    "Ultrametric.__rmatmul__": Call(indefinite, (20, N), lambda A, x: x @ A.T),
    "Ultrametric.__rmatmul__, wide": Call(wide, (33, WIDE_N), lambda A, x: x @ A),
    "Ultrametric.__add__ __radd__ __sub__ __rsub__ __mul__ __rmul__ __truediv__ __neg__": Call(
        covariance, (), lambda A, c: (c + (c - A) * (A + c) / c - c * -A).f
    ),
    "Ultrametric.__getitem__": Call(covariance, (5,), lambda A, x: A[integers(x, N), 3], CLIMBS),
    "Ultrametric.add_diagonal": Call(covariance, VECTOR, lambda A, d: A.add_diagonal(d).f),
    "Ultrametric.diagonal trace sum branch_lengths": Call(
        covariance,
        (),
        lambda A, c: ((B := c * A).diagonal(), B.trace(), B.sum(), B.branch_lengths),
    ),
    "Ultrametric.to_dense": Call(covariance, (), lambda A, c: (c * A).to_dense()),
    "Ultrametric.solve": Call(indefinite, ROWS, lambda A, b: A.solve(b, axis=1), BRANCHES),
    "Ultrametric.solve, definite": Call(
        covariance, VECTOR, lambda A, b: A.solve(b, assume_a="pos")
    ),
    "Ultrametric.slogdet": Call(covariance, (), lambda A, c: (c * A).slogdet(), BRANCHES),
    "Ultrametric.inverse_diagonal": Call(
        covariance, (), lambda A, c: (c * A).inverse_diagonal(assume_a="pos")
    ),
    "Ultrametric.factor, Factor.slogdet": Call(
        covariance, (), lambda A, c: (c * A).factor(assume_a="pos").slogdet()
    ),
    "Ultrametric.submatrix": Call(
        covariance, (5,), lambda A, x: A.submatrix(integers(x, N)) @ x, BUILDS
    ),
    "Ultrametric.pad": Call(covariance, (N + 2,), lambda A, x: A.pad(N + 2) @ x, BUILDS),
    "Factor.solve": Call(factor, COLUMNS, lambda F, b: F.solve(b)),
    "Factor.whiten": Call(factor, ROWS, lambda F, y: F.whiten(y, axis=-1)),
    "Factor.color": Call(factor, ROWS, lambda F, z: F.color(z, axis=-1)),
    "Tree.depth leaf_order": Call(tree, (), lambda tree, _: (tree.depth, tree.leaf_order)),
    "Tree.depth, wide": Call(wide, (), lambda A, _: A.tree.depth),
    "Tree.common_ancestor": Call(
        tree, (5,), lambda tree, x: tree.common_ancestor(integers(x, N_NODES), 3), CLIMBS
    ),
    "Tree.subtree_sums": Call(tree, COLUMNS, lambda tree, x: tree.subtree_sums(x)),
    "Tree.subtree_sums, weighted": Call(
        tree, VECTOR, lambda tree, x: tree.subtree_sums(x, at=AT, weights=x[AT_LEAF] / 2)
    ),
    "Tree.path_sums": Call(
        wide, (3, WIDE_N + WIDE_INNER), lambda A, t: A.tree.path_sums(t, axis=-1)
    ),
    "Tree.path_sums, weighted": Call(tree, NODES, lambda tree, t: tree.path_sums(t, weights=t)),
    "Tree.subtree_max": Call(wide, (WIDE_N,), lambda A, x: A.tree.subtree_max(x)),
    "Tree.subtree_min": Call(tree, VECTOR, lambda tree, x: tree.subtree_min(x, at=AT)),
    "Tree.subtree_logsumexp": Call(tree, VECTOR, lambda tree, x: tree.subtree_logsumexp(x, at=AT)),
    "Tree.path_max": Call(tree, NODES, lambda tree, t: tree.path_max(t)),
    "Tree.path_min": Call(tree, NODES, lambda tree, t: tree.path_min(t)),
    "Classes.cross_entropy": Call(classes, ROWS, lambda c, z: c.cross_entropy(z, LABELS)),
    "Classes.cross_entropy, weighted": Call(
        classes, ROWS, lambda c, z: weighted_loss(c, z + like(z, MASK[None]), ignore=-100)
    ),
    "Classes.cross_entropy, by blocks": Call(
        many_classes, (3, 300), lambda c, z: weighted_loss(c, z, ignore=-100, smoothing=z[0, 0] / 9)
    ),
    "Classes.cross_entropy, deep": Call(
        deep_classes, ROWS, lambda c, z: weighted_loss(c, z + like(z, MASK[None]), ignore=-100)
    ),
    "Classes.cross_entropy, one-hot": Call(
        classes, ROWS, lambda c, z: c.cross_entropy(z, like(z, ONE_HOT), smoothing=0.1)
    ),
    "Classes.cross_entropy, soft": Call(
        classes, ROWS, lambda c, z: weighted_loss(c, z + like(z, MASK[None]), like(z, ONE_HOT))
    ),
    "Classes.predict": Call(many_classes, (3, 300), lambda c, z: c.predict(z)),
    "Classes.predict, confident": Call(classes, ROWS, lambda c, z: c.predict(z, confidence=0.3)),
    "Classes.predict, deep": Call(deep_classes, ROWS, lambda c, z: c.predict(z, confidence=0.3)),
    "Classes.predict, at a depth": Call(classes, ROWS, lambda c, z: c.predict(z, depth=2)),
    "Classes.score": Call(classes, (3,), lambda c, x: c.score(integers(x, N), LABELS)),
    "Classes.score, deep": Call(
        deep_classes, (3,), lambda c, x: c.score(integers(x, N), LABELS), CLIMBS
    ),
    "Classes.costs": Call(classes, ROWS, lambda c, p: p @ c.costs),
    "nn.log_softmax": Call(tree, ROWS, lambda tree, z: uj.nn.log_softmax(z, tree, at=AT)),
    "nn.conditional_log_softmax": Call(
        tree, ROWS, lambda tree, z: uj.nn.conditional_log_softmax(z, tree, at=AT)
    ),
    "nn.cross_entropy": Call(
        tree,
        (3, N_NODES),
        lambda tree, x: uj.nn.cross_entropy(-x, LABELS, tree, weights=x[0]),
    ),
    "nn.tree_filter": Call(nothing, COLUMNS, lambda _, x: uj.nn.tree_filter(x, PATH, x[1:, 0] / 2)),
    "nn.tree_filter, traced edges": Call(
        lambda: jnp.asarray(PATH), VECTOR, lambda e, x: uj.nn.tree_filter(x, e, x[1:]), ON_HOST
    ),
    "from_branch_lengths": Call(tree, NODES, lambda tree, w: uj.from_branch_lengths(tree, w).f),
    "from_groups": Call(nothing, (2,), lambda _, v: uj.from_groups(np.arange(N) // 5, v).f),
    "from_fiedler": Call(nothing, VECTOR, lambda _, x: uj.from_fiedler(x[1:], 3 * x) @ x, BUILDS),
    "from_graph": Call(nothing, VECTOR, lambda _, x: uj.from_graph((CYCLE, x)) @ x, ON_HOST),
    "from_points": Call(nothing, COLUMNS, lambda _, x: uj.from_points(x) @ x, BUILDS),
    "from_points, cosine": Call(
        nothing, (N, 20), lambda _, x: uj.from_points(x, metric="cosine").f, BUILDS
    ),
    "from_points, precomputed": Call(
        nothing, (N, N), lambda _, x: uj.from_points(-x - x.T, metric="precomputed").f, BUILDS
    ),
    "from_points, many": Call(nothing, (1025, 9), lambda _, x: uj.from_points(x).f.sum(), ON_HOST),
    "from_points, padded": Call(nothing, COLUMNS, padded_heights, BUILDS),
    "from_linkage": Call(
        nothing,
        (3, 1),
        lambda _, x: uj.from_linkage(jnp.hstack([like(x, LINKAGE), x])).to_dense(),
        BUILDS,
    ),
    "stack": Call(covariance, (), lambda A, c: uj.stack([A, c * A]).f, BUILDS),
    "cut": Call(covariance, (), lambda A, c: uj.cut(-A, height=-4 * c, where=WHERE)),
    "cut, by number": Call(covariance, (), lambda A, c: uj.cut(-c * A, n_clusters=3, min_size=2)),
    "jacobi": Call(dominant, VECTOR, lambda A, b: uj.jacobi(A, b).x, CONVERGES),
    "eigh": Call(covariance, VECTOR, lambda A, mass: uj.eigh(A, 2, mass=mass), CONVERGES),
    "eigenspace": Call(covariance, VECTOR, projector, CONVERGES),
    "eigvalsh": Call(indefinite, (), lambda A, c: uj.eigvalsh(c * A, 3, center=True), CONVERGES),
    "count_eigenvalues": Call(
        indefinite, (3,), uj.count_eigenvalues, {"straight": "it bounds the spectrum in a loop"}
    ),
    "normal_logpdf": Call(covariance, ROWS, lambda A, y: uj.normal_logpdf(y, A, where=WHERE)),
    "sample_normal": Call(covariance, (), lambda A, c: uj.sample_normal(key(), c * A, 2)),
    "condition, Posterior.mean variance": Call(
        covariance,
        VECTOR,
        lambda A, y: ((given := uj.condition(A, y, where=WHERE, noise=y)).mean, given.variance),
    ),
    "Posterior.sample": Call(posterior, (), lambda given, c: c * given.sample(key(), 2)),
    "gls": Call(
        covariance, COLUMNS, lambda A, X: uj.gls(A, X[:, :2], X[:, 2], where=WHERE), BY_PLATFORM
    ),
    "TreeProcess": Call(tree, NODES, of_process, OF_MATRICES),
    "TreeProcess.brownian log_prob": Call(
        tree, NODES, lambda tree, w: uj.TreeProcess.brownian(tree, w).log_prob(w[:N], where=WHERE)
    ),
    "TreeProcess.ornstein_uhlenbeck": Call(
        tree,
        (2, 2),
        lambda tree, pull: (
            uj.TreeProcess.ornstein_uhlenbeck(tree, like(pull, WEIGHTS), pull).variance
        ),
        OF_MATRICES,
    ),
    "TreeProcess.log_prob, traits": Call(
        of_traits, (N, 2), lambda P, y: P.log_prob(y, at=AT, noise=y), OF_MATRICES
    ),
    "TreeProcess.condition": Call(brownian, VECTOR, lambda P, y: P.condition(y, noise=0.5).mean),
    "TreeProcess.sample": Call(brownian, (), lambda P, c: c * P.sample(key(), 2), OF_MATRICES),
    "interop.lineax.as_operator TreeSolver": Call(
        covariance, VECTOR, with_lineax, {"straight": "Lineax checks its derivative in a callback"}
    ),
    "interop.numpyro.TreeNormal": Call(
        covariance, VECTOR, lambda A, y: numpyro.TreeNormal(y / 2, A).log_prob(y)
    ),
    "interop.numpyro.TreeAffine": Call(
        covariance, VECTOR, lambda A, z: numpyro.TreeAffine(z, A)(z)
    ),
}

# The powers to which the results scale with `x`, and with the subject's floats. `None` is for no
# such law, and a tuple has a power for each result. A row takes the first pattern that fits it.
POWERS = {
    "Ultrametric": (1, None),
    "Ultrametric.with_f": (1, 0),
    "Ultrametric.submatrix": (None, 1),
    "Ultrametric.*mat*": (1, 1),
    "Ultrametric.__getitem__": (None, 1),
    "Ultrametric.diagonal*": (1, 1),
    "Ultrametric.to_dense": (1, 1),
    "*.solve*": (1, -1),
    "Ultrametric.inverse_diagonal": (-1, -1),
    "Ultrametric.pad": (1, None),
    "Factor.whiten": (1, -1 / 2),
    "Factor.color": (1, 1 / 2),
    "Tree.*_sums": (1, 0),
    "Tree.*_m[ai][xn]": (1, 0),
    "Classes.costs": (1, None),
    "nn.cross_entropy": (2, None),
    "from_branch_lengths": (1, None),
    "from_groups": (1, None),
    "from_fiedler": (2, None),
    "from_graph": (2, None),
    "from_points": (2, None),
    "from_points, cosine": (0, None),
    "from_points, *": (1, None),
    "from_linkage": (1, None),
    "stack": (None, 1),
    "jacobi": (1, -1),
    "eigh": ((-1, -1 / 2), (1, 0)),
    "eigenspace": (-1, 0),
    "eigvalsh": (1, 1),
    "sample_normal": (1 / 2, 1 / 2),
    "Posterior.sample": (1, None),
    "gls": ((0, 0, 2, None, None), (0, 0, -1, None, None)),
    "TreeProcess.condition": (1, None),
    "TreeProcess.sample": (None, 1 / 2),
    "interop.lineax*": (1, -1),
}

# These run in NumPy, or only hold or hand back what they were given.
NOT_ON_THE_DEVICE = """
    Hierarchy Hierarchy.* NotUltrametricError classify is_ultrametric level_form plot
    from_dense from_distances from_newick random_ultrametric read_tree read_trees
    to_linkage to_newick checkpoints.* interop.scipy.*
    Tree Tree.from_parents Tree.parents Tree.n_leaves Tree.n_nodes
    Ultrametric.tree Ultrametric.f Ultrametric.shape Ultrametric.ndim Ultrametric.dtype
    Ultrametric.T Ultrametric.prune Ultrametric.format_tree Ultrametric.check_positive_definite
    nn.Classes Classes.n_classes Classes.tree Classes.names Classes.lengths Classes.depth
    Classes.index nn.Scores Factor Posterior GLSResult JacobiResult
"""
