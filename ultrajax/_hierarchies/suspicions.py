"""Warn of a table that makes a tree, but probably not the one that was meant."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from ultrajax._arguments.advice import warn

_SHOWN = 5
# How databases, R and spreadsheets write a missing value.
_LIKE_MISSING = {"\\n", "na", "n/a", "#n/a", "<na>", "nan", "null", "none", "nil", "-", "?", "-1"}


def warn_of_roots(names: list[Any], roots: np.ndarray, doubts: str, lack_a_length: bool) -> None:
    """Several roots may be a top level, or parents that failed to match their own rows."""
    doubts = _unmatched(names, roots) + doubts
    if lack_a_length:
        doubts += "The edges to their common root have no length, and count as 0; pass top_length"
    if doubts:
        shown = [repr(names[root]) for root in roots[:_SHOWN]] + ["..."] * (len(roots) > _SHOWN)
        warn(f"there are {len(roots):,} roots: {', '.join(shown)}. {doubts}".strip())


def of_marks(loops: tuple[Any, ...], unlisted: tuple[Any, ...], n_roots: int) -> str:
    """Roots that are their own parent, or that have no row where the other roots have one."""
    doubts = own_parents([*loops]) if loops else ""
    if 0 < len(unlisted) < n_roots:
        doubts += f"{unlisted[0]!r} has no row, unlike another root, so it may be misspelt. "
    return doubts


def own_parents(loops: list[Any]) -> str:
    """Every one is named, since a single typo may hide among many true roots."""
    which = ", ".join(map(repr, loops)) + (" is its" if len(loops) == 1 else " are each their")
    return f"{which} own parent, which marks a root but may be a typo for another parent. "


def warn_of_blanks_as_above(rows: list[list[Any]]) -> None:
    """Merged cells and indented text leave a blank where they mean the label above."""
    starts = np.array([next(k for k, x in enumerate(row) if x is not None) for row in rows])
    if (indented := starts > np.minimum.accumulate(starts)).any():
        row = np.argmax(indented)
        warn(
            f"row {row} of paths, {rows[row]!r}, has no first label, so it starts a branch of its "
            'own. If a blank means "as above", as with merged cells or indented text, fill down '
            "first, as with table.ffill().where(table.bfill(axis=1).notna()) in pandas"
        )


def warn_of_near_twins(number: dict[tuple[int, Hashable], int], names: list[Any]) -> None:
    """`number` has each node under its parent and its label."""
    first: dict[tuple[int, str], int] = {}
    for (parent, label), node in number.items():
        if (twin := first.setdefault((parent, _loosely(label)), node)) != node:
            warn(
                f"the siblings {names[twin]!r} and {names[node]!r} differ only by spaces, case or "
                "type, and are separate nodes. Spell them alike; from_paths strips texts that it "
                "splits with sep="
            )
            return


def warn_of_split_taxa(parents: np.ndarray, names: list[Any], levels: list[int]) -> None:
    """A row that skips a rank puts a second copy of its taxon nearer the root."""
    above = np.r_[levels, -1][parents]
    if not (skipping := np.flatnonzero(np.array(levels) > above + 1)).size:
        return
    namesakes: dict[tuple[int, Any], list[int]] = {}
    for node, (level, path) in enumerate(zip(levels, names)):
        namesakes.setdefault((level, path[-1]), []).append(node)
    skipped_under = dict.fromkeys((levels[node], names[node]) for node in skipping.tolist())
    for level, label in dict.fromkeys((level, path[-1]) for level, path in skipped_under):
        for other in namesakes[level, label]:
            for depth in range(len(names[other]) - 1):
                if (level, short := (*names[other][:depth], label)) in skipped_under:
                    warn(
                        f"{short!r} skips a rank that {names[other]!r} has, so {label!r} is two "
                        "separate nodes. If it is one taxon, fill in the missing rank"
                    )
                    return


def _unmatched(names: list[Any], roots: np.ndarray) -> str:
    """A sentence about the first root that looks like a mistake, if any does."""
    spelled = {_loosely(names[root]): names[root] for root in roots[::-1].tolist()}
    for name in names:
        if (root := spelled.get(_loosely(name), name)) is not name:
            return f"The root {root!r} matches {name!r} but for its type, case or spaces. "
    for key, root in spelled.items():
        if key in _LIKE_MISSING:
            return f"The root {root!r} looks like a missing value; if so, make it None. "
    return ""


def _loosely(name: Any) -> str:
    text = name.decode(errors="replace") if isinstance(name, bytes) else str(name)
    return "".join(text.casefold().split()).removesuffix(".0")
