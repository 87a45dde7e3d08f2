"""Reconstruct a trait at every ancestor, with intervals, and draw it on the tree.

    python examples/ancestral_states.py
    python examples/ancestral_states.py TREE CSV TRAIT [--figure ancestors.png]

The model is Brownian motion, with an unknown rate and root. Tips that have no value are
predicted too. With no files, the data are simulated.
"""

import argparse
import sys

import jax
import jax.numpy as jnp
import numpy as np
import phylogenetic_regression as tables
from matplotlib.figure import Figure

import ultrajax as uj


@jax.jit
def reconstruct(V, y):
    """The mean and the variance at every node. `y` is NaN where it was not observed."""
    observed = ~jnp.isnan(y)
    P = uj.TreeProcess.brownian(V.tree, V.branch_lengths, root=None)
    posterior = P.condition(y, where=observed)
    # The density is a constant, less half of the residual quadratic form.
    squares = 2 * (P.log_prob(0 * y, where=observed) - P.log_prob(y, where=observed))
    return posterior.mean, squares / (observed.sum() - 1) * posterior.variance


def draw(V, labels, mean, margin, trait):
    """A traitgram: the trait against the distance from the root, with a bar for each interval."""
    parents, depth, n = np.asarray(V.tree.parents), np.asarray(V.f), V.shape[0]
    edges = np.stack([parents, np.arange(len(parents))])[:, parents >= 0]
    figure = Figure(figsize=(8, 6), layout="constrained")
    axes = figure.subplots()
    axes.plot(depth[edges], mean[edges], color="0.4", linewidth=0.7)
    unknown = margin > 0
    axes.errorbar(depth[unknown], mean[unknown], margin[unknown], fmt="o", markersize=3, alpha=0.6)
    bands, tips = np.unique(np.interp(mean[:n], axes.get_ylim(), [0, 100]) // 1, return_index=True)
    for tip in tips[bands % 2 == 0]:  # As many labels as have room.
        axes.text(depth[tip], mean[tip], f" {labels[tip]}", size=7, va="center", parse_math=False)
    axes.set(xlabel="distance from the root", ylabel=f"{trait}, with 95% intervals")
    axes.spines[["top", "right"]].set_visible(False)
    return figure


def load(tree_path, csv_path, trait):
    table, separator = tables.read_table(csv_path, [trait])
    H = uj.Hierarchy.read(tree_path)
    table.index = tables.tip_labels(table, H, exclude=[trait])
    cells = tables.column(table, trait)
    y, missing = np.full(len(cells), np.nan), tables.is_missing(cells)
    y[~missing] = tables.numbers(cells[~missing], separator)
    return H.keep(table.index).covariance(), list(table.index), y


def simulate(n=30):
    V = uj.from_fiedler(np.r_[0, np.random.default_rng(0).random(n - 2)], diagonal=1.0)
    y = 3 + uj.sample_normal(jax.random.key(0), V)
    print("simulated with the root at 3, and every tenth tip missing")
    return V, [f"t{tip}" for tip in range(n)], y.at[::10].set(np.nan)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", nargs="*", metavar="TREE CSV TRAIT")
    parser.add_argument("--figure", default="ancestors.png", help="the picture to write")
    args = parser.parse_args(argv)
    if len(args.data) not in (0, 3):
        parser.error("give TREE, CSV and TRAIT, or none of them")
    with jax.enable_x64(True):
        V, labels, y = load(*args.data) if args.data else simulate()
        mean, variance = map(np.asarray, reconstruct(V, y))
    if not np.isfinite(variance).all():
        raise ValueError(
            "no reconstruction: it needs two observed tips, no negative branch, and some "
            "distance between every two tips"
        )
    margin, root = 1.96 * np.sqrt(variance), np.argmin(V.tree.parents)
    draw(V, labels, mean, margin, args.data[2] if args.data else "trait").savefig(args.figure)
    print(f"root {mean[root]:.4f} ± {margin[root]:.4f}; every node is drawn in {args.figure}")
    return V, labels, mean, variance


if __name__ == "__main__":
    try:
        main()
    except (OSError, ValueError) as error:
        sys.exit(f"error: {error}")
