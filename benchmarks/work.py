"""The functions that several tables time."""

import jax

import ultrajax as uj


def product(A, x):
    return A @ x


def row_products(A, rows):
    return jax.vmap(A.matvec)(rows)


def value_and_gradient(A, x, cotangent):
    y, pull_back = jax.vjp(lambda f, x: A.with_f(f) @ x, A.f, x)
    return y, *pull_back(cotangent)


def likelihood(A, y):
    return jax.value_and_grad(lambda f: uj.normal_logpdf(y, A.with_f(f)))(A.f)


def definite_solve(A, b):
    return A.solve(b, assume_a="pos")


def process_likelihood(tree, lengths, rate, y, where):
    def density(rate):
        return uj.TreeProcess.brownian(tree, lengths, rate).log_prob(y, where=where)

    return jax.value_and_grad(density)(rate)


def linkage_step(X):
    return jax.value_and_grad(lambda X: (X * (uj.from_points(X) @ X)).sum())(X)
