"""`Hierarchy`: a tree with names and exact lengths, on the host."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NoReturn

import jax
import numpy as np

from ultrajax._arguments.advice import warn_of_lossy_cast
from ultrajax._arguments.arrays import finite_reals, require_shape
from ultrajax._arguments.names import plain, suggestion
from ultrajax._core.operator import Ultrametric
from ultrajax._core.support.pickles import PICKLE_FORMAT, require_format
from ultrajax._core.tree import Tree
from ultrajax._formats import reading
from ultrajax._formats.labels import require_unique
from ultrajax._formats.reading import MAX_CHARS, FileTree
from ultrajax._hierarchies import lineages, suspicions, tables
from ultrajax._hierarchies.lookup import AMBIGUOUS, UNKNOWN, Lookup
from ultrajax._hierarchies.tables import Forest
from ultrajax._host import drawing, subtrees
from ultrajax._host.preorder import any_preorder, sorted_preorder
from ultrajax._host.topology import child_counts, find_cycle, renumbered

_LINES_SHOWN = 12


class _Names(list[Any]):
    """A list that cannot be changed, so that `H.names` need not be a copy."""

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise TypeError("a hierarchy is immutable; copy its names with list(H.names)")

    __setitem__ = __delitem__ = __iadd__ = __imul__ = _refuse
    append = clear = extend = insert = pop = remove = reverse = sort = _refuse

    def __reduce__(self) -> tuple[Any, ...]:
        return list, (self[:],)


@dataclass(frozen=True, eq=False, repr=False, init=False)
class Hierarchy:
    """A tree with a name and an exact length at each node. Build one with a class method.

    It lives on the host, and is immutable. The leaves come first, as in `tree`. Several roots
    get a common one with no name.

    Attributes:
        names: one per node, and `None` for a node that has none.
        lengths: `(n_nodes,)` in float64, the edge above each node. The root's is 0.

    >>> H = uj.Hierarchy.from_edges(["cat", "dog", "pet", "oak"], ["pet", "pet", "life", "life"])
    >>> H
    Hierarchy of 3 leaves and 5 nodes
    life
    ├─ pet: 1
    │  ├─ cat: 1
    │  └─ dog: 1
    └─ oak: 1
    >>> print(H.covariance(["dog", "pet", "oak"]).to_dense())
    [[2. 1. 0.]
     [1. 1. 0.]
     [0. 0. 1.]]
    """

    names: list[Any]
    lengths: np.ndarray
    _parents: np.ndarray
    # "edges", "paths" or "file": what else may stand for a name.
    _source: str
    # How a NEXUS tree wrote a tip, where that is not its taxon's name.
    _aliases: Mapping[str, str]
    # What parts the labels of a path that is given as text.
    _sep: str | None

    def __init__(self, *_: Any, **__: Any) -> None:
        raise TypeError("build a Hierarchy with from_edges, from_parents, from_paths or read")

    @classmethod
    def from_edges(
        cls, children: Any, parents: Any, lengths: Any = None, *, top_length: float | None = None
    ) -> "Hierarchy":
        """Returns the hierarchy of a table with one row for each edge, in any order.

        Rows may repeat. Leaves, then inner nodes, are numbered as they first appear in `children`.

        Args:
            children, parents: any hashable names. A root has a missing parent, such as `None`
                or NaN, or is its own parent, or is never a child.
            lengths: one for each row, and 1 by default. A root's is not read.
            top_length: that of the edges from several roots to their common one. By default
                it is 1. Beside given `lengths` it is missing, and counts as 0 with a warning.

        >>> uj.Hierarchy.from_edges(["cat", "dog", "pet"], ["pet", "pet", "animal"]).names
        ['cat', 'dog', 'pet', 'animal']
        """
        forest = tables.of_edges(children, parents, lengths, top_length is not None)
        return _of_table(forest, top_length)

    @classmethod
    def from_parents(
        cls, parents: Any, lengths: Any = None, *, top_length: float | None = None
    ) -> "Hierarchy":
        """Returns the hierarchy of a parent array in any numbering, with the numbers as names.

        A root's parent is negative or itself. `lengths` has one value per node, 1 by default.
        `top_length` is as in `from_edges`.

        >>> uj.Hierarchy.from_parents([-1, 0, 0, 1]).names
        [2, 3, 0, 1]
        """
        return _of_table(tables.of_parents(parents, lengths), top_length)

    @classmethod
    def from_paths(cls, paths: Any, *, lengths: Any = None, sep: str | None = None) -> "Hierarchy":
        """Returns the hierarchy of one lineage per row, outermost first and of any length.

        Missing labels are skipped. A node's name is its path, as a tuple.

        Args:
            lengths: a scalar, or one number for each level. There is then always an unnamed root
                above the first level, and an edge over skipped levels has their sum. Without
                it every edge has the length 1.
            sep: each row is one text, whose labels this parts. They are stripped, and a bare
                rank such as `g__` is missing. The methods then take such texts too.

        >>> H = uj.Hierarchy.from_paths([["EU", "FR", "Paris"], ["EU", None, "Malta"]])
        >>> H.names
        [('EU', 'FR', 'Paris'), ('EU', 'Malta'), ('EU',), ('EU', 'FR')]
        >>> print(H.index([["EU", None, "Malta"], ["EU", "FR"]]))
        [1 3]
        """
        if sep is not None and not (isinstance(sep, str) and sep):
            raise TypeError(f'sep must be a text such as ";", got {sep!r}')
        forest = lineages.of_paths(paths, lengths, sep)
        if forest.lengths is not None:
            return _of_forest(forest, forest.lengths, "paths", sep)
        return _of_forest(forest, 1 if np.sum(forest.parents < 0) > 1 else None, "paths", sep)

    @classmethod
    def from_newick(
        cls,
        text: str | bytes,
        *,
        default_length: float | None = None,
        max_chars: int | None = MAX_CHARS,
        encoding: str | None = None,
    ) -> "Hierarchy":
        """Returns the hierarchy of Newick or NEXUS text, with the options of `uj.from_newick`.

        >>> H = uj.Hierarchy.from_newick("((a:1,b:1)ab:2,c:3);")
        >>> print(H.lengths[H.index(["ab", "c"])])
        [2. 3.]
        """
        tree = reading.one_tree(reading.as_source(text), None, max_chars, encoding)
        return of_file(tree, default_length)

    @classmethod
    def read(
        cls,
        source: Any,
        *,
        index: int | None = None,
        default_length: float | None = None,
        max_chars: int | None = MAX_CHARS,
        encoding: str | None = None,
    ) -> "Hierarchy":
        """Returns the hierarchy in a path or an open file, with the options of `uj.read_tree`.

        >>> from io import StringIO
        >>> uj.Hierarchy.read(StringIO("(a:1,b:2)top;")).names
        ['a', 'b', 'top']
        """
        return of_file(reading.one_tree(source, index, max_chars, encoding), default_length)

    @classmethod
    def read_all(
        cls,
        source: Any,
        *,
        default_length: float | None = None,
        max_chars: int | None = MAX_CHARS,
        encoding: str | None = None,
    ) -> Iterator["Hierarchy"]:
        """Returns an iterator over the hierarchy of every tree in a file.

        Those with the first tree's tips number them as it does.

        >>> from io import StringIO
        >>> [H.lengths.tolist() for H in uj.Hierarchy.read_all(StringIO("(a:1,b:2); (b:3,a:4);"))]
        [[1.0, 2.0, 0.0], [4.0, 3.0, 0.0]]
        """
        first: list[str] = []
        for tree in reading.every_tree(source, max_chars, encoding):
            first = first or tree.labels
            H = of_file(tree := tree.spelt_as(first), default_length)
            yield H._with_leaves(H._leaves(first)) if set(first) == set(tree.labels) else H

    @property
    def tree(self) -> Tree:
        """The `Tree`, whose node `i` is `names[i]`. It is built again if it has been donated."""
        kept = vars(self).get("_tree")
        if kept is None or any(array.is_deleted() for array in jax.tree.leaves(kept)):
            kept = vars(self)["_tree"] = Tree.from_parents(self._parents)
        return kept

    def index(self, names: Any) -> np.ndarray:
        """Returns the node of each name. Names may repeat. An unknown or ambiguous one raises.

        >>> print(uj.Hierarchy.from_newick("((a:1,b:1)ab:2,c:3);").index(["c", "a", "c"]))
        [2 0 2]
        """
        return self._find(names, self._node_of, "names are not in the hierarchy")

    def keep(self, names: Any) -> "Hierarchy":
        """Returns the hierarchy of these leaves, in this order, as ape's `keep.tip` does.

        Its root is where they meet. A node that is left with one child is dropped, and its
        length goes to that child.

        >>> uj.Hierarchy.from_newick("(((a:1,b:1):1,c:2):8,o:10);").keep(["c", "a"]).lengths
        array([2., 2., 0.])
        """
        if not (leaves := self._leaves(names)).size:
            raise ValueError("names is empty; keep at least one leaf")
        require_unique([self.names[leaf] for leaf in leaves], "keep takes each leaf once")
        parents, origins, branch_of = subtrees.joining(self._parents, *self._preorder, leaves)
        lengths = np.bincount(branch_of + 1, self.lengths)[1:]
        return self._with_nodes(parents, origins, np.where(parents < 0, 0, lengths))

    def covariance(self, names: Any = None) -> Ultrametric:
        """Returns the operator of the path lengths that two rows share from the root.

        Its rows are the nodes `names`, which may repeat. By default they are the leaves, and
        the operator is on `tree`.

        >>> print(uj.Hierarchy.from_newick("((a:1,b:1):2,c:3);").covariance(["a", "b"]).to_dense())
        [[3. 2.]
         [2. 3.]]
        """
        return covariance_of(*self._rows(names, self._depths))

    def heights(self, names: Any = None) -> Ultrametric:
        """Returns the operator of the longest path down from the common ancestor of two rows.

        Its rows are as in `covariance`.
        Twice that is the patristic distance in a dated tree. A row on an inner node has that
        node's height on the diagonal, and not 0. For costs, use `D.add_diagonal(-D.diagonal())`.

        >>> print(uj.Hierarchy.from_newick("((a:1,b:1):2,c:3);").heights().to_dense())
        [[0. 1. 3.]
         [1. 0. 3.]
         [3. 3. 0.]]
        """
        return Ultrametric(*self._rows(names, self._heights))

    def __repr__(self) -> str:
        def describe(node: int) -> str:
            name = self.names[node]
            name = name[-1] if name and self._source == "paths" else name
            label = "·" if name is None else f"{name!s:.60}"
            return label if self._parents[node] < 0 else f"{label}: {self.lengths[node]:.6g}"

        preorder = sorted_preorder(self._parents, self._n_leaves)
        drawn = drawing.format_tree(preorder, describe, _LINES_SHOWN)
        return f"Hierarchy of {self._n_leaves:,} leaves and {len(self.names):,} nodes\n{drawn}"

    def __reduce__(self) -> tuple[Any, ...]:
        fields = self._parents, self.names[:], self.lengths, self._source, self._aliases
        sep = () if self._sep is None else (self._sep,)
        return _restore_hierarchy, (PICKLE_FORMAT, *fields, *sep)

    @cached_property
    def _n_leaves(self) -> int:
        return int(np.count_nonzero(child_counts(self._parents) == 0))

    @cached_property
    def _preorder(self) -> tuple[np.ndarray, np.ndarray]:
        return any_preorder(self._parents, self._n_leaves)

    @cached_property
    def _depths(self) -> np.ndarray:
        return subtrees.depths(self._parents, self._preorder[0], self.lengths)

    @cached_property
    def _heights(self) -> np.ndarray:
        return subtrees.heights(self._parents, self._preorder[0], self.lengths)

    @cached_property
    def _node_of(self) -> Lookup:
        return Lookup.of(self.names)

    @cached_property
    def _leaf_of(self) -> Lookup:
        return Lookup.of(self.names[: self._n_leaves])

    def _leaves(self, names: Any, complaint: str = "names are no leaves") -> np.ndarray:
        return self._find(names, self._leaf_of, complaint)

    def _find(self, names: Any, lookup: Lookup, complaint: str) -> np.ndarray:
        known = lookup.number
        if self._source == "paths":
            names = lineages.as_paths(names, "names", self._sep)
        else:
            names = tables.as_list(names, "names")
        if self._source == "file":  # Its labels are text, and a table's may have become numbers.
            names = [str(tables.whole(name)) for name in names]
            names = [name if name in known else self._aliases.get(name, name) for name in names]
        nodes = lookup.nodes(names)
        if (unknown := np.flatnonzero(nodes == UNKNOWN)).size:
            name = names[unknown[0]]
            hint = ", an inner node" if name in self._node_of.number else suggestion(name, known)
            raise ValueError(
                f"{len(unknown)} of the {len(names)} {complaint}, such as {name!r}{hint}"
            )
        if (ambiguous := np.flatnonzero(nodes == AMBIGUOUS)).size:
            name = names[ambiguous[0]]
            nodes = np.array([node for node, other in enumerate(self.names) if other == name])
            raise ValueError(
                f"{name!r} is ambiguous: it names {len(nodes)} nodes, among them {nodes[0]} and "
                f"{nodes[1]}. Use their numbers, or H.keep(names) for leaves"
            )
        return nodes

    def _rows(self, names: Any, f: np.ndarray) -> tuple[Tree, np.ndarray]:
        """Hang a new leaf from each named node, and take the tree that joins those."""
        if names is None:
            return self.tree, f
        if not (nodes := self.index(names)).size:
            raise ValueError("names is empty; name at least one node")
        # Old leaves that no row hangs from must still come before every inner node.
        parents = np.append(self._parents, nodes)
        origins = np.argsort(child_counts(parents) > 0, kind="stable")
        parents, is_new = renumbered(parents, origins), origins >= len(f)
        order = any_preorder(parents, int(np.count_nonzero(child_counts(parents) == 0)))
        parents, kept, _ = subtrees.joining(parents, *order, np.flatnonzero(is_new))
        return Tree.from_parents(parents), np.append(f, f[nodes])[origins[kept]]

    def _with_leaves(self, leaves: np.ndarray) -> "Hierarchy":
        """The same tree, with all its leaves in this order."""
        origins = np.append(leaves, np.arange(len(leaves), len(self.names)))
        return self._with_nodes(renumbered(self._parents, origins), origins, self.lengths[origins])

    def _with_nodes(
        self, parents: np.ndarray, origins: np.ndarray, lengths: np.ndarray
    ) -> "Hierarchy":
        names = [self.names[node] for node in origins.tolist()]
        return _new(parents, names, lengths, self._source, self._aliases, self._sep)


def covariance_of(tree: Tree, depths: np.ndarray) -> Ultrametric:
    A = Ultrametric(tree, depths)
    warn_of_lossy_cast(jax.device_get(tree.parents), tree.n_leaves, depths, A.dtype)
    return A


def of_file(tree: FileTree, default_length: float | None, inner_names: bool = True) -> Hierarchy:
    """The tips as they are written, and then the inner nodes in pre-order."""
    parents, _, tips, written, labelled = tree.nodes
    require_unique(tree.labels, "the tree has a duplicate tip label")
    inner = np.flatnonzero(child_counts(parents))
    names: list[str | None] = [None] * len(inner)
    if inner_names and labelled:
        names = [tree.inner_label(node) or None for node in inner.tolist()]
    pairs = zip(written, tree.labels)
    aliases = {own: label for own, label in pairs if own != label and plain(own) == plain(label)}
    origins = np.append(tips, inner)
    lengths = tree.lengths(default_length)[origins]
    return _new(renumbered(parents, origins), [*tree.labels, *names], lengths, "file", aliases)


def _of_table(forest: Forest, top_length: Any) -> Hierarchy:
    names, default = forest.names, 1 if forest.lengths is None else 0
    length = finite_reals(default if top_length is None else top_length, "top_length")
    require_shape(length, "top_length", ())
    if cycle := find_cycle(forest.parents):
        shown = [repr(names[node]) for node in cycle[:8]] + ["..."] * (len(cycle) > 8)
        hint = "" if forest.number is None else tables.overlap_hint(names[cycle[0]])
        raise ValueError(
            f"the parents run in a cycle: {' -> '.join([*shown, shown[0]])}. Drop one of these "
            f"edges. A root needs a missing parent, or no row of its own{hint}"
        )
    if len(roots := np.flatnonzero(forest.parents < 0)) > 1:
        is_unsaid = top_length is None
        doubts = suspicions.of_marks(forest.loops, forest.unlisted, len(roots)) * is_unsaid
        suspicions.warn_of_roots(names, roots, doubts, lack_a_length=is_unsaid and not default)
    return _of_forest(forest, length if len(roots) > 1 else None, "edges")


def _of_forest(forest: Forest, top_lengths: Any, source: str, sep: str | None = None) -> Hierarchy:
    """The roots get a common one on edges of `top_lengths`, unless that is `None`."""
    parents, names, lengths, number, *_ = forest
    is_root = parents < 0
    of_roots = 0.0 if top_lengths is None else top_lengths
    lengths = np.where(is_root, of_roots, 1.0 if lengths is None else lengths)
    if top_lengths is not None:
        parents = np.r_[np.where(is_root, len(parents), parents), -1]
        names, lengths = [*names, None], np.r_[lengths, 0]
    origins = np.argsort(child_counts(parents) > 0, kind="stable")
    names = [names[node] for node in origins.tolist()]
    H = _new(renumbered(parents, origins), names, lengths[origins], source, {}, sep)
    if number is not None:
        vars(H)["_node_of"] = Lookup(number, np.argsort(origins, kind="stable"))
    return H


def _new(
    parents: np.ndarray,
    names: list[Any],
    lengths: np.ndarray,
    source: str,
    aliases: Mapping[str, str],
    sep: str | None = None,
) -> Hierarchy:
    lengths = np.array(lengths, np.float64)
    lengths.flags.writeable = False
    H = object.__new__(Hierarchy)
    vars(H).update(names=_Names(names), lengths=lengths, _parents=parents)
    vars(H).update(_source=source, _aliases=aliases, _sep=sep)
    return H


def _restore_hierarchy(version: int, *fields: Any) -> Hierarchy:
    """Pickles refer to this function by name."""
    require_format(version)
    return _new(*fields)
