"""Check the tip labels that a caller gives."""

from collections import Counter
from collections.abc import Iterable
from typing import Any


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
