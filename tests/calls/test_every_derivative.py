"""Run each call's derivatives: against differences, in other units, and as a GPU would."""

from fnmatch import fnmatch
from functools import cache

import jax
import numpy as np
import pytest
import reference as ref
from checks import assert_agree, example, is_float, table_for
from shuffling import shuffled_scatters
from table import CALLS, POWERS

import ultrajax as uj

pytestmark = pytest.mark.exhaustive

STEP, TOLERANCE = 1e-6, 1e-6


class Function:
    """A row as a function from its floating arrays, `x` last, to its floating results."""

    def __init__(self, call):
        source, derive = call.subject if isinstance(call.subject, tuple) else (call.subject, None)
        subject, x = example(call._replace(subject=source))
        if isinstance(subject, uj.Ultrametric):  # Lengths of zero have a derivative on one side.
            subject = subject.with_f(subject.f + np.asarray(subject.tree.depth, x.dtype) / 7)
        leaves, structure = jax.tree.flatten((subject, x))
        self.arrays = [np.asarray(leaf) for leaf in leaves if is_float(leaf)]
        self.indices = [None if is_float(leaf) else leaf for leaf in leaves]

        def run(indices, arrays):
            floats = iter(arrays)
            subject, x = structure.unflatten([next(floats) if i is None else i for i in indices])
            results = call.run(derive(subject) if derive else subject, x)
            return [y for y in jax.tree.leaves(results) if is_float(y)]

        def backward(indices, arrays, cotangents):
            results, pull_back = jax.vjp(lambda arrays: run(indices, arrays), arrays)
            return results, pull_back(cotangents)[0]

        def forward(indices, arrays, tangents):
            return jax.jvp(lambda arrays: run(indices, arrays), (arrays,), (tangents,))[1]

        self._backward, self._forward = jax.jit(backward), jax.jit(forward)
        rng, types = np.random.default_rng(1), jax.eval_shape(run, self.indices, self.arrays)
        self.cotangents = [np.asarray(rng.normal(size=y.shape), y.dtype) for y in types]

    def backward(self, arrays, cotangents=None):
        """The results, and the gradient in each array."""
        return jax.device_get(self._backward(self.indices, arrays, cotangents or self.cotangents))

    def forward(self, tangents):
        return jax.device_get(self._forward(self.indices, self.arrays, tangents))

    def differences(self, tangents):
        ahead, behind = (
            self.backward([x + step * dx for x, dx in zip(self.arrays, tangents)])[0]
            for step in (STEP, -STEP)
        )
        return [(finite(a) - finite(b)) / (2 * STEP) for a, b in zip(ahead, behind)]


@cache
def function_of(name, dtype):
    """Traced once, for all the tests. Up to 256 leaves there are hardly any scatters to shuffle."""
    return Function(table_for(dtype, 300 if dtype == "float32" else ref.N)[name])


def finite(y):
    """An infinite result, such as the maximum of nothing, has no derivative. NaN stays."""
    return np.where(np.isinf(y), 0, y)


def directions(arrays):
    """For each array, tangents that move it alone. A stack of covariances stays symmetric."""
    rng = np.random.default_rng(2)
    for moving, array in enumerate(arrays):
        dx = rng.normal(size=array.shape)
        dx = dx + dx.mT if dx.ndim == 3 else dx
        yield [np.asarray(dx) if k == moving else np.zeros_like(x) for k, x in enumerate(arrays)]


def dot(a, b):
    return sum(np.vdot(*pair) for pair in zip(a, b, strict=True))


def test_both_modes_match_central_differences(name, x64):
    function = function_of(name, "float64")
    results, _ = function.backward(function.arrays)
    cotangents = [np.where(np.isinf(y), 0, c) for y, c in zip(results, function.cotangents)]
    results = [finite(y) for y in results]
    for tangents in directions(function.arrays):
        expected = function.differences(tangents)
        # A difference keeps the rounding of the results, so those count in its size.
        sizes = [np.abs(dy).max() + np.abs(y).max() / 10 for dy, y in zip(expected, results)]
        for slope, wanted, size in zip(function.forward(tangents), expected, sizes, strict=True):
            np.testing.assert_allclose(slope, wanted, 0, TOLERANCE * size, equal_nan=False)
        for given in cotangents, results:
            error = dot(function.backward(function.arrays, given)[1], tangents) - dot(
                given, expected
            )
            assert abs(error) <= TOLERANCE * dot(map(np.linalg.norm, given), sizes)


def powers_of(name):
    return next((powers for pattern, powers in POWERS.items() if fnmatch(name, pattern)), None)


def test_every_law_has_its_rows():
    assert all(any(fnmatch(name, pattern) for name in CALLS) for pattern in POWERS)


@pytest.mark.parametrize("name", [*filter(powers_of, CALLS)], indirect=True)
def test_values_and_gradients_follow_the_units(name, dtype):
    function = function_of(name, dtype.name)
    is_x = np.arange(len(function.arrays)) == len(function.arrays) - 1
    for is_scaled, powers in zip((is_x, ~is_x), powers_of(name)):
        if powers is None or not is_scaled.any():
            continue
        powers = powers if isinstance(powers, tuple) else [powers] * len(function.cotangents)
        cotangents = [c * (p is not None) for c, p in zip(function.cotangents, powers, strict=True)]
        expected, slopes = function.backward(function.arrays, cotangents)
        for unit in 2.0**-30, 2.0**30:
            gains = [unit ** (p or 0) for p in powers]
            # A process's root is zero, and has the units of the result.
            is_root = [not x.any() for x in function.arrays]
            units = np.select([is_root, is_scaled], [gains[0], unit], 1).tolist()
            results, gradient = function.backward(
                [x * u for x, u in zip(function.arrays, units)],
                [c / gain for c, gain in zip(cotangents, gains)],
            )
            for y, wanted, gain, power in zip(results, expected, gains, powers):
                if power is not None:
                    assert_agree(y / gain, wanted)
            assert_agree([g * u for g, u in zip(gradient, units)], slopes)


def test_the_order_of_a_scatters_updates_does_not_matter(name):
    walked, shuffled = function_of(name, "float32"), Function(table_for("float32", 300)[name])
    expected = walked.backward(walked.arrays)
    with shuffled_scatters():
        for _ in range(4):
            assert_agree(shuffled.backward(shuffled.arrays), expected)


def test_the_order_does_change():
    A, x = ref.operator("random", 300), np.sin(np.arange(300, dtype="f"))
    with shuffled_scatters():
        assert len({np.asarray(A @ x).tobytes() for _ in range(4)}) == 4
