"""Train a classifier of digits to make mild mistakes, with losses that know a hierarchy.

Two of them split the cross-entropy along the path to the label, and weigh the coarse steps more.
Another is the expected tree distance: with D the distances between classes, `probabilities @ D`
is the expected cost of the prediction against every class.
"""

import time
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn.datasets import load_digits

import ultrajax as uj

# Few training images, so that there are mistakes to compare.
N_TRAINING = 200
# The weight of a step falls by this factor with each level.
DECAY = 0.5

# The classes in the order of their labels, and a table of child and parent that groups them
# by shape. ImageNet's hierarchy, or a product catalogue, comes in the same form.
CLASSES = ["zero", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine"]
EDGES = [
    ("curved", "digit"),
    ("straight", "digit"),
    ("with a loop", "curved"),
    ("open", "curved"),
    *((name, "with a loop") for name in ("zero", "six", "eight", "nine")),
    *((name, "open") for name in ("two", "three", "five")),
    *((name, "straight") for name in ("one", "four", "seven")),
]


class Taxonomy(NamedTuple):
    """`nodes` has the node of each class, `weights` one per node, and `D` one row per class."""

    tree: uj.Tree
    nodes: jax.Array
    weights: jax.Array
    D: uj.Ultrametric

    @classmethod
    def of(cls, H, classes):
        depths, D = H.tree.path_sums(H.lengths), H.heights(classes)
        return cls(H.tree, jnp.asarray(H.index(classes)), DECAY ** (depths - 1), D / D.f.max())


def digits():
    return Taxonomy.of(uj.Hierarchy.from_edges(*zip(*EDGES)), CLASSES)


def cross_entropy(logits, labels, _):
    return optax.softmax_cross_entropy_with_integer_labels(logits, labels).mean()


def expected_distance(logits, labels, D):
    costs = jax.nn.softmax(logits) @ D
    return jnp.take_along_axis(costs, labels[:, None], axis=1).mean()


def along_paths(log_probs, labels, T):
    """A label is a class number, and the loss wants its node."""
    return uj.nn.cross_entropy(log_probs, T.nodes[labels], T.tree, weights=T.weights).mean()


LOSSES = {
    "cross-entropy": cross_entropy,
    "tree distance": lambda z, y, T: expected_distance(z, y, T.D),
    "both": lambda z, y, T: cross_entropy(z, y, T) + 3 * expected_distance(z, y, T.D),
    "hierarchical": lambda z, y, T: along_paths(uj.nn.log_softmax(z, T.tree, at=T.nodes), y, T),
    "conditional": lambda z, y, T: along_paths(uj.nn.conditional_log_softmax(z, T.tree), y, T),
}


def n_logits(name, T):
    return T.tree.n_nodes if name == "conditional" else len(T.nodes)


@partial(jax.jit, static_argnums=0)
def train_and_predict(name, T, images, labels, unseen):
    """Softmax regression."""
    optimiser = optax.adamw(0.03, weight_decay=0.05)

    def step(_, carry):
        W, state = carry
        gradient = jax.grad(lambda W: LOSSES[name](images @ W, labels, T))(W)
        updates, state = optimiser.update(gradient, state, W)
        return optax.apply_updates(W, updates), state

    W = jnp.zeros((images.shape[1], n_logits(name, T)))
    scores = unseen @ jax.lax.fori_loop(0, 300, step, (W, optimiser.init(W)))[0]
    if name == "conditional":
        scores = uj.nn.conditional_log_softmax(scores, T.tree)[:, T.nodes]
    return jnp.argmax(scores, axis=1)


def compare(n_splits=20):
    """For each loss and split: the error rate, and the mean tree distance of a mistake."""
    images, labels = load_digits(return_X_y=True)
    images = np.column_stack([images / 16, np.ones(len(images))])
    T, results = digits(), {name: [] for name in LOSSES}
    for seed in range(n_splits):
        seen, unseen = np.split(np.random.default_rng(seed).permutation(len(labels)), [N_TRAINING])
        for name in LOSSES:
            predicted = train_and_predict(name, T, images[seen], labels[seen], images[unseen])
            costs = np.asarray(T.D[predicted, labels[unseen]])
            results[name].append((np.mean(costs > 0), costs[costs > 0].mean()))
    return {name: np.array(values) for name, values in results.items()}


def time_losses(n_classes=100_000, batch=32):
    """Median seconds for a loss and its gradient, in groups of twenty. A dense D takes 40 GB."""
    rng, classes = np.random.default_rng(0), np.arange(n_classes)
    paths = np.column_stack([classes // 20**level for level in (3, 2, 1, 0)])
    T = Taxonomy.of(uj.Hierarchy.from_paths(paths, lengths=1), paths)
    labels, calls = jnp.asarray(rng.integers(n_classes, size=batch)), {}
    for name, loss in LOSSES.items():
        logits = jnp.asarray(rng.normal(size=(batch, n_logits(name, T))), T.D.dtype)
        calls[name] = partial(jax.jit(jax.value_and_grad(loss)), logits, labels, T)
    times = {name: [] for name in calls}
    for _ in range(10):
        for name, call in calls.items():
            began = time.perf_counter()
            jax.block_until_ready(call())
            times[name].append(time.perf_counter() - began)
    return {name: np.median(values[1:]) for name, values in times.items()}


def main():
    results, times = compare(), time_losses()
    print("loss           errors        severity        32 rows of 100,000 classes")
    for name, values in results.items():
        mean, error = values.mean(axis=0), values.std(axis=0, ddof=1) / np.sqrt(len(values))
        print(
            f"{name:<14} {mean[0]:5.1%} ± {error[0]:.1%}  {mean[1]:.3f} ± {error[1]:.3f}   "
            f"{times[name] * 1e3:.0f} ms"
        )
    return results


if __name__ == "__main__":
    main()
