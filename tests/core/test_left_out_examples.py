"""An example that gives NaN, and that `jnp.where` leaves out of a batch, harms no other."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from reference import assert_close

import ultrajax as uj
from ultrajax import nn

TREE = uj.Tree.from_parents([4, 4, 5, 5, 6, 6, -1])
F = np.array([5, 4, 4.5, 6, 2, 3, 1], "f")
A, X = uj.Ultrametric(TREE, F), np.array([1, -2, 0.5, 3], "f")
PATH = np.array([[0, 1], [1, 2], [2, 3]])
HEADS = {
    "flat": lambda z: nn.log_softmax(z[:, :4], TREE),
    "at": lambda z: nn.log_softmax(z[:, :4], TREE, at=np.arange(4)),
    "conditional": lambda z: nn.conditional_log_softmax(z, TREE),
}


@pytest.mark.optimised
@pytest.mark.parametrize("head", HEADS)
@pytest.mark.sampled(head="flat")
@pytest.mark.parametrize("weights", [1, np.ones(7)], ids=["scalar", "by node"])
def test_padding_has_no_gradient(head, weights, standard_promotion, rng):
    @jax.jit
    def run(logits, labels):
        def total(logits):
            losses = nn.cross_entropy(HEADS[head](logits), labels, TREE, weights=weights)
            return jnp.where(labels >= 0, losses, 0).sum(), losses

        return jax.grad(total, has_aux=True)(logits)

    logits = rng.normal(size=(3, 7)).astype("f")
    logits[2] = -np.inf
    gradient, losses = run(logits, np.array([0, -100, -100]))
    assert np.isnan(losses[1:]).all() and (gradient[1:] == 0).all()
    if head != "conditional":
        plain = jax.grad(optax.softmax_cross_entropy_with_integer_labels)(
            logits[0, :4], np.array(0)
        )
        assert_close(gradient[0, :4], plain)


def test_a_bad_label_that_is_not_left_out_spoils_the_gradient():
    def total(logits, labels):
        return nn.cross_entropy(nn.log_softmax(logits, TREE), labels, TREE).sum()

    gradient = jax.jit(jax.grad(total))(np.zeros((2, 4), "f"), np.array([0, -100]))
    assert np.isfinite(gradient[0]).all() and np.isnan(gradient[1]).any()


# A function of shared parameters and one example, and a good and a bad example.
GUARDED = {
    "entry": (lambda f, i: A.with_f(f)[i, 1], [0, 99]),
    "at": (lambda f, at: TREE.subtree_sums(f[:2], at=at)[4], [[0, 4], [0, 99]]),
    "repeated at": (
        lambda f, at: nn.conditional_log_softmax(f[:2], TREE, at=at)[0],
        [[0, 1], [1, 1]],
    ),
    "filter": (lambda f, edges: nn.tree_filter(f[:4], edges, f[4:] / 4)[0], [PATH, PATH % 3]),
    "graph": (lambda f, edges: uj.from_graph((edges, f[:3]), n=4)[0, 3], [PATH, PATH % 3]),
    "density": (lambda f, y: uj.normal_logpdf(y, A.with_f(f)), [X, X * np.nan]),
    "covariance": (lambda f, d: uj.normal_logpdf(X, A.with_f(f).add_diagonal(d)), [1.0, -9.0]),
    "process": (lambda f, noise: uj.TreeProcess(TREE, f).log_prob(X, noise=noise), [1.0, -1.0]),
    "design": (lambda f, X: uj.gls(A.with_f(f), X, F[:4]).log_likelihood, [X[:, None], [[0]] * 4]),
    "process at": (
        lambda f, at: uj.TreeProcess(TREE, f).log_prob(X, at=at, noise=1.0),
        [[0, 1, 2, 5], [0, 1, 2, 99]],
    ),
    "scale": (
        lambda f, s: uj.gls(A.with_f(f), X[:, None], F[:4], scale=s).covariance[0, 0],
        [1.0, -1.0],
    ),
}


@pytest.mark.parametrize("name", GUARDED)
@pytest.mark.sampled(name="entry")
def test_every_guard_lets_an_example_be_left_out(name, standard_promotion):
    function, examples = GUARDED[name]

    def total(f, examples):
        values = jax.vmap(function, (None, 0))(f, examples)
        return jnp.where(np.array([True, False]), values, 0).sum(), values

    gradient, values = jax.jit(jax.grad(total, has_aux=True))(F, np.array(examples))
    assert np.isnan(values).tolist() == [False, True]
    assert_close(gradient, jax.jit(jax.grad(function))(F, np.array(examples[0])))
