"""Tip labels, and matching them to rows."""

import difflib
from collections import Counter
from collections.abc import Iterable
from itertools import islice
from typing import Any

import numpy as np

# Fuzzy matching is slow. Letter case and underscores are still tried on every tip.
_MAX_FUZZY_CANDIDATES = 50_000


def as_labels(given: Iterable[Any], name: str) -> list[str]:
    if isinstance(given, str | bytes | set | frozenset):
        raise TypeError(f"{name} must be a sequence of labels, got a {type(given).__name__}")
    return [str(label) for label in given]


def row_labels(given: Iterable[Any], n: int) -> list[str]:
    if len(labels := as_labels(given, "labels")) != n:
        raise ValueError(f"labels must name each of the {n} rows, got {len(labels)}")
    return labels


def require_unique(labels: list[str], complaint: str) -> None:
    if len(set(labels)) < len(labels):
        label, times = Counter(labels).most_common(1)[0]
        raise ValueError(f"{complaint}: {label!r} appears {times} times")


def find_rows(labels: list[str], order: list[str], written: list[str]) -> np.ndarray:
    """Where each name of `order` stands in `labels`, or in the case that the tree has `written`."""
    row_of = (
        {other: row for row, other in enumerate(written) if _plain(other) == _plain(labels[row])}
        if written != labels
        else {}
    )
    row_of |= {label: row for row, label in enumerate(labels)}
    if unknown := [name for name in order if name not in row_of]:
        near = " or ".join(map(repr, _near_matches(unknown[0], labels)))
        raise ValueError(
            f"{len(unknown)} of the {len(order)} names in order are no tips of the tree, such as "
            f"{unknown[0]!r}" + (f"; did you mean {near}?" if near else "")
        )
    return np.array([row_of[name] for name in order])


def _near_matches(name: str, labels: list[str]) -> list[str]:
    spelled = {_plain(label): label for label in labels}
    if _plain(name) in spelled:
        return [spelled[_plain(name)]]
    close = difflib.get_close_matches(_plain(name), islice(spelled, _MAX_FUZZY_CANDIDATES))
    return [spelled[key] for key in close]


def _plain(label: str) -> str:
    return " ".join(label.replace("_", " ").casefold().split())
