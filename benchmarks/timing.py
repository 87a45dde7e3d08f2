"""Time rivals in turns, after checking their answers."""

import random
import re
import time
from pathlib import Path

import jax
import numpy as np

WARM_UP = 0.003
DURATION = 1.5


def seconds(function):
    began = time.perf_counter()
    jax.block_until_ready(function())
    return time.perf_counter() - began


def race(rivals, *, duration=None, rounds=5, warm=True):
    """Each rival's median time. Every round runs them all, in a shuffled order."""
    times, names, shuffler = {name: [] for name in rivals}, list(rivals), random.Random(0)
    deadline = time.perf_counter() + (DURATION if duration is None else duration)
    while len(times[names[0]]) < rounds or time.perf_counter() < deadline:
        shuffler.shuffle(names)
        for name in names:
            # The caches that the last rival left take a few calls to fill again.
            warmed = 0.0 if warm else WARM_UP
            while warmed < WARM_UP:
                warmed += seconds(rivals[name])
            times[name].append(seconds(rivals[name]))
    return {name: float(np.median(values)) for name, values in times.items()}


def first_call(function, *args):
    """The time to trace, compile and run, with nothing cached."""
    jax.clear_caches()
    return seconds(lambda: jax.jit(function)(*args))


def compiled(function, *args):
    """A call of `function` under `jit`, with `args` as its live arguments."""
    jitted = jax.jit(function)
    return lambda: jitted(*args)


def temporary_bytes(function, *args):
    return jax.jit(function).lower(*args).compile().memory_analysis().temp_size_in_bytes


def error(actual, expected):
    actual, expected = np.asarray(actual, float), np.asarray(expected, float)
    return float(np.abs(actual - expected).max() / np.abs(expected).max())


def check(actual, expected, tolerance=None):
    if tolerance is None:
        tolerance = 1e-9 if np.asarray(actual).dtype == np.float64 else 1e-3
    if not (found := error(actual, expected)) <= tolerance:
        raise AssertionError(f"wrong result: relative error {found:.1e}, allowed {tolerance:.0e}")


def check_each(rivals, expected):
    for rival in rivals:
        check(rival(), expected)


def peak_growth(function):
    """How far `function` raises the resident memory, in bytes. NaN outside Linux."""
    status = Path("/proc/self/status")
    if not status.exists():
        return float("nan")

    def read(field):
        return 1024 * int(re.search(rf"{field}:\s+(\d+)", status.read_text())[1])

    Path("/proc/self/clear_refs").write_text("5")  # Resets the peak.
    before = read("VmRSS")
    function()
    return read("VmHWM") - before
