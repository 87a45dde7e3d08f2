"""Write an operator as Newick."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from ultrajax._arguments.advice import warn
from ultrajax._arguments.arrays import finite_reals, on_host
from ultrajax._core.operator import Ultrametric, checked
from ultrajax._formats.labels import require_unique, row_labels
from ultrajax._formats.writers.linkage import require_zero_diagonal
from ultrajax._host.preorder import sorted_preorder
from ultrajax._host.topology import child_counts, drop_nodes

_BARE = re.compile(r"[A-Za-z0-9_.+/|-]+")


def to_newick(
    A: Ultrametric, labels: Iterable[Any] | None = None, *, kind: str = "covariance"
) -> str:
    """Returns Newick text that `from_newick(text, order=labels)` reads back to the same matrix.

    Tips are written in `leaf_order`, and named by `labels` or else by their row numbers.
    Readers ignore an edge above the root, so a nonzero `f(root)` gets a one-child root.

    With `kind="distances"` it is the tree whose path lengths between tips are `A`.

    >>> uj.to_newick(uj.from_dense([[3, 1], [1, 2]]), ["a", "b c"])
    "((a:2.0,'b c':1.0):1.0);"
    >>> uj.to_newick(uj.from_distances([2, 6, 6]), kind="distances")
    '((0:1.0,1:1.0):2.0,2:3.0);'
    """
    if kind not in ("covariance", "distances"):
        raise ValueError(f"kind must be 'covariance' or 'distances', got {kind!r}")
    parents, f = on_host((checked(A).tree.parents, A.f), "to_newick")
    n, f = A.shape[0], finite_reals(f, "f").astype(float)
    names = row_labels(range(n) if labels is None else labels, n)
    require_unique(names, "labels has a duplicate")
    if kind == "distances":
        require_zero_diagonal(f[:n])
        # The value of a one-child node appears nowhere in the matrix.
        keep = child_counts(parents) != 1
        parents, f = drop_nodes(parents, keep), f[keep]
        f = 0 - f / 2
    elif not f[:n].any() and f.min() == 0 < f.max():
        warn(
            "this operator looks like distances, and as a covariance its tree has negative "
            'branch lengths. For the dendrogram, pass kind="distances"'
        )
    preorder = sorted_preorder(parents, n)
    above_root = f if kind == "distances" else 0
    lengths = (f - np.where(parents < 0, above_root, f[parents]))[preorder.nodes].tolist()
    above, is_last = preorder.parent.tolist(), (preorder.next_sibling < 0).tolist()

    pieces = []
    for position, node in enumerate(preorder.nodes.tolist()):
        if node >= n:
            pieces.append("(")
            continue
        pieces.append(_quoted(names[node]))
        while position and is_last[position]:
            pieces.append(f":{lengths[position]!r})")
            position = above[position]
        if position:
            pieces.append(f":{lengths[position]!r},")
    text = "".join(pieces)
    return f"({text}:{lengths[0]!r});" if lengths[0] or len(lengths) == 1 else f"{text};"


def _quoted(label: str) -> str:
    if "\n" in label or "\r" in label:
        raise ValueError(f"the label {label!r} holds a line break, which Newick readers drop")
    return label if _BARE.fullmatch(label) else "'" + label.replace("'", "''") + "'"
