"""Phylogenetic regression with Pagel's lambda, fitted by gradient.

    python examples/phylogenetic_regression.py
    python examples/phylogenetic_regression.py TREE CSV RESPONSE PREDICTOR [--fix-lambda 0.5]

The table has a header row and a column of tip labels. A row whose response is missing is
left out. The tree is then pruned to the remaining tips and rooted where they meet, as by ape's
keep.tip. With no files, the data are simulated.
"""

import argparse
import csv
import io
import json
import sys
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import ultrajax as uj

SEPARATORS = "\t;,| "
MISSING = ["", "na", "n/a", "#n/a", "nan", "null"]


def profile(lam, V, X, y):
    """The log-likelihood at its best coefficients and sigma2, and those."""
    n, p = X.shape
    fit = uj.gls(V.with_f(V.f.at[n:].multiply(lam)), X, y)
    return fit.log_likelihood, (fit.coefficients, fit.scale * (n - p) / n)


profile_and_slope = jax.jit(jax.value_and_grad(profile, has_aux=True))


def fit(V, X, y, lam=None):
    """Maximum likelihood. Lambda is unbounded, as long as the covariance is definite."""
    step = 0.25 if lam is None else 0.0
    lam = 0.5 if lam is None else lam
    best, slope = profile_and_slope(lam, V, X, y)
    while step > 1e-9:
        trial = lam + step * float(np.sign(slope))
        result, trial_slope = profile_and_slope(trial, V, X, y)
        if result[0] > best[0]:  # False for NaN, beyond the definite range.
            lam, best, slope = trial, result, trial_slope
        else:
            step /= 2
    log_likelihood, (coefficients, sigma2) = best
    if not np.isfinite(log_likelihood):
        V.with_f(V.f.at[len(y) :].multiply(lam)).check_positive_definite()
        raise ValueError("the likelihood is not finite; is the predictor constant?")
    intercept, slope = coefficients.tolist()
    return {
        "intercept": intercept,
        "slope": slope,
        "sigma2": float(sigma2),
        "lambda": lam,
        "logLik": float(log_likelihood),
    }


def load(tree_path, csv_path, response, predictor):
    table, separator = read_table(csv_path, [response, predictor])
    H = uj.Hierarchy.read(tree_path)
    table.index = tip_labels(table, H, exclude=[response, predictor])
    missing = is_missing(column(table, response))
    if missing.all():
        raise ValueError(f"column {response!r} has no values")
    if missing.any():
        print(f"left out, as {response} is missing: {', '.join(table.index[missing])}")
    x, y = (numbers(column(table[~missing], name), separator) for name in (predictor, response))
    V = H.keep(table.index[~missing]).covariance()
    return V, np.column_stack([np.ones(len(x)), x]), y


def read_table(path, names):
    """Every cell as text, and the separator. The header is the first row with all of `names`."""
    text, wanted = decoded(Path(path).read_bytes()), {dotted(name) for name in names}
    lines = text.split("\n")
    for number, line in enumerate(lines):
        for separator in SEPARATORS:
            header = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
            header = [title.strip() for title in header]
            if wanted <= set(map(dotted, header)):
                return cells_under(header, lines[number + 1 :], separator, number + 2), separator
    raise ValueError(f"{path} has no header with the columns {names}; it begins {lines[0]!r:.300}")


def decoded(data):
    text = data.decode(json.detect_encoding(data), "replace")
    if "\0" in text:
        raise ValueError("the table is a workbook, or text in an unknown encoding; save UTF-8 CSV")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def cells_under(header, lines, separator, first_row):
    # Left alone, pandas pads a short row, and shifts the columns of long ones.
    room = max(len(header), 1 + max((line.count(separator) for line in lines), default=0))
    cells = pd.read_csv(
        io.StringIO("\n".join(lines)),
        sep=separator,
        names=range(room),
        dtype=str,
        engine="python",
        keep_default_na=False,
        skip_blank_lines=False,
        skipinitialspace=True,
    )
    widths, cells = cells.notna().sum(axis=1), cells.fillna("").map(str.strip)
    cells = cells[(cells != "").any(axis=1)]
    if cells.empty:
        raise ValueError("the table has a header and no rows")
    while not header[-1]:
        header = header[:-1]
    is_long = (cells.iloc[:, len(header) :] != "").any(axis=1)

    # R's write.table gives no title to its row names. Decimal commas can look the same.
    commas_may_split = separator == "," and not any("." in line for line in lines)
    if is_long.any() and (widths[cells.index] == len(header) + 1).all() and not commas_may_split:
        header = ["", *header]
    elif (odd := is_long | (widths[cells.index] < len(header))).any():
        row = odd.idxmax()
        hint = "; write decimals with a point, and give the row names a title, as write.csv does"
        raise ValueError(
            f"row {first_row + row} has {widths[row]} fields, and the header {len(header)}"
            + (hint if is_long[row] else "")
        )
    return cells.iloc[:, : len(header)].set_axis(header, axis=1)


def tip_labels(table, H, exclude):
    """The column that names the most tips. R's untitled row numbers lose a tie."""
    tips = {dotted(label.replace("_", " ")) for label in H.names[: H.tree.n_leaves]}
    others = [cells for title, cells in table.items() if dotted(title) not in map(dotted, exclude)]
    if not others:
        raise ValueError("the table has no column of tip labels")

    def merit(cells):
        return cells.str.replace("_", " ").map(dotted).isin(tips).sum(), cells.name != ""

    return max(others, key=merit)


def column(table, name):
    found = table.loc[:, table.columns.map(dotted) == dotted(name)]
    if found.shape[1] > 1:
        raise ValueError(f"the table has the column {name!r} twice")
    return found.iloc[:, 0]


def numbers(cells, separator):
    # A comma is decimal, unless points are too, or it could always mark thousands.
    commas = cells[cells.str.contains(",")]
    thousands = separator != ";" and commas.str.fullmatch(r"-?[1-9]\d{0,2},\d{3}").all()
    decimal = not thousands and not cells.str.contains(".", regex=False).any()
    values = pd.to_numeric(cells.str.replace(",", ".") if decimal else cells, errors="coerce")
    if not (finite := np.isfinite(values := values.to_numpy(float))).all():
        row = finite.argmin()
        raise ValueError(
            f"row {cells.index[row]!r}, column {cells.name!r}: {cells.iloc[row]!r} is not a "
            "plain, finite number"
        )
    return values


def is_missing(cells):
    return cells.str.lower().isin(MISSING).to_numpy()


def dotted(name):
    """R writes a dot for each space in a column's name."""
    return name.replace(" ", ".")


def simulate(n=2000):
    rng = np.random.default_rng(0)
    V = uj.from_fiedler(rng.beta(5, 1, n - 1), diagonal=1.0)
    X = np.column_stack([np.ones(n), rng.normal(size=n)])
    noise = uj.sample_normal(jax.random.key(0), 0.5 * V.with_f(V.f.at[n:].multiply(0.7)))
    print("simulated with intercept 1, slope 2, sigma2 0.5 and lambda 0.7")
    return V, X, X @ np.array([1.0, 2.0]) + noise


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", nargs="*", metavar="TREE CSV RESPONSE PREDICTOR")
    parser.add_argument("--fix-lambda", type=float, help="1 is Brownian motion")
    args = parser.parse_args(argv)
    if len(args.data) not in (0, 4):
        parser.error("give TREE, CSV, RESPONSE and PREDICTOR, or none of them")
    with jax.enable_x64(True):
        result = fit(*(load(*args.data) if args.data else simulate()), args.fix_lambda)
    for name, value in result.items():
        print(f"{name:<10} {value:.8g}")
    return result


if __name__ == "__main__":
    try:
        main()
    except (OSError, ValueError) as error:
        sys.exit(f"error: {error}")
