"""`Ultrametric`: shapes, dtypes and Python's operators. The algorithms live below it."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import GetAttrKey

from ultrajax._arguments import arrays
from ultrajax._arguments.advice import warn_of_lost_branches
from ultrajax._core.factor import Factor, factorise
from ultrajax._core.support import definiteness, products, subsets
from ultrajax._core.support.pickles import PICKLE_FORMAT, Immutable, restored, stored
from ultrajax._core.tree import Tree, _restore_tree, single
from ultrajax._device import linalg
from ultrajax._device.guards import nan_unless
from ultrajax._device.sums import entries, nodes
from ultrajax._host import drawing, topology
from ultrajax._host.levels import Levels
from ultrajax._host.preorder import sorted_preorder
from ultrajax._host.pytrees import exportable
from ultrajax._plumbing.settling import settled
from ultrajax._plumbing.sharding import on_mesh

# 1 GiB in float32.
MAX_DENSE_SIZE = 16_384


@exportable
@jax.tree_util.register_pytree_with_keys_class
class Ultrametric(Immutable):
    """The symmetric matrix `A[i, j] = f[lowest common ancestor of leaves i and j]`.

    It is an immutable pytree whose only floating-point leaf is `f`. Any real `f` will
    do: it need not be positive or monotone.

    Args:
        tree: a `Tree` with n leaves.
        f: `(n_nodes,)`, one value per node. `f[:n]` is the diagonal.

    >>> A = uj.Ultrametric(uj.Tree.from_parents([3, 4, 3, 4, -1]), [5, 4, 3, 2, 1])
    >>> print(A.to_dense())
    [[5. 1. 2.]
     [1. 4. 1.]
     [2. 1. 3.]]
    >>> print(A @ jnp.ones(3))
    [8. 6. 6.]
    """

    __slots__ = ("_tree", "_f")
    _tree: Tree
    _f: Array

    # NumPy then leaves `array @ A` and `scalar * A` to this class.
    __array_ufunc__ = None
    # Otherwise Python would iterate through `__getitem__`.
    __iter__ = None
    ndim = 2

    def __init__(self, tree: Tree, f: Any) -> None:
        self._tree, self._f = tree, settled(node_values(tree, f, "f"))

    @property
    def tree(self) -> Tree:
        return self._tree

    @property
    def f(self) -> Array:
        """`(n_nodes,)`: the value at each node."""
        return self._f

    @property
    def shape(self) -> tuple[int, int]:
        return self._tree.n_leaves, self._tree.n_leaves

    @property
    def dtype(self) -> np.dtype:
        return self._f.dtype

    @property
    def T(self) -> "Ultrametric":
        """The transpose, which is `A` itself."""
        return self

    @property
    def branch_lengths(self) -> Array:
        """`(n_nodes,)`: `f(u) - f(parent of u)`, and `f(root)` at the root."""
        return _branch_lengths(checked(self).tree, self._f)

    def with_f(self, f: Any) -> "Ultrametric":
        """Returns the operator with the same tree and the `(n_nodes,)` values `f`.

        `A.with_f(g(A.f))` applies `g` to every entry.

        >>> A = uj.from_dense([[3, 1], [1, 3]])
        >>> print(A.with_f(A.f**2).to_dense())
        [[9. 1.]
         [1. 9.]]
        """
        return Ultrametric(self._tree, f)

    def matvec(self, x: Any, *, axis: int = 0, precision: Any = None) -> Array:
        """Returns the product along the `axis` of `x` that runs over the leaves, in O(n) each.

        An entry's error is relative to that entry of `|A| @ |x|`, as in a dense product: usually a
        few roundings, and some hundreds at worst. On a wide tree `|f(parent of i) x[i]|` adds to
        that scale. `precision="highest"` is slower, and has a few roundings and no such term.
        `None`, and `@`, follow `jax.default_matmul_precision`.

        >>> A = uj.Ultrametric(uj.Tree.from_parents([3, 3, 4, 4, -1]), [0, 0, 0, 1, 1e9])
        >>> print(A.matvec([1, 0, 0]).tolist())
        [0.0, 1.0, 1000000000.0]
        """
        return self._multiply(arrays.operand(x, "x", self.dtype), axis, precision)

    # SciPy looks for these two.
    rmatvec = matmat = matvec

    def causal_matvec(self, x: Any, *, axis: int = 0) -> Array:
        """Returns `tril(A) @ x` along `axis`, in O(n): entry `i` sums over `j <= i`.

        No later entry of `x` changes an earlier result, even if it is NaN. The leaves must be in
        the tree's order, as from `from_fiedler` or sorted groups. Any other tree raises, or gives
        NaN if it is traced.

        >>> print(uj.from_fiedler([2, 1], 3).causal_matvec([1, 10, np.nan]))
        [ 3. 32. nan]
        """
        x, rank = arrays.operand(x, "x", self.dtype), checked(self).tree._ordering.rank
        axis = arrays.checked_axis(x, axis, len(rank), "x")
        if arrays.is_readable(rank) and (np.diff(jax.device_get(rank)) != 1).any():
            raise ValueError(
                "a causal product needs the leaves in the tree's order, so that tree.leaf_order is "
                "0..n-1; use A.submatrix(A.tree.leaf_order), and put x in that order too"
            )
        return products.multiply_causally(axis, self._tree._levels, rank, self._f, x)

    def __matmul__(self, x: Any) -> Array:
        if isinstance(x, Ultrametric):
            raise TypeError(
                "the product of two operators is not ultrametric; multiply in turn, as A @ (B @ x)"
            )
        x = arrays.operand(x, "x", self.dtype)
        return self._multiply(x, -2 if x.ndim > 2 else 0)

    def __rmatmul__(self, x: Any) -> Array:
        return self._multiply(arrays.operand(x, "x", self.dtype), -1)

    def _multiply(self, x: Array, axis: int, precision: Any = None) -> Array:
        axis, tree = arrays.checked_axis(x, axis, checked(self).shape[0], "x"), self._tree
        highest = products.is_highest(precision)
        return products.multiply(axis, highest, tree._levels, tree._packed_bundles, self._f, x)

    def diagonal(self) -> Array:
        """Returns the `(n,)` diagonal, which is `A.f[:n]`.

        >>> print(uj.from_dense([[3, 1], [1, 3]]).diagonal())
        [3. 3.]
        """
        return checked(self).f[: self.shape[0]]

    def trace(self) -> Array:
        """Returns the sum of the diagonal.

        >>> print(uj.from_dense([[3, 1], [1, 3]]).trace())
        6.0
        """
        return jnp.sum(self.diagonal())

    def sum(self) -> Array:
        """Returns the sum of all n² entries, in O(n).

        >>> print(uj.from_dense([[3, 1], [1, 3]]).sum())
        8.0
        """
        return _total(checked(self).tree._levels, self._f)

    def __getitem__(self, index: tuple[Any, Any]) -> Array:
        """`A[i, j]` for integers or broadcastable integer arrays, in O(log n) each.

        A concrete index out of range raises, and a traced one gives NaN.
        """
        if not isinstance(index, tuple) or len(index) != 2:
            raise TypeError("index with a row and a column, as in A[i, j]")
        i, j = (arrays.entry_indices(part, checked(self).shape[0]) for part in index)
        return entries.entries(self._tree._levels, self._tree._ordering, self._f, i, j)

    def to_dense(self, *, max_size: int | None = MAX_DENSE_SIZE) -> Array:
        """Returns the `(n, n)` matrix. Raises if n exceeds `max_size`, unless that is `None`.

        >>> print(uj.from_distances([2]).to_dense())
        [[0. 2.]
         [2. 0.]]
        """
        n = checked(self).shape[0]
        if max_size is not None and n > max_size:
            raise ValueError(
                f"a dense {n} x {n} matrix takes {n * n * self.dtype.itemsize / 2**30:,.1f} GiB, "
                f"and max_size is {max_size}. Use A @ x, A[i, j] or A.submatrix(rows), "
                "or pass max_size=None"
            )
        return entries.dense(self._tree._levels, self._tree._ordering, self._f)

    def __array__(self, *args: Any, **kwargs: Any) -> np.ndarray:
        raise TypeError("an Ultrametric does not turn into an array silently; call A.to_dense()")

    def __add__(self, other: Any) -> "Ultrametric":
        return self._shifted(jnp.add, other)

    def __sub__(self, other: Any) -> "Ultrametric":
        return self._shifted(jnp.subtract, other)

    def __rsub__(self, other: Any) -> "Ultrametric":
        return self._entrywise(lambda f, c: c - f, other)

    def __mul__(self, other: Any) -> "Ultrametric":
        return self._entrywise(jnp.multiply, other)

    __radd__, __rmul__ = __add__, __mul__

    def __truediv__(self, other: Any) -> "Ultrametric":
        return self._entrywise(jnp.divide, other)

    def __neg__(self) -> "Ultrametric":
        return self.with_f(-self._f)

    def _shifted(self, combine: Callable[[Array, Array], Array], other: Any) -> "Ultrametric":
        """A large constant, such as a vague root's variance, rounds the short branches away."""
        result = self._entrywise(combine, other)
        values = self._tree.parents, self._f, result.f
        is_scalar = not isinstance(other, Ultrametric)
        if is_scalar and result.dtype != np.float64 and arrays.is_readable(values):
            parents, before, after = jax.device_get(values)
            with np.errstate(invalid="ignore"):
                lengths = before.astype(float) - before[parents].astype(float)
            warn_of_lost_branches(parents, self.shape[0], lengths, after)
        return result

    def _entrywise(self, combine: Callable[[Array, Array], Array], other: Any) -> "Ultrametric":
        if isinstance(other, Ultrametric):
            same = _same_tree(checked(self).tree, checked(other).tree)
            f = combine(*self._promoted_with(other.f, "f"))
            return self.with_f(f if same is None else nan_unless(same, f))
        f, c = self._promoted_with(other, "c")
        if c.ndim:
            raise ValueError(
                f"an operator combines with a scalar or an operator, got shape {c.shape}; the "
                "product is A @ x, and A.add_diagonal(d) adds to the diagonal"
            )
        return self.with_f(combine(f, c))

    def add_diagonal(self, d: Any) -> "Ultrametric":
        """Returns the operator `A + diag(d)`, for a scalar or `(n,)` `d`.

        >>> print(uj.from_dense([[3, 1], [1, 3]]).add_diagonal([1, 2]).to_dense())
        [[4. 1.]
         [1. 5.]]
        """
        f, d = self._promoted_with(d, "d")
        n = self.shape[0]
        arrays.require_shape(d, "d", (), (n,))
        return self.with_f(jnp.concatenate([f[:n] + d, f[n:]]))

    def _promoted_with(self, value: Any, name: str) -> tuple[Array, Array]:
        # A Python float is weakly typed, and leaves the dtype alone.
        array = arrays.real_operand(value, name, self.dtype)
        dtype = arrays.promoted(self._f, value if type(value) is float else array)
        f, other = self._f.astype(dtype), jnp.asarray(array, dtype)
        return settled(f), settled(other)

    def solve(self, b: Any, *, axis: int = 0, assume_a: str = "gen") -> Array:
        """Returns A⁻¹ b along an `axis` of `b`, directly and in O(n). NaN if A is found singular.

        `assume_a="pos"` compiles less and never branches on data, but gives NaN unless A
        is positive definite.

        >>> print(uj.from_dense([[1, 2], [2, 3]]).solve([3, 5]))
        [1. 1.]
        """
        return self.factor(assume_a=assume_a).solve(b, axis=axis)

    def slogdet(self, *, assume_a: str = "gen") -> tuple[Array, Array]:
        """Returns the determinant as `(sign, logabsdet)`, in O(n). `assume_a` is as in `solve`.

        It is `(0, -inf)` if A is found singular, and NaN if it is too nearly so to tell.

        >>> sign, logabsdet = uj.from_distances([2]).slogdet()
        >>> print(sign, np.exp(logabsdet).round(3))
        -1.0 4.0
        """
        return self.factor(assume_a=assume_a).slogdet()

    def inverse_diagonal(self, *, assume_a: str = "gen") -> Array:
        """Returns the `(n,)` diagonal of A⁻¹, in O(n). NaN wherever `slogdet` is not finite.

        >>> print(uj.from_dense([[3, 1], [1, 3]]).inverse_diagonal())
        [0.375 0.375]
        """
        return self.factor(assume_a=assume_a)._summary(linalg.inverse_diagonal)

    def factor(self, *, assume_a: str = "gen") -> Factor:
        """Returns a `Factor`, for repeated solves, whitening and colouring.

        `assume_a` is as in `solve`.

        >>> F = uj.from_dense([[3, 1], [1, 3]]).factor(assume_a="pos")
        >>> print(F.solve([4, 4]), F.solve([2, -2]))
        [1. 1.] [ 1. -1.]
        """
        return factorise(checked(self).tree, self._f, assume_a)

    def check_positive_definite(self) -> None:
        """Returns `None`, or raises `numpy.linalg.LinAlgError` naming the rows or nodes at fault.

        It runs on the host, so call it outside `jit`.

        >>> uj.from_dense([[3, 1], [1, 3]]).check_positive_definite()
        >>> uj.from_dense([[1, 1], [1, 1]]).check_positive_definite()  # doctest: +ELLIPSIS
        Traceback (most recent call last):
        numpy.linalg.LinAlgError: ...rows 0 and 1...
        """
        definiteness.check_positive_definite(checked(self).tree, self._f)

    def submatrix(self, rows: Any) -> "Ultrametric":
        """Returns the operator for `M[rows][:, rows]`, on a new binary tree.

        `rows` are integers in any order, and may repeat. Under a transform, a traced row
        that is out of range makes all of `f` NaN.

        >>> print(uj.from_dense([[5, 1, 2], [1, 4, 1], [2, 1, 3]]).submatrix([2, 0]).to_dense())
        [[3. 2.]
         [2. 5.]]
        """
        return Ultrametric(*subsets.submatrix(checked(self).tree, self._f, rows))

    def pad(self, n: int) -> "Ultrametric":
        """Returns `A` and then an identity block, on a binary tree of `n` leaves.

        >>> print(uj.from_dense([[3, 2], [2, 3]]).pad(3).to_dense())
        [[3. 2. 0.]
         [2. 3. 0.]
         [0. 0. 1.]]
        """
        return Ultrametric(*subsets.pad(checked(self).tree, self._f, n))

    def prune(self) -> "Ultrametric":
        """Returns the same matrix, with each inner node merged into a parent of equal `f`.

        It runs on the host. With many ties, products of the result are faster.

        >>> A = uj.from_dense(np.ones((4, 4)) + np.eye(4))
        >>> A.tree.n_nodes, A.prune().tree.n_nodes
        (7, 5)
        """
        parents, f = arrays.on_host((checked(self).tree.parents, self._f), "prune")
        keep = (parents < 0) | (f != f[parents])
        keep[: self.shape[0]] = True
        return Ultrametric(Tree.from_parents(topology.drop_nodes(parents, keep)), f[keep])

    def format_tree(self, *, max_lines: int = 40) -> str:
        """Returns the tree as text, one node a line, cut short after `max_lines`. Host only.

        >>> print(uj.from_dense([[5, 1, 2], [1, 4, 1], [2, 1, 3]]).format_tree())
        node 4: f = 1
        ├─ node 3: f = 2
        │  ├─ leaf 0: f = 5
        │  └─ leaf 2: f = 3
        └─ leaf 1: f = 4
        """
        parents, f = arrays.on_host((checked(self).tree.parents, self._f), "format_tree")
        preorder = sorted_preorder(parents, n := self.shape[0])

        def describe(node: int) -> str:
            return f"{'leaf' if node < n else 'node'} {node}: f = {float(f[node]):.6g}"

        return drawing.format_tree(preorder, describe, arrays.count(max_lines, "max_lines", 1))

    def __repr__(self) -> str:
        if not (hasattr(self._f, "shape") and hasattr(self._tree.parents, "shape")):
            return "Ultrametric(...)"
        stack = f", stack={self._f.shape[:-1]}" if len(self._f.shape) > 1 else ""
        sizes = f"shape={self.shape}, n_nodes={self._tree.n_nodes}"
        return f"Ultrametric({sizes}, dtype={self.dtype}{stack})"

    def __reduce__(self) -> tuple[Any, ...]:
        if self._tree.__reduce__()[0] is not _restore_tree:
            return Ultrametric.tree_unflatten, ((), (self._tree, stored(self._f)))
        return _restore, (PICKLE_FORMAT, stored(self._tree.parents), stored(self._f))

    def tree_flatten(self) -> tuple[tuple[Tree, Array], tuple[()]]:
        return (self._tree, self._f), ()

    def tree_flatten_with_keys(self) -> tuple[tuple[Any, Any], tuple[()]]:
        return ((GetAttrKey("tree"), self._tree), (GetAttrKey("f"), self._f)), ()

    @classmethod
    def tree_unflatten(cls, _: Any, children: tuple[Tree, Array]) -> "Ultrametric":
        # JAX passes placeholders and stacks here, so skip the checks.
        operator = object.__new__(cls)
        operator._tree, operator._f = children
        return operator


def checked(A: Ultrametric) -> Ultrametric:
    """Return `A`, after checking that it is one operator and not a stack of them."""
    if not isinstance(A, Ultrametric):
        raise TypeError(
            f"A must be an Ultrametric, got {type(A).__name__}; for a matrix, use from_dense"
        )
    _per_node(A.tree, A.f, "f")
    return A


def node_values(tree: Tree, values: Any, name: str) -> Array:
    """`values` as a floating `(n_nodes,)` JAX array."""
    return _per_node(tree, arrays.real_array(values, name), name)


def _per_node(tree: Tree, values: Array, name: str) -> Array:
    meaning = f", one value per node with the {single(tree).n_leaves} leaves first"
    hint = "; for a batch, use jax.vmap" if values.ndim > 1 else ""
    return arrays.require_shape(values, name, (tree.n_nodes,), meaning=meaning, hint=hint)


def _same_tree(tree: Tree, other: Tree) -> Array | None:
    """Raise unless the trees are one. If only traced values can tell, return their verdict."""
    if tree.parents is other.parents:
        return None
    if (tree.n_leaves, tree.n_nodes) == (other.n_leaves, other.n_nodes):
        if arrays.is_traced((tree.parents, other.parents)):
            return jnp.all(tree.parents == other.parents)
        if np.array_equal(*jax.device_get((tree.parents, other.parents))):
            return None
    raise ValueError(
        "operators combine entry by entry only on one tree, with one numbering, and these "
        "have different parents; for a sum over two trees, use A @ x + B @ x"
    )


def _restore(version: int, parents: Any, f: Any) -> Ultrametric:
    """Pickles refer to this function by name."""
    return Ultrametric.tree_unflatten((), (_restore_tree(version, parents), restored(f)))


@jax.jit
def _branch_lengths(tree: Tree, f: Array) -> Array:
    return on_mesh(nodes.branch_lengths, tree._levels, tree._nodes, settled(f))


@jax.jit
def _total(levels: Levels, f: Array) -> Array:
    ones = jnp.ones(levels.n_leaves, arrays.working_dtype(f.dtype))
    return jnp.sum(products.multiply(0, True, levels, None, f, ones)).astype(f.dtype)
