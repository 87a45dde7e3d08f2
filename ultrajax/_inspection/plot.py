"""A picture of an operator: its tree beside its heat map."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from ultrajax._arguments.arrays import count, on_host
from ultrajax._arguments.extras import needs_extra
from ultrajax._core.operator import Ultrametric, checked
from ultrajax._formats.labels import row_labels
from ultrajax._host.preorder import sorted_preorder

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MAX_LABELS = 50
_MAX_LABEL_WIDTH = 40


def plot(A: Ultrametric, labels: Iterable[Any] | None = None, *, max_leaves: int = 300) -> "Figure":
    """Returns a matplotlib figure of the tree beside a heat map, both in leaf order.

    Args:
        A: the operator.
        labels: one per row; by default the row numbers. At most 50 are shown, evenly spaced.
        max_leaves: a larger tree is drawn through this many evenly spaced leaves.

    >>> figure = uj.plot(uj.from_dense([[3, 1], [1, 3]]), ["a", "b"])
    >>> figure.savefig("tree.png")
    """
    with needs_extra("plot", "matplotlib"):
        import matplotlib.pyplot as plt
        from matplotlib.collections import LineCollection

    order, _ = on_host((checked(A).tree.leaf_order, A.f), "plot")
    n = len(order)
    names = None if labels is None else row_labels(labels, n)
    rows = order[_spaced(n, count(max_leaves, "max_leaves", 2))]
    # The submatrix keeps this order, so its rows are the rows of the picture.
    view = A.submatrix(rows)
    with jax.ensure_compile_time_eval():
        dense = jax.device_get(view.to_dense(max_size=None)).astype(float)

    layout: dict[str, Any] = {"figsize": (10, 6), "width_ratios": (1, 2), "layout": "constrained"}
    figure, (tree_axes, map_axes) = plt.subplots(1, 2, sharey=True, **layout)
    f = jax.device_get(view.f).astype(float)
    tree_axes.add_collection(LineCollection(_branches(view, f), colors="0.2", linewidths=0.6))
    tree_axes.autoscale_view()
    if f[np.argmin(view.tree.parents)] > f[: len(rows)].mean():  # Distances shrink leafward.
        tree_axes.invert_xaxis()
    tree_axes.set_xlabel("f")
    tree_axes.tick_params(left=False, labelleft=False)
    tree_axes.spines[["left", "top", "right"]].set_visible(False)

    image = map_axes.imshow(dense, aspect="auto", interpolation="nearest")
    figure.colorbar(image, ax=map_axes, label="A[i, j]")
    ticks = _spaced(len(rows), _MAX_LABELS if names or n <= _MAX_LABELS else 11)
    texts = [_shortened(names[row]) if names else str(row) for row in rows[ticks]]
    map_axes.tick_params(labelleft=False, left=False, right=True, labelright=True, labelsize=7)
    map_axes.set_yticks(ticks, texts, parse_math=False, usetex=False)
    map_axes.set_xticks([])
    shown = f"{len(rows):,} evenly spaced leaves of {n:,}" if len(rows) < n else f"{n:,} leaves"
    map_axes.set_xlabel(f"{shown}, in leaf order")
    return figure


def _spaced(size: int, at_most: int) -> np.ndarray:
    return np.linspace(0, size - 1, min(size, at_most)).round().astype(int)


def _shortened(label: str) -> str:
    return label if len(label) <= _MAX_LABEL_WIDTH else label[: _MAX_LABEL_WIDTH - 1] + "…"


def _branches(view: Ultrametric, f: np.ndarray) -> list[np.ndarray]:
    """An elbow from each parent to each child. A node stands midway between its two children."""
    parents, n = jax.device_get(view.tree.parents), view.shape[0]
    preorder = sorted_preorder(parents, n)
    heights = np.append(np.arange(n), np.zeros(len(parents) - n))
    for node in preorder.nodes[:0:-1]:
        heights[parents[node]] += heights[node] / 2
    child = preorder.nodes[1:]
    parent = parents[child]
    x = np.stack([f[parent], f[parent], f[child]], axis=1)
    y = np.stack([heights[parent], heights[child], heights[child]], axis=1)
    return list(np.stack([x, y], axis=2))
