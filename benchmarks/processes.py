"""Correlated traits with 30% missing, in float64: the density, and a whole fit beside R's."""

import runpy
import shutil
import subprocess
import tempfile
import time
from collections import defaultdict
from pathlib import Path

import jax
import numpy as np

import ultrajax as uj
from benchmarks.inputs import ROOT, problem
from benchmarks.timing import check, compiled, race, seconds, temporary_bytes
from benchmarks.work import process_likelihood

IN_R = """
if (!requireNamespace("Rphylopars", quietly = TRUE)) quit()
tree <- ape::read.tree("tree.nwk")
data <- read.csv("traits.csv")
took <- system.time(fit <- Rphylopars::phylopars(data, tree, pheno_error = FALSE, REML = TRUE))
cat(took[["elapsed"]], fit$pars$phylocov, fit$anc_recon[data$species, ])
"""


def density(n, k):
    A, y = problem("random", n, "float64", k)
    where, edges = np.random.default_rng(0).random(y.shape) < 0.7, (A.tree, A.branch_lengths)
    traits = jax.device_put((*edges, np.eye(k) + 0.5, y, where))
    rivals = {
        "traits": compiled(process_likelihood, *traits),
        "scalar": compiled(
            process_likelihood, *jax.device_put((*edges, 1.0, y[:, 0], where[:, 0]))
        ),
    }
    first = seconds(rivals["traits"])
    # Independent traits have the sum of the operator's densities.
    apart = jax.jit(process_likelihood)(*traits[:2], np.eye(k), *traits[3:])[0]
    check(apart, uj.normal_logpdf(y.T, A, where=where.T).sum())
    memory = temporary_bytes(process_likelihood, *traits)
    return race(rivals, rounds=3) | {"first": first, "bytes": memory}


def whole_fit(n):
    """The example's fit and imputation, from nothing compiled, until its gradient is under 1e-6."""
    jax.config.update("jax_enable_x64", True)
    example = runpy.run_path(str(ROOT / "examples" / "correlated_traits.py"))
    tree, lengths, _, y = example["simulate"](n)
    times = defaultdict(list)
    for _ in range(3):
        jax.clear_caches()
        began = time.perf_counter()
        rate = example["fit"](tree, lengths, y)
        mean, _ = jax.block_until_ready(example["impute"](tree, lengths, rate, y))
        times["ultrajax"].append(time.perf_counter() - began)
        if (theirs := _with_rphylopars(uj.from_branch_lengths(tree, lengths), y)).size:
            check(rate.ravel(), theirs[1:10], 1e-2), check(np.ravel(mean, "F"), theirs[10:], 1e-2)
            times["rphylopars"].append(theirs[0])
    return {name: float(np.median(values)) for name, values in times.items()}


def _with_rphylopars(V, y):
    """Its seconds, its rate and its imputed values. Empty without R or the package."""
    if not shutil.which("Rscript"):
        return np.empty(0)
    tips = [f"t{tip}" for tip in range(len(y))]
    rows = (
        ",".join([tip, *map(repr, row)]).replace("nan", "NA") for tip, row in zip(tips, y.tolist())
    )
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "tree.nwk").write_text(uj.to_newick(V, tips))
        Path(folder, "traits.csv").write_text("\n".join(["species,a,b,c", *rows, ""]))
        output = subprocess.run(
            ["Rscript", "-e", IN_R], cwd=folder, stdout=subprocess.PIPE, check=True
        )
    return np.array(output.stdout.split(), float)
