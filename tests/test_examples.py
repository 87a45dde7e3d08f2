import json
import runpy
from functools import cache
from pathlib import Path

import numpy as np
import pytest

pytestmark = pytest.mark.usefixtures("standard_promotion")


@cache
def example(name):
    return runpy.run_path(str(Path(__file__).parents[1] / "examples" / f"{name}.py"))


def test_quickstart(capsys):
    example("quickstart")
    assert "A @ x = [1. 2. 4. 1.]" in capsys.readouterr().out


def test_regression_recovers_its_simulation():
    fit = example("phylogenetic_regression")["main"]([])
    truth = {"intercept": 1, "slope": 2, "sigma2": 0.5, "lambda": 0.7}
    assert {name: fit[name] for name in truth} == pytest.approx(truth, abs=0.15)


@pytest.mark.parametrize("model", ["brownian", "pagel", "pagel_fixed"])
def test_regression_on_the_anoles_matches_nlme(model, data):
    options = {"brownian": ["--fix-lambda=1"], "pagel": [], "pagel_fixed": ["--fix-lambda=0.5"]}
    files = [str(data / "anolis.tre"), str(data / "anolis_traits.csv")]
    for case in json.loads((data / "expected" / "anolis_pgls.json").read_text()):
        arguments = files + case["formula"].split(" ~ ") + options[model]
        fit, nlme = example("phylogenetic_regression")["main"](arguments), case[model]
        expected = [*nlme["coefficients"].values(), nlme["sigma2"], nlme["lambda"] or 1]
        assert list(fit.values()) == pytest.approx([*expected, nlme["logLik"]], rel=1e-5)


def test_spectral_clustering():
    scores = example("spectral_clustering")["main"]()
    assert scores["digits", "minimax"] > 0.5 and scores["digits", "ordinary"] > 0.5
    assert scores["100,000 moons", "minimax"] > 0.99


def test_fitting_changes_the_tree_and_compiles_once():
    losses, n_trees, n_compilations = example("fit_ultrametric")["main"]()
    assert losses[-1] < losses[0] / 2 and n_trees > 100 and n_compilations == 1


def test_edge_connectivity():
    np.testing.assert_allclose(*example("edge_connectivity")["main"](), rtol=1e-4)


def test_nuts_recovers_the_variances():
    namespace = example("nested_effects")
    for (low, high), truth in zip(namespace["main"](), namespace["TRUE_VARIANCES"].values()):
        assert truth / 2 < low < truth < high < 2 * truth
