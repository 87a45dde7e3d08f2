"""Find the trees among the statements of a Newick or NEXUS text."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from ultrajax._formats.newick import ParsedTree, parse_newick
from ultrajax._formats.statements import Splitter, Statement, word

_HEADER = re.compile(r"\s*(#nexus|(?=begin\s+\w+\s*\Z))", re.IGNORECASE)
_BLANK = re.compile(r"[\s\x1a]*")
_COMMAND = re.compile(r"\s*(\w*)\s*(\w*)")
_WORD = re.compile(r"[^\s,]+")
_ENTRY = re.compile(r"[^,]+")


class TreeText(NamedTuple):
    """One tree, not yet parsed, with the names that its tip labels stand for."""

    statement: Statement
    start: int
    translation: dict[str, str]
    taxa: list[str]

    def parse(self) -> ParsedTree:
        tree = parse_newick(self.statement, self.start)
        names = self.translation
        # NEXUS lets a tip be its taxon's number.
        if not names and set(self.taxa).isdisjoint(tree.labels):
            names = {str(number): taxon for number, taxon in enumerate(self.taxa, 1)}
        return tree._replace(labels=[names.get(label, label) for label in tree.labels])


def find_trees(splitter: Splitter) -> Iterator[TreeText]:
    is_nexus, block = None, ""
    translation: dict[str, str] = {}
    taxa: list[str] = []
    for statement in splitter:
        if _BLANK.fullmatch(statement.masked):
            continue
        header = _HEADER.match(statement.masked)
        is_nexus = header is not None if is_nexus is None else is_nexus
        if not is_nexus:
            splitter.reset_budget()
            yield TreeText(statement, 0, {}, [])
            continue

        words = _COMMAND.match(statement.masked, header.end() if header else 0)
        assert words is not None  # Every part of the pattern is optional.
        command = words[1].lower()
        if command == "begin":
            block, translation = words[2].lower(), {}
        elif command in ("end", "endblock"):
            block = ""
        elif command == "taxlabels":
            names = _WORD.finditer(statement.masked, words.end(1))
            taxa = [word(statement, *name.span()) for name in names]
        elif block == "trees" and command == "translate":
            translation = _translation(statement, words.end(1))
        elif block == "trees" and command in ("tree", "utree"):
            if (equals := statement.masked.find("=")) < 0:
                raise statement.error(words.start(1), "expected TREE name = (...)")
            splitter.reset_budget()
            yield TreeText(statement, equals + 1, translation, taxa)


def _translation(statement: Statement, start: int) -> dict[str, str]:
    table = {}
    for entry in _ENTRY.finditer(statement.masked, start):
        if (first := _WORD.search(statement.masked, *entry.span())) is None:
            continue
        key = word(statement, *first.span())
        if len(statement.masked[first.end() : entry.end()].replace("\n", "").split()) != 1:
            raise statement.error(
                first.start(),
                "a TRANSLATE entry is a key and one name; is a ',' or a quote missing?",
            )
        if key in table:
            raise statement.error(first.start(), f"TRANSLATE gives the key {key!r} twice")
        table[key] = word(statement, first.end(), entry.end())
    return table
