"""Check a device's results against the CPU's, and time its products. It needs only ultrajax."""

import argparse

import jax
import jax.numpy as jnp
import numpy as np

import ultrajax as uj
from benchmarks import by_hand, work
from benchmarks.inputs import make_parents
from benchmarks.timing import compiled, error, race

N_ROWS, LARGEST_DENSE, TOLERANCE = 32, 2**14, 1e-3
PRODUCTS = [
    ("catalogue", 10_000),
    ("catalogue", 100_000),
    ("random", 2**14),
    ("single linkage", 2**14),
    ("random", 2**20),
]


def operator(tree, n):
    parents = make_parents(tree, n)
    lengths = np.random.default_rng(0).uniform(0.5, 2, len(parents))
    return uj.from_branch_lengths(uj.Tree.from_parents(parents), lengths)


def normal(*shape):
    return np.random.default_rng(1).standard_normal(shape, "f")


def checked(function, *args):
    """A call in the level form on the default device, and its error against the CPU's walk."""
    expected = jax.jit(function)(*jax.device_put(args, jax.devices("cpu")[0]))
    call = compiled(function, *jax.device_put(args))
    with uj.level_form():
        pairs = zip(jax.tree.leaves(call()), jax.tree.leaves(expected), strict=True)
        return call, float(np.max([error(*pair) for pair in pairs]))


def products(tree, n):
    A, rows = operator(tree, n), jnp.asarray(normal(N_ROWS, n))
    ours, found = checked(work.row_products, A, rows)
    rivals = {"ultrajax": ours}
    if n <= LARGEST_DENSE:
        rivals["dense"] = compiled(jnp.matmul, rows, A.to_dense())
    if tree == "catalogue":
        levels = by_hand.levels_of(make_parents(tree, n), n)
        rivals["plain"] = compiled(by_hand.row_products, levels, A.branch_lengths, rows)
    return f"{N_ROWS} rows, {tree}", n, found, rivals


def other_work(n):
    A, x = operator("random", n), normal(n, N_ROWS)
    classes = uj.nn.Classes(
        uj.Hierarchy.from_paths(np.arange(n)[:, None] // [100, 10, 1], lengths=1)
    )

    def loss(logits, classes):
        return classes.cross_entropy(logits, np.arange(N_ROWS), weights=0.5**classes.depth).sum()

    for name, *call in [
        ("Value and gradient", work.value_and_gradient, A, x, x),
        ("Solve", work.definite_solve, A, x),
        ("Classifier's loss", jax.value_and_grad(loss), x.T, classes),
        ("8 eigenpairs", lambda A: uj.eigh(A, 8), A),
    ]:
        ours, found = checked(*call)
        yield name, n, found, {"ultrajax": ours}


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.device_check", description=__doc__)
    parser.add_argument("--level-form", action="store_true", help="try it out without a GPU")
    parser.add_argument("--quick", action="store_true", help="only the first row")
    args, device = parser.parse_args(), jax.devices()[0]
    if device.platform == "cpu" and not args.level_form:
        parser.error('JAX finds no GPU. Run pip install "jax[cuda13]", or pass --level-form')

    def cases():
        yield from (products(*case) for case in PRODUCTS[: 1 if args.quick else None])
        yield from () if args.quick else other_work(1000)

    print(f"{device.device_kind}, float32, JAX {jax.__version__}\n")
    print(
        "| Work | n | Error against the CPU | ultrajax | Dense | Plain JAX |\n" + "|---" * 6 + "|"
    )
    wrong = []
    for name, n, found, rivals in cases():
        with uj.level_form():
            times = race(rivals, duration=0.5, rounds=3)
        cells = [
            f"{1e3 * times[key]:.3g} ms" if key in times else "–"
            for key in ("ultrajax", "dense", "plain")
        ]
        print(f"| {name} | {n:,} | {found:.0e} | {' | '.join(cells)} |", flush=True)
        wrong += [] if found <= TOLERANCE else [name]
    if wrong:
        raise SystemExit(f"These differ from the CPU's by more than {TOLERANCE}: {wrong}")


if __name__ == "__main__":
    main()
