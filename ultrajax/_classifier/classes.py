"""`Classes`: train, predict and score a classifier on a hierarchy."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import DictKey

from ultrajax._arguments import arrays
from ultrajax._classifier import arguments, programs, seals
from ultrajax._classifier.labels import Labels, of_classes
from ultrajax._classifier.programs import Arrays
from ultrajax._core.operator import Ultrametric
from ultrajax._core.support.pickles import PICKLE_FORMAT, Immutable, require_format, stored
from ultrajax._core.tree import Tree, is_blank, single
from ultrajax._device.guards import nan_unless
from ultrajax._hierarchies.hierarchy import Hierarchy
from ultrajax._host.paths import Paths, build_paths
from ultrajax._host.pytrees import pytree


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
    is a label. The groups follow, from `m` on. It is a pytree of integer arrays. If those are
    not the arrays of its names, as after a restore into another template, it raises on the host
    and gives NaN inside `jit`.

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

    __slots__ = ("_is_checked", "_labels", "_paths", "_seal", "_tree")
    _labels: Labels
    _tree: Tree
    _paths: Paths
    # `None` in layout 3.
    _seal: Any
    _is_checked: bool

    def __init__(self, H: Hierarchy, names: Any = None) -> None:
        self._labels, (self._tree, self._paths, self._seal) = _built(of_classes(H, names))
        self._is_checked = True

    @property
    def n_classes(self) -> int:
        """`m`, the number of logits."""
        return self._tree.n_leaves

    @property
    def tree(self) -> Tree:
        """The `Tree` whose nodes are the labels."""
        return self._checked()._tree

    @property
    def names(self) -> list[Any]:
        """The name of each label: the classes, and then the groups."""
        return self._checked()._labels.hierarchy.names

    @property
    def lengths(self) -> np.ndarray:
        """`(n_nodes,)` in float64: the length of the edge above each label."""
        return self._checked()._labels.hierarchy.lengths

    @property
    def depth(self) -> np.ndarray:
        """`(n_nodes,)` integers on the host: the number of edges from the root to each label."""
        return self._checked()._labels.depth

    @property
    def costs(self) -> Ultrametric:
        """The `(m, m)` operator of the heights at which classes meet. Its diagonal is zero."""
        (tree, _, seal), heights = self._arrays, self._labels.hierarchy._heights
        if arrays.is_readable(self):
            with jax.ensure_compile_time_eval():  # A copy, so that it can be donated.
                return Ultrametric(jax.device_put(tree, may_alias=False), heights)
        D = Ultrametric(tree, heights)
        return D.with_f(nan_unless(seals.fits_names(seal, self._labels.digest), D.f))

    def index(self, names: Any, *, group: bool = False) -> np.ndarray:
        """Returns the label of each name, on the host.

        A name that is both a class and a group gives the class, or with `group=True` the group.

        >>> H = uj.Hierarchy.from_newick("((cat:1,dog:1)pet:1,oak:2)life;")
        >>> classes = uj.nn.Classes(H, ["pet", "cat", "oak"])
        >>> print(classes.index(["pet", "oak"]), classes.index(["pet", "oak"], group=True))
        [0 2] [4 2]
        """
        return self._checked()._labels.index(names, group)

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
            weights: a scalar or `(n_nodes,)`, such as `0.5 ** classes.depth`.
            smoothing: ε, for `(1 - ε) × loss + ε × the mean of -log P(class)` over the unmasked
                classes.
            ignore: one integer, such as -100. An example with that label, or with shares that are
                all 0, has a loss and a gradient of 0 whatever its logits.

        Returns:
            `(...)` losses, in float32 at least. A masked label gives inf, and a traced label or
            `smoothing` out of range gives NaN.

        >>> classes = uj.nn.Classes(uj.Hierarchy.from_newick("((cat:1,dog:1)pet:1,oak:2)life;"))
        >>> labels = [*classes.index(["cat", "pet"]), -100]
        >>> print(np.exp(classes.cross_entropy(np.zeros((3, 3)), labels, ignore=-100)).round(3))
        [3.  1.5 1. ]
        """
        own = self._arrays
        m, n_nodes = own.tree.n_leaves, own.tree.n_nodes
        logits, labels = arguments.logits(logits, m), arguments.as_array(labels, "labels")
        ignore = None if ignore is None else arrays.integer(ignore, "ignore")
        if not arguments.are_soft(labels, logits.shape):
            labels = arguments.labels(labels, n_nodes, ignore)
        elif ignore is not None:
            raise ValueError("ignore is for integer labels; give a padded example shares of 0")
        weights, smoothing = arguments.weights(weights, m, n_nodes), arguments.smoothing(smoothing)
        return programs.cross_entropy(self._labels, own, weights, smoothing, ignore, labels, logits)

    def predict(self, logits: Any, *, confidence: Any = None, depth: Any = None) -> Array:
        """The likeliest class, or a safer label above it.

        Args:
            logits: `(..., m)`.
            confidence: climb from the likeliest class to the first label with at least this
                probability, and at most to the root (Goren, Galil and El-Yaniv, arXiv:2405.11533).
            depth: take the likeliest label at this depth, where a class that lies higher competes
                as itself. It excludes `confidence`.

        Returns:
            `(...)` labels. A row that holds a NaN or is all -inf has no prediction, and gets
            `len(names)`, which is no label. With `confidence` or `depth`, so does a row with +inf,
            or a traced option that is out of range.

        >>> classes = uj.nn.Classes(uj.Hierarchy.from_newick("((cat:1,dog:1)pet:1,oak:2)life;"))
        >>> logits = np.log([0.5, 0.4, 0.1])
        >>> [classes.names[classes.predict(logits, confidence=c)] for c in (0.4, 0.8, 0.95)]
        ['cat', 'pet', 'life']
        """
        own, logits = self._arrays, arguments.logits(logits, self.n_classes)
        if confidence is not None and depth is not None:
            raise ValueError("confidence and depth exclude each other; pass one of them")
        if confidence is not None:
            confidence = arguments.confidence(confidence, logits.shape[:-1])
        depth = None if depth is None else arrays.integer(depth, "depth", least=0)
        if confidence is not None or depth is not None:
            arguments.warn_of_probabilities(logits)
        return programs.predict(self._labels, own, confidence, depth, logits)

    def score(self, predicted: Any, labels: Any, *, ignore: Any = None) -> Scores:
        """Compare predictions with labels. A prediction below a coarse label counts as that label.

        Args:
            predicted, labels: integers of one shape. An axis of size 1, or a scalar, broadcasts.
            ignore: a label that marks padding.

        Returns:
            `Scores`. An ignored example is not correct, and its other scores are NaN. So it is with
            a traced label or prediction out of range, where a concrete one raises.

        >>> classes = uj.nn.Classes(uj.Hierarchy.from_newick("((cat:1,dog:1)pet:1,oak:2)life;"))
        >>> scores = classes.score(classes.index(["cat", "pet", "dog", "oak"]), 0)
        >>> print(scores.correct, scores.recall, scores.cost)
        [ True  True False False] [1.  0.5 0.5 0. ] [0. 1. 1. 2.]
        """
        own, lengths = self._arrays, self.lengths
        if lengths.min() < 0:
            raise ValueError(
                f"scores measure paths by length, but the edge above "
                f"{self.names[lengths.argmin()]!r} has the length {lengths.min()}"
            )
        ignore = None if ignore is None else arrays.integer(ignore, "ignore")
        pair = arguments.pair_to_score(predicted, labels, self.n_classes, len(lengths), ignore)
        return Scores(*programs.score(self._labels, own, ignore, *pair))

    @property
    def _arrays(self) -> Arrays:
        if not seals.has_seal(self._labels.digest):
            raise ValueError("these classes have an earlier layout; call checkpoints.upgrade")
        return Arrays(single(self.tree), self._paths, self._seal)

    def _checked(self) -> "Classes":
        """Raise if the host can see that the arrays are not those of the names."""
        if self._is_checked:
            return self
        leaves = jax.tree.leaves(self)
        are_arrays = all(isinstance(x, np.ndarray | Array) and x.ndim for x in leaves)
        if leaves and are_arrays and arrays.is_readable(leaves):
            if not self._fits_names():
                raise ValueError(seals.MISMATCH)
            self._is_checked = True
        return self

    def _fits_names(self) -> bool:
        tree, paths, seal = jax.device_get((self._tree, self._paths, self._seal))
        if tree.parents.dtype == jax.dtypes.float0:
            return False
        H, own = self._labels.known, tree.parents
        if H is not None and (own.shape[-1:] != H._parents.shape or (own != H._parents).any()):
            return False
        if seal is None:
            return True
        if seal.ndim > 1:
            return bool(seals.fits_names(seal, self._labels.digest).all())
        return np.array_equal(seal, seals.seal_of(self._labels.digest, (tree, paths)))

    def __repr__(self) -> str:
        if not getattr(self._tree.parents, "shape", ()):  # JAX builds pytrees of placeholders.
            return "Classes(...)"
        n_groups = self._tree.n_nodes - self.n_classes
        return f"Classes(n_classes={self.n_classes}, n_groups={n_groups})"

    def __reduce__(self) -> tuple[Any, ...]:
        if not is_blank(parents := stored(self._tree.parents)):
            self._checked()  # Loading builds the arrays anew, which would hide a mismatch.
        return _restore_classes, (PICKLE_FORMAT, self._labels.hierarchy, parents)

    def tree_flatten(self) -> tuple[tuple[Any, ...], Labels]:
        seal = (self._seal,) if seals.has_seal(self._labels.digest) else ()
        return (self._tree, self._paths, *seal), self._labels

    def tree_flatten_with_keys(self) -> tuple[Any, Labels]:
        keys = map(DictKey, ("tree", "paths", "seal"))
        return [*zip(keys, self.tree_flatten()[0])], self._labels

    @classmethod
    def tree_unflatten(cls, labels: Labels, children: Any) -> "Classes":
        classes = object.__new__(cls)
        classes._tree, classes._paths, *seal = children
        classes._seal = seal[0] if seal else None
        classes._labels, classes._is_checked = labels, False
        return classes


jax.export.register_pytree_node_serialization(
    Classes,
    serialized_name="ultrajax.Classes",
    serialize_auxdata=lambda labels: labels.digest,
    deserialize_auxdata=lambda digest: Labels(bytes(digest)),
)


def _built(hierarchy: Hierarchy) -> tuple[Labels, Arrays]:
    tree, digest = Tree.from_parents(hierarchy._parents), seals.digest_of(hierarchy)
    paths = build_paths(hierarchy._parents, *hierarchy._preorder, jax.device_get(tree.leaf_order))
    seal = seals.seal_of(digest, (jax.device_get(tree), paths))
    return Labels(digest, hierarchy), Arrays(tree, *arrays.to_device((paths, seal)))


def _restore_classes(version: int, hierarchy: Hierarchy, parents: Any) -> Classes:
    """Pickles refer to this function by name. `parents` shows what a transform did to each leaf."""
    require_format(version)

    def like_parents(leaf: Array) -> Any:
        if not getattr(parents, "ndim", 0):  # A filter or a mask has replaced every array.
            return parents
        shape = (*parents.shape[:-1], *leaf.shape)
        if is_blank(parents):
            return np.zeros(shape, parents.dtype)
        return jnp.broadcast_to(leaf, shape)

    labels, children = _built(hierarchy)
    return Classes.tree_unflatten(labels, jax.tree.map(like_parents, children))
