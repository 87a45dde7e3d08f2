"""Fit correlated traits with gaps by gradient, impute them with intervals, and draw them.

    python examples/correlated_traits.py [--tips 200] [--figure traits.png]

The traits follow a Brownian motion whose rate is a matrix, so each trait helps to fill the
gaps in the others. The data are simulated, so the intervals can be checked against the truth.
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure
from scipy.optimize import minimize

import ultrajax as uj

RATE = np.array([[1.0, 0.8, -0.3], [0.8, 2.0, 0.5], [-0.3, 0.5, 1.5]])


def process(tree, lengths, rate):
    """The root's value is unknown, which makes the likelihood REML's."""
    return uj.TreeProcess.brownian(tree, lengths, rate, root=None)


def as_rate(parameters, units):
    """Any square matrix gives a valid rate, through a Cholesky factor with a positive diagonal."""
    factor = units[:, None] * (jnp.tril(parameters, -1) + jnp.diag(jnp.exp(parameters.diagonal())))
    return factor @ factor.T


@jax.jit
@jax.value_and_grad
def loss(parameters, units, tree, lengths, y):
    P = process(tree, lengths, as_rate(parameters, units))
    return -P.log_prob(y, where=~jnp.isnan(y)) / len(y)


def fit(tree, lengths, y):
    """The rate matrix for `(n, k)` data, in which NaN marks a gap."""
    k = y.shape[1]
    # Start each trait near its own scale, by a rough guess at the tree's depth.
    depth = np.mean(lengths) * np.log2(len(y))
    arguments = jax.device_put((np.sqrt(np.nanvar(y, axis=0) / depth), tree, lengths, y))

    def objective(flat):
        value, gradient = loss(flat.reshape(k, k), *arguments)
        return float(value), np.ravel(gradient)

    result = minimize(objective, np.zeros(k * k), jac=True, method="BFGS", options={"gtol": 1e-6})
    if not result.success:
        raise RuntimeError(f"the fit did not converge: {result.message}")
    return np.asarray(jax.jit(as_rate)(result.x.reshape(k, k), arguments[0]))


@jax.jit
def impute(tree, lengths, rate, y):
    """The mean and the standard deviation of every trait at every tip."""
    posterior = process(tree, lengths, rate).condition(y, where=~jnp.isnan(y))
    variances = jnp.diagonal(posterior.variance, axis1=1, axis2=2)
    return posterior.mean[: len(y)], jnp.sqrt(variances[: len(y)])


def simulate(n):
    """A random dated tree, its tips' true traits, and those with 30% hidden."""
    rng = np.random.default_rng(0)
    V = uj.from_fiedler(np.r_[0, rng.beta(3, 1, n - 2)], diagonal=1.0)
    tree, lengths = V.tree, np.asarray(V.branch_lengths)
    P = uj.TreeProcess.brownian(tree, lengths, RATE, root=[3, 0, -2])
    truth = np.asarray(P.sample(jax.random.key(0))[:n])
    return tree, lengths, truth, np.where(rng.random(truth.shape) < 0.3, np.nan, truth)


def draw(truth, hidden, mean, margin):
    figure = Figure(figsize=(10, 3.6), layout="constrained")
    for trait, axes in enumerate(figure.subplots(1, truth.shape[1])):
        x, y, error = (values[hidden[:, trait], trait] for values in (truth, mean, margin))
        axes.errorbar(x, y, error, fmt="o", markersize=3, linewidth=0.7)
        axes.axline((x.mean(), x.mean()), slope=1, color="0.6", linewidth=0.7)
        axes.set(xlabel=f"hidden value of trait {trait}", ylabel="imputed, with 95% interval")
    return figure


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--tips", type=int, default=200)
    parser.add_argument("--figure", default="traits.png", help="the picture to write")
    args = parser.parse_args(argv)
    with jax.enable_x64(True):
        tree, lengths, truth, y = simulate(args.tips)
        rate = fit(tree, lengths, y)
        mean, deviation = map(np.asarray, impute(tree, lengths, rate, y))
    hidden, margin = np.isnan(y), 1.96 * deviation
    coverage = np.mean(np.abs(mean - truth)[hidden] <= margin[hidden])
    draw(truth, hidden, mean, margin).savefig(args.figure)
    print(f"true rate\n{RATE}\nfitted rate\n{rate.round(2)}")
    print(f"{coverage:.0%} of the {hidden.sum()} hidden values lie in their 95% intervals")
    print(f"they are drawn in {args.figure}")
    return rate, coverage


if __name__ == "__main__":
    main()
