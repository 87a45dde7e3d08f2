"""Name the ICD-10-CM category of a medical phrase, with and without its hierarchy.

A linear head learns the 1,918 three-character codes from the titles of the three- and
four-character ones. It is tested on their inclusion terms, which are other names for the same
conditions. The hierarchy is chapter, block and category.

This needs the `icd10` extra. The first run downloads all-MiniLM-L6-v2 (90 MB) from Hugging Face,
and keeps the features that it computes. It takes about six minutes on two cores.

With coarse labels, each class keeps one labelled title, and the others are known only by their
block. A mistake costs 1 within a block, 2 within a chapter, and 3 otherwise. These are the means
and standard deviations over three seeds, which vary the batches and the choice of fine labels,
with 12,014 titles to learn from and 6,356 terms to test on:

    Labels  Method                                   Accuracy     Mean cost
    All     Flat loss                                53.5% ± 0.1  1.069 ± 0.001
    All     Hierarchical loss, weights=0.7**depth    53.8% ± 0.2  1.049 ± 0.006
    All     That, with path-summed class weights     53.9% ± 0.1  1.035 ± 0.002
    Coarse  Flat loss, on the fine labels alone      30.5% ± 0.6  1.647 ± 0.015
    Coarse  Flat loss, with blocks as labels too     35.9% ± 1.0  1.224 ± 0.009
    Coarse  Hierarchical loss                        35.8% ± 0.7  1.222 ± 0.004
    Coarse  That, with path-summed class weights     36.5% ± 0.6  1.216 ± 0.003
"""

import argparse
import hashlib
import sys
from functools import partial
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from matplotlib.figure import Figure

import ultrajax as uj

MODEL = "Xenova/all-MiniLM-L6-v2"  # The ONNX export of sentence-transformers' model.
BATCH, PADDING = 256, -100
CONFIDENCES = np.linspace(0, 0.98, 50)


class Method(NamedTuple):
    """`decay` is the factor by which the loss's weights fall with each level."""

    decay: float = 1
    sums_paths: bool = False
    uses_blocks: bool = True


FLAT, HIERARCHICAL, SUMMED = Method(), Method(decay=0.7), Method(decay=0.7, sums_paths=True)
METHODS = {
    "all labels": {"flat": FLAT, "hierarchical": HIERARCHICAL, "path-summed": SUMMED},
    "coarse labels": {
        "flat, fine labels only": Method(uses_blocks=False),
        "flat": FLAT,
        "hierarchical": HIERARCHICAL,
        "path-summed": SUMMED,
    },
}


def read_codes(n_chapters):
    """The classes, and then the training and the test set, each as texts and labels."""
    import simple_icd_10_cm as icd

    # A block of one category has that category's code, so nodes are named by their paths.
    paths = [
        (chapter, block, code)
        for chapter in [code for code in icd.get_all_codes() if icd.is_chapter(code)][:n_chapters]
        for block in icd.get_children(chapter)
        for code in icd.get_children(block, prioritize_blocks=True)
    ]
    titles, terms = [], []
    for label, (*_, category) in enumerate(paths):
        for code in [category, *(code for code in icd.get_children(category) if len(code) == 5)]:
            titles.append((icd.get_description(code), label))
            terms += [(term, label) for term in icd.get_inclusion_term(code)]
    return uj.nn.Classes(uj.Hierarchy.from_paths(paths, lengths=1), paths), titles, terms


def embedded(texts, folder):
    """`(len(texts), 384)` unit vectors: the mean of each text's tokens."""
    key = hashlib.sha256("\n".join([MODEL, *texts]).encode()).hexdigest()[:16]
    if (kept := folder / f"icd10-{key}.npy").exists():
        return np.load(kept)

    from huggingface_hub import hf_hub_download
    from onnxruntime import InferenceSession
    from tokenizers import Padding, Tokenizer

    tokenizer = Tokenizer.from_file(hf_hub_download(MODEL, "tokenizer.json"))
    tokenizer.padding = Padding()  # To the longest text of a batch.
    encode = tokenizer.compile().encode_batch
    model = InferenceSession(hf_hub_download(MODEL, "onnx/model.onnx"))
    by_length = np.argsort([len(text) for text in texts])
    features = np.empty((len(texts), 384), "f")
    for start in range(0, len(texts), 64):
        rows = by_length[start : start + 64]
        encoded = encode([texts[row] for row in rows])
        ids = np.array([text.ids for text in encoded], np.int64)
        mask = np.array([text.attention_mask for text in encoded], np.int64)
        inputs = {"input_ids": ids, "attention_mask": mask, "token_type_ids": 0 * ids}
        features[rows] = np.sum(model.run(None, inputs)[0] * mask[..., None], axis=1)
        print(f"\rEmbedding {start + len(rows):,} of {len(texts):,} texts", end="", file=sys.stderr)
    print(file=sys.stderr)
    features /= np.linalg.norm(features, axis=1, keepdims=True)
    folder.mkdir(parents=True, exist_ok=True)
    np.save(unfinished := kept.with_suffix(".part.npy"), features)
    unfinished.replace(kept)
    return features


def coarsened(classes, labels, rng):
    """Each class keeps one example at random. The others are known only by their block."""
    order = rng.permutation(len(labels))
    fine = order[np.unique(labels[order], return_index=True)[1]]
    coarse = np.asarray(classes.tree.parents)[labels]
    coarse[fine] = labels[fine]
    return coarse


def batches(n_examples, epochs, rng):
    """`(steps, BATCH)` row numbers. Each epoch's last batch is padded with -1."""
    orders = [rng.permutation(n_examples) for _ in range(epochs)]
    return np.pad(orders, [(0, 0), (0, -n_examples % BATCH)], constant_values=-1).reshape(-1, BATCH)


@partial(jax.jit, static_argnums=0)
def train(method, classes, features, labels, rows):
    """Returns the `(384, m)` weights of the head."""
    m, optimiser = classes.n_classes, optax.adam(optax.cosine_decay_schedule(0.1, len(rows)))
    if not method.uses_blocks:
        labels = jnp.where(labels < m, labels, PADDING)

    def class_weights(V):
        return classes.tree.path_sums(V, axis=-1)[:, :m] if method.sums_paths else V

    def loss(V, features, labels):
        logits, weights = features @ class_weights(V), method.decay**classes.tree.depth
        losses = classes.cross_entropy(logits, labels, weights=weights, ignore=PADDING)
        return losses.sum() / jnp.maximum(jnp.sum(labels != PADDING), 1)

    def step(carry, rows):
        V, state = carry
        gradient = jax.grad(loss)(V, features[rows], jnp.where(rows < 0, PADDING, labels[rows]))
        updates, state = optimiser.update(gradient, state)
        return (optax.apply_updates(V, updates), state), None

    V = jnp.zeros((features.shape[1], classes.tree.n_nodes if method.sums_paths else m))
    (V, _), _ = jax.lax.scan(step, (V, optimiser.init(V)), rows)
    return class_weights(V)


@jax.jit
def evaluate(classes, logits, labels):
    """The mean scores at each confidence, and the mean depth of the predictions."""

    def at(confidence):
        predicted = classes.predict(logits, confidence=confidence)
        scores = classes.score(predicted, labels)
        return scores.correct.mean(), scores.cost.mean(), classes.tree.depth[predicted].mean()

    return jnp.stack(jax.lax.map(at, CONFIDENCES))


def compare(classes, training, test, n_seeds, epochs):
    """For each setting and method, `evaluate` for each seed."""
    (features, labels), results = training, {}
    for setting, methods in METHODS.items():
        for name, method in methods.items():
            runs = []
            for seed in range(n_seeds):
                print(f"Training: {setting}, {name}, seed {seed}", file=sys.stderr)
                rng = np.random.default_rng(seed)
                known = labels if setting == "all labels" else coarsened(classes, labels, rng)
                W = train(method, classes, features, known, batches(len(labels), epochs, rng))
                runs.append(np.asarray(evaluate(classes, test[0] @ W, test[1])))
            results[setting, name] = np.array(runs)
    return results


def plot(results):
    figure, names = Figure(figsize=(9, 3.8), layout="constrained"), [*METHODS["coarse labels"]]
    for axes, setting in zip(figure.subplots(1, 2, sharey=True), METHODS):
        for name in METHODS[setting]:
            correct, _, depth = results[setting, name].mean(axis=0)
            axes.plot(depth, correct, label=name, color=f"C{names.index(name)}")
        axes.set(title=setting.capitalize(), xlabel="Specificity: the mean depth of a prediction")
        axes.set(ylabel="Correct")
        axes.label_outer()
        axes.legend(frameon=False)
        axes.grid(alpha=0.3)
    return figure


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--chapters", type=int, help="use only the first few; by default all")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--epochs", type=int, default=20)
    parser.add_argument("--cache", type=Path, default=Path.home() / ".cache" / "ultrajax")
    parser.add_argument("--figure", type=Path, default=Path("icd10.png"))
    args = parser.parse_args(arguments)

    classes, *examples = read_codes(args.chapters)
    training, test = (
        (embedded([text for text, _ in pairs], args.cache), np.array([label for _, label in pairs]))
        for pairs in examples
    )
    print(f"{classes.n_classes:,} classes, {len(training[1]):,} titles and {len(test[1]):,} terms")
    results = compare(classes, training, test, args.seeds, args.epochs)
    print(f"{'':38} accuracy       mean cost, each ± its deviation over seeds")
    for (setting, name), runs in results.items():
        mean, spread = runs[:, :2, 0].mean(axis=0), runs[:, :2, 0].std(axis=0)
        accuracy, cost = f"{mean[0]:.1%} ± {spread[0]:.1%}", f"{mean[1]:.3f} ± {spread[1]:.3f}"
        print(f"{setting:14} {name:23} {accuracy}   {cost}")
    plot(results).savefig(args.figure, dpi=110)
    print(f"The plot is in {args.figure}")
    return results


if __name__ == "__main__":
    main()
