"""One statement of a tree file, and the words in it."""

import re
from collections.abc import Iterator
from typing import NamedTuple

# These mask each character of a quotation and of a comment, so that no pattern matches it.
# To a pattern a comment is then white space, and the text itself holds no carriage return.
QUOTED = "\x01"
COMMENT = "\r"

# A comment in the middle of a name does not split it.
NAME = re.compile(rf"[^\s,]+(?:(?<!{QUOTED}){COMMENT}+(?!{QUOTED})[^\s,]+)*")


class Statement(NamedTuple):
    """The text before one semicolon, and the line and column where it starts.

    `masked` is as long as `text`. A long statement of a skipped block comes in parts, of
    which only the last is `complete`.
    """

    text: str
    masked: str
    line: int
    column: int
    complete: bool = True

    def place(self, offset: int) -> str:
        line, column = advance(self.line, self.column, self.text[:offset])
        return f"line {line}, column {column}"

    def error(self, offset: int, cause: str) -> ValueError:
        return ValueError(f"{self.place(offset)}: {cause}")


def word(statement: Statement, start: int, stop: int) -> str:
    """The label or number in a span: unquoted, and without comments or line breaks."""
    masked = statement.masked[start:stop]
    if QUOTED not in masked:
        return _decoded(statement, start, unbroken(masked)).strip()
    first, last = start + masked.index(QUOTED), start + masked.rindex(QUOTED)
    quoted = statement.text[first : last + 1].replace("\n", "")
    mark, inside = quoted[0], quoted[1:-1]
    alone = not masked.replace(QUOTED, "").strip()
    closed = mark in "'\"" and len(quoted) > 1 and quoted[-1] == mark
    if not alone or not closed or mark in inside.replace(2 * mark, ""):
        raise statement.error(first, "quote the whole label, and double any quote inside it")
    return _decoded(statement, first, inside.replace(2 * mark, mark))


def names(statement: Statement, start: int) -> Iterator[str]:
    return (word(statement, *name.span()) for name in NAME.finditer(statement.masked, start))


def unbroken(masked: str) -> str:
    """Newick ignores comments and line breaks everywhere."""
    return masked.replace("\n", "").replace(COMMENT, "")


def advance(line: int, column: int, text: str) -> tuple[int, int]:
    breaks = text.count("\n")
    return line + breaks, len(text) - text.rfind("\n") if breaks else column + len(text)


def _decoded(statement: Statement, offset: int, label: str) -> str:
    if not label.isascii() and (shown := re.sub("[\udc80-\udcff]", "\ufffd", label)) != label:
        raise statement.error(
            offset,
            f"the label {shown!r} is not in the encoding that was used, by default UTF-8; name the "
            'file\'s own, as in encoding="cp1252", encoding="cp1250" or encoding="mac_roman"',
        )
    return label
