"""Recover the variances of nested random effects with NumPyro's NUTS.

The effects are integrated out, so the sampler sees four numbers however many groups there are.
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro.distributions import LogNormal, Normal
from numpyro.infer import MCMC, NUTS

import ultrajax as uj
from ultrajax.interop.numpyro import TreeNormal

TRUE_VARIANCES = {"school": 2.0, "class": 1.0, "pupil": 0.5}


def model(groups, scores=None):
    mean = numpyro.sample("mean", Normal(0.0, 10.0))
    variances = numpyro.sample("variances", LogNormal(jnp.zeros(3), 1.5).to_event(1))
    numpyro.sample("scores", TreeNormal(mean, uj.from_groups(groups, variances)), obs=scores)


def main():
    rng = np.random.default_rng(0)
    n_schools, n_classes, n = 60, 4, 1200
    school, classroom = rng.integers(n_schools, size=n), rng.integers(n_classes, size=n)
    sd = np.sqrt(list(TRUE_VARIANCES.values()))
    scores = (
        rng.normal(3.0, sd[0], n_schools)[school]
        + rng.normal(0.0, sd[1], (n_schools, n_classes))[school, classroom]
        + rng.normal(0.0, sd[2], n)
    )

    sampler = MCMC(NUTS(model), num_warmup=200, num_samples=300, progress_bar=False)
    sampler.run(jax.random.key(0), np.column_stack([school, classroom]), scores)
    intervals = np.quantile(sampler.get_samples()["variances"], [0.025, 0.975], axis=0).T
    for (name, truth), (low, high) in zip(TRUE_VARIANCES.items(), intervals):
        print(f"{name:<7} variance {truth}, 95% interval {low:.2f} to {high:.2f}")
    return intervals


if __name__ == "__main__":
    main()
