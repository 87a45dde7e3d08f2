"""What each table measures, on which cases, and its columns."""

from collections.abc import Callable
from itertools import product
from typing import NamedTuple

from benchmarks import (
    accelerator,
    builders,
    classifier,
    paper,
    processes,
    products,
    solves,
    training,
)
from benchmarks.inputs import DATA


class Table(NamedTuple):
    """`columns` maps a heading to a function of one row: its case, and a result per mode."""

    measure: Callable
    cases: list[dict]
    columns: dict[str, Callable]
    modes: tuple[str, ...] = ("pinned",)


def digits(value):
    return f"{float(f'{value:.3g}'):,g}"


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
    return lambda row: f"{float(f'{row[mode][top] / row[mode][bottom]:.2g}'):,g}×"


def per_leaf(key):
    return lambda row: f"{row['pinned'][key] / row['n']:.0f}"


def figure(key, form, mode="pinned"):
    return lambda row: format(row[mode][key], form)


def cases(**values):
    return [dict(zip(values, chosen)) for chosen in product(*values.values())]


TREES, DTYPES = ["random", "single linkage"], ["float32", "float64"]
SHAPES = [*TREES, "balanced", "chain", "star"]
WORKLOADS = [
    *cases(n=[2**15, 2**20], columns=[None], dtype=DTYPES, tree=["single linkage"]),
    *cases(n=[2**15], columns=[32], dtype=DTYPES, tree=["single linkage"]),
    *cases(n=[2**15], columns=[32], dtype=["float32"], tree=["random"]),
    *cases(n=[100_000], columns=[32], dtype=["float32"], tree=["catalogue"]),
]
SINGLE_CALLS = [
    *cases(n=[2**10], columns=[None, 32], dtype=["float32"], tree=["single linkage"]),
    *cases(n=[2**15, 2**20], columns=[None], dtype=DTYPES, tree=TREES),
    *cases(n=[2**15], columns=[2], dtype=["float32"], tree=["random"]),
    *cases(n=[2**15], columns=[None, 32], dtype=["float32"], tree=["chain"]),
    *cases(n=[100_000], columns=[None], dtype=["float32"], tree=["catalogue"]),
    *cases(n=[99_322], columns=[None, 32], dtype=["float32"], tree=["Greengenes"] if DATA else []),
]
GPU_WORKLOADS = [
    *cases(work=["Product"], tree=["random"], n=[2**10, 2**15, 2**20], columns=[None, 32]),
    *cases(
        work=[[*accelerator.WORK][1], accelerator.BY_HAND],
        tree=["catalogue"],
        n=[100_000],
        columns=[32],
    ),
    *cases(
        work=accelerator.LOSSES, tree=["taxonomy by ranks"] if DATA else [], n=[8142], columns=[64]
    ),
    *cases(work=[*accelerator.WORK][1:4], tree=["random"], n=[2**15], columns=[32]),
    *cases(work=[*accelerator.WORK][4:-1], tree=["random"], n=[2**15], columns=[None]),
    *cases(work=[*accelerator.WORK][-1:], tree=["random"], n=[10_000], columns=[3]),
    *cases(work=["Dense product"], tree=["random"], n=[2**10, 2**15], columns=[32]),
    *cases(work=["hyperiax"], tree=["balanced"], n=[2**15], columns=[None]),
    *cases(work=["hyperiax"], tree=["single linkage"], n=[2**10], columns=[None]),
]
BATCHES = [
    *cases(tree=["catalogue"], n=[100_000], dtype=["float32"], columns=[24, 100]),
    *cases(tree=["taxonomy"] if DATA else [], n=[8142], dtype=["float32"], columns=[24, 64, 100]),
    *cases(tree=TREES, n=[2**15], dtype=["float32"], columns=[8, 32, 100]),
    *cases(tree=["single linkage"], n=[2**15], dtype=["float64"], columns=[32]),
]
METHODS = ["subtree_sums", "path_sums", "subtree_max", "path_max"]
SWEEPS = [
    *cases(tree=["catalogue"], n=[100_000], columns=[32], method=METHODS),
    *cases(tree=["taxonomy by ranks"] if DATA else [], n=[8142], columns=[64], method=METHODS),
    *cases(tree=["single linkage"], n=[2**15], columns=[32], method=METHODS[::2]),
]
CLASSIFIERS = cases(
    name=[
        "10,000 in order",
        *["iNaturalist, in order", "YOLO9000, shuffled"] * bool(DATA),
        "pixels",
    ]
)
KEPT = "kept heap"
PAPER_SIZES = cases(n=[2**power for power in range(3, 16)])
WORK = {"n": size, "Columns": label("columns"), "dtype": label("dtype"), "Tree": label("tree")}

TABLES = {
    "products": Table(
        products.against_peers,
        SINGLE_CALLS,
        WORK
        | {
            "Time": time("ultrajax"),
            "Speed-up on Higra": ratio("higra", "ultrajax"),
            "Unpinned": ratio("higra", "ultrajax", "unpinned"),
            "Time ÷ loop": ratio("ultrajax", "loop"),
        },
        ("pinned", "unpinned"),
    ),
    "batches": Table(
        products.batches,
        BATCHES,
        {
            "Tree": label("tree"),
            "n": size,
            "dtype": label("dtype"),
            "Width": label("columns"),
            "Time, as columns": time("columns", KEPT),
            "Columns, on Higra": ratio("higra", "columns", KEPT),
            "Rows, on Higra": ratio("higra", "rows", KEPT),
            "Rows, on by hand": ratio("by hand", "rows", KEPT),
            "With gradient ÷ by hand": ratio("gradient", "by hand", KEPT),
            "`prune`": ratio("binary", "pruned", KEPT),
            "The loop, on Higra": ratio("higra", "loop", KEPT),
        },
        (KEPT,),
    ),
    "sweeps": Table(
        training.sweeps,
        SWEEPS,
        {
            "Tree": label("tree"),
            "Width": label("columns"),
            "Sweep": lambda row: f"`{row['method']}`",
            "Time, as columns": time("columns", KEPT),
            "Columns, on Higra": ratio("higra", "columns", KEPT),
            "Rows, on by hand": ratio("by hand", "rows", KEPT),
        },
        (KEPT,),
    ),
    "classifier": Table(
        classifier.on_this_device,
        CLASSIFIERS,
        {
            "Classes": label("name"),
            "m": figure("m", ",", KEPT),
            "Depth": figure("depth", ",", KEPT),
            "Examples": figure("rows", ",", KEPT),
            "Loss and gradient": time("loss", KEPT),
            "That ÷ Optax's": ratio("loss", "plain", KEPT),
            "The lower layer ÷ Optax's": ratio("sweeps", "plain", KEPT),
            "`predict` ÷ Optax's": ratio("predict", "plain", KEPT),
            "Training step ÷ the same with Optax's": ratio("loss step", "plain step", KEPT),
            "First call": time("first", KEPT),
        },
        (KEPT,),
    ),
    "classifier-launches": Table(
        classifier.for_h100,
        CLASSIFIERS,
        {
            "Classes": label("name"),
            "Launches: loss and gradient": figure("loss", ",", "unpinned"),
            "Optax's": figure("plain", ",", "unpinned"),
            "The lower layer": figure("sweeps", ",", "unpinned"),
            "`predict`": figure("predict", ",", "unpinned"),
            "The loss's waits for the host": figure("loss waits", ",", "unpinned"),
            "Its temporaries ÷ logits": figure("loss memory", ".2f", "unpinned"),
        },
        ("unpinned",),
    ),
    "losses": Table(
        training.losses,
        cases(head=training.HEADS if DATA else [], weights=["1", "by depth"]),
        {
            "Head": lambda row: f"`{row['head']}`",
            "Weights": label("weights"),
            "Time": time("ultrajax", KEPT),
            "In plain cross-entropies": ratio("ultrajax", "plain", KEPT),
            "By hand, in those": ratio("by hand", "plain", KEPT),
            "Dense matrix, in those": ratio("dense", "plain", KEPT),
        },
        (KEPT,),
    ),
    "filter": Table(
        training.tree_filter,
        cases(side=[256], channels=[32]),
        {
            "Traced edges": time("traced", KEPT),
            "Of that, the host's build": time("host", KEPT),
            "Fixed edges": time("fixed", KEPT),
            "With gradients": time("gradient", KEPT),
            "SciPy's spanning tree": time("spanning", KEPT),
        },
        (KEPT,),
    ),
    "loop": Table(
        products.in_loop,
        cases(n=[2**10, 2**12, 2**15, 2**18, 2**20]),
        {
            "n": size,
            "Time per step": time("ultrajax"),
            "Speed-up on Higra": ratio("higra", "ultrajax"),
            "Unpinned": ratio("higra", "ultrajax", "unpinned"),
        },
        ("pinned", "unpinned"),
    ),
    "accelerator": Table(
        accelerator.measure,
        GPU_WORKLOADS,
        {
            "Work": lambda row: row["work"] + f", {row['tree']}" * (row["tree"] != "random"),
            "n": size,
            "Width": label("columns"),
            "Launches": figure("launches", ",", "unpinned"),
            "Synchronisations": figure("waits", ",", "unpinned"),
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
            "Value and gradient": ratio("gradient", "product"),
            '`precision="highest"`': ratio("highest", "product"),
            "Temporaries ÷ `x`": figure("memory", ".1f"),
        },
    ),
    "compile": Table(
        products.compile_times,
        cases(n=[1000, 2**15, 2**20]),
        {
            "n": size,
            "Product": time("argument", "unpinned"),
            "As a closure": time("closure", "unpinned"),
            'Solve, `"pos"`': time("definite", "unpinned"),
            "Solve, default": time("solve", "unpinned"),
            "Likelihood and gradient": time("likelihood", "unpinned"),
            "That ÷ JAX's dense one": ratio("likelihood", "dense", "unpinned"),
        },
        ("unpinned",),
    ),
    "hyperiax": Table(
        products.against_hyperiax,
        [{"tree": "balanced", "n": 2**15}, {"tree": "single linkage", "n": 2**11}],
        {
            "Tree": label("tree"),
            "n": size,
            "Depth": figure("depth", ","),
            "ultrajax": time("ultrajax"),
            "hyperiax": time("hyperiax"),
            "ultrajax, first call": time("first ultrajax"),
            "hyperiax, first call": time("first hyperiax"),
        },
    ),
    "scaling": Table(
        products.scaling,
        cases(n=[10**power for power in range(3, 8)]),
        {
            "n": size,
            "Time": time("ultrajax"),
            "Time ÷ loop": ratio("ultrajax", "loop"),
            "Operator, bytes per leaf": per_leaf("operator bytes"),
            "Peak, bytes per leaf": per_leaf("peak bytes"),
            "Peak ÷ loop": ratio("peak bytes", "loop bytes"),
        },
    ),
    "solves": Table(
        solves.solves,
        [
            *cases(tree=["random"], n=[2**9, 2**11, 2**13]),
            *cases(tree=TREES, n=[2**15]),
            *cases(tree=["random"], n=[10**5, 3 * 10**5, 10**6]),
        ],
        {
            "n": size,
            "Tree": label("tree"),
            "Product": time("product"),
            '`"pos"`': ratio("definite", "product"),
            "Default": ratio("solve", "product"),
            "Default, indefinite": ratio("pivoted", "product"),
            "`F.solve`": ratio("factored", "product"),
            "Likelihood and gradient": ratio("likelihood", "product"),
            "Its temporaries, bytes per leaf": per_leaf("bytes"),
            "Speed-up on Cholesky": ratio("cholesky", "solve"),
        },
    ),
    "conditioning": Table(
        solves.conditioning,
        cases(n=[2**15, 10**5, 3 * 10**5, 10**6]),
        {
            "n": size,
            "Density": time("density"),
            "With `where` ÷ without": ratio("where", "density"),
            "`condition`": time("condition"),
            "In products": ratio("condition", "product"),
            "Its temporaries, bytes per leaf": per_leaf("bytes"),
        },
    ),
    "traits": Table(
        processes.density,
        [*cases(n=[10**4], k=[1, 2, 3, 4, 8, 16]), *cases(n=[10**5, 10**6], k=[3])],
        {
            "Tips": size,
            "k": label("k"),
            "Density and gradient": time("traits", "unpinned"),
            "In scalar ones": ratio("traits", "scalar", "unpinned"),
            "First call": time("first", "unpinned"),
            "Temporaries": lambda row: f"{row['unpinned']['bytes'] / 1e6:,.0f} MB",
        },
        ("unpinned",),
    ),
    "fit": Table(
        processes.whole_fit,
        cases(n=[10**4]),
        {
            "Tips": size,
            "ultrajax, with compilation": time("ultrajax", "unpinned"),
            "Rphylopars": time("rphylopars", "unpinned"),
            "Speed-up": ratio("rphylopars", "ultrajax", "unpinned"),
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
            *cases(name=["Tree.from_parents"], tree=["random"], n=[50]),
            *cases(name=["Tree.from_parents"], tree=SHAPES, n=[2**20]),
            *cases(name=["Hierarchy.from_edges"], tree=["random"], n=[500_000]),
            *cases(name=["from_linkage"], tree=["random"], n=[50, 10**5, 10**6]),
            *cases(name=["from_groups"], tree=["3 levels of strings"], n=[10**5, 10**6]),
            *cases(name=["from_graph"], tree=["10 n edges"], n=[50, 10**5, 10**6]),
            *cases(name=["jit(from_graph)"], tree=["10 n edges"], n=[50, 10**5]),
            *cases(name=["from_newick"], tree=["random"], n=[10**5, 10**6]),
        ],
        {
            "Builder": lambda row: f"`{row['name']}`",
            "Input": label("tree"),
            "n": size,
            "Time": time("time"),
            "Time ÷ rival": ratio("time", "rival"),
            "Peak memory": lambda row: f"{row['pinned']['bytes'] / 1e6:,.0f} MB",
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
