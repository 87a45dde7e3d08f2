"""Warn of a call that is legal but probably a mistake."""

import sys
import warnings
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np

from ultrajax._host.topology import nearest_kept

# The relative error from which a pivot counts as lost.
_LOST_PIVOT = 1 / 100
_PACKAGE = str(Path(__file__).parents[1] / "_")


def warn(message: str) -> None:
    """A `UserWarning` that points at the caller's own line."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def warn_of_lossy_cast(parents: np.ndarray, n: int, f: np.ndarray, dtype: np.dtype) -> None:
    """For exact values `f` on the host, which become `dtype`."""
    if dtype != np.float64:
        warn_of_lost_branches(parents, n, f - f[parents], f.astype(dtype))


def warn_of_lost_branches(parents: np.ndarray, n: int, lengths: np.ndarray, f: np.ndarray) -> None:
    """A solve divides by the distances between close leaves, which are differences of `f`.

    `lengths` are what those of the rounded `f` should be. The root's is not read.
    """
    dtype = f.dtype
    lengths, eps, f = np.abs(lengths.astype(float)), float(jnp.finfo(dtype).eps), f.astype(float)
    # Longer branches in a group would hide the errors of shorter ones, so narrow it in steps.
    for roundings in 1 / _LOST_PIVOT, 10, 1:
        short = (parents >= 0) & (lengths < roundings * eps * np.abs(f)) & np.isfinite(f)
        if np.count_nonzero(short[:n]) < 2 or _warned(parents, n, lengths, f, short, dtype):
            return


def _warned(
    parents: np.ndarray, n: int, lengths: np.ndarray, f: np.ndarray, short: np.ndarray, dtype: Any
) -> bool:
    # Short branches join leaves into tight groups, each named by its top node.
    top = nearest_kept(parents, ~short)[:-1]
    errors = np.abs(np.abs(f[short] - f[parents[short]]) - lengths[short])
    total, error = (np.bincount(top[short], values, len(f)) for values in (lengths[short], errors))
    # Rows that differ only by float64's own rounding were singular before the cast.
    distinct = (np.bincount(top[:n], minlength=len(f)) > 1) & (total > 1e-13 * np.abs(f))
    if (ruined := distinct & (error > _LOST_PIVOT * total)).any():
        node = np.argmax(ruined)
        i, j = np.flatnonzero(top[:n] == node)[:2]
        remedy = "turn on jax_enable_x64" if dtype == np.float32 else "cast to float32"
        warn(
            f"rows {i} and {j} are so close, beside their depth of {f[node]:.3g}, that {dtype} "
            f"moves the branches between them by {error[node] / total[node]:.0%}. Products are "
            f"fine. For solves and densities {remedy} before building, or use "
            "uj.TreeProcess, which keeps the lengths and takes root=None for a vague root"
        )
    return bool(ruined.any())
