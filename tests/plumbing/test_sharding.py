import os
import socket
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P
from reference import N, assert_close

import ultrajax as uj


def products_and_solves(A, rows):
    return (A @ rows.T).T, jax.vmap(A.matvec)(rows), A.solve(rows.T).T


def gradient(A, rows):
    def loss(f):
        return jnp.sum((rows @ A.with_f(f)) ** 2) + jnp.sum(uj.normal_logpdf(rows, A.with_f(f)))

    return jax.grad(loss)(A.f)


def run(function, mode, out_specs, A, rows):
    return ref.collectives(function, mode, (P(), P("batch")), out_specs, A, rows)


@pytest.mark.parametrize("mode", ["auto", "explicit", "shard_map"])
@pytest.mark.sampled(mode="auto")
def test_a_split_batch_stays_split_without_communication(mode, rng):
    A, rows = ref.covariance("mixed"), rng.normal(size=(32, N)).astype("f")
    M = ref.dense(A)
    results, collectives = run(products_and_solves, mode, P("batch"), A, rows)
    assert collectives == []
    for result, expected in zip(results, (rows @ M, rows @ M, np.linalg.solve(M, rows.T).T)):
        assert {shard.data.shape for shard in result.addressable_shards} == {(8, N)}
        assert_close(result, expected, 1e4)


@pytest.mark.parametrize("mode", ["auto", "explicit", "shard_map"])
@pytest.mark.exhaustive
def test_a_gradient_in_f_needs_only_its_reduction(mode, rng):
    A, rows = ref.covariance("mixed"), rng.normal(size=(32, N)).astype("f")
    result, collectives = run(gradient, mode, P(), A, rows)
    assert set(collectives) == {"all-reduce"}
    M, gram = ref.dense(A), rows.T @ rows
    inverse = np.linalg.inv(M)
    in_M = 2 * gram @ M + (inverse @ gram @ inverse - len(rows) * inverse) / 2
    table = ref.ancestor_table(A.tree.parents)
    assert_close(result, np.bincount(table.ravel(), in_M.ravel(), len(A.f)))


@pytest.mark.exhaustive
@pytest.mark.parametrize("mode", ["auto", "explicit", "shard_map"])
def test_a_float32_process_on_split_data_sets(mode, rng):
    def slopes(A, rows):
        process = uj.TreeProcess(A.tree, A.branch_lengths)
        return jax.vmap(jax.grad(lambda y: process.log_prob(y, at=np.arange(N), noise=1)))(rows)

    A, rows = ref.covariance("mixed"), rng.normal(size=(8, N)).astype("f")
    result, _ = run(slopes, mode, P("batch"), A, rows)
    assert_close(result, -rows @ np.linalg.inv(ref.dense(A) + np.eye(N)))


@pytest.mark.exhaustive
def test_stacked_trees_split_over_devices(rng):
    operators = [ref.covariance(shape) for shape in ref.BINARY]
    mesh = jax.make_mesh((4,), ("trees",), devices=jax.devices("cpu"))
    x = rng.normal(size=N).astype("f")

    def each(A):
        return A[np.arange(N), 3], A @ x, uj.condition(A, x, noise=1).mean[:N]

    mapped = jax.shard_map(jax.vmap(each), mesh=mesh, in_specs=P("trees"), out_specs=P("trees"))
    stack = jax.device_put(uj.stack(operators), NamedSharding(mesh, P("trees")))
    for A, column, product, mean in zip(operators, *map(np.asarray, jax.jit(mapped)(stack))):
        M = ref.dense(A)
        assert_close(column, M[:, 3]), assert_close(product, M @ x)
        assert_close(mean, M @ np.linalg.solve(M + np.eye(N), x), 1e4)


def test_split_indices_and_traced_builders_on_explicit_axes(rng):
    mesh = jax.make_mesh((4,), ("batch",), (AxisType.Explicit,), devices=jax.devices("cpu"))
    A, gaps = ref.operator("mixed"), rng.random((4, 5)).astype("f")
    i, split_gaps = jax.device_put((np.arange(N), gaps), NamedSharding(mesh, P("batch")))

    @jax.jit
    def run(A, i, gaps):
        built = jax.vmap(lambda gaps: uj.from_fiedler(gaps, 2.0).pad(7)[0, 5])(gaps)
        return A[i, 3], A.tree.common_ancestor(i[:, None], jnp.arange(N)), built

    results = run(jax.device_put(A, NamedSharding(mesh, P())), i, split_gaps)
    expected = ref.dense(A)[:, 3], ref.ancestor_table(A.tree.parents), gaps.min(axis=1)
    for result, wanted in zip(results, expected):
        assert result.sharding.spec[0] == "batch"
        np.testing.assert_array_equal(result, wanted)


@pytest.mark.exhaustive
def test_two_processes_on_loopback(on_a_cpu):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    script = Path(__file__).with_name("distributed_worker.py")
    env = os.environ | {"PYTHONPATH": ref.PYTHONPATH}
    workers = [subprocess.Popen([sys.executable, script, address, rank], env=env) for rank in "01"]
    try:
        assert [worker.wait(timeout=200) for worker in workers] == [0, 0]
    finally:
        for worker in workers:
            worker.kill()
