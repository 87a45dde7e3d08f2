"""Ultrametric matrices in JAX: products, solves and Gaussians in linear time."""

from ultrajax import nn
from ultrajax._builders.dense import NotUltrametricError, from_dense, from_distances
from ultrajax._builders.fiedler import from_fiedler, random_ultrametric
from ultrajax._builders.graph import from_graph
from ultrajax._builders.groups import from_groups
from ultrajax._builders.lengths import from_branch_lengths
from ultrajax._builders.linkage import from_linkage
from ultrajax._builders.points import from_points
from ultrajax._builders.stacking import stack
from ultrajax._core.factor import Factor
from ultrajax._core.operator import Ultrametric
from ultrajax._core.support.pickles import keep_former_modules
from ultrajax._core.tree import Tree
from ultrajax._cut import cut
from ultrajax._formats.writers.linkage import to_linkage
from ultrajax._formats.writers.newick import to_newick
from ultrajax._gaussians.normal import normal_logpdf, sample_normal
from ultrajax._gaussians.posterior import Posterior, condition
from ultrajax._gaussians.process import TreeProcess
from ultrajax._gaussians.regression import GLSResult, gls
from ultrajax._hierarchies.hierarchy import Hierarchy
from ultrajax._hierarchies.readers import from_newick, read_tree, read_trees
from ultrajax._inspection.classes import classify, is_ultrametric
from ultrajax._inspection.plot import plot
from ultrajax._jacobi import JacobiResult, jacobi
from ultrajax._plumbing.forms import level_form
from ultrajax._spectrum import count_eigenvalues, eigenspace, eigh, eigvalsh

keep_former_modules()

__version__ = "0.5.0"

__all__ = [
    "Factor",
    "GLSResult",
    "Hierarchy",
    "JacobiResult",
    "NotUltrametricError",
    "Posterior",
    "Tree",
    "TreeProcess",
    "Ultrametric",
    "classify",
    "condition",
    "count_eigenvalues",
    "cut",
    "eigenspace",
    "eigh",
    "eigvalsh",
    "from_branch_lengths",
    "from_dense",
    "from_distances",
    "from_fiedler",
    "from_graph",
    "from_groups",
    "from_linkage",
    "from_newick",
    "from_points",
    "gls",
    "is_ultrametric",
    "jacobi",
    "level_form",
    "nn",
    "normal_logpdf",
    "plot",
    "random_ultrametric",
    "read_tree",
    "read_trees",
    "sample_normal",
    "stack",
    "to_linkage",
    "to_newick",
]
