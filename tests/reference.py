"""Test trees, and answers about them from plain loops that share no code with the library."""

import importlib
import inspect
import os
import random
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import strategies as st
from jax.sharding import AxisType, NamedSharding
from scipy.cluster.hierarchy import linkage

import ultrajax as uj

ROOT = Path(__file__).parents[1]
# For a subprocess that imports this file.
PYTHONPATH = os.pathsep.join([str(ROOT / "tests"), os.environ.get("PYTHONPATH", "")])

# Most tests use one size, and so share compiled code.
N = 24
N_NODES = 2 * N - 1
BINARY = ["random", "balanced", "chain", "single"]
SHAPES = [*BINARY, "mixed", "star"]

PYTREE_PROTOCOL = {"tree_flatten", "tree_flatten_with_keys", "tree_unflatten"}
PAPER_MATRIX = np.array([[0, 1, 3, 1], [1, 3, 1, 2], [3, 1, 5, 1], [1, 2, 1, 1]])


def make_parents(shape, n=N, seed=0):
    """2n - 1 nodes, numbered upward. "mixed" and "star" fill up with one-child nodes."""
    rng = np.random.default_rng(seed)
    parents = np.full(2 * n - 1, -1)
    if n == 1:
        return parents
    if shape == "single":
        merged = linkage(rng.random((n, 3)), "single")[:, :2].astype(int)
        parents[merged] = np.arange(n, 2 * n - 1)[:, None]
    elif shape == "balanced":
        parents[:-1] = n + np.arange(2 * n - 2) // 2
    elif shape in ("chain", "star"):
        parents[:n] = n + (np.maximum(np.arange(n) - 1, 0) if shape == "chain" else 0)
        parents[n:-1] = np.arange(n + 1, 2 * n - 1)
    else:
        roots = list(range(n))
        draw, above = random.Random(seed).random, parents.tolist()
        for node in range(n, 2 * n - 1):
            arity = 2 if shape == "random" else (1, 1, 1, 2, 5)[int(5 * draw())]
            for _ in range(len(roots) if node == 2 * n - 2 else min(arity, len(roots))):
                pick = int(draw() * len(roots))
                roots[pick], roots[-1] = roots[-1], roots[pick]
                above[roots.pop()] = node
            roots.append(node)
        parents[:] = above
    parents[:n] = rng.permutation(parents[:n])
    return parents


def subtree_sums(parents, x):
    """For nodes numbered upward."""
    sums = np.concatenate([x, np.zeros((len(parents) - len(x), *x.shape[1:]))])
    sums = sums.tolist() if x.ndim == 1 else sums
    for node, parent in enumerate(parents[:-1].tolist()):
        sums[parent] += sums[node]
    return np.array(sums)


def path_sums(parents, t):
    """For nodes numbered upward."""
    sums = t.tolist() if t.ndim == 1 else np.array(t, float)
    for node, parent in zip(range(len(t) - 2, -1, -1), parents[-2::-1].tolist()):
        sums[node] += sums[parent]
    return np.array(sums)


def product(parents, f, x):
    """The paper's Algorithm 2 in float64, for trees too large for a matrix."""
    f = np.asarray(f, float)
    w = f - np.where(parents < 0, 0, f[parents])
    return path_sums(parents, w * subtree_sums(parents, x))[: len(x)]


def ancestor_table(parents):
    """The lowest common ancestor of every two leaves, in any numbering."""
    parents = np.asarray(parents).tolist()
    n = len(parents) - len(set(parents) - {-1})
    below = {}
    for leaf in range(n):
        node = leaf
        while node >= 0:
            below.setdefault(node, []).append(leaf)
            node = parents[node]
    table = np.diag(np.arange(n))
    for node, leaves in below.items():
        if parents[node] >= 0:
            others = np.setdiff1d(below[parents[node]], leaves, assume_unique=True)
            table[np.ix_(leaves, others)] = parents[node]
    return table


def dense(A):
    return np.asarray(A.f, float)[ancestor_table(A.tree.parents)]


def operator(shape, n=N, seed=0):
    """Values of either sign, with ties."""
    parents = make_parents(shape, n, seed)
    f = np.random.default_rng(seed).integers(-9, 10, len(parents)) / 4
    return uj.Ultrametric(uj.Tree.from_parents(parents), f)


def covariance(shape, n=N, seed=0):
    """Positive definite, with zero-length branches inside and at one tip."""
    parents, rng = make_parents(shape, n, seed), np.random.default_rng(seed)
    lengths = rng.uniform(0.5, 2, len(parents))
    lengths[n:-1] *= rng.random(max(n - 2, 0)) < 0.7
    lengths[0] *= n == 1
    return uj.Ultrametric(uj.Tree.from_parents(parents), path_sums(parents, lengths))


@st.composite
def any_parents(draw):
    """N leaves and N_NODES nodes in any shape, with the inner nodes in any order."""
    parents = make_parents(draw(st.sampled_from(SHAPES)), seed=draw(st.integers(0, 10**6)))
    number = np.array([*range(N), *draw(st.permutations(range(N, N_NODES))), -1])
    renumbered = np.empty_like(parents)
    renumbered[number[:-1]] = number[parents]
    return renumbered


def assert_close(actual, expected, roundings=500, dtype=None):
    """Equal shapes, and an error of a few roundings of the largest expected entry.

    A rounding is that of the result, so that must have the `dtype`, which by default is JAX's. A
    NumPy result may be wider, since the host computes in float64.
    """
    wanted, found = jnp.finfo(dtype or jnp.result_type(float)), jnp.finfo(np.asarray(actual).dtype)
    assert found.bits == wanted.bits if isinstance(actual, jax.Array) else found.bits >= wanted.bits
    actual, expected = np.asarray(actual), np.asarray(expected)
    assert actual.shape == expected.shape
    tolerance = roundings * np.finfo(actual.dtype).eps * np.abs(expected).max(initial=0)
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance, equal_nan=False)


def public_names():
    """Each public function and class, and each class's own members, by their dotted names."""
    others = "checkpoints", "interop.lineax", "interop.numpyro", "interop.scipy"
    for module in uj, uj.nn, *(importlib.import_module(f"ultrajax.{name}") for name in others):
        for name in module.__all__:
            if inspect.ismodule(value := getattr(module, name)):
                continue
            yield f"{module.__name__}.{name}", value
            # The members of the others are fields, or belong to Lineax and NumPyro.
            if inspect.isclass(value) and not issubclass(value, tuple) and module in (uj, uj.nn):
                for member in set(vars(value)) - PYTREE_PROTOCOL:
                    if not member.startswith("_"):
                        yield f"{name}.{member}", getattr(value, member)


def python_blocks(page):
    return re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


def documented(page):
    """The names that a page's code defines. Its blocks run in order, at the caller's precision."""
    code, names = "\n".join(python_blocks(ROOT / "docs" / page)), {}
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        exec(
            compile(code.replace('jax.config.update("jax_enable_x64", True)', ""), page, "exec"),
            names,
        )
    return names


# A size that has bundles, some nodes with several, and room for one-child nodes.
WIDE_N, WIDE_INNER = 300, 60
WIDE = ["zipf", "ranks", "star", "comb"]


def wide_parents(shape, n=WIDE_N, n_inner=WIDE_INNER, seed=0):
    """Numbered upward. "ranks" and "star" have runs of one-child nodes, and "comb" is deep."""
    rng, inner = np.random.default_rng(seed), np.arange(n_inner - 1)
    above = {
        "zipf": inner + 1 + (rng.random(n_inner - 1) * (n_inner - 1 - inner)).astype(int),
        "ranks": np.minimum(inner + n_inner // 4, n_inner - 1),
    }.get(shape, inner + 1)
    needy = np.setdiff1d(np.arange(n_inner), above)
    homes = {"star": [0], "ranks": needy[::2]}.get(shape, np.arange(n_inner))
    shares = 1 / np.arange(1, len(homes) + 1) ** (0 if shape == "comb" else 1.5)
    leaves = np.append(needy, rng.choice(homes, n - len(needy), p=shares / shares.sum()))
    return np.r_[n + rng.permutation(leaves), n + above, -1]


def ancestry(parents):
    """Entry (u, a) says whether a is u or above it. For nodes numbered upward."""
    return path_sums(parents, np.eye(len(parents))) > 0


def collectives(function, mode, specs, out_specs, *args):
    """The result with `args` split over four devices along "batch", and the collectives used."""
    kind = AxisType.Auto if mode == "auto" else AxisType.Explicit
    mesh = jax.make_mesh((4,), ("batch",), (kind,), devices=jax.devices("cpu"))
    if mode == "shard_map":
        function = jax.shard_map(function, mesh=mesh, in_specs=specs, out_specs=out_specs)
    args = jax.device_put(args, tuple(NamedSharding(mesh, spec) for spec in specs))
    compiled = jax.jit(function).lower(*args).compile()
    used = re.findall(r" (all-[\w-]+|collective-[\w-]+|reduce-scatter)\(", compiled.as_text())
    return compiled(*args), used


def stored_export(name):
    """A fixture that `jax.export` wrote for a CPU, which JAX keeps working for six months."""
    if jax.default_backend() != "cpu":
        pytest.skip("the program was exported for a CPU")
    exported = jax.export.deserialize(bytearray((ROOT / "tests" / "fixtures" / name).read_bytes()))
    if (
        exported.calling_convention_version
        < jax.export.minimum_supported_calling_convention_version
    ):
        pytest.skip("JAX no longer runs programs of this age")
    return exported
