"""`uj.nn.Classes`, against dense masks in float64 and against Optax."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import reference as ref
from jax.sharding import PartitionSpec as P
from reference import assert_close

import ultrajax as uj
from ultrajax._device.classifier import intervals

B, PADDING = 12, -100


class Case(SimpleNamespace):
    __hash__, __eq__ = object.__hash__, object.__eq__  # So that `jit` takes it as static.


def table_of(kind, rng):
    """A hierarchy and its classes."""
    if kind == "few":
        parents = np.array([7, 7, 7, 8, 8, 9, 11, 10, 10, 11, 11, -1])
    elif kind == "deep":
        parents = ref.make_parents("chain", 40)
    else:  # One-child nodes and ties, and over 10 forks on a path.
        parents = ref.make_parents("mixed", 330)
    H = uj.Hierarchy.from_parents(parents, rng.choice([0, 1, 1, 2.5], len(parents)))
    if kind == "in order":
        return H, [H.names[leaf] for leaf in H.tree.leaf_order.tolist()[:317]]
    return H, rng.permutation(len(parents))[: len(parents) * 4 // 5].tolist()


@pytest.fixture(scope="module", params=["few", "in order", "shuffled", "deep"])
def case(request):
    """`above[u, a]` says whether the label a is u or above it."""
    H, names = table_of(request.param, np.random.default_rng(0))
    classes = uj.nn.Classes(H, names)
    parents = np.asarray(classes.tree.parents)
    above = np.eye(len(parents), dtype=bool)
    for label in range(len(parents)):
        node = label
        while (node := parents[node]) >= 0:
            above[label, node] = True
    m, n_nodes = len(names), len(parents)
    return Case(
        kind=request.param,
        H=H,
        names=names,
        classes=classes,
        parents=parents,
        above=above,
        m=m,
        n_nodes=n_nodes,
    )


def draw(case, rng, dtype="f"):
    labels = np.r_[rng.integers(case.m, size=B // 2), rng.integers(case.m, case.n_nodes, B // 2)]
    labels[-2:] = case.parents.argmin(), PADDING
    weights = rng.uniform(0.1, 2, case.n_nodes).astype(dtype)
    return weights, labels, rng.normal(size=(B, case.m)).astype(dtype)


def dense_log_probs(case, logits):
    masked = jnp.where(case.above[None, : case.m], logits.astype(float)[:, :, None], -1e300)
    sums = jax.nn.logsumexp(masked, axis=1)
    return sums - sums[:, case.parents.argmin(), None]


def dense_losses(case, weights, logits):
    """`(B, n_nodes)`: the loss of every label. It needs x64."""
    log_probs = dense_log_probs(case, logits)
    steps = (log_probs[:, case.parents] - log_probs) * jnp.where(case.parents < 0, 0, weights)
    return steps @ case.above.T.astype(float)


def dense_loss(case, weights, labels, logits):
    losses = dense_losses(case, weights, logits)[np.arange(B), jnp.maximum(labels, 0)]
    return jnp.where(labels == PADDING, 0, losses)


def dense_gradient(case, weights, labels, logits):
    return jax.grad(lambda z: dense_loss(case, weights, labels, z).sum())(logits.astype(float))


@pytest.fixture
def exactly(standard_promotion):
    def call(function, case, *args):
        with jax.enable_x64(True):
            return np.asarray(jax.jit(function, static_argnums=0)(case, *args))

    return call


def loss(classes, weights, labels, logits):
    return classes.cross_entropy(logits, labels, weights=weights, ignore=PADDING)


@jax.jit
def with_gradient(classes, weights, labels, logits):
    losses, pull_back = jax.vjp(lambda z: loss(classes, weights, labels, z), logits)
    return losses, *pull_back(jnp.ones_like(losses))


def test_the_cases_take_every_route(case):
    paths = case.classes._paths
    assert (paths.steps is None) == (case.kind == "deep")
    assert (paths.order is None) == (case.kind == "in order")
    if paths.steps is not None:
        by_masks = intervals._masks_pay(len(paths.steps) - 1, case.m, paths.order is not None)
        assert by_masks == (case.kind == "few")


def test_the_tree_is_what_joins_the_classes(case):
    H, classes = case.H, case.classes
    parent_of = dict(
        zip(H.names, [H.names[p] if p >= 0 else None for p in H.tree.parents.tolist()])
    )
    groups = set()
    for name in case.names:
        while (name := parent_of[name]) is not None:
            groups.add(name)
    assert classes.n_classes == case.m and classes.names[: case.m] == case.names
    assert sorted(classes.names[case.m :]) == sorted(groups)
    for label, (name, parent) in enumerate(zip(classes.names, case.parents)):
        is_both = label < case.m and name in groups
        assert (classes.names[parent] if parent >= 0 else None) == (
            name if is_both else parent_of[name]
        )
        assert classes.lengths[label] == (0 if is_both else H.lengths[H.index([name])[0]])
    assert type(classes.depth) is np.ndarray
    np.testing.assert_array_equal(classes.depth, case.above.sum(axis=1) - 1)
    assert classes.index(case.names).tolist() == [*range(case.m)]
    assert classes.index(classes.names[case.m :], group=True).tolist() == [
        *range(case.m, case.n_nodes)
    ]


@pytest.mark.optimised
@pytest.mark.sampled(form="walk")
def test_values_and_gradients(case, form, exactly, rng):
    weights, labels, logits = draw(case, rng)
    # The last has the label's whole clade far below the maximum, and no weight on the edge to it.
    is_above_all = case.above[: case.m].all(axis=0)
    top_edges = is_above_all[case.parents] & ~is_above_all
    in_clade = (case.above[labels % case.n_nodes] & top_edges[None]) @ case.above[: case.m].T
    for w, z in [
        (weights, logits),
        (weights[0], logits),
        (weights, np.clip(1e4 * logits, -1e4, 1e4)),
        (
            weights * (~top_edges | (case.kind == "deep")),
            logits + np.where(in_clade, -1e4, 1e4).astype("f"),
        ),
    ]:
        actual = with_gradient(case.classes, w, labels, z)
        assert actual[0].dtype == np.float32
        assert_close(actual[0], exactly(dense_loss, case, w, labels, z), 50)
        slope = exactly(dense_gradient, case, w, labels, z)
        # The sweeps keep a log-probability of -2e4 as one number.
        assert_close(actual[1], slope, 2e4 if case.kind == "deep" and z.max() > 99 else 50)


@pytest.mark.sampled(form="levels")
def test_masked_classes_and_rows(case, form, exactly, rng):
    weights, labels, logits = draw(case, rng)
    logits[rng.random(logits.shape) < 0.5] = logits[-1] = logits[0] = -np.inf
    is_masked = ~(case.above[: case.m].T[labels % case.n_nodes] & (logits > -np.inf)).any(axis=1)
    is_masked[-1] = False
    finite = np.maximum(logits, -300)
    for w in weights, weights[0]:
        losses, gradient = with_gradient(case.classes, w, labels, logits)
        expected = exactly(dense_loss, case, w, labels, finite)
        np.testing.assert_allclose(losses, np.where(is_masked, np.inf, expected), 2e-5, 1e-6)
        slope = exactly(dense_gradient, case, w, labels, finite)
        assert_close(gradient[~is_masked], slope[~is_masked])
        assert np.isfinite(gradient).all() and not gradient[logits == -np.inf].any()


@pytest.mark.sampled(case="shuffled")
def test_soft_labels_and_smoothing(case, exactly, rng):
    weights, labels, logits = draw(case, rng)
    is_masked = rng.random(logits.shape) < 0.3
    is_masked[np.arange(B), [case.above[:, label].argmax() for label in labels % case.n_nodes]] = (
        False
    )
    shares = (rng.random(logits.shape) * ~is_masked).astype("f")
    masked, finite = (np.where(is_masked, value, logits) for value in (-np.inf, -300))
    surprises = -exactly(dense_log_probs, case, finite)[:, : case.m]
    uniform = np.mean(surprises, axis=1, where=~is_masked)
    run = jax.jit(uj.nn.Classes.cross_entropy)
    for w in weights, weights[0]:
        soft = np.sum(exactly(dense_losses, case, w, finite)[:, : case.m] * shares, axis=1)
        assert_close(
            run(case.classes, masked, shares, weights=w, smoothing=0.2), 0.8 * soft + 0.2 * uniform
        )
    hard = 0.8 * exactly(dense_loss, case, weights, labels, finite) + 0.2 * uniform * (labels >= 0)
    assert_close(
        run(case.classes, masked, labels, weights=weights, smoothing=0.2, ignore=PADDING), hard
    )
    assert (
        run(case.classes, masked, is_masked.astype("f") + shares, weights=weights, smoothing=0.2)
        == np.inf
    ).tolist() == is_masked.any(axis=1).tolist()


@pytest.mark.exhaustive
def test_second_derivatives_in_logits_shares_and_weights(case, form, x64, standard_promotion, rng):
    weights, labels, logits = draw(case, rng, float)
    values = weights, rng.random(logits.shape), logits
    direction = jax.tree.map(lambda x: rng.normal(size=x.shape), values)

    def ours(w, shares, z):
        soft = case.classes.cross_entropy(z, shares, weights=w)
        return loss(case.classes, w, labels, z) * soft * loss(case.classes, w[0], labels, z)

    def dense(w, shares, z):
        soft = jnp.sum(dense_losses(case, w, z)[:, : case.m] * shares, axis=1)
        return dense_loss(case, w, labels, z) * soft * dense_loss(case, w[0], labels, z)

    def derivatives(function):
        slope = jax.value_and_grad(lambda values: function(*values).sum())
        return jax.jit(lambda values: jax.jvp(slope, [values], [direction]))(values)

    jax.tree.map(lambda a, b: assert_close(a, b, 1e4), derivatives(ours), derivatives(dense))
    values = *values[:2], np.where(logits < 0, -np.inf, logits)
    curvature = jax.grad(
        lambda z: jnp.sum(jax.grad(lambda z: loss(case.classes, weights, labels, z).sum())(z) ** 2)
    )
    assert np.isfinite(jax.jit(curvature)(values[2])).all()


@pytest.mark.sampled(case="few")
def test_unit_weights_give_optaxs_losses(case, standard_promotion, rng):
    classes, logits = case.classes, rng.normal(size=(2, 3, 2, case.m)).astype("f")
    labels = rng.integers(case.m, size=(2, 3, 2))
    expected = optax.softmax_cross_entropy_with_integer_labels(logits, labels)
    for weights in 1, np.ones(case.n_nodes):
        assert_close(classes.cross_entropy(logits, labels, weights=weights), expected)
    one_hot = jax.nn.one_hot(labels, case.m)
    smoothed = optax.softmax_cross_entropy(logits, optax.smooth_labels(one_hot, 0.1))
    for given in labels, one_hot:
        assert_close(classes.cross_entropy(logits, given, smoothing=0.1), smoothed)


@pytest.mark.parametrize("half", [jnp.bfloat16, jnp.float16])
def test_half_precision_logits_and_narrow_labels(half):
    classes = uj.nn.Classes(uj.Hierarchy.from_parents([-1, 0, 0, 1, 1]))
    logits, labels = np.array([[6e4, -6e4, 0]] * 2).astype(half), np.array([1, 255], np.uint8)
    for run in classes.cross_entropy, jax.jit(classes.cross_entropy):
        losses = run(logits, labels, ignore=255)
        assert losses.dtype == np.float32 and losses.tolist() == [2 * float(logits[0, 0]), 0]


def test_a_traced_label_out_of_range_and_a_nan(case, rng):
    weights, labels, logits = draw(case, rng)
    labels[:2], logits[2, -1] = (-1, case.n_nodes), np.nan
    for w in weights, weights[0]:
        losses, gradient = with_gradient(case.classes, w, labels, logits)
        assert (
            np.isnan(losses).tolist()
            == np.isnan(gradient).any(1).tolist()
            == [True] * 3 + [False] * (B - 3)
        )


def test_predictions(case, form, exactly, rng):
    logits = (3 * rng.normal(size=(B, case.m))).astype("f")
    logits[0], logits[1, rng.random(case.m) < 0.7] = logits[0].clip(max=0), -np.inf
    chances = np.exp(exactly(dense_log_probs, case, np.maximum(logits, -300)))
    best, depth = logits.argmax(axis=1), case.above.sum(axis=1) - 1
    predict = jax.jit(uj.nn.Classes.predict)
    np.testing.assert_array_equal(predict(case.classes, logits), best)
    for confidence in 0.0, 0.2, 0.55, 0.9, 0.999:
        qualifies = case.above[best] & (chances >= confidence) | (depth == 0)
        expected = np.where(qualifies, depth, -1).argmax(axis=1)
        np.testing.assert_array_equal(
            predict(case.classes, logits, confidence=confidence), expected
        )
    for wanted in 0, 1, 2, 5, 99:
        competes = (depth == wanted) | (depth < wanted) & (np.arange(case.n_nodes) < case.m)
        expected = np.where(competes, chances, -1).argmax(axis=1)
        np.testing.assert_array_equal(predict(case.classes, logits, depth=wanted)[1:], expected[1:])
    all_masked = np.full_like(logits, -np.inf)
    assert (predict(case.classes, all_masked, confidence=0.5) == case.n_nodes).all()


@pytest.mark.optimised
@pytest.mark.parametrize("rows", [3, 4000])
@pytest.mark.sampled(rows=3, case="in order")
def test_a_row_with_a_nan_has_no_prediction(case, rows, rng):
    """In a large batch, a CPU's maximum can drop a NaN."""
    logits = rng.normal(size=(rows, case.m)).astype("f")
    logits[np.arange(2, rows), rng.integers(case.m, size=rows - 2)] = np.nan
    logits[1, 2] = np.inf
    for how in {}, {"confidence": 0.5}, {"depth": 1}:
        predicted = case.classes.predict(logits, **how)
        assert predicted[0] < case.n_nodes and (predicted[2:] == case.n_nodes).all()
        assert predicted[1] == (case.n_nodes if how else 2)
    labels = np.r_[0, np.full(rows - 1, PADDING)]
    assert np.isnan(case.classes.score(predicted, labels, ignore=PADDING).cost[1:]).all()
    with pytest.raises(ValueError, match=r"predicted\[1\].*no prediction.*NaN"):
        case.classes.score(predicted, 0 * labels, ignore=PADDING)
    scores = jax.jit(case.classes.score)(predicted, 0 * labels)
    assert not scores.correct[1:].any() and np.isnan(scores.recall[1:]).all()


@pytest.mark.optimised
@pytest.mark.sampled(case="few")
def test_padding_is_inert_whatever_its_logits(case, rng):
    weights, labels, logits = draw(case, rng)
    labels[3:], shares = PADDING, np.eye(B, case.m, dtype="f") * (np.arange(B) < 3)[:, None]
    logits[3], logits[4, 0], logits[5], logits[6, 0], logits[7] = (
        np.nan,
        np.nan,
        np.inf,
        np.inf,
        -np.inf,
    )

    @jax.jit
    def run(labels, logits):
        def total(weights, smoothing, logits):
            options = {"weights": weights, "smoothing": smoothing}
            ignore = PADDING if labels.ndim == 1 else None
            losses = case.classes.cross_entropy(logits, labels, ignore=ignore, **options)
            return losses.sum(), losses

        return jax.grad(total, (0, 1, 2), has_aux=True)(weights, np.float32(0.1), logits)

    for given in labels, shares:
        (*shared, in_logits), losses = run(given, logits)
        (*expected, in_real_logits), real = run(given[:3], logits[:3])
        assert not losses[3:].any() and not in_logits[3:].any()
        for pair in zip([*shared, in_logits[:3], losses[:3]], [*expected, in_real_logits, real]):
            assert_close(*pair)


def test_traced_options():
    classes, least = uj.nn.Classes(uj.Hierarchy.from_parents([-1, 0, 0, 0, 0])), np.finfo("f").min
    loss = jax.jit(lambda z, smoothing: classes.cross_entropy(z, 0, smoothing=smoothing))
    assert_close(loss(np.array([0, 0, least, least], "f"), 0.0), np.log(2))
    assert loss(np.array([-least, 0, least, least], "f"), 0.0) == 0
    z, predict = np.zeros(4, "f"), jax.jit(classes.predict)
    for bad in 2.0, -0.1, np.nan:
        assert np.isnan(loss(z, bad)) and predict(z, confidence=bad) == len(classes.names)
    assert predict(z, depth=-1) == len(classes.names)


def test_likely_mistakes_warn():
    classes = uj.nn.Classes(uj.Hierarchy.from_newick("((cat:1,dog:1)pet:1,oak:2)life;"))
    with pytest.warns(UserWarning, match="one-hot.*argmax"):
        classes.score(np.eye(3, dtype=int), np.eye(3, dtype=int)[::-1])
    for how in {"confidence": 0.8}, {"depth": 1}:
        with pytest.warns(UserWarning, match=r"np\.log\(probabilities\)"):
            classes.predict([[0.97, 0.02, 0.01]], **how)
    assert classes.predict([0.97, 0.02, 0.01]) == 0
    assert classes.score([[0, 1, 1], [0, 0, 1]], [[0, 1, 2]]).correct.sum() == 3


def test_the_same_classes_score_with_x64_on_and_then_off():
    classes = uj.nn.Classes(uj.Hierarchy.from_newick("((cat:1,dog:1)pet:1,oak:2)life;"))
    for is_on in True, False, True:
        with jax.enable_x64(is_on):
            assert_close(jax.jit(lambda x: classes.score(x, 1).recall)(0), 0.5)


@pytest.mark.optimised
def test_a_probability_that_equals_the_confidence_reaches_it():
    classes = uj.nn.Classes(uj.Hierarchy.from_paths(np.arange(30)[:, None] // [9, 3, 1], lengths=1))
    predict = jax.jit(lambda z, c: classes.predict(0.37 * z + 1e3, confidence=c))
    names = [classes.names[predict(np.ones(30), k / 30)] for k in (1, 3, 9, 30)]
    assert names == [(0, 0, 0), (0, 0), (0,), None]


def test_scores_and_costs(case):
    above, nodes = case.above, np.arange(case.n_nodes)
    v, depth = above @ case.classes.lengths, above.sum(axis=1)
    height = np.where(above[: case.m], v[: case.m, None], -1).max(axis=0) - v
    meeting = np.array([np.where(row & above, depth, 0).argmax(axis=1) for row in above])
    predicted, labels = np.where(above, nodes, nodes[:, None]), np.broadcast_to(nodes, above.shape)
    with np.errstate(invalid="ignore"):
        shares = [np.where(v[end] == 0, 1, v[meeting] / v[end]) for end in (predicted, labels)]
    for run in uj.nn.Classes.score, jax.jit(uj.nn.Classes.score):
        scores = run(case.classes, nodes[:, None], nodes[None])
        np.testing.assert_array_equal(scores.correct, above | above.T)
        assert_close(np.stack(scores[1:]), [*shares, np.where(above, 0, height[meeting])], 4)
    expected = height[meeting[: case.m, : case.m]]
    assert_close(jax.jit(lambda classes: classes.costs.to_dense())(case.classes), expected, 4)
    assert not case.classes.costs.diagonal().any()

    padded = case.classes.score([0, 0], [0, PADDING], ignore=PADDING)
    traced = jax.jit(case.classes.score)(
        np.array([0, 0, 0, -1]), np.array([0, -1, case.n_nodes, 0])
    )
    for scores in padded, traced:
        assert scores.correct[0] and not scores.correct[1:].any()
        assert np.isnan(np.stack(scores[1:])[:, 1:]).all()


def test_a_class_with_classes_below_it_can_be_learnt_and_predicted():
    paths = [["A"], ["A", "B"], ["A", "C"], ["D"]]
    classes = uj.nn.Classes(uj.Hierarchy.from_paths(paths, lengths=1), paths)
    labels, weights = np.arange(4), np.full(classes.tree.n_nodes, 0.5)
    logits = -20 * jax.grad(lambda z: loss(classes, weights, labels, z).sum())(
        np.zeros((4, 4), "f")
    )
    assert classes.predict(logits, confidence=0.9).tolist() == [0, 1, 2, 3]
    group = classes.index([["A"]], group=True)[0]
    assert group >= 4 and classes.predict(logits, depth=1).tolist() == [group] * 3 + [3]


def test_perfect_logits_score_perfectly_on_yolos_tree(data, rng):
    H, names = ref.documented("hierarchies.md")["read_yolo"](data / "yolo9000.tree")
    classes, labels = uj.nn.Classes(H, names), rng.integers(len(names), size=500)
    logits = 30 * jax.nn.one_hot(labels, len(names))
    assert (classes.predict(logits, confidence=0.99) == labels).all()
    assert loss(classes, np.ones(classes.tree.n_nodes), labels, logits).max() < 1e-6


@pytest.mark.exhaustive
def test_a_chain_of_100_000_classes(rng):
    """Every node is a class, so label k's step is from the classes k.. to those after it."""
    m = 100_000
    classes = uj.nn.Classes(uj.Hierarchy.from_parents(np.arange(m) - 1), range(m))
    assert sum(leaf.size for leaf in jax.tree.leaves(classes)) < 30 * m
    logits, labels = rng.normal(size=(2, m)), np.array([70_000, 3])
    weights = np.linspace(2, 1, classes.tree.n_nodes)
    tails = np.logaddexp.accumulate(logits[:, ::-1], axis=1)[:, ::-1]
    of_groups = weights[classes.index(range(m - 1), group=True)]
    expected = [
        of_groups[1 : k + 1] @ -np.diff(tail[: k + 1]) + weights[k] * (tail[k] - z[k])
        for z, tail, k in zip(logits, tails, labels)
    ]
    assert_close(loss(classes, weights, labels, logits), expected)
    logits[:, 70_000] = 5
    predicted = classes.predict(logits[:1], confidence=0.5)[0]
    tail = np.logaddexp.accumulate(logits[0, ::-1])[::-1]
    assert classes.names[predicted] == np.flatnonzero(tail - tail[0] >= np.log(0.5))[-1]


@pytest.mark.sampled(parents=[-1])
@pytest.mark.parametrize("parents", [[-1], [-1, 0, 1], [-1, 0, 0]])
def test_the_smallest_hierarchies(parents):
    classes = uj.nn.Classes(uj.Hierarchy.from_parents(parents))
    m, weights = classes.n_classes, np.ones(len(parents))
    for rows in 0, 8:
        logits, labels = np.zeros((rows, m)), np.zeros(rows, int)
        for given in labels, np.eye(m)[labels]:
            assert_close(
                classes.cross_entropy(logits, given, weights=weights), np.full(rows, np.log(m))
            )
        for options in {}, {"confidence": 0.5}, {"depth": 2}:
            assert classes.predict(logits, **options).tolist() == [0] * rows
        assert classes.score(labels, labels).correct.tolist() == [True] * rows


def everything(classes, weights, labels, logits):
    predictions = [
        classes.predict(logits, **how) for how in ({}, {"confidence": 0.5}, {"depth": 2})
    ]
    soft = classes.cross_entropy(logits, jnp.abs(logits), weights=weights, smoothing=0.1)
    scores = classes.score(predictions[1], labels, ignore=PADDING)
    return with_gradient(classes, weights, labels, logits), predictions, soft, scores


def assert_all_close(actual, expected):
    for pair in zip(*map(jax.tree.leaves, (actual, expected)), strict=True):
        np.testing.assert_allclose(*pair, rtol=1e-4, atol=1e-5)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "how",
    [
        pytest.param("closed over", marks=pytest.mark.optimised),
        "vmap",
        "auto",
        "explicit",
        "shard_map",
    ],
)
def test_transforms_and_a_split_batch(case, how, rng):
    args = case.classes, *draw(case, rng)
    if how == "closed over":
        results = jax.jit(lambda: everything(*args))()
    elif how == "vmap":
        results = jax.jit(jax.vmap(everything, (None, None, 0, 0)))(*args)
    else:
        results, used = ref.collectives(
            everything, how, (P(), P(), P("batch"), P("batch")), P("batch"), *args
        )
        assert used == []
    assert_all_close(results, jax.jit(everything)(*args))


@pytest.mark.exhaustive
@pytest.mark.parametrize("mode", ["auto", "explicit"])
def test_split_classes(case, mode, rng):
    classes = uj.nn.Classes(case.H, case.names[: case.m // 4 * 4])
    logits = rng.normal(size=(B, classes.n_classes)).astype("f")
    args = (
        classes,
        rng.random(classes.tree.n_nodes),
        rng.integers(classes.n_classes, size=B),
        logits,
    )
    results, _ = ref.collectives(everything, mode, (P(), P(), P(), P(None, "batch")), None, *args)
    assert_all_close(results, jax.jit(everything)(*args))


def test_bad_input():
    H = uj.Hierarchy.from_newick("((cat:1,dog:1)pet:1,oak:2,(ivy:1)vine:1)life;")
    classes, z = uj.nn.Classes(H, ["cat", "dog", "oak"]), np.zeros((2, 3))
    negative = uj.nn.Classes(uj.Hierarchy.from_newick("(a:1,b:-1);"))
    for call, message in [
        (lambda: uj.nn.Classes(H, ["cat", "dgo"]), "not in the hierarchy.*'dgo'.*'dog'"),
        (lambda: uj.nn.Classes(H, ["cat", "oak", "cat"]), "'cat' is repeated, at 0 and 2"),
        (lambda: uj.nn.Classes(H, []), "empty"),
        (lambda: uj.nn.Classes(H.tree), "must be a Hierarchy"),
        (lambda: classes.index(["vine"]), "no class, and no group.*'vine'"),
        (lambda: classes.cross_entropy(z.T, [0, 0, 0]), "length 3, one entry per class"),
        (lambda: classes.cross_entropy(z, [0.0, 1.0]), r"float labels.*\(2, 3\).*as integers"),
        (lambda: classes.cross_entropy(z, z.astype(int)), "one-hot labels as floats"),
        (lambda: classes.cross_entropy(z, [[0], [1]]), r"shape \(2,\)"),
        (lambda: classes.cross_entropy(z, [True, False]), "must be integers"),
        (lambda: classes.cross_entropy(z, [0, -100]), r"labels\[1\] is -100.*ignore=-100"),
        (lambda: classes.cross_entropy(z, [5, -100], ignore=-100), r"labels\[0\] is 5.*0\.\.4"),
        (lambda: classes.cross_entropy(z, [0, 0], ignore=[1, 2]), "ignore must be an integer"),
        (lambda: classes.cross_entropy(z, z, ignore=-1), "ignore is for integer labels"),
        (lambda: classes.cross_entropy(z, [0, 0], weights=z[0]), "per node.*multiply the loss"),
        (lambda: classes.cross_entropy(z, [0, 0], smoothing=2), "between 0 and 1"),
        (lambda: classes.predict(z, confidence=0.5, depth=1), "exclude each other"),
        (lambda: classes.predict(z, confidence=[0.1] * 3), "scalar or have shape"),
        (lambda: classes.predict(z, confidence=np.nan), "probability"),
        (lambda: classes.predict(z, confidence=80), "between 0 and 1, got 80"),
        (lambda: classes.predict(z, confidence=[0.5, -1]), r"confidence\[1\] must be"),
        (lambda: negative.score(0, 1), "above 'b' has the length -1"),
        (lambda: classes.predict(z, depth=-1), "at least 0"),
        (lambda: classes.predict(z, depth=1.5), "must be an integer"),
        (lambda: classes.score(z, [0, 0]), "predicted must be integers"),
        (lambda: classes.score([[0], [1]], [0, 0]), "one shape"),
        (lambda: classes.score([0], [255]), "ignore=255"),
        (lambda: uj.nn.log_softmax(z, classes), r"pass classes\.tree"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            call()


def test_a_perfect_prediction_scores_exactly_one_where_division_is_approximate(monkeypatch, rng):
    """A GPU multiplies by the reciprocal."""
    H = uj.Hierarchy.from_parents(ref.make_parents("random"), rng.uniform(1, 9, ref.N_NODES))
    classes, labels = uj.nn.Classes(H), np.arange(ref.N_NODES)
    monkeypatch.setattr(jax.lax.div_p, "bind", lambda a, b: a * b**-1)
    with jax.disable_jit():
        assert (jnp.asarray(H.lengths) / jnp.asarray(H.lengths) != 1).any()
        scores = classes.score(labels, labels)
    assert (scores.precision == 1).all() and (scores.recall == 1).all()


def test_top_labels_are_a_level_like_any_other():
    paths = [("animal", "cat"), ("animal", "dog"), ("plant", "oak")]
    for H in [
        uj.Hierarchy.from_paths(paths),
        uj.Hierarchy.from_edges(["cat", "dog", "oak"], ["animal", "animal", "plant"]),
        uj.Hierarchy.from_parents([3, 3, 4, -1, -1]),
    ]:
        assert uj.nn.Classes(H).score(np.array([1, 2]), 0).cost.tolist() == [1, 2]


@pytest.mark.parametrize("m", [3, 300])
def test_a_row_that_rules_out_every_class_has_no_prediction(m):
    classes = uj.nn.Classes(uj.Hierarchy.from_parents(np.r_[np.full(m, m), -1]))
    logits = np.where(np.arange(m) == [[-1], [2]], 0, -np.inf)
    for options in {}, {"confidence": 0.5}, {"depth": 1}:
        assert classes.predict(logits, **options).tolist() == [m + 1, 2]


@pytest.mark.parametrize("depth", [1, 300])
@pytest.mark.sampled(depth=1)
def test_a_huge_logit_elsewhere_costs_an_edge_no_digits(depth):
    """On a deep tree, integer labels go through the sweeps too."""
    others = "".join(f",c{k}:1):1" for k in range(depth))
    classes = uj.nn.Classes(uj.Hierarchy.from_newick(f"{'(' * depth}(cat:1,dog:1):1{others};"))
    logits, weights = np.r_[0, 1, np.full(depth, 1e7)], classes.depth == depth + 1
    for labels in 0, np.eye(depth + 2)[0]:
        loss, slopes = jax.value_and_grad(classes.cross_entropy)(logits, labels, weights=weights)
        assert_close(loss, np.log(1 + np.e), 4)
        assert_close(slopes, np.pad([-1, 1], (0, depth)) / (1 + 1 / np.e), 4)
