"""Trees that are built inside `jit`: on the device, through a callback, and by hand."""

from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import ultrajax as uj
from benchmarks import by_hand
from benchmarks.timing import check, compiled, race, temporary_bytes
from benchmarks.work import linkage_step
from ultrajax._builders import traced_points
from ultrajax._core.support.traced import tree_from_host
from ultrajax._host.gaps import parents_from_gaps

DIMENSIONS = 16


def _have_the_hosts_edges(batch):
    """Float32 may swap two merges that nearly tie, and then the gradients rightly differ."""

    def edges(points):
        return uj.from_points(points, return_edges=True)[1]

    on_host = np.sort([edges(points) for points in batch])
    return (np.sort(jax.jit(jax.vmap(edges))(batch)) == on_host).all(axis=(1, 2))


def single_linkage(sets, n):
    X = jnp.asarray(np.random.default_rng(0).normal(size=(sets, n, DIMENSIONS)), "f")
    X, each = (X, jax.vmap) if sets > 1 else (X[0], lambda function: function)
    with mock.patch.object(traced_points, "_MOST_ON_THE_DEVICE", 0):
        by_callback = jax.jit(each(linkage_step)).lower(X).compile()
    jax.clear_caches()
    rivals = {
        "ultrajax": compiled(each(linkage_step), X),
        "callback": lambda: by_callback(X),
        "prim": compiled(each(by_hand.prim), X),
    }
    (value, slopes), (expected, expected_slopes) = rivals["ultrajax"](), rivals["callback"]()
    check(value, expected)
    alike = _have_the_hosts_edges(X.reshape(sets, n, -1))
    assert alike.mean() > 0.9
    check(*(np.reshape(x, (sets, -1))[alike] for x in (slopes, expected_slopes)))
    check(jnp.sort(rivals["prim"]()), jax.jit(each(lambda X: uj.from_points(X).f[n:]))(X))
    return race(rivals) | {"bytes": temporary_bytes(each(linkage_step), X)}


def from_gaps(n):
    def by_callback(gaps):
        return tree_from_host(lambda g: (parents_from_gaps(np.arange(n), g), ()), n, (), (gaps,))[0]

    gaps = jnp.asarray(np.random.default_rng(0).random(n - 1), "f")
    rivals = {
        "ultrajax": compiled(lambda gaps: uj.from_fiedler(gaps, 1.0).tree, gaps),
        "callback": compiled(by_callback, gaps),
    }
    jax.tree.map(np.testing.assert_array_equal, rivals["ultrajax"](), rivals["callback"]())
    return race(rivals, rounds=3)


def measure(builder, sets, n):
    return single_linkage(sets, n) if builder == "from_points" else from_gaps(n)
