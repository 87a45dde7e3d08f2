"""A NumPyro distribution whose covariance is an `Ultrametric`, and its non-centred form."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ultrajax._arguments.arrays import is_traced, real_array, row_mask, working_dtype
from ultrajax._arguments.extras import needs_extra
from ultrajax._core.operator import Ultrametric, checked
from ultrajax._device.guards import anywhere, nan_unless
from ultrajax._gaussians.normal import normal_logpdf
from ultrajax._plumbing.mapping import mapped

with needs_extra("numpyro", "numpyro"):
    from numpyro.distributions import Distribution, constraints, kl_divergence
    from numpyro.distributions.transforms import Transform
    from numpyro.distributions.util import validate_sample

__all__ = ["TreeAffine", "TreeNormal"]


class _Located:
    """A mean and a stack of operators that broadcast together.

    `loc` has the whole batch shape. NumPyro's `scan` puts new axes in front of every array,
    so `_stack_rank` tells which of the operator's axes belong at the batch's far end.
    """

    loc: Array
    A: Ultrametric
    _stack_rank: int

    def _locate(self, loc: Any, A: Ultrametric, other_batch: tuple[int, ...] = ()) -> None:
        if not isinstance(A, Ultrametric) or A.f.ndim == 1:
            checked(A)
        n, loc, stack = A.shape[0], real_array(loc, "loc"), A.f.shape[:-1]
        if loc.shape[-1:] not in ((), (1,), (n,)):
            raise ValueError(f"loc must be a scalar or have shape (..., {n}), got {loc.shape}")
        batch = jnp.broadcast_shapes(loc.shape[:-1], stack, other_batch)
        self.loc, self.A, self._stack_rank = jnp.broadcast_to(loc, (*batch, n)), A, len(stack)

    def _centred(self, value: Any) -> Array:
        return jnp.subtract(*jnp.broadcast_arrays(self._rows(value), self.loc))

    def _rows(self, value: Any) -> Array:
        value = real_array(value, "value")
        if value.shape[-1:] != self.A.shape[:1]:
            raise ValueError(f"value must have shape (..., {self.A.shape[0]}), got {value.shape}")
        return jnp.broadcast_to(value, jnp.broadcast_shapes(value.shape, self.loc.shape))

    def _coloured(self, white: Array) -> Array:
        noise = self._each(lambda A, z: _on_rows(A.factor().color, z), white)
        return jnp.add(*jnp.broadcast_arrays(self.loc, noise))

    def _each(self, function: Callable[..., Array], rows: Array, *masks: Array) -> Array:
        """`function(operator, rows, *masks)`, mapped only over the axes of the stack."""
        stack = self.A.f.shape[:-1]
        new = len(stack) - self._stack_rank
        places = [k - (self.loc.ndim if k < new else len(stack) + 1) for k in range(len(stack))]
        axes = [rows.ndim + place for place, size in zip(places, stack) if size != 1]
        single = tuple(k for k, size in enumerate(stack) if size == 1)
        front = list(range(len(axes)))

        def fronted(array: Array) -> Array:
            array = jnp.expand_dims(array, range(rows.ndim - array.ndim))
            shape = [rows.shape[k] if k in axes else size for k, size in enumerate(array.shape)]
            return jnp.moveaxis(jnp.broadcast_to(array, shape), axes, front)

        function = mapped(function, len(axes))
        A = jax.tree.map(lambda array: jnp.squeeze(array, single), self.A) if single else self.A
        return jnp.moveaxis(function(A, *map(fronted, (rows, *masks))), front, axes)


class TreeNormal(_Located, Distribution):
    """The multivariate normal distribution, in O(n) per draw or density.

    Args:
        loc: the mean, a scalar or `(..., n)`.
        A: the covariance, or a stack of them as from `uj.stack` or `jax.vmap`.
        where: boolean `(..., n)`. The density and the entropy are those of the rows where
            it is true, and the others may hold NaN. Draws have every row.

    The leading axes of all three broadcast to the batch shape.

    >>> from ultrajax.interop.numpyro import TreeNormal
    >>> normal = TreeNormal(0.0, uj.from_dense([[3, 1], [1, 3]]))
    >>> print(f"{normal.log_prob(jnp.array([1, -1])):.3f}")
    -3.378
    """

    arg_constraints = {"loc": constraints.real_vector}
    support = constraints.real_vector
    reparametrized_params = ["loc", "A"]
    has_rsample = True
    pytree_data_fields = ("loc", "A", "where")
    pytree_aux_fields = ("_stack_rank",)

    # For instances that were pickled without these.
    where: Any = None
    _stack_rank = 0

    def __init__(
        self, loc: Any, A: Ultrametric, *, where: Any = None, validate_args: bool | None = None
    ) -> None:
        where = None if where is None else jnp.asarray(where)
        self._locate(loc, A, () if where is None else where.shape[:-1])
        if where is not None:
            mask = row_mask(where, self.loc.shape)
            self.where = jnp.expand_dims(mask, range(self.loc.ndim - mask.ndim))
        super().__init__(self.loc.shape[:-1], self.loc.shape[-1:], validate_args=validate_args)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        shape = *self.event_shape, *sample_shape, *self.batch_shape
        white = jax.random.normal(key, shape, working_dtype(self.A.dtype)).astype(self.A.dtype)
        return self._coloured(jnp.moveaxis(white, 0, -1))

    @validate_sample
    def log_prob(self, value: Any) -> Array:
        return self._log_density(self._centred(value))

    def entropy(self) -> Array:
        zeros = jnp.zeros_like(self.mean)
        observed = jnp.broadcast_to(True if self.where is None else self.where, zeros.shape)
        return jnp.sum(observed, axis=-1, dtype=zeros.dtype) / 2 - self._log_density(zeros)

    @property
    def mean(self) -> Array:
        return jnp.broadcast_to(self.loc, self.shape())

    @property
    def variance(self) -> Array:
        return self._each(lambda A, x: jnp.broadcast_to(A.diagonal(), x.shape), self.mean)

    @property
    def covariance_matrix(self) -> Array:
        """`batch_shape + (n, n)`, of all the rows. It has the size limit of `to_dense`."""

        def dense(A: Ultrametric, rows: Array) -> Array:
            return jnp.broadcast_to(A.to_dense(), (*rows.shape, rows.shape[-1]))

        return self._each(dense, self.mean)

    @staticmethod
    def infer_shapes(
        loc: tuple[int, ...], A: tuple[int, ...], where: tuple[int, ...] | None = None
    ) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """The batch and event shapes. `A` is `(n, n)`, after the axes of a stack."""
        return jnp.broadcast_shapes(loc[:-1], A[:-2], (where or ())[:-1]), A[-1:]

    def _log_density(self, y: Array) -> Array:
        masks = () if self.where is None else (self.where,)
        return self._each(lambda A, y, where=None: normal_logpdf(y, A, where=where), y, *masks)

    def _validate_sample(self, value: Any) -> Any:
        if self.where is not None:
            where, value = jnp.broadcast_arrays(self.where, value)
            value = jnp.where(where, value, 0)
        return super()._validate_sample(value)


@kl_divergence.register(TreeNormal, TreeNormal)
def _kl_divergence(p: TreeNormal, q: TreeNormal) -> Array:
    """In O(n), for one tree and one `where`. Otherwise NumPyro's ELBOs fall back to sampling."""
    if p.event_shape != q.event_shape:
        raise ValueError(f"the event shapes differ: {p.event_shape} and {q.event_shape}")
    trees = p.A.tree.parents, q.A.tree.parents
    masks = p.where, q.where
    if _differ(*trees) or _differ(*masks):
        raise NotImplementedError("the KL divergence needs one tree, and one `where`")

    batch = jnp.broadcast_shapes(p.batch_shape, q.batch_shape)
    are_alike = trees[0] is trees[1] or not is_traced(trees)
    arguments = p.A, q.A, p.where
    stacks = p.A.f.shape[:-1], q.A.f.shape[:-1], () if p.where is None else p.where.shape[:-1]
    stack = jnp.broadcast_shapes(*stacks)
    trace = mapped(partial(_trace_of_ratio, are_alike), len(stack))
    stacked = [
        jax.tree.map(lambda x, own=own: jnp.broadcast_to(x, stack + x.shape[len(own) :]), argument)
        for argument, own in zip(arguments, stacks)
    ]
    terms = trace(*stacked) / 2, -p.entropy(), -q._log_density(q._centred(p.mean))
    total = jnp.stack([jnp.broadcast_to(term, batch) for term in terms]).sum(axis=0)
    if p.where is None:
        return total
    # Densities of different rows have no divergence.
    return nan_unless(jnp.all(jnp.equal(*jnp.broadcast_arrays(*masks))), total)


def _differ(one: Array | None, other: Array | None) -> bool:
    """Whether two arrays are known to differ."""
    if one is None or other is None:
        return one is not other
    if one.shape[-1] != other.shape[-1]:
        return True
    return not is_traced((one, other)) and np.not_equal(*jax.device_get((one, other))).any()


def _trace_of_ratio(
    known_alike: bool, A: Ultrametric, B: Ultrametric, where: Array | None
) -> Array:
    """tr(B⁻¹A) over the observed rows, which is the slope of log det B towards A."""
    zeros = jnp.zeros(A.shape[0], B.dtype)

    def slope_towards(f: Array) -> Array:
        density = partial(normal_logpdf, zeros, where=where)
        return -2 * jax.jvp(lambda f: density(B.with_f(f)), (B.f,), (f.astype(B.dtype),))[1]

    @jax.checkpoint
    def one_entry(row: Array) -> Array:
        unit = zeros.at[row].set(1)
        solved = -jax.grad(lambda y: normal_logpdf(y, B, where=where))(unit)
        return (A @ solved)[row].astype(B.dtype)

    if known_alike:
        return slope_towards(A.f)
    # Traced trees that turn out to differ take O(n²), since it is too late to fall back.
    return jax.lax.cond(
        anywhere(jnp.any(A.tree.parents != B.tree.parents)),
        lambda: jnp.sum(jax.lax.map(one_entry, jnp.arange(len(zeros)))),
        lambda: slope_towards(A.f),
    )


class TreeAffine(_Located, Transform):
    """z ↦ `loc + A.factor().color(z)`, which takes a standard normal to `TreeNormal(loc, A)`.

    It is the counterpart of `LowerCholeskyAffine`, for a `TransformedDistribution` under
    `TransformReparam`.

    >>> from ultrajax.interop.numpyro import TreeAffine
    >>> print(TreeAffine(5.0, uj.from_dense([[3, 1], [1, 3]]))(jnp.zeros(2)))
    [5. 5.]
    """

    domain = codomain = constraints.real_vector

    def __init__(self, loc: Any, A: Ultrametric) -> None:
        self._locate(loc, A)

    def __call__(self, x: Any) -> Array:
        return self._coloured(self._rows(x))

    def _inverse(self, y: Any) -> Array:
        return self._each(lambda A, y: _on_rows(A.factor().whiten, y), self._centred(y))

    def log_abs_det_jacobian(self, x: Any, y: Any, intermediates: Any = None) -> Array:
        def half_logdet(A: Ultrametric, x: Array) -> Array:
            return jnp.broadcast_to(A.slogdet(assume_a="pos")[1] / 2, x.shape[:-1])

        return self._each(half_logdet, self._rows(x))

    def forward_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return jnp.broadcast_shapes(shape, self.loc.shape)

    inverse_shape = forward_shape

    def tree_flatten(self) -> Any:
        return (self.loc, self.A), (("loc", "A"), {"_stack_rank": self._stack_rank})


def _on_rows(linear: Callable[[Array], Array], rows: Array) -> Array:
    return jnp.moveaxis(linear(jnp.moveaxis(rows, -1, 0)), 0, -1)
