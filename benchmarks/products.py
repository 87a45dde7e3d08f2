"""The product: against its peers, under transforms, at first call, and as n grows."""

import jax
import jax.numpy as jnp
import numpy as np

import ultrajax as uj
from benchmarks import by_hand, peers
from benchmarks.inputs import WIDE, parents_of, problem
from benchmarks.timing import check, check_each, compiled, error, first_call, race, temporary_bytes
from benchmarks.work import definite_solve, likelihood, product, row_products, value_and_gradient


def against_peers(tree, n, dtype, columns):
    A, x = problem(tree, n, dtype, columns)
    rivals = {
        "ultrajax": compiled(product, A, jnp.asarray(x)),
        "higra": peers.with_higra(A, x),
        "loop": peers.with_loop(A, x),
    }
    check_each(rivals.values(), peers.exact_product(A, x))
    return race(rivals)


def batches(tree, n, dtype, columns):
    """One batch, as columns and as rows. Code by hand needs few levels, so a wide tree."""
    A, x = problem(tree, n, dtype, columns)
    X, rows, expected = jnp.asarray(x), jnp.asarray(x.T), peers.exact_product(A, x)
    of_columns = {
        "columns": compiled(product, A, X),
        "higra": peers.with_higra(A, x),
        "loop": peers.with_loop(A, x),
    }
    of_rows = {
        "rows": compiled(row_products, A, rows),
        "higra rows": peers.with_higra_on_rows(A, np.ascontiguousarray(x.T)),
    }
    if tree in WIDE:
        of_columns["binary"] = compiled(product, A.submatrix(np.arange(n)), X)
        levels = by_hand.levels_of(np.asarray(A.tree.parents), n)
        of_rows["by hand"] = compiled(by_hand.row_products, levels, A.branch_lengths, rows)
    check_each(of_columns.values(), expected)
    check_each(of_rows.values(), expected.T)

    def with_gradients(A, rows, cotangent):
        y, pull_back = jax.vjp(lambda f, rows: row_products(A.with_f(f), rows), A.f, rows)
        return y, *pull_back(cotangent)

    gradient = compiled(with_gradients, A, rows, 2 * rows)
    _, in_f, in_rows = gradient()
    check(in_rows, 2 * expected.T), check(jnp.vdot(in_f, A.f), 2 * np.vdot(x, expected))
    memory = temporary_bytes(with_gradients, A, rows, rows) / x.nbytes
    return race(of_columns | of_rows | {"gradient": gradient}) | {"memory": memory}


def under_transforms(tree, n, dtype, columns):
    A, x = problem(tree, n, dtype, columns)
    expected, X, order = peers.exact_product(A, x), jnp.asarray(x), A.tree.leaf_order
    rivals = {
        "product": compiled(product, A, X),
        "highest": compiled(lambda A, x: A.matvec(x, precision="highest"), A, X),
        "gradient": compiled(value_and_gradient, A, X, 2 * X),
        "causal": compiled(uj.Ultrametric.causal_matvec, A.submatrix(order), X[order]),
    }
    check(rivals["highest"](), expected)
    check(rivals["causal"]()[-1], expected[order[-1]])
    y, in_f, in_x = rivals["gradient"]()
    check(y, expected), check(in_x, 2 * expected)
    check(jnp.vdot(in_f, A.f), 2 * np.vdot(x, expected))  # The product is linear in f.
    return race(rivals) | {"memory": temporary_bytes(product, A, X) / x.nbytes}


def compile_times(n):
    A, x = problem("random", n, "float64")
    x = jnp.asarray(x)
    check(A @ x, peers.exact_product(A, x))

    calls = {
        "argument": (product, A, x),
        "closure": (lambda x: A @ x, x),
        "definite": (definite_solve, A, x),
        "solve": (uj.Ultrametric.solve, A, x),
        "likelihood": (likelihood, A, x),
    }
    if n <= 1000:
        density = jax.value_and_grad(jax.scipy.stats.multivariate_normal.logpdf, argnums=2)
        calls["dense"] = density, x, jnp.zeros(n), A.to_dense()
        calls["eigenspace"] = (
            jax.grad(lambda f: jnp.sum(uj.eigenspace(A.with_f(f), 3)[0] ** 2)),
            A.f,
        )
        top = jax.grad(lambda M: jnp.sum(jnp.linalg.eigh(M)[0][-3:] ** 2))
        calls["dense eigh"] = top, A.to_dense()
    rounds = [{name: first_call(*call) for name, call in calls.items()} for _ in range(3)]
    return {name: float(np.median([times[name] for times in rounds])) for name in calls}


def scaling(n):
    A, x = problem("random", n, "float32")
    X = jnp.asarray(x)
    rivals = {"ultrajax": compiled(product, A, X), "loop": peers.with_loop(A, x)}
    check_each(rivals.values(), peers.exact_product(A, x))
    held = sum(array.nbytes for array in jax.tree.leaves(A))
    return race(rivals) | {
        "operator bytes": held,
        "peak bytes": held + 2 * x.nbytes + temporary_bytes(product, A, X),
        # Parents, branch lengths and the buffer, and x.
        "loop bytes": 3 * A.f.nbytes + x.nbytes,
    }


def accuracy(tree):
    n, rng = 2**20, np.random.default_rng(0)
    parents = parents_of(tree, n)
    A = uj.Ultrametric(uj.Tree.from_parents(parents), rng.random(len(parents)))
    operands = rng.normal(size=n).astype("f"), rng.random(n).astype("f")
    result = {"product": max(error(A @ x, peers.exact_product(A, x)) for x in operands)}

    A, b = problem(tree, n, "float64")
    narrow = A.with_f(A.f.astype("f"))
    x, x_narrow = np.array(A.solve(b)), np.array(narrow.solve(b.astype("f")), float)

    def backward_error(A, x):
        size = peers.exact_product(A, np.ones(n)).mean()  # A lower bound on the norm of A.
        norm = np.linalg.norm
        return float(norm(peers.exact_product(A, x) - b) / (size * norm(x) + norm(b)))

    return result | {
        "solve": error(x_narrow, x),
        "logdet": error(narrow.slogdet()[1], A.slogdet()[1]),
        "backward float32": backward_error(narrow, x_narrow),
        "backward float64": backward_error(A, x),
    }
