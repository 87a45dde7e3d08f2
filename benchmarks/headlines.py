"""The README's figures. Each function maps a table's rows to README rows, by their first cell."""

from benchmarks.tables import KEPT, digits

TREES = {
    "catalogue": "Wide: a catalogue of 100,000 items",
    "taxonomy": "Wide: iNaturalist's 8,142 species",
    "Greengenes": "A phylogeny: Greengenes, 99,322 leaves",
    "random": "Shallow and binary: 32,768 leaves",
    "single linkage": "Deep: single linkage of 32,768 points",
}


def _span(values, unit="×"):
    ends = dict.fromkeys(digits(value, 2) for value in (min(values), max(values)))
    return " to ".join(ends) + unit


def _ratios(rows, top, bottom, mode="pinned"):
    return _span([row[mode][top] / row[mode][bottom] for row in rows])


def _batches(rows):
    lines = {}
    for tree, title in TREES.items():
        if chosen := [row for row in rows if (row["tree"], row["dtype"]) == (tree, "float32")]:
            lines[title] = [
                _span([row["columns"] for row in chosen], unit=""),
                _ratios(chosen, "higra", "columns", KEPT),
                _ratios(chosen, "higra rows", "rows", KEPT),
            ]
    return lines


def _classifier(rows):
    cost = _ratios(rows, "loss", "plain", KEPT)
    common = _ratios(
        [row for row in rows if row["name"] == "1,000 shuffled"], "loss", "plain", KEPT
    )
    cell = f"{cost} the time of Optax's flat loss, and {common} for 1,000 shuffled classes"
    return {"A hierarchical loss and its gradient": [cell]}


def _solves(rows):
    cost = _ratios(rows, "definite", "product")
    return {"A positive definite solve": [f"{cost} the time of a product"]}


def _accelerator(rows):
    wanted = {"work": "Product", "n": 2**15, "columns": 32}
    (counts,) = [row["unpinned"] for row in rows if wanted.items() <= row.items()]
    title = "32 vectors on 32,768 leaves, **compiled for an H100 and not run**"
    return {title: [f"{counts['launches']} kernel launches, at any depth"]} if counts else {}


HEADLINES = {
    "batches": _batches,
    "classifier": _classifier,
    "solves": _solves,
    "accelerator": _accelerator,
}
