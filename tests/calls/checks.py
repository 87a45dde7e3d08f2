"""What the checks on the table of calls share."""

import runpy
from functools import cache
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import reference as ref
import table
from reference import assert_close


@cache
def table_for(dtype, n=ref.N):
    """Each precision needs its own constants: JAX 0.10 keeps the first width that it gave one."""
    with mock.patch.multiple(ref, N=n, N_NODES=2 * n - 1):
        return runpy.run_path(table.__file__)["CALLS"]


def example(call, seed=0):
    x = np.random.default_rng(seed).uniform(0.5, 1.5, call.shape)
    return call.subject(), np.asarray(x, jnp.result_type(float))


def is_float(array):
    return jnp.issubdtype(array.dtype, jnp.floating)


def assert_agree(actual, expected):
    for a, e in zip(*map(jax.tree.leaves, (actual, expected)), strict=True):
        assert a.dtype == e.dtype and not np.isnan(e).any()
        if is_float(e):
            is_finite = np.isfinite(e)
            a, e = np.asarray(a), np.asarray(e)
            np.testing.assert_array_equal(a[~is_finite], e[~is_finite])
            assert_close(a[is_finite], e[is_finite])
        else:
            np.testing.assert_array_equal(a, e)
