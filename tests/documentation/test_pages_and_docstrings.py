"""The code in the docstrings, the README and the docs runs."""

import doctest
import importlib
import inspect
import pkgutil
import re
from pathlib import Path

import jax
import matplotlib
import numpy as np
import pytest
from reference import ROOT, public_names, python_blocks

import ultrajax as uj

MODULES = [
    module
    for found in pkgutil.walk_packages(uj.__path__, "ultrajax.")
    if ">>>" in Path((module := importlib.import_module(found.name)).__file__).read_text("utf-8")
]
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]
NAMES = ROOT / "tests" / "fixtures" / "names"

pytestmark = pytest.mark.usefixtures("standard_promotion")
matplotlib.use("agg")


@pytest.mark.parametrize("module", MODULES, ids=lambda module: module.__name__)
def test_docstrings(module, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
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
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / file if file else page
        assert target.exists()
        if target.suffix == ".py" and anchor:  # The only line that is cited.
            assert "ops.segment_sum(" in target.read_text("utf-8").splitlines()[int(anchor[1:]) - 1]
        else:
            assert not anchor or anchor in anchors(target), f"{file}#{anchor}"


def anchors(page):
    headings = re.findall(r"(?m)^#+ (.*)", page.read_text("utf-8"))
    return [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


def test_the_reference_lists_every_public_name():
    reference = (ROOT / "docs" / "api.md").read_text("utf-8")
    names = {name.rpartition(".")[2] for name, _ in public_names()}
    assert {"tree_filter", "slogdet", "upgrade"} <= names
    assert {name for name in names if not re.search(rf"[.`]{name}\b", reference)} == set()


def test_every_public_function_has_an_example_and_says_what_it_returns():
    docs = {name: value.__doc__ or "" for name, value in public_names() if callable(value)}
    classes = {name for name, value in public_names() if inspect.isclass(value)}
    assert [name for name, doc in docs.items() if ">>>" not in doc] == []
    assert [name for name in set(docs) - classes if "Returns" not in docs[name]] == []


def test_new_names_come_with_a_new_version_and_old_ones_stay():
    """When this fails on a new name, raise the version and list the additions in a file of it."""
    lists = {path.stem: path.read_text("utf-8").split() for path in NAMES.iterdir()}
    assert {name for name, _ in public_names()} == set().union(*lists.values())
    assert uj.__version__ in lists
    assert f"| {uj.__version__} |" in (ROOT / "docs" / "storage.md").read_text("utf-8")
