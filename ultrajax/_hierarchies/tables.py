"""From a table of edges or parents to numbered nodes."""

from collections.abc import Mapping
from contextlib import suppress
from itertools import count
from typing import Any, NamedTuple

import numpy as np

from ultrajax._arguments.advice import warn
from ultrajax._arguments.arrays import host_numbers, require_shape
from ultrajax._arguments.names import is_missing
from ultrajax._hierarchies.lookup import UNKNOWN, numbers_of
from ultrajax._hierarchies.suspicions import own_parents
from ultrajax._host import topology


class Forest(NamedTuple):
    """Nodes in any order: their parents (-1 at each root), names and lengths, if given.

    `number` is the inverse of `names`, where that has been made on the way. `loops` are the names
    that were given as their own parents, and `unlisted` those that were given only as parents.
    """

    parents: np.ndarray
    names: list[Any]
    lengths: np.ndarray | None
    number: dict[Any, int] | None = None
    loops: tuple[Any, ...] = ()
    unlisted: tuple[Any, ...] = ()


def of_edges(children: Any, parents: Any, lengths: Any, expects_roots: bool) -> Forest:
    """Nodes are numbered as they first appear among the children, and then the parents."""
    children, parents = as_list(children, "children"), as_list(parents, "parents")
    if len(children) != len(parents) or not children:
        raise ValueError(
            "children and parents must have one entry for each edge, and at least one, got "
            f"{len(children)} and {len(parents)}"
        )
    try:
        number, child = _first_appearances(children)
        parent = numbers_of(parents, number)
    except TypeError as error:
        raise TypeError(f"names must be hashable, such as strings or tuples: {error}") from None
    _require_children(children)
    rows = np.flatnonzero(parent == UNKNOWN)
    roots = list(map(parents.__getitem__, rows.tolist()))
    for name in dict.fromkeys(roots):
        if not is_missing(name):
            number.setdefault(whole(name), len(number))
    parent[rows] = numbers_of(roots, number)  # A missing parent stays at -1.
    is_loop = parent == child
    parent[is_loop] = -1

    names = list(number)
    above = np.full(len(names), -1)
    above[child] = parent
    if (clash := np.flatnonzero(above[child] != parent)).size:
        row, other = clash[0], above[child[clash[0]]]
        if loops := [k for k in np.flatnonzero(child == child[row]) if parent[k] < 0]:
            # Name a parent that is missing, or the child itself, as it was given.
            row, other = loops[0], parent[child == child[row]].max()
        raise ValueError(
            f"{children[row]!r} has two parents, {parents[row]!r} and "
            f"{names[other] if other >= 0 else None!r}. A tree allows one, and both remedies "
            'change totals. If you keep one row for each child, as table.drop_duplicates("child") '
            "does, it loses its other ancestors. If you give each lineage to from_paths, it "
            "becomes several nodes, which is exact for maxima but counts twice in sums"
            f"{overlap_hint(children[row])}"
        )
    if (looped := np.unique(child[is_loop])).size:
        _check_loops(names, looped, above, expects_roots)
    loop_names, unlisted = tuple(names[node] for node in looped), tuple(names[child.max() + 1 :])
    forest = Forest(above, names, None, number, loop_names, unlisted)
    if lengths is None:
        return forest
    given, per_node = _lengths(lengths, children, parent >= 0), np.zeros(len(names))
    per_node[child] = given
    if (clash := np.flatnonzero(per_node[child] != given)).size:
        row = clash[0]
        raise ValueError(
            f"the edge above {children[row]!r} has two lengths, {given[row]} and "
            f"{per_node[child[row]]}"
        )
    return forest._replace(lengths=per_node)


def _check_loops(
    names: list[Any], loops: np.ndarray, above: np.ndarray, expects_roots: bool
) -> None:
    """A root may be its own parent. But so is a fine label that has its coarse label's number."""
    name, roots = names[loops[0]], np.flatnonzero(above < 0)
    hint = overlap_hint(name)
    if len(roots) > 1 and not expects_roots and (hint or len(loops) < len(roots)):
        raise ValueError(
            f"the parents run in a cycle: {name!r} -> {name!r}. That would mark the root, but "
            f"{names[roots[roots != loops[0]][0]]!r} is one too. "
            f"{own_parents([names[node] for node in loops])}Correct any such row first. Then give "
            f"the true roots a missing parent, or pass top_length{hint}"
        )
    if hint and names == list(range(len(names))):
        groups = np.unique(np.append(above[above >= 0], loops))
        if 1 < len(groups) == groups[-1] + 1:
            warn(
                f"{name} is its own parent, and is taken as a root; a parent of None says so{hint}"
            )


def overlap_hint(name: Any) -> str:
    """The end of an error about a node that may be two."""
    if not isinstance(name, int | np.integer):
        return ""
    return (
        ". If these are fine and coarse labels that are both counted from 0, one number stands for "
        "two nodes: use from_paths(zip(coarse, fine))"
    )


def _first_appearances(names: list[Any]) -> tuple[dict[Any, int], np.ndarray]:
    """A number for each distinct name, and that of each row. Every pass over the names is slow."""
    number = dict(zip(names, count()))
    if len(number) == len(names):
        return number, np.arange(len(names))
    number = dict(zip(number, count()))
    return number, numbers_of(names, number)


def _require_children(children: list[Any]) -> None:
    with suppress(TypeError):
        if all(map(str.strip, children)):  # Text that is not blank, found with no Python call.
            return
    for row, name in enumerate(children):
        if is_missing(name):
            raise ValueError(f"row {row} has no child, but {name!r}; only a parent may be missing")


def of_parents(parents: Any, lengths: Any) -> Forest:
    given = topology.parent_array(host_numbers(parents, "parents"))
    if (bad := np.flatnonzero((given != np.floor(given)) | (given >= len(given)))).size:
        raise ValueError(
            f"parents[{bad[0]}] is {given[bad[0]]}, but the nodes are 0..{len(given) - 1}, and a "
            "root's parent is negative or itself. For other names, use from_edges"
        )
    is_root = (given < 0) | (given == np.arange(len(given)))
    above, names = np.where(is_root, 0, given).astype(np.int64) - is_root, list(range(len(given)))
    return Forest(above, names, None if lengths is None else _lengths(lengths, names, ~is_root))


def as_list(column: Any, name: str) -> list[Any]:
    """Python's own values, so that a list, an array and a pandas column give the same names."""
    if type(column) is list:
        return column
    if isinstance(column, str | bytes | set | frozenset | Mapping) or not np.iterable(column):
        raise TypeError(f"{name} must be a sequence, got a {type(column).__name__}")
    dtype = getattr(column, "dtype", None)
    if isinstance(dtype, np.dtype) and dtype.kind in "mM":
        return list(np.asarray(column))
    if isinstance(dtype, np.dtype) and dtype.kind == "f":
        sizes = np.abs(np.asarray(column))
        if (sizes >= 2 / np.finfo(dtype).eps).any():
            raise ValueError(
                f"{name} holds {np.nanmax(sizes):.0f}, too large for {dtype} to tell whole numbers "
                'apart. Read the column as text, or with dtype="Int64"'
            )
    if hasattr(column, "columns"):
        raise TypeError(f"{name} must be one column, got a table")
    return column.tolist() if hasattr(column, "tolist") else list(column)


def whole(label: Any) -> Any:
    """pandas turns a column of integers into floats if one is missing."""
    return int(label) if isinstance(label, float) and label.is_integer() else label


def _lengths(lengths: Any, names: list[Any], has_parent: np.ndarray) -> np.ndarray:
    """A root's length is not read."""
    try:
        is_numeric = getattr(lengths, "dtype", np.dtype(object)).kind in "iuf"
        if not is_numeric or np.ma.is_masked(lengths):
            lengths = [np.nan if is_missing(x) else x for x in as_list(lengths, "lengths")]
        given = np.asarray(lengths, float)
    except ValueError as error:
        raise ValueError(f"lengths must be numbers: {error}") from None
    require_shape(given, "lengths", has_parent.shape)
    if (bad := np.flatnonzero(has_parent & ~np.isfinite(given))).size:
        raise ValueError(
            f"the edge above {names[bad[0]]!r} has the length {given[bad[0]]}, which is not finite"
        )
    return np.where(has_parent, given, 0)
