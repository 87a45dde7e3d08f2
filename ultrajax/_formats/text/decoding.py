"""Turn a path or an open file into pieces of text, however it was saved."""

import gzip
import io
import os
import zlib
from collections.abc import Generator, Iterator
from contextlib import closing
from json import detect_encoding
from typing import IO, Any

from ultrajax._formats.text.other_formats import refuse_archives, refuse_other_texts

CHUNK = 1 << 16

# Enough to tell a format by.
_HEAD = 1024


def read_chunks(source: Any, encoding: str | None) -> Generator[str, None, None]:
    """The text of `source`. Bytes that do not decode are escaped, and an error only in a label."""
    with closing(_chunks(source, encoding)) as chunks:
        head = ""
        while len(head) < _HEAD and (chunk := next(chunks, None)) is not None:
            head += chunk
        refuse_other_texts(head)
        yield head
        yield from chunks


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
    except UnicodeError as error:
        raise ValueError(
            f"the text is not valid {getattr(error, 'encoding', encoding)}; pass the file's path, "
            "and name its own encoding with encoding="
        ) from None


def _decode(stream: IO[bytes], encoding: str | None) -> Iterator[str]:
    if (head := stream.read(_HEAD)).startswith(b"\x1f\x8b"):
        stream = gzip.open(io.BufferedReader(_Rejoined(head, stream)))  # type: ignore[assignment]  # noqa: SIM115
        head = stream.read(_HEAD)
    refuse_archives(head)
    stream, encoding = io.BufferedReader(_Rejoined(head, stream)), encoding or detect_encoding(head)
    try:
        text = io.TextIOWrapper(stream, encoding, "surrogateescape", newline="")
    except LookupError:
        raise ValueError(f"encoding must name a text encoding, got {encoding!r}") from None
    yield from iter(lambda: text.read(CHUNK), "")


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
