"""Warn when the precision in use is too coarse for the values that a builder was given."""

import numpy as np

from ultrajax._arguments.advice import warn, warn_of_lost_branches
from ultrajax._arguments.arrays import working_dtype
from ultrajax._core.operator import is_highest

# The relative error from which a product's entry counts as lost.
_LOST_ENTRY = 1 / 16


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
    """For exact values `f` on the host, which become `dtype`."""
    if dtype != np.float64:
        warn_of_lost_branches(parents, n, f - f[parents], f.astype(dtype))
