"""Split text at its semicolons, and mask its comments and quotations."""

import re
from collections.abc import Callable, Iterable, Iterator
from functools import partial

from ultrajax._formats.statements import patterns
from ultrajax._formats.statements.statement import COMMENT, QUOTED, Statement, advance

_SPECIAL = re.compile(r"""[;\['"]""")
# From here on a statement holds labels, whose quotes may span lines.
_LABELS = re.compile(r"\(|\b(?:translate|taxlabels)\s", re.IGNORECASE)
_OPENS_QUOTE = re.compile(rf"(?i)(?:^|[\s(),:={QUOTED}]|\s\*)\Z")
_SYMBOL = re.compile(r"(?i)\b(?:gap|missing|matchchar)=\Z")

_PART = 1 << 16
# How much of the text before a quote decides whether it opens a quotation.
_TAIL = 12


class Splitter:
    """Yields statements, holding one at a time. Call `reset_budget` after each tree.

    While `skipping` is set, a long statement comes in parts that are not counted.
    """

    def __init__(self, chunks: Iterable[str], max_chars: int | None) -> None:
        self.skipping = False
        self._chunks, self._max_chars, self._spent = chunks, max_chars, 0
        self._line = self._column = 1
        self._pieces: list[str] = []
        # Each is made only once the statement is known to be within the budget.
        self._masks: list[Callable[[], str]] = []
        self._length = self._opened_at = self._depth = 0
        self._quote, self._tail, self._in_labels = "", "", False

    def reset_budget(self) -> None:
        self._spent = 0

    def __iter__(self) -> Iterator[Statement]:
        for chunk in _with_plain_line_ends(self._read_ahead()):
            at = 0
            while at < len(chunk):
                if not self._tail:
                    at = self._skip_nothing(chunk, at)
                at, finished = self._scan(chunk, at)
                if finished or (self.skipping and self._length >= _PART and not self._depth):
                    yield self._finish(complete=finished)
                else:
                    self._require_within_budget(0)
        unclosed = "comment" if self._depth else "quote" if self._in_labels and self._quote else ""
        statement = self._finish(complete=True)
        if unclosed:
            raise statement.error(self._opened_at, f"this {unclosed} is never closed")
        yield statement

    def _read_ahead(self) -> Iterator[str]:
        """Hold text back until a statement may end, so that too much is refused unscanned."""
        held, size = [], 0
        for chunk in self._chunks:
            held.append(chunk)
            size += len(chunk)
            if ";" in chunk or (self.skipping and not self._depth):
                yield from held
                held, size = [], 0
            else:
                self._require_within_budget(size)
        yield from held

    def _require_within_budget(self, ahead: int) -> None:
        if self._max_chars is None or self._spent + ahead <= self._max_chars:
            return
        if not self.skipping or self._length + ahead > max(self._max_chars, 4 * _PART):
            raise ValueError(
                f"the text of one tree is too large: over {self._max_chars:,} characters. "
                "If it really is a tree, raise max_chars"
            )

    def _skip_nothing(self, chunk: str, at: int) -> int:
        skipped = match[0] if (match := patterns.empty_statements().match(chunk, at)) else ""
        self._line, self._column = advance(self._line, self._column, skipped.lstrip("\ufeff"))
        self._spent += 0 if self.skipping else len(skipped)
        return at + len(skipped)

    def _scan(self, chunk: str, at: int) -> tuple[int, bool]:
        """Read on to the next change of state. Returns where, and whether it was a semicolon."""
        if self._quote:
            stop = chunk.find(self._quote, at) + 1
            # Elsewhere a lone quote is stray text, which must not swallow what follows.
            if not self._in_labels and (end := chunk.find("\n", at, stop or None)) >= 0:
                self._quote = ""
                return self._keep_run(chunk, self._keep(chunk, at, end, QUOTED)), False
            self._quote = "" if stop else self._quote
            return self._keep_run(chunk, self._keep(chunk, at, stop or len(chunk), QUOTED)), False
        if self._depth:
            stop, self._depth = patterns.end_of_comment(chunk, at, self._depth)
            return self._keep_run(chunk, self._keep(chunk, at, stop, COMMENT)), False

        # The quicker pattern looks behind a quote, and so needs plain text there.
        special = _SPECIAL.search(chunk, at, at + _TAIL)
        special = special or patterns.SPECIAL.search(chunk, at + _TAIL)
        at = self._keep(chunk, at, special.start() if special else len(chunk))
        if special is None or special[0] == ";":
            return at + 1, special is not None
        self._opened_at = self._length
        if special[0] == "[":
            self._depth = 1
            return self._keep(chunk, at, at + 1, COMMENT), False
        # Inside a word, as in O'Brien, a quote is only a letter. So it is in gap=".
        if _OPENS_QUOTE.search(self._tail[-2:]) and not _SYMBOL.search(self._tail):
            self._quote = special[0]
        return self._keep(chunk, at, at + 1, QUOTED if self._quote else ""), False

    def _keep(self, chunk: str, start: int, stop: int, mask: str = "") -> int:
        if piece := chunk[start:stop]:
            if mask != QUOTED and not (self._in_labels or self.skipping):
                self._in_labels = _LABELS.search(self._tail + (mask or piece)) is not None
            if mask != COMMENT or not self._tail.endswith(COMMENT):
                self._tail = (self._tail + (mask or piece[-_TAIL:]))[-_TAIL:]
            self._hold(piece, partial(str.__mul__, mask, len(piece)) if mask else piece.__str__)
        return stop

    def _keep_run(self, chunk: str, start: int) -> int:
        """After a comment or a quotation, take all the further ones that end in this chunk."""
        rules = self._in_labels, self.skipping
        run = patterns.run_of_items(*rules).match(chunk, start)
        if run is None or (stop := run.end()) == start:
            return start
        self._tail = COMMENT if chunk[stop - 1] == "]" else QUOTED
        self._hold(run[0], partial(patterns.masked_run, chunk, start, stop, *rules))
        return stop

    def _hold(self, piece: str, mask: Callable[[], str]) -> None:
        self._pieces.append(piece)
        self._masks.append(mask)
        self._length += len(piece)
        self._spent += 0 if self.skipping else len(piece)

    def _finish(self, complete: bool) -> Statement:
        self._require_within_budget(0)
        text, masked = "".join(self._pieces), "".join(mask() for mask in self._masks)
        statement = Statement(text, masked, self._line, self._column, complete)
        self._line, self._column = advance(self._line, self._column, text + ";" * complete)
        self._pieces, self._masks, self._length = [], [], 0
        if complete:
            self._tail, self._in_labels = "", False
        return statement


def _with_plain_line_ends(chunks: Iterable[str]) -> Iterator[str]:
    after_return = False
    for chunk in filter(None, chunks):
        rest = chunk.removeprefix("\n") if after_return else chunk
        after_return = chunk.endswith("\r")
        yield rest.replace("\r\n", "\n").replace("\r", "\n")
