"""Each promise of "NaN if traced", with the optimiser on and the other arguments closed over.

The compiler rewrites arithmetic on constants, and does more of that on a batch of real size.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref
from numpyro.distributions import kl_divergence

import ultrajax as uj
from ultrajax.interop.numpyro import TreeNormal

pytestmark = [pytest.mark.optimised, pytest.mark.usefixtures("standard_promotion")]

# The leaves, and the rows of a batch.
n = 32
DATA = np.random.default_rng(0).uniform(0.5, 1.5, (n, n)).astype("f")
LABELS, PATH = np.arange(n), np.arange(n - 1)[:, None] + [0, 1]
HOLE = np.where(LABELS == 0, np.nan, 0).astype("f")[:, None]
LINKAGE = np.column_stack([np.r_[0, n : 2 * n - 2], LABELS[1:]])

A = ref.covariance("mixed", n).add_diagonal(1)
tree, key = A.tree, jax.random.key(0)
H = uj.Hierarchy.from_parents(ref.make_parents("balanced", n))
classes, reversed_classes = (uj.nn.Classes(H, H.names[:n][::step]) for step in (1, -1))
misplaced = jax.tree.unflatten(jax.tree.structure(classes), jax.tree.leaves(reversed_classes))
in_order = uj.from_fiedler(DATA[0, 1:]).tree


def first(values, value):
    return jnp.asarray(values).at[(0,) * np.ndim(values)].set(value)


def loss(labels=LABELS, **options):
    return partial(classes.cross_entropy, labels=labels, **options)


def process(variance, x, **options):
    return uj.TreeProcess(tree, first(np.ones(tree.n_nodes, "f"), variance) * x[0, 0], **options)


def divergence(seen, x):
    masks = first(LABELS >= 0, seen), LABELS >= 0
    return kl_divergence(*(TreeNormal(0.0, c * A, where=w) for c, w in zip(x[0], masks)))


# A good value and a bad one, and a call that takes either and then the data.
GUARDS = {
    # With equal labels, the compiler folds the mask of valid rows into one scalar.
    "smoothing": (0.1, 1.5, lambda s, x: loss(0 * LABELS, smoothing=s)(x)),
    "template": (classes, misplaced, lambda c, x: c.cross_entropy(x, 0 * LABELS)),
    "smoothing, other labels": (0.1, 1.5, lambda s, x: loss(smoothing=s)(x)),
    "smoothing, weighted": (0.1, -1.0, lambda s, x: loss(smoothing=s, weights=A.f)(x)),
    "smoothing, soft": (0.1, 1.5, lambda s, x: loss(np.eye(n), smoothing=s)(x)),
    "labels": (0, 99, lambda k, x: loss(jnp.full(n, k))(x)),
    "template, loss": (classes, misplaced, lambda c, x: c.cross_entropy(x, LABELS)),
    "template, costs": (classes, misplaced, lambda c, x: x @ c.costs),
    "template, scores": (classes, misplaced, lambda c, x: x * c.score(LABELS, LABELS).cost),
    "scores": (0, -1, lambda k, x: x * classes.score(LABELS, k).precision),
    "confidence": (
        0.5,
        2.0,
        lambda c, x: x * classes.score(classes.predict(x, confidence=c), 0)[3],
    ),
    "depth": (1, -1, lambda d, x: x * classes.score(classes.predict(x, depth=d), 0).cost),
    "nn.cross_entropy": (
        0,
        99,
        lambda k, x: uj.nn.cross_entropy(uj.nn.log_softmax(x, tree), jnp.full(n, k), tree),
    ),
    "nn.log_softmax": (0, 99, lambda k, x: uj.nn.log_softmax(x, tree, at=first(LABELS, k))),
    "repeated at": (0, 1, lambda k, x: uj.nn.conditional_log_softmax(x, tree, at=first(LABELS, k))),
    "tree_filter": (0, 2, lambda k, x: uj.nn.tree_filter(x, first(PATH, k), DATA[0, 1:] / 2)),
    "subtree_sums": (0, -1, lambda k, x: tree.subtree_sums(x, at=first(LABELS, k))),
    "subtree_max": (0, 99, lambda k, x: tree.subtree_max(x, at=first(LABELS, k))),
    "entries": (0, n, lambda k, x: (x[0, 0] * A)[LABELS, k]),
    "two trees": (tree, in_order, lambda t, x: (uj.Ultrametric(t, A.f) + x[0, 0] * A).f),
    "causal_matvec": (in_order, tree, lambda t, x: uj.Ultrametric(t, A.f).causal_matvec(x)),
    "submatrix": (0, n, lambda k, x: (x[0, 0] * A).submatrix(first(LABELS, k)).f),
    "from_fiedler": (1.0, np.inf, lambda g, x: uj.from_fiedler(first(x[0], g), 1.0).f),
    "its diagonal": (1.0, np.nan, lambda d, x: uj.from_fiedler(x[0], d).f),
    "from_linkage": (0, 2, lambda k, x: uj.from_linkage(jnp.c_[first(LINKAGE, k), x[0, 1:]]).f),
    "from_graph": (0, 2, lambda k, x: uj.from_graph((first(PATH, k), x[0, 1:]), n=n).f),
    "from_points": (1.0, np.inf, lambda c, x: uj.from_points(first(x, c)).f),
    "overflow": (1.0, 2e38, lambda c, x: uj.from_points(c * (x - 1)[:4].repeat(2, 1)).f),
    "cosine": (1.0, 0.0, lambda c, x: uj.from_points(x * first(x[:, :1], c), metric="cosine").f),
    "precomputed": (
        1.0,
        np.nan,
        lambda c, x: uj.from_points(first(x[0, :28], c), metric="precomputed").f,
    ),
    "symmetry": (1.0, 2.0, lambda c, x: uj.from_points(x + x.T * c, metric="precomputed").f),
    "a real row": (
        False,
        True,
        lambda w, x: uj.from_points(x + HOLE, where=first(LABELS > 0, w)).f[:-1],
    ),
    "cut": (1.0, np.nan, lambda h, x: x * jnp.where(uj.cut(-A, height=h) < 0, np.nan, 1)),
    "singular": (1.0, 0.0, lambda c, x: (c * A).solve(x)),
    "assume_a": (1.0, -1.0, lambda c, x: (c * A).solve(x, assume_a="pos")),
    "slogdet": (1.0, -1.0, lambda c, x: (c * x[0, 0] * A).slogdet(assume_a="pos")[1]),
    "its sign": (1.0, -1.0, lambda c, x: x * (c * A).slogdet(assume_a="pos")[0]),
    "inverse_diagonal": (
        1.0,
        -1.0,
        lambda c, x: (c * x[0, 0] * A).inverse_diagonal(assume_a="pos"),
    ),
    "whiten": (1.0, -1.0, lambda c, x: (c * A).factor(assume_a="pos").whiten(x)),
    "color": (1.0, -1.0, lambda c, x: (c * A).factor(assume_a="pos").color(x)),
    "normal_logpdf": (1.0, -1.0, lambda c, x: uj.normal_logpdf(x, c * A)),
    "sample_normal": (1.0, -1.0, lambda c, x: uj.sample_normal(key, c * x[0, 0] * A, n)),
    "condition": (1.0, -1.0, lambda c, x: uj.condition(A, x, noise=c).mean),
    "gls": (1.0, 0.0, lambda c, x: uj.gls(A, jnp.c_[DATA[0], c * DATA[1]], x[2]).coefficients),
    "log_prob": (1.0, -1.0, lambda v, x: jax.vmap(process(v, x).log_prob)(x)),
    "log_prob, at": (0, 99, lambda k, x: process(1, x).log_prob(x[0], at=first(LABELS, k))),
    "a process's noise": (1.0, -1.0, lambda c, x: process(1, x).condition(x[0], noise=c).mean),
    "a process's draws": (1.0, -1.0, lambda v, x: process(v, x).sample(key, n)),
    "mass": (1.0, 0.0, lambda m, x: uj.eigh(A, 2, mass=first(x[0], m))[1]),
    "which": (0, n, lambda k, x: uj.eigvalsh(x[0, 0] * A, 1, which=k)),
    "kl_divergence": (True, False, divergence),
}


@pytest.mark.sampled(name="smoothing")
@pytest.mark.parametrize("name", GUARDS)
def test_it_fires(name):
    good, bad, run = GUARDS[name]
    on_constants = jax.jit(lambda value: run(value, DATA))
    assert not np.isnan(on_constants(good)).any() and np.isnan(on_constants(bad)).all()
    gradient = jax.jit(jax.grad(lambda x, value: run(value, x).sum()))
    assert np.isfinite(gradient(DATA, good)).all() and np.isnan(gradient(DATA, bad)).any()
