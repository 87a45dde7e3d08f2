"""The Brownian covariance of a tree file in one call, through its `Hierarchy`."""

from collections.abc import Iterable, Iterator
from typing import Any, Literal, TypedDict, Unpack, overload

import numpy as np

from ultrajax._arguments.arrays import on_host
from ultrajax._core.operator import Ultrametric
from ultrajax._core.support.subsets import induced
from ultrajax._core.tree import Tree
from ultrajax._formats.labels import as_labels, require_unique
from ultrajax._formats.reading import MAX_CHARS, FileTree, as_source, every_tree, one_tree
from ultrajax._hierarchies.hierarchy import covariance_of, of_file

Labelled = tuple[Ultrametric, list[str]]
NodesLabelled = tuple[Ultrametric, list[str], list[str]]


class _Options(TypedDict, total=False):
    order: Iterable[str] | None
    default_length: float | None
    max_chars: int | None
    encoding: str | None


class _OneTree(_Options, total=False):
    index: int | None


@overload
def from_newick(
    text: str | bytes, *, return_node_labels: Literal[False] = ..., **options: Unpack[_Options]
) -> Labelled: ...
@overload
def from_newick(
    text: str | bytes, *, return_node_labels: Literal[True], **options: Unpack[_Options]
) -> NodesLabelled: ...
def from_newick(
    text: str | bytes,
    *,
    order: Iterable[str] | None = None,
    default_length: float | None = None,
    max_chars: int | None = MAX_CHARS,
    encoding: str | None = None,
    return_node_labels: bool = False,
) -> Labelled | NodesLabelled:
    """Returns `(A, labels)`: the Brownian covariance of a tree, as ape's `vcv`, and its rows.

    `A[i, j]` is the length of the path that tips i and j share from the root. An edge
    above the root is ignored.

    Args:
        text: Newick, or NEXUS.
        order: the tips wanted, in the caller's row order. By default all, as written.
            Leaving tips out does not move the root, as `Hierarchy.keep` does.
        default_length: the length of a branch that has none. Without it such branches
            count as zero, with a warning, and a tree with no lengths is an error.
        max_chars: the most text that one tree may take, or `None` for no limit.
        encoding: of bytes. By default UTF-8, UTF-16 or UTF-32, by the content.
        return_node_labels: also return one label per node, `""` where the text has none.

    >>> A, labels = uj.from_newick("((a:1,b:2):3,c:1);", order=["c", "b", "a"])
    >>> print(A.to_dense())
    [[1. 0. 0.]
     [0. 5. 3.]
     [0. 3. 4.]]
    """
    tree = one_tree(as_source(text), None, max_chars, encoding)
    return _covariance(tree, _checked_order(order), default_length, return_node_labels)


@overload
def read_tree(
    source: Any, *, return_node_labels: Literal[False] = ..., **options: Unpack[_OneTree]
) -> Labelled: ...
@overload
def read_tree(
    source: Any, *, return_node_labels: Literal[True], **options: Unpack[_OneTree]
) -> NodesLabelled: ...
def read_tree(
    source: Any,
    *,
    index: int | None = None,
    order: Iterable[str] | None = None,
    default_length: float | None = None,
    max_chars: int | None = MAX_CHARS,
    encoding: str | None = None,
    return_node_labels: bool = False,
) -> Labelled | NodesLabelled:
    """Returns `(A, labels)` as `from_newick` does, from a path or an open file, gzipped or not.

    `index` counts the file's trees from 0. Without it the first is taken, with a
    warning if there are more.

    >>> from io import StringIO
    >>> A, labels = uj.read_tree(StringIO("(a:1,b:2);"), order=["b", "a"])
    >>> print(A.diagonal(), labels)
    [2. 1.] ['b', 'a']
    """
    tree = one_tree(source, index, max_chars, encoding)
    return _covariance(tree, _checked_order(order), default_length, return_node_labels)


@overload
def read_trees(
    source: Any, *, return_node_labels: Literal[False] = ..., **options: Unpack[_Options]
) -> Iterator[Labelled]: ...
@overload
def read_trees(
    source: Any, *, return_node_labels: Literal[True], **options: Unpack[_Options]
) -> Iterator[NodesLabelled]: ...
def read_trees(
    source: Any,
    *,
    order: Iterable[str] | None = None,
    default_length: float | None = None,
    max_chars: int | None = MAX_CHARS,
    encoding: str | None = None,
    return_node_labels: bool = False,
) -> Iterator[Labelled | NodesLabelled]:
    """Returns an iterator of `(A, labels)` for each tree, with the arguments of `read_tree`.

    All have one row order: `order`, or else that of the first tree.

    >>> from io import StringIO
    >>> [A.diagonal().tolist() for A, _ in uj.read_trees(StringIO("(a:1,b:2); (b:3,a:4);"))]
    [[1.0, 2.0], [4.0, 3.0]]
    """
    rows = _checked_order(order)
    for index, tree in enumerate(every_tree(source, max_chars, encoding)):
        if index and rows is not None:
            tree = tree.spelt_as(rows)
            if order is None and (odd := set(rows) ^ set(tree.labels)):
                raise ValueError(
                    f"trees 0 and {index} differ in their tips, such as {min(odd)!r}; "
                    "name the tips that all share in order="
                )
        result = _covariance(tree, rows, default_length, return_node_labels)
        rows = list(result[1])
        yield result


def _covariance(
    tree: FileTree, order: list[str] | None, default: float | None, with_node_labels: bool
) -> Labelled | NodesLabelled:
    H, labels = of_file(tree, default, inner_names=with_node_labels), list(order or tree.labels)
    rows = None if order is None else H._leaves(order, "names in order are no tips of the tree")
    if rows is None or len(rows) == len(tree.labels):
        H = H if rows is None else H._with_leaves(rows)
        A, origins = H.covariance(), np.arange(len(H.names))
    else:
        parents, origins = induced(on_host(H.tree, "order"), rows, len(rows))
        A = covariance_of(Tree.from_parents(parents), H._depths[origins])
    if not with_node_labels:
        return A, labels
    return A, labels, labels + [H.names[node] or "" for node in origins[len(labels) :].tolist()]


def _checked_order(order: Iterable[str] | None) -> list[str] | None:
    if order is None:
        return None
    if not (names := as_labels(order, "order")):
        raise ValueError("order is empty; name at least one tip")
    require_unique(names, "order has a duplicate label (Hierarchy.covariance can repeat rows)")
    return names
