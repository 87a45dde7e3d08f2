"""`TreeProcess`: a Gaussian given edge by edge."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import GetAttrKey

from ultrajax._arguments import arrays
from ultrajax._arguments.advice import warn
from ultrajax._arguments.arrays import require_shape
from ultrajax._core.support import pickles
from ultrajax._core.support.pickles import PICKLE_FORMAT, Immutable, require_format, restored
from ultrajax._core.tree import Tree, single
from ultrajax._device.process import ornstein_uhlenbeck, routes
from ultrajax._device.process.matrices import product
from ultrajax._device.process.observations import Data
from ultrajax._device.process.routes import Edges
from ultrajax._gaussians import process_arguments
from ultrajax._gaussians.posterior import Posterior
from ultrajax._gaussians.process_arguments import by_regime, reals, value_shape
from ultrajax._host.pytrees import exportable, pytree
from ultrajax._plumbing.sharding import on_mesh
from ultrajax._plumbing.widening import in_float64

_FIELDS = "tree", "variance", "transition", "shift", "root"


@exportable
@jax.tree_util.register_pytree_with_keys_class
@dataclass(frozen=True, eq=False, repr=False, init=False)
class TreeProcess(Immutable):
    """The Gaussian z(u) = transition(u) z(parent of u) + shift(u) + N(0, variance(u)).

    Each node holds a scalar, or k values. It is an immutable pytree, and everything takes
    O(n k³) work.

    Args:
        tree: a `Tree`.
        variance: `(n_nodes,)` or `(n_nodes, k, k)`. It may be singular. One that is not
            semidefinite makes every result NaN.
        transition: of the shape of `variance`, and the identity by default.
        shift: `(n_nodes,)` or `(n_nodes, k)`, and zero by default.
        root: the value above the root, a scalar or `(k,)`. `None` gives it a flat prior, which
            the density integrates out, as REML does.

    >>> P = uj.TreeProcess(uj.Tree.from_parents([2, 2, -1]), [2, 2, 1])
    >>> print(f"{P.log_prob([1, -1]):.3f}")
    -3.378
    >>> print(P.condition([6], at=[0]).mean)
    [6. 2. 2.]
    """

    tree: Tree
    variance: Array
    transition: Array | None
    shift: Array | None
    root: Array | None

    def __init__(
        self, tree: Tree, variance: Any, *, transition: Any = None, shift: Any = None, root: Any = 0
    ) -> None:
        given = reals(variance=variance, transition=transition, shift=shift, root=root)
        vars(self).update(tree=tree, **given)
        self._value_shape()

    @classmethod
    def brownian(cls, tree: Tree, lengths: Any, rate: Any = 1, *, root: Any = 0) -> "TreeProcess":
        """Returns the process of Brownian motion: `variance(u) = lengths[u] * rate`.

        `lengths` is `(n_nodes,)`. `rate` is a scalar, or the `(k, k)` covariance of the traits.

        >>> print(uj.TreeProcess.brownian(uj.Tree.from_parents([2, 2, -1]), [1, 2, 0], 3).variance)
        [3. 6. 0.]
        """
        lengths, rate, root = reals(lengths=lengths, rate=rate, root=root).values()
        values = _checked_motion(tree, lengths, rate, root)
        if values:
            lengths, rate = lengths[:, None, None], _as_matrix(rate, *values)[None]
        return cls(tree, lengths * rate, root=root)

    @classmethod
    def ornstein_uhlenbeck(
        cls,
        tree: Tree,
        lengths: Any,
        pull: Any,
        rate: Any = 1,
        optimum: Any = 0,
        *,
        root: Any = "optimum",
    ) -> "TreeProcess":
        """Returns the process dz = pull (optimum - z) dt + noise of the covariance `rate` dt.

        Args:
            lengths: `(n_nodes,)`.
            pull: a scalar, `(k,)` or `(k, k)`. Zero gives Brownian motion.
            rate: a scalar or `(k, k)`.
            optimum: a scalar or `(k,)`, or one for the edge above each node, as `(n_nodes,)`
                or `(n_nodes, k)`.
            root: the value above the root, by default the root's optimum. `None` is a flat prior.
                `"stationary"` is a draw from the stationary distribution about that optimum, and
                NaN if the pull has none.

        >>> P = uj.TreeProcess.ornstein_uhlenbeck(
        ...     uj.Tree.from_parents([2, 2, -1]), [50, 50, 0], 2, 4, optimum=7, root=0
        ... )
        >>> print(f"{P.shift[0]:.3f} {P.variance[0]:.3f}")
        7.000 1.000
        """
        start, root = (root, 0) if isinstance(root, str) else (None, root)
        if start not in (None, "optimum", "stationary"):
            raise ValueError(
                f'root must be a value, None, "optimum" or "stationary", got {start!r}'
            )
        given = reals(lengths=lengths, pull=pull, rate=rate, optimum=optimum, root=root)
        lengths, pull, rate, optimum, root = given.values()
        values, n_nodes = _checked_motion(tree, lengths, rate, root, pull, optimum), tree.n_nodes
        require_shape(pull, "pull", (), values, 2 * values, meaning=by_regime(pull, n_nodes))
        if pull.shape == (n_nodes,) and value_shape(n_nodes, rate, root, None, optimum) != values:
            warn(
                f"a pull of shape {pull.shape} is read as one for each of {n_nodes} traits, and "
                f"not for each node. If you mean that, give rate the shape {2 * values}. If not, "
                'see "Rates and pulls by regime" in the recipes'
            )
        require_shape(optimum, "optimum", (), values, (n_nodes,), (n_nodes, *values))
        if optimum.shape == values == (n_nodes,):
            raise ValueError(
                f"an optimum of shape {values} could be one for each trait or for each node; "
                f"give it the shape {(n_nodes, *values)}"
            )
        settles = tree.parents < 0 if start == "stationary" else None
        variance, transition, shift = _pulled_edges(values, lengths, pull, rate, optimum, settles)
        if start == "optimum":
            root = optimum if optimum.shape in ((), values) else _at_root(tree.parents, optimum)
        return cls(tree, variance, transition=transition, shift=shift, root=root)

    def log_prob(
        self, y: Any, *, at: Any = None, where: Any = None, noise: Any = 0, design: Any = None
    ) -> Array:
        """Returns the log-density of one data set, as a scalar.

        It is NaN where rows are so sharp, or a flat root so weakly determined, that rounding
        would spoil it. Then add noise of at least 1e-5 of the data's variance.

        Args:
            y: `(m,)` or `(m, k)`. With a `design` it is `(m,)`.
            at: `(m,)`, the node that each row observes, and by default the leaves in order.
                Inner nodes and repeats are fine.
            where: boolean, of the shape of `y`. Other entries are ignored, NaN or not.
            noise: each entry's own variance, which broadcasts to `y`. It is no covariance.
            design: `(m, k)`, for `y[i] = design[i] · z(at[i]) + noise`. For scalar nodes, `(m,)`.

        >>> P = uj.TreeProcess.brownian(uj.Tree.from_parents([2, 2, -1]), [2, 2, 1])
        >>> print(f"{P.log_prob([1, np.nan], where=[True, False]):.3f}")
        -1.635
        """
        return _log_prob(self, self._data(y, at, where, noise, design))

    def condition(
        self, y: Any, *, at: Any = None, where: Any = None, noise: Any = 0, design: Any = None
    ) -> Posterior:
        """Returns the `Posterior` at every node, given the arguments of `log_prob`.

        Its `mean` is `(n_nodes, k)` and its `variance` `(n_nodes, k, k)`, or both `(n_nodes,)`.

        >>> P = uj.TreeProcess.brownian(uj.Tree.from_parents([2, 2, -1]), [2, 2, 1])
        >>> print(P.condition([6, np.nan], where=[True, False]).mean.round())
        [6. 2. 2.]
        """
        mean, variance, rows = _moments(self, self._data(y, at, where, noise, design))
        return ProcessPosterior(mean, variance, self, *rows)

    def sample(self, key: Array, shape: int | Sequence[int] = ()) -> Array:
        """Returns draws from the prior: `shape + (n_nodes,)`, or `shape + (n_nodes, k)`.

        >>> P = uj.TreeProcess(uj.Tree.from_parents([2, 2, -1]), [1, 1, 0], root=5)
        >>> print(P.sample(jax.random.key(0), 3)[:, 2])
        [5. 5. 5.]
        """
        self._value_shape()
        if self.root is None:
            raise ValueError("a flat root has no draws; give root a value, or sample a posterior")
        return _sample(arrays.sample_shape(shape), key, self)

    def _value_shape(self) -> tuple[int, ...]:
        """`()` or `(k,)`, after checking that all the arrays agree on it."""
        n_nodes, shape = single(self.tree).n_nodes, self.variance.shape
        values = shape[-1:] if len(shape) == 3 else ()
        if shape != (n_nodes, *values, *values) or 0 in shape:
            raise ValueError(
                f"variance must have shape ({n_nodes},) or ({n_nodes}, k, k), one for each node, "
                f"got {shape}; for a batch, use jax.vmap"
            )
        require_shape(self.transition, "transition", shape, meaning=", like variance")
        require_shape(self.shift, "shift", (n_nodes, *values))
        require_shape(self.root, "root", (), values)
        return values

    def _data(self, *arguments: Any) -> Data:
        shape, dtype = self._value_shape(), self.variance.dtype
        return process_arguments.checked_data(self.tree, shape, dtype, *arguments)

    def __repr__(self) -> str:
        return f"TreeProcess({self.tree!r}, variance={getattr(self.variance, 'shape', '...')})"

    def __reduce__(self) -> tuple[Any, ...]:
        tree, *values = self.tree_flatten()[0]
        return _restore_process, (PICKLE_FORMAT, tree, *map(pickles.stored, values))

    def tree_flatten(self) -> tuple[list[Any], tuple[()]]:
        return [getattr(self, name) for name in _FIELDS], ()

    def tree_flatten_with_keys(self) -> tuple[Any, tuple[()]]:
        return [(GetAttrKey(name), getattr(self, name)) for name in _FIELDS], ()

    @classmethod
    def tree_unflatten(cls, _: Any, children: Sequence[Any]) -> "TreeProcess":
        # JAX passes placeholders and stacks here, so skip the checks.
        process = object.__new__(cls)
        vars(process).update(zip(_FIELDS, children))
        return process


@pytree
@dataclass(frozen=True, eq=False, repr=False)
class ProcessPosterior(Posterior):
    _at: Array | None
    _design: Array | None

    def sample(self, key: Array, shape: int | Sequence[int] = ()) -> Array:
        """Joint draws of `shape + mean.shape`."""
        self._prior._value_shape()
        return _sample_posterior(arrays.sample_shape(shape), key, self)


def _checked_motion(
    tree: Tree, lengths: Array, rate: Array, root: Any, *others: Array
) -> tuple[int, ...]:
    require_shape(lengths, "lengths", (single(tree).n_nodes,), meaning=", one for each node")
    values = value_shape(tree.n_nodes, rate, root, *others)
    require_shape(rate, "rate", (), 2 * values, meaning=by_regime(rate, tree.n_nodes))
    return values


@jax.jit
def _at_root(parents: Array, values: Array) -> Array:
    return on_mesh(lambda parents, values: values[jnp.argmin(parents)], parents, values)


def _as_matrix(rate: Array, k: int) -> Array:
    return rate if rate.ndim else rate * jnp.eye(k, dtype=rate.dtype)


@partial(jax.jit, static_argnums=0)
def _pulled_edges(values: tuple[int, ...], *parameters: Any) -> list[Array]:
    """The last parameter marks the root if that is stationary, and is otherwise `None`."""
    (*given, is_root), dtype, (k,) = parameters, parameters[0].dtype, values or (1,)
    working = arrays.working_dtype(dtype)

    def edges(is_root: Any, t: Array, pull: Array, rate: Array, optimum: Array) -> list[Array]:
        rate = _as_matrix(rate, k)
        optimum = optimum[:, None] if optimum.shape == t.shape else optimum
        optimum = jnp.broadcast_to(optimum, (len(t), k)).T[:, None]
        if pull.ndim == 2:
            T, decay, Q = ornstein_uhlenbeck.with_a_pull_matrix(t, pull, rate)
        else:
            pull = jnp.broadcast_to(pull, k)
            T, decay, Q = ornstein_uhlenbeck.with_separate_pulls(t, pull, rate)
        shift = product(decay, optimum)
        if is_root is not None:  # The root's own edge leaves that distribution as it is.
            at_rest = ornstein_uhlenbeck.stationary_variance(pull, rate, jnp.finfo(working).nmant)
            Q = jnp.where(is_root[None, None], at_rest, Q)
            shift = jnp.where(is_root[None, None], optimum, shift)
        return [Q, T, shift]

    # Each doubling of a pull matrix doubles its rounding error.
    run = partial(in_float64, edges, working) if given[1].ndim == 2 else edges
    results, shapes = run(is_root, *(x.astype(working) for x in given)), [2 * values] * 2 + [values]
    return [jnp.moveaxis(M, 2, 0).reshape(-1, *s).astype(dtype) for M, s in zip(results, shapes)]


def _edges(P: TreeProcess, dtype: Any) -> Edges:
    """In the working dtype, and with an axis of length 1 for a scalar."""
    n_nodes, k = P.variance.shape[0], P.variance.shape[-1] if P.variance.ndim == 3 else 1

    def shaped(array: Array | None, *shape: int) -> Any:
        return None if array is None else array.astype(arrays.working_dtype(dtype)).reshape(shape)

    root = None if P.root is None else shaped(jnp.broadcast_to(P.root, k), k)
    variance, transition = (shaped(array, n_nodes, k, k) for array in (P.variance, P.transition))
    shift = shaped(P.shift, n_nodes, k)
    return Edges((P.tree._levels, P.tree._nodes), variance, transition, shift, root)


def _columns(data: Data, dtype: Any) -> Data:
    """In the working dtype, with every default filled in and every array 2-D."""
    y, where, noise, at, design = data
    where = jnp.ones_like(y, bool) if where is None else where
    given, working = (y, jnp.broadcast_to(noise, y.shape), design), arrays.working_dtype(dtype)
    y, noise, design = jax.tree.map(lambda array: array.astype(working).reshape(len(y), -1), given)
    return Data(y, where.reshape(y.shape), noise, at, design)


@jax.jit
def _log_prob(P: TreeProcess, data: Data) -> Array:
    dtype = arrays.promoted(P.variance, data.y)
    return on_mesh(routes.log_density, _edges(P, dtype), _columns(data, dtype)).astype(dtype)


@jax.jit
def _moments(P: TreeProcess, data: Data) -> tuple[Array, Array, tuple[Any, ...]]:
    dtype = arrays.promoted(P.variance, data.y)
    mean, variance = on_mesh(routes.moments, _edges(P, dtype), columns := _columns(data, dtype))
    mean, variance = mean.reshape(P.variance.shape[:2]), variance.reshape(P.variance.shape)
    # What is ignored may be NaN, and `jax_debug_nans` would find it in a result.
    unmasked = columns.noise, columns.design
    noise, design = jax.tree.map(lambda array: jnp.where(columns.where, array, 0), unmasked)
    return mean.astype(dtype), variance.astype(dtype), (columns.where, noise, columns.at, design)


@partial(jax.jit, static_argnums=0)
def _sample(shape: tuple[int, ...], key: Array, P: TreeProcess) -> Array:
    draws = on_mesh(partial(routes.draws, shape), _edges(P, P.variance.dtype), key)
    return draws.reshape(shape + P.variance.shape[:2]).astype(P.variance.dtype)


@partial(jax.jit, static_argnums=0)
def _sample_posterior(shape: tuple[int, ...], key: Array, posterior: ProcessPosterior) -> Array:
    mean, noise = posterior.mean, posterior._noise
    data = Data(jnp.zeros_like(noise), posterior._where, noise, posterior._at, posterior._design)
    edges = _edges(posterior._prior, mean.dtype)
    deviations = on_mesh(partial(routes.deviations, shape), edges, data, key)
    deviations = deviations.reshape(shape + mean.shape).astype(mean.dtype)
    return jnp.expand_dims(mean, range(len(shape))) + deviations


def _restore_process(version: int, tree: Tree, *values: Any) -> TreeProcess:
    """Pickles refer to this function by name."""
    require_format(version)
    return TreeProcess.tree_unflatten((), [tree, *map(restored, values)])
