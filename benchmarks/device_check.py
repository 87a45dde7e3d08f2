"""Check a device's results against the CPU's, and time them. It needs only ultrajax."""

import argparse
import os
import time
import traceback
from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import jaxlib
import numpy as np

import ultrajax as uj
from benchmarks import by_hand, layer, work
from benchmarks.inputs import make_parents
from benchmarks.timing import compiled, error, race

N_ROWS, LARGEST_DENSE, MOST_IN_FLIGHT = 32, 2**14, 100
# The largest error, over the largest entry. TF32 and bfloat16 have about ten and eight bits.
TOLERANCE, OF_SHORT_FLOATS = 1e-3, 2e-2
NATIVE_ATOMICS = "-nvptx-allow-ftz-atomics"
HEADINGS = "Work", "n", "Error against the CPU", "Between two runs", "One call", "Many in flight"


class Case(NamedTuple):
    """`make(n)` gives a function and its arguments. The CPU runs the `reference`, or else that."""

    name: str
    n: int
    make: Callable
    reference: Callable | None = None
    tolerance: float = TOLERANCE


@cache
def operator(tree, n):
    parents = make_parents(tree, n)
    lengths = np.random.default_rng(0).uniform(0.5, 2, len(parents))
    return uj.from_branch_lengths(uj.Tree.from_parents(parents), lengths)


def normal(*shape):
    return np.random.default_rng(1).standard_normal(shape, "f")


def products(tree, n):
    """Our product of rows, and its rivals, which are held to our answer on the CPU."""

    def ours(n):
        return work.row_products, operator(tree, n), normal(N_ROWS, n)

    def dense(precision, n):
        matmul = partial(jnp.matmul, precision=precision)
        return matmul, normal(N_ROWS, n), operator(tree, n).to_dense()

    def plain(n):
        levels = by_hand.levels_of(make_parents(tree, n), n)
        return by_hand.row_products, levels, operator(tree, n).branch_lengths, normal(N_ROWS, n)

    yield Case(f"{N_ROWS} rows, {tree}", n, ours)
    if n <= LARGEST_DENSE:
        yield Case("… dense, in float32", n, partial(dense, "highest"), ours)
        name = "… dense, in TF32 where there is one"
        yield Case(name, n, partial(dense, "default"), ours, OF_SHORT_FLOATS)
    if tree == "catalogue":
        yield Case("… in plain JAX", n, plain, ours)


def on_random_tree(function, *batch):
    return lambda n: (function, operator("random", n), normal(n, *batch))


def product_gradient(A, x):
    return work.value_and_gradient(A, x, x)


def mixing(function, n):
    tree, _, f, x = layer.problem(n)
    return layer.both_ways(function), f, x, tree


def causal_product(n):
    return uj.Ultrametric.causal_matvec, uj.from_fiedler(normal(n - 1)), normal(n, N_ROWS)


def single_linkage(n):
    return work.linkage_step, normal(n, 16)


def clusters(n):
    return partial(uj.cut, n_clusters=8, min_size=5), -operator("single linkage", n)


def classifier(n):
    def loss(logits, classes):
        return classes.cross_entropy(logits, np.arange(256), weights=0.5**classes.depth).sum()

    H = uj.Hierarchy.from_paths(np.arange(n)[:, None] // [100, 10, 1], lengths=1)
    return jax.value_and_grad(loss), normal(256, n), uj.nn.Classes(H)


def pivoted_solve(n):
    """A diagonal of both signs needs pivoting, and a large one keeps the answer well defined."""
    A = operator("random", n)
    return uj.Ultrametric.solve, (A / n).add_diagonal(np.resize([99, -99], n)), normal(n)


def traits(A, y):
    return work.process_likelihood(A.tree, A.branch_lengths, jnp.eye(2) + 0.5, y, y > -0.5)


def eigenvector_gradient(A, W):
    return jax.value_and_grad(lambda f: jnp.sum(W * uj.eigh(A.with_f(f), 2)[1]))(A.f)


CASES = [
    *products("catalogue", 10_000),
    *products("catalogue", 100_000),
    *products("single linkage", 2**14),
    *products("random", 2**20),
    Case("Product and gradients", 2**15, on_random_tree(product_gradient, N_ROWS)),
    Case("Layer and gradients", 2**15, partial(mixing, layer.ours), None, OF_SHORT_FLOATS),
    Case("Causal product", 2**15, causal_product),
    Case("Classifier's loss and gradient", 10_000, classifier),
    Case("Step through `from_points`, on the device", 1024, single_linkage),
    Case("Step through `from_points`, by callback", 2048, single_linkage),
    Case("Cut into 8 clusters", 2**14, clusters),
    Case("Definite solve", 2**15, on_random_tree(work.definite_solve, N_ROWS)),
    Case("Pivoted solve", 2**15, pivoted_solve),
    Case("Process of 2 traits and gradient", 10_000, on_random_tree(traits, 2)),
    Case("2 eigenvectors and gradient", 2**15, on_random_tree(eigenvector_gradient, 2)),
]


def largest_error(actual, expected):
    pairs = zip(jax.tree.leaves(actual), jax.tree.leaves(expected), strict=True)
    return float(np.max([error(*pair) for pair in pairs]))


def in_flight(call, one_call):
    """The time for each of many calls that do not wait for each other, as in a training loop."""
    count, began = int(np.clip(0.5 / one_call, 2, MOST_IN_FLIGHT)), time.perf_counter()
    for _ in range(count):
        result = call()
    jax.block_until_ready(result)
    return (time.perf_counter() - began) / count


def measure(case):
    """The error against the CPU's walk, how far a second run moves, and the two times."""
    function, *args = case.make(case.n)
    on_cpu, *cpu_args = case.reference(case.n) if case.reference else (function, *args)
    expected = jax.jit(on_cpu)(*jax.device_put(cpu_args, jax.devices("cpu")[0]))
    call = compiled(function, *jax.device_put(args))
    with uj.level_form():
        first, second = jax.block_until_ready((call(), call()))
        one_call = race({"call": call}, duration=0.5, rounds=2, warm=False)["call"]
        times = one_call, in_flight(call, one_call)
    return largest_error((first, second), (expected,) * 2), largest_error(second, first), times


def report(cases):
    """Print a row for each case, and return the names of those that failed."""
    print(f"| {' | '.join(HEADINGS)} |\n" + "|---" * len(HEADINGS) + "|")
    failed = []
    for case in cases:
        try:
            found, moved, times = measure(case)
            cells = [f"{found:.0e}", f"{moved:.0e}", *(f"{1e3 * t:,.3f} ms" for t in times)]
        except Exception as problem:
            traceback.print_exc()
            found, cells = np.nan, [type(problem).__name__, "–", "–", "–"]
        if not found <= case.tolerance:
            failed.append(f"{case.name} at {case.n:,}")
            cells[0] = f"**failed: {cells[0]}**"
        print(f"| {case.name} | {case.n:,} | {' | '.join(cells)} |", flush=True)
    return failed


def note_on_atomics(version, flags):
    release = tuple(int(part) for part in version.split(".")[:3] if part.isdigit())
    if not (0, 10, 2) <= release <= (0, 11, 0) or NATIVE_ATOMICS in flags:
        return ""
    return (
        f"On an NVIDIA GPU, jaxlib {version} compiles a float32 scatter-add to a compare-and-swap "
        "loop, which is far slower where updates collide (jax-ml/jax#38806). That slows plain JAX "
        "most, and so flatters ultrajax. Use a later JAX, or set "
        f"XLA_FLAGS=--xla_backend_extra_options={NATIVE_ATOMICS}\n\n"
    )


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.device_check", description=__doc__)
    parser.add_argument("--level-form", action="store_true", help="try it out without a GPU")
    parser.add_argument(
        "--quick", action="store_true", help="only the first product and its rivals"
    )
    args, device = parser.parse_args(), jax.devices()[0]
    if device.platform == "cpu" and not args.level_form:
        parser.error('JAX finds no GPU. Run pip install "jax[cuda13]", or pass --level-form')
    print(
        f"{device.device_kind}, JAX {jax.__version__}. The layer is bfloat16, the rest float32.\n"
    )
    print(note_on_atomics(jaxlib.__version__, os.environ.get("XLA_FLAGS", "")), end="")
    if failed := report(CASES[:4] if args.quick else CASES):
        raise SystemExit(f"These raised, or differ from the CPU's results: {'; '.join(failed)}")


if __name__ == "__main__":
    main()
