"""Follow the blocks of a NEXUS text, for its trees and their taxa."""

import re
from typing import NamedTuple

from ultrajax._arguments.advice import warn
from ultrajax._formats.statements.statement import NAME, Statement, names, unbroken, word
from ultrajax._formats.trees.matrix_names import MatrixNames
from ultrajax._formats.trees.taxa import Taxa, spelling

# A command may follow stray text, which has no semicolon of its own.
BEGIN = re.compile(r"(?i)(?<!\S)begin\s+(\w+)\s*\Z")
_OPENING = re.compile(r"(?i)\s*(?:#nexus\s*)?begin\s+(\w+)")
_COMMAND = re.compile(r"\s*(\w*)")
_LIST = re.compile(r"(?im)^[ \t\r]*(translate|taxlabels|link)\b")
_TREE = re.compile(r"(?i)(?<!\S)u?tree\b[^=]{0,4096}=(?=\s*\()")
_NEWICK = re.compile(r"\([^(),]*,")
_LINK = re.compile(rf"(?i)\btaxa\s*=\s*({NAME.pattern})")
_WORD = re.compile(r"[^\s,]+")
_ENTRY = re.compile(r"[^,]+")

_WITH_MATRIX = ("data", "characters", "unaligned", "distances")


class TreeText(NamedTuple):
    """One tree, not yet parsed. In NEXUS it has `taxa`, which its tips stand for."""

    statement: Statement
    start: int
    translation: dict[str, str] | None = None
    taxa: Taxa | None = None


class Blocks:
    """Takes the statements in order."""

    def __init__(self) -> None:
        self._listed: list[Taxa] = []
        self._translation: dict[str, str] = {}
        self._continued = False
        self._matrix: MatrixNames | None = None
        self._begin("")

    @property
    def skipping(self) -> bool:
        return self._block not in ("", "taxa", "tree", "trees")

    def read(self, statement: Statement) -> TreeText | None:
        masked = statement.masked
        continued, self._continued = self._continued, not statement.complete
        if continued:
            self._read_matrix(statement, 0)
            return None
        start = 0
        if opening := _OPENING.match(masked):
            self._begin(opening[1].lower())
            start = opening.end()
        if (begin := BEGIN.search(masked, max(start, len(masked.rstrip()) - 256))) is not None:
            if _NEWICK.search(masked, start) and not self.skipping and _TREE.search(masked, start):
                raise statement.error(begin.start(), "a ';' is missing before this BEGIN")
            self._begin(begin[1].lower())
            return None

        first = _COMMAND.match(masked, start)
        assert first is not None  # Every part of the pattern is optional.
        command, start = first[1].lower(), first.end()
        if command in ("end", "endblock"):
            self._begin("")
        if self._block in ("", "tree", "trees") and command != "translate":
            if tree := _TREE.search(masked, first.start()):
                return self._tree(statement, tree.end())
            if command in ("tree", "utree") and self._block and ("(" in masked or "=" in masked):
                if "=" not in masked:
                    raise statement.error(first.start(1), "expected TREE name = (...)")
                return self._tree(statement, masked.index("=") + 1)
        if command != "matrix" and (listed := _LIST.search(masked, first.start())):
            command, start = listed[1].lower(), listed.end()
        self._obey(command, statement, start)
        return None

    def _obey(self, command: str, statement: Statement, start: int) -> None:
        if command == "title":
            self._own.title = spelling(statement.text[start:].strip().strip("'\""))
        elif command in ("dimensions", "format"):
            self._options += statement.masked + " "
        elif command == "taxlabels":
            self._list(_taxon_labels(statement, start, self._options, self._own))
        elif command == "matrix" and self._block in _WITH_MATRIX:
            new = self._block == "data" and self._own.title or "newtaxa" in self._options.lower()
            if not self._own.names and (new or not self._listed):
                self._matrix = MatrixNames(self._options)
                self._read_matrix(statement, start)
        elif self._block in ("tree", "trees"):
            if command == "translate":
                self._translation = _translation(statement, start)
            elif command == "link" and (link := _LINK.search(statement.masked, start)):
                self._link = spelling(word(statement, *link.span(1)))
            elif found := _NEWICK.search(statement.masked):
                warn(
                    f"{statement.place(found.start())}: this is skipped, as no TREE name = opens it"
                )

    def _begin(self, block: str) -> None:
        self._block, self._own, self._options, self._link = block, Taxa(), "", ""
        # With no list of taxa, a TRANSLATE table defines them for the later blocks too.
        if any(taxa.names for taxa in self._listed):
            self._translation = {}

    def _read_matrix(self, part: Statement, start: int) -> None:
        if self._matrix is not None:
            self._matrix.read(part, start)
            if part.complete:
                found, self._matrix = self._matrix.names, None
                self._own.doubt = "" if found else "the names in the MATRIX could not be read"
                self._list(found)

    def _list(self, labels: list[str]) -> None:
        self._listed.append(Taxa(labels, self._own.title, self._own.doubt))
        self._own = self._listed[-1]

    def _tree(self, statement: Statement, start: int) -> TreeText:
        linked = [taxa for taxa in self._listed if self._link in ("", taxa.title)]
        if not linked and len(self._listed) > 1:
            linked = [Taxa(doubt=f"no block has the title {self._link!r}, which LINK names")]
        taxa = (linked or self._listed or [Taxa()])[-1]
        return TreeText(statement, start, self._translation, taxa)


def _taxon_labels(statement: Statement, start: int, options: str, taxa: Taxa) -> list[str]:
    labels = list(names(statement, start))
    declared = re.search(r"(?i)\bntax\s*=\s*(\d{1,18})", options)
    if declared and int(declared[1]) != len(labels):
        apart = [word(statement, *name.span()) for name in _WORD.finditer(statement.masked, start)]
        if len(apart) == int(declared[1]):  # Comments stood in for spaces.
            return apart
        taxa.doubt = f"TAXLABELS lists {len(labels)} names and NTAX is {declared[1]}"
    return labels


def _translation(statement: Statement, start: int) -> dict[str, str]:
    table = {}
    for entry in _ENTRY.finditer(statement.masked, start):
        if (first := _WORD.search(statement.masked, *entry.span())) is None:
            continue
        key = word(statement, *first.span())
        if len(unbroken(statement.masked[first.end() : entry.end()]).split()) != 1:
            raise statement.error(
                first.start(),
                "a TRANSLATE entry is a key and one name; is a ',' or a quote missing?",
            )
        if key in table:
            raise statement.error(first.start(), f"TRANSLATE gives the key {key!r} twice")
        table[key] = word(statement, first.end(), entry.end())
    return table
