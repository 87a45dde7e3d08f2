"""`uj.nn.Classes` against Optax's plain cross-entropy, in float32."""

from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax

import ultrajax as uj
from benchmarks import launches
from benchmarks.inputs import DATA, taxonomy
from benchmarks.timing import check, compiled, first_call, race

N_FEATURES, PADDING = 512, -100
# The sizes of the seven categories of Cityscapes' 19 classes.
CATEGORIES = 2, 3, 3, 2, 1, 2, 6


def classes_of(name):
    """Returns the classes, and the shape of a batch."""
    if name == "pixels":
        paths = np.column_stack([np.repeat(np.arange(7), CATEGORIES), np.arange(19)])
        return uj.nn.Classes(uj.Hierarchy.from_paths(paths, lengths=1)), (2, 256, 256)
    if name == "1,000 shuffled":
        H = uj.Hierarchy.from_paths(np.arange(1000)[:, None] // [500, 100, 50, 10, 5, 1], lengths=1)
        return uj.nn.Classes(H, [H.names[i] for i in np.random.default_rng(0).permutation(1000)]), (
            256,
        )
    if name.startswith("iNaturalist"):
        H = taxonomy()
        names = [H.names[leaf] for leaf in H.tree.leaf_order.tolist()]
    else:
        names, rows = np.loadtxt(Path(DATA) / "yolo9000.tree", str, unpack=True)
        parents = [names[row] if row >= 0 else None for row in rows.astype(int)]
        H = uj.Hierarchy.from_edges(names, parents, top_length=1)
        names = np.random.default_rng(0).permutation(names)[:8152]
    return uj.nn.Classes(H, names), (64,)


def hierarchical(logits, labels, classes):
    return classes.cross_entropy(logits, labels, weights=0.8**classes.depth, ignore=PADDING).mean()


def soft(logits, shares, classes):
    return classes.cross_entropy(logits, shares, weights=0.8**classes.depth).mean()


def by_sweeps(logits, labels, classes):
    log_probs = uj.nn.log_softmax(logits, classes.tree)
    losses = uj.nn.cross_entropy(log_probs, labels, classes.tree, weights=0.8**classes.depth)
    return jnp.where(labels == PADDING, 0, losses).mean()


def plain(logits, labels, *_):
    return optax.softmax_cross_entropy_with_integer_labels(logits, jnp.maximum(labels, 0)).mean()


def calls(logits, labels, classes):
    """Each function with its arguments, as the training guide writes them."""
    shares = jax.nn.one_hot(labels, classes.n_classes)
    return {
        "plain": (jax.value_and_grad(plain), logits, labels, classes),
        "loss": (jax.value_and_grad(hierarchical), logits, labels, classes),
        "soft": (jax.value_and_grad(soft), logits, shares, classes),
        "sweeps": (jax.value_and_grad(by_sweeps), logits, labels, classes),
        "predict": (lambda z, classes: classes.predict(z), logits, classes),
        "confidence": (lambda z, classes: classes.predict(z, confidence=0.8), logits, classes),
        "rank": (lambda z, classes: classes.predict(z, depth=1), logits, classes),
        "score": (partial(uj.nn.Classes.score, ignore=PADDING), classes, logits.argmax(-1), labels),
    }


def training_step(loss):
    optimiser = optax.adam(1e-3)

    def step(W, state, features, *others):
        updates, state = optimiser.update(jax.grad(lambda W: loss(features @ W, *others))(W), state)
        return optax.apply_updates(W, updates), state

    return step, optimiser.init


def problem(name):
    (classes, batch), rng = classes_of(name), np.random.default_rng(0)
    labels = np.where(rng.random(batch) < 0.1, PADDING, rng.integers(classes.n_classes, size=batch))
    logits = jnp.asarray(rng.normal(size=(*batch, classes.n_classes)), "f")
    return logits, jnp.asarray(labels), classes


def on_this_device(name):
    logits, labels, classes = problem(name)
    first = first_call(jax.value_and_grad(hierarchical), logits, labels, classes)
    rivals = {key: compiled(*call) for key, call in calls(logits, labels, classes).items()}
    for key in "sweeps", "soft":
        jax.tree.map(check, rivals["loss"](), rivals[key]())

    rng = np.random.default_rng(1)
    features = jnp.asarray(rng.standard_normal((*labels.shape, N_FEATURES), "f"))
    W = jnp.asarray(rng.normal(size=(N_FEATURES, classes.n_classes)) / N_FEATURES**0.5, "f")
    steps = {}
    for key, loss in ("loss", hierarchical), ("plain", plain):
        step, start = training_step(loss)
        steps[f"{key} step"] = compiled(step, W, start(W), features, labels, classes)
    sizes = {"m": classes.n_classes, "rows": labels.size, "depth": int(classes.depth.max())}
    return race(rivals) | race(steps) | sizes | {"first": first}


def for_h100(name):
    result = {}
    for key, call in calls(*problem(name)).items() if launches.can_compile() else ():
        result[key], waits, _ = launches.count(launches.compile_for_h100(*call)[0].as_text())
        assert not waits
    return result
