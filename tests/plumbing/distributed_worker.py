"""One of the two processes of test_sharding.py: distributed_worker.py ADDRESS RANK."""

import sys

import jax
import numpy as np
import reference as ref
from jax.sharding import NamedSharding, PartitionSpec

address, rank = sys.argv[1], int(sys.argv[2])
jax.config.update("jax_platforms", "cpu")
jax.distributed.initialize(address, 2, rank, coordinator_bind_address=address)
mesh = jax.make_mesh((jax.device_count(),), ("batch",))

A, rows = ref.covariance("mixed"), np.random.default_rng(0).normal(size=(8, ref.N)).astype("f")
M, table = ref.dense(A), ref.ancestor_table(A.tree.parents)
A = jax.device_put(A, NamedSharding(mesh, PartitionSpec()))
split = jax.device_put(rows, NamedSharding(mesh, PartitionSpec("batch")))


@jax.jit
def work(A, rows):
    return A.solve(rows.T).T, jax.grad(lambda f: (rows @ A.with_f(f)).sum())(A.f)


solved, gradient = work(A, split)
assert not solved.is_fully_addressable
for shard in solved.addressable_shards:
    ref.assert_close(shard.data, np.linalg.solve(M, rows.T).T[shard.index], 1e4)
in_M = np.outer(rows.sum(axis=0), np.ones(ref.N))
ref.assert_close(gradient.addressable_data(0), np.bincount(table.ravel(), in_M.ravel(), len(A.f)))
jax.distributed.shutdown()
