"""Split text at its semicolons, and blank out its comments and quotations."""

import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from ultrajax._formats.decoding import repaired

# Each quoted character is masked by this one, so that no later pattern can match it.
QUOTED = "\x01"

_SPECIAL = re.compile(r"""[;\['"]""")
_BRACKET = re.compile(r"[\[\]]")
_NOTHING = re.compile(r"[\s;\ufeff\x1a]*")


class Statement(NamedTuple):
    """The text before one semicolon, and the line and column where it starts.

    `masked` is as long as `text`. In it comments are line breaks, which Newick ignores
    everywhere, and quotations are runs of `QUOTED`.
    """

    text: str
    masked: str
    line: int
    column: int

    def error(self, offset: int, cause: str) -> ValueError:
        line, column = _advance(self.line, self.column, self.text[:offset])
        return ValueError(f"line {line}, column {column}: {cause}")


class Splitter:
    """Yields statements, holding one at a time. Call `reset_budget` after each tree."""

    def __init__(self, chunks: Iterable[str], max_chars: int | None) -> None:
        self._chunks, self._max_chars, self._spent = chunks, max_chars, 0
        self._line = self._column = 1
        self._pieces: list[str] = []
        self._masks: list[str] = []
        self._length = self._opened_at = self._depth = 0
        self._quote = ""

    def reset_budget(self) -> None:
        self._spent = 0

    def __iter__(self) -> Iterator[Statement]:
        for chunk in _with_plain_line_ends(self._read_ahead()):
            at = 0
            while at < len(chunk):
                if not self._pieces:
                    at = self._skip_nothing(chunk, at)
                at, finished = self._scan(chunk, at)
                self._require_within_budget(0)
                if finished:
                    yield self._finish()
        statement = self._finish()
        if self._depth or self._quote:
            opened = "comment" if self._depth else "quote"
            raise statement.error(self._opened_at, f"this {opened} is never closed")
        yield statement

    def _read_ahead(self) -> Iterator[str]:
        """Hold text back until a semicolon comes, so that too much is refused unscanned."""
        held, size = [], 0
        for chunk in self._chunks:
            held.append(chunk)
            if ";" in chunk:
                yield from held
                held, size = [], 0
            else:
                size += len(chunk)
                self._require_within_budget(size)
        yield from held

    def _require_within_budget(self, ahead: int) -> None:
        if self._max_chars is not None and self._spent + ahead > self._max_chars:
            raise ValueError(
                f"the text of one tree is too large: over {self._max_chars:,} characters. "
                "If it really is a tree, raise max_chars"
            )

    def _skip_nothing(self, chunk: str, at: int) -> int:
        skipped = match[0] if (match := _NOTHING.match(chunk, at)) else ""
        self._line, self._column = _advance(self._line, self._column, skipped.lstrip("\ufeff"))
        self._spent += len(skipped)
        return at + len(skipped)

    def _scan(self, chunk: str, at: int) -> tuple[int, bool]:
        """Read on to the next change of state. Returns where, and whether it was a semicolon."""
        if self._quote:
            stop = chunk.find(self._quote, at) + 1
            self._quote = "" if stop else self._quote
            return self._keep(chunk, at, stop or len(chunk), QUOTED), False
        if self._depth:
            if (bracket := _BRACKET.search(chunk, at)) is None:
                return self._keep(chunk, at, len(chunk), "\n"), False
            self._depth += 1 if bracket[0] == "[" else -1
            return self._keep(chunk, at, bracket.end(), "\n"), False

        special = _SPECIAL.search(chunk, at)
        at = self._keep(chunk, at, special.start() if special else len(chunk))
        if special is None or special[0] == ";":
            return at + 1, special is not None
        self._opened_at = self._length
        if special[0] == "[":
            self._depth = 1
            return self._keep(chunk, at, at + 1, "\n"), False
        # Inside a word, as in O'Brien, a quote is only a letter.
        before = self._masks[-1][-1] if self._masks else " "
        if before.isspace() or before in f"(),:={QUOTED}":
            self._quote = special[0]
        return self._keep(chunk, at, at + 1, QUOTED if self._quote else ""), False

    def _keep(self, chunk: str, start: int, stop: int, mask: str = "") -> int:
        if piece := chunk[start:stop]:
            self._pieces.append(piece)
            self._masks.append(mask * len(piece) if mask else piece)
            self._length += len(piece)
            self._spent += len(piece)
        return stop

    def _finish(self) -> Statement:
        text, masked = "".join(self._pieces), "".join(self._masks)
        statement = Statement(text, masked, self._line, self._column)
        self._line, self._column = _advance(self._line, self._column, text + ";")
        self._pieces, self._masks, self._length = [], [], 0
        return statement


def word(statement: Statement, start: int, stop: int) -> str:
    """The label or number in a span: unquoted, and without comments or line breaks."""
    masked = statement.masked[start:stop]
    if QUOTED not in masked:
        return repaired(masked.replace("\n", "")).strip()
    first, last = start + masked.index(QUOTED), start + masked.rindex(QUOTED)
    quoted = statement.text[first : last + 1].replace("\n", "")
    mark, inside = quoted[0], quoted[1:-1]
    alone = not masked.replace(QUOTED, "").strip()
    if not alone or mark not in "'\"" or quoted[-1] != mark or mark in inside.replace(2 * mark, ""):
        raise statement.error(first, "quote the whole label, and double any quote inside it")
    return repaired(inside.replace(2 * mark, mark))


def _with_plain_line_ends(chunks: Iterable[str]) -> Iterator[str]:
    after_return = False
    for chunk in filter(None, chunks):
        rest = chunk.removeprefix("\n") if after_return else chunk
        after_return = chunk.endswith("\r")
        yield rest.replace("\r\n", "\n").replace("\r", "\n")


def _advance(line: int, column: int, text: str) -> tuple[int, int]:
    breaks = text.count("\n")
    return line + breaks, len(text) - text.rfind("\n") if breaks else column + len(text)
