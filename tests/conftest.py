import gc
import os
from pathlib import Path

import jax
import jaxlib
import numpy as np
import pytest
from hypothesis import HealthCheck, settings

import ultrajax as uj

# Lets several test processes share one GPU.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
# The test processes already use every core. Workers inherit this before they load NumPy.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")
# Tracing makes many objects and records where each came from. Both slow the tests down.
gc.set_threshold(200_000, 30, 100)
jax.config.update("jax_traceback_in_locations_limit", 0)

settings.register_profile(
    "quick",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=60,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        for marker in item.iter_markers("sampled"):
            if any(item.callspec.params[name] != value for name, value in marker.kwargs.items()):
                item.add_marker("exhaustive")


@pytest.fixture(scope="session", autouse=True)
def shared_compilations(request):
    """Most of the time goes to compiling, so all processes and all runs share a cache.

    It is in pytest's own, unless JAX_COMPILATION_CACHE_DIR names another.
    """
    if not jax.config.jax_compilation_cache_dir and hasattr(request.config, "cache"):
        jax.config.update("jax_compilation_cache_dir", str(request.config.cache.mkdir("compiled")))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def pytest_runtest_logreport(report):
    """Each live program holds memory maps, and XLA crashes at Linux's default limit of 65,530."""
    maps = Path("/proc/self/maps")
    # Counting them is slow, and a quick test adds few.
    if report.duration > 1 and maps.exists() and maps.read_bytes().count(b"\n") > 45_000:
        jax.clear_caches()
        gc.collect()


# JAX keys its caches on this, and not on the compiler's settings.
OPTIMISED = jax.make_user_context(default_value=False)
# With no core to spare, compiling a program in parts only adds a third to the time.
GIVEN_FLAGS = os.environ.get("XLA_FLAGS", "") + " --xla_cpu_parallel_codegen_split_count=1"
os.environ["XLA_FLAGS"] = GIVEN_FLAGS


def optimise(is_on):
    jax.config.update("jax_disable_most_optimizations", not is_on)
    # Only this release still has the older code generator, which compiles a third faster.
    if jaxlib.__version__.startswith("0.10."):
        flags = f"--xla_flags_reset=true --xla_cpu_use_fusion_emitters={str(is_on).lower()}"
        os.environ["XLA_FLAGS"] = f"{GIVEN_FLAGS} {flags}"


optimise(False)


@pytest.fixture(autouse=True)
def optimiser(request):
    is_on = request.node.get_closest_marker("optimised") is not None
    optimise(is_on)
    with OPTIMISED(is_on):
        yield
    optimise(False)


@pytest.fixture
def on_a_cpu(monkeypatch):
    """For a test of the CPU's own program, and its subprocesses, on a machine with a GPU."""
    monkeypatch.setenv("JAX_PLATFORMS", "cpu")
    with jax.default_device(jax.devices("cpu")[0]):
        yield


@pytest.fixture(params=["float32", "float64"])
def dtype(request):
    """Runs a test in both precisions."""
    with jax.enable_x64(request.param == "float64"):
        yield np.dtype(request.param)


@pytest.fixture(params=["walk", "levels"])
def form(request):
    """Runs a test as a CPU does, and as an accelerator does."""
    if request.param == "walk" and jax.default_backend() != "cpu":
        request.getfixturevalue("on_a_cpu")
    with uj.level_form(request.param == "levels"):
        yield request.param


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def standard_promotion():
    """For code outside the library, which is written for JAX's defaults."""
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def data():
    """The folder of real trees and R's answers that DATA.md describes."""
    if not os.environ.get("ULTRAJAX_DATA"):
        pytest.skip("ULTRAJAX_DATA is not set")
    return Path(os.environ["ULTRAJAX_DATA"])
