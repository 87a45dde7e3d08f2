"""From names to node numbers."""

from itertools import repeat
from typing import Any, NamedTuple

import numpy as np

UNKNOWN, AMBIGUOUS = -1, -2


def numbers_of(names: list[Any], number: dict[Any, int]) -> np.ndarray:
    """Each name's number, or else `UNKNOWN`."""
    return np.fromiter(map(number.get, names, repeat(UNKNOWN)), np.int64, len(names))


class Lookup(NamedTuple):
    """`node[number[name]]`, so that a dictionary need not be rebuilt when nodes are renumbered."""

    number: dict[Any, int]
    node: np.ndarray

    @classmethod
    def of(cls, names: list[Any]) -> "Lookup":
        """`names` has one entry for each node, and `None` where it has no name."""
        number, node = dict(zip(names, range(len(names)))), np.arange(len(names))
        if len(number) < len(names):
            node[[last for k, name in enumerate(names) if (last := number[name]) != k]] = AMBIGUOUS
        number.pop(None, None)
        return cls(number, node)

    def followed_by(self, later: "Lookup", later_wins: bool) -> "Lookup":
        """The lookup of both lists of names joined. A name that is in both is not ambiguous."""
        offset = len(self.node)
        shifted = {name: number + offset for name, number in later.number.items()}
        number = self.number | shifted if later_wins else shifted | self.number
        nodes = np.where(later.node == AMBIGUOUS, AMBIGUOUS, later.node + offset)
        return Lookup(number, np.append(self.node, nodes))

    def nodes(self, names: list[Any]) -> np.ndarray:
        """Each name's node, or else `UNKNOWN` or `AMBIGUOUS`."""
        numbers = numbers_of(names, self.number)
        return np.where(numbers == UNKNOWN, UNKNOWN, self.node[numbers]).astype(np.int32)
