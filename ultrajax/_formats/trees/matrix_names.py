"""Pick the taxa's names out of a NEXUS matrix, as it streams past."""

import re

from ultrajax._formats.statements.statement import NAME, Statement, word

_GROUP = re.compile(r"[({][^)}]*[)}]?")
_CLOSER = re.compile(r"[)}]")
_LONGEST_NAME = 1024


class MatrixNames:
    """`options` is the text of the block's DIMENSIONS and FORMAT commands."""

    def __init__(self, options: str) -> None:
        self._n_taxa, self._n_states = (_number(key, options) for key in ("ntax", "nchar"))
        self._by_line = _flag("interleaved?", options) or self._n_states is None
        self._by_word = _flag("tokens|datatype\\s*=\\s*continuous", options)
        self._done = _flag("transpose|nolabels", options) or _flag("labels\\s*=\\s*no", options)
        self._names: dict[str, None] = {}
        self._owed, self._in_group, self._new_line = 0, False, True
        self._text = self._masked = ""

    @property
    def names(self) -> list[str]:
        """Empty unless the matrix agrees with its dimensions."""
        whole = self._n_taxa in (None, len(self._names)) and self._owed == 0
        return list(self._names) if whole else []

    def read(self, part: Statement, start: int = 0) -> None:
        if self._done:
            return
        text, masked = self._text + part.text[start:], self._masked + part.masked[start:]
        part, at = part._replace(text=text, masked=masked), 0
        for found in NAME.finditer(masked):
            cut = not part.complete and not masked[found.end() :].strip("\r")
            if cut and len(masked) - found.start() < _LONGEST_NAME:
                break
            self._new_line |= "\n" in masked[at : found.start()]
            at = found.end()
            if not (self._new_line if self._by_line else self._owed <= 0 and not self._in_group):
                self._owed -= 0 if self._by_line else self._states_in(found[0])
                continue
            try:
                self._names[word(part, *found.span())] = None
            except ValueError:  # The block is skipped, so its faults are not the tree's.
                self._names, self._done = {}, True
            self._new_line, self._owed = False, 0 if self._by_line else self._n_states or 0
            if self._done or (self._by_line and len(self._names) == self._n_taxa):
                self._done = True
                return
        self._text = text[at:][-2 * _LONGEST_NAME :]
        self._masked = masked[at:][-2 * _LONGEST_NAME :]

    def _states_in(self, masked: str) -> int:
        """A set such as {0 1} is one state, and may span words."""
        masked = masked.replace("\r", "")
        if self._in_group:
            if (closer := _CLOSER.search(masked)) is None:
                return 0
            masked = masked[closer.end() :]
        self._in_group = max(map(masked.rfind, "({")) > max(map(masked.rfind, ")}"))
        states = len(_GROUP.sub("x", masked))
        return min(states, 1) if self._by_word else states


def _number(key: str, options: str) -> int | None:
    found = re.search(rf"(?i)\b{key}\s*=\s*(\d{{1,18}})", options)
    return int(found[1]) if found else None


def _flag(pattern: str, options: str) -> bool:
    return re.search(rf"(?i)\b(?:{pattern})\b(?!\s*=\s*no)", options) is not None
