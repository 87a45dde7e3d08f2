"""Find the trees among the statements of a text, and pass over what surrounds them."""

import re
from collections.abc import Iterator

from ultrajax._formats.statements.splitter import Splitter
from ultrajax._formats.statements.statement import Statement
from ultrajax._formats.trees.nexus import BEGIN, Blocks, TreeText

_BLANK = re.compile(r"[\s\x1a]*")
_NEXUS = re.compile(r"(?im)^[ \t\r]*#nexus")
# A tree opens a line, or follows counts as in PHYLIP, or a trace's columns as in RevBayes.
_OPENING = re.compile(r"(?m)^(?:[\d \t\r]*+|[^\n(#]*\t[ \r]*+)(?=\()")
_REMARK = re.compile(r"(?m)^[ \t\r]*#.*")
_BRANCHES = re.compile(r":\s*[-+.\d][-+.\deE]*\s*[,)]|\)\s*[,)]")
_ONE_TIP = re.compile(r"\s*[^\s:#]+:[-+.\deE]+\s*")


def find_trees(splitter: Splitter) -> Iterator[TreeText]:
    blocks, bare, found = None, None, False
    for statement in splitter:
        masked = statement.masked
        if blocks is None and not found and (_NEXUS.search(masked) or _begins_block(masked)):
            blocks = Blocks()
        if blocks is not None:
            tree = blocks.read(statement)
            splitter.skipping = blocks.skipping
        else:
            tree = _newick(statement)
            if tree is None and bare is None and not _BLANK.fullmatch(_REMARK.sub("", masked)):
                bare = TreeText(statement, 0)
        if tree is not None:
            splitter.reset_budget()
            found = True
            yield tree
    is_alone = blocks is None and not found
    if is_alone and bare is not None and "\n" not in bare.statement.masked.strip():
        yield bare


def _begins_block(masked: str) -> bool:
    return BEGIN.search(masked, max(len(masked.rstrip()) - 256, 0)) is not None


def _newick(statement: Statement) -> TreeText | None:
    """`None` for a title, a remark or other text. Text that looks like a tree is never passed."""
    masked = statement.masked
    opening = _OPENING.search(masked)
    before = _REMARK.sub("", masked[: opening.end()] if opening else masked)
    if opening and not _BRANCHES.search(before):
        return TreeText(statement, opening.end())
    if "(" in before or ")" in before or _ONE_TIP.fullmatch(masked):
        return TreeText(statement, 0)
    return None
