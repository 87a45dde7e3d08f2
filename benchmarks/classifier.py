"""`uj.nn.Classes` against Optax's plain cross-entropy, in float32."""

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
    if name == "10,000 in order":
        paths = np.arange(10_000)[:, None] // [4000, 800, 200, 40, 10, 2, 1]
        return uj.nn.Classes(uj.Hierarchy.from_paths(paths, lengths=1)), (64,)
    if name.startswith("iNaturalist"):
        H = taxonomy()
        names = [H.names[leaf] for leaf in H.tree.leaf_order.tolist()]
    else:
        names, rows = np.loadtxt(Path(DATA) / "yolo9000.tree", str, unpack=True)
        parents = [names[row] if row >= 0 else None for row in rows.astype(int)]
        H = uj.Hierarchy.from_edges(names, parents, top_length=1)
        names = np.random.default_rng(0).permutation(names)[:8152]
    return uj.nn.Classes(H, names), (64,)


def hierarchical(logits, labels, classes, weights):
    return classes.cross_entropy(logits, labels, weights=weights, ignore=PADDING).mean()


def by_sweeps(logits, labels, classes, weights):
    log_probs = uj.nn.log_softmax(logits, classes.tree)
    losses = uj.nn.cross_entropy(log_probs, labels, classes.tree, weights=weights)
    return jnp.where(labels == PADDING, 0, losses).mean()


def plain(logits, labels, *_):
    return optax.softmax_cross_entropy_with_integer_labels(logits, jnp.maximum(labels, 0)).mean()


def confident(logits, classes):
    return classes.predict(logits, confidence=0.8)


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
    return logits, jnp.asarray(labels), classes, 0.8**classes.tree.depth


def on_this_device(name):
    logits, *others = problem(name)
    labels, classes, weights = others
    losses = {"loss": hierarchical, "sweeps": by_sweeps, "plain": plain}
    first = first_call(jax.value_and_grad(hierarchical), logits, *others)
    rivals = {key: compiled(jax.value_and_grad(f), logits, *others) for key, f in losses.items()}
    jax.tree.map(check, rivals["loss"](), rivals["sweeps"]())
    rivals["predict"] = compiled(confident, logits, classes)

    rng = np.random.default_rng(1)
    features = jnp.asarray(rng.standard_normal((*labels.shape, N_FEATURES), "f"))
    W = jnp.asarray(rng.normal(size=(N_FEATURES, classes.n_classes)) / N_FEATURES**0.5, "f")
    steps = {}
    for key in "loss", "plain":
        step, start = training_step(losses[key])
        steps[f"{key} step"] = compiled(step, W, start(W), features, *others)
    sizes = {"m": classes.n_classes, "rows": labels.size, "depth": int(classes.tree.depth.max())}
    return race(rivals) | race(steps) | sizes | {"first": first}


def for_h100(name):
    logits, *others = problem(name)
    calls = {
        "loss": (jax.value_and_grad(hierarchical), logits, *others),
        "sweeps": (jax.value_and_grad(by_sweeps), logits, *others),
        "plain": (jax.value_and_grad(plain), logits, *others),
        "predict": (confident, logits, others[1]),
    }
    result = {}
    for key, call in calls.items() if launches.can_compile() else ():
        program, _ = launches.compile_for_h100(*call)
        result[key], result[f"{key} waits"], _ = launches.count(program.as_text())
        result[f"{key} memory"] = program.memory_analysis().temp_size_in_bytes / logits.nbytes
    return result
