"""Every walk compiles to one native loop, with no copy inside. No clock is involved."""

import os
import re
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

import ultrajax as uj

pytestmark = [
    pytest.mark.optimised,
    pytest.mark.jax_internals,
    pytest.mark.usefixtures("on_a_cpu"),
]
n = 300


def faults(text):
    """How many walks a compiled module has, and what is wrong with them."""
    bodies = dict(re.findall(r"(?ms)^(?:ENTRY )?%(\S+) \([^\n]*\{\n(.*?)^\}", text))
    native = re.findall(r'call\(.*to_apply=%([\w.-]+).*xla_cpu_small_call="true"', text)
    n_walks, found = 0, []
    for name, body in bodies.items():
        for loop in re.findall(r' while\(.*body=%([\w.-]+).*native_loop\)*(?:/while)+"', body):
            n_walks += 1
            found += [f"{loop} is not native"] * (name not in native)
            for shape in re.findall(r"\[([\d,]+)\]\S* copy\(", bodies[loop]):
                found += [f"{loop} copies {shape}"] * (int(shape.split(",")[0]) >= n)
    return n_walks, found


def require_sound_walks(function, *args):
    n_walks, found = faults(jax.jit(function).lower(*args).compile().as_text())
    assert n_walks and not found


def likelihood(A, y):
    return jax.value_and_grad(lambda f: uj.normal_logpdf(y, A.with_f(f)).sum())(A.f)


def curvature_of_any_determinant(A, y):
    return jax.jvp(jax.grad(lambda f: A.with_f(f).slogdet()[1]), (A.f,), (A.f,))


def product_and_gradient(A, Y):
    return jax.value_and_grad(lambda f, Y: jnp.sum((Y @ A.with_f(f)) ** 2), (0, 1))(A.f, Y)


def traits(A, y):
    def density(rate):
        return uj.TreeProcess.brownian(A.tree, A.f, rate).log_prob(jnp.outer(y, y[:3]))

    return jax.grad(density)(jnp.eye(3))


WORK = {
    "traits": traits,
    "solve": lambda A, y: A.solve(y),
    "likelihood": likelihood,
    "condition": lambda A, y: uj.condition(A, y, where=y > 0, noise=0.1).variance,
    "curvature": curvature_of_any_determinant,
    "over parameters": lambda A, y: jax.vmap(lambda s: likelihood(s * A, y))(1 + y[:40] ** 2),
    "over trees": lambda A, y: jax.vmap(likelihood, (0, None))(
        jax.tree.map(lambda x: jnp.stack([x] * 3), A), y
    ),
    "spectrum": lambda A, y: jax.grad(lambda f: y @ uj.eigh(A.with_f(f), 2, mass=y)[1][:, 0])(A.f),
    "causal": lambda A, y: A.causal_matvec(jnp.outer(y, y[:50])),
    "cut": lambda A, y: uj.cut(-A, n_clusters=3),
    "filter": lambda A, y: uj.nn.tree_filter(y, np.c_[1:n, 0 : n - 1], A.f[: n - 1]),
    "many sides": lambda A, y: A.solve(jnp.outer(y, y[:200]), assume_a="pos"),
    "batch": lambda A, y: product_and_gradient(A, jnp.outer(y[:50], y)),
}


@pytest.mark.parametrize("name", WORK)
@pytest.mark.sampled(name="likelihood")
def test_walks_are_native_and_copy_nothing(name, x64):
    require_sound_walks(WORK[name], ref.covariance("mixed", n), np.ones(n))


def test_in_float32():
    require_sound_walks(likelihood, ref.covariance("mixed", n), np.ones(n, "f"))


@pytest.mark.parametrize(
    "parents",
    [
        pytest.param(ref.make_parents("mixed", n), marks=pytest.mark.exhaustive),
        ref.wide_parents("ranks", 2 * n, n),
    ],
    ids=["binary", "wide"],
)
def test_batches_in_float32(parents):
    def work(A, rows):
        log_probs = uj.nn.log_softmax(rows, A.tree)
        return rows @ A, A @ rows.T, A.tree.path_sums(log_probs, weights=A.f, axis=1)

    A = uj.Ultrametric(uj.Tree.from_parents(parents), np.ones(len(parents)))
    require_sound_walks(work, A, np.ones((32, A.shape[0]), "f"))


@pytest.mark.parametrize("mode", ["auto", "explicit", "shard_map"])
@pytest.mark.exhaustive
def test_on_a_split_batch(mode, x64):
    kind = AxisType.Auto if mode == "auto" else AxisType.Explicit
    mesh, specs = (
        jax.make_mesh((4,), ("batch",), (kind,), devices=jax.devices("cpu")),
        (P(), P("batch")),
    )

    def work(A, Y):
        return uj.normal_logpdf(Y @ A, A)

    if mode == "shard_map":
        work = jax.shard_map(work, mesh=mesh, in_specs=specs, out_specs=P("batch"))
    args = ref.covariance("mixed", n), np.ones((160, n))
    require_sound_walks(work, *jax.device_put(args, tuple(NamedSharding(mesh, s) for s in specs)))


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="cannot pin a process here")
@pytest.mark.exhaustive
def test_on_one_core():
    script = """
import os
os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
import jax, numpy as np, test_native_loops as walks
jax.config.update("jax_enable_x64", True)
A = walks.ref.covariance("mixed", walks.n)
for name in "likelihood", "solve", "batch":
    walks.require_sound_walks(walks.WORK[name], A, np.ones(walks.n))
"""
    path = os.pathsep.join([str(Path(__file__).parent), ref.PYTHONPATH])
    subprocess.run(
        [sys.executable, "-c", script], env=os.environ | {"PYTHONPATH": path}, check=True
    )


def test_the_check_sees_both_faults():
    def native_loop(table, index):
        def step(k, table):
            table = table.at[k].set(table[k - 1] + 1).at[k + 1].set(table[k + 2])
            return table.at[index].add(jnp.sort(table[:64]))

        return jax.lax.fori_loop(0, n, step, table)

    text = jax.jit(native_loop).lower(np.ones(n, "f"), np.arange(64)).compile().as_text()
    assert {fault.split()[1] for fault in faults(text)[1]} == {"is", "copies"}
