"""Eigenvalues and eigenvectors, with their repeats."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ultrajax._arguments import arrays
from ultrajax._core.operator import Ultrametric, checked
from ultrajax._device.guards import clipped_nodes
from ultrajax._device.spectrum.counting import count_below
from ultrajax._device.spectrum.derivatives import Request, spectrum
from ultrajax._device.spectrum.pencil import Pencil
from ultrajax._host.levels import Levels
from ultrajax._plumbing.indexing import opaque
from ultrajax._plumbing.sharding import on_mesh
from ultrajax._plumbing.widening import in_float64


def eigh(
    A: Ultrametric, k: int, *, which: Any = "largest", mass: Any = None, center: bool = False
) -> tuple[Array, Array]:
    """`k` eigenpairs of A v = λ M v, in O(nk) memory. A repeated eigenvalue is listed as often.

    A value's error and a vector's residual are a few roundings of the largest eigenvalue in
    magnitude. In float64 a residual may be some hundreds, and uneven masses add to both. Where
    either would pass 1e-7 of that eigenvalue, the call raises. If it is traced it gives NaN, as it
    does for bad input.

    A simple eigenvalue and its vector have first and second derivatives in `f` and `mass`. Of a
    repeated one, only the whole sum has a first derivative. Its second ones and its vectors' are
    NaN, which reaches only a loss that uses them. For a loss on their span, use `eigenspace`.

    Args:
        A: any operator with a finite `f`, indefinite or singular too.
        k: how many pairs.
        which: `"largest"`, `"smallest"`, or the position of the first one in the ascending
            spectrum, which may be traced. `count_eigenvalues` gives the position of a value.
        mass: `(n,)`, the positive diagonal of M, by default ones. With `A @ ones`, each 1 - λ is
            an eigenvalue of the normalised Laplacian.
        center: take A on the vectors that sum to zero, as kernel PCA and classical scaling do.
            It then has n - 1 eigenvalues, and no `mass`.

    Returns:
        `(k,)` values in ascending order, and `(n, k)` vectors with Vᵀ M V = I. Each vector's
        largest entry is positive. Where `k` cuts through a repeat, they span a part of its space.

    >>> values, vectors = uj.eigh(uj.from_dense([[3, 1], [1, 3]]), 1)
    >>> print(values, vectors.T.round(3))
    [4.] [[0.707 0.707]]
    """
    return _pairs(A, k, which, mass, center)


def eigenspace(
    A: Ultrametric, k: int, *, which: Any = "largest", mass: Any = None, center: bool = False
) -> Array:
    """Returns an `(n, k)` basis of the space that `eigh`'s vectors span, with Vᵀ M V = I.

    Its derivatives never turn the basis within that space. So they are right for any function that
    a rotation of the columns leaves unchanged, such as `V @ V.T`, however often the k eigenvalues
    repeat. They are NaN without a gap between those and the rest. The columns are no eigenvectors.

    >>> V = uj.eigenspace(uj.from_groups([0, 0, 1, 1], [1, 1]), 2)
    >>> print(jnp.abs(V @ V[0]).round(3))
    [0.5 0.5 0.  0. ]
    """
    return _pairs(A, k, which, mass, center, as_space=True)[1]


def eigvalsh(
    A: Ultrametric,
    k: int | None = None,
    *,
    which: Any = "largest",
    mass: Any = None,
    center: bool = False,
) -> Array:
    """Returns the `(k,)` values of `eigh` alone, by default all, in O(n) memory and O(nk) time.

    A derivative needs the vectors too, and so O(nk) memory.

    >>> print(uj.eigvalsh(uj.from_dense([[3, 1, 1], [1, 3, 1], [1, 1, 3]])))
    [2. 2. 5.]
    """
    size = checked(A).shape[0] - bool(center)
    if k is None and size == 0:
        _checked_mass(A, mass, center)
        return A.f[:0]
    return _pairs(A, size if k is None else k, which, mass, center, with_vectors=False)[0]


def count_eigenvalues(
    A: Ultrametric, below: Any, *, mass: Any = None, center: bool = False
) -> Array:
    """Returns how many eigenvalues are less than `below`, as integers of its shape, in O(n) each.

    One within a few float64 roundings of `below` counts as equal, and so not as less. `mass` and
    `center` are as in `eigh`. Where that would give NaN, or `below` is a traced NaN, this gives -1.

    >>> print(uj.count_eigenvalues(uj.from_dense([[3, 1, 1], [1, 3, 1], [1, 1, 3]]), [2, 3, 9]))
    [0 2 3]
    """
    mass = _checked_mass(A, mass, center)
    if arrays.is_readable(below):
        arrays.finite_reals(below, "below", or_infinite=True)
    counts = _count(bool(center), A.tree._levels, arrays.real_operand(below, "below"), A.f, mass)
    _require_answer(counts, mass)
    return counts


def _pairs(A: Ultrametric, k: int, which: Any, mass: Any, center: bool, **wanted: bool) -> Any:
    mass = _checked_mass(A, mass, center)
    k, start = _wanted(A.shape[0] - bool(center), k, which)
    values, vectors = _eigh(Request(k, bool(center), **wanted), A.tree._levels, start, A.f, mass)
    _require_answer(values, mass)
    return values, vectors


def _require_answer(result: Array, mass: Any) -> None:
    """Raise if the host can see a value of NaN, or a count of -1."""
    if not arrays.is_readable(result):
        return
    found = jax.device_get(result)
    if (found < 0 if found.dtype.kind == "i" else np.isnan(found)).any():
        raise ValueError(
            "the eigenvalues overflow, or their vectors did not converge; rescale f, or change k"
            if mass is None
            else f"the least mass, {np.min(jax.device_get(mass)):.3g}, is lost in the rounding of "
            "the branch lengths above its row; raise the smallest masses, or drop their rows"
        )


def _checked_mass(A: Ultrametric, mass: Any, center: bool) -> Any:
    """It checks `f` too."""
    if arrays.is_readable(checked(A).f):
        arrays.finite_reals(A.f, "f")
    if mass is None:
        return None
    if center:
        raise ValueError("mass and center exclude each other")
    mass = arrays.real_operand(mass, "mass", A.dtype)
    arrays.require_shape(mass, "mass", A.shape[:1], meaning=", one per row")
    if arrays.is_readable(mass) and ((given := arrays.finite_reals(mass, "mass")) <= 0).any():
        entry, number = arrays.first_entry(given <= 0, given, "mass")
        raise ValueError(f"mass must be positive, but {entry} is {number}")
    return mass


def _wanted(size: int, k: Any, which: Any) -> tuple[int, Any]:
    """How many of the `size` eigenvalues, and the position of the first."""
    if arrays.is_traced(k):
        raise TypeError("k sets the result's shape, so it cannot be traced; use static_argnums")
    if (k := arrays.count(k, "k", 1)) > size:
        raise ValueError(f"k is {k}, but there are only {size} eigenvalues")
    if isinstance(which, str) and which in ("smallest", "largest"):
        return k, np.int32(0 if which == "smallest" else size - k)
    given = which if isinstance(which, Array) else np.asarray(which)
    if given.shape or given.dtype.kind not in "iu":
        raise ValueError(f"which must be 'largest', 'smallest' or a position, got {which!r}")
    if arrays.is_traced(given):
        return k, given
    if not 0 <= (start := int(jax.device_get(given))) <= size - k:
        raise ValueError(
            f"which is {start}, but {k} of {size} eigenvalues can start only at 0..{size - k}"
        )
    return k, np.int32(start)


def _alike(f: Array, mass: Array | None) -> Any:
    dtype = arrays.promoted(*jax.tree.leaves((f, mass)))
    return jax.tree.map(lambda x: x.astype(dtype), (f, mass))


@partial(jax.jit, static_argnums=0)
def _eigh(request: Request, levels: Levels, start: Array, f: Array, mass: Any) -> Any:
    clipped, is_in_range = clipped_nodes(start, levels.n_leaves)
    problem = opaque(levels), jnp.where(is_in_range, clipped, -1), *_alike(f, mass)
    values, vectors = on_mesh(partial(spectrum, request), *problem)
    if vectors is None or request.as_space:
        return values, vectors
    return values, on_mesh(_with_largest_positive, vectors)  # After the rounding, which can tie.


def _with_largest_positive(vectors: Array) -> Array:
    largest = jnp.take_along_axis(vectors, jnp.argmax(jnp.abs(vectors), axis=0)[None], axis=0)
    return jnp.where(largest < 0, -vectors, vectors)


@partial(jax.jit, static_argnums=0)
def _count(center: bool, levels: Levels, below: Array, f: Array, mass: Any) -> Array:
    def counts(levels: Levels, below: Array, f: Array, mass: Any) -> Array:
        pencil = Pencil(levels, f, mass, center).without_constant()
        bound = pencil.bound()
        found = count_below(pencil, bound, below.ravel()).reshape(below.shape).astype(np.int32)
        return jnp.where(pencil.is_sound(bound) & ~jnp.isnan(below), found, -1)

    below = below.astype(arrays.inexact(below.dtype))
    below, f, mass = lax.stop_gradient((below, *_alike(f, mass)))
    return on_mesh(partial(in_float64, counts, f.dtype), opaque(levels), below, f, mass).astype(int)
