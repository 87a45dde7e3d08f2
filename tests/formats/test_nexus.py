"""Taxa, and all that surrounds the trees in a file."""

import bz2
import gzip
import io
import itertools
import lzma

import pytest
import reference as ref

import ultrajax as uj
from ultrajax._formats.statements import splitter
from ultrajax._formats.text import decoding

NAMED, NUMBERED = "((a:1,b:2):3,c:4);", "((1:1,2:2):3,3:4);"
MATRIX = [[4, 3, 0], [3, 5, 0], [0, 0, 4]]
TAXA = "begin taxa; dimensions ntax=3; taxlabels a b c; end;\n"


def nexus(before="", tree=NAMED, commands=""):
    return f"#NEXUS\n{before}\nbegin trees;\n{commands}\ntree t = {tree}\nend;\n"


def data(options, rows):
    return nexus(
        f"begin data; dimensions ntax=3 nchar=4; format {options};\nmatrix\n{rows}\n; end;",
        NUMBERED,
    )


def titled(title, labels):
    return f"begin taxa; title {title}; dimensions ntax=3; taxlabels {labels}; end;\n"


@pytest.fixture(params=[False, True], ids=["whole", "in parts"])
def any_chunks(request, monkeypatch):
    if request.param:
        monkeypatch.setattr(decoding, "CHUNK", 3)
        monkeypatch.setattr(decoding, "_HEAD", 3)
        monkeypatch.setattr(splitter, "_PART", 64)


@pytest.mark.parametrize(
    "text",
    [
        nexus(titled("'Set 1'", "a b c") + titled("two", "c b a"), NUMBERED, "link taxa=set_1;"),
        nexus(TAXA, "((a:1,2:2):3,C:4);"),
        nexus(TAXA, NUMBERED, "translate 1 a, 2 B;"),
        nexus(TAXA, "((3:1,2:2):3,c:4);", "translate 3 a;"),
        nexus(TAXA.replace("a b c", "a[1]b[2]c"), NUMBERED),
        nexus("begin trees; translate 1 a, 2 b, 3 c; end;", NUMBERED),
        data("datatype=dna", "a ACGT\nb AC\nGT\n'c' A{C G}[x] (AT)T"),
        data("datatype=dna", "a ACGT b ACGT c ACGT"),
        data("datatype=dna", "\n".join(f"{name} A{' ' * 50}C[{'x' * 50}]GT" for name in "abc")),
        data("interleave", "a AC\nb AC\nc AC\n\na GT\nb GT\nc GT"),
        data("datatype=continuous", "a 1.5 2 3 4\nb 1 2\n3 4.25\nc 1 2 3 4"),
        nexus('begin data; format gap=" datatype=dna; end;'),
        nexus("begin notes; text the 5 ' end; end;"),
        nexus("Trees from run 3"),
        nexus(commands="title without an end"),
        nexus(commands="the '90s"),
        nexus(tree=NUMBERED, commands="stray text\ntranslate 1 a, 2 b, 3 c;"),
        nexus().replace("begin trees;", "begin trees"),
        nexus().replace("tree t", "tree *'best (ML)'"),
        nexus().replace("#NEXUS", "Saved on Monday\n#NEXUS 1.0"),
        f" 3 1\n\n{NAMED}\n// end of file",
        f"3 1 {NAMED}",
        f"Iteration\tPosterior\tpsi\n0\t-12.5\t{NAMED}\t0.5\n",
        f"# not (a,b); nor the '90s\n#(x:1,y:1);\nRun 3; seed 4\n{NAMED}",
        f"Best tree (ML)\n[&R] {NAMED}\nlnL = -12.5",
    ],
)
def test_files_that_hold_one_tree(text, any_chunks):
    [(A, labels)] = uj.read_trees(io.StringIO(text))
    assert labels == ["a", "b", "c"] and ref.dense(A).tolist() == MATRIX


def test_a_comment_does_not_split_a_name():
    assert uj.from_newick(nexus(TAXA.replace(" a ", " a[note]x "), NUMBERED))[1] == ["ax", "b", "c"]


def test_order_may_use_the_case_of_the_tree():
    assert uj.from_newick(nexus(TAXA, NAMED.upper()), order=["C", "a"])[0].f[:2].tolist() == [4, 4]


def test_stray_text_swallows_no_tree():
    text = nexus(commands=f"tree s = {NAMED}\nrun two") + f"tree u = {NAMED}"
    assert len(list(uj.read_trees(io.StringIO(text)))) == 3


@pytest.mark.parametrize(
    "text, message",
    [
        (nexus(tree=NUMBERED, commands="translate 1 a, 2 b;"), "tip 3 has no TRANSLATE entry"),
        (nexus(TAXA, "((0:1,1:2):3,2:4);"), "tip 0"),
        (nexus(TAXA.replace(" a ", " a x "), NUMBERED), "lists 4 names and NTAX is 3"),
        (nexus(titled(1, "a b c") + titled(2, "c b a"), NUMBERED, "link taxa=3;"), "no block has"),
        (data("transpose", "x A C G"), "MATRIX could not be read"),
        (nexus(commands=f"tre s = {NAMED}"), "line 4.*skipped"),
    ],
)
def test_doubtful_files_warn(text, message):
    with pytest.warns(UserWarning, match=message):
        uj.from_newick(text)


def test_one_tip_spelt_two_ways():
    for text in "(a_b:1,c:2);(c:2,'a b':3);", nexus("", "(C:2,'a b':3);", "tree s=(a_b:1,c:2);"):
        (_, first), (B, second) = uj.read_trees(io.StringIO(text))
        assert first == second == ["a_b", "c"] and B.f[0] == 3


def test_numbered_tips_beside_support_values():
    A, labels = uj.from_newick("(((1:1,2:1)95,3:1):1,4:1);", default_length=1)
    assert labels == list("1234") and A.f[:4].tolist() == [3, 3, 2, 1]


def test_node_labels():
    text = "((a:1,b:1,d:1)'x y':1,(c:1,e:1):1)root;"
    assert uj.from_newick(text, return_node_labels=True)[2] == [*"abdce", "root", "x y", ""]
    A, _, nodes = uj.from_newick(text, order=["c", "d", "a"], return_node_labels=True)
    meetings = A.tree.common_ancestor([0, 1, 1], [1, 2, 1]).tolist()
    assert [nodes[node] for node in meetings] == ["root", "x y", "d"]


@pytest.mark.parametrize(
    "content, message",
    [
        (b'<?xml version="1.0"?>\n<phyloxml></phyloxml>', "XML"),
        (b'{"tree": {"name": "r"}}', "JSON"),
        (b">chr1:100\nACGT\n", "FASTA"),
        (b"version https://git-lfs.github.com/spec/v1\noid sha256:0\nsize 1\n", "Git LFS"),
        (b"format-version: 1.2\nontology: cl\n\n[Term]\nid: CL:1\nis_a: CL:0 ! (a);\n", "OBO"),
        (b"[Term]\r\nid: CL:1\r\nname: cell\r\n", "OBO.*from_edges"),
        (bz2.compress(NAMED.encode(), 1), "bzip2"),
        (lzma.compress(NAMED.encode()), "xz"),
        (b"((a:1,(b:1)#H1:1):1,(#H1:1,c:2):1);", "network.*#H1"),
        (b"((a:1,(b:1)x#H1:1::0.3):1,(x#H1:1::0.7,c:2):1);", "network"),
        ("\n(Curaçao:1,b:1);".encode("mac_roman"), "line 2.*label 'Cura.ao'.*encoding="),
    ],
)
def test_other_things_are_named(content, message):
    with pytest.raises(ValueError, match=message):
        uj.read_tree(io.BytesIO(content))


def test_a_given_encoding():
    content = "(b:1,\nCuraçao:1);".encode("mac_roman")
    assert uj.read_tree(io.BytesIO(content), encoding="mac_roman")[1] == ["b", "Curaçao"]
    for source, encoding, message in [
        (io.BytesIO(content), "utf-8", "label 'Cura.ao' is not in the encoding"),
        (io.BytesIO(content), "klingon", "must name a text encoding"),
        (io.TextIOWrapper(io.BytesIO(content), "ascii"), None, "not valid ascii"),
    ]:
        with pytest.raises(ValueError, match=message):
            uj.read_tree(source, encoding=encoding)


def test_a_skipped_alignment_is_not_counted():
    rows = "".join(f"{name} {'ACGT' * 250_000}\n" for name in "abc")
    text = data("datatype=dna", rows).replace("nchar=4", "nchar=1000000")
    assert uj.from_newick(text, max_chars=1000)[1] == ["a", "b", "c"]


@pytest.mark.parametrize("opening", [b"", b"("])
@pytest.mark.parametrize(
    "comment",
    [b"[;]", b"[x];", b"a[it's;[]]", b"[;", b"'a'[;]", b"'a;',", b'"[" [;\'] ', b"a'a'a'a[;]"],
)
def test_oversized_text_is_refused_in_a_few_steps_a_chunk(opening, comment, monkeypatch):
    opening = b"" if comment.endswith(b"];") else opening  # That would end a tree at once.
    scan, steps = splitter.Splitter._scan, itertools.count()

    def counted(*arguments):
        assert next(steps) < 40 * 2**22 // decoding.CHUNK
        return scan(*arguments)

    monkeypatch.setattr(splitter.Splitter, "_scan", counted)
    source = io.BytesIO(gzip.compress(opening) + gzip.compress(comment * 2**18) * 100)
    with pytest.raises(ValueError, match="too large"):
        uj.read_tree(source, max_chars=2**22)


@pytest.mark.parametrize(
    ("table", "tips", "labels"),
    [
        ("K1 a, K2 b, K3 c", "k1:1,K2:1,k3:1", ["a", "b", "c"]),
        ("K1 a, k1 b, K3 c", "k1:1,K1:1,k3:1", ["b", "a", "c"]),
        ("xy a, XY b, z c", "Xy:1,XY:1,Z:1", ["Xy", "b", "c"]),
        ("a b, c A", "a:1,A:1", ["b", "A"]),
    ],
)
def test_translate_keys_ignore_case_unless_that_is_ambiguous(table, tips, labels):
    text = f"#NEXUS\nbegin trees; translate {table}; tree t = ({tips}); end;"
    assert uj.from_newick(text)[1] == labels
