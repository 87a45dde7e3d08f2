"""What pickles hold, and the module names that older ones refer to."""

import copy
import importlib
import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ultrajax._arguments.arrays import on_host, real_array

PICKLE_FORMAT = 1

# Every module that held a class or a function which a pickle may name, and where that is now.
_FORMER_MODULES = {
    "_arrays": "_arguments.arrays",
    "_classes": "_inspection.classes",
    "_core.arrays": "_arguments.arrays",
    "_device.elimination": "_device.factorisation.elimination",
    "_device.sweeps": "_device.sums.sweeps",
    "_factor": "_core.factor",
    "_gaussian": "_gaussians.normal",
    "_operator": "_core.operator",
    "_plot": "_inspection.plot",
    "_processes.process": "_gaussians.process",
    "_solvers.conditioning": "_gaussians.posterior",
    "_solvers.gaussian": "_gaussians.normal",
    "_solvers.jacobi": "_jacobi",
    "_solvers.regression": "_gaussians.regression",
    "_tree": "_core.tree",
}


class Immutable:
    """Copies do not go through the pickle. A deep one has buffers of its own, to donate."""

    def __copy__(self) -> Any:
        return self

    def __deepcopy__(self, memo: Any) -> Any:
        return jax.tree.map(lambda leaf: copy.deepcopy(leaf, memo), self)


def keep_former_modules() -> None:
    for former, present in _FORMER_MODULES.items():
        sys.modules[f"ultrajax.{former}"] = importlib.import_module(f"ultrajax.{present}")


def require_format(version: int) -> None:
    if version != PICKLE_FORMAT:
        raise ValueError(
            f"this pickle has format {version}, and this ultrajax reads format {PICKLE_FORMAT}; "
            "upgrade ultrajax"
        )


def stored(leaf: Any) -> Any:
    """An array as NumPy. Filters and masks leave other things in its place, which stay."""
    return on_host(leaf, "pickle") if isinstance(leaf, jax.Array) else leaf


def restored(f: Any) -> Any:
    if isinstance(f, np.ndarray) and f.ndim and jnp.issubdtype(f.dtype, jnp.floating):
        return real_array(f, "f")
    return f
