"""What a classifier keeps on the host: the names and the lengths of its classes and groups."""

import hashlib
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ultrajax._hierarchies.hierarchy import Hierarchy
from ultrajax._hierarchies.lookup import Lookup
from ultrajax._host.preorder import range_minima
from ultrajax._host.topology import fold_from_root, nearest_kept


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
    classes_before = np.append(0, np.cumsum(counts[order]))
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


@dataclass(frozen=True)
class Labels:
    """Static data of a pytree. It is compared by a digest, so that a call of `jit` stays quick."""

    digest: bytes
    # An exported program keeps the digest alone.
    known: Hierarchy | None = field(default=None, compare=False, repr=False)

    @classmethod
    def of(cls, hierarchy: Hierarchy) -> "Labels":
        digest = hashlib.sha256(ascii(hierarchy.names).encode())
        digest.update(hierarchy._parents.astype("<i4").tobytes())
        digest.update(hierarchy.lengths.astype("<f8").tobytes())
        return cls(digest.digest(), hierarchy)

    @property
    def hierarchy(self) -> Hierarchy:
        if self.known is None:
            raise ValueError(
                "these classes came out of an exported program, which keeps no names or lengths; "
                "use the ones that you passed in"
            )
        return self.known

    def index(self, names: Any, group: bool) -> np.ndarray:
        lookup = self._groups_first if group else self._classes_first
        return self.hierarchy._find(names, lookup, "names are no class, and no group above one")

    @cached_property
    def distance(self) -> np.ndarray:
        """From the root. An edge of length 0 adds exactly nothing."""
        parents, lengths = self.hierarchy._parents, self.hierarchy.lengths
        sums = fold_from_root(np.add, parents, lengths)
        return sums[nearest_kept(parents, (lengths != 0) | (parents < 0))[:-1]]

    @cached_property
    def height(self) -> np.ndarray:
        """The longest path down to a class."""
        order, sizes = self.hierarchy._preorder
        of_classes = np.where(order < self.hierarchy._n_leaves, self.distance[order], -np.inf)
        farthest = np.empty(len(order))
        farthest[order] = -range_minima(-of_classes, sizes)
        return farthest - self.distance

    @cached_property
    def _classes_first(self) -> Lookup:
        return self.hierarchy._leaf_of.followed_by(self._groups, later_wins=False)

    @cached_property
    def _groups_first(self) -> Lookup:
        return self.hierarchy._leaf_of.followed_by(self._groups, later_wins=True)

    @cached_property
    def _groups(self) -> Lookup:
        return Lookup.of(self.hierarchy.names[self.hierarchy._n_leaves :])
