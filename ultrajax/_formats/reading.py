"""Brownian covariances from Newick and NEXUS, with rows matched to labels."""

import io
import math
import os
import warnings
from collections.abc import Generator, Iterable, Iterator
from contextlib import closing
from typing import Any

import numpy as np

from ultrajax._core.arrays import count
from ultrajax._formats.decoding import read_chunks
from ultrajax._formats.labels import as_labels, find_rows, require_unique
from ultrajax._formats.newick import ParsedTree
from ultrajax._formats.nexus import TreeText, find_trees
from ultrajax._formats.statements import Splitter
from ultrajax._core.operator import Ultrametric
from ultrajax._core.tree import Tree

# A tree of a million tips takes about a tenth of this.
MAX_CHARS = 2**28

Labelled = tuple[Ultrametric, list[str]]


def from_newick(
    text: str | bytes,
    *,
    order: Iterable[str] | None = None,
    default_length: float | None = None,
    max_chars: int | None = MAX_CHARS,
) -> Labelled:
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
    return _covariance(_select(source, None, max_chars), _checked_order(order), default_length)


def read_tree(
    source: Any,
    *,
    index: int | None = None,
    order: Iterable[str] | None = None,
    default_length: float | None = None,
    max_chars: int | None = MAX_CHARS,
) -> Labelled:
    """`from_newick` for a path or an open file, in any common encoding, gzipped or not.

    `index` counts the file's trees from 0. Without it the first is taken, with a
    warning if there are more.
    """
    index = None if index is None else count(index, "index", 0)
    return _covariance(_select(source, index, max_chars), _checked_order(order), default_length)


def read_trees(
    source: Any,
    *,
    order: Iterable[str] | None = None,
    default_length: float | None = None,
    max_chars: int | None = MAX_CHARS,
) -> Iterator[Labelled]:
    """Stream `(A, labels)` for every tree of a file, with the arguments of `read_tree`.

    All have one row order: `order`, or else that of the first tree.
    """
    rows = _checked_order(order)
    for index, text in enumerate(_trees(source, max_chars)):
        tree = text.parse()
        if order is None and rows is not None and (odd := set(rows) ^ set(tree.labels)):
            raise ValueError(
                f"trees 0 and {index} differ in their tips, such as {min(odd)!r}; "
                "name the tips that all share in order="
            )
        A, labels = _covariance(tree, rows, default_length)
        rows = list(labels)
        yield A, labels


def _trees(source: Any, max_chars: int | None) -> Generator[TreeText, None, None]:
    found = False
    with closing(read_chunks(source)) as chunks:
        for text in find_trees(Splitter(chunks, max_chars)):
            found = True
            yield text
    if not found:
        raise ValueError("no tree was found: expected Newick, or NEXUS with a TREES block")


def _select(source: Any, index: int | None, max_chars: int | None) -> ParsedTree:
    with closing(_trees(source, max_chars)) as trees:
        for position, text in enumerate(trees):
            if position == (index or 0):
                tree = text.parse()
                if index is None and next(trees, None) is not None:
                    warnings.warn(
                        "there are several trees, and the first is taken; choose one with "
                        "read_tree(..., index=), or use read_trees",
                        stacklevel=3,
                    )
                return tree
    raise ValueError(f"index {index} is out of range: there are {position + 1} trees")


def _covariance(tree: ParsedTree, order: list[str] | None, default: float | None) -> Labelled:
    require_unique(tree.labels, "the tree has a duplicate tip label")
    depths = _depths(tree.parents, _filled_lengths(tree.lengths, default))
    n, n_nodes = len(tree.tips), len(tree.parents)
    rows = np.arange(n) if order is None else find_rows(tree.labels, order)
    is_tip = np.zeros(n_nodes, bool)
    is_tip[tree.tips] = True
    tips = tree.tips[rows] if len(rows) == n else tree.tips
    nodes = np.concatenate([tips, np.flatnonzero(~is_tip)])
    number = np.full(n_nodes + 1, -1)
    number[nodes] = np.arange(n_nodes)
    A = Ultrametric(Tree.from_parents(number[tree.parents[nodes]]), depths[nodes])
    return A if len(rows) == n else A.submatrix(rows), list(order or tree.labels)


def _filled_lengths(lengths: np.ndarray, default: float | None) -> np.ndarray:
    """The root comes first, and its edge does not count."""
    missing = np.isnan(lengths[1:])
    if default is not None:
        if not math.isfinite(default):
            raise ValueError(f"default_length must be finite, got {default}")
    elif np.isnan(lengths).all() or (missing.size and missing.all()):
        raise ValueError("the tree has no branch lengths; pass default_length=1 for unit branches")
    elif missing.any():
        warnings.warn(
            f"{missing.sum()} of {missing.size} branch lengths are missing and count as zero; "
            "pass default_length to choose their value",
            stacklevel=4,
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
