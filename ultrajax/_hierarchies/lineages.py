"""From one lineage per row to numbered nodes."""

import re
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np

from ultrajax._arguments.arrays import finite_reals
from ultrajax._arguments.names import is_missing
from ultrajax._hierarchies import suspicions
from ultrajax._hierarchies.tables import Forest, as_list, whole

Path = tuple[Any, ...]
# Greengenes' g__ and SILVA's D_5__, with no name after them.
_BARE_RANK = re.compile(r"(?:[A-Za-z]{1,2}|D_\d+)__")


def of_paths(paths: Any, lengths: Any, sep: str | None) -> Forest:
    """Nodes are numbered as they first appear, row by row. With `lengths`, a top has one too."""
    number: dict[tuple[int, Hashable], int] = {}
    names: list[Path] = []
    levels: list[int] = []
    rows = _labels(paths, "paths", sep)
    # A node at two levels has no one length: its name, and both levels.
    moved: tuple[Path, int, int] | None = None
    for row, labels in enumerate(rows):
        parent = -1
        for level, label in enumerate(labels):
            if label is not None:
                path = names[parent] if parent >= 0 else ()
                parent = number.setdefault((parent, label), len(names))
                if parent == len(names):
                    names.append((*path, label))
                    levels.append(level)
                elif levels[parent] != level:
                    moved = moved or (names[parent], levels[parent], level)
        if parent < 0:
            raise ValueError(f"row {row} of paths has no label; drop it, or give it one")
    if not names:
        raise ValueError("paths has no rows")
    if moved and lengths is not None:
        raise ValueError(
            f"{moved[0]!r} stands at level {moved[1]} in one row and at level {moved[2]} in "
            "another, so its edge has two lengths. Give each label the same column in every row"
        )
    parents = np.array([parent for parent, _ in number])
    suspicions.warn_of_blanks_as_above(rows)
    suspicions.warn_of_near_twins(number, names)
    suspicions.warn_of_split_taxa(parents, names, levels)
    if lengths is None:
        return Forest(parents, names, None)
    width = max(map(len, rows))
    return Forest(parents, names, _edge_lengths(lengths, parents, np.array(levels), width))


def _edge_lengths(lengths: Any, parents: np.ndarray, levels: np.ndarray, width: int) -> np.ndarray:
    """An edge has the lengths of its own level, and of those that it skips."""
    given = finite_reals(lengths, "lengths").astype(float)
    # Levels that are empty in every row, as after a closing separator, need no length.
    if given.ndim > 1 or (given.ndim and not levels.max() < len(given) <= width):
        raise ValueError(
            f"lengths must be a scalar or have shape ({width},), one number for each level of "
            f"paths, got {given.shape}"
        )
    given = given if given.ndim else np.full(width, given)
    first = np.where(parents < 0, 0, levels[parents] + 1)
    # Each span is summed by itself, since a difference of depths would round a short one away.
    return np.add.reduceat(np.r_[given, 0], np.column_stack([first, levels + 1]).ravel())[::2]


def as_paths(rows: Any, name: str, sep: str | None) -> list[Path]:
    """Each row as a tuple, without its missing labels."""
    return [tuple([x for x in labels if x is not None]) for labels in _labels(rows, name, sep)]


def _labels(rows: Any, name: str, sep: str | None) -> list[list[Any]]:
    """Each row's labels, with `None` for the missing ones."""
    if hasattr(rows, "iloc") and rows.ndim == 2:
        rows = zip(*(as_list(column, name) for _, column in rows.items()))
    labelled = []
    for row in as_list(rows, name):
        if sep is not None and isinstance(row, str):
            stripped = map(str.strip, row.split(sep))
            labels = [None if _BARE_RANK.fullmatch(label) else label for label in stripped]
        elif sep is not None and not isinstance(row, Iterable) and is_missing(row):
            labels = []
        elif isinstance(row, Mapping):
            raise TypeError(
                f"{name} is a list of dicts, but each row must be a sequence of labels, outermost "
                "first; pass [[row[key] for key in keys] for row in rows]"
            )
        elif isinstance(row, str | bytes) or not isinstance(row, Iterable):
            raise TypeError(
                f"each row of {name} must be a sequence of labels, outermost first, got {row!r}; "
                'to split texts, give from_paths a sep, as in sep=";". Put one label in a list'
            )
        else:
            labels = list(row) if isinstance(row, list | tuple) else as_list(row, name)
        labelled.append([None if is_missing(label) else whole(label) for label in labels])
    return labelled
