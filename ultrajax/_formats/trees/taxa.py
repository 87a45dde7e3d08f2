"""What the tips of a NEXUS tree stand for: a TRANSLATE key, a taxon's name, or its number.

Case is ignored, unless two keys differ only by it. Taxa come from the linked TAXA block, or from a
DATA block's matrix.
"""

from collections import Counter
from dataclasses import dataclass, field
from functools import cached_property

from ultrajax._arguments.advice import warn


@dataclass
class Taxa:
    """The names that one block lists. `doubt` says why their numbers may be wrong."""

    names: list[str] = field(default_factory=list)
    title: str = ""
    doubt: str = ""

    @cached_property
    def _by_spelling(self) -> dict[str, str]:
        return {spelling(name): name for name in self.names} | {name: name for name in self.names}

    def named(self, label: str) -> str | None:
        """The taxon of this name. Its case is the block's, and its underscores the label's."""
        name = self._by_spelling.get(label) or self._by_spelling.get(spelling(label))
        return label if name and name.replace("_", " ") == label.replace("_", " ") else name

    def numbered(self, label: str) -> str | None:
        if label.isdecimal() and len(label) < 10 and 0 < int(label) <= len(self.names):
            return self.names[int(label) - 1]
        return None


def spelling(label: str) -> str:
    """NEXUS tells names apart neither by case, nor by an underscore for a space."""
    return label.replace("_", " ").casefold()


def resolve(tips: list[str], translation: dict[str, str], taxa: Taxa) -> list[str]:
    """Each tip by itself: its TRANSLATE key, then its name, then its number."""
    defined = Taxa(list(translation.values()))
    labels, unresolved, counted = [], [], False
    translation = _in_any_case(translation, tips, {*taxa.names, *defined.names})
    for tip in tips:
        key = translation.get(tip)
        label = taxa.named(tip) if key is None else taxa.named(key) or key
        if label is None:
            label = defined.named(tip)
        if label is None:
            counted |= (label := taxa.numbered(tip)) is not None
        if label is None and tip.isdecimal():
            unresolved.append(tip)
        labels.append(tip if label is None else label)
    if unresolved and (len(unresolved) < len(tips) or taxa.names or translation or taxa.doubt):
        warn(
            f"tip {unresolved[0]} has no TRANSLATE entry and is no taxon's number, so it keeps the "
            f"label {unresolved[0]!r}; {taxa.doubt or 'check the TRANSLATE and TAXA lists'}"
        )
    elif counted and taxa.doubt:
        warn(f"tips are named by their taxon's number, but {taxa.doubt}; check the labels")
    return labels


def _in_any_case(translation: dict[str, str], tips: list[str], names: set[str]) -> dict[str, str]:
    """Add the tips that are a key in another case, unless two keys or a taxon's name match."""
    counts = Counter(map(str.casefold, translation))
    folded = {key.casefold(): name for key, name in translation.items()}
    others = (tip for tip in tips if tip not in names and counts[tip.casefold()] == 1)
    return {tip: folded[tip.casefold()] for tip in others} | translation
