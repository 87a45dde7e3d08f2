"""The shortest edge that is known to leave each component."""

import numpy as np


class Exits:
    """`component` numbers the points' components from 0. An unknown exit has infinite length."""

    def __init__(self, component: np.ndarray) -> None:
        self.component = component
        self.lengths = np.full(component.max() + 1, np.inf)
        self.edges = np.zeros((len(self.lengths), 2), np.intp)

    def offer(self, heads: np.ndarray, tails: np.ndarray, lengths: np.ndarray) -> None:
        """Each edge may be the exit of its head's component."""
        own = self.component[heads]
        lengths = np.where(own == self.component[tails], np.inf, lengths)
        np.minimum.at(self.lengths, own, lengths)
        best = np.flatnonzero((lengths == self.lengths[own]) & (lengths < np.inf))
        self.edges[own[best]] = np.stack([heads[best], tails[best]], axis=1)


def norms(rows: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("...i,...i->...", rows, rows))


def distances(points: np.ndarray, heads: np.ndarray, tails: np.ndarray) -> np.ndarray:
    return norms(points.take(heads, axis=0) - points.take(tails, axis=0))
