"""Train an encoder so that single linkage of its embedding finds the digits.

Each step builds its batch's tree on the device, and the loss reads all n² minimax distances in
two products. The rival is the same loss on plain distances.

On held-out digits, cut at 30 clusters, the adjusted Rand index is 0.00 before training and 0.94
after it. The rival gives 0.91, and wins on one seed. These are means over three seeds.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from matplotlib.figure import Figure
from scipy.cluster.hierarchy import dendrogram
from sklearn.datasets import load_digits
from sklearn.decomposition import PCA
from sklearn.metrics import adjusted_rand_score
from sklearn.model_selection import train_test_split

import ultrajax as uj

WIDTHS, BATCH, STEPS, CLUSTERS = (64, 128, 16), 128, 1500, 30
OPTIMISER = optax.adam(3e-3)


def encode(layers, images):
    return jax.nn.gelu(images @ layers[0]) @ layers[1]


def pull(distances):
    return distances**2


def push(distances):
    return jax.nn.relu(1 - distances) ** 2


def minimax_loss(points, one_hot):
    """Pull the pairs of one digit together, and push all others a distance of 1 apart."""
    D = uj.from_points(points)
    together = jnp.sum(one_hot * (D.with_f(pull(D.f)) @ one_hot))
    apart = jnp.sum((1 - one_hot) * (D.with_f(push(D.f)) @ one_hot))
    return (together + apart) / len(points) ** 2


def plain_loss(points, one_hot):
    D = optax.safe_norm(points[:, None] - points, 0.0, axis=-1)
    return jnp.mean(jnp.where(one_hot @ one_hot.T > 0, pull(D), push(D)))


@jax.jit(static_argnums=0)
def train(loss, layers, images, labels, batches):
    def of_batch(layers, rows):
        return loss(encode(layers, images[rows]), jax.nn.one_hot(labels[rows], 10))

    def step(carry, rows):
        layers, state = carry
        updates, state = OPTIMISER.update(jax.grad(of_batch)(layers, rows), state)
        return (optax.apply_updates(layers, updates), state), None

    return jax.lax.scan(step, (layers, OPTIMISER.init(layers)), batches)[0][0]


def one_run(seed):
    """The held-out labels, and their three embeddings."""
    images, labels = load_digits(return_X_y=True)
    images, held_out, labels, truth = train_test_split(
        images / 16, labels, test_size=0.3, random_state=seed, stratify=labels
    )
    rng = np.random.default_rng(seed)
    start = [rng.normal(size=shape) / shape[0] ** 0.5 for shape in zip(WIDTHS, WIDTHS[1:])]
    batches = np.array([rng.choice(len(labels), BATCH, replace=False) for _ in range(STEPS)])
    encoders = {
        "before training": start,
        "minimax distances": train(minimax_loss, start, images, labels, batches),
        "plain distances": train(plain_loss, start, images, labels, batches),
    }
    return truth, {name: encode(layers, held_out) for name, layers in encoders.items()}


def draw(path, points, truth):
    figure = Figure(figsize=(10, 3.8), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=[2, 3])
    left.scatter(*PCA(2).fit_transform(points).T, c=truth, cmap="tab10", s=8)
    left.set(title="Held-out digits, in two principal axes", xticks=[], yticks=[])
    Z = uj.to_linkage(uj.from_points(points))
    order = dendrogram(Z, ax=right, no_labels=True, link_color_func=lambda _: "grey")["leaves"]
    below = np.full(len(order), -0.03 * Z[-1, 2])
    right.scatter(5 + 10 * np.arange(len(order)), below, c=truth[order], cmap="tab10", marker="|")
    right.axhline(Z[-CLUSTERS, 2], color="black", linestyle=":")
    right.set(title=f"Their single linkage, cut at {CLUSTERS} clusters", ylim=(2 * below[0], None))
    figure.savefig(path, dpi=100)


def main(path="learn_single_linkage.png", seeds=(0, 1, 2)):
    scores = {}
    for seed in seeds:
        truth, embeddings = one_run(seed)
        for name, points in embeddings.items():
            clusters = uj.cut(uj.from_points(points), n_clusters=CLUSTERS)
            scores.setdefault(name, []).append(adjusted_rand_score(truth, clusters))
    print(f"Adjusted Rand index on held-out digits, at {CLUSTERS} clusters, for each seed:")
    for name, values in scores.items():
        print(f"{name:>18}: {np.round(values, 2)}, mean {np.mean(values):.2f}")
    draw(path, embeddings["minimax distances"], truth)
    return {name: np.mean(values) for name, values in scores.items()}


if __name__ == "__main__":
    main()
