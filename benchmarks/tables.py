"""What each table measures, on which cases, and its columns."""

from collections.abc import Callable
from itertools import product
from typing import NamedTuple

from benchmarks import (
    accelerator,
    builders,
    classifier,
    clusters,
    layer,
    paper,
    points,
    processes,
    products,
    solves,
    sweeps,
    traced,
)
from benchmarks.inputs import DATA


class Table(NamedTuple):
    """`columns` maps a heading to a function of one row: its case, and a result per mode.

    Every ratio is a cost: the time of what the heading names, over the nearest time to its left.
    `views` names further tables of the same rows, with other columns.
    """

    measure: Callable
    cases: list[dict]
    columns: dict[str, Callable]
    modes: tuple[str, ...] = ("pinned",)
    views: dict[str, dict[str, Callable]] = {}


def digits(value, count=3):
    return f"{float(f'{value:.{count}g}'):,g}"


def label(key):
    return lambda row: str(row[key] or 1)


def size(row):
    n = row["n"]
    return f"2^{n.bit_length() - 1}" if n & (n - 1) == 0 else f"{n:,}"


def time(key, mode="pinned"):
    def cell(row):
        value = row[mode][key]
        unit, scale = ("s", 1) if value >= 0.1 else ("ms", 1e3) if value >= 1e-3 else ("µs", 1e6)
        return f"{digits(value * scale)} {unit}"

    return cell


def ratio(top, bottom, mode="pinned"):
    return lambda row: digits(row[mode][top] / row[mode][bottom], 2) + "×"


def per_leaf(key):
    return lambda row: f"{row['pinned'][key] / row['n']:.0f}"


def figure(key, form, mode="pinned"):
    return lambda row: format(row[mode][key], form)


def megabytes(mode="pinned"):
    return lambda row: f"{row[mode]['bytes'] / 1e6:,.1f} MB"


def with_error(key, cell):
    def both(row):
        found = row["unpinned"][f"{key} error"]
        return f"{cell(row)} ({f'{found:.0e}' if found == found else 'gave up'})"

    return both


def cases(**values):
    return [dict(zip(values, chosen)) for chosen in product(*values.values())]


TREES = ["random", "single linkage"]
SHAPES = [*TREES, "balanced", "chain", "star"]
WORKLOADS = [
    *cases(n=[2**15], columns=[None, 32], dtype=["float32"], tree=["single linkage"]),
    *cases(n=[100_000], columns=[32], dtype=["float32"], tree=["catalogue"]),
]
SINGLE_CALLS = [
    *cases(n=[2**10, 2**15], columns=[None], dtype=["float32"], tree=["single linkage"]),
    *cases(n=[2**20], columns=[None], dtype=["float64"], tree=["single linkage"]),
    *cases(n=[100_000], columns=[None], dtype=["float32"], tree=["catalogue"]),
]
PRODUCT, ROWS, HIGHEST, CAUSAL, LINKAGE, GRADIENT, SOLVE, LIKELIHOOD, EIGH, TRAITS = (
    accelerator.WORK
)
GPU_WORKLOADS = [
    *cases(work=[PRODUCT], tree=["random"], n=[2**10, 2**15, 2**20], columns=[32]),
    *cases(work=[ROWS, accelerator.BY_HAND], tree=["catalogue"], n=[100_000], columns=[32]),
    *cases(work=[HIGHEST, GRADIENT, "Dense product"], tree=["random"], n=[2**15], columns=[32]),
    *cases(work=[CAUSAL], tree=["balanced"], n=[2**15], columns=[32]),
    *cases(work=[LINKAGE], tree=["random"], n=[256], columns=[16]),
    *cases(work=[SOLVE, LIKELIHOOD], tree=["random"], n=[2**15], columns=[None]),
    *cases(work=[EIGH], tree=["random"], n=[100_000], columns=[8]),
    *cases(work=[TRAITS], tree=["random"], n=[10_000], columns=[3]),
]
BATCHES = [
    *cases(tree=["catalogue"], n=[100_000], dtype=["float32"], columns=[24, 100]),
    *cases(tree=["taxonomy"] if DATA else [], n=[8142], dtype=["float32"], columns=[64]),
    *cases(tree=["Greengenes"] if DATA else [], n=[99_322], dtype=["float32"], columns=[32]),
    *cases(tree=TREES, n=[2**15], dtype=["float32"], columns=[8, 100]),
]
SWEEPS = [
    *cases(tree=["catalogue"], n=[100_000], columns=[32], method=["subtree_sums", "path_sums"]),
    *cases(tree=["single linkage"], n=[2**15], columns=[32], method=["subtree_max"]),
]
CLASSIFIERS = cases(
    name=["pixels", "1,000 shuffled", *["iNaturalist, in order", "YOLO9000, shuffled"] * bool(DATA)]
)
CLASSIFIER_CALLS = {
    "Loss": "loss",
    "Soft labels": "soft",
    "`nn.cross_entropy`": "sweeps",
    "`predict`": "predict",
    "`confidence=`": "confidence",
    "`depth=`": "rank",
    "`score`": "score",
}
LAYERS = {
    "Causal": "causal",
    "From lengths": "lengths",
    "Dense `einsum`": "dense",
    "Reshaping": "reshaping",
    "Learnt gaps": "gaps",
    "Recurrence": "recurrence",
}
KEPT = "kept heap"
PAPER_SIZES = cases(n=[2**power for power in range(3, 16)])
WORK = {"Tree": label("tree"), "n": size, "Vectors": label("columns")}

TABLES = {
    "products": Table(
        products.against_peers,
        SINGLE_CALLS,
        {
            "Tree": label("tree"),
            "n": size,
            "dtype": label("dtype"),
            "ultrajax": time("ultrajax"),
            "Higra": ratio("higra", "ultrajax"),
            "Numba": ratio("loop", "ultrajax"),
            "Higra, with both unpinned": ratio("higra", "ultrajax", "unpinned"),
        },
        ("pinned", "unpinned"),
    ),
    "batches": Table(
        products.batches,
        BATCHES,
        WORK
        | {
            "ultrajax": time("columns", KEPT),
            "Higra": ratio("higra", "columns", KEPT),
            "Numba": ratio("loop", "columns", KEPT),
            "ultrajax, on a binary tree": ratio("binary", "columns", KEPT),
        },
        (KEPT,),
        views={
            "rows": WORK
            | {
                "ultrajax": time("rows", KEPT),
                "Higra": ratio("higra rows", "rows", KEPT),
                "Higra, given columns": ratio("higra", "rows", KEPT),
                "Plain JAX": ratio("by hand", "rows", KEPT),
                "ultrajax, with gradients": ratio("gradient", "rows", KEPT),
                "Their temporaries ÷ `X`": figure("memory", ".1f", KEPT),
            }
        },
    ),
    "sweeps": Table(
        sweeps.sweeps,
        SWEEPS,
        {
            "Tree": label("tree"),
            "Vectors": label("columns"),
            "Sweep": lambda row: f"`{row['method']}`",
            "ultrajax, on columns": time("columns", KEPT),
            "Higra, on columns": ratio("higra", "columns", KEPT),
            "ultrajax, on rows": time("rows", KEPT),
            "Plain JAX, on rows": ratio("by hand", "rows", KEPT),
        },
        (KEPT,),
    ),
    "classifier": Table(
        classifier.on_this_device,
        CLASSIFIERS,
        {"Classes": label("name"), "Optax's loss": time("plain", KEPT)}
        | {heading: ratio(key, "plain", KEPT) for heading, key in CLASSIFIER_CALLS.items()}
        | {"Step ÷ Optax's": ratio("loss step", "plain step", KEPT)},
        (KEPT,),
    ),
    "classifier-launches": Table(
        classifier.for_h100,
        CLASSIFIERS,
        {"Classes": label("name"), "Optax's loss": figure("plain", ",", "unpinned")}
        | {heading: figure(key, ",", "unpinned") for heading, key in CLASSIFIER_CALLS.items()},
        ("unpinned",),
    ),
    "layer": Table(
        layer.on_this_device,
        cases(n=[2**8, 2**10, 2**12, 2**15]),
        {"Tokens": size, "ultrajax": time("ultrajax", KEPT)}
        | {heading: ratio(key, "ultrajax", KEPT) for heading, key in LAYERS.items()},
        (KEPT,),
    ),
    "layer-launches": Table(
        layer.for_h100,
        cases(n=[2**10, 2**15]),
        {"Tokens": size, "ultrajax": figure("ultrajax", ",", "unpinned")}
        | {heading: figure(key, ",", "unpinned") for heading, key in LAYERS.items()},
        ("unpinned",),
    ),
    "traced": Table(
        traced.measure,
        [
            *cases(builder=["from_points"], sets=[1], n=[64, 256, 1000]),
            *cases(builder=["from_points"], sets=[16], n=[400]),
            *cases(builder=["from_points"], sets=[32], n=[1024]),
            *cases(builder=["from_fiedler"], sets=[1], n=[2**19]),
        ],
        {
            "Builder": lambda row: f"`{row['builder']}`",
            "Sets": label("sets"),
            "n": size,
            "On the device": time("ultrajax", KEPT),
            "By callback": ratio("callback", "ultrajax", KEPT),
            "Prim by hand": ratio("prim", "ultrajax", KEPT),
            "By callback, with no kept heap": ratio("callback", "ultrajax", "unpinned"),
            "Temporaries": megabytes(KEPT),
        },
        (KEPT, "unpinned"),
    ),
    "clusters": Table(
        clusters.measure,
        [
            *cases(work=[*clusters.WORK][:2], n=[8000]),
            *cases(work=[*clusters.WORK][2:], n=[1000, 10**6]),
        ],
        {
            "Work": label("work"),
            "n": size,
            "ultrajax": time("ultrajax"),
            "SciPy": ratio("scipy", "ultrajax"),
            "Further memory ÷ the costs": figure("memory", ".2f"),
        },
    ),
    "points": Table(
        points.spanning_trees,
        [
            *cases(kind=["3 clusters with background"], n=[10**5, 10**6], d=[2]),
            *cases(kind=["150 clusters far apart"], n=[10**5], d=[3]),
            *cases(kind=["10 clusters"], n=[10**4], d=[128]),
        ],
        {
            "Points": label("kind"),
            "n": size,
            "d": label("d"),
            "`from_points`": time("ultrajax", "unpinned"),
            "Neighbour graph": ratio("graph", "ultrajax", "unpinned"),
            "quitefastmst": ratio("quitefastmst", "ultrajax", "unpinned"),
            "Peak memory": megabytes("unpinned"),
        },
        ("unpinned",),
    ),
    "spectrum": Table(
        points.eigenpairs,
        cases(kind=["covariance", "kernel"], n=[4000, 100_000]),
        {
            "Matrix": label("kind"),
            "n": size,
            "`eigh`": with_error("ultrajax", time("ultrajax", "unpinned")),
            "That in products": lambda row: ratio("ultrajax", "product", "unpinned")(row)[:-1],
        }
        | {
            heading: with_error(key, ratio(key, "ultrajax", "unpinned"))
            for heading, key in [
                ("`eigsh`", "eigsh"),
                ("`lobpcg_standard`", "lobpcg"),
                ("LAPACK", "dense"),
            ]
        }
        | {"First call": time("first", "unpinned")},
        ("unpinned",),
    ),
    "accelerator": Table(
        accelerator.measure,
        GPU_WORKLOADS,
        {
            "Work": lambda row: row["work"] + f", {row['tree']}" * (row["tree"] != "random"),
            "n": size,
            "Vectors": label("columns"),
            "Launches": figure("launches", ",", "unpinned"),
            "Waits for the host": figure("waits", ",", "unpinned"),
            "Temporaries ÷ `x`": figure("temporaries", ",.1f", "unpinned"),
            "Written ÷ `x`": figure("written", ",.0f", "unpinned"),
            "Compile time": time("compile", "unpinned"),
            "Time on a GPU": time("time", "unpinned"),
        },
        ("unpinned",),
    ),
    "transforms": Table(
        products.under_transforms,
        WORKLOADS,
        WORK
        | {
            "Product": time("product"),
            "Value and gradient": ratio("gradient", "product"),
            '`precision="highest"`': ratio("highest", "product"),
            "Causal": ratio("causal", "product"),
            "Temporaries ÷ `x`": figure("memory", ".1f"),
        },
    ),
    "compile": Table(
        products.compile_times,
        cases(n=[6, 1000, 2**20]),
        {
            "n": size,
            "Product": time("argument", "unpinned"),
            "As a closure": time("closure", "unpinned"),
            'Solve, `"pos"`': time("definite", "unpinned"),
            "Solve, default": time("solve", "unpinned"),
            "Likelihood and gradient": time("likelihood", "unpinned"),
            "The same, dense": time("dense", "unpinned"),
            "Gradient of `eigenspace`": time("eigenspace", "unpinned"),
            "The same, by dense `eigh`": time("dense eigh", "unpinned"),
        },
        ("unpinned",),
    ),
    "scaling": Table(
        products.scaling,
        cases(n=[10**6, 10**7]),
        {
            "n": size,
            "ultrajax": time("ultrajax"),
            "Numba": ratio("loop", "ultrajax"),
            "Operator, bytes per leaf": per_leaf("operator bytes"),
            "Peak, bytes per leaf": per_leaf("peak bytes"),
            "Numba's peak, bytes per leaf": per_leaf("loop bytes"),
        },
    ),
    "solves": Table(
        solves.solves,
        cases(tree=["random"], n=[2**9, 2**13, 10**5, 10**6]),
        {
            "n": size,
            "Product": time("product"),
            'Solve, `"pos"`': ratio("definite", "product"),
            "Solve, default": ratio("solve", "product"),
            "Solve, indefinite": ratio("pivoted", "product"),
            "`F.solve`": ratio("factored", "product"),
            "Likelihood and gradient": ratio("likelihood", "product"),
            "Its temporaries, bytes per leaf": per_leaf("bytes"),
            "Dense Cholesky solve": ratio("cholesky", "product"),
        },
    ),
    "traits": Table(
        processes.density,
        [*cases(n=[10**4], k=[1, 2, 4, 16]), *cases(n=[10**6], k=[3])],
        {
            "Tips": size,
            "k": label("k"),
            "Density and gradient": time("traits", "unpinned"),
            "That ÷ the same for one trait": ratio("traits", "scalar", "unpinned"),
            "First call": time("first", "unpinned"),
            "Temporaries": megabytes("unpinned"),
        },
        ("unpinned",),
    ),
    "accuracy": Table(
        products.accuracy,
        cases(tree=SHAPES),
        {
            "Tree": label("tree"),
            "Product": figure("product", ".0e"),
            "Solve": figure("solve", ".0e"),
            "Log-determinant": figure("logdet", ".0e"),
            "Backward error": figure("backward float32", ".0e"),
            "That in float64": figure("backward float64", ".0e"),
        },
    ),
    "builders": Table(
        builders.builder,
        [
            *cases(name=["Tree.from_parents"], tree=["random"], n=[50, 2**20]),
            *cases(name=["Hierarchy.from_edges"], tree=["random"], n=[500_000]),
            *cases(name=["from_linkage"], tree=["random"], n=[10**6]),
            *cases(name=["from_groups"], tree=["3 levels of strings"], n=[10**6]),
            *cases(name=["from_graph"], tree=["10 n edges"], n=[10**6]),
            *cases(name=["jit(from_graph)"], tree=["10 n edges"], n=[50]),
            *cases(name=["from_newick"], tree=["random"], n=[10**6]),
        ],
        {
            "Builder": lambda row: f"`{row['name']}`",
            "Input": label("tree"),
            "n": size,
            "Time": time("time"),
            "Rival": ratio("rival", "time"),
            "Peak memory": megabytes(),
        },
    ),
    "multiplication": Table(
        paper.multiplication,
        PAPER_SIZES,
        {
            "n": size,
            "Build": time("build"),
            "Build, checked": time("checked build"),
            "Product": time("product"),
            "Both": time("both"),
            "Authors' build": time("authors build"),
            "Authors' product": time("authors product"),
            "Dense NumPy": time("dense"),
            "Naive loop": time("naive"),
        },
    ),
    "systems": Table(
        paper.systems,
        PAPER_SIZES,
        {
            "n": size,
            "Jacobi": time("jacobi"),
            "Direct": time("direct"),
            "Authors' Jacobi": time("authors"),
            "NumPy Jacobi": time("dense"),
            "Naive Jacobi": time("naive"),
            "LAPACK LU": time("lapack"),
        },
    ),
}
