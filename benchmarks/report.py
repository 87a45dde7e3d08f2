"""Turn measured rows into Markdown tables and plots."""

import os
import platform
import re
import shutil
from importlib.metadata import distributions
from pathlib import Path

import jax
from matplotlib.figure import Figure

from benchmarks.headlines import HEADLINES
from benchmarks.inputs import RESULTS, ROOT
from benchmarks.tables import TABLES, ratio, size

README, DOCS = ROOT / "README.md", ROOT / "docs"

CURVES = {
    "multiplication": {
        "product": "ultrajax, product",
        "both": "ultrajax, build and product",
        "authors product": "authors' library, product",
        "authors build": "authors' library, build",
        "dense": "dense NumPy",
        "naive": "naive loop",
    },
    "systems": {
        "jacobi": "ultrajax, build and Jacobi",
        "direct": "ultrajax, build and direct solve",
        "authors": "authors' library, build and Jacobi",
        "dense": "Jacobi, dense NumPy",
        "naive": "Jacobi, naive loop",
        "lapack": "LAPACK LU",
    },
}
# What is compared: ours, its first call, and the dense rival.
CROSSOVERS = {
    "multiplication": {
        "The product against dense NumPy": ("product", "first", "dense"),
        "Build and product against dense NumPy": ("both", "first", "dense"),
        "Build and product against the naive loop": ("both", "first", "naive"),
    },
    "systems": {
        "Jacobi against NumPy Jacobi": ("jacobi", "first jacobi", "dense"),
        "Jacobi against naive Jacobi": ("jacobi", "first jacobi", "naive"),
        "Direct against LAPACK LU": ("direct", "first direct", "lapack"),
    },
}


def publish(name, rows, to_docs):
    """Write a measurement's tables and its plot to the results folder, and return the tables."""
    views = {name: TABLES[name].columns} | TABLES[name].views
    tables = {marker: _table(columns, rows) for marker, columns in views.items()}
    text = "\n\n".join(tables.values())
    if name in CURVES:  # In the docs, the plot stands for the raw table.
        tables[name] = _crossovers(name, rows)
        text += "\n\n" + tables[name]
        _plot(name, rows).savefig(RESULTS / f"{name}.png", dpi=110)
    (RESULTS / f"{name}.md").write_text(f"{_machine()}\n\n{text}\n", "utf-8")
    # The docs show only some of the tables.
    if to_docs and f"<!-- {name} -->" in (DOCS / "benchmarks.md").read_text("utf-8"):
        if jax.default_backend() == "cpu":
            tables["machine"] = _machine()
        else:
            tables[name] += f"\n\n{_machine()}"
        for marker, content in tables.items():
            block = f"<!-- {marker} -->\n{content}\n<!-- end -->"
            _replace(DOCS / "benchmarks.md", f"(?s)<!-- {marker} -->.*?<!-- end -->", block)
        for title, cells in (HEADLINES[name](rows) if name in HEADLINES else {}).items():
            _replace(README, rf"(?m)^\| {re.escape(title)} \|.*", _line([title, *cells]))
        if name in CURVES:
            shutil.copy(RESULTS / f"{name}.png", DOCS / "images")
    return text


def _replace(page, pattern, new):
    text, count = re.subn(pattern, lambda _: new, page.read_text("utf-8"))
    if count != 1:
        raise ValueError(f"{page.name} has {count} places for this, and needs one:\n{new}")
    page.write_text(text, "utf-8")


def _table(columns, rows):
    return _markdown(columns, [[_cell(column, row) for column in columns.values()] for row in rows])


def _machine():
    packages = "jax", "numpy", "higra", "numba", "ultrametric-matrix-tools"
    versions = {found.name.replace("_", "-").lower(): found.version for found in distributions()}
    return (
        f"Device: {jax.devices()[0].device_kind}, on a {os.cpu_count()}-core {_processor()} "
        f"host. Python {platform.python_version()}, "
        + ", ".join(f"{package} {versions[package]}" for package in packages if package in versions)
        + "."
    )


def _processor():
    listing = Path("/proc/cpuinfo")
    named = listing.exists() and re.search(r"model name\s*: (.*)", listing.read_text())
    return named[1] if named else platform.machine()


def _cell(column, row):
    try:
        return column(row)
    except KeyError:  # This rival does not run on this case.
        return "–"


def _markdown(headings, rows):
    return "\n".join([_line(headings), "|---" * len(headings) + "|", *map(_line, rows)])


def _line(cells):
    return f"| {' | '.join(cells)} |"


def _crossovers(name, rows):
    lines = []
    for title, (ours, first, theirs) in CROSSOVERS[name].items():
        measured = [row for row in rows if theirs in row["pinned"]]
        line = [title]
        for counted in 0, 1:
            ahead = "not by " + size(measured[-1])
            for row in reversed(measured):
                times = row["pinned"]
                if times[ours] + counted * times[first] >= times[theirs]:
                    break
                ahead = size(row)
            line.append(ahead)
        lines.append([*line, f"{ratio(theirs, ours)(measured[-1])} at {size(measured[-1])}"])
    return _markdown(
        ["Comparison", "Ahead from", "With compilation", "The rival's time ÷ ours"], lines
    )


def _plot(name, rows):
    figure = Figure(figsize=(7, 4.2), layout="constrained")
    axes = figure.subplots()
    for key, title in CURVES[name].items():
        points = [(row["n"], row["pinned"][key]) for row in rows if key in row["pinned"]]
        ours = title.startswith("ultrajax")
        axes.loglog(*zip(*points), "o-" if ours else ".--", label=title, linewidth=2 if ours else 1)
    axes.set_xscale("log", base=2)
    axes.set(
        xlabel="n", ylabel="seconds", title=f"float64, {jax.devices()[0].device_kind}, one core"
    )
    axes.grid(alpha=0.3)
    axes.legend(frameon=False)
    return figure
