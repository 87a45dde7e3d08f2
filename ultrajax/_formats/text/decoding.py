"""Turn a path or an open file into pieces of text, however it was saved."""

import codecs
import gzip
import io
import os
import zlib
from collections.abc import Generator, Iterator
from contextlib import closing
from typing import IO, Any

from ultrajax._arguments.advice import warn
from ultrajax._formats.text.other_formats import refuse_archives, refuse_other_texts

CHUNK = 1 << 16

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Enough to tell a format by.
_HEAD = 1024


def read_chunks(source: Any, encoding: str | None) -> Generator[str, None, None]:
    """The text of `source`. With no `encoding`, what is not UTF-8 is escaped, for `repaired`."""
    with closing(_chunks(source, encoding)) as chunks:
        head = ""
        while len(head) < _HEAD and (chunk := next(chunks, None)) is not None:
            head += chunk
        refuse_other_texts(head)
        yield head
        yield from chunks


def repaired(text: str) -> str:
    """Read `text` again as Windows-1252 if it held bytes that are not UTF-8."""
    try:
        text.encode()
    except UnicodeEncodeError:
        western = text.encode(errors="surrogateescape").decode("cp1252")
        warn(
            "the file is not UTF-8, so labels were read as Windows-1252, which may be wrong. Name "
            'its encoding, as in encoding="cp1252", encoding="cp1250" or encoding="mac_roman"'
        )
        return western
    return text


def _chunks(source: Any, encoding: str | None) -> Generator[str, None, None]:
    if isinstance(source, str) and source.lstrip()[:1] in "(#[" and not os.path.exists(source):
        raise ValueError(f"there is no file {source[:40]!r}; for text, use from_newick")
    if isinstance(source, str | os.PathLike):
        with open(source, "rb") as file:
            yield from _chunks(file, encoding)
        return
    if not hasattr(source, "read"):
        raise TypeError(f"source must be a path or an open file, got {type(source).__name__}")
    try:
        if isinstance(head := source.read(CHUNK), str):
            yield head
            yield from iter(lambda: source.read(CHUNK), "")
        else:
            yield from _decode(io.BufferedReader(_Rejoined(head, source)), encoding)
    except (EOFError, gzip.BadGzipFile, zlib.error) as error:
        raise ValueError(f"the gzip data is damaged or cut short: {error}") from None
    except UnicodeDecodeError as error:
        raise ValueError(
            f"the file was opened as {error.encoding}, which it is not; pass its path, and "
            "encoding= if need be"
        ) from None


def _decode(stream: IO[bytes], given: str | None) -> Iterator[str]:
    head = stream.read(max(CHUNK, _HEAD))
    if head.startswith(b"\x1f\x8b"):
        stream = gzip.open(io.BufferedReader(_Rejoined(head, stream)))  # type: ignore[assignment]  # noqa: SIM115
        head = stream.read(max(CHUNK, _HEAD))
    refuse_archives(head)
    encoding, line = given or _encoding(head), 1
    try:
        b" ".decode(encoding, "ignore")
    except LookupError:
        raise ValueError(f"encoding must name a text encoding, got {encoding!r}") from None
    decoder = codecs.getincrementaldecoder(encoding)(
        "surrogateescape" if not given and encoding == "utf-8-sig" else "strict"
    )
    try:
        while head:
            yield (text := decoder.decode(head))
            line, head = line + text.count("\n"), stream.read(CHUNK)
        yield decoder.decode(b"", final=True)
    except UnicodeError as error:
        line += head[: getattr(error, "start", 0)].count(b"\n")
        raise ValueError(
            f"line {line}: the text is not valid {encoding}; name the file's own with encoding="
        ) from None


def _encoding(head: bytes) -> str:
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    # Both formats begin with ASCII, so in UTF-16 one of the first two bytes is zero.
    return {0: "utf-16-be", 1: "utf-16-le"}.get(head[:2].find(0), "utf-8-sig")


class _Rejoined(io.RawIOBase):
    """A stream with its first bytes put back, since pipes cannot seek."""

    def __init__(self, head: bytes, rest: IO[bytes]) -> None:
        self._head, self._rest = io.BytesIO(head), rest

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = self._head.read(len(buffer)) or self._rest.read(len(buffer))
        buffer[: len(data)] = data
        return len(data)
