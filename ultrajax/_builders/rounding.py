"""Warn when the precision in use is too coarse for the values that a builder was given."""

import numpy as np

from ultrajax._core.advice import warn
from ultrajax._core.arrays import working_dtype
from ultrajax._core.operator import is_highest
from ultrajax._host.topology import nearest_kept

# The relative errors from which a product's entry, and a pivot, count as lost.
_LOST_ENTRY = 1 / 16
_LOST_PIVOT = 1 / 100


def warn_of_wide_span(distances: np.ndarray, dtype: np.dtype) -> None:
    sizes = np.abs(distances[np.isfinite(distances)].astype(float))
    largest, working = sizes.max(initial=0), working_dtype(dtype)
    others = sizes[(sizes > 0) & (sizes < largest)]
    lost = others <= float(np.finfo(working).eps) * largest / _LOST_ENTRY
    if 2 * np.count_nonzero(lost) > len(others) and not is_highest(None):
        warn(
            f"the distances reach {largest:.3g}, but a typical one is {np.median(others):.3g}, "
            f'which a default product in {working} loses. Use A.matvec(x, precision="highest"), '
            "or a smaller fill or cap"
        )


def warn_of_lossy_cast(parents: np.ndarray, n: int, f: np.ndarray, dtype: np.dtype) -> None:
    """A solve divides by the distances between close leaves, which are differences of `f`."""
    if dtype != np.float32:
        return
    rounded = f.astype(dtype).astype(float)
    lengths = np.abs(f - f[parents])
    short = (parents >= 0) & (_LOST_PIVOT * lengths < np.finfo(dtype).eps * np.abs(f))
    if np.count_nonzero(short[:n]) < 2:
        return
    # Short branches join leaves into tight groups, each named by its top node.
    top = nearest_kept(parents, ~short)[:-1]
    errors = np.abs(np.abs(rounded - rounded[parents]) - lengths)
    total, error = (np.bincount(top, values * short, len(f)) for values in (lengths, errors))
    # Rows that differ only by float64's own rounding were singular before the cast.
    distinct = (np.bincount(top[:n], minlength=len(f)) > 1) & (total > 1e-13 * np.abs(f))
    if (ruined := distinct & (error > _LOST_PIVOT * total)).any():
        node = np.argmax(ruined)
        i, j = np.flatnonzero(top[:n] == node)[:2]
        warn(
            f"rows {i} and {j} are so close, beside their depth of {f[node]:.3g}, that float32 "
            f"moves the branches between them by {error[node] / total[node]:.0%}. Products are "
            "fine, but for solves and densities turn on jax_enable_x64 before building"
        )
