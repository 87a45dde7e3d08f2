"""The GPU's programs in float32: compiled for an H100 on any machine, and timed on a real GPU."""

import os

import jax
import jax.numpy as jnp
import numpy as np

import ultrajax as uj
from benchmarks import by_hand, launches
from benchmarks.inputs import dense_matrix, problem
from benchmarks.timing import check, compiled, race
from benchmarks.work import (
    likelihood,
    linkage_step,
    process_likelihood,
    product,
    row_products,
    value_and_gradient,
)

# Each takes the operator and the operand.
WORK = {
    "Product": product,
    "Product, `vmap` over rows": row_products,
    'Product, `precision="highest"`': lambda A, x: A.matvec(x, precision="highest"),
    "Causal product": uj.Ultrametric.causal_matvec,
    "Step through `from_points`": lambda _, X: linkage_step(X),
    "Value and gradient": lambda A, x: value_and_gradient(A, x, 2 * x),
    'Solve, `assume_a="pos"`': lambda A, x: A.solve(x, assume_a="pos"),
    "Likelihood and gradient": likelihood,
    "`eigh`, with one turn of each loop": lambda A, X: uj.eigh(A, X.shape[1] if X.ndim > 1 else 1),
    "Likelihood and gradient of traits": lambda A, y: process_likelihood(
        A.tree, A.f, jnp.eye(y.shape[1]) + 0.5, y, y > -0.5
    ),
}
# For a tree with few levels.
BY_HAND = "Product of rows, in plain JAX"


def _call(work, A, x, real):
    if work == BY_HAND:
        levels = by_hand.levels_of(np.asarray(A.tree.parents), len(x))
        return by_hand.row_products, levels, A.branch_lengths, x.T
    if work == "Dense product":
        return jnp.matmul, dense_matrix(A) if real else jax.ShapeDtypeStruct(A.shape, A.dtype), x
    return WORK[work], A, x.T if "rows" in work else x


def measure(work, tree, n, columns):
    A, x = problem(tree, n, "float32", columns)
    is_timed = jax.default_backend() != "cpu" or "ULTRAJAX_TIME_LEVELS" in os.environ
    return _for_h100(work, A, x) | (on_this_device(work, A, x) if is_timed else {})


def _for_h100(work, A, x):
    if not launches.can_compile():
        return {}
    program, seconds = launches.compile_for_h100(*_call(work, A, x, real=False))
    n_launches, waits, written = launches.count(program.as_text())
    return {
        "launches": n_launches,
        "waits": waits,
        "temporaries": program.memory_analysis().temp_size_in_bytes / x.nbytes,
        "written": written / x.nbytes,
        "compile": seconds,
    }


def on_this_device(work, A, x):
    """Time the level form, which a GPU runs by itself, after checking it against a CPU's walk."""
    function, *args = _call(work, A, x, real=True)
    on_cpu, *cpu_args = (product, A, x) if work == "Dense product" else (function, *args)
    expected = jax.jit(on_cpu)(*jax.device_put(cpu_args, jax.devices("cpu")[0]))
    with uj.level_form():
        call = compiled(function, *jax.device_put(args))
        for actual, wanted in zip(*map(jax.tree.leaves, (call(), expected))):
            check(actual, wanted, 1e-2)  # A GPU's dense product is in TF32.
        return race({"time": call})
