import gzip
import io
import json
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref
from reference import assert_close

import ultrajax as uj
from ultrajax._formats.text import decoding

TEXT = "#NEXUS\nbegin trees;\ntree t = [c] ((Müller’s:1,\n'à b':2):3,c:4);\nend;\n"
SEVERAL = "((a:1,b:2):3,c:4);\n(c:1,(b:1,a:2):1);\n(a:5,(c:1,b:1):2);\n"


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_files_as_people_save_them(encoding, line_end, pack, tmp_path, monkeypatch):
    monkeypatch.setattr(decoding, "CHUNK", 5)  # Every token then straddles a chunk.
    path = tmp_path / "tree.txt"
    path.write_bytes(pack(TEXT.replace("\n", line_end).encode(encoding)))
    with open(path, "rb") as file:
        for source in path, str(path), file, io.StringIO(TEXT):
            A, labels = uj.read_tree(source, encoding=encoding if encoding == "cp1252" else None)
            assert labels == ["Müller’s", "à b", "c"]
            assert ref.dense(A).tolist() == [[4, 3, 0], [3, 5, 0], [0, 0, 4]]
        assert not file.closed


def test_choosing_among_several_trees():
    with pytest.warns(UserWarning, match="several trees"):
        assert uj.read_tree(io.StringIO(SEVERAL))[0].f[0] == 4
    assert uj.read_tree(io.StringIO(SEVERAL), index=1)[1] == ["c", "b", "a"]
    with pytest.raises(ValueError, match="there are 3 trees"):
        uj.read_tree(io.StringIO(SEVERAL), index=3)


def test_a_sample_of_trees_shares_its_rows_and_stacks():
    operators, labels = zip(*uj.read_trees(io.StringIO(SEVERAL)))
    assert labels == (["a", "b", "c"],) * 3
    stack = jax.tree.map(lambda *arrays: jnp.stack(arrays), *operators)
    assert jax.vmap(lambda A: A @ jnp.ones(3))(stack).tolist() == [[7, 8, 4], [4, 3, 1], [5, 5, 5]]
    with pytest.raises(ValueError, match="trees 0 and 3 differ in their tips, such as 'd'"):
        list(uj.read_trees(io.StringIO(SEVERAL + "(a:1,b:1,c:1,d:1);")))


def test_read_trees_streams_and_limits_each_tree_alone():
    source = io.BytesIO(SEVERAL.encode() * 100_000)
    trees = uj.read_trees(source, max_chars=40)
    assert all(next(trees)[0].shape == (3, 3) for _ in range(20))
    assert source.tell() < 2**18


@pytest.mark.parametrize("filler", [b" ", b";", b"(", b"[", b"a"])
def test_a_gzip_bomb_is_refused_before_it_is_read(filler):
    source = io.BytesIO(gzip.compress(filler * 2**20) * 2000)
    with pytest.raises(ValueError, match="too large.*max_chars"):
        uj.read_tree(source, max_chars=2**17)
    assert source.tell() < 2**18


def test_the_default_limit_refuses_text_that_would_be_slow_to_scan():
    with pytest.raises(ValueError, match="over 268,435,456 characters"):
        uj.read_tree(io.BytesIO(gzip.compress(b"[" * 2**20) * 2000))


def test_bad_sources(tmp_path):
    for source, message in [
        (io.BytesIO(gzip.compress(SEVERAL.encode())[:-12]), "gzip data is damaged"),
        (io.BytesIO(b"PK\x03\x04"), "zip archive"),
        (io.BytesIO(b""), "no tree"),
        ("(a:1,b:1);", "use from_newick"),
        (3, "path or an open file"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            uj.read_tree(source)
    with pytest.raises(FileNotFoundError):
        uj.read_tree(tmp_path / "absent")


@pytest.mark.parametrize(
    "name", ["anolis", "flu_h3n2", "geospiza", "mammals", "mrbayes_pythons", "raxml_h3"]
)
@pytest.mark.exhaustive
def test_real_trees_match_r(name, data, x64):
    expected = json.loads((data / "expected" / f"{name}.json").read_text())
    A, _ = uj.read_tree(data / expected["file"], index=0, order=expected["tip_labels"])
    x = np.sin(np.arange(1, expected["n"] + 1))
    assert_close(A @ x, expected["y"], 1e4)
    assert_close(A.diagonal(), expected["diag"])
    F = A.factor()
    if expected["singular"]:
        assert np.array(F.slogdet()).tolist() == [0, -np.inf]
        with pytest.raises(np.linalg.LinAlgError, match="identical"):
            A.check_positive_definite()
    else:
        assert_close(F.slogdet(), [1, expected["logdet"]], 1e4)
        assert_close(F.solve(x), expected["solve"], 1e7)


def test_greengenes(data, x64):
    with warnings.catch_warnings(record=True, action="always") as caught:
        A, labels = uj.read_tree(data / "greengenes97.tree")
    assert len(labels) == 99_322
    assert [str(warning.message)[:5] for warning in caught] == ["1 of "]
    np.testing.assert_allclose(np.sum(A.diagonal()), 68486.72335, atol=1e-5)


def test_a_label_that_is_not_utf8_is_refused():
    content = "(Dvořák:1,b:1);".encode("cp1250")
    with pytest.raises(ValueError, match="label 'Dvo..k'.*UTF-8.*encoding="):
        uj.read_tree(io.BytesIO(content))
    assert uj.read_tree(io.BytesIO(content), encoding="cp1250")[1] == ["Dvořák", "b"]
    assert uj.read_tree(io.BytesIO("[Dvořák](a:1,b:1);".encode("cp1250")))[1] == ["a", "b"]
