"""Tie the arrays of a `Classes` to its names. A checkpoint holds only the arrays.

So one more array, the seal, has four words from the names and parents, and one from the other
arrays. Checkpoints hold it, so a change to how it is made is a new layout.
"""

import hashlib
import re
import zlib
from typing import Any

import jax
import numpy as np
from jax import Array

from ultrajax._hierarchies.hierarchy import Hierarchy

# A digest is two hashes, end to end. The first 32 bytes tell `jit` whether two `Classes` are equal.
# The next 8 go into the seal. They leave out the lengths, which a template may change.
_BY_NAMES = slice(32, 40)
_ADDRESS = re.compile(r" at 0x[0-9a-fA-F]+>")

MISMATCH = (
    "the arrays of these classes are not those of their names, so every answer would be wrong. "
    "Either a checkpoint was restored into a template with other classes, or with its classes or "
    "its table's rows in another order, or an optimiser changed the arrays. Build the template "
    "exactly as the saved classes were built, or unpickle those, and keep them from the optimiser"
)


def digest_of(hierarchy: Hierarchy) -> bytes:
    """A hash of the names, parents and lengths, and then one of the names and parents alone."""
    names = ascii([_by_value(name) for name in hierarchy.names])
    # An object with no repr of its own has another address in every process.
    lasting = _hashed(_ADDRESS.sub(">", names), hierarchy._parents.astype("<i4"))
    return unsealed_digest(hierarchy, names) + lasting[:8]


def unsealed_digest(hierarchy: Hierarchy, names: str) -> bytes:
    """The first hash, which is the whole digest in layout 3."""
    return _hashed(names, hierarchy._parents.astype("<i4"), hierarchy.lengths.astype("<f8"))


def has_seal(digest: bytes) -> bool:
    return bool(digest[_BY_NAMES])


def seal_of(digest: bytes, indices: Any) -> np.ndarray:
    """`(5,)`, for a pytree of NumPy `indices`."""
    checksum = 0
    for leaf in jax.tree.leaves(indices):
        with np.errstate(invalid="ignore"):
            checksum = zlib.crc32(np.ascontiguousarray(leaf, "<i4").data, checksum)
    return np.append(_words(digest), np.int32(checksum % 2**23))


def fits_names(seal: Any, digest: bytes) -> Array:
    """On the host or the device. Entry by entry, since a reduction would cost a launch."""
    a, b, c, d = (seal[..., k] == word for k, word in enumerate(_words(digest).tolist()))
    return a & b & c & d


def _words(digest: bytes) -> np.ndarray:
    """The second hash as four integers just under 2²³.

    A cast to float32 keeps such an integer, and even a tiny weight decay changes it.
    """
    return 2**23 - np.frombuffer(digest[_BY_NAMES], "<u2").astype(np.int32)


def _hashed(names: str, *arrays: np.ndarray) -> bytes:
    return hashlib.sha256(b"".join([names.encode(), *map(np.ndarray.tobytes, arrays)])).digest()


def _by_value(name: Any) -> Any:
    """Names that are equal then have one repr."""
    if name is None or type(name) in (str, int):
        return name
    if isinstance(name, tuple):
        return tuple(map(_by_value, name))
    if isinstance(name, frozenset):
        return sorted(ascii(_by_value(member)) for member in name)
    if isinstance(name, str):
        return str.__str__(name)
    if isinstance(name, np.generic) and name.dtype.kind not in "mM":
        name = name.item()
    if isinstance(name, int) or isinstance(name, float) and name.is_integer():
        return int(name)
    return name
