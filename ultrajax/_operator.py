"""`Ultrametric`: shapes, dtypes and Python's operators. The algorithms live below it."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import GetAttrKey

from ultrajax import _arrays as arrays
from ultrajax import _definiteness, _factor
from ultrajax._device import elimination, entries, product
from ultrajax._host import gaps, text, topology
from ultrajax._host.levels import Levels
from ultrajax._host.walk import walk_tree
from ultrajax._tree import PICKLE_FORMAT, Immutable, Tree, _restore_tree, single

# 1 GiB in float32.
MAX_DENSE_SIZE = 16_384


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
        self._tree, self._f = tree, node_values(tree, f, "f")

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
        parents = checked(self).tree.parents
        return self._f - jnp.where(parents < 0, 0, self._f[parents])

    def with_f(self, f: Any) -> "Ultrametric":
        """The same tree with new values. `A.with_f(g(A.f))` applies `g` to every entry."""
        return Ultrametric(self._tree, f)

    def matvec(self, x: Any) -> Array:
        """`(n, ...) -> (n, ...)`: the product along the first axis, in O(n) per column."""
        return self._multiply(arrays.operand(x, "x", self.dtype), 0)

    # SciPy looks for these two.
    rmatvec = matmat = matvec

    def __matmul__(self, x: Any) -> Array:
        x = arrays.operand(x, "x", self.dtype)
        return self._multiply(x, -2 if x.ndim > 2 else 0)

    def __rmatmul__(self, x: Any) -> Array:
        return self._multiply(arrays.operand(x, "x", self.dtype), -1)

    def _multiply(self, x: Array, axis: int) -> Array:
        arrays.require_length(x, axis, checked(self).shape[0], "x")
        return _multiply_along(axis, self._tree._levels, self._f, x)

    def diagonal(self) -> Array:
        """`(n,)`: the same as `A.f[:n]`."""
        return checked(self).f[: self.shape[0]]

    def __getitem__(self, index: tuple[Any, Any]) -> Array:
        """`A[i, j]` for integers or broadcastable integer arrays, in O(log n) each.

        A concrete index out of range raises, and a traced one gives NaN.
        """
        if not isinstance(index, tuple) or len(index) != 2:
            raise TypeError("index with a row and a column, as in A[i, j]")
        i, j = (_checked_index(part, checked(self).shape[0]) for part in index)
        return entries.entries(self._tree._ordering, self._tree._nodes.preorder, self._f, i, j)

    def to_dense(self, *, max_size: int | None = MAX_DENSE_SIZE) -> Array:
        """The `(n, n)` matrix. Refuses if n exceeds `max_size`; `None` lifts the limit."""
        n = checked(self).shape[0]
        if max_size is not None and n > max_size:
            raise ValueError(
                f"a dense {n} x {n} matrix takes {n * n * self.dtype.itemsize / 2**30:,.1f} GiB, "
                f"and max_size is {max_size}. Use A @ x, A[i, j] or A.submatrix(rows), "
                "or pass max_size=None"
            )
        return entries.dense(self._tree._ordering, self._tree._nodes.preorder, self._f)

    def __array__(self, *args: Any, **kwargs: Any) -> np.ndarray:
        raise TypeError("an Ultrametric does not turn into an array silently; call A.to_dense()")

    def __mul__(self, c: Any) -> "Ultrametric":
        return self._scaled(jnp.multiply, c)

    __rmul__ = __mul__

    def __truediv__(self, c: Any) -> "Ultrametric":
        return self._scaled(jnp.divide, c)

    def __neg__(self) -> "Ultrametric":
        return self.with_f(-self._f)

    def _scaled(self, scale: Callable[[Array, Array], Array], c: Any) -> "Ultrametric":
        f, c = self._promoted_with(c, "c")
        if c.ndim:
            raise ValueError(
                f"an operator scales by a scalar only, got shape {c.shape}; the product is A @ x"
            )
        return self.with_f(scale(f, c))

    def add_diagonal(self, d: Any) -> "Ultrametric":
        """`A + diag(d)`, for a scalar or `(n,)` `d`."""
        f, d = self._promoted_with(d, "d")
        n = self.shape[0]
        if d.shape not in ((), (n,)):
            raise ValueError(f"d must be a scalar or have shape ({n},), got {d.shape}")
        return self.with_f(jnp.concatenate([f[:n] + d, f[n:]]))

    def _promoted_with(self, value: Any, name: str) -> tuple[Array, Array]:
        # A Python float is weakly typed, and leaves the dtype alone.
        array = arrays.real_operand(value, name, self.dtype)
        dtype = arrays.promoted(self._f, value if type(value) is float else array)
        return self._f.astype(dtype), jnp.asarray(array, dtype)

    def solve(self, b: Any) -> Array:
        """`(n, ...) -> (n, ...)`: A⁻¹ b, directly and in O(n).

        The result is NaN if A is singular, and if A is indefinite and elimination
        without pivoting cannot reach a small residual.

        >>> print(uj.from_dense([[3, 1], [1, 3]]).solve([4, 4]))
        [1. 1.]
        """
        b = arrays.operand(b, "b", self.dtype)
        arrays.require_length(b, 0, checked(self).shape[0], "b")
        return _factor.apply_factored(elimination.solve, self._tree._levels, self._f, None, b)

    def slogdet(self) -> tuple[Array, Array]:
        """The determinant as `(sign, logabsdet)`, in O(n).

        It is `(0, -inf)` if A is singular, and NaN if A is indefinite and elimination
        without pivoting breaks down.
        """
        return _factor.slogdet(checked(self).tree._levels, self._f, None)

    def inverse_diagonal(self) -> Array:
        """`(n,)`: the diagonal of A⁻¹, in O(n). NaN in the cases where `solve` is."""
        return _factor.inverse_diagonal(checked(self).tree._levels, self._f)

    def factor(self) -> _factor.Factor:
        """Factorise once, for repeated solves, whitening and colouring."""
        return _factor.factorise(checked(self).tree, self._f)

    def check_positive_definite(self) -> None:
        """On the host, raise `numpy.linalg.LinAlgError` naming the rows or nodes at fault."""
        _definiteness.check_positive_definite(checked(self).tree, self._f)

    def submatrix(self, rows: Any) -> "Ultrametric":
        """The operator for `M[rows][:, rows]`, on a new binary tree built on the host.

        `rows` are integers in any order, and may repeat. `f` may be traced.
        """
        ordering, preorder = arrays.on_host(
            (checked(self).tree._ordering, self._tree._nodes.preorder), "submatrix"
        )
        rows = arrays.row_indices(rows, self.shape[0], "row")
        if rows.ndim != 1 or rows.size == 0:
            raise ValueError(f"rows must be a non-empty 1-D array, got shape {rows.shape}")
        parents, origins = gaps.induced_tree(ordering, preorder, rows)
        return Ultrametric(Tree.from_parents(parents), _take(self._f, origins))

    def prune(self) -> "Ultrametric":
        """The same matrix, with each inner node merged into a parent of equal `f`. Host only."""
        parents, f = arrays.on_host((checked(self).tree.parents, self._f), "prune")
        keep = (parents < 0) | (f != f[parents])
        keep[: self.shape[0]] = True
        return Ultrametric(Tree.from_parents(topology.drop_nodes(parents, keep)), f[keep])

    def format_tree(self, *, max_lines: int = 40) -> str:
        """The tree as text, one node a line, cut short after `max_lines`. Host only.

        >>> print(uj.from_dense([[5, 1, 2], [1, 4, 1], [2, 1, 3]]).format_tree())
        node 4: f = 1
        ├─ node 3: f = 2
        │  ├─ leaf 0: f = 5
        │  └─ leaf 2: f = 3
        └─ leaf 1: f = 4
        """
        parents, f = arrays.on_host((checked(self).tree.parents, self._f), "format_tree")
        walk = walk_tree(parents, self.shape[0])
        return text.format_tree(walk, f, arrays.count(max_lines, "max_lines", 1))

    def __repr__(self) -> str:
        if not (hasattr(self._f, "shape") and hasattr(self._tree.parents, "shape")):
            return "Ultrametric(...)"
        stack = f", stack={self._f.shape[:-1]}" if len(self._f.shape) > 1 else ""
        return (
            f"Ultrametric(shape={self.shape}, n_nodes={self._tree.n_nodes}, "
            f"dtype={self.dtype}{stack})"
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return _restore, (PICKLE_FORMAT, *arrays.on_host((self._tree.parents, self._f), "pickle"))

    def tree_flatten(self) -> tuple[tuple[Tree, Array], None]:
        return (self._tree, self._f), None

    def tree_flatten_with_keys(self) -> tuple[tuple[Any, Any], None]:
        return ((GetAttrKey("tree"), self._tree), (GetAttrKey("f"), self._f)), None

    @classmethod
    def tree_unflatten(cls, _: None, children: tuple[Tree, Array]) -> "Ultrametric":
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
    _require_node_shape(A.tree, A.f, "f")
    return A


def node_values(tree: Tree, values: Any, name: str) -> Array:
    """`values` as a floating `(n_nodes,)` JAX array."""
    array = arrays.real_array(values, name)
    _require_node_shape(tree, array, name)
    return array


def _require_node_shape(tree: Tree, values: Array, name: str) -> None:
    if values.shape != (single(tree).n_nodes,):
        hint = "; for a batch, use jax.vmap" if values.ndim > 1 else ""
        raise ValueError(
            f"{name} must have shape ({tree.n_nodes},), one value per node with the "
            f"{tree.n_leaves} leaves first, got {values.shape}{hint}"
        )


def _checked_index(index: Any, n: int) -> Any:
    if isinstance(index, slice) or index is None or index is Ellipsis:
        raise TypeError(
            "indices are integers or integer arrays, not slices; for a row use "
            "A[i, jnp.arange(n)], and for a block A.submatrix(rows)"
        )
    if isinstance(index, np.ndarray) or not arrays.is_traced(index):
        return arrays.row_indices(index, n, "index")
    index = jnp.asarray(index)
    if not jnp.issubdtype(index.dtype, jnp.integer):
        raise TypeError(f"index must be integers, got dtype {index.dtype}")
    return index


def _take(f: Array, nodes: np.ndarray) -> Any:
    """`f[nodes]`, with nothing to compile if `f` is concrete."""
    return f[nodes] if arrays.is_traced(f) else np.asarray(f)[nodes]


def _restore(version: int, parents: np.ndarray, f: np.ndarray) -> Ultrametric:
    """Pickles refer to this function by module and name, so neither may change."""
    tree = _restore_tree(version, parents)
    return Ultrametric.tree_unflatten(None, (tree, arrays.real_array(f, "f")))


@partial(jax.jit, static_argnums=0)
def _multiply_along(axis: int, levels: Levels, f: Array, x: Array) -> Array:
    columns = jnp.moveaxis(x, axis, 0)
    y = arrays.apply_linear(product.multiply, (levels, f), columns, arrays.promoted(f, x))
    return jnp.moveaxis(y, 0, axis)
