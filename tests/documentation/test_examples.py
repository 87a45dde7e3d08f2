import json
import runpy
from functools import cache

import numpy as np
import pytest
import reference as ref

import ultrajax as uj

pytestmark = pytest.mark.usefixtures("standard_promotion")


@cache
def example(name):
    return runpy.run_path(str(ref.ROOT / "examples" / f"{name}.py"))


def test_quickstart(capsys):
    example("quickstart")
    assert "A @ x = [1. 2. 4. 1.]" in capsys.readouterr().out


@pytest.mark.exhaustive
def test_regression_recovers_its_simulation():
    fit = example("phylogenetic_regression")["main"]([])
    truth = {"intercept": 1, "slope": 2, "sigma2": 0.5, "lambda": 0.7}
    assert {name: fit[name] for name in truth} == pytest.approx(truth, abs=0.15)


@pytest.mark.parametrize("model", ["brownian", "pagel", "pagel_fixed"])
@pytest.mark.exhaustive
def test_regression_on_the_anoles_matches_nlme(model, data):
    options = {"brownian": ["--fix-lambda=1"], "pagel": [], "pagel_fixed": ["--fix-lambda=0.5"]}
    files = [str(data / "anolis.tre"), str(data / "anolis_traits.csv")]
    for case in json.loads((data / "expected" / "anolis_pgls.json").read_text()):
        arguments = files + case["formula"].split(" ~ ") + options[model]
        fit, nlme = example("phylogenetic_regression")["main"](arguments), case[model]
        expected = [*nlme["coefficients"].values(), nlme["sigma2"], nlme["lambda"] or 1]
        assert list(fit.values()) == pytest.approx([*expected, nlme["logLik"]], rel=1e-5)


def load(tmp_path, table, tree="((a:1,b:2):3,c:4);"):
    (tmp_path / "tree").write_text(tree)
    (tmp_path / "table").write_bytes(table if isinstance(table, bytes) else table.encode())
    return example("phylogenetic_regression")["load"](
        tmp_path / "tree", tmp_path / "table", "y", "x"
    )


CLEAN = "sp,x,y\nc,1.5,5\na,2,6\nb,3,7\n"


@pytest.mark.parametrize(
    "table",
    [
        CLEAN,
        *(CLEAN.replace(",", separator) for separator in ["\t", ";", "|", " ", "   ", ", "]),
        *(CLEAN.replace("\n", end) for end in ["\r", "\r\n", "\n\n", ",\n", "\n  \n,,\n"]),
        *(CLEAN.encode(encoding) for encoding in ["utf-8-sig", "utf-16"]),
        CLEAN.replace("\n", ",Bogotá\n").encode("cp1252"),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace("1.5", '"1,5"'),
        "Traits, 2020\n" + CLEAN,
        '"w" "x" "y"\n"c" 9 1.5 5\n"a" 8 2 6\n"b" 7 3 7\n',
        '"w","x","y"\n"c",9,1.5,5\n"a",8,2,6\n"b",7,3,7\n',
        '"","sp","x","y"\n"1","c",1.5,5\n"2","a",2,6\n"3","b",3,7\n',
        "y,x,sp\n5,1.5,c\n6,2,a\n7,3,b\n",
    ],
)
def test_regression_reads_a_table_as_it_comes(table, tmp_path):
    V, X, y = load(tmp_path, table)
    assert (V.diagonal().tolist(), X[:, 1].tolist(), y.tolist()) == (
        [4, 4, 5],
        [1.5, 2, 3],
        [5, 6, 7],
    )


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("sp,x,y\na,1,5,4,5\nb,2,5,6,5\n", "row 2 has 5 fields, and the header 3"),
        ("sp,x,y\na,1,5,4\nb,2,5,6\n", "row 2 has 4 fields.*decimals with a point"),
        ("sp,x,y\na,1,5\nb,2\nc,3,7\n", "row 3 has 2 fields"),
        ("sp,x,y,x\na,1,5,9\n", "'x' twice"),
        ("sp,x,y\na,1,5\nb,NA,6\n", "row 'b', column 'x'"),
        ("sp,x,y\na,1,5\nb,2,inf\n", "row 'b', column 'y'"),
        ('sp,x,y\na,"1,500",5\nb,900,6\n', "row 'a', column 'x'"),
        ("sp,x,z\na,1,5\n", "no header with the columns"),
        ("sp,x,y\n", "no rows"),
        (b"PK\x03\x04\x00", "workbook"),
    ],
)
def test_regression_names_what_is_wrong_with_a_table(table, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        load(tmp_path, table)


def test_regression_leaves_out_a_missing_response(tmp_path, capsys):
    V, X, y = load(tmp_path, CLEAN.replace("2,6", "NA,NA"))
    assert (V.diagonal().tolist(), X[:, 1].tolist(), y.tolist()) == ([4, 5], [1.5, 3], [5, 7])
    assert "y is missing: a" in capsys.readouterr().out


def test_regression_drops_the_stem_above_a_clade(tmp_path):
    V, _, _ = load(tmp_path, CLEAN, "(((a:1,b:1):1,c:2):8,o:10);")
    assert ref.dense(V).tolist() == [[2, 0, 0], [0, 2, 1], [0, 1, 2]]


def test_row_numbers_are_not_taken_for_numbered_tips(tmp_path):
    V, _, _ = load(tmp_path, ",sp,x,y\n1,3,0,0\n2,1,0,0\n3,2,0,0\n", "(1:1,2:2,3:3);")
    assert V.diagonal().tolist() == [3, 1, 2]


@pytest.mark.exhaustive
def test_ancestral_states_match_kriging(tmp_path, x64):
    namespace = example("ancestral_states")
    V, _, mean, variance = namespace["main"](["--figure", str(tmp_path / "tree.png")])
    y = np.asarray(namespace["simulate"]()[2])
    seen, parents = np.flatnonzero(~np.isnan(y)), np.asarray(V.tree.parents)
    on_path = np.eye(len(parents))
    for _ in parents:
        on_path[parents >= 0] = np.maximum(on_path, on_path[parents])[parents >= 0]
    K = on_path * np.asarray(V.branch_lengths) @ on_path.T
    bordered = np.pad(K[np.ix_(seen, seen)], (0, 1), constant_values=1.0)
    bordered[-1, -1] = 0
    data, cross = np.r_[y[seen], 0], np.vstack([K[seen], np.ones(len(K))])
    weights = np.linalg.solve(bordered, cross)
    rate = data @ np.linalg.solve(bordered, data) / (len(seen) - 1)
    ref.assert_close(mean, data @ weights, 1e5)
    ref.assert_close(variance, rate * (np.diag(K) - np.sum(cross * weights, axis=0)), 1e5)
    assert (tmp_path / "tree.png").stat().st_size


@pytest.mark.exhaustive
def test_ancestral_states_of_the_anoles_match_phytools(tmp_path, data):
    case = json.loads((data / "expected" / "anolis_ancestors.json").read_text())
    arguments = [data / case["tree"], data / case["traits"], case["column"], "--figure"]
    main = example("ancestral_states")["main"]
    V, labels, mean, variance = main([*map(str, arguments), str(tmp_path / "tree.png")])
    nodes = V.tree.common_ancestor(*np.vectorize(labels.index)(case["tips"]).T)
    np.testing.assert_allclose(
        [mean[nodes], variance[nodes]], [case["mean"], case["variance"]], 1e-6
    )


@pytest.mark.exhaustive
def test_blocks_help_where_classes_have_one_label_each(rng):
    """The ICD-10 example's training, on features in which each block is a cloud of classes."""
    paths = np.arange(40)[:, None] // [20, 4, 1]
    classes, labels = uj.nn.Classes(uj.Hierarchy.from_paths(paths, lengths=1)), np.arange(600) % 40
    centres = rng.normal(size=(10, 16))[paths[:, 1]] + 0.5 * rng.normal(size=(40, 16))
    training, test = (((centres[labels] + rng.normal(size=(600, 16))) / 6, labels) for _ in "ab")
    results = example("icd10")["compare"](classes, training, test, n_seeds=1, epochs=20)
    cost = {key: runs[0, 1, 0] for key, runs in results.items()}
    assert cost["all labels", "flat"] < cost["coarse labels", "hierarchical"]
    assert cost["coarse labels", "hierarchical"] < cost["coarse labels", "flat, fine labels only"]


@pytest.mark.exhaustive
def test_the_first_chapter_of_icd10(tmp_path, capsys):
    """This downloads a model, and so is no part of the README's command."""
    hub = pytest.importorskip("huggingface_hub", reason="needs the icd10 extra")
    try:
        hub.hf_hub_download(example("icd10")["MODEL"], "tokenizer.json")
    except hub.errors.LocalEntryNotFoundError:
        pytest.skip("Hugging Face cannot be reached")
    options = "--chapters=1", "--seeds=1", f"--cache={tmp_path}", f"--figure={tmp_path}/icd.png"
    for runs in example("icd10")["main"](options).values():
        correct, _, depth = runs[0]
        assert 0.25 < correct[0] < correct[-1] and depth[0] == 3 > depth[-1]
    assert (tmp_path / "icd.png").stat().st_size and "Embedding" in capsys.readouterr().err
    example("icd10")["embedded"](
        [text for text, _ in example("icd10")["read_codes"](1)[1]], tmp_path
    )
    assert "Embedding" not in capsys.readouterr().err


@pytest.mark.exhaustive
def test_the_tree_filter_beats_a_blur(tmp_path):
    errors = example("tree_filter")["main"](["--figure", str(tmp_path / "filter.png")])
    assert errors["tree filter"] < errors["best Gaussian blur"] < errors["noisy"]
    assert (tmp_path / "filter.png").stat().st_size


@pytest.mark.exhaustive
def test_correlated_traits_recover_their_rate(tmp_path):
    namespace = example("correlated_traits")
    rate, coverage = namespace["main"](["--tips", "2000", "--figure", str(tmp_path / "traits.png")])
    np.testing.assert_allclose(rate, namespace["RATE"], atol=0.15)
    assert 0.93 < coverage < 0.97 and (tmp_path / "traits.png").stat().st_size


@pytest.mark.exhaustive
@pytest.mark.optimised
def test_spectral_clustering(tmp_path):
    found = example("spectral_clustering")["main"](tmp_path / "clusters.png")
    assert found["clusters"] == 4 and found["lines"] > 0.99 and found["kept"] > 0.99
    assert found["digits, minimax"] > 0.5 and found["digits, ordinary"] > 0.5
    assert (tmp_path / "clusters.png").exists()


def test_fitting_changes_the_tree_and_compiles_once():
    losses, n_trees, n_compilations = example("fit_ultrametric")["main"]()
    assert losses[-1] < losses[0] / 2 and n_trees > 100 and n_compilations == 1


@pytest.mark.exhaustive
def test_edge_connectivity():
    np.testing.assert_allclose(*example("edge_connectivity")["main"](), atol=1e-4)


@pytest.mark.exhaustive
def test_nuts_recovers_the_variances():
    namespace = example("nested_effects")
    for (low, high), truth in zip(namespace["main"](), namespace["TRUE_VARIANCES"].values()):
        assert truth / 2 < low < truth < high < 2 * truth


@pytest.mark.exhaustive
@pytest.mark.optimised
def test_training_makes_single_linkage_find_the_digits(tmp_path):
    scores = example("learn_single_linkage")["main"](tmp_path / "digits.png", seeds=[0])
    assert scores["before training"] < 0.2 and scores["minimax distances"] > 0.5
    assert (tmp_path / "digits.png").stat().st_size
