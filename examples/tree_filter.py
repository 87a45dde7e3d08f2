"""Smooth a noisy picture along its minimum spanning tree, and learn the filter's width.

The tree seldom crosses a boundary, so the filter averages within regions and keeps their edges.
The width is fitted on one drawn picture, and tried on another.
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
import optax
from matplotlib.figure import Figure
from scipy.ndimage import gaussian_filter

import ultrajax as uj

SIDE, NOISE = 128, 0.15


def draw_picture(seed):
    """Coloured discs, clean and noisy, each `(SIDE², 3)`."""
    rng, pixels = np.random.default_rng(seed), np.indices((SIDE, SIDE)).reshape(2, -1).T / SIDE
    clean = np.full((len(pixels), 3), 0.5)
    for radius in np.linspace(0.35, 0.06, 14):
        clean[np.linalg.norm(pixels - rng.random(2), axis=1) < radius] = rng.random(3)
    return clean, clean + NOISE * rng.normal(size=clean.shape)


def blurred(picture, width):
    return gaussian_filter(picture.reshape(SIDE, SIDE, 3), (width, width, 0)).reshape(-1, 3)


def spanning_tree(noisy):
    """Its edges, and the colour differences along them in a slightly blurred copy."""
    grid, guide = np.arange(SIDE**2).reshape(SIDE, SIDE), blurred(noisy, 1)
    pairs = np.concatenate([np.stack([g[1:], g[:-1]], -1).reshape(-1, 2) for g in (grid, grid.T)])
    differences = np.linalg.norm(guide[pairs[:, 0]] - guide[pairs[:, 1]], axis=1)
    _, chosen = uj.from_graph((pairs, differences), return_edges=True)
    return pairs[chosen], differences[chosen]


def smoothed(log_width, noisy, edges, differences):
    """A weighted mean. A channel of ones collects the weights' sum."""
    channels = jnp.column_stack([noisy, jnp.ones(len(noisy))])
    sums = uj.nn.tree_filter(channels, edges, jnp.exp(-differences / jnp.exp(log_width)))
    return sums[:, :3] / sums[:, 3:]


def fit(clean, noisy):
    tree, optimiser = spanning_tree(noisy), optax.adam(0.1)

    @jax.jit
    def step(log_width, state):
        slope = jax.grad(lambda w: jnp.mean((smoothed(w, noisy, *tree) - clean) ** 2))(log_width)
        update, state = optimiser.update(slope, state)
        return log_width + update, state

    log_width = jnp.log(jnp.array(0.02))
    state = optimiser.init(log_width)
    for _ in range(100):
        log_width, state = step(log_width, state)
    return log_width


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--figure", default="tree_filter.png")
    path, (clean, noisy) = parser.parse_args(arguments).figure, draw_picture(1)
    log_width = fit(*draw_picture(0))
    blurs = [blurred(noisy, width) for width in np.arange(0.5, 4, 0.25)]
    pictures = {
        "noisy": noisy,
        "best Gaussian blur": min(blurs, key=lambda blur: np.mean((blur - clean) ** 2)),
        "tree filter": np.asarray(smoothed(log_width, noisy, *spanning_tree(noisy))),
    }
    errors = {name: np.sqrt(np.mean((picture - clean) ** 2)) for name, picture in pictures.items()}

    figure = Figure(figsize=(11, 3), layout="constrained")
    for axes, (name, picture) in zip(figure.subplots(1, 4), ({"clean": clean} | pictures).items()):
        axes.imshow(picture.reshape(SIDE, SIDE, 3).clip(0, 1))
        axes.set_title(f"{name}: error {errors[name]:.3f}" if name in errors else name, fontsize=10)
        axes.set_axis_off()
    figure.savefig(path, dpi=90)
    print(f"The learnt width is {np.exp(log_width):.3f}. The pictures are in {path}")
    return errors


if __name__ == "__main__":
    main()
