"""The checks that every public call on the device must pass. `table.py` has the calls."""

import re
from fnmatch import fnmatch

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import assert_agree, example, is_float, table_for
from jax.experimental import checkify
from reference import public_names
from table import BY_PLATFORM, CALLS, NOT_ON_THE_DEVICE

import ultrajax as uj


@pytest.fixture
def call(name):
    return CALLS[name]


def with_gradient(run):
    """In `x`, and in each floating array of the subject."""

    def total(subject, x):
        results = run(subject, x)
        sums = [jnp.sum(y) for y in jax.tree.leaves(results) if is_float(y)]
        return sum(sums, jnp.zeros((), x.dtype)), results

    def both(subject, x):
        slopes, results = jax.grad(total, (0, 1), has_aux=True, allow_int=True)(subject, x)
        return results, [slope for slope in jax.tree.leaves(slopes) if is_float(slope)]

    return both


def skip_if_excused(call, check):
    if check in call.excused:
        pytest.skip(call.excused[check])


def test_no_public_name_is_missing():
    """A row's name lists public names, in which a bare word is a member beside the one before."""
    in_table = set()
    for part in ", ".join(CALLS).split(", "):
        first, *members = part.split()
        in_table |= {first, *(f"{first.rpartition('.')[0]}.{member}" for member in members)}
    names = {name.removeprefix("ultrajax.") for name, _ in public_names()}
    names |= {
        f"Ultrametric.{name}"
        for name in vars(uj.Ultrametric)
        if name in vars(np.ndarray)
        and re.fullmatch("__r?(add|sub|.*mul|.*div|neg|getitem)__", name)
    }
    for pattern in NOT_ON_THE_DEVICE.split():
        assert (matched := {name for name in names if fnmatch(name, pattern)}), pattern
        names -= matched
    assert "Ultrametric.__matmul__" in names and names - in_table == set()


STANDS_IN = jax.make_user_context(default_value=False)


@pytest.fixture
def callbacks_without_a_gpu(monkeypatch):
    """JAX lowers a callback only for a platform that is present. The context keys its caches."""

    def stand_in(function, types, *arguments, **options):
        flat_types, structure = jax.tree.flatten(types)
        call = jax.ffi.ffi_call("python_callback", flat_types, vmap_method="sequential")
        return structure.unflatten(call(*jax.tree.leaves(arguments)))

    monkeypatch.setattr(jax, "pure_callback", stand_in)
    with STANDS_IN(True):
        yield


@pytest.mark.sampled(dtype="float32")
def test_it_lowers_for_a_gpu_and_a_tpu(name, dtype, callbacks_without_a_gpu):
    """Unless excused, to a straight program: with no loop, branch or callback."""
    call = table_for(dtype.name)[name]
    traced = jax.jit(with_gradient(call.run)).trace(*example(call))
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    detours = set(re.findall(r"stablehlo\.(?:while|case|if)\b|python_callback", text))
    if call.excused == BY_PLATFORM:  # A newer JAX resolves it before the compiler does.
        assert detours <= {"stablehlo.case"}
    else:
        assert bool(detours) == ("straight" in call.excused), detours
        assert ("python_callback" in detours) == ("callback" in str(call.excused))
    # Otherwise `jax.default_matmul_precision` would decide its digits.
    assert all("[HIGHEST, HIGHEST]" in dot for dot in re.findall(r"dot_general.*", text))
    if dtype == np.float32 and "straight" not in call.excused:
        traced.lower(lowering_platforms=("tpu",))


def primitives(call):
    return set(re.findall(r"= (ultrajax_\w+)", str(jax.make_jaxpr(call.run)(*example(call)))))


@pytest.mark.exhaustive
def test_each_primitive_runs_with_jit_disabled(standard_promotion):
    """That compiles every operation by itself, so it takes the smallest row that has each."""
    found, seen = {name: primitives(call) for name, call in CALLS.items()}, set()
    for name in sorted(found, key=lambda name: len(found[name])):
        if found[name] - seen:
            seen |= found[name]
            call, (subject, x) = CALLS[name], example(CALLS[name])
            expected = jax.jit(call.run)(subject, x)
            with jax.disable_jit():
                for given in x, jnp.asarray(x):
                    assert_agree(call.run(subject, given), expected)
    assert {"ultrajax_product", "ultrajax_with_x64", "ultrajax_messages"} <= seen


@pytest.mark.exhaustive
def test_every_way_to_run_it_agrees(call):
    subject, x = example(call)
    expected = jax.jit(call.run)(subject, x)
    for given in x, jnp.asarray(x):
        assert_agree(call.run(subject, given), expected)
    with uj.level_form():
        assert_agree(jax.jit(call.run)(subject, x), expected)


@pytest.mark.exhaustive
def test_vmap_agrees_with_a_loop_and_a_nan_stays_in_its_member(call):
    subject, batch = call.subject(), np.stack([example(call, seed)[1] for seed in range(3)])
    run, mapped = jax.jit(call.run), jax.jit(jax.vmap(call.run, (None, 0)))
    looped = jax.tree.map(lambda *ys: np.stack(ys), *(run(subject, x) for x in batch))
    assert_agree(jax.device_get(mapped(subject, batch)), looped)
    batch[1] = np.nan
    others = jax.tree.map(lambda y: np.asarray(y)[::2], (mapped(subject, batch), looped))
    assert_agree(*others)


@pytest.mark.exhaustive
def test_valid_input_makes_no_nan(call):
    skip_if_excused(call, "checkify")
    error, _ = jax.jit(checkify.checkify(call.run, checkify.nan_checks))(*example(call))
    error.throw()
