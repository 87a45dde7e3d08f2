"""Correlated traits with 30% missing, in float64: the density and its gradient."""

import jax
import numpy as np

import ultrajax as uj
from benchmarks.inputs import problem
from benchmarks.timing import check, compiled, race, seconds, temporary_bytes
from benchmarks.work import process_likelihood


def density(n, k):
    A, y = problem("random", n, "float64", k)
    where, edges = np.random.default_rng(0).random(y.shape) < 0.7, (A.tree, A.branch_lengths)
    traits = jax.device_put((*edges, np.eye(k) + 0.5, y, where))
    rivals = {
        "traits": compiled(process_likelihood, *traits),
        "scalar": compiled(
            process_likelihood, *jax.device_put((*edges, 1.0, y[:, 0], where[:, 0]))
        ),
    }
    first = seconds(rivals["traits"])
    # Independent traits have the sum of the operator's densities.
    apart = jax.jit(process_likelihood)(*traits[:2], np.eye(k), *traits[3:])[0]
    check(apart, uj.normal_logpdf(y.T, A, where=where.T).sum())
    memory = temporary_bytes(process_likelihood, *traits)
    return race(rivals, rounds=3) | {"first": first, "bytes": memory}
