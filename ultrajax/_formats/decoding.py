"""Turn a path or an open file into pieces of text, however it was saved."""

import codecs
import gzip
import io
import os
import zlib
from collections.abc import Generator, Iterator
from typing import IO, Any

CHUNK = 1 << 16

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_OTHER_ARCHIVES = {b"PK\x03\x04": "zip", b"\xfd7zX": "xz", b"BZh9": "bzip2", b"(\xb5/\xfd": "zstd"}


def read_chunks(source: Any) -> Generator[str, None, None]:
    """The text of `source`. Bytes that are not UTF-8 stay escaped, for `repaired`."""
    if isinstance(source, str) and source.lstrip()[:1] in "(#[" and not os.path.exists(source):
        raise ValueError(f"there is no file {source[:40]!r}; for text, use from_newick")
    if isinstance(source, str | os.PathLike):
        with open(source, "rb") as file:
            yield from read_chunks(file)
    elif not hasattr(source, "read"):
        raise TypeError(f"source must be a path or an open file, got {type(source).__name__}")
    elif isinstance(head := source.read(CHUNK), str):
        yield head
        yield from iter(lambda: source.read(CHUNK), "")
    else:
        try:
            yield from _decode(io.BufferedReader(_Rejoined(head, source)))
        except (EOFError, gzip.BadGzipFile, zlib.error) as error:
            raise ValueError(f"the gzip data is damaged or cut short: {error}") from None


def repaired(text: str) -> str:
    """Read `text` again as Windows-1252 if it held bytes that are not UTF-8."""
    if text.isascii():
        return text
    try:
        text.encode()
    except UnicodeEncodeError:
        return text.encode(errors="surrogateescape").decode("cp1252")
    return text


def _decode(stream: IO[bytes]) -> Iterator[str]:
    head = stream.read(CHUNK)
    if head.startswith(b"\x1f\x8b"):
        stream = gzip.open(io.BufferedReader(_Rejoined(head, stream)))  # type: ignore[assignment]  # noqa: SIM115
        head = stream.read(CHUNK)
    if head[:4] in _OTHER_ARCHIVES:
        raise ValueError(f"this is a {_OTHER_ARCHIVES[head[:4]]} archive; unpack it, or use gzip")
    encoding = _encoding(head)
    decoder = codecs.getincrementaldecoder(encoding)(
        "surrogateescape" if encoding == "utf-8-sig" else "strict"
    )
    while head:
        yield decoder.decode(head)
        head = stream.read(CHUNK)
    yield decoder.decode(b"", final=True)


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
