"""Say what a file is when it is no tree, from how it begins."""

import re

_ARCHIVES = {
    rb"PK\x03\x04": "zip",
    rb"\xfd7zX": "xz",
    rb"BZh[1-9]": "bzip2",
    rb"\(\xb5/\xfd": "zstd",
    rb"7z\xbc\xaf": "7z",
    rb"Rar!\x1a": "rar",
    rb"\x04\x22\x4d\x18": "lz4",
    rb"\x5d\x00\x00": "lzma",
    rb"\x1f\x9d": "compress (.Z)",
    rb"\x1f\x8b": "doubly gzipped",
    rb"(?s).{257}ustar[\x00 ]": "tar",
}
_TEXTS = {
    r"<[?!]|<\w[^>(]*>": "XML, not Newick or NEXUS; convert phyloXML or NeXML first",
    r'\{\s*["}]|\[\s*\{\s*"': "JSON, not Newick or NEXUS; convert it first",
    r">[^\n]*\n\s*[^\s(\[]": "FASTA, not Newick or NEXUS: it holds sequences and no tree",
    r"format-version:|\[(Term|Typedef)\]\s*id:": (
        "an OBO ontology, not Newick or NEXUS; pass its is_a pairs to Hierarchy.from_edges"
    ),
    r"version \S*git-lfs": "a Git LFS pointer, not the file itself; run git lfs pull",
}


def refuse_archives(head: bytes) -> None:
    for pattern, name in _ARCHIVES.items():
        if re.match(pattern, head):
            raise ValueError(f"this is a {name} archive; unpack it, or use gzip")


def refuse_other_texts(head: str) -> None:
    head = head.lstrip("\ufeff \t\r\n").replace("\r", "\n")
    for pattern, description in _TEXTS.items():
        if re.match(pattern, head):
            raise ValueError(f"this is {description}")
