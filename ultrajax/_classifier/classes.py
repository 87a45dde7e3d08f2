"""`Classes`: train, predict and score a classifier on a hierarchy."""

from collections.abc import Callable
from functools import wraps
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import DictKey

from ultrajax._arguments import arrays
from ultrajax._classifier import arguments
from ultrajax._classifier.labels import Labels, of_classes
from ultrajax._core.operator import Ultrametric
from ultrajax._core.support.pickles import PICKLE_FORMAT, Immutable, require_format, stored
from ultrajax._core.tree import Tree, is_blank, single
from ultrajax._device import classifier
from ultrajax._device.guards import clipped_nodes, nan_unless
from ultrajax._device.intervals import likeliest
from ultrajax._hierarchies.hierarchy import Hierarchy
from ultrajax._host.paths import Paths, build_paths
from ultrajax._host.pytrees import pytree
from ultrajax._plumbing.indexing import opaque
from ultrajax._plumbing.sharding import broadcast_spec, on_mesh, rows_spec


@pytree
class Scores(NamedTuple):
    """One of each for every example. `u` is where the prediction and the label meet.

    Attributes:
        correct: whether the prediction is the label or above it.
        precision: the share of the prediction's path from the root that leads to `u`, by length.
        recall: the same share of the label's path. Either is 1 if its path has no length.
        cost: the height of `u`, or 0 if the prediction is the label.

    >>> classes = uj.nn.Classes(uj.Hierarchy.from_newick("((cat:1,dog:1)pet:1,oak:2)life;"))
    >>> print(*classes.score(*classes.index(["pet", "cat"])))
    True 1.0 0.5 1.0
    """

    correct: Array
    precision: Array
    recall: Array
    cost: Array


@jax.tree_util.register_pytree_with_keys_class
class Classes(Immutable):
    """What a classifier with one softmax predicts: `m` classes, and the groups above them.

    It has a tree of its own, whose nodes are the *labels*. Class `i` is leaf `i`, so a class number
    is a label. The groups follow, from `m` on. It is a pytree of integer arrays.

    A node of `H` with no class at or below it is dropped. A class with other classes below it means
    "this, and none of those", and gets a leaf under its group, on an edge of length 0.

    Args:
        H: a `Hierarchy`.
        names: distinct nodes of `H`, in the order of the logits. By default its leaves.

    >>> H = uj.Hierarchy.from_newick("((cat:1,dog:1)pet:1,oak:2)life;")
    >>> classes = uj.nn.Classes(H, ["oak", "dog", "cat"])
    >>> classes
    Classes(n_classes=3, n_groups=2)
    >>> classes.names
    ['oak', 'dog', 'cat', 'life', 'pet']
    """

    __slots__ = ("_labels", "_paths", "_tree")
    _labels: Labels
    _tree: Tree
    _paths: Paths

    def __init__(self, H: Hierarchy, names: Any = None) -> None:
        self._labels, self._tree, self._paths = _built(of_classes(H, names))

    @property
    def n_classes(self) -> int:
        """`m`, the number of logits."""
        return self._tree.n_leaves

    @property
    def tree(self) -> Tree:
        """The `Tree` whose nodes are the labels."""
        return self._tree

    @property
    def names(self) -> list[Any]:
        """The name of each label: the classes, and then the groups."""
        return self._labels.hierarchy.names

    @property
    def lengths(self) -> np.ndarray:
        """`(n_nodes,)` in float64: the length of the edge above each label."""
        return self._labels.hierarchy.lengths

    @property
    def costs(self) -> Ultrametric:
        """The `(m, m)` operator of the heights at which classes meet. Its diagonal is zero."""
        return Ultrametric(self._tree, self._labels.height)

    def index(self, names: Any, *, group: bool = False) -> np.ndarray:
        """Returns the label of each name, on the host.

        A name that is both a class and a group gives the class, or with `group=True` the group.

        >>> H = uj.Hierarchy.from_newick("((cat:1,dog:1)pet:1,oak:2)life;")
        >>> classes = uj.nn.Classes(H, ["pet", "cat", "oak"])
        >>> print(classes.index(["pet", "oak"]), classes.index(["pet", "oak"], group=True))
        [0 2] [4 2]
        """
        return self._labels.index(names, group)

    def cross_entropy(
        self, logits: Any, labels: Any, *, weights: Any = 1, smoothing: Any = 0, ignore: Any = None
    ) -> Array:
        """`-Σ weights(u) log P(u given its parent)`, over the path from the root to each label.

        With weights of 1 it is the ordinary cross-entropy. With weights that fall with depth, it is
        the hierarchical one of Bertinetto et al. (arXiv:1912.09393).

        Args:
            logits: `(..., m)`. A logit of -inf masks its class.
            labels: `(...)` integers, where a group is a coarse label. Or `(..., m)` floats, which
                give `Σ labels[i] × the loss of class i`.
            weights: a scalar or `(n_nodes,)`, such as `0.5 ** classes.tree.depth`.
            smoothing: ε, for `(1 - ε) × loss + ε × the mean of -log P(class)` over the unmasked
                classes.
            ignore: one integer, such as -100. An example with that label has the loss 0.

        Returns:
            `(...)` losses, in float32 at least. A masked label gives inf, and a traced label out of
            range gives NaN.

        >>> classes = uj.nn.Classes(uj.Hierarchy.from_newick("((cat:1,dog:1)pet:1,oak:2)life;"))
        >>> labels = [*classes.index(["cat", "pet"]), -100]
        >>> print(np.exp(classes.cross_entropy(np.zeros((3, 3)), labels, ignore=-100)).round(3))
        [3.  1.5 1. ]
        """
        m, n_nodes = single(self._tree).n_leaves, self._tree.n_nodes
        logits, labels = arguments.logits(logits, m), arguments.as_array(labels, "labels")
        ignore = None if ignore is None else arguments.integer(ignore, "ignore")
        if not arguments.are_soft(labels, logits.shape):
            labels = arguments.labels(labels, "labels", n_nodes, ignore)
        elif ignore is not None:
            raise ValueError("ignore is for integer labels; give a padded example shares of 0")
        weights, smoothing = arguments.weights(weights, m, n_nodes), arguments.smoothing(smoothing)
        return _cross_entropy(self, weights, smoothing, ignore, labels, logits)

    def predict(self, logits: Any, *, confidence: Any = None, depth: Any = None) -> Array:
        """The likeliest class, or a safer label above it.

        Args:
            logits: `(..., m)`.
            confidence: climb from the likeliest class to the first label with at least this
                probability, and at most to the root (Goren, Galil and El-Yaniv, arXiv:2405.11533).
            depth: take the likeliest label at this depth, where a class that lies higher competes
                as itself. It excludes `confidence`.

        Returns:
            `(...)` labels.

        >>> classes = uj.nn.Classes(uj.Hierarchy.from_newick("((cat:1,dog:1)pet:1,oak:2)life;"))
        >>> logits = np.log([0.5, 0.4, 0.1])
        >>> [classes.names[classes.predict(logits, confidence=c)] for c in (0.4, 0.8, 0.95)]
        ['cat', 'pet', 'life']
        """
        logits = arguments.logits(logits, single(self._tree).n_leaves)
        if confidence is not None and depth is not None:
            raise ValueError("confidence and depth exclude each other; pass one of them")
        if confidence is not None:
            confidence = arguments.confidence(confidence, logits.shape[:-1])
        depth = None if depth is None else arguments.integer(depth, "depth", least=0)
        return _predict(self, confidence, depth, logits)

    def score(self, predicted: Any, labels: Any, *, ignore: Any = None) -> Scores:
        """Compare predictions with labels. A prediction below a coarse label counts as that label.

        Args:
            predicted, labels: integers of one shape. An axis of size 1, or a scalar, broadcasts.
            ignore: a label that marks padding.

        Returns:
            `Scores`. An ignored label, or a traced one out of range, is not correct, and its other
            scores are NaN.

        >>> classes = uj.nn.Classes(uj.Hierarchy.from_newick("((cat:1,dog:1)pet:1,oak:2)life;"))
        >>> scores = classes.score(classes.index(["cat", "pet", "dog", "oak"]), 0)
        >>> print(scores.correct, scores.recall, scores.cost)
        [ True  True False False] [1.  0.5 0.5 0. ] [0. 1. 1. 2.]
        """
        n_nodes = single(self._tree).n_nodes
        ignore = None if ignore is None else arguments.integer(ignore, "ignore")
        predicted = arguments.labels(
            arguments.as_array(predicted, "predicted"), "predicted", n_nodes
        )
        labels = arguments.labels(arguments.as_array(labels, "labels"), "labels", n_nodes, ignore)
        shapes = predicted.shape, labels.shape
        fits = predicted.ndim == labels.ndim and all(a == b or 1 in (a, b) for a, b in zip(*shapes))
        if not (fits or () in shapes):
            raise ValueError(
                f"predicted and labels must have one shape, got {shapes[0]} and {shapes[1]}"
            )
        lengths = self._labels.distance, self._labels.height
        return _score(self._tree, *lengths, ignore, predicted, labels)

    def __repr__(self) -> str:
        if not getattr(self._tree.parents, "shape", ()):  # JAX builds pytrees of placeholders.
            return "Classes(...)"
        return (
            f"Classes(n_classes={self.n_classes}, n_groups={self._tree.n_nodes - self.n_classes})"
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return _restore_classes, (PICKLE_FORMAT, self._labels.hierarchy, stored(self._tree.parents))

    def tree_flatten(self) -> tuple[tuple[Tree, Paths], Labels]:
        return (self._tree, self._paths), self._labels

    def tree_flatten_with_keys(self) -> tuple[Any, Labels]:
        return [(DictKey("tree"), self._tree), (DictKey("paths"), self._paths)], self._labels

    @classmethod
    def tree_unflatten(cls, labels: Labels, children: Any) -> "Classes":
        classes = object.__new__(cls)
        classes._labels, (classes._tree, classes._paths) = labels, children
        return classes


jax.export.register_pytree_node_serialization(
    Classes,
    serialized_name="ultrajax.Classes",
    serialize_auxdata=lambda labels: labels.digest,
    deserialize_auxdata=lambda digest: Labels(bytes(digest)),
)


def _built(hierarchy: Hierarchy) -> tuple[Labels, Tree, Paths]:
    # Not `hierarchy.tree`, whose cached buffers a donation would take from every copy.
    tree = Tree.from_parents(hierarchy._parents)
    paths = build_paths(hierarchy._parents, *hierarchy._preorder, np.asarray(tree.leaf_order))
    return Labels.of(hierarchy), tree, arrays.to_device(paths)


def _restore_classes(version: int, hierarchy: Hierarchy, parents: Any) -> Classes:
    """Pickles refer to this function by name. `parents` shows what a transform did to each leaf."""
    require_format(version)

    def like_parents(leaf: Array) -> Any:
        if not getattr(parents, "ndim", 0):  # A filter or a mask has replaced every array.
            return parents
        shape = (*parents.shape[:-1], *leaf.shape)
        return (
            np.zeros(shape, parents.dtype) if is_blank(parents) else jnp.broadcast_to(leaf, shape)
        )

    labels, *children = _built(hierarchy)
    return Classes.tree_unflatten(labels, jax.tree.map(like_parents, children))


def _by_example(function: Callable[..., Array]) -> Callable[..., Array]:
    """For a function whose last argument is the logits, with one result for each row of them."""

    @wraps(function)
    def in_working_dtype(*arguments: Any) -> Array:
        *others, logits = arguments
        logits = logits.astype(arrays.working_dtype(arrays.promoted(logits)))
        return on_mesh(function, *others, logits, out=rows_spec(logits))

    return in_working_dtype


def _is_ignored(labels: Array, ignore: Array | None) -> Array:
    return (
        jnp.zeros_like(labels, bool) if ignore is None else labels.astype(int) == ignore.astype(int)
    )


@jax.jit
@_by_example
def _cross_entropy(
    classes: Classes, weights: Array, smoothing: Any, ignore: Any, labels: Array, logits: Array
) -> Array:
    tree, weights = classes.tree._indices.branches, weights.astype(logits.dtype)
    smoothed: Any = 0
    if smoothing is not None:
        weights *= 1 - (smoothing := smoothing.astype(logits.dtype))
        smoothed = smoothing * classifier.uniform_cross_entropy(logits)
    if labels.shape == logits.shape:
        shares = labels.astype(logits.dtype)
        return classifier.soft_cross_entropy(tree, weights, shares, logits) + smoothed
    is_ignored = _is_ignored(labels, ignore)
    labels, in_range = clipped_nodes(labels, classes.tree.n_nodes)
    labels = jnp.where(in_range, labels, 0)  # Not the root, whose loss has no gradient to spoil.
    losses = classifier.cross_entropy(tree, opaque(classes._paths), weights, labels, logits)
    return nan_unless(in_range | is_ignored, jnp.where(is_ignored, 0, losses + smoothed))


@jax.jit
@_by_example
def _predict(classes: Classes, confidence: Any, depth: Any, logits: Array) -> Array:
    logits = jax.lax.stop_gradient(logits)
    if confidence is None and depth is None:
        return likeliest(logits)
    tree, depths = classes.tree._indices.branches, classes.tree.depth
    if depth is not None:
        return classifier.likeliest_at_depth(tree, depths, depth.astype(np.int32), logits)
    confidence = jnp.broadcast_to(confidence.astype(logits.dtype), logits.shape[:-1])
    return classifier.first_confident(tree, opaque(classes._paths), depths, confidence, logits)


@jax.jit
def _score(
    tree: Tree, distance: Array, height: Array, ignore: Any, predicted: Array, labels: Array
) -> Scores:
    def run(tree: Tree, lengths: tuple[Array, Array], ignore: Any, *pair: Array) -> Scores:
        pair = tuple(jnp.broadcast_arrays(*pair))
        (predicted, is_label), (labels, in_range) = (clipped_nodes(x, tree.n_nodes) for x in pair)
        counts = is_label & in_range & ~_is_ignored(pair[1], ignore)
        meeting = tree.common_ancestor(predicted, labels)
        correct, *others = classifier.scores(*lengths, predicted, labels, meeting)
        return Scores(correct & counts, *(nan_unless(counts, score) for score in others))

    spec = broadcast_spec(predicted, labels)
    return on_mesh(run, tree, (distance, height), ignore, predicted, labels, out=spec)
