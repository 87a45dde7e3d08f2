"""Phylogenetic regression with Pagel's lambda, fitted by gradient.

    python examples/phylogenetic_regression.py
    python examples/phylogenetic_regression.py TREE CSV RESPONSE PREDICTOR [--fix-lambda 0.5]

The CSV has a header row, and tip labels in its first column. With no files, the data
are simulated.
"""

import argparse
import csv
import sys

import jax
import jax.numpy as jnp
import numpy as np

import ultrajax as uj


def profile(lam, V, X, y):
    """The log-likelihood at its best coefficients and sigma2, and those."""
    n = len(y)
    scaled = V.with_f(V.f.at[n:].multiply(lam))
    factor = scaled.factor()
    white = factor.whiten(jnp.column_stack([X, y]))
    q, r = jnp.linalg.qr(white[:, :-1])
    coefficients = jnp.linalg.solve(r, q.T @ white[:, -1])
    sigma2 = jnp.mean((white[:, -1] - white[:, :-1] @ coefficients) ** 2)
    log_likelihood = -(n * jnp.log(2 * jnp.pi * sigma2) + n + factor.slogdet()[1]) / 2
    return log_likelihood, (coefficients, sigma2)


profile_and_slope = jax.jit(jax.value_and_grad(profile, has_aux=True))


def fit(V, X, y, lam=None):
    """Maximum likelihood. Lambda is unbounded, as long as the covariance is definite."""
    step = 0.25 if lam is None else 0.0
    lam = 0.5 if lam is None else lam
    best, slope = profile_and_slope(lam, V, X, y)
    while step > 1e-9:
        trial = lam + step * float(np.sign(slope))
        result, trial_slope = profile_and_slope(trial, V, X, y)
        if result[0] > best[0]:  # False for NaN, beyond the definite range.
            lam, best, slope = trial, result, trial_slope
        else:
            step /= 2
    log_likelihood, (coefficients, sigma2) = best
    if not np.isfinite(log_likelihood):
        V.with_f(V.f.at[len(y) :].multiply(lam)).check_positive_definite()
        raise ValueError("the likelihood is not finite; is the predictor constant?")
    intercept, slope = coefficients.tolist()
    return {
        "intercept": intercept,
        "slope": slope,
        "sigma2": float(sigma2),
        "lambda": lam,
        "logLik": float(log_likelihood),
    }


def load(tree_path, csv_path, response, predictor):
    with open(csv_path, newline="", encoding="utf-8-sig") as file:
        header, *rows = (row for row in csv.reader(file) if any(row))

    def column(name):
        # R writes a dot for each space in a column's name.
        names = [title.strip().replace(" ", ".") for title in header]
        if name.replace(" ", ".") not in names:
            raise ValueError(f"{csv_path} has no column {name!r}, only {header}")
        values = np.array([float(row[names.index(name.replace(" ", "."))]) for row in rows])
        return np.asarray_chkfinite(values)

    x, y = column(predictor), column(response)
    V, _ = uj.read_tree(tree_path, order=[row[0].strip() for row in rows])
    return V, np.column_stack([np.ones(len(x)), x]), y


def simulate(n=2000):
    rng = np.random.default_rng(0)
    V = uj.from_fiedler(rng.beta(5, 1, n - 1), diagonal=1.0)
    X = np.column_stack([np.ones(n), rng.normal(size=n)])
    noise = uj.sample_normal(jax.random.key(0), 0.5 * V.with_f(V.f.at[n:].multiply(0.7)))
    print("simulated with intercept 1, slope 2, sigma2 0.5 and lambda 0.7")
    return V, X, X @ np.array([1.0, 2.0]) + noise


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", nargs="*", metavar="TREE CSV RESPONSE PREDICTOR")
    parser.add_argument("--fix-lambda", type=float, help="1 is Brownian motion")
    args = parser.parse_args(argv)
    if len(args.data) not in (0, 4):
        parser.error("give TREE, CSV, RESPONSE and PREDICTOR, or none of them")
    with jax.enable_x64(True):
        result = fit(*(load(*args.data) if args.data else simulate()), args.fix_lambda)
    for name, value in result.items():
        print(f"{name:<10} {value:.8g}")
    return result


if __name__ == "__main__":
    try:
        main()
    except (OSError, ValueError) as error:
        sys.exit(f"error: {error}")
