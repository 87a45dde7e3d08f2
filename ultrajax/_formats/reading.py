"""Brownian covariances from Newick and NEXUS, with rows matched to labels."""

import io
import math
import os
from collections.abc import Generator, Iterable, Iterator
from contextlib import closing
from typing import Any, Literal, NamedTuple, TypedDict, Unpack, overload

import numpy as np

from ultrajax._builders.rounding import warn_of_lossy_cast
from ultrajax._core.advice import warn
from ultrajax._core.arrays import count, on_host
from ultrajax._core.operator import Ultrametric
from ultrajax._core.subsets import induced
from ultrajax._core.tree import Tree
from ultrajax._formats.decoding import read_chunks
from ultrajax._formats.finding import find_trees
from ultrajax._formats.labels import as_labels, find_rows, require_unique
from ultrajax._formats.newick import ParsedTree, parse_newick
from ultrajax._formats.nexus import TreeText
from ultrajax._formats.splitting import Splitter
from ultrajax._formats.statements import word
from ultrajax._formats.taxa import resolve, spelling

# A tree of a million tips takes about a tenth of this.
MAX_CHARS = 2**28

Labelled = tuple[Ultrametric, list[str]]
NodesLabelled = tuple[Ultrametric, list[str], list[str]]


class _Options(TypedDict, total=False):
    order: Iterable[str] | None
    default_length: float | None
    max_chars: int | None
    encoding: str | None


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
    """Return `(A, labels)`: the Brownian covariance of a tree, as ape's `vcv`, and its rows.

    `A[i, j]` is the length of the path that tips i and j share from the root. An edge
    above the root is ignored.

    Args:
        text: Newick, or NEXUS.
        order: the tips wanted, in the caller's row order. By default all, as written.
            Leaving tips out does not move the root.
        default_length: the length of a branch that has none. Without it such branches
            count as zero, with a warning, and a tree with no lengths is an error.
        max_chars: the most text that one tree may take, or `None` for no limit.
        encoding: of bytes. By default UTF-8, UTF-16, UTF-32 or Windows-1252, by the content.
        return_node_labels: also return one label per node, `""` where the text has none.

    >>> A, labels = uj.from_newick("((a:1,b:2):3,c:1);", order=["c", "b", "a"])
    >>> print(A.to_dense())
    [[1. 0. 0.]
     [0. 5. 3.]
     [0. 3. 4.]]
    """
    if not isinstance(text, str | bytes):
        raise TypeError(
            f"text must be a string, got {type(text).__name__}; for a file, use read_tree"
        )
    if isinstance(text, str) and "(" not in text and os.path.isfile(text):
        raise ValueError(f"{text!r} is a file, not Newick text; use read_tree")
    source = io.StringIO(text) if isinstance(text, str) else io.BytesIO(text)
    tree = _select(_trees(source, max_chars, encoding), None)
    return _covariance(tree, _checked_order(order), default_length, return_node_labels)


@overload
def read_tree(
    source: Any,
    *,
    index: int | None = ...,
    return_node_labels: Literal[False] = ...,
    **options: Unpack[_Options],
) -> Labelled: ...
@overload
def read_tree(
    source: Any,
    *,
    index: int | None = ...,
    return_node_labels: Literal[True],
    **options: Unpack[_Options],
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
    """`from_newick` for a path or an open file, gzipped or not.

    `index` counts the file's trees from 0. Without it the first is taken, with a
    warning if there are more.
    """
    index = None if index is None else count(index, "index", 0)
    tree = _select(_trees(source, max_chars, encoding), index)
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
    """Stream `(A, labels)` for every tree of a file, with the arguments of `read_tree`.

    All have one row order: `order`, or else that of the first tree.
    """
    rows = _checked_order(order)
    for index, text in enumerate(_trees(source, max_chars, encoding)):
        tree = _parsed(text)
        if index and rows is not None:
            tree = tree._replace(labels=_spelt_as(rows, tree.labels, text.taxa is not None))
            if order is None and (odd := set(rows) ^ set(tree.labels)):
                raise ValueError(
                    f"trees 0 and {index} differ in their tips, such as {min(odd)!r}; "
                    "name the tips that all share in order="
                )
        result = _covariance(tree, rows, default_length, return_node_labels)
        rows = list(result[1])
        yield result


class _Tree(NamedTuple):
    """A parsed tree, and the names that its tips stand for."""

    text: TreeText
    nodes: ParsedTree
    labels: list[str]


def _trees(
    source: Any, max_chars: int | None, encoding: str | None
) -> Generator[TreeText, None, None]:
    found = False
    with closing(read_chunks(source, encoding)) as chunks:
        for text in find_trees(Splitter(chunks, max_chars)):
            found = True
            yield text
    if not found:
        raise ValueError("no tree was found: expected Newick, or NEXUS with a TREES block")


def _parsed(text: TreeText) -> _Tree:
    nodes = parse_newick(text.statement, text.start)
    if text.taxa is None:
        return _Tree(text, nodes, nodes.labels)
    return _Tree(text, nodes, resolve(nodes.labels, text.translation or {}, text.taxa))


def _select(trees: Generator[TreeText, None, None], index: int | None) -> _Tree:
    with closing(trees):
        for position, text in enumerate(trees):
            if position == (index or 0):
                tree = _parsed(text)
                if index is None and next(trees, None) is not None:
                    warn(
                        "there are several trees, and the first is taken; choose one with "
                        "read_tree(..., index=), or use read_trees"
                    )
                return tree
    raise ValueError(f"index {index} is out of range: there are {position + 1} trees")


def _spelt_as(rows: list[str], labels: list[str], any_case: bool) -> list[str]:
    """Both formats let one tip be a_b in one tree and 'a b' in the next."""
    key = spelling if any_case else lambda label: label.replace("_", " ")
    known = set(rows)
    absent = {key(row): row for row in known.difference(labels)}
    return [label if label in known else absent.get(key(label), label) for label in labels]


def _covariance(
    tree: _Tree, order: list[str] | None, default: float | None, with_node_labels: bool
) -> Labelled | NodesLabelled:
    require_unique(tree.labels, "the tree has a duplicate tip label")
    parents, lengths, tips, written, inner_labels = tree.nodes
    depths = _depths(parents, _filled_lengths(lengths, default))
    n, n_nodes = len(tips), len(parents)
    rows = np.arange(n) if order is None else find_rows(tree.labels, order, written)
    is_tip = np.zeros(n_nodes, bool)
    is_tip[tips] = True
    nodes = np.concatenate([tips[rows] if len(rows) == n else tips, np.flatnonzero(~is_tip)])
    number = np.full(n_nodes + 1, -1)
    number[nodes] = np.arange(n_nodes)
    parents = number[parents[nodes]]
    if len(rows) < n:
        parents, origins = induced(on_host(Tree.from_parents(parents), "order"), rows)
        nodes = nodes[origins]

    A, labels = Ultrametric(Tree.from_parents(parents), depths[nodes]), list(order or tree.labels)
    warn_of_lossy_cast(parents, len(rows), depths[nodes], A.dtype)
    if not with_node_labels:
        return A, labels
    spans = (inner_labels.get(node, (0, 0)) for node in nodes[len(rows) :].tolist())
    return A, labels, labels + [word(tree.text.statement, *span) for span in spans]


def _filled_lengths(lengths: np.ndarray, default: float | None) -> np.ndarray:
    """The root comes first, and its edge does not count."""
    missing = np.isnan(lengths[1:])
    if default is not None:
        if not math.isfinite(default):
            raise ValueError(f"default_length must be finite, got {default}")
    elif np.isnan(lengths).all() or (missing.size and missing.all()):
        raise ValueError("the tree has no branch lengths; pass default_length=1 for unit branches")
    elif missing.any():
        warn(
            f"{missing.sum()} of {missing.size} branch lengths are missing and count as zero; "
            "pass default_length to choose their value"
        )
    return np.append(0, np.where(missing, default or 0, lengths[1:]))


def _depths(parents: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Sum strictly from the root, so that a zero branch gives exactly its parent's depth."""
    depths = lengths.tolist()
    for node, parent in enumerate(parents[1:].tolist(), 1):
        depths[node] += depths[parent]
    if not np.isfinite(sums := np.array(depths)).all():
        raise ValueError("the branch lengths overflow when added up; rescale them")
    return sums


def _checked_order(order: Iterable[str] | None) -> list[str] | None:
    if order is None:
        return None
    if not (names := as_labels(order, "order")):
        raise ValueError("order is empty; name at least one tip")
    require_unique(names, "order has a duplicate label (A.submatrix can repeat rows)")
    return names
