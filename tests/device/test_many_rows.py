"""The routes for the gradients of many rows, and for stacks of large trees."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref
from jax.sharding import PartitionSpec as P
from reference import assert_close

import ultrajax as uj

PARENTS = {
    "shallow": lambda: ref.make_parents("mixed", 64),
    "deep": lambda: ref.make_parents("chain", 300),
    "wide": lambda: ref.wide_parents("ranks"),
}


def problem(kind, rng, batch=(5, 7), precision=None):
    """Ours and the dense product as functions of `f` and rows, and values for those."""
    parents = PARENTS[kind]()
    tree, table = uj.Tree.from_parents(parents), ref.ancestor_table(parents)

    def ours(f, rows):
        return uj.Ultrametric(tree, f).matvec(rows, axis=-1, precision=precision)

    values = rng.normal(size=len(parents)), rng.normal(size=(*batch, len(table)))
    return ours, lambda f, rows: rows @ f[table], tuple(map(jnp.asarray, values))


def gradient(product, argnums=(0, 1)):
    return jax.grad(lambda f, rows: jnp.sum(product(f, rows) ** 2), argnums)


@pytest.mark.sampled(dtype="float32", form="walk")
@pytest.mark.parametrize("kind", PARENTS)
def test_gradients(kind, dtype, form, rng):
    """35 rows leave a last chunk that overlaps."""
    ours, dense, values = problem(kind, rng)
    assert "product_pullback" in str(jax.make_jaxpr(gradient(ours))(*values))
    jax.tree.map(assert_close, jax.jit(gradient(ours))(*values), gradient(dense)(*values))


@pytest.mark.exhaustive
@pytest.mark.optimised
def test_the_sum_over_very_many_equal_rows_does_not_drift(rng):
    ours, dense, (f, _) = problem("shallow", rng)
    rows = jnp.full((100_000, 64), 0.3)
    assert_close(jax.jit(gradient(ours, 0))(f, rows), 1e5 * gradient(dense, 0)(f, rows[:1]), 30)


TRANSFORMS = {
    "f alone": lambda product: gradient(product, 0),
    "forward": lambda product: lambda *x: jax.jvp(product, x, x),
    "forward over reverse": lambda product: lambda *x: jax.jvp(gradient(product), x, x),
    "reverse twice": lambda product: gradient(lambda *x: gradient(product)(*x)[1]),
    "mapped": lambda product: (
        lambda f, x: jax.vmap(gradient(product), (0, None))(jnp.stack([f, -f]), x)
    ),
    "transposed twice": lambda product: (
        lambda *x: jax.linear_transpose(jax.vjp(product, *x)[1], x[1])(x)
    ),
    "checkpoint": lambda product: gradient(jax.checkpoint(product)),
}


@pytest.mark.sampled(name="forward over reverse")
@pytest.mark.parametrize("name", TRANSFORMS)
def test_under_transforms(name, rng):
    ours, dense, values = problem(
        "shallow", rng, precision="highest" if name == "f alone" else None
    )
    jax.tree.map(assert_close, *(jax.jit(TRANSFORMS[name](f))(*values) for f in (ours, dense)))


@pytest.mark.exhaustive
@pytest.mark.parametrize("mode", ["auto", "explicit", "shard_map"])
def test_rows_that_are_split_over_devices(mode, rng):
    ours, dense, values = problem("shallow", rng, batch=(136,))
    specs = P(), P("batch")
    found, used = ref.collectives(gradient(ours), mode, specs, specs, *values)
    jax.tree.map(assert_close, found, gradient(dense)(*values))
    assert set(used) == {"all-reduce"}


@pytest.mark.exhaustive
@pytest.mark.optimised
@pytest.mark.usefixtures("on_a_cpu")
@pytest.mark.parametrize("kind", ["deep", "wide"])
def test_the_temporaries_are_smaller_than_the_rows(kind, dtype, rng):
    ours, _, (f, rows) = problem(kind, rng, batch=(200,))

    def both_ways(f, rows, cotangent):
        y, pull_back = jax.vjp(ours, f, rows)
        return y, pull_back(cotangent)

    program = jax.jit(both_ways).lower(f, rows, rows).compile()
    assert program.memory_analysis().temp_size_in_bytes <= rows.nbytes


@pytest.mark.sampled(columns=())
@pytest.mark.parametrize("columns", [(), (9,)])
def test_a_stack_of_trees_that_a_cpu_takes_in_turn(columns, rng):
    members = [ref.covariance(shape, 600) for shape in ("random", "chain")]
    stack, X = uj.stack(members), rng.normal(size=(2, 600, *columns)).astype("f")

    def work(A, x):
        slope = jax.grad(lambda c: jnp.vdot(x, A.with_f(c * A.f) @ x))(1.0)
        return A @ x, slope

    for A, x, y, slope in zip(members, X, *jax.jit(jax.vmap(work))(stack, X)):
        assert_close(y, ref.dense(A) @ x)
        assert_close(slope, np.vdot(x, ref.dense(A) @ x))
