"""Patterns that pass over many comments and quotations in one call.

The splitter's own steps cost microseconds each. These do the same at the speed of `re`, so
that no mixture of comments, quotes and hidden semicolons is slow to refuse.
"""

import functools
import re

import numpy as np

from ultrajax._formats.statements.statement import COMMENT, QUOTED

# A comment that nests deeper than this is left to `end_of_comment`.
_NESTING = 48

# Inside a word, as in O'Brien, a quote is only a letter. So it is in gap=".
_MAY_OPEN = r"(?:(?<=[\s(),:])|(?<=\s\*)|(?<==)(?i:(?<!\bgap=)(?<!\bmissing=)(?<!\bmatchchar=)))"
SPECIAL = re.compile(rf"""[;\['"](?:(?<=[;\[])|(?<={_MAY_OPEN}.))""")
_FLAT_COMMENT = r"\[[^\[\]]*+\]"


def _comment() -> str:
    pattern = _FLAT_COMMENT
    for _ in range(_NESTING):
        pattern = rf"\[[^\[\]]*+(?:{pattern}[^\[\]]*+)*+\]"
    return pattern


@functools.cache
def empty_statements() -> re.Pattern[str]:
    """White space, and statements that hold nothing but comments."""
    gap = r"[\s;\ufeff\x1a]*+"
    return re.compile(rf"{gap}(?:{_FLAT_COMMENT};{gap}|(?:{_comment()}\s*+)++;{gap})*+")


@functools.cache
def _item(in_labels: bool, skipping: bool) -> tuple[str, str, str]:
    """From the end of one comment or quotation to the end of the next, within a statement.

    Returns the patterns of its plain part and its hidden part, and of the commonest items.
    """
    quote = "|".join(
        f"{mark}[^{mark}]*+{mark}" if in_labels else rf"{mark}[^{mark}\n]*+(?:{mark}|(?=\n))"
        for mark in "'\""
    )
    # Stop where the labels begin, since their quotes follow another rule.
    letter = r"""[^;\['"]""" if in_labels or skipping else r"""[^;\['"(tT]"""
    other = rf"""(?!{_MAY_OPEN})['"]|(?!\b(?i:translate|taxlabels)[\s\[])[tT]"""
    plain = rf"""(?>(?<=\])\*(?=['"])|(?=['"])|{letter}*+(?:(?:{other}){letter}*+)*+)"""
    return plain, f"{_comment()}|{quote}", f"{_FLAT_COMMENT}|{quote}|{letter}++{_FLAT_COMMENT}"


@functools.cache
def run_of_items(in_labels: bool, skipping: bool) -> re.Pattern[str]:
    plain, hidden, common = _item(in_labels, skipping)
    return re.compile(f"(?:{common}|{plain}(?:{hidden}))*+")


def masked_run(text: str, start: int, stop: int, in_labels: bool, skipping: bool) -> str:
    """`text[start:stop]`, a match of `run_of_items`, with its comments and quotations masked."""
    pieces: list[str] = []
    plain, hidden, _ = _item(in_labels, skipping)
    for item in re.compile(f"{plain}({hidden})").finditer(text, start):
        opening, end = item.span(1)
        mask = COMMENT if text[opening] == "[" else QUOTED
        pieces += text[start:opening], mask * (end - opening)
        if (start := end) == stop:
            break
    return "".join(pieces)


def end_of_comment(text: str, start: int, depth: int) -> tuple[int, int]:
    """Where `depth` open comments have all closed, or else the end, and the depth there."""
    window = 256
    while start < len(text):
        codes = np.frombuffer(text[start : start + window].encode("ascii", "replace"), np.uint8)
        opens, closes = codes == ord("["), codes == ord("]")
        if np.count_nonzero(closes) >= depth:
            depths = (opens.view(np.int8) - closes.view(np.int8)).cumsum(dtype=np.int32)
            if (closed := depths == -depth).any():
                return start + int(closed.argmax()) + 1, 0
        depth += int(np.count_nonzero(opens)) - int(np.count_nonzero(closes))
        start, window = start + len(codes), 16 * window
    return start, depth
