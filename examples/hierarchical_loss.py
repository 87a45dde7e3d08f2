"""Train a classifier of digits to make mild mistakes, with the expected tree distance as a loss.

With D the distances in a hierarchy of the classes, `probabilities @ D` is the expected cost
of the prediction against every class: one batched product in each step.
"""

import time

import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn.datasets import load_digits

import ultrajax as uj

# Few training images, so that there are mistakes to compare.
N_TRAINING = 200
WEIGHTS = {"cross-entropy": (1.0, 0.0), "tree distance": (0.0, 1.0), "both": (1.0, 3.0)}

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


def class_distances():
    """The height at which two classes meet, as a share of the root's."""
    D = uj.Hierarchy.from_edges(*zip(*EDGES)).heights(CLASSES)
    return D / D.f.max()


def cross_entropy(logits, labels):
    return optax.softmax_cross_entropy_with_integer_labels(logits, labels).mean()


def expected_distance(logits, labels, D):
    costs = jax.nn.softmax(logits) @ D
    return jnp.take_along_axis(costs, labels[:, None], axis=1).mean()


@jax.jit
def train(D, images, labels, weights):
    """Softmax regression. `weights` mixes the two losses."""
    optimiser = optax.adamw(0.03, weight_decay=0.05)

    def loss(W):
        logits = images @ W
        losses = cross_entropy(logits, labels), expected_distance(logits, labels, D)
        return jnp.dot(weights, jnp.stack(losses))

    def step(_, carry):
        W, state = carry
        updates, state = optimiser.update(jax.grad(loss)(W), state, W)
        return optax.apply_updates(W, updates), state

    W = jnp.zeros((images.shape[1], D.shape[0]))
    return jax.lax.fori_loop(0, 300, step, (W, optimiser.init(W)))[0]


def compare(n_splits=20):
    """For each loss and split: the error rate, and the mean tree distance of a mistake."""
    images, labels = load_digits(return_X_y=True)
    images = np.column_stack([images / 16, np.ones(len(images))])
    D, results = class_distances(), {name: [] for name in WEIGHTS}
    for seed in range(n_splits):
        seen, unseen = np.split(np.random.default_rng(seed).permutation(len(labels)), [N_TRAINING])
        for name, weights in WEIGHTS.items():
            W = np.asarray(train(D, images[seen], labels[seen], np.array(weights)))
            costs = np.asarray(D[np.argmax(images[unseen] @ W, axis=1), labels[unseen]])
            results[name].append((np.mean(costs > 0), costs[costs > 0].mean()))
    return {name: np.array(values) for name, values in results.items()}


def time_losses(n_classes=100_000, batch=32):
    """Median seconds for a loss and its gradient. A dense D would take 40 GB."""
    rng = np.random.default_rng(0)
    D = 1 - uj.from_fiedler(rng.random(n_classes - 1), diagonal=1.0)
    logits = jnp.asarray(rng.normal(size=(batch, n_classes)), D.dtype)
    labels = jnp.asarray(rng.integers(n_classes, size=batch))
    calls = {
        "cross-entropy": (jax.jit(jax.value_and_grad(cross_entropy)), logits, labels),
        "tree distance": (jax.jit(jax.value_and_grad(expected_distance)), logits, labels, D),
    }
    times = {name: [] for name in calls}
    for _ in range(15):
        for name, (function, *arguments) in calls.items():
            began = time.perf_counter()
            jax.block_until_ready(function(*arguments))
            times[name].append(time.perf_counter() - began)
    return {name: np.median(values[1:]) for name, values in times.items()}


def main():
    results = compare()
    print("loss           errors         severity of a mistake   (± standard error over splits)")
    for name, values in results.items():
        mean, error = values.mean(axis=0), values.std(axis=0, ddof=1) / np.sqrt(len(values))
        print(f"{name:<14} {mean[0]:.1%} ± {error[0]:.1%}    {mean[1]:.3f} ± {error[1]:.3f}")
    for name, seconds in time_losses().items():
        print(f"{name} and its gradient, 32 rows of 100,000 classes: {seconds * 1e3:.0f} ms")
    return results


if __name__ == "__main__":
    main()
