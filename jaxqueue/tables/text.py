"""Opening a user's file, whatever its compression, encoding and line ends."""

import bz2
import codecs
import gzip
import io
import lzma
import os
import re
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from jaxqueue.errors import ModelError

PathLike = str | os.PathLike[str]

_UNPACKERS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh9": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CONTROL = re.compile(r"[\x00-\x06\x0e-\x19]")


def _as_windows_1252(error: Any) -> tuple[str, int]:
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


# Falling back byte by byte needs no second pass over a large file.
codecs.register_error("jaxqueue.cp1252", _as_windows_1252)


class Source:
    """A file that can be read more than once. A failure while reading is a `ModelError`."""

    def __init__(self, path: PathLike) -> None:
        self.name, self._path = os.fspath(path), Path(os.path.expanduser(path)).absolute()
        with self._explained():
            if self._path.is_dir():
                raise ModelError(f"{self.name} is a folder. Name a file in it.")
            # A pipe gives its bytes only once.
            self._held = None if self._path.is_file() else self._path.read_bytes()
        with self.binary() as stream:
            self.head: bytes = stream.read(4096)

    @contextmanager
    def binary(self) -> Iterator[IO[bytes]]:
        """The bytes, decompressed."""
        with (
            self._explained(),
            self._path.open("rb") if self._held is None else io.BytesIO(self._held) as raw,
        ):
            magic = raw.read(8)
            raw.seek(0)
            unpack = next((u for start, u in _UNPACKERS.items() if magic.startswith(start)), None)
            with unpack(raw) if unpack else raw as stream:
                yield stream

    @contextmanager
    def text(self) -> Iterator[IO[str]]:
        """The text, with every line end as a newline."""
        if self.head.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
            raise ModelError(
                f"{self.name} is a spreadsheet or a zip archive. Save it as CSV, or unpack it."
            )
        encoding = _encoding(self.head)
        if _CONTROL.search(self.head.decode(encoding, "replace")):
            raise ModelError(f"{self.name} holds binary data, not text. Save it as UTF-8 text.")
        errors = "jaxqueue.cp1252" if encoding == "utf-8-sig" else "strict"
        with self.binary() as stream, io.TextIOWrapper(stream, encoding, errors) as text:
            yield text

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except FileNotFoundError:
            raise ModelError(f"{self.name} does not exist. Check the path.") from None
        except (EOFError, zlib.error, gzip.BadGzipFile, lzma.LZMAError, UnicodeError) as error:
            raise ModelError(
                f"{self.name} is cut short or damaged ({error}). Copy or export it again."
            ) from None
        except OSError as error:
            raise ModelError(f"{self.name} cannot be read: {error.strerror or error}.") from None


def read_text(path: PathLike) -> str:
    """The whole of a small file."""
    with Source(path).text() as stream:
        return stream.read()


def _encoding(head: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    # With no mark, the wide encodings show in where mostly Latin text has its zero bytes.
    zeros = tuple(2 * head[i::4].count(0) > len(head[i::4]) for i in range(4))
    wide: dict[tuple[int, ...], str] = {
        (0, 1, 1, 1): "utf-32-le",
        (1, 1, 1, 0): "utf-32-be",
        (0, 1, 0, 1): "utf-16-le",
        (1, 0, 1, 0): "utf-16-be",
    }
    return wide.get(zeros, "utf-8-sig")
