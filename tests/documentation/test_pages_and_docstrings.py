"""The code in the docstrings, the README and the docs runs."""

import doctest
import importlib
import pkgutil
import re
from pathlib import Path

import jax
import matplotlib
import numpy as np
import pytest
from reference import ROOT, python_blocks

import ultrajax as uj

MODULES = [
    module
    for found in pkgutil.walk_packages(uj.__path__, "ultrajax.")
    if ">>>" in Path((module := importlib.import_module(found.name)).__file__).read_text("utf-8")
]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]

pytestmark = pytest.mark.usefixtures("standard_promotion")
matplotlib.use("agg")


@pytest.mark.parametrize("module", MODULES, ids=lambda module: module.__name__)
def test_docstrings(module):
    result = doctest.testmod(module, globs={"uj": uj, "jax": jax, "jnp": jax.numpy, "np": np})
    assert result.attempted and not result.failed


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if python_blocks(page) and page.name != "recipes.md"],
    ids=lambda page: page.name,
)
def test_pages(page, tmp_path, monkeypatch):
    """A page's blocks run in order, and check themselves with `assert`. The recipes have a file."""
    monkeypatch.chdir(tmp_path)
    with jax.enable_x64("jax_enable_x64" in "".join(python_blocks(page))):
        try:
            exec(compile("\n".join(python_blocks(page)), str(page), "exec"), {})
        finally:
            jax.config.update("jax_enable_x64", False)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_reference_lists_every_public_name():
    reference = (ROOT / "docs" / "api.md").read_text("utf-8")
    classes = uj.Tree, uj.Ultrametric, uj.Factor, uj.Posterior, uj.Hierarchy, uj.TreeProcess
    classes += (uj.nn.Classes,)
    members = [name for cls in classes for name in dir(cls)]
    public = [
        name for name in uj.__all__ + uj.nn.__all__ + members if not name.startswith(("_", "tree_"))
    ]
    assert [name for name in public if not re.search(rf"\.{name}\b", reference)] == []
