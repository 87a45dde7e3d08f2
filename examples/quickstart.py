"""From a matrix or a tree to products, gradients, solves and predictions."""

import jax
import jax.numpy as jnp

import ultrajax as uj

A = uj.from_dense([[0, 1, 3, 1], [1, 3, 1, 2], [3, 1, 5, 1], [1, 2, 1, 1]])
print(A.format_tree())
print("A @ x =", b := A @ jnp.array([1.0, -1.0, 0.0, 2.0]))
print("and back:", A.solve(b).round(4))

# As a dense matrix this one would take 40 GB.
big = uj.random_ultrametric(100_000, seed=0, kind="strictly")
batch = jax.random.normal(jax.random.key(0), (8, 100_000))
print("a batch:", jax.jit(jax.vmap(big.matvec))(batch).shape)
print("a gradient in f:", jax.grad(lambda f: batch[0] @ big.with_f(f) @ batch[0])(big.f).shape)

covariance, species = uj.from_newick("((human:6,chimp:6):2,gorilla:8);")
trait = jnp.array([1.0, 0.8, -0.5])
print(species, "log-density:", uj.normal_logpdf(trait, covariance))
posterior = uj.condition(covariance, trait, where=[True, False, True])
print("chimp, from the others: mean", posterior.mean[1], "variance", posterior.variance[1])
