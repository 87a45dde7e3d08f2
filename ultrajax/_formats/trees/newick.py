"""Parse one Newick tree, with a stack and no recursion."""

import math
import re
from typing import NamedTuple

import numpy as np

from ultrajax._formats.statements.statement import Statement, unbroken, word

# A label, a length, and the punctuation after them.
_FIELD = re.compile(r"([^(),:]*)(?::([^(),]*))?([(),]|\Z)")
_STRAY = re.compile(r"[\]\x00\x02-\x08\x0e-\x19\x1b-\x1f]")
_INTEGER = re.compile(r"\s*[+-]?\d+")
_HYBRID = re.compile(r"([(),])\s*+([^(),:#]{0,64})(#(?:H|LGT|R)\d+)\b")
_FRACTION = re.compile(r"\d+(?:[eE][+-]?\d+)?\s*")


class ParsedTree(NamedTuple):
    """Nodes in pre-order: their parents, their lengths (NaN if missing), and which are tips.

    `inner_labels` gives the span of each inner node's label, if it has one.
    """

    parents: np.ndarray
    lengths: np.ndarray
    tips: np.ndarray
    labels: list[str]
    inner_labels: dict[int, tuple[int, int]]


def parse_newick(statement: Statement, start: int = 0) -> ParsedTree:
    """Parse `statement` from the offset `start` to its end."""
    masked = statement.masked.rstrip("\x1a")
    if stray := _STRAY.search(masked, start):
        raise statement.error(stray.start(), f"unexpected character {stray[0]!r}")
    _refuse_network(statement, start)
    parents: list[int] = []
    lengths: list[float] = []
    tips: list[int] = []
    labels: list[str] = []
    inner_labels: dict[int, tuple[int, int]] = {}
    split_supports: list[tuple[int, str, str]] = []
    unclosed: list[int] = []  # The offset of each open parenthesis.
    current, closed, previous = -1, -1, None
    tip_at = -1
    for field in _FIELD.finditer(masked, start):
        label, length, mark = field.groups()
        if mark == "(":
            if closed >= 0 or length is not None or label.strip():
                raise statement.error(field.start(3), _misplaced_open(closed, unclosed))
            parents.append(current)
            lengths.append(math.nan)
            current = len(parents) - 1
            unclosed.append(field.start(3))
            previous = None
            continue

        if closed < 0:
            if not label.strip():
                raise statement.error(field.end(1), "a tip has no label")
            if previous is not None and _FRACTION.fullmatch(unbroken(label)):
                if length is None and _INTEGER.fullmatch(unbroken(previous[2] or "")):
                    raise _decimal_comma(statement, field.start() - 1)
                if previous[2] is None and previous.start() != tip_at and previous[1].isdigit():
                    split_supports.append((field.start() - 1, previous[1], label.strip()))
            closed, tip_at = len(parents), field.start()
            parents.append(current)
            lengths.append(math.nan)
            tips.append(closed)
            labels.append(word(statement, *field.span(1)))
        elif label:
            inner_labels[closed] = field.span(1)
        if length is not None:
            lengths[closed] = _length(statement, field.start(2), length)

        if mark and not unclosed:
            cause = "this ')' closes nothing" if mark == ")" else "a ',' outside all parentheses"
            raise statement.error(field.start(3), cause)
        if mark == ")":
            closed, current = current, parents[current]
            unclosed.pop()
        elif mark == ",":
            closed, previous = -1, field
        elif unclosed:
            raise statement.error(unclosed[-1], "this '(' is never closed")
        else:
            break

    # In a tree that has lengths, ")0,95:1" is a support value and not a tip named 95,
    # unless all tips are numbers and that could be one of them.
    if split_supports and not np.isnan(lengths).all():
        numbered = all(label.isdigit() for label in labels)
        for offset, whole, fraction in split_supports:
            could_be_tip = len(fraction) < 10 and fraction.isdigit() and int(fraction) <= len(tips)
            if not numbered or (whole in "01" and not could_be_tip):
                raise _decimal_comma(statement, offset)
    return ParsedTree(np.array(parents), np.array(lengths), np.array(tips), labels, inner_labels)


def _refuse_network(statement: Statement, start: int) -> None:
    """Extended Newick repeats a tag such as #H1 at each parent of a hybrid node."""
    if "#" not in statement.masked:
        return
    seen: dict[str, bool] = {}
    for found in _HYBRID.finditer(statement.masked, start):
        opener, name, tag = found.groups()
        no_tip = opener == ")" or not name
        if tag in seen and (no_tip or seen[tag]):
            raise statement.error(
                found.start(3),
                f"this is a phylogenetic network, not a tree: {tag} is a node with two parents. "
                "Pass one of the trees that it displays",
            )
        seen[tag] = no_tip


def _length(statement: Statement, offset: int, text: str) -> float:
    text = unbroken(text).strip()
    if not text:
        return math.nan
    try:
        if "_" not in text and math.isfinite(length := float(text)):
            return length
    except ValueError:
        pass
    shown = statement.text[offset : offset + min(len(text), 30)]
    hint = "; is a ',' missing, or does a label need quotes?" if ":" in text else ""
    raise statement.error(offset, f"the branch length {shown!r} is not a finite number{hint}")


def _misplaced_open(closed: int, unclosed: list[int]) -> str:
    if unclosed:
        return "unexpected '(': a ',' is missing before it, or a label needs quotes"
    if closed >= 0:
        return "unexpected '(' after the end of the tree: a ';' is missing before it"
    return "unexpected text before this '(': the input is neither Newick nor NEXUS"


def _decimal_comma(statement: Statement, offset: int) -> ValueError:
    remedy = "write a decimal point. If the digits after it name a tip, put them in quotes"
    return statement.error(offset, f"this looks like a decimal comma; {remedy}")
