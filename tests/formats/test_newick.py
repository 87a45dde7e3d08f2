import contextlib
import warnings

import numpy as np
import pytest
import reference as ref
from hypothesis import given
from hypothesis import strategies as st
from reference import N_NODES, N

import ultrajax as uj

CLEAN = "((a:1,b:2.5):3,c:0.25);"
MATRIX = [[4, 3, 0], [3, 5.5, 0], [0, 0, 0.25]]
NEXUS = """#NEXUS [it's a comment; with [another] inside]
begin data; dimensions ntax=3; format symbols="0 ;1"; matrix a 0(01)1 'tree x = (;' 1;
end; Begin Trees;
  TRANSLATE 1 a, 2
     'b', 3 c,;
  tree * 'one = 1' [&lnP=-1] = [&R] ((1:1,2[&rate={1,2}]:2.5):3,3:0.25);
END;
"""


@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        CLEAN[:-1],
        CLEAN.encode(),
        "\ufeff \n" + CLEAN + "\n\n;[done]\x1a",
        "( ( a : 1 ,\tb : 2.5 ) : 3 ,\r\n  c : 0.25 ) ;",
        "\n".join(CLEAN),
        "((a:1E0,b:+25e-1):3.,c:.25);",
        "[&R][x]([x]([x]a[x]:[x]1[x],b:2.5[&&NHX:S=(h,'s;])[&r={1,2}]:3,c:0.25)[x];",
        "((a:1,b:2.5)0.95/100:3,c:0.25)'root, (old)':99;",
        "((('a':1,\"b\":2.5):4):-1,(c:0):0.25);",
        NEXUS,
        NEXUS.replace("Begin Trees", "bEgIn TREES").replace("TRANSLATE", "translate")[:-7],
        "#nexus begin taxa; taxlabels a b 'c'; end; begin trees; tree t=((1:1,2:2.5):3,3:.25);",
    ],
)
def test_spellings_of_one_tree(text):
    A, labels = uj.from_newick(text)
    assert labels == ["a", "b", "c"]
    np.testing.assert_array_equal(ref.dense(A), MATRIX)


def test_labels_stay_text():
    text = "('a:;,()[]''':1,Homo_sapiens:1,Pan troglodytes:1,007:1,O'Brien:1,1e3:1,'':1);"
    expected = ["a:;,()[]'", "Homo_sapiens", "Pan troglodytes", "007", "O'Brien", "1e3", ""]
    assert uj.from_newick(text)[1] == expected


def test_a_root_edge_is_ignored_and_a_one_child_root_counts():
    assert ref.dense(uj.from_newick("(a:1,b:2):5;")[0]).tolist() == [[1, 0], [0, 2]]
    assert ref.dense(uj.from_newick("((a:1,b:2):5);")[0]).tolist() == [[6, 5], [5, 7]]


def test_nesting_100_000_deep():
    depth = 100_000
    A, labels = uj.from_newick("(" * depth + "t:1" + "".join(f",t{k}:1):1" for k in range(depth)))
    np.testing.assert_array_equal(np.asarray(A.f)[1 : depth + 1], np.arange(depth, 0, -1))
    np.testing.assert_array_equal(uj.from_newick(uj.to_newick(A, labels))[0].f, A.f)


def test_missing_lengths():
    with pytest.warns(UserWarning, match="1 of 4 branch lengths are missing") as caught:
        assert ref.dense(uj.from_newick("((a:1,b):3,c:2);")[0])[1, 1] == 3
    assert caught[0].filename == __file__
    assert ref.dense(uj.from_newick("((a:1,b):3,c:2);", default_length=5)[0])[1, 1] == 8
    assert np.diag(ref.dense(uj.from_newick("((1,2)5,3);", default_length=1)[0])).tolist() == [
        2,
        2,
        1,
    ]
    for text in "((a,b),c);", "(a,b):1;":
        with pytest.raises(ValueError, match="default_length"):
            uj.from_newick(text)


@pytest.mark.parametrize("order", ["cab", "ba", "c"])
def test_order_selects_and_orders(order):
    A, labels = uj.from_newick(CLEAN, order=np.array(list(order)))
    rows = ["abc".index(label) for label in order]
    assert labels == list(order)
    np.testing.assert_array_equal(ref.dense(A), np.array(MATRIX)[rows][:, rows])


@pytest.mark.parametrize(
    "order, message",
    [
        (["homo sapiens"], "'homo sapiens'; did you mean 'Homo_sapiens'"),
        (["Pan", "Homo_sapeins"], "1 of the 2 names.*did you mean 'Homo_sapiens'"),
        (["Pan", "Pan"], "duplicate"),
        ([], "empty"),
        ("Pan", "sequence"),
        ({"Pan"}, "sequence"),
    ],
)
def test_bad_orders(order, message):
    with pytest.raises((ValueError, TypeError), match=message):
        uj.from_newick("(Homo_sapiens:1,Pan:1);", order=order)


@pytest.mark.parametrize(
    "text, message",
    [
        ("(a:1,\r\n (b:1,c:1;", r"line 2, column 2: this '\(' is never closed"),
        ("(a:1,b:1));", r"line 1, column 10: this '\)' closes nothing"),
        ("(a:1,b:1),c:1;", "column 10: a ',' outside"),
        ("(a:1,b:1)\n(a:1,b:1);", "line 2, column 1: .*';' is missing"),
        ("(a:1(b:1,c:1));", "column 5: .*',' is missing"),
        ("(a:1 b:2);", "column 4: .*',' missing"),
        ("(a:1,b:x);", "column 8: the branch length 'x'"),
        ("(a:1,b:nan);", "not a finite number"),
        ("(a:1,b:1_0);", "not a finite number"),
        ("(a:1,b:1,);", "column 10: a tip has no label"),
        ("[x\n](a:1,'b:1);", "line 2, column 7: this quote is never closed"),
        ("(a:1,b[:1);", "column 7: this comment is never closed"),
        ("(a:1,b]:1);", "column 7: unexpected character"),
        ("(a:1,'b'c:1);", "quote the whole label"),
        ("(a:0,5,b:1,25);", "column 5: this looks like a decimal comma"),
        ("(a:1,b:1,5e-3);", "decimal comma"),
        ("( a:1, b:1,5\n  );", "decimal comma"),
        ("((a:1,b:1):0,5,c:1);", "decimal comma"),
        ("((a:1,b:1)0,95:1,c:1);", "decimal comma"),
        ("(a:1,'a':2);", "duplicate tip label: 'a'"),
        ("((a:1e308,b:1):1e308);", "overflow"),
        (" [nothing] ", "no tree"),
        ("#NEXUS begin trees; translate 1 a 2 b; tree t = (1:1,2:1);", "column 31: a TRANSLATE"),
        ("#NEXUS begin trees; tree (a:1,b:1);", "TREE name ="),
    ],
)
def test_errors_give_their_place_and_cause(text, message):
    with pytest.raises(ValueError, match=message):
        uj.from_newick(text)


one_line = st.text(st.characters(codec="utf-8", exclude_characters="\r\n"), max_size=5)
awkward = st.text("ab1 _:;,()[]'\"#$\t", max_size=5)


@given(
    ref.any_parents(),
    st.lists(st.floats(-1e6, 1e6, width=32), min_size=N_NODES, max_size=N_NODES),
    st.lists(one_line | awkward, min_size=N, max_size=N, unique=True),
)
def test_written_text_reads_back(parents, f, labels):
    A = uj.Ultrametric(uj.Tree.from_parents(parents), f)
    B, read = uj.from_newick(uj.to_newick(A, labels), order=labels)
    assert read == labels
    np.testing.assert_allclose(ref.dense(B), ref.dense(A), rtol=0, atol=1e-8)


def test_writing_edge_cases():
    assert uj.to_newick(uj.from_dense([[2]])) == "(0:2.0);"
    A = uj.from_dense(np.eye(2))
    assert uj.to_newick(A) == "(0:1.0,1:1.0);"
    for labels, message in (
        (["a"], "each of the 2"),
        (["a", "a"], "duplicate"),
        (["a", "\n"], "break"),
    ):
        with pytest.raises(ValueError, match=message):
            uj.to_newick(A, labels)


@pytest.mark.parametrize("text", [CLEAN, NEXUS, "[x]('a''b':1e-3,(c:2,d:-1)9:0);(a:1);"])
def test_mutations_raise_only_value_errors(text, rng):
    alphabet, n_read = list(b"()[],:;'\"=#. \n\r\x00\x01\x81\xe9\xffa1e-"), 0
    for _ in range(800):
        mutant = bytearray(text.encode())
        for at in rng.integers(len(mutant), size=rng.integers(1, 4)):
            mutant[at : at + rng.integers(3)] = rng.choice(alphabet, rng.integers(3)).tolist()
        with contextlib.suppress(ValueError), warnings.catch_warnings(action="ignore"):
            A, labels = uj.from_newick(bytes(mutant))
            assert A.shape[0] == len(set(labels)) and np.isfinite(A.f).all()
            n_read += 1
    assert 0 < n_read < 800
