"""A folder of compiled programs. A lost or damaged entry costs a compilation and nothing more."""

import hashlib
import os
import uuid
import zlib
from contextlib import suppress
from pathlib import Path

import jax

MAX_BYTES = 2**28
_DIGEST_BYTES = 32


def read(key: str) -> bytes | None:
    """What was written under this key, if it is still whole."""
    if (place := folder()) is None:
        return None
    try:
        content = (place / key).read_bytes()
        # The time of last use decides what is evicted.
        os.utime(place / key)
    except OSError:
        return None
    digest, packed = content[:_DIGEST_BYTES], content[_DIGEST_BYTES:]
    return zlib.decompress(packed) if digest == _digest(key, packed) else None


def write(key: str, content: bytes) -> None:
    """An entry is renamed into place, so another process sees all of it or none."""
    if (place := folder()) is None:
        return
    draft, packed = place / f"{uuid.uuid4().hex}.partial", zlib.compress(content, 1)
    with suppress(OSError):
        try:
            draft.write_bytes(_digest(key, packed) + packed)
            os.replace(draft, place / key)
        finally:
            draft.unlink(missing_ok=True)
        _evict(place)


def folder() -> Path | None:
    """The cache holds machine code, so it is not used if anybody else can write to it."""
    if not jax.config.values["jax_enable_compilation_cache"]:
        return None
    parent = jax.config.values["jax_compilation_cache_dir"] or os.environ.get("XDG_CACHE_HOME")
    if "://" in str(parent):
        return None
    try:
        place = Path(parent or Path.home() / ".cache", "jaxqueue")
        place.mkdir(0o700, parents=True, exist_ok=True)
        found = place.stat()
    except (OSError, RuntimeError):
        return None
    shared = os.name == "posix" and (found.st_uid != os.getuid() or found.st_mode & 0o022)
    return None if shared else place


def _digest(key: str, packed: bytes) -> bytes:
    return hashlib.sha256(key.encode() + packed).digest()


def _evict(place: Path) -> None:
    """Keep the entries that were used last. A draft that a kill left behind ages out too."""
    entries = []
    # A user may have chosen a folder that holds other things, so only these names are touched.
    for pattern in ("*.program", "*.partial", "jit_*-cache"):
        for path in place.glob(pattern):
            with suppress(OSError):
                found = path.stat()
                entries.append((found.st_mtime_ns, found.st_size, path))
    room = MAX_BYTES
    for _, size, path in sorted(entries, reverse=True):
        room -= size
        if room < 0:
            path.unlink(missing_ok=True)
