"""What a classifier keeps on the host: the names and the lengths of its classes and groups."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

from ultrajax._hierarchies.hierarchy import Hierarchy
from ultrajax._hierarchies.lookup import Lookup
from ultrajax._host.topology import edges_from_root


def of_classes(H: Hierarchy, names: Any) -> Hierarchy:
    """The hierarchy whose leaves are the classes, in order. Its groups keep their order in `H`."""
    if not isinstance(H, Hierarchy):
        raise TypeError(
            f"H must be a Hierarchy, got {type(H).__name__}; for a Tree, pass "
            "uj.Hierarchy.from_parents(tree.parents)"
        )
    classes = np.arange(H._n_leaves) if names is None else H.index(names)
    if not classes.size:
        raise ValueError("names is empty; name at least one class")
    counts = np.bincount(classes, minlength=len(H.names))
    if counts.max() > 1:
        first, second = np.flatnonzero(classes == counts.argmax())[:2]
        raise ValueError(
            f"the class {H.names[classes[first]]!r} is repeated, at {first} and {second}: names "
            "has each class once, in the order of the logits"
        )

    order, sizes = H._preorder
    classes_before = np.r_[0, np.cumsum(counts[order])]
    is_group = np.empty(len(order), bool)
    is_group[order] = classes_before[np.arange(len(order)) + sizes] > classes_before[1:]
    groups = np.flatnonzero(is_group)
    label = np.full(len(order) + 1, -1, np.int32)
    label[groups] = len(classes) + np.arange(len(groups))

    # A class that is a group too hangs from that group.
    is_both = is_group[classes]
    above = np.append(np.where(is_both, classes, H._parents[classes]), H._parents[groups])
    lengths = np.append(np.where(is_both, 0, H.lengths[classes]), H.lengths[groups])
    return H._with_nodes(label[above], np.append(classes, groups), lengths)


@dataclass(eq=False)
class _Shared:
    """What all equal labels have in common."""

    hierarchy: Hierarchy | None = None


_SHARED: WeakValueDictionary[bytes, _Shared] = WeakValueDictionary()


class Labels:
    """Static data of a pytree. It is compared by a digest, so that a call of `jit` stays quick.

    An exported program keeps the digest alone. `jit` may hand such labels back in place of equal
    ones that have their names, so they borrow those.
    """

    def __init__(self, digest: bytes, hierarchy: Hierarchy | None = None) -> None:
        self.digest, self._own = digest, hierarchy
        self._shared = _SHARED.setdefault(digest, _Shared())
        self._shared.hierarchy = self._shared.hierarchy or hierarchy
        self._lookups: dict[bool, Lookup] = {}

    def __eq__(self, other: Any) -> bool:
        return isinstance(other, Labels) and self.digest == other.digest

    def __hash__(self) -> int:
        return hash(self.digest)

    def __repr__(self) -> str:
        return f"Labels({self.digest[:4].hex()})"

    def __reduce__(self) -> tuple[Any, ...]:
        return Labels, (self.digest, self.known)

    @property
    def known(self) -> Hierarchy | None:
        return self._own or self._shared.hierarchy

    @property
    def hierarchy(self) -> Hierarchy:
        if self.known is None:
            raise ValueError(
                "these classes came out of an exported program, which keeps no names or lengths; "
                "build or unpickle the ones that it was exported with"
            )
        return self.known

    def index(self, names: Any, group: bool) -> np.ndarray:
        H, group = self.hierarchy, bool(group)
        if group not in self._lookups:
            self._lookups[group] = H._leaf_of.followed_by(Lookup.of(H.names[H._n_leaves :]), group)
        return H._find(names, self._lookups[group], "names are no class, and no group above one")

    @cached_property
    def depth(self) -> np.ndarray:
        depth = edges_from_root(self.hierarchy._parents)
        depth.flags.writeable = False
        return depth
