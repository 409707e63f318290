"""Opening a user's file, whatever its compression, encoding and line ends."""

import bz2
import codecs
import gzip
import io
import lzma
import os
import re
import tempfile
import weakref
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from jaxqueue.errors import ModelError

PathLike = str | os.PathLike[str]

MAX_PIPED = 2_000_000_000
MAX_DOCUMENT = 200_000_000  # JSON that is not JSON Lines, which may be one line
_ALWAYS_UNPACKED = 64_000_000
_MAX_PACKING = 200  # Real logs shrink 5 to 50 times.
_TOO_PACKED = f"unpacks to over 64 MB and over {_MAX_PACKING} times its size, which is the limit"
_UNPACKERS: dict[bytes, Callable[..., Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](1AY&SY|\x17)": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
_CLUTTER = re.compile(r"/$|^__MACOSX/|\.DS_Store$")
_DAMAGE = (ValueError, zlib.error, gzip.BadGzipFile, lzma.LZMAError, zipfile.BadZipFile)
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
    """A file's unpacked bytes, to read more than once. A failure to read is a `ModelError`."""

    def __init__(self, path: PathLike) -> None:
        self.name, place = os.fspath(path), Path(os.path.expanduser(path))
        with self.explained():
            if place.is_dir():
                raise ModelError(f"{self.name} is a folder. Name a file in it.")
            self._file: IO[bytes] = place.open("rb")
            weakref.finalize(self, self._file.close)
            if not place.is_file():  # A pipe gives its bytes only once.
                self._copy(self._file, lambda: MAX_PIPED, "is not a file, and gives over 2 GB")
            self._size = self._file.seek(0, os.SEEK_END)
            for _ in range(3):
                if packed := self._packed():
                    with packed:
                        self._copy(packed, self._unpacking_room, _TOO_PACKED)
            self.head = self.binary().read(4096)

    def binary(self) -> IO[bytes]:
        self._file.seek(0)
        return self._file

    @contextmanager
    def text(self) -> Iterator[IO[str]]:
        """The text, with every line end as a newline."""
        encoding = _encoding(self.head)
        if self.head.startswith(b"\xd0\xcf\x11\xe0"):
            raise ModelError(f"{self.name} is an old or locked workbook. Save it as CSV or .xlsx.")
        if _CONTROL.search(self.head.decode(encoding, "replace")):
            raise ModelError(f"{self.name} holds binary data, not text. Save it as CSV, in UTF-8.")
        errors = "jaxqueue.cp1252" if encoding == "utf-8-sig" else "strict"
        text = io.TextIOWrapper(self.binary(), encoding, errors)
        try:
            with self.explained():
                yield text
        finally:
            if not text.closed:
                text.detach()  # The file stays open, to be read again.

    def _packed(self) -> IO[bytes] | None:
        """What a compressed file or an archive holds. A workbook stays as it is."""
        magic = self.binary().read(10)
        if not magic.startswith(b"PK\x03\x04"):
            unpack = next((u for start, u in _UNPACKERS.items() if re.match(start, magic)), None)
            return unpack and unpack(self.binary())
        archive = zipfile.ZipFile(self.binary())
        self._file.seek(0, os.SEEK_END)
        if sum(member.file_size for member in archive.infolist()) > self._unpacking_room():
            raise ModelError(f"{self.name} {_TOO_PACKED}. If it is a table, save it as CSV.")
        files = [name for name in archive.namelist() if not _CLUTTER.search(name)]
        if "xl/workbook.xml" in files:
            return None
        if len(files) != 1:
            raise ModelError(
                f"{self.name} is a zip of {len(files)} files, and not an .xlsx workbook. "
                "Unpack it and name one file, or save it as CSV."
            )
        return archive.open(files[0])

    def _copy(self, stream: IO[bytes], room: Callable[[], int], cause: str) -> None:
        """Go on with a temporary file of the stream's bytes, if they stay within the limits."""
        copy, line = tempfile.TemporaryFile(), 0  # noqa: SIM115 (it is closed with this object)
        weakref.finalize(self, copy.close)
        while piece := stream.read(1 << 20):
            line = 0 if b"\n" in piece or b"\r" in piece else line + len(piece)
            if line > MAX_DOCUMENT:
                cause = f"has a line of over {MAX_DOCUMENT:,} bytes, which is past the limit"
            if line > MAX_DOCUMENT or copy.tell() + copy.write(piece) > room():
                raise ModelError(f"{self.name} {cause}. If it is a table, save it as CSV.")
        self._file = copy

    def _unpacking_room(self) -> int:
        """Judged by what has been read so far, so that a refusal comes early."""
        return max(_MAX_PACKING * min(self._file.tell(), self._size), _ALWAYS_UNPACKED)

    @contextmanager
    def explained(self, damage: type[Exception] = EOFError) -> Iterator[None]:
        """Turn a failure to read into a ModelError. A library may have its own for `damage`."""
        damaged = (*_DAMAGE, damage)
        try:
            yield
        except ModelError:
            raise
        except FileNotFoundError:
            raise ModelError(f"{self.name} does not exist. Check the path.") from None
        except damaged as error:
            raise ModelError(
                f"{self.name} is cut short or damaged ({error}). Save it as CSV again."
            ) from None
        except (OSError, RuntimeError) as error:  # The second is a zip with a password.
            cause = getattr(error, "strerror", None) or error
            raise ModelError(f"{self.name} cannot be read: {cause}.") from None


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
