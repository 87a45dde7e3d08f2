"""From a path or an open file to parsed trees, one at a time."""

import io
import math
import os
from collections.abc import Generator, Iterator
from contextlib import closing
from typing import IO, Any, NamedTuple

import numpy as np

from ultrajax._arguments.advice import warn
from ultrajax._arguments.arrays import count
from ultrajax._formats.statements.splitter import Splitter
from ultrajax._formats.statements.statement import word
from ultrajax._formats.text.decoding import read_chunks
from ultrajax._formats.trees.finder import find_trees
from ultrajax._formats.trees.newick import ParsedTree, parse_newick
from ultrajax._formats.trees.nexus import TreeText
from ultrajax._formats.trees.taxa import resolve, spelling

# A tree of a million tips takes about a tenth of this.
MAX_CHARS = 2**28


class FileTree(NamedTuple):
    """A parsed tree, and the names that its tips stand for."""

    text: TreeText
    nodes: ParsedTree
    labels: list[str]

    def inner_label(self, node: int) -> str:
        return word(self.text.statement, *self.nodes.inner_labels.get(node, (0, 0)))

    def spelt_as(self, rows: list[str]) -> "FileTree":
        """Both formats let one tip be a_b in one tree and 'a b' in the next."""
        key = spelling if self.text.taxa is not None else lambda label: label.replace("_", " ")
        known = set(rows)
        absent = {key(row): row for row in known.difference(self.labels)}
        labels = [own if own in known else absent.get(key(own), own) for own in self.labels]
        return self._replace(labels=labels)

    def lengths(self, default: float | None) -> np.ndarray:
        """In pre-order. The root comes first, and its edge does not count."""
        lengths = self.nodes.lengths
        missing = np.isnan(lengths[1:])
        if default is not None:
            if not math.isfinite(default):
                raise ValueError(f"default_length must be finite, got {default}")
        elif np.isnan(lengths).all() or (missing.size and missing.all()):
            raise ValueError(
                "the tree has no branch lengths; pass default_length=1 for unit branches"
            )
        elif missing.any():
            warn(
                f"{missing.sum()} of {missing.size} branch lengths are missing and count as zero; "
                "pass default_length to choose their value"
            )
        return np.r_[0, np.where(missing, default or 0, lengths[1:])]


def as_source(text: str | bytes) -> IO[Any]:
    if not isinstance(text, str | bytes):
        raise TypeError(
            f"text must be a string, got {type(text).__name__}; for a file, use read_tree "
            "or Hierarchy.read"
        )
    if isinstance(text, str) and "(" not in text and os.path.isfile(text):
        raise ValueError(f"{text!r} is a file, not Newick text; use read_tree or Hierarchy.read")
    return io.StringIO(text) if isinstance(text, str) else io.BytesIO(text)


def every_tree(source: Any, max_chars: int | None, encoding: str | None) -> Iterator[FileTree]:
    with closing(_texts(source, max_chars, encoding)) as texts:
        yield from map(_parsed, texts)


def one_tree(
    source: Any, index: int | None, max_chars: int | None, encoding: str | None
) -> FileTree:
    """Without an `index` it is the first, with a warning if there are more."""
    index = None if index is None else count(index, "index", 0)
    with closing(_texts(source, max_chars, encoding)) as texts:
        for position, text in enumerate(texts):
            if position == (index or 0):
                tree = _parsed(text)
                if index is None and next(texts, None) is not None:
                    warn(
                        "there are several trees, and the first is taken; choose one with "
                        "index=, or use read_trees or Hierarchy.read_all"
                    )
                return tree
    raise ValueError(f"index {index} is out of range: there are {position + 1} trees")


def _texts(
    source: Any, max_chars: int | None, encoding: str | None
) -> Generator[TreeText, None, None]:
    found = False
    with closing(read_chunks(source, encoding)) as chunks:
        for text in find_trees(Splitter(chunks, max_chars)):
            found = True
            yield text
    if not found:
        raise ValueError("no tree was found: expected Newick, or NEXUS with a TREES block")


def _parsed(text: TreeText) -> FileTree:
    nodes = parse_newick(text.statement, text.start)
    labels = nodes.labels
    if text.taxa is not None:
        labels = resolve(labels, text.translation or {}, text.taxa)
    return FileTree(text, nodes, labels)
